"""Sparse matrices that share one pattern over the batch. SciPy holds them, on the CPU."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .forms import Diagonal, Matrix


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def from_numpy(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(like)


@dataclass(eq=False)
class Sparse(Matrix):
    """Entries (row, column, value); repeated places add up.

    With `hidden` > 0 the entries describe the larger matrix [[A, U], [V, C]], which has that many
    more rows and columns, and the matrix meant is A - U C^-1 V. Low ranks and running sums are
    sparse in that form.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # (1 or batch, entries)
    shape: tuple[int, int]
    hidden: int = 0

    @staticmethod
    def of(matrix: Matrix) -> "Sparse":
        if isinstance(matrix, Sparse):
            return matrix
        if isinstance(matrix, Diagonal):
            index = np.arange(matrix.shape[0])
            return Sparse(index, index, to_numpy(matrix.values.double()), matrix.shape)
        values = to_numpy(matrix.dense())
        rows, columns = np.nonzero((values != 0).any(0))
        return Sparse(rows, columns, values[:, rows, columns].astype(float), matrix.shape)

    @staticmethod
    def of_tensor(matrix: Tensor) -> "Sparse":
        matrix = matrix.detach().coalesce()
        rows, columns = to_numpy(matrix.indices())
        values = to_numpy(matrix.values().double())[None]
        return Sparse(rows, columns, values, (matrix.shape[0], matrix.shape[1]))

    def _block(self, hidden_rows: bool, hidden_columns: bool) -> Any:
        """A, U, V or C, for the whole batch as one block-diagonal matrix."""
        (m, n), rows, columns, values = self.shape, self.rows, self.columns, self.values
        if self.hidden:
            kept = ((rows >= m) == hidden_rows) & ((columns >= n) == hidden_columns)
            rows, columns = rows[kept] - m * hidden_rows, columns[kept] - n * hidden_columns
            m, n = self.hidden if hidden_rows else m, self.hidden if hidden_columns else n
            values = values[:, kept]
        block = np.arange(len(values))[:, None]
        places = (rows + m * block).ravel(), (columns + n * block).ravel()
        return sp.csr_array((values.ravel(), places), (m * len(values), n * len(values)))

    @cached_property
    def _plain(self) -> tuple[Any, Any]:
        matrix = self._block(False, False)
        return matrix, matrix.T

    @cached_property
    def _squares(self) -> tuple[Any, Any]:
        matrix = self._plain[0].power(2)
        return matrix, matrix.T

    @cached_property
    def _hidden_blocks(self) -> tuple[Any, Any, Any]:
        core = self._block(True, True).tocsc()
        factors = splu(core, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        return self._block(False, True), factors, self._block(True, False)

    def _columns(self, vector: Tensor) -> np.ndarray:
        array = to_numpy(vector)
        return array.T if len(self.values) == 1 < len(array) else array.ravel()

    def _vectors(self, columns: np.ndarray, like: Tensor) -> Tensor:
        return from_numpy(columns.T.reshape(len(like), -1), like)

    def apply(self, vector: Tensor, transpose: bool = False) -> Tensor:
        columns = self._columns(vector)
        image = self._plain[transpose] @ columns
        if self.hidden:
            left, core, right = self._hidden_blocks
            left, right = (right.T, left.T) if transpose else (left, right)
            image -= left @ core.solve(right @ columns, "T" if transpose else "N")
        return self._vectors(image, vector)

    def sizes(self, vector: Tensor, transpose: bool = False) -> Tensor:
        if self.hidden:
            return super().sizes(vector, transpose)
        squares = self._squares[transpose] @ self._columns(vector) ** 2
        return self._vectors(np.sqrt(squares), vector)

    def dense(self) -> Tensor:
        (m, n), k = self.shape, self.hidden
        whole = np.zeros((len(self.values), m + k, n + k))
        np.add.at(whole, (slice(None), self.rows, self.columns), self.values)  # type: ignore[arg-type]
        if k:
            whole = whole[:, :m, :n] - whole[:, :m, n:] @ np.linalg.solve(
                whole[:, m:, n:], whole[:, m:, :n]
            )
        return torch.from_numpy(whole)

    def is_dominant(self, margin: float) -> np.ndarray:
        """Per instance: whether the symmetric part's diagonal outweighs the rest of every row."""
        symmetric = self._plain[0] + self._plain[1]
        surplus = (2 - margin) * symmetric.diagonal() - abs(symmetric).sum(1)
        return (surplus.reshape(len(self.values), -1) > 0).all(-1)

    def transposed(self) -> "Sparse":
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def take_rows(self, index: np.ndarray) -> "Sparse":
        place = np.full(self.shape[0] + self.hidden, -1)
        place[index] = np.arange(len(index))
        place[self.shape[0] :] = len(index) + np.arange(self.hidden)
        rows = place[self.rows]
        kept, shape = rows >= 0, (len(index), self.shape[1])
        return Sparse(rows[kept], self.columns[kept], self.values[:, kept], shape, self.hidden)


def assemble(blocks: list[tuple[Sparse, int, int]], shape: tuple[int, int]) -> Sparse:
    """The sum of blocks, each placed with its first entry at a given row and column."""
    rows, columns, hidden = [], [], 0
    for block, top, left in blocks:
        (m, n), i, j = block.shape, block.rows, block.columns
        rows.append(np.where(i < m, i + top, i - m + shape[0] + hidden))
        columns.append(np.where(j < n, j + left, j - n + shape[1] + hidden))
        hidden += block.hidden
    batch = max(len(block.values) for block, _, _ in blocks)
    values = [np.broadcast_to(block.values, (batch, len(block.rows))) for block, _, _ in blocks]
    return Sparse(np.concatenate(rows), np.concatenate(columns), np.hstack(values), shape, hidden)
