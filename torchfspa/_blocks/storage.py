"""What the building blocks have in common."""

from typing import Any

from torch import Tensor, nn

from .._linalg.matrices import as_tensor


def register(module: nn.Module, **tensors: Any) -> None:
    """Parameters stay parameters, and other data becomes buffers, which keep their graphs."""
    for name, data in tensors.items():
        if isinstance(data, nn.Parameter):
            module.register_parameter(name, data)
        else:
            module.register_buffer(name, None if data is None else as_tensor(data))


def like(data: Tensor, x: Tensor) -> Tensor:
    """Data in x's dtype. A single number also follows x to its device."""
    return data.to(x) if data.dim() == 0 else data.to(x.dtype)


def per_instance(data: Tensor, x: Tensor) -> Tensor:
    """One number for each instance, given as (...) or (..., 1), as (..., 1)."""
    data = like(data, x)
    return data if data.dim() == x.dim() else data[..., None]


def require_nonnegative(name: str, data: Tensor) -> None:
    if (data < 0).any():
        raise ValueError(f"{name} must not be negative: the problem would not be convex.")
