"""Keeping the solver's own backward passes out of the caller's graph.

Autograd visits every node that might lead to the input that it is asked about. To a leaf, any node
might, so each pass would walk the whole history of a rollout. But it skips the nodes that come
before all its inputs. So the solver's variables are made to come after the caller's tensors.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

# A zero that depends on those tensors, and their ids.
_FLOOR: ContextVar[tuple[Tensor | None, set[int]]] = ContextVar("floor")
_NO_FLOOR: tuple[None, set[int]] = None, set()


class _Zero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return tensors[0].new_zeros((), dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return (None,) * len(ctx.needs_input_grad)


@contextmanager
def own_floor() -> Iterator[None]:
    token = _FLOOR.set(_NO_FLOOR)
    try:
        yield
    finally:
        _FLOOR.reset(token)


def come_after(candidates: Iterable[Any], x: Tensor) -> None:
    """Within `own_floor`: the variables that are made from now on come after these."""
    tensors = {
        id(one): one
        for one in candidates
        if isinstance(one, Tensor) and one.grad_fn is not None and not one.is_sparse
    }
    if tensors.keys() != _FLOOR.get()[1]:
        with torch.enable_grad():
            _FLOOR.set((_Zero.apply(x, *tensors.values()) if tensors else None, set(tensors)))


def floor() -> Tensor | None:
    return _FLOOR.get(_NO_FLOOR)[0]


def leaf(x: Tensor) -> Tensor:
    """A variable with x's value, in which to take derivatives."""
    if (zero := floor()) is None:
        return x.detach().requires_grad_()
    with torch.enable_grad():
        return x.detach() + zero
