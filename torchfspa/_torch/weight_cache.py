"""Computing a parametrised weight once for each solve, so that a spectral norm holds still.

`parametrize.cached()` would freeze the weights of every thread, and cannot tell apart two sets of
weights in one module. So while any solve runs, parametrisations look here first. Only the thread
that is solving finds anything.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from .internals import in_checkpoint, tensors_of, under_transform
from .shared_setting import SharedSetting, Undo

_SETS_KEPT = 16  # for one module; an operator may make a new set of weights at every call


class WeightCache:
    def __init__(self, with_graph: bool) -> None:
        self._with_graph = with_graph
        self._known: dict[nn.Module, deque[tuple[list[Tensor], Any]]] = {}

    def clear(self) -> None:
        self._known.clear()

    def weight(self, owner: nn.Module, compute: Callable[[nn.Module], Any]) -> Any:
        sources = tensors_of(owner)
        known = self._known.setdefault(owner, deque(maxlen=_SETS_KEPT))
        for earlier, value in known:
            if all(old is new for old, new in zip(earlier, sources, strict=True)):
                return value
        # The first use may be outside autograd, and a later one inside.
        with torch.set_grad_enabled(self._with_graph or torch.is_grad_enabled()):
            value = compute(owner)
        if not under_transform():  # its tensors do not outlive it
            known.append((sources, value))
        return value

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            with _looking_here_first:
                yield
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[WeightCache | None] = ContextVar("weight cache", default=None)


def once_per_solve(owner: nn.Module, compute: Callable[[Any], Any]) -> Any:
    """`compute(owner)`, which must depend on nothing but the module's own tensors."""
    cache = _CURRENT.get()
    # A checkpoint runs again after the solve has ended, and must then do just the same.
    return compute(owner) if cache is None or in_checkpoint() else cache.weight(owner, compute)


def _look_here_first() -> Undo:
    original = ParametrizationList.forward
    ParametrizationList.forward = lambda self: once_per_solve(self, original)  # type: ignore[method-assign]
    return lambda: setattr(ParametrizationList, "forward", original)


_looking_here_first = SharedSetting(_look_here_first)
