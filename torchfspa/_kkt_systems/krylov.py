"""GMRES, for an H or a J that is known only by its products. Memory is linear in their sizes."""

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.dense import pack, take_rows
from .._linalg.forms import Diagonal, Implicit, Matrix
from .._linalg.gmres import gmres
from .._linalg.limits import MOST_ENTRIES
from .._linalg.precision import FULL_ACCURACY
from .._linalg.probing import probes
from .._linalg.sparse import Sparse
from .._linalg.vectors import choose, finite_or, first_positive, for_each, norm
from .dense_lu import DiagonalSystem
from .sparse_lu import SparseMatrices, SparseSystem
from .system import System, Terms

_MOST_SCREENED = 500  # rows; the screen's cost grows with their cube
_LEAST_DIAGONAL = 1e-4  # in balanced units
_DOMINATED = 1.2  # the most by which probes of a row differ, if its diagonal entry dominates it
_ALONE = 1 + 1e-6  # and if that is its only entry


class KrylovSystem:
    """The preconditioner is the same system with a diagonal in place of H, so rows cost nothing."""

    name = "GMRES"

    def __init__(self, hessian: Matrix, rows: Matrix, terms: Terms) -> None:
        self._hessian, self._rows, self._terms = hessian, rows, terms
        self._free = (terms.diagonal < torch.inf) & terms.live[:, None]
        self._diagonal = _stand_in(hessian, self._free, terms.units.columns, terms.metric)
        self._weight = self._free * (self._diagonal + terms.diagonal).rsqrt()
        self._inner, self.is_exact_on_rows = _preconditioner(self._diagonal, rows, terms)
        self.products = 0

    def screen(self, top: Tensor, bottom: Tensor, weights: Tensor, two_sided: Tensor) -> Tensor:
        """Drop the rows that would pull, as the preconditioner sees it, and return those kept.

        Nearly parallel rows, all held as equations, would give huge multipliers of both signs.
        """
        inner = self._inner
        if (
            not isinstance(inner, DiagonalSystem)
            or inner.listed is None
            or inner.listed.shape[1] > _MOST_SCREENED
        ):
            return self._terms.compliance < torch.inf
        kept = inner.pressed(top, bottom, weights, two_sided)
        self._terms = replace(
            self._terms, compliance=self._terms.compliance.masked_fill(~kept, torch.inf)
        )
        self._inner = DiagonalSystem(self._diagonal, inner.rows, self._terms, inner.listed)
        return kept

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        accuracy = max(accuracy, FULL_ACCURACY, 16 * torch.finfo(top.dtype).eps)
        if not self.is_exact_on_rows:
            return self._solve_whole(top, bottom, transpose, accuracy)
        # The unknown is the top that, given to the preconditioner, yields the true solution.
        weight, zeros, inverse = self._weight, torch.zeros_like(bottom), finite_or(1 / self._weight)

        def remainder(step: Tensor) -> Tensor:
            return weight * finite_or(self._hessian.apply(step, transpose) - self._diagonal * step)

        first, dual = self._inner.solve(top, bottom)
        rhs = -remainder(first)
        more, _, products = gmres(
            lambda v: v + remainder(self._inner.solve(v * inverse, zeros)[0]),
            rhs,
            accuracy * (norm(rhs) + norm(first * inverse)),
        )
        self.products += products
        step, more_dual = self._inner.solve(more * inverse, zeros)
        return first + step, dual + more_dual

    def _solve_whole(
        self, top: Tensor, bottom: Tensor, transpose: bool, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        terms, n = self._terms, top.shape[-1]
        row_weight = (self._rows.sizes(self._weight).square() + terms.compliance).rsqrt()
        diagonal, compliance = finite_or(terms.diagonal), finite_or(terms.compliance)

        def apply(both: Tensor) -> Tensor:
            step, dual = both[:, :n] * self._weight, both[:, n:] * row_weight
            image = self._hessian.apply(step, transpose) + diagonal * step + self._rows.vjp(dual)
            # With this sign every eigenvalue lies in the right half-plane.
            below = compliance * dual - self._rows.apply(step)
            return finite_or(torch.cat([self._weight * image, row_weight * below], -1))

        rhs = choose(terms.live, torch.cat([self._weight * top, -row_weight * bottom], -1), 0)
        both, _, products = gmres(apply, rhs, accuracy * norm(rhs))
        self.products += products
        return both[:, :n] * self._weight, both[:, n:] * row_weight


def _stand_in(hessian: Matrix, free: Tensor, unit: Tensor, metric: Tensor | None) -> Tensor:
    """H's diagonal where a row is dominated by it, else H's typical size.

    With a metric, it is a multiple of that wherever H can be singular. GMRES barely sees its error
    along the set of solutions, and only then do its steps keep at right angles to that set.
    """
    if isinstance(hessian, Diagonal):
        ratios = (hessian.values * unit.square()).expand(1, *free.shape)
        if metric is None:
            return ratios[0].clamp(min=_LEAST_DIAGONAL) / unit.square()
    else:
        vectors = probes(3, free.shape[-1], unit)
        ratios = finite_or(torch.stack([unit * hessian.vjp(free * unit * v) / v for v in vectors]))
    low, high = ratios.aminmax(dim=0)
    dominated = (low > 0) & (high < (_DOMINATED if metric is None else _ALONE) * low)
    others = free & ~dominated
    shape = torch.ones_like(unit) if metric is None else first_positive(metric * unit.square())
    logs = (ratios.square().mean(0).clamp(min=_LEAST_DIAGONAL**2).sqrt() / shape).log() * others
    typical = (logs.sum(-1, True) / others.sum(-1, True).clamp(min=1)).exp() * shape
    return torch.where(dominated, low.clamp(min=_LEAST_DIAGONAL), typical) / unit.square()


def _preconditioner(diagonal: Tensor, rows: Matrix, terms: Terms) -> tuple[System, bool]:
    """The system with that diagonal for H, and whether it could hold the rows."""
    if isinstance(rows, Sparse):
        matrices = SparseMatrices(Sparse.of(Diagonal(diagonal)), rows, len(diagonal), None)
        return SparseSystem(matrices, terms), True
    listed = pack((terms.compliance < torch.inf) & terms.live[:, None])[0]
    fits = listed.shape[1] * (diagonal.numel() + listed.numel()) <= MOST_ENTRIES // 2
    if not fits or not listed.shape[1]:
        none = diagonal.new_zeros(1, 0, diagonal.shape[-1])
        return DiagonalSystem(diagonal, none, replace(terms, compliance=diagonal[:, :0])), fits
    if isinstance(rows, Implicit):
        seeds = diagonal.new_zeros(listed.shape[1], *terms.compliance.shape)
        block = finite_or(for_each(rows.vjp, seeds.scatter_(2, listed.mT[..., None], 1)))
        return DiagonalSystem(diagonal, block.transpose(0, 1), terms, listed), True
    return DiagonalSystem(diagonal, take_rows(rows.dense(), listed), terms, listed), True
