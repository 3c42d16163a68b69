"""Newton systems by GMRES, for large problems. Memory is linear in n and m."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.dense import LU, add_diagonal, pack
from .._linalg.krylov import LinearMap, gmres
from .._linalg.vectors import choose, finite_or, matvec, norm, probes
from .._linalg.whitening import Whitener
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
        weights = choose(terms.live, 1 / terms.compliance, 0)
        general = (weights > 0) & ~self.bounds[0]
        listed, used = pack(general)
        if not terms.primal_dual:
            return _CondensedSystem(self, terms, weights, listed, used)
        # Beyond this weight, rounding in J'WJ would hide H. The caller's next step makes up for it.
        weights = torch.minimum(weights, terms.heaviest(0.4))
        kind = _SaddleSystem if listed.shape[1] > self.rank else _CondensedSystem
        return kind(self, terms, weights, listed, used)


class _KrylovSystem(ABC):
    """Bounds go into a diagonal preconditioner. The subclasses differ on the other rows."""

    def __init__(
        self, free: MatrixFree, terms: Terms, weights: Tensor, listed: Tensor, used: Tensor
    ) -> None:
        self._free, self._terms, self._weights = free, terms, weights
        self._listed, self._used = listed, used
        self.struggled, self.products = False, 0
        diagonal = free.diagonal(terms.stiffness)
        diagonal = diagonal if terms.shift is None else diagonal + terms.shift
        diagonal = torch.maximum(diagonal, 1e-4 * terms.stiffness[:, None])
        self._diagonal = self._diagonal_of_hessian = diagonal
        is_bound, column = free.bounds
        self._has_bounds = bool(is_bound.any())
        if self._has_bounds:
            squares = free.push(torch.ones_like(diagonal)).square()
            self._diagonal = diagonal.scatter_add(
                1, column, torch.where(is_bound, weights * squares, 0)
            )
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None: ...

    def _hessian(self, step: Tensor, dual: Tensor | None) -> Tensor:
        image = self._free.hessian(step, self._terms.transpose, dual)
        return image if self._terms.shift is None else image + self._terms.shift * step

    def _iterate(
        self,
        apply: LinearMap,
        precondition: LinearMap,
        rhs: Tensor,
        tolerance: Tensor,
        remainder: LinearMap | None = None,
    ) -> Tensor:
        rhs = choose(self._terms.live, rhs, 0)
        tolerance = torch.maximum(tolerance, 4 * self._free.model.eps * norm(rhs))
        solution, residual, products = gmres(
            apply, rhs, tolerance, precondition=precondition, remainder=remainder
        )
        self.struggled |= bool((residual > 2 * tolerance).any())
        self.products += products
        return solution


class _CondensedSystem(_KrylovSystem):
    """Solves with H + J'WJ, whose rows enter the preconditioner as a low rank U'U."""

    def _prepare(self) -> None:
        self._low_rank = self._rows().transpose(0, 1) if self._listed.shape[1] else None
        if self._low_rank is not None:
            gram = (self._low_rank / self._diagonal[:, None]) @ self._low_rank.mT
            self._core = LU(add_diagonal(gram, gram.new_ones(1, 1)))

    def _rows(self) -> Tensor:
        """Exact if few rows have weight; otherwise their dominant part, by a sketch."""
        free, listed, diagonal = self._free, self._listed, self._diagonal
        root = self._weights.masked_fill(free.bounds[0], 0).sqrt()
        count = min(listed.shape[1], free.rank)
        basis = root.new_zeros(count, *root.shape)
        if listed.shape[1] == count:
            return finite_or(for_each(free.pull, basis.scatter_(2, listed.mT[..., None], 1) * root))
        sketch = probes(count, diagonal.shape[-1], diagonal) * diagonal.rsqrt()
        index = listed.expand(count, -1, -1)
        images = (for_each(free.push, sketch) * root).gather(2, index)
        span = torch.linalg.qr(finite_or(images).permute(1, 2, 0)).Q.permute(2, 0, 1)
        return finite_or(for_each(free.pull, basis.scatter_(2, index, span) * root))

    def _precondition(self, vector: Tensor) -> Tensor:
        if self._low_rank is None:
            return vector / self._diagonal
        share = self._core.solve(matvec(self._low_rank, vector / self._diagonal))
        return (vector - matvec(self._low_rank.mT, share)) / self._diagonal

    def _apply(self, step: Tensor) -> Tensor:
        return self._hessian(step, self._weights * self._free.push(step))

    def _remainder(self, step: Tensor) -> Tensor:
        return self._hessian(step, None) - self._diagonal_of_hessian * step

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        rhs = top + self._free.pull(self._weights * bottom)
        # If the preconditioner holds J'WJ exactly, an iteration need not touch the rows at all.
        bounds_are_sure = not self._has_bounds or self._free.model.problem.constraint.is_affine
        exact = bounds_are_sure and self._listed.shape[1] <= self._free.rank
        step = self._iterate(
            self._apply, self._precondition, rhs, tolerance, self._remainder if exact else None
        )
        return step, self._weights * (self._free.push(step) - bottom)


class _SaddleSystem(_KrylovSystem):
    """Keeps many stiff rows as equations, whitened, so that their stiffness costs no iterations."""

    def _prepare(self) -> None:
        free, diagonal, listed = self._free, self._diagonal, self._listed
        count = max(free.rank, 8)
        sketch = probes(count, diagonal.shape[-1], diagonal) * (count * diagonal).rsqrt()
        images = for_each(free.push, sketch).gather(2, listed.expand(count, -1, -1)) * self._used
        self._compliance = torch.where(self._used, self._terms.compliance.gather(1, listed), 1)
        self._whiten = Whitener(finite_or(images).permute(1, 2, 0), self._compliance)
        self._bound_weights = self._weights * free.bounds[0]
        self._unit = diagonal.amin(-1, keepdim=True).sqrt()  # turns a whitened row into a force

    def _split(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        n = self._diagonal.shape[-1]
        return unknowns[:, :n], self._whiten.transposed(unknowns[:, n:]) * self._used

    def _joined(self, top: Tensor, bottom: Tensor) -> Tensor:
        # With this sign every eigenvalue lies in the right half-plane.
        return torch.cat([top, -self._unit * self._whiten(bottom * self._used)], -1)

    def _apply(self, unknowns: Tensor) -> Tensor:
        step, chosen = self._split(unknowns)
        image = self._free.push(step)
        dual = (self._bound_weights * image).scatter_add_(1, self._listed, chosen)
        bottom = image.gather(1, self._listed) - self._compliance * chosen
        return self._joined(self._hessian(step, dual), bottom)

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        top = top + self._free.pull(self._bound_weights * bottom)
        rhs = self._joined(top, bottom.gather(1, self._listed))
        scale = torch.cat([self._diagonal, self._unit.expand_as(self._compliance)], -1)
        step, chosen = self._split(self._iterate(self._apply, lambda v: v / scale, rhs, tolerance))
        dual = self._bound_weights * (self._free.push(step) - bottom)
        return step, dual.scatter_add_(1, self._listed, chosen)
