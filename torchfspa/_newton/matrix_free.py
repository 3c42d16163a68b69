"""Newton systems by GMRES, for large problems. Memory is linear in n and m."""

from functools import cached_property

import torch
from torch import Tensor

from .._linalg.dense import LU, add_diagonal, pack
from .._linalg.krylov import gmres
from .._linalg.vectors import choose, finite_or, matvec, norm, probes
from .._problem.autodiff import Pushforward, for_each, gradients, pull
from .._problem.units import find_bounds
from .model import Evaluation, Model
from .system import System, Terms

_MOST_RANK = 64
_MOST_PRECONDITIONER_ENTRIES = 2**25


class MatrixFree:
    def __init__(self, model: Model, at: Evaluation, weights: Tensor) -> None:
        self.model, self._at = model, at
        self._gradient = at.gradient(weights, graph=True)
        self._rows = Pushforward(at.rows, at.row_leaf)
        self.rank = max(1, min(_MOST_RANK, _MOST_PRECONDITIONER_ENTRIES // at.z.numel()))

    @cached_property
    def _field(self) -> Pushforward:
        return Pushforward(self._at.field, self._at.field_leaf)

    def push(self, step: Tensor) -> Tensor:
        return self._rows(step)

    def pull(self, dual: Tensor) -> Tensor:
        return pull([self._at.rows], self._at.row_leaf, [dual])

    def hessian(self, step: Tensor, transpose: bool = False, dual: Tensor | None = None) -> Tensor:
        """H step, plus J' dual, in one backward pass."""
        at = self._at
        field = (at.field, at.field_leaf) if transpose else (self._field.pulled, self._field.dummy)
        outputs, seeds = [field[0], self._gradient], [step, step]
        if dual is not None:
            outputs, seeds = [*outputs, at.rows], [*seeds, dual]
        first, second = gradients(outputs, [field[1], at.row_leaf], seeds)
        if first is None:
            return torch.zeros_like(step) if second is None else second
        return first if second is None else first + second

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Found once: they only precondition, so a row that stops being a bound costs time only."""
        if "bounds" not in self.model.cache:
            self.model.cache["bounds"] = find_bounds(self._rows, self._at.z)
        return self.model.cache["bounds"]

    def diagonal(self, stiffness: Tensor) -> Tensor:
        """H's diagonal where a row is dominated by it, and H's typical size elsewhere."""
        z = self._at.z
        vectors = probes(3, z.shape[-1], z).expand(-1, len(z), -1)
        ratios = torch.stack([self.hessian(vector, True) / vector for vector in vectors])
        low, high = ratios.aminmax(dim=0)
        dominated = (low > 0) & (high < 1.2 * low)
        sizes = ratios.square().mean(0).sqrt()
        typical = finite_or(sizes.masked_fill(dominated, torch.nan).nanmedian(-1, True).values)
        return torch.where(dominated, low, torch.minimum(typical, stiffness[:, None]))

    def factor(self, terms: Terms) -> System:
        return _KrylovSystem(self, terms)


class _KrylovSystem:
    """Preconditioned by a diagonal, which takes in the bounds, plus a low rank for other rows."""

    def __init__(self, free: MatrixFree, terms: Terms) -> None:
        self._free, self._terms = free, terms
        self._weights = weights = choose(terms.live, 1 / terms.compliance, 0)
        self.struggled, self.products = False, 0
        diagonal = free.diagonal(terms.stiffness)
        diagonal = diagonal if terms.shift is None else diagonal + terms.shift
        diagonal = torch.maximum(diagonal, 1e-4 * terms.stiffness[:, None])
        self._low_rank = None
        if weights.shape[-1]:
            is_bound, column = free.bounds
            squares = free.push(torch.ones_like(diagonal)).square()
            diagonal = diagonal.scatter_add(1, column, torch.where(is_bound, weights * squares, 0))
            self._low_rank = self._general_rows(weights.masked_fill(is_bound, 0), diagonal)
        self._diagonal = diagonal
        if self._low_rank is not None:
            self._scaled = self._low_rank / diagonal[:, None]
            self._core = LU(add_diagonal(self._scaled @ self._low_rank.mT, diagonal.new_ones(1, 1)))

    def _general_rows(self, weights: Tensor, diagonal: Tensor) -> Tensor | None:
        """U with U'U = J'WJ if few rows have weight; otherwise its dominant part, by a sketch."""
        free, root = self._free, weights.sqrt()
        listed, _ = pack(weights > 0)
        if not listed.shape[1]:
            return None
        if listed.shape[1] <= free.rank:
            basis = weights.new_zeros(listed.shape[1], *weights.shape)
            basis.scatter_(2, listed.mT[..., None], 1)
        else:
            sketch = probes(free.rank, diagonal.shape[-1], diagonal) * diagonal.rsqrt()
            images = (for_each(free.push, sketch) * root).gather(
                2, listed.expand(free.rank, -1, -1)
            )
            range_ = torch.linalg.qr(finite_or(images).permute(1, 2, 0)).Q.permute(2, 0, 1)
            basis = weights.new_zeros(free.rank, *weights.shape)
            basis.scatter_(2, listed.expand(free.rank, -1, -1), range_)
        return finite_or(for_each(free.pull, basis * root)).transpose(0, 1)

    def _precondition(self, vector: Tensor) -> Tensor:
        if self._low_rank is None:
            return vector / self._diagonal
        share = self._core.solve(matvec(self._scaled, vector))
        return vector / self._diagonal - matvec(self._scaled.mT, share)

    def _apply(self, step: Tensor) -> Tensor:
        dual = self._weights * self._free.push(step) if self._weights.shape[-1] else None
        image = self._free.hessian(step, self._terms.transpose, dual)
        return image if self._terms.shift is None else image + self._terms.shift * step

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        rhs = choose(self._terms.live, top + self._free.pull(self._weights * bottom), 0)
        tolerance = torch.maximum(tolerance, 4 * self._free.model.eps * norm(rhs))
        step, residual, products = gmres(
            self._apply, rhs, tolerance, precondition=self._precondition
        )
        self.struggled |= bool((residual > 2 * tolerance).any())
        self.products += products
        return step, self._weights * (self._free.push(step) - bottom)
