"""When the compiled kernels of the `fast` extra are used. Without them only time is lost.

Compiling takes about half a minute, once for an installation. So a process loads the kernels if
they are on disk, and otherwise goes without until it has spent a while on work that they speed up.
"""

import importlib
import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from torch import Tensor

_MODULES = ("torchfspa._linalg.compiled", "torchfspa._kkt_systems.kernels")
_SECONDS_BEFORE_COMPILING = 2.0  # a process that has solved for this long is likely to go on
_LOG = logging.getLogger("torchfspa")


class Kernels:
    def __init__(self, modules: list[ModuleType]) -> None:
        self._warm_ups: list[Callable[[], None]] = [module.warm_up for module in modules]
        folder = Path(modules[0].anderson_step.stats.cache_path)
        self._stamp = folder / f"kernels.{sys.implementation.cache_tag}.stamp"
        # What Numba's own cache depends on.
        sources = [Path(str(module.__file__)).stat() for module in modules]
        versions = [sys.modules["numba"].__version__, *((s.st_mtime, s.st_size) for s in sources)]
        self._signature = repr(versions)
        self.are_compiled = self._stamp.exists() and self._stamp.read_text() == self._signature
        self._seconds_without, self._lock = 0.0, threading.Lock()

    def compile(self) -> None:
        for warm_up in self._warm_ups:
            warm_up()
        with suppress(OSError):
            self._stamp.write_text(self._signature)
        self.are_compiled = True

    def missed_for(self, seconds: float) -> None:
        """Count time that the kernels would have shortened, and compile them once that pays."""
        self._seconds_without += seconds
        is_due = not self.are_compiled and self._seconds_without > _SECONDS_BEFORE_COMPILING
        if is_due and self._lock.acquire(blocking=False):  # never released: there is one attempt
            _LOG.warning(
                "torchfspa is compiling its CPU kernels, which takes about half a minute and is "
                "done once. To do it beforehand, run: python -m torchfspa compile"
            )
            try:
                self.compile()
            except Exception as error:
                _LOG.warning("The kernels did not compile, so solves stay slower: %s", error)


def load_kernels() -> Kernels:
    """Raises if Numba cannot be imported, or has nowhere to cache."""
    return Kernels([importlib.import_module(name) for name in _MODULES])


@cache
def kernels() -> Kernels | None:
    try:
        return load_kernels()
    except Exception as error:
        _LOG.info("torchfspa runs without its compiled kernels: %s", error)
        return None


def has_kernels_for(x: Tensor) -> bool:
    return x.is_cpu and (found := kernels()) is not None and found.are_compiled
