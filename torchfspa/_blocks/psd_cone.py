"""The cone of positive semidefinite matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.linalg_errors import with_nan_for_errors


class PSDCone(nn.Module):
    """The symmetric part of x, or of an affine matrix function of x, is positive semidefinite.

    Its one piece is minus the smallest eigenvalue, and its multiplier is the trace of the matrix
    multiplier. Of a complex matrix, the Hermitian part is taken.

    Args:
        function: `function(x, *args)` gives one square matrix for each instance. Without it, x is
            the matrix, given with `batch_dims` or flattened by rows.

    Examples:
        >>> Z = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
        >>> fspa.project(Z, fspa.PSDCone(), batch_dims=0).x
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    def __init__(self, function: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        self.function = function

    @property
    def is_convex(self) -> bool | None:
        return self.function is None or None

    def forward(self, x: Tensor, *args: Any) -> Tensor:
        side = math.isqrt(x.shape[-1])
        if self.function is not None:
            matrix = self.function(x, *args)
        else:
            matrix = x.unflatten(-1, (side, side)) if side**2 == x.shape[-1] else x[..., None]
        if matrix.dim() != x.dim() + 1 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(
                f"PSDCone needs one square matrix for each instance, but got shape "
                f"{tuple(matrix.shape)} for x of shape {tuple(x.shape)}. If x is the matrix, "
                "pass batch_dims."
            )
        symmetric = (matrix + matrix.mH) / 2
        values = with_nan_for_errors(torch.linalg.eigvalsh, (symmetric,), {})
        # LAPACK may also return finite values for a matrix that is not.
        poison = (0 * symmetric.detach().sum((-2, -1))).real[..., None]
        return poison - values[..., :1]

    def interior_point(self, x: Tensor, *args: Any) -> Tensor:
        if self.function is not None:
            return x
        eye = torch.eye(math.isqrt(x.shape[-1]), dtype=x.dtype, device=x.device)
        return eye.flatten().expand_as(x)
