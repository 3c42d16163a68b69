"""Formulas that go on past a pole, where the convex function that they stand for does not.

1 / z and the inverse of a matrix are finite on the far side of their poles, and so is logdet with
two negative eigenvalues. A step that lands there would find a stationary point of another function.
So an argument that starts on the positive side, or on the pole, gives NaN wherever it leaves it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._linalg.linalg_errors import spoiled
from .nodes import Kinks, Node

_OF_MATRICES = ("inverse", "linalg_inv", "linalg_solve", "logdet", "slogdet", "linalg_slogdet")


class Poles:
    """Of one function. It learns from the first call on which side each argument starts."""

    def __init__(self) -> None:
        self._starts_inside: dict[tuple[int, torch.Size], Tensor] = {}

    def guarded(self, place: int, func: Callable[..., Any], call: Node, position: int) -> Any:
        """The result of the function's pole number `place`, whose argument is at `position`."""
        args, z = list(call.args), call.args[position]
        is_matrix = call.name in _OF_MATRICES
        margin = _least_eigenvalue(z.detach()) if is_matrix else z.detach()
        outside = self._starts_inside.setdefault((place, margin.shape), margin >= 0) & (margin <= 0)
        if not is_matrix:
            return func(*args, **call.kwargs) + torch.where(outside, torch.nan, 0).to(z)
        # Torch raises an error for the whole batch at a singular matrix, also in the backward pass.
        eye = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        args[position] = z + torch.where(outside[..., None, None], eye - z.detach(), 0)
        return spoiled(func(*args, **call.kwargs), outside)


def pole_position(kinks: Kinks, call: Node) -> int | None:
    """The place among the call's arguments of one that depends on x and has a pole at zero."""
    name, args = call.name, call.args
    if name in ("div", "truediv", "true_divide", "divide") and len(args) == 2 and not call.kwargs:
        position = 1
    elif name in ("reciprocal", "rdiv", "rtruediv", *_OF_MATRICES) or (
        name == "pow" and len(args) == 2 and isinstance(args[1], int | float) and args[1] < 0
    ):
        position = 0
    else:
        return None
    if position >= len(args) or kinks.node(z := args[position]) is None:
        return None
    has_sides = z.is_floating_point() or (z.is_complex() and name in _OF_MATRICES)
    return position if has_sides else None


def _least_eigenvalue(matrix: Tensor) -> Tensor:
    """Its real part, which is positive for a definite matrix and for Leontief's I - A alike."""
    return torch.linalg.eigvals(matrix.nan_to_num(0, 0, 0)).real.amin(-1)
