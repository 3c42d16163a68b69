"""Formulas that go on past a pole, where the convex function that they stand for does not.

1 / z and the inverse of a matrix are finite on the far side of their poles, and so is logdet with
two negative eigenvalues. A step that lands there would find a stationary point of another function.
So an argument that starts on the positive side, or on the pole, gives NaN wherever it leaves it.
"""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from .._linalg.linalg_errors import spoiled
from .nodes import Kinks, Node
from .partial import Edge, partial_operation


class Guard(Protocol):
    """Takes over some of a function's partial operations."""

    def position(self, kinks: Kinks, call: Node) -> int | None:
        """The place of the argument that it guards, if it takes this call."""

    def guarded(self, place: int, func: Callable[..., Any], call: Node, position: int) -> Any:
        """The result of the function's guarded call number `place`."""


class Poles:
    """Of one function. It learns from the first call on which side each argument starts."""

    def __init__(self) -> None:
        self._starts_inside: dict[tuple[int, torch.Size], Tensor] = {}

    def position(self, kinks: Kinks, call: Node) -> int | None:
        return _position(kinks, call, (Edge.POLE, Edge.MATRIX))

    def guarded(self, place: int, func: Callable[..., Any], call: Node, position: int) -> Any:
        args, z = list(call.args), call.args[position]
        is_matrix = _edge(call) is Edge.MATRIX
        margin = _least_eigenvalue(z.detach()) if is_matrix else z.detach()
        outside = self._starts_inside.setdefault((place, margin.shape), margin >= 0) & (margin <= 0)
        if not is_matrix:
            return func(*args, **call.kwargs) + torch.where(outside, torch.nan, 0).to(z)
        # Torch raises an error for the whole batch at a singular matrix, also in the backward pass.
        eye = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        args[position] = z + torch.where(outside[..., None, None], eye - z.detach(), 0)
        return spoiled(func(*args, **call.kwargs), outside)


class Mirror:
    """Reflects each argument into its domain, for tests at points that may lie outside."""

    def position(self, kinks: Kinks, call: Node) -> int | None:
        # A root of squares may be a norm, and is never negative.
        is_root = _edge(call) is Edge.ROOT
        position = _position(kinks, call, (Edge.ROOT, Edge.LOGARITHM, Edge.POLE))
        return None if is_root and position is not None and call.args[0].min() >= 0 else position

    def guarded(self, place: int, func: Callable[..., Any], call: Node, position: int) -> Any:
        args, z = list(call.args), call.args[position]
        args[position] = z - 2 * z.detach().clamp(max=0)
        return func(*args, **call.kwargs)


def _edge(call: Node) -> Edge | None:
    found = partial_operation(call.name, call.args, bool(call.kwargs))
    return found and found.edge


def _position(kinks: Kinks, call: Node, edges: tuple[Edge, ...]) -> int | None:
    """Of an argument that depends on x, and has one of these edges."""
    found = partial_operation(call.name, call.args, bool(call.kwargs))
    if found is None or found.edge not in edges or not kinks.node(z := call.args[found.position]):
        return None
    has_sides = z.is_floating_point() or (z.is_complex() and found.edge is Edge.MATRIX)
    return found.position if has_sides else None


def _least_eigenvalue(matrix: Tensor) -> Tensor:
    """Its real part, which is positive for a definite matrix and for Leontief's I - A alike."""
    return torch.linalg.eigvals(matrix.nan_to_num(0, 0, 0)).real.amin(-1)
