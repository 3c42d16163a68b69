"""The building blocks whose projections have closed forms."""

import math

import torch
from torch import Tensor

from .._kinks.treatments import Selection
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.projections import eigh, simplex_level
from .._linalg.vectors import first_positive, norm, ratio
from .._problem.structure import Bounds


def _ulps(x: Tensor) -> float:
    return ULPS_OF_OPERATION * torch.finfo(x.dtype).eps


class BoxSet:
    is_separable = True

    def __init__(self, bounds: Bounds) -> None:
        self.project = bounds.clip

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        return y[:, :0], Selection()


class Simplices:
    is_separable = False

    def __init__(self, sizes: list[int] | None, total: Tensor) -> None:
        self._total, self._index = total[..., None], None
        if sizes is not None and len(set(sizes)) > 1:
            counts = torch.tensor(sizes, device=total.device)
            self._index = (
                (torch.arange(max(sizes), device=total.device) < counts[:, None])
                .flatten()
                .nonzero()[:, 0]
            )
        self._shape = (len(sizes), max(sizes)) if sizes else (1, -1)

    def _blocks(self, z: Tensor) -> Tensor:
        if self._index is not None:
            z = z.new_full((len(z), math.prod(self._shape)), -torch.inf).index_copy(
                1, self._index, z
            )
        return z.unflatten(-1, self._shape)

    def project(self, z: Tensor) -> Tensor:
        blocks = self._blocks(z)
        blocks = blocks - blocks.amax(-1, keepdim=True)
        y = blocks.sub_(simplex_level(blocks, self._total)).clamp_(min=0).flatten(1)
        return y if self._index is None else y[:, self._index]

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        return self._blocks(z - y).amax(-1), Selection()


class BallSet:
    is_separable = False

    def __init__(self, radius: Tensor, centre: Tensor) -> None:
        self._radius, self._centre = radius, centre

    def _share(self, z: Tensor) -> Tensor:
        offset = z - self._centre
        length = norm(offset)[:, None]
        rounding = self._radius + ratio((offset * self._centre).abs().sum(-1, True), length) / 4
        return ratio(self._radius - _ulps(z) * rounding, length).clamp(max=1)

    def project(self, z: Tensor) -> Tensor:
        share = self._share(z)
        return torch.where(share < 1, self._centre + share * (z - self._centre), z)

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        return self._radius * (1 / self._share(z) - 1), Selection()


class L1BallSet:
    is_separable = False

    def __init__(self, radius: Tensor, site: str) -> None:
        self._radius, self._site = radius, site

    def project(self, z: Tensor) -> Tensor:
        sizes, radius = z.abs(), self._radius * (1 - _ulps(z))
        below = sizes - sizes.amax(-1, keepdim=True)
        kept = (below - simplex_level(below, radius)).clamp(min=0)
        kept = kept * ratio(radius, kept.sum(-1, True))
        return torch.where(sizes.sum(-1, True) > radius, kept * z.sign(), z)

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        level = (z - y).abs().amax(-1, keepdim=True)
        dual = torch.where(y == 0, ratio(z, level), y.sign())
        width = first_positive(y.abs().amax(-1))
        return level, Selection({self._site: dual[..., None]}, {self._site: width})


class SemidefiniteSet:
    is_separable = False

    def __init__(self, site: str) -> None:
        self._site = site

    def project(self, z: Tensor) -> Tensor:
        matrix = z.unflatten(-1, (math.isqrt(z.shape[-1]), -1))
        (values, vectors), skew = eigh(matrix), (matrix - matrix.mT) / 2
        # Built from what is kept, so that a large negative part leaves no rounding behind.
        least = 2 * _ulps(z) * (norm(values.relu()) + norm(skew.flatten(1)))[:, None]
        kept = (vectors * values.maximum(least)[:, None]) @ vectors.mT
        return torch.where(values[:, :1] < least, (skew + (kept + kept.mT) / 2).flatten(1), z)

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        trace = (y - z)[:, :: math.isqrt(z.shape[-1]) + 1].sum(-1, True)
        width = first_positive(norm(z))  # at the tip, y is only rounding
        return trace, Selection({self._site: ratio(y - z, trace)[:, None]}, {self._site: width})
