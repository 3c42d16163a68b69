"""The building blocks for a complex variable, restated on its real and imaginary parts."""

import math
from typing import Any

import torch
from torch import Tensor

from .._blocks.game import Game
from .._blocks.norms import L1Ball, LinfBall, MixedNorm
from .._blocks.operators import Affine
from .._blocks.psd_cone import PSDCone
from .._blocks.set_valued import GroupLasso
from .._linalg.user_data import as_tensor
from .._prepare.declared import is_exactly
from .layout import Layout, as_complex, as_pairs


class ComplexBlocks:
    def __init__(self, layout: Layout, like: Tensor) -> None:
        self._layout, self._like = layout, like
        counts = torch.tensor([math.prod(shape) for shape in layout.shapes], device=like.device)
        widths = 1 + torch.tensor(layout.is_complex, device=like.device)
        self._widths = widths.repeat_interleave(counts)  # the places that each entry takes

    def l1(self, weight: Tensor) -> GroupLasso:
        """`weight` has a number for each place. An entry's two parts are one group."""
        first_places = self._widths.cumsum(0) - self._widths
        return GroupLasso(torch.repeat_interleave(self._widths), weight[..., first_places])

    def sizes(self, game: Game) -> list[int]:
        if sum(game.sizes) != len(self._widths):
            raise ValueError(
                f"The players' sizes {game.sizes} add up to {sum(game.sizes)}, but x has "
                f"{len(self._widths)} entries."
            )
        return [int(part.sum()) for part in self._widths.split(game.sizes)]

    def check_bounds(self, *sides: Tensor | None) -> None:
        is_complex = self._widths.repeat_interleave(self._widths) == 2
        if any(side is not None and (side.isfinite() & is_complex).any() for side in sides):
            raise TypeError(
                "Box cannot bound complex numbers, which have no order. Bound x.real, x.imag or "
                "x.abs() in a function."
            )

    def operator(self, block: Any, args: tuple[Any, ...]) -> Any:
        if is_exactly(block, GroupLasso):
            groups = block.groups.to(self._widths.device)
            return GroupLasso(groups.repeat_interleave(self._widths), block.weight)
        if not is_exactly(block, Affine):
            raise _only_real(block)
        self._require_all_complex("Affine")
        offsets = [self._vector(q, block.M.shape[-2]) for q in (block.q, *args) if q is not None]
        return Affine(_real_matrix(block.M), sum(offsets) if offsets else None)

    def member(self, block: Any, args: tuple[Any, ...]) -> Any:
        if not is_exactly(block, PSDCone | L1Ball | LinfBall | MixedNorm):
            raise _only_real(block)
        self._require_all_complex(type(block).__name__)
        return lambda x: block(as_complex(x), *args).real

    def equality(self, pair: Any) -> Any:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(map(callable, pair)):
            return pair  # the set-up explains what is wrong
        self._require_all_complex("equality=(A, b)")
        matrix = self._tensor(pair[0])
        matrix = matrix[None] if matrix.dim() == 1 else matrix
        if matrix.dim() < 2 or matrix.shape[-1] != len(self._widths):
            raise ValueError(
                f"equality has A of shape {tuple(matrix.shape)}, but it must be "
                f"(..., p, {len(self._widths)})."
            )
        return _real_matrix(matrix), self._vector(pair[1], matrix.shape[-2])

    def _tensor(self, data: Any) -> Tensor:
        return as_tensor(data).to(self._like.device)

    def _vector(self, data: Any, size: int) -> Tensor:
        vector = self._tensor(data)
        if vector.shape[-1:] in ((), (1,)):
            vector = vector.expand(*vector.shape[:-1], size)
        return as_pairs(vector).flatten(-2)

    def _require_all_complex(self, name: str) -> None:
        if not all(self._layout.is_complex):
            raise TypeError(
                f"{name} acts on the whole variable, which here has both real and complex parts. "
                "Write it as a function of those parts."
            )


def _only_real(block: Any) -> TypeError:
    return TypeError(
        f"{type(block).__name__} is for real variables, but x0 is complex. Write a function of "
        "x.real, x.imag or x.abs() in its place."
    )


def _real_matrix(matrix: Tensor) -> Tensor:
    """Each entry a + ib becomes the block [[a, -b], [b, a]]."""
    if matrix.is_sparse and matrix.dim() == 2:
        matrix = matrix.coalesce()
        corners = torch.tensor([[0, 0, 1, 1], [0, 1, 0, 1]], device=matrix.device)
        places = (2 * matrix.indices()[..., None] + corners[:, None]).flatten(1)
        values = _real_matrix(matrix.values()[:, None, None]).flatten()
        shape = [2 * size for size in matrix.shape]
        return torch.sparse_coo_tensor(places, values, shape, check_invariants=False)
    a, b = as_pairs(matrix.to_dense()).unbind(-1)
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ([a, -b], [b, a])]
    return torch.stack(rows, -2).flatten(-3, -2)
