"""Sums, stacks and parts of matrices, whatever their forms."""

from itertools import accumulate

import torch
from torch import Tensor

from .forms import Dense, Diagonal, Implicit, Matrix
from .sparse import Sparse, assemble, to_numpy
from .vectors import total_of


def _has(kind: type, parts: list[Matrix]) -> bool:
    return any(isinstance(part, kind) for part in parts)


def add(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if _has(Implicit, parts):
        return Implicit(
            parts[0].shape,
            lambda v: total_of([part.apply(v) for part in parts]),
            lambda v: total_of([part.vjp(v) for part in parts]),
        )
    if _has(Sparse, parts):
        return assemble([(Sparse.of(part), 0, 0) for part in parts], parts[0].shape)
    diagonals = [part.values for part in parts if isinstance(part, Diagonal)]
    if len(diagonals) == len(parts):
        return Diagonal(total_of(diagonals))
    return Dense(total_of([part.dense() for part in parts]))


def stack(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    counts = [part.shape[0] for part in parts]
    shape = (sum(counts), parts[0].shape[1])
    if _has(Implicit, parts):
        return Implicit(
            shape,
            lambda v: torch.cat([part.apply(v) for part in parts], -1),
            lambda v: total_of([p.vjp(s) for p, s in zip(parts, v.split(counts, -1), strict=True)]),
        )
    if _has(Sparse, parts):
        tops = accumulate(counts, initial=0)
        return assemble(
            [(Sparse.of(p), top, 0) for p, top in zip(parts, tops, strict=False)], shape
        )
    blocks = [part.dense() for part in parts]
    batch = max(map(len, blocks))
    return Dense(torch.cat([block.expand(batch, -1, -1) for block in blocks], 1))


def select_rows(matrix: Matrix, index: Tensor | None) -> Matrix:
    """The rows `index` of a stored matrix, or all of them."""
    if index is None:
        return matrix
    if isinstance(matrix, Sparse):
        return matrix.take_rows(to_numpy(index))
    return Dense(matrix.dense()[:, index])
