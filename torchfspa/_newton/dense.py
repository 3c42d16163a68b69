"""Newton systems by batched factorisation, for small problems."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.dense import LU, add_diagonal, pack, take_rows, weighted_gram
from .._linalg.vectors import choose, finite_or, largest, matvec, norm
from .system import System, Terms

_MOST_SHARED_ROWS = 1024


class Rows:
    """A Jacobian (1 or batch, m, n), with its bounds set apart: they only add to a diagonal."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        single = (matrix[0] != 0).sum(-1) <= 1
        self.has_bounds = bool(single.any())
        self.general = matrix
        if self.has_bounds:
            single = ((matrix != 0).sum(-1) <= 1).all(0)
            self.bound_index, self.general_index = single.nonzero()[:, 0], (~single).nonzero()[:, 0]
            self.general = matrix[:, self.general_index]
            self._squares, self._columns = matrix[:, self.bound_index].square().max(-1)

    def of_general(self, values: Tensor) -> Tensor:
        return values[:, self.general_index] if self.has_bounds else values

    def bound_diagonal(self, weights: Tensor) -> Tensor:
        terms = weights[:, self.bound_index] * self._squares
        zeros = weights.new_zeros(len(weights), self.matrix.shape[-1])
        return zeros.scatter_add(1, self._columns.expand_as(terms), terms)


class Dense:
    def __init__(self, matrix: Tensor, rows: Rows) -> None:
        self.matrix, self.rows = matrix, rows
        self._first: tuple[Terms, _FactoredSystem] | None = None

    def hessian(self, step: Tensor, transpose: bool = False) -> Tensor:
        return matvec(self.matrix.mT if transpose else self.matrix, step)

    def push(self, step: Tensor) -> Tensor:
        return matvec(self.rows.matrix, step)

    def pull(self, dual: Tensor) -> Tensor:
        return matvec(self.rows.matrix.mT, dual)

    @cached_property
    def shared(self) -> "SharedFactors | None":
        """Factors for the whole batch, if it shares both matrices and H is well conditioned."""
        m = self.rows.matrix.shape[1]
        if len(self.matrix) > 1 or len(self.rows.matrix) > 1 or m > _MOST_SHARED_ROWS:
            return None
        inverse = LU(self.matrix).inverse()[0]
        condition = norm(inverse).max() * norm(self.matrix).max()
        if not condition < torch.finfo(inverse.dtype).eps ** -0.4:
            return None
        return SharedFactors(inverse, self.rows.matrix[0])

    def factor(self, terms: Terms) -> System:
        if terms.shift is not None or terms.stable or not terms.primal_dual:
            return _FactoredSystem(self, terms)
        if len(terms.live) > 1 and self.shared:
            return _SchurSystem(self.shared, terms)
        if self._first is None:
            self._first = terms, _FactoredSystem(self, terms)
            return self._first[1]
        # While the matrices stand, an instance whose active set has not changed keeps its factors.
        earlier, system = self._first
        same = terms.live & earlier.live & _alike(earlier.compliance, terms.compliance)
        if not same.any():
            return _FactoredSystem(self, terms)
        changed = terms.live & ~same
        fresh = _FactoredSystem(self, replace(terms, live=changed)) if changed.any() else None
        return _Patched(system.transposed(terms.transpose), same, fresh)


def _alike(old: Tensor, new: Tensor) -> Tensor:
    """Per instance: the same rows, with scales that differ too little to matter."""
    return largest(finite_or((old / new).nan_to_num(1, torch.inf).log2().abs(), torch.inf)) < 1


class _Patched:
    struggled, products = False, 0

    def __init__(self, kept: System, mask: Tensor, fresh: System | None) -> None:
        self._kept, self._mask, self._fresh = kept, mask, fresh

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        step, dual = (
            choose(self._mask, part, 0) for part in self._kept.solve(top, bottom, tolerance)
        )
        if self._fresh is None:
            return step, dual
        more_step, more_dual = self._fresh.solve(top, bottom, tolerance)
        return step + more_step, dual + more_dual


class SharedFactors:
    def __init__(self, inverse: Tensor, rows: Tensor) -> None:
        self.inverse, self.rows = inverse, rows
        self.schur = rows @ inverse @ rows.mT
        self._last: tuple[Tensor, Tensor, Tensor, LU] | None = None

    def restricted(self, compliance: Tensor) -> tuple[Tensor, Tensor, LU]:
        """Each instance's active rows, which places in that list are used, and their factors."""
        last = self._last
        if (
            last is not None
            and last[0].shape == compliance.shape
            and _alike(last[0], compliance).all()
        ):
            return last[1:]  # as the backward pass usually asks
        listed, used = pack(compliance < torch.inf)
        # Unused places point at an added row and column of zeros.
        size = len(self.schur) + 1
        index = listed.masked_fill(~used, size - 1)
        entries = (size * index[..., None] + index[:, None]).flatten()
        padded = torch.nn.functional.pad(self.schur, (0, 1, 0, 1)).flatten()
        matrix = padded.index_select(0, entries).view(*index.shape, index.shape[1])
        matrix.diagonal(dim1=-2, dim2=-1).add_(compliance.gather(1, listed).masked_fill(~used, 1))
        self._last = compliance, listed, used, LU(matrix)
        return self._last[1:]


class _Subset:
    """Takes the live instances out of a batch, and puts their answers back among zeros."""

    struggled, products = False, 0

    def __init__(self, live: Tensor) -> None:
        self._batch, self._index = len(live), None if live.all() else live.nonzero()[:, 0]

    def take(self, tensor: Tensor) -> Tensor:
        return tensor if self._index is None or len(tensor) == 1 else tensor[self._index]

    def put(self, tensor: Tensor) -> Tensor:
        if self._index is None:
            return tensor
        return tensor.new_zeros(self._batch, tensor.shape[-1]).index_copy_(0, self._index, tensor)


class _SchurSystem(_Subset):
    """With H inverted once for the batch, each instance solves only for its active multipliers."""

    def __init__(self, shared: SharedFactors, terms: Terms) -> None:
        super().__init__(terms.live)
        self._rows = shared.rows
        self._inverse = shared.inverse.mT if terms.transpose else shared.inverse
        self._listed, self._used, self._lu = shared.restricted(self.take(terms.compliance))
        self._transpose = terms.transpose

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        top, bottom = self.take(top), self.take(bottom)
        excess = matvec(self._rows, matvec(self._inverse, top)) - bottom
        chosen = self._lu.solve(
            torch.where(self._used, excess.gather(1, self._listed), 0), self._transpose
        )
        dual = torch.zeros_like(bottom).scatter_(1, self._listed, chosen)
        return self.put(matvec(self._inverse, top - dual @ self._rows)), self.put(dual)


class _FactoredSystem(_Subset):
    """Rows are folded into H. For stability, stiff ones can stay as a border instead."""

    def __init__(self, dense: Dense, terms: Terms) -> None:
        super().__init__(terms.live)
        rows, take = dense.rows, self.take
        self._rows = take(rows.matrix)
        weights = 1 / terms.compliance
        stiffness, general = take(terms.stiffness)[:, None], take(rows.general)
        self._transpose, self._softened = terms.transpose, None
        if terms.primal_dual and not terms.stable:
            weights = torch.minimum(weights, terms.heaviest(0.45))
            self._softened = take(finite_or(1 / weights - terms.compliance))
        self._weights = take(weights)
        n = general.shape[-1]
        self._border: tuple[Tensor, Tensor] | None = None
        if terms.stable and general.shape[1]:
            border, corner = self._split_off_border(rows, terms, stiffness)

        diagonal = self._weights.new_zeros(len(self._weights), 1)
        if rows.has_bounds:
            diagonal = take(rows.bound_diagonal(weights))
        matrix = take(dense.matrix)
        matrix = add_diagonal(
            matrix, diagonal if terms.shift is None else diagonal + take(terms.shift)
        )
        weights = rows.of_general(self._weights)
        if general.shape[1] and len(general) == 1 and len(matrix) >= n:
            matrix += weighted_gram(general[0], weights)
        elif general.shape[1]:
            listed, _ = pack(weights > 0)
            if 4 * listed.shape[1] < 3 * general.shape[1]:
                general, weights = take_rows(general, listed), weights.gather(1, listed)
            matrix.baddbmm_(general.mT * weights[:, None], general.expand(len(matrix), -1, -1))
        self._column_scale = None
        if self._border is not None:
            upper = torch.cat([matrix, border.mT], 2)
            matrix = torch.cat([upper, torch.cat([border, corner.diag_embed()], 2)], 1)
        if rows.has_bounds:
            # Scaled down, a column with a huge diagonal cannot become the pivot of another row.
            self._column_scale = 1 / (1 + diagonal / stiffness)
            matrix[..., :n] *= self._column_scale[:, None]
        self._lu = LU(matrix)

    def transposed(self, transpose: bool) -> "_FactoredSystem":
        view = copy.copy(self)
        view._transpose = transpose
        return view

    def _split_off_border(
        self, rows: Rows, terms: Terms, stiffness: Tensor
    ) -> tuple[Tensor, Tensor]:
        slopes = self.take(terms.slopes)
        heaviness = finite_or(self._weights * slopes.square() / stiffness)
        if rows.has_bounds:
            heaviness[:, rows.bound_index] = 0
        count = min(int((heaviness > 10).sum(-1).max()), 2 * self._rows.shape[-1])
        heaviness, listed = heaviness.topk(count)
        used, weights = heaviness > 10, self._weights.gather(1, listed)
        scale = torch.where(used, stiffness / slopes.gather(1, listed), 0)
        self._border = listed, scale
        self._weights = self._weights.scatter(1, listed, weights.masked_fill(used, 0))
        corner = -torch.where(used, scale.square() / weights, 1)
        return take_rows(self._rows, listed) * scale[..., None], corner

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        step, dual = self._solve(self.take(top), self.take(bottom))
        if self._softened is not None:
            # One refinement restores the stiffness that the factorisation could not bear.
            more_step, more_dual = self._solve(torch.zeros_like(step), -self._softened * dual)
            step, dual = step + more_step, dual + more_dual
        return self.put(step), self.put(dual)

    def _solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        rhs = top + matvec(self._rows.mT, self._weights * bottom)
        if self._column_scale is not None and self._transpose:
            rhs = rhs * self._column_scale
        if self._border is not None:
            listed, scale = self._border
            rhs = torch.cat([rhs, scale * bottom.gather(1, listed)], 1)
        solution = self._lu.solve(rhs, self._transpose)
        step = solution[:, : top.shape[-1]]
        if self._column_scale is not None and not self._transpose:
            step = step * self._column_scale
        dual = self._weights * (matvec(self._rows, step) - bottom)
        if self._border is not None:
            dual = dual.scatter_add(1, listed, scale * solution[:, top.shape[-1] :])
        return step, dual
