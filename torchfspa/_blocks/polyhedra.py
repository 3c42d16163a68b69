"""Constraints with affine pieces. Their tensors may be batched or parameters."""

import math
import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._linalg.dense import identity
from .._linalg.user_data import apply_matrix
from .._linalg.vectors import concatenate
from .storage import Block, like, register


class Polyhedron(Block):
    """The set A x <= b.

    Args:
        A: A dense (..., m, n) or a sparse matrix.
        b: The bounds, which broadcast against (..., m). A constraint argument replaces them.

    Examples:
        >>> fspa.project(torch.tensor([2.0, 1.0]), fspa.Polyhedron([[1.0, 1.0]], 1.0)).x
        tensor([1., 0.])
    """

    is_convex = True
    is_affine = True
    A: Tensor
    b: Tensor

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        super().__init__()
        register(self, A=A, b=b)
        if self.A.dim() < 2 or (self.b.dim() and self.b.shape[-1] not in (1, self.A.shape[-2])):
            raise ValueError(
                f"A has shape {tuple(self.A.shape)} and b has shape {tuple(self.b.shape)}. They "
                "must be (..., m, n) and (..., m)."
            )

    def forward(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        return apply_matrix(like(self.A, x), x) - like(self.b if b is None else b, x)

    def dense_jacobian(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        return like(self.A, x).to_dense()


class Box(Block):
    """The set lower <= x <= upper. The pieces are the lower bounds, then the upper ones.

    Args:
        lower: The lower bounds, which broadcast against x and may be infinite. None omits them.
        upper: The upper bounds, in the same form.

    Examples:
        >>> fspa.project(torch.tensor([-1.0, 0.5, 2.0]), fspa.Box(0.0, 1.0)).x
        tensor([0.0000, 0.5000, 1.0000])
    """

    is_convex = True
    is_affine = True
    is_box = True
    lower: Tensor | None
    upper: Tensor | None

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        if lower is None and upper is None:
            raise ValueError("Box needs a lower or an upper bound. For no constraint pass None.")
        register(self, lower=lower, upper=upper)

    def _sides(self) -> list[tuple[int, Tensor]]:
        return [
            (sign, side) for sign, side in ((-1, self.lower), (1, self.upper)) if side is not None
        ]

    def forward(self, x: Tensor) -> Tensor:
        sides = [(sign, like(side, x)) for sign, side in self._sides()]
        return concatenate([x - side if sign > 0 else side - x for sign, side in sides], x)

    def dense_jacobian(self, x: Tensor) -> Tensor:
        rows = []
        for sign, side in self._sides():
            rows.append(sign * identity(x) * like(side, x).isfinite()[..., None])
        return torch.cat(torch.broadcast_tensors(*rows), -2)

    def interior_point(self, x: Tensor) -> Tensor:
        lower = torch.full_like(x, -math.inf) if self.lower is None else like(self.lower, x)
        upper = torch.full_like(x, math.inf) if self.upper is None else like(self.upper, x)
        # As near to the origin as a fair margin allows, since a bound may be huge.
        size = torch.minimum(lower.abs(), upper.abs()).nan_to_num(posinf=0)
        margin = torch.minimum((upper - lower) / 2, torch.where(size > 0, size, 1))
        return torch.zeros_like(x).clamp(lower + margin, upper - margin)


class Simplex(Block):
    """The set x >= 0 and sum(x) = total, or a product of such sets.

    Args:
        sizes: The lengths of consecutive blocks of x, each with its own sum. None is one block.
        total: The sums, which broadcast against (..., blocks).

    Examples:
        >>> fspa.project(torch.tensor([1.0, 0.5, -1.0]), fspa.Simplex()).x
        tensor([0.7500, 0.2500, 0.0000])
    """

    is_convex = True
    is_affine = True
    is_box = True
    total: Tensor

    def __init__(self, sizes: Sequence[int] | None = None, total: Any = 1.0) -> None:
        super().__init__()
        if isinstance(sizes, Real):
            raise TypeError(
                "Simplex takes its size from x, so write Simplex(). For several simplices, list "
                f"their sizes, as in Simplex([{sizes}, {sizes}]). For another sum, pass total=."
            )
        self.sizes = None if sizes is None else [int(size) for size in sizes]
        register(self, total=total)

    def extra_repr(self) -> str:
        sizes = "" if self.sizes is None else f"sizes={reprlib.repr(self.sizes)}, "
        return sizes + super().extra_repr()

    def forward(self, x: Tensor) -> Tensor:
        return -x

    def dense_jacobian(self, x: Tensor) -> Tensor:
        return -identity(x)

    def _blocks(self, n: int) -> Tensor:
        """The block of each variable, on the CPU."""
        sizes = self.sizes or [n]
        if sum(sizes) != n or min(sizes) < 1:
            raise ValueError(f"Simplex sizes must be positive and add up to n = {n}: {sizes}.")
        return torch.repeat_interleave(torch.tensor(sizes, device="cpu"))

    def equality_rows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        n = x.shape[-1]
        sizes, block = self.sizes or [n], self._blocks(n).to(x.device)
        index = torch.stack([block, torch.arange(n, device=x.device)])
        shape = (len(sizes), n)
        A = torch.sparse_coo_tensor(
            index, x.new_ones(n), shape, device=x.device, check_invariants=False
        )
        return A, like(self.total, x)
