"""Euclidean projections with closed forms."""

from typing import Any

import torch
from torch import Tensor

from .vectors import ratio


def simplex_level(z: Tensor, total: Tensor | float) -> Tensor:
    """The t with sum(relu(z - t)) = total, for z whose largest entry is 0 along the last dimension.

    Newton's method from the left, which is Michelot's algorithm: the support only shrinks.
    """
    level, before = torch.zeros_like(z[..., :1]) - total, None
    for _ in range(z.shape[-1] + 1):
        above = (z - level).clamp_(min=0)
        mass, count = above.sum(-1, True), above.sign_().sum(-1, True).nan_to_num_(0)
        level = level + (mass - total) / count.clamp(min=1)
        if before is not None and not (count < before).any():
            break
        before = count
    return level


def capped_simplex_level(z: Tensor, total: int) -> Tensor:
    """The t with sum(clamp(z - t, 0, 1)) = total, by bisection to the last bit."""
    high = z.topk(total).values[..., -1:]
    low = high - 1
    for _ in range(54):
        middle = (low + high) / 2
        above = (z - middle).clamp(0, 1).sum(-1, True) >= total
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return low


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of the symmetric part. A matrix that is not finite gives NaN, and harms no other."""
    poison = 0 * matrix.sum((-2, -1))
    values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).nan_to_num(0, 0, 0))
    return values + poison[..., None], vectors


def onto_spectraplex(matrix: Tensor) -> Tensor:
    """The nearest positive semidefinite matrix of trace one. Autograd gets one derivative."""
    values, vectors = eigh(matrix.detach())
    values = values - values[..., -1:]
    kept = (values - simplex_level(values, 1)).clamp(min=0)
    nearest = (vectors * kept[..., None, :]) @ vectors.mT
    if not matrix.requires_grad:
        return nearest
    # The formula of Daleckii and Krein, whose divided differences stay finite at repeated values.
    inside = (kept > 0).to(values.dtype)
    rise, run = ((part[..., None] - part[..., None, :]).abs() for part in (kept, values))
    slopes = torch.maximum(ratio(rise, run).clamp(max=1), inside[..., None] * inside[..., None, :])
    change: Any = matrix - matrix.detach()
    change = slopes * (vectors.mT @ (change + change.mT) @ vectors) / 2
    level = change.diagonal(dim1=-2, dim2=-1).sum(-1, True) / inside.sum(-1, True)
    return nearest + vectors @ (change - (level * inside).diag_embed()) @ vectors.mT


class Eigenbasis:
    """Orthogonal coordinates in which a function of a matrix's eigenvalues has a diagonal Hessian.

    They are those of the eigenvectors, with symmetric parts above the diagonal and skew ones below.
    """

    def __init__(self, matrix: Tensor) -> None:
        self._vectors = eigh(matrix)[1]
        above = torch.ones_like(self._vectors[0]).triu(1)
        self._across = (above + above.mT) / 2**0.5
        self._own = (above - above.mT) / 2**0.5 + (self._across == 0)

    def _paired(self, matrix: Tensor) -> Tensor:
        return self._own * matrix + self._across * matrix.mT

    def into(self, flat: Tensor) -> Tensor:
        vectors = self._vectors
        return self._paired(vectors.mT @ flat.unflatten(-1, self._own.shape) @ vectors).flatten(-2)

    def back(self, flat: Tensor) -> Tensor:
        vectors = self._vectors
        return (vectors @ self._paired(flat.unflatten(-1, self._own.shape)) @ vectors.mT).flatten(
            -2
        )
