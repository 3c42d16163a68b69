"""The derivatives at one point, and the choice of a linear solver from their forms."""

import torch
from torch import Tensor

from .._linalg.forms import Dense, Diagonal, Implicit, Matrix
from .._linalg.sparse import Sparse
from .dense_lu import DenseSystem, DiagonalSystem
from .krylov import KrylovSystem
from .parts import InParts, parts_of
from .sparse_lu import Analysis, SparseMatrices, SparseSystem
from .system import System, Terms

_FAR_FEWER = 16  # rows than the variables
_SOUND_PIVOT = 1e-5  # in balanced units


class Linear:
    def __init__(self, hessian: Matrix, rows: Matrix, earlier: "Linear | None" = None) -> None:
        self.hessian, self.rows = hessian, rows
        self._analysis: Analysis | None = earlier._analysis if earlier else None
        self._matrices: SparseMatrices | None = None
        self.is_implicit = isinstance(hessian, Implicit) or isinstance(rows, Implicit)

    def factor(self, terms: Terms) -> System:
        hessian, rows = self.hessian, self.rows
        if self.is_implicit:
            return KrylovSystem(hessian, rows, terms)
        if isinstance(hessian, Sparse) or isinstance(rows, Sparse):
            if self._matrices is None:
                pair = Sparse.of(hessian), Sparse.of(rows)
                self._matrices = SparseMatrices(*pair, len(terms.live), self._analysis)
                self._analysis = self._matrices.analysis
            return SparseSystem(self._matrices, terms)
        if isinstance(hessian, Diagonal) and _suits_elimination(hessian, rows, terms):
            return DiagonalSystem(hessian.values, rows.dense(), terms)
        count, n = rows.shape
        parts = parts_of(len(terms.live), (n + min(count, 2 * n)) ** 2)
        if len(parts) > 1:
            return InParts(DenseSystem, hessian.dense(), rows.dense(), terms, parts)
        return DenseSystem(hessian.dense(), rows.dense(), terms)


def is_definite(matrix: Matrix, margin: float) -> Tensor | None:
    """Per instance: whether the symmetric part is, by a `margin` of its own diagonal.

    A sparse matrix must be diagonally dominant. None if nothing can be told cheaply.
    """
    if isinstance(matrix, Diagonal):
        return matrix.values.amin(-1) > 0
    if isinstance(matrix, Sparse) and not matrix.hidden:
        return torch.from_numpy(matrix.is_dominant(margin))
    return has_definite_part(matrix.values, margin) if isinstance(matrix, Dense) else None


def has_definite_part(matrices: Tensor, margin: float) -> Tensor:
    symmetric = matrices + matrices.mT
    symmetric.diagonal(dim1=-2, dim2=-1).mul_(1 - margin)
    return torch.linalg.cholesky_ex(symmetric, upper=True).info == 0


def _suits_elimination(hessian: Diagonal, rows: Matrix, terms: Terms) -> bool:
    """Dividing by a diagonal of mere regularisation costs digits, so it must save much time."""
    count, n = rows.shape
    if count >= n or _FAR_FEWER * count <= n:
        return count < n
    pivots = (hessian.values + terms.diagonal) * terms.units.columns.square()
    return not (pivots < _SOUND_PIVOT).any()
