"""Converting the user's points, and refusing the ones that cannot be used."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.user_data import as_tensor
from .._torch.internals import unwrapped
from .calls import HALF_PRECISION
from .frame import Frame


def _converted(name: str, data: Any, like: Tensor | None = None) -> Tensor:
    try:
        return as_tensor(data, like)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, not {type(data).__name__}."
        ) from error


def checked_start(x0: Any, operator: Any, slater: Any) -> Tensor:
    """x0 as a floating tensor. Lists and integers take the dtype of the problem's other tensors."""
    has_dtype = hasattr(x0, "dtype")
    start = unwrapped(_converted("x0", x0)).detach()
    if start.is_complex() or start.is_sparse:
        raise TypeError("x0 must be real and dense. Use torch.view_as_real or .to_dense().")
    if not (has_dtype and start.is_floating_point()):
        hints = (
            [*operator.parameters(), *operator.buffers()] if isinstance(operator, nn.Module) else []
        )
        floating = [t for t in (*hints, slater) if isinstance(t, Tensor) and t.is_floating_point()]
        start = start.to(floating[0].dtype if floating else torch.get_default_dtype())
    if start.dim() == 0 or start.shape[-1] == 0:
        raise ValueError(
            f"x0 has shape {tuple(start.shape)}. It needs a last dimension for the variables, "
            "which is not empty; for one variable use shape (1,)."
        )
    if not math.isfinite(start.sum()) and not start.isfinite().all():
        raise ValueError("x0 is not finite. Replace its NaN and infinite entries.")
    return start


def working_copy(start: Tensor) -> Tensor:
    dtype = torch.float32 if start.dtype in HALF_PRECISION else start.dtype
    return start.to(dtype, copy=True).reshape(-1, start.shape[-1])


def checked_vector(name: str, data: Any, frame: Frame, like: Tensor) -> Tensor:
    """(1, n) if the batch shares it, otherwise (batch, n)."""
    if isinstance(data, Tensor) and data.device != like.device:
        raise ValueError(
            f"{name} is on device {data.device}, but x0 is on {like.device}. Move it with .to()."
        )
    vector, n = unwrapped(_converted(name, data, like)).clone(), like.shape[-1]
    vector = vector.expand(n) if vector.dim() == 0 else vector
    if vector.shape[-1] != n or not frame.admits(vector.shape[:-1]):
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}, which does not broadcast to x0's shape, "
            f"{(*frame.batch, n)}."
        )
    if not vector.isfinite().all():
        raise ValueError(f"{name} is not finite. Replace its NaN and infinite entries.")
    return frame.flatten_matrix(vector[..., None, :])[:, 0]
