"""Euclidean projections with closed forms."""

from collections.abc import Callable
from dataclasses import dataclass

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


def _capped_simplex_level(z: Tensor, total: Tensor) -> Tensor:
    """The t with sum(clamp(z - t, 0, 1)) = total, for z whose total-th largest entry is 0.

    The sum is linear between its corners, so bisect on those and then solve the linear piece.
    """

    def mass(level: Tensor) -> Tensor:
        return (z - level).clamp(0, 1).sum(-1, True)

    # t is in [-1, 0], where each entry has at most one corner.
    corners = torch.where(z >= 0, z - 1, z).clamp(-1, 0).sort(-1).values
    corners = torch.cat([corners, torch.zeros_like(z[..., :1])], -1)
    low = torch.zeros_like(z[..., :1], dtype=torch.long)
    high = low + z.shape[-1]
    for _ in range((z.shape[-1] - 1).bit_length()):
        middle = (low + high) // 2
        is_enough = mass(corners.gather(-1, middle)) >= total
        low, high = torch.where(is_enough, middle, low), torch.where(is_enough, high, middle)
    left, right = corners.gather(-1, low), corners.gather(-1, high)
    share = ratio(mass(left) - total, mass(left) - mass(right)).clamp(0, 1)
    return left + share * (right - left)


def kth_largest(z: Tensor, k: Tensor) -> Tensor:
    """k counts from 1, and broadcasts against (..., 1)."""
    return z.sort(-1, descending=True).values.gather(-1, (k - 1).expand(*z.shape[:-1], 1))


@dataclass
class PolytopeFace:
    """The projection of a point onto a polytope, and the face on which it lands."""

    point: Tensor
    is_free: Tensor  # the entries that are not on a bound
    normal: Tensor  # of the one other constraint, among the free entries; zero if it is slack

    def along(self, change: Tensor) -> Tensor:
        """The projection's derivative, applied to a change of the point."""
        length = self.normal.square().sum(-1, True).clamp(min=1)
        return change * self.is_free - self.normal * (self.normal * change).sum(-1, True) / length


def onto_capped_simplex(z: Tensor, total: Tensor) -> PolytopeFace:
    """The set 0 <= p <= 1, sum(p) = total, for a whole number `total`."""
    z = (z - kth_largest(z, total)).clamp(-2, 2)
    point = (z - _capped_simplex_level(z, total)).clamp(0, 1)
    is_free = (point > 0) & (point < 1)
    return PolytopeFace(point, is_free, is_free.to(z.dtype))


def onto_capped_l1_ball(z: Tensor, total: Tensor) -> PolytopeFace:
    """The set |p| <= 1, sum(|p|) <= total, for a whole number `total`."""
    is_tight = z.abs().clamp(max=1).sum(-1, True) > total
    sizes = onto_capped_simplex(z.abs(), total)
    return PolytopeFace(
        torch.where(is_tight, sizes.point * z.sign(), z.clamp(-1, 1)),
        torch.where(is_tight, sizes.is_free, z.abs() < 1),
        sizes.normal * z.sign() * is_tight,
    )


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of the symmetric part. A matrix that is not finite gives NaN, and harms no other."""
    poison = 0 * matrix.sum((-2, -1))
    values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).nan_to_num(0, 0, 0))
    return values + poison[..., None], vectors


def project_eigenvalues(matrix: Tensor, project: Callable[[Tensor], PolytopeFace]) -> Tensor:
    """The nearest symmetric matrix with its eigenvalues in a set. Autograd gets one derivative."""
    values, vectors = eigh(matrix.detach())
    face = project(values)
    nearest = (vectors * face.point[..., None, :]) @ vectors.mT
    if not matrix.requires_grad:
        return nearest
    # The formula of Daleckii and Krein. Two free values that move together have a divided
    # difference of one, also where they are equal.
    rise, run = ((part[..., None] - part[..., None, :]).abs() for part in (face.point, values))
    together = face.is_free[..., None] & face.is_free[..., None, :]
    together = together & (face.normal[..., None] == face.normal[..., None, :])
    slopes = ratio(rise, run).clamp(max=1).masked_fill(together, 1)
    change = matrix - matrix.detach()
    change = vectors.mT @ (change + change.mT) @ vectors / 2
    of_values = face.along(change.diagonal(dim1=-2, dim2=-1)).diag_embed()
    of_vectors = (slopes.triu(1) + slopes.tril(-1)) * change
    return nearest + vectors @ (of_values + of_vectors) @ vectors.mT


def real_form(matrix: Tensor) -> Tensor:
    """A complex matrix as a real one. Each singular value, or real eigenvalue, occurs twice."""
    real, imaginary = matrix.real, matrix.imag
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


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
