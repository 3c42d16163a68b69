"""The second-order cone {(t, z): |z| <= t}.

A vector has the two eigenvalues t + |z| and t - |z|, whose product is its determinant. The formulas
are those of Alizadeh and Goldfarb, "Second-order cone programming".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg.vectors import ratio
from .cone import ConeFrame, ConeProjection, Scaling

_ROOT_HALF = 0.5**0.5


@dataclass(frozen=True)
class SecondOrder:
    size: int

    def identity(self, like: Tensor) -> Tensor:
        return torch.eye(1, self.size, dtype=like.dtype, device=like.device)[0]

    def epigraph(self, z: Tensor, t: Tensor) -> Tensor:
        return torch.cat([-t, z], -1)

    def subgradient(self, multiplier: Tensor) -> Tensor:
        return multiplier[..., 1:]

    def scaling(self, slack: Tensor, dual: Tensor) -> Scaling:
        return _HyperbolicScaling(torch.stack([slack, dual]))

    def project(self, vector: Tensor) -> ConeProjection:
        t, z = _split(vector)
        radius = _length(z)
        upper, lower = (t + radius).relu(), (t - radius).relu()
        across = ratio(upper, 2 * radius).clamp(max=1)  # the eigenvalues' divided difference
        point = torch.cat([(upper + lower) / 2, across * z], -1)
        return ConeProjection(
            point, _AxisFrame(z), _diagonal(upper.sign(), lower.sign(), across, vector)
        )


class _AxisFrame:
    """With u along `axis`: (1, u) and (1, -u), normalised, and then the directions across u.

    Those come from Householder's reflection, which takes u to the first coordinate.
    """

    def __init__(self, axis: Tensor) -> None:
        first, rest = _split(axis)
        radius = _length(axis)
        self._sign = -torch.ones_like(first).copysign(first)  # of u's image
        normal = torch.cat([first - self._sign * radius.masked_fill(radius == 0, 1), rest], -1)
        self._normal = normal / (_ROOT_HALF * _length(normal))

    def _reflected(self, z: Tensor) -> Tensor:
        return z - self._normal * _inner(self._normal, z)

    def into(self, vector: Tensor) -> Tensor:
        t, z = _split(vector)
        first, across = _split(self._reflected(z))
        along = self._sign * first
        return torch.cat([_ROOT_HALF * (t + along), _ROOT_HALF * (t - along), across], -1)

    def back(self, vector: Tensor) -> Tensor:
        upper, lower = _ROOT_HALF * vector[..., :1], _ROOT_HALF * vector[..., 1:2]
        z = torch.cat([self._sign * (upper - lower), vector[..., 2:]], -1)
        return torch.cat([upper + lower, self._reflected(z)], -1)


class _HyperbolicScaling:
    """W is a multiple of a hyperbolic rotation, which stretches (1, u) as it shrinks (1, -u)."""

    def __init__(self, pair: Tensor) -> None:
        self._pair, self._determinants = pair, _determinant(pair)
        roots = self._determinants.sqrt()
        slack, dual = pair / roots
        axis = (slack[..., 1:] - dual[..., 1:]) / (2 + 2 * _inner(slack, dual)).sqrt()
        radius = _length(axis)
        stretch, size = radius + (1 + radius.square()).sqrt(), (roots[0] / roots[1]).sqrt()
        diagonal = _diagonal(size * stretch, size / stretch, size, slack)
        self.frame: ConeFrame = _AxisFrame(axis)
        self.compliance = diagonal.square()
        self._diagonal, self._scaled_determinant = diagonal, roots[0] * roots[1]

    def aim(self, centre: Tensor, changes: Tensor) -> Tensor:
        frame, diagonal = self.frame, self._diagonal
        move, change, dual = frame.into(torch.cat([changes, self._pair[1:]]))
        scaled = torch.stack([move / diagonal, change * diagonal, dual * diagonal])
        move, change, middle = frame.back(scaled)
        goal_t = centre - _inner(move, change)
        goal_z = -(move[..., :1] * change[..., 1:] + change[..., :1] * move[..., 1:])
        # The u with middle o u = goal.
        t, z = _split(middle)
        u_t = (t * goal_t - _inner(z, goal_z)) / self._scaled_determinant
        u = torch.cat([u_t, (goal_z - u_t * z) / t], -1)
        return frame.back(diagonal * frame.into(u))

    def falls(self, changes: Tensor) -> Tensor:
        """The larger root r of det(r v + dv) = 0."""
        (t, z), (dt, dz) = _split(self._pair), _split(changes)
        mixed = t * dt - _inner(z, dz)
        discriminant = mixed.square() - self._determinants * _determinant(changes)
        return ((discriminant.relu().sqrt() - mixed) / self._determinants)[..., 0]


def _split(vector: Tensor) -> tuple[Tensor, Tensor]:
    return vector[..., :1], vector[..., 1:]


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, True)


def _length(z: Tensor) -> Tensor:
    return torch.linalg.vector_norm(z, dim=-1, keepdim=True)


def _determinant(vector: Tensor) -> Tensor:
    t, z = _split(vector)
    radius = _length(z)
    return (t + radius) * (t - radius)


def _diagonal(upper: Tensor, lower: Tensor, across: Tensor, like: Tensor) -> Tensor:
    """In the order of the frame's coordinates."""
    return torch.cat([upper, lower, across.expand_as(like[..., 2:])], -1)
