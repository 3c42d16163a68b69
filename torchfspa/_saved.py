"""The names under which objects are pickled, kept apart from the files that define them."""

import copyreg
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from ._blocks.learned import _Offset
from ._blocks.operators import _Pull
from ._oracles.trial_points import FixedPoints
from ._report.monotonicity import Violation

# Classes with no public name keep the path that they had in release 0.1.0.
_RELEASED_PATHS: dict[str, type] = {
    "torchfspa._learned:_Offset": _Offset,
    "torchfspa._monotonicity:Violation": Violation,
    "torchfspa._operators:_Pull": _Pull,
    "torchfspa._oracles.sources:FixedPoints": FixedPoints,
}


@dataclass(frozen=True)
class _ByPath:
    """Stands for the object at `path`, and is unpickled as that object."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (self.path,)

    def __call__(self, *args: Any) -> Any:
        # The copy module calls a reducer's result without pickling it.
        resolved = (resolve_name(arg.path) if isinstance(arg, _ByPath) else arg for arg in args)
        return resolve_name(self.path)(*resolved)


def _pickle_as(kind: type, path: str) -> None:
    """Overwriting `__module__` would do the same, but would hide the source from `inspect`."""

    def reduce(instance: Any) -> Any:
        build, args, *state = instance.__reduce_ex__(2)
        if build is kind:  # enumerations and exceptions
            build = _ByPath(path)
        elif build.__name__ == "__newobj__":
            build, args = _ByPath(f"{path}.__new__"), (_ByPath(path), *args[1:])
        return build, args, *state

    copyreg.pickle(kind, reduce)


def keep_pickles_stable(public_modules: Iterable[str]) -> None:
    """Pickle the classes that these modules export by that name, and open the released paths."""
    for module in public_modules:
        for name in sys.modules[module].__all__:
            if isinstance(exported := getattr(sys.modules[module], name), type):
                _pickle_as(exported, f"{module}:{name}")
    for path, kind in _RELEASED_PATHS.items():
        module, name = path.split(":")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)
        _pickle_as(kind, path)
