"""Running the user's code on tensors other than those it holds: wider ones, or unwrapped ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch.internals import is_wrapped, under_transform, unwrapped

# By the id of each narrow tensor: itself, so that the id is not reused, and its wide copy.
_shared: ContextVar[dict[int, tuple[Tensor, Tensor]] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing_copies() -> Iterator[None]:
    """Widen each tensor once, so that large gradients from several calls cancel before rounding."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def shares_copies() -> bool:
    return _shared.get() is not None


def _widened(value: Tensor, dtype: torch.dtype) -> Tensor:
    copies = _shared.get()
    if copies is None or not (value.requires_grad and torch.is_grad_enabled()) or under_transform():
        return value.to(dtype)
    if id(value) not in copies:
        copies[id(value)] = value, value.to(dtype)
    return copies[id(value)][1]


class Convert(TorchFunctionMode):
    """Widens floating tensors to `dtype` as they are used, and copies inference tensors."""

    def __init__(self, dtype: torch.dtype, unwrap: bool = False) -> None:
        super().__init__()
        self._dtype, self._unwrap = dtype, unwrap

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        named = {name: self._convert(value) for name, value in (kwargs or {}).items()}
        result = func(*map(self._convert, args), **named)
        # Results too, so that a write into a tensor that the function made does not go to a copy.
        return self._convert(result) if isinstance(result, Tensor) else result

    def _convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._convert, value))
        if not isinstance(value, Tensor):
            return value
        if self._unwrap and is_wrapped(value):
            value = unwrapped(value).detach()
        if value.is_floating_point() and value.dtype.itemsize < self._dtype.itemsize:
            return _widened(value, self._dtype)
        if value.is_complex() and value.dtype.to_real().itemsize < self._dtype.itemsize:
            return _widened(value, self._dtype.to_complex())
        return value.clone() if value.is_inference() else value
