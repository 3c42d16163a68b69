"""Newton systems by batched factorisation, for small problems."""

from functools import cached_property

import torch
from torch import Tensor

from .._linalg.dense import LU, add_diagonal, pack, take_rows
from .._linalg.vectors import finite_or, matvec, norm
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
        if terms.shift is None and not terms.stable and len(terms.live) > 1 and self.shared:
            return _SchurSystem(self.shared, terms)
        return _FactoredSystem(self, terms)


class SharedFactors:
    def __init__(self, inverse: Tensor, rows: Tensor) -> None:
        self.inverse, self.rows = inverse, rows
        self.schur = rows @ inverse @ rows.mT


class _Subset:
    """Takes the live instances out of a batch, and puts their answers back among zeros."""

    struggled, products = False, 0

    def __init__(self, live: Tensor) -> None:
        index = live.nonzero()[:, 0]
        self._batch, self._index = len(live), None if len(index) == len(live) else index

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
        schur = shared.schur.mT if terms.transpose else shared.schur
        compliance = self.take(terms.compliance)
        self._listed, self._used = pack(compliance.isfinite())
        # Unused places point at an added row and column of zeros.
        padded = torch.nn.functional.pad(schur, (0, 1, 0, 1))
        index = self._listed.masked_fill(~self._used, len(schur))
        matrix = take_rows(padded[None], index).gather(
            2, index[:, None].expand(-1, index.shape[1], -1)
        )
        diagonal = compliance.gather(1, self._listed).masked_fill(~self._used, 1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        self._lu = LU(matrix)

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        top, bottom = self.take(top), self.take(bottom)
        excess = matvec(self._rows, matvec(self._inverse, top)) - bottom
        chosen = self._lu.solve(torch.where(self._used, excess.gather(1, self._listed), 0))
        dual = torch.zeros_like(bottom).scatter_(1, self._listed, chosen)
        return self.put(matvec(self._inverse, top - dual @ self._rows)), self.put(dual)


class _FactoredSystem(_Subset):
    """Rows are folded into H. For stability, stiff ones can stay as a border instead."""

    def __init__(self, dense: Dense, terms: Terms) -> None:
        super().__init__(terms.live)
        rows, take = dense.rows, self.take
        self._rows = take(rows.matrix)
        self._weights = take(1 / terms.compliance)
        stiffness, general = take(terms.stiffness)[:, None], take(rows.general)
        n = general.shape[-1]
        self._border: tuple[Tensor, Tensor] | None = None
        if terms.stable and general.shape[1]:
            border, corner = self._split_off_border(rows, terms, stiffness)

        diagonal = self._weights.new_zeros(len(self._weights), 1)
        if rows.has_bounds:
            diagonal = take(rows.bound_diagonal(1 / terms.compliance))
        matrix = take(dense.matrix.mT if terms.transpose else dense.matrix)
        matrix = add_diagonal(
            matrix, diagonal if terms.shift is None else diagonal + take(terms.shift)
        )
        weights = rows.of_general(self._weights)
        if general.shape[1]:
            listed, _ = pack(weights > 0)
            if 4 * listed.shape[1] < 3 * general.shape[1]:
                general, weights = take_rows(general, listed), weights.gather(1, listed)
            matrix.baddbmm_(general.mT * weights[:, None], general.expand(len(matrix), -1, -1))
        self._row_scale = None
        if self._border is not None:
            upper = torch.cat([matrix, border.mT], 2)
            matrix = torch.cat([upper, torch.cat([border, corner.diag_embed()], 2)], 1)
        if rows.has_bounds:
            # A row with a huge diagonal must not be chosen as the pivot of another column.
            self._row_scale = 1 / (1 + diagonal / stiffness)
            matrix[:, :n] *= self._row_scale[..., None]
        self._lu = LU(matrix)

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
        top, bottom = self.take(top), self.take(bottom)
        rhs = top + matvec(self._rows.mT, self._weights * bottom)
        rhs = rhs if self._row_scale is None else rhs * self._row_scale
        if self._border is not None:
            listed, scale = self._border
            rhs = torch.cat([rhs, scale * bottom.gather(1, listed)], 1)
        solution = self._lu.solve(rhs)
        step = solution[:, : top.shape[-1]]
        dual = self._weights * (matvec(self._rows, step) - bottom)
        if self._border is not None:
            dual = dual.scatter_add(1, listed, scale * solution[:, top.shape[-1] :])
        return self.put(step), self.put(dual)
