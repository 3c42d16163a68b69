"""Each kink is a support function, z -> max <p, z> over p in a set. These are the sets.

The argument z has shape (batch, groups, k), and each group of k entries yields one value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .._linalg.projections import capped_simplex_level, eigh, onto_spectraplex, simplex_level
from .._linalg.vectors import dot

Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class DualSet:
    support: Transform
    project: Transform
    # Removes a shift of the argument to which the projection is blind, and which would cost digits.
    centre: Transform = lambda z: z
    # For a polyhedral kink: rows that are <= 0 where t (batch, groups, 1) is at least its value,
    epigraph: Callable[[Tensor, Tensor], Tensor] | None = None
    # and p from those rows' multipliers, once they add up to one.
    dual: Transform = lambda shares: shares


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


def _square(z: Tensor) -> Tensor:
    return z.unflatten(-1, (math.isqrt(z.shape[-1]), -1))


def _largest_eigenvalue(z: Tensor) -> Tensor:
    values, vectors = eigh(_square(z.detach()))
    top = vectors[..., -1]
    return values[..., -1] + dot((top[..., None] * top[..., None, :]).flatten(-2), z - z.detach())


def _below_largest_eigenvalue(z: Tensor) -> Tensor:
    eye = torch.eye(math.isqrt(z.shape[-1]), dtype=z.dtype, device=z.device).flatten()
    return z - _largest_eigenvalue(z.detach())[..., None] * eye


ABS = DualSet(
    lambda z: z[..., 0].abs(),
    lambda q: q.clamp(-1, 1),
    epigraph=lambda z, t: torch.cat([z, -z], -1) - t,
    dual=lambda shares: shares[..., :1] - shares[..., 1:],
)
RELU = DualSet(
    lambda z: z[..., 0].relu(),
    lambda q: q.clamp(0, 1),
    epigraph=lambda z, t: torch.cat([z - t, -t], -1),
    dual=lambda shares: shares[..., :1],
)
MAX = DualSet(lambda z: z.amax(-1), _onto_simplex, _below_largest, epigraph=lambda z, t: z - t)
NORM = DualSet(lambda z: torch.linalg.vector_norm(z, dim=-1), _onto_ball)
EIGENVALUE = DualSet(
    _largest_eigenvalue,
    lambda q: onto_spectraplex(_square(q)).flatten(-2),
    _below_largest_eigenvalue,
)


@lru_cache
def sum_of_largest(count: int) -> DualSet:
    def centre(z: Tensor) -> Tensor:
        return z - z.detach().topk(count).values[..., -1:]

    def project(q: Tensor) -> Tensor:
        q = centre(q).clamp(-2, 2)
        shifted = q.detach() - capped_simplex_level(q.detach(), count)
        between = (shifted > 0) & (shifted < 1)
        change = (q - q.detach()) * between
        mean = change.sum(-1, True) / between.sum(-1, True).clamp(min=1)
        return shifted.clamp(0, 1) + (change - mean) * between

    return DualSet(lambda z: z.topk(count).values.sum(-1), project, centre)
