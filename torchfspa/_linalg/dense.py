"""Batched dense factorisations, in which a singular instance harms no other."""

import torch
from torch import Tensor

# Above this size torch's batched CPU routine returns corrupt pivots after set_num_threads.
_LARGEST_BATCHED_LU = 140


class LU:
    """It factors the transpose, which is already laid out as LAPACK wants it."""

    def __init__(self, matrix: Tensor) -> None:
        matrix = matrix.mT
        if matrix.is_cpu and len(matrix) > 1 and matrix.shape[-1] > _LARGEST_BATCHED_LU:
            parts = [torch.linalg.lu_factor_ex(one)[:2] for one in matrix]
            self._factors = torch.stack([factors.mT for factors, _ in parts]).mT
            self._pivots = torch.stack([pivots for _, pivots in parts])
        else:
            self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def solve(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return self._solve_columns(vector[..., None], transpose)[..., 0]

    def _solve_columns(self, columns: Tensor, transpose: bool = False) -> Tensor:
        return torch.linalg.lu_solve(self._factors, self._pivots, columns, adjoint=not transpose)

    def inverse(self) -> Tensor:
        return self._solve_columns(identity(self._factors))


def inverse_of(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] > _LARGEST_BATCHED_LU:
        return LU(matrix).inverse()
    return torch.linalg.inv_ex(matrix.mT).inverse.mT


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """A new matrix; the two arguments broadcast over the batch."""
    total = matrix.expand(max(len(matrix), len(diagonal)), -1, -1).clone()
    total.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return total


def weighted_gram(rows: Tensor, weights: Tensor) -> Tensor:
    """rows' diag(weights) rows, for one matrix of rows and a batch of weights."""
    n = rows.shape[-1]
    if weights.shape[:-1].numel() < n:
        return (rows.mT * weights[..., None, :]) @ rows
    # For a large batch the rows' outer products are the smaller intermediate.
    return (weights @ (rows[:, :, None] * rows[:, None, :]).flatten(1)).unflatten(-1, (n, n))


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (batch, k) of a matrix (1 or batch, m, n)."""
    if len(matrix) > 1:
        index = index + matrix.shape[1] * torch.arange(len(matrix), device=index.device)[:, None]
    return matrix.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)


def pack(mask: Tensor, most: int | None = None) -> tuple[Tensor, Tensor]:
    """Indices that list each row's true entries first, and which of the listed ones are true."""
    count = int(mask.sum(-1).max())
    index = mask.argsort(dim=-1, descending=True, stable=True)[:, :count][:, :most]
    return index, mask.gather(-1, index)
