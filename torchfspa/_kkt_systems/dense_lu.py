"""Batched factorisations on the input's device."""

import torch
from torch import Tensor

from .._linalg.complementarity import projection_weights
from .._linalg.dense import LU, add_diagonal, pack, take_rows, weighted_gram
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import finite_or, matvec
from .system import Subset, Terms

_STIFF = 1e3  # a row heavier than this, in balanced units, would drown H if it were added to it


class DenseSystem:
    """Soft rows are folded into H, and stiff ones border it."""

    name = "dense LU"

    def __init__(self, hessian: Tensor, rows: Tensor, terms: Terms) -> None:
        subset = self._subset = Subset(terms.live)
        hessian, rows = subset.take(hessian), subset.take(rows)
        unit, row_unit = subset.take(terms.units.columns), subset.take(terms.units.rows)
        diagonal = subset.take(terms.diagonal) * unit.square()
        weights = 1 / subset.take(terms.compliance)
        heaviness = weights / row_unit.square()
        n = diagonal.shape[-1]
        count = min(int((heaviness > _STIFF).sum(-1).max()), 2 * n) if rows.shape[1] else 0
        heaviness, self._listed = heaviness.topk(count)
        used = heaviness > _STIFF
        self._row_scale = row_unit.expand_as(weights).gather(1, self._listed) * used
        soft = weights.gather(1, self._listed).masked_fill(used, 0)
        self._rows, self._weights = rows, weights.scatter(1, self._listed, soft)
        if count < rows.shape[1] or not used.all():
            hessian = hessian + _gram(rows, self._weights)
        # Scaled down, a column with a huge diagonal cannot become the pivot of another row.
        scale = self._scale = unit * (1 + diagonal).rsqrt()
        matrix = diagonal.new_empty(len(diagonal), n + count, n + count)
        torch.mul(hessian * scale[:, None], scale[..., None], out=matrix[:, :n, :n])
        border = take_rows(rows, self._listed) * self._row_scale[..., None] * scale[:, None]
        matrix[:, n:, :n], matrix[:, :n, n:], matrix[:, n:, n:] = border, border.mT, 0
        corner = -torch.where(used, 1 / heaviness, 1)
        added = torch.cat([finite_or(diagonal / (1 + diagonal), 1), corner], -1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(added)
        self._lu = LU(matrix)

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        top, bottom, n = self._subset.take(top), self._subset.take(bottom), top.shape[-1]
        top = (top + matvec(self._rows.mT, self._weights * bottom)) * self._scale
        border = self._row_scale * bottom.gather(1, self._listed)
        solution = self._lu.solve(torch.cat([top, border], 1), transpose)
        step = solution[:, :n] * self._scale
        dual = self._weights * (matvec(self._rows, step) - bottom)
        dual = dual.scatter_add(1, self._listed, self._row_scale * solution[:, n:])
        return self._subset.put(step), self._subset.put(dual)


def _gram(rows: Tensor, weights: Tensor) -> Tensor:
    if len(rows) == 1:
        return weighted_gram(rows[0], weights)
    return (rows.mT * weights[:, None]) @ rows


class DiagonalSystem:
    """With a diagonal H, only the few rows in use need a factorisation."""

    name = "diagonal"

    def __init__(
        self, hessian: Tensor, rows: Tensor, terms: Terms, listed: Tensor | None = None
    ) -> None:
        """With `listed`, `rows` holds just those rows of J for each instance."""
        self._inverse = terms.live[:, None] / (hessian + terms.diagonal)
        if listed is None and rows.shape[1] > 8:
            listed = pack(terms.compliance < torch.inf)[0]
            rows = take_rows(rows, listed)
        compliance = terms.compliance if listed is None else terms.compliance.gather(1, listed)
        self.rows, self.listed, self._used = rows, listed, compliance < torch.inf
        schur = (rows * self._inverse[:, None]) @ rows.mT
        own = schur.diagonal(dim1=-2, dim2=-1)
        self._scale = finite_or((own + compliance).rsqrt())
        schur = schur * self._scale[:, None] * self._scale[..., None]
        # Dependent rows leave pivots of rounding size, which must stay positive.
        least = ULPS_OF_OPERATION * torch.finfo(schur.dtype).eps
        self._lu = LU(add_diagonal(schur, finite_or(compliance / (own + compliance), 1) + least))

    def pressed(self, top: Tensor, bottom: Tensor, weights: Tensor, two_sided: Tensor) -> Tensor:
        """Which rows keep a multiplier, if those that are not two-sided may only push."""
        assert self.listed is not None
        rows = self.rows * self._used[..., None]
        bottom, own, both = (
            part.expand_as(weights).gather(1, self.listed) for part in (bottom, weights, two_sided)
        )
        excess = matvec(rows, self._inverse * (top + matvec(rows.mT, own))) - bottom * self._used
        gram = (rows * self._inverse[:, None]) @ rows.mT
        if both.any():  # an equality is two opposite inequalities
            signs = torch.cat([torch.ones_like(own), -1.0 * both], -1)
            gram, excess = (
                gram.repeat(1, 2, 2) * signs[:, None] * signs[..., None],
                excess.repeat(1, 2) * signs,
            )
        found = projection_weights(gram, excess)[:, : own.shape[-1]] > 0
        return (
            torch.zeros_like(weights, dtype=torch.bool).scatter(1, self.listed, found) | two_sided
        )

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        step = self._inverse * top
        if not self.rows.shape[1]:
            return step, torch.zeros_like(bottom)
        wanted = bottom if self.listed is None else bottom.gather(1, self.listed)
        dual = self._scale * self._lu.solve(self._scale * (matvec(self.rows, step) - wanted))
        step = step.addcmul_(self._inverse, matvec(self.rows.mT, dual), value=-1)
        if self.listed is not None:
            dual = torch.zeros_like(bottom).scatter_(1, self.listed, dual)
        return step, dual
