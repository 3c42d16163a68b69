"""How modules hold their tensors, and how those tensors follow x."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._linalg.user_data import as_tensor


class Block(nn.Module):
    """A module whose data was given to `register`.

    DistributedDataParallel broadcasts every buffer, and raises on a sparse one. So a sparse matrix
    is a plain attribute, which is a buffer only while the module is moved, saved or loaded.
    """

    _sparse_names: tuple[str, ...] = ()

    def own_tensors(self) -> dict[str, Tensor]:
        """This module's parameters and data by name, sparse matrices included."""
        names = [*self._parameters, *self._buffers, *self._sparse_names]
        held = {name: getattr(self, name, None) for name in names if not name.startswith("_")}
        return {name: tensor for name, tensor in held.items() if tensor is not None}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={_summary(data)}" for name, data in self.own_tensors().items())

    def _set_sparse_aside(self) -> None:
        for name, data in list(self._buffers.items()):
            if data is not None and data.is_sparse:
                vars(self)[name] = self._buffers.pop(name)
                self._sparse_names = tuple(dict.fromkeys([*self._sparse_names, name]))
                # Those who look at buffers() for a module's dtype and device still find them.
                marker = torch.empty(0, dtype=data.dtype, device=data.device)
                self.register_buffer(f"_like_{name}", marker, persistent=False)

    @contextmanager
    def _sparse_as_buffers(self) -> Iterator[None]:
        for name in self._sparse_names:
            if name in vars(self):
                self._buffers[name] = vars(self).pop(name)
        try:
            yield
        finally:
            self._set_sparse_aside()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._sparse_as_buffers():
            for name, data in self._buffers.items():
                if data is not None:
                    self._buffers[name] = _narrowed_for(fn, data)
            return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        with self._sparse_as_buffers():
            super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        with self._sparse_as_buffers():
            for name, data in self._buffers.items():
                saved = state_dict.get(prefix + name)
                if data is None or data.is_floating_point():
                    continue
                # Loading copies in place, which would round fractions to whole numbers.
                if isinstance(saved, Tensor) and saved.is_floating_point():
                    self._buffers[name] = _retyped(data, saved.dtype)
            super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_sparse_aside()  # release 0.1.0 saved them as buffers


class Tree(Block):
    """Data for a variable that is a tuple or a dict, with one entry for each of its parts."""

    def __init__(self, data: Mapping[Any, Any] | tuple[Any, ...]) -> None:
        super().__init__()
        self.keys = list(data) if isinstance(data, Mapping) else list(range(len(data)))
        register(self, **{f"part_{key}": data[key] for key in self.keys})

    def get(self, key: Any) -> Any:
        return getattr(self, f"part_{key}", None)

    def tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]


def _is_ragged(data: tuple[Any, ...]) -> bool:
    """A tuple of equal rows of numbers is a matrix."""
    rows = all(isinstance(part, tuple | list) for part in data)
    return not rows or len(set(map(len, data))) > 1


def register(module: nn.Module, **tensors: Any) -> None:
    """Parameters stay parameters, and other data becomes buffers, which keep their graphs."""
    for name, data in tensors.items():
        if isinstance(data, nn.Parameter):
            module.register_parameter(name, data)
        elif isinstance(data, Mapping) or (
            isinstance(data, tuple)
            and not all(isinstance(part, Real) for part in data)
            and _is_ragged(data)
        ):
            module.add_module(name, Tree(data))
        else:
            module.register_buffer(name, None if data is None else _stored(data))
    if isinstance(module, Block):
        module._set_sparse_aside()


def _stored(data: Any) -> Tensor:
    # In torch 2.6, get_default_device() ignores a `with torch.device(...)` block.
    if isinstance(data, Tensor) or (device := torch.empty(0).device).type == "cpu":
        return as_tensor(data)
    # Python's floats have 64 bits, which the default device may lack.
    return _moved(as_tensor(data, device="cpu"), device)


def _retyped(data: Tensor, dtype: torch.dtype) -> Tensor:
    try:
        return data.to(dtype)
    except TypeError:  # the device lacks float64
        return data.float()


def _moved(data: Tensor, device: torch.device) -> Tensor:
    move = partial(torch.Tensor.to, device=device)
    return move(_narrowed_for(move, data))


def _narrowed_for(move: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    """The data, in float32 if it is float64 and `move` leads to a device without that type."""
    if data.dtype != torch.float64:
        return data
    try:
        move(torch.empty(0, dtype=torch.float64, device=data.device))
    except TypeError:  # as MPS raises
        return data.float()
    return data


def _summary(data: Tensor) -> str:
    if data.dim() == 0 and not data.is_meta:
        return f"{data.item():g}"
    return ("" if data.layout == torch.strided else "sparse") + str(tuple(data.shape))


def like(data: Tensor, x: Tensor) -> Tensor:
    """Data in x's dtype. A single number, or data left on the CPU, also follows x to its device."""
    if data.dtype != x.dtype:
        data = data.to(x.dtype)
    if data.device != x.device and (data.is_cpu or data.dim() == 0):
        data = data.to(x.device)
    return data


def per_instance(data: Tensor, x: Tensor) -> Tensor:
    """One number for each instance, given as (...) or (..., 1), as (..., 1)."""
    data = like(data, x)
    return data if data.dim() == x.dim() else data[..., None]


def require_nonnegative(name: str, data: Tensor | Tree) -> None:
    if any((part < 0).any() for part in (data.tensors() if isinstance(data, Tree) else [data])):
        raise ValueError(f"{name} must not be negative: the problem would not be convex.")
