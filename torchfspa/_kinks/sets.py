"""Each kink is a support function, z -> max <p, z> over p in a set. These are the sets.

The argument z has shape (batch, groups, k), and each group of k entries yields one value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from .._linalg.norm_ball import onto_norm_ball, size_to_power
from .._linalg.projections import (
    PolytopeFace,
    eigh,
    kth_largest,
    onto_capped_l1_ball,
    onto_capped_simplex,
    project_eigenvalues,
    simplex_level,
)
from .._linalg.vectors import dot

Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class DualSet:
    support: Transform
    project: Transform
    # Removes a shift of the argument to which the projection is blind, and which would cost digits.
    centre: Transform = lambda z: z
    is_smooth_off_tip: bool = False  # its only tie is at z = 0
    is_spectral: bool = False  # a set of matrices, whose projection has only one derivative
    # A set of vectors has its entries within these limits. It may also fix their sum, or bound
    # their norm of this power by one.
    limits: tuple[float, float] | None = None
    has_fixed_sum: bool = False
    ball_power: float | None = None
    counts: tuple[int, ...] | None = None  # those sums, for the groups in turn, unless all are one

    @property
    def is_polyhedral(self) -> bool:
        return self.limits is not None and self.ball_power is None


def _below_largest(z: Tensor) -> Tensor:
    return z - z.detach().amax(-1, keepdim=True)


def _onto_simplex(q: Tensor) -> Tensor:
    q = _below_largest(q).clamp(min=-2)
    inside = q.detach() >= simplex_level(q.detach(), 1)
    # Recomputed from the support, so that autograd sees a mean.
    level = ((q * inside).sum(-1, keepdim=True) - 1) / inside.sum(-1, keepdim=True)
    return ((q - level) * inside).clamp(min=0)


def _onto_ball(q: Tensor) -> Tensor:
    return q * q.square().sum(-1, keepdim=True).clamp(min=1).rsqrt()


ABS = DualSet(lambda z: z[..., 0].abs(), lambda q: q.clamp(-1, 1), limits=(-1, 1))
RELU = DualSet(lambda z: z[..., 0].relu(), lambda q: q.clamp(0, 1), limits=(0, 1))
MAX = DualSet(
    lambda z: z.amax(-1), _onto_simplex, _below_largest, limits=(0, 1), has_fixed_sum=True
)
NORM = DualSet(
    lambda z: torch.linalg.vector_norm(z, dim=-1),
    _onto_ball,
    is_smooth_off_tip=True,
    limits=(-1, 1),
    ball_power=2,
)


@cache
def p_norm(power: float) -> DualSet:
    """For 1 < power < inf. The set is the unit ball of the dual norm."""
    if power == 2:
        return NORM

    def support(z: Tensor) -> Tensor:
        size = z.detach().abs().amax(-1, True)
        is_tip = size == 0
        unit = (z / size.masked_fill(is_tip, 1)).masked_fill(is_tip, 1)
        return size[..., 0] * size_to_power(unit, power).sum(-1) ** (1 / power)

    return DualSet(
        support,
        lambda q: onto_norm_ball(q, power / (power - 1)),
        is_smooth_off_tip=True,
        limits=(-1, 1),
        ball_power=power / (power - 1),
    )


def counts_by_group(counts: tuple[int, ...], z: Tensor) -> Tensor:
    """The counts, repeated in turn along z's groups, as a column."""
    if len(counts) == 1:
        return z.new_full((1,), counts[0], dtype=torch.long)
    return torch.tensor(counts, device=z.device).repeat(z.shape[-2] // len(counts))[:, None]


def _among_largest(z: Tensor, counts: Tensor) -> Tensor:
    ranks = z.argsort(-1, descending=True).argsort(-1)
    return ranks < counts


@cache
def sums_of_largest(counts: tuple[int, ...]) -> DualSet:
    """The groups take the counts in turn, and each adds up that many of its largest entries."""
    if counts == (1,):
        return MAX

    def support(z: Tensor) -> Tensor:
        return z.where(_among_largest(z.detach(), counts_by_group(counts, z)), 0).sum(-1)

    def project(q: Tensor) -> Tensor:
        face = onto_capped_simplex(q.detach(), counts_by_group(counts, q))
        return face.point + face.along((q - q.detach()).where(face.is_free, 0))

    def centre(z: Tensor) -> Tensor:
        return z - kth_largest(z.detach(), counts_by_group(counts, z))

    return DualSet(support, project, centre, limits=(0, 1), has_fixed_sum=True, counts=counts)


def _square(z: Tensor) -> Tensor:
    return z.unflatten(-1, (math.isqrt(z.shape[-1]), -1))


@cache
def sums_of_eigenvalues(counts: tuple[int, ...], of_sizes: bool) -> DualSet:
    """`sums_of_largest` for the eigenvalues of a flattened symmetric matrix, or for their sizes.

    The set holds the symmetric matrices whose eigenvalues lie in the set for vectors.
    """

    def support(z: Tensor) -> Tensor:
        values, vectors = eigh(_square(z.detach()))
        signs = values.sign() if of_sizes else torch.ones_like(values)
        weights = signs * _among_largest(signs * values, counts_by_group(counts, z))
        slope = (vectors * weights[..., None, :]) @ vectors.mT
        return dot(weights, values) + dot(slope.flatten(-2), z - z.detach())

    def of_values(values: Tensor) -> PolytopeFace:
        onto = onto_capped_l1_ball if of_sizes else onto_capped_simplex
        return onto(values, counts_by_group(counts, values))

    def centre(z: Tensor) -> Tensor:
        if of_sizes:
            return z
        values = eigh(_square(z.detach()))[0]
        eye = torch.eye(values.shape[-1], dtype=z.dtype, device=z.device).flatten()
        return z - kth_largest(values, counts_by_group(counts, z)) * eye

    return DualSet(
        support,
        lambda q: project_eigenvalues(_square(q), of_values).flatten(-2),
        centre,
        is_spectral=True,
    )


EIGENVALUE = sums_of_eigenvalues((1,), False)
