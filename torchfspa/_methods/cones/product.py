"""All of a problem's inequalities as one cone. A row outside the listed cones is a half-line.

Each operation applies the half-line's formula to the whole vector, and then lets the cones write
their own entries. So a problem without cones pays almost nothing for them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._kkt_systems.scales import Scales
from ..._kkt_systems.system import Units
from ..._linalg.forms import Implicit, Matrix
from ..._linalg.sparse import Sparse, to_numpy
from ..._linalg.vectors import largest, ratio
from .cone import Cone, ConeFrame


@dataclass(frozen=True)
class ConeBlock:
    """Consecutive rows that fill several cones of one kind and size."""

    cone: Cone
    groups: int
    from_end: int  # the place of its first row, since a vector may list bounds before the rows

    def span(self, total: int) -> slice:
        first = total - self.from_end
        return slice(first, first + self.groups * self.cone.size)

    def of(self, vector: Tensor) -> Tensor:
        return vector[..., self.span(vector.shape[-1])].unflatten(-1, (self.groups, -1))


@dataclass(frozen=True)
class Cones:
    blocks: tuple[ConeBlock, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def merged(self, vector: Tensor, parts: Iterable[Tensor]) -> Tensor:
        """The vector, with each block's entries replaced by its part."""
        merged = vector.clone() if self.blocks else vector
        for block, part in zip(self.blocks, parts, strict=True):
            block.of(merged).copy_(part)
        return merged

    def filled(self, vector: Tensor, value: float) -> Tensor:
        return self.merged(vector, (vector.new_full((), value) for _ in self.blocks))

    def identity(self, ones: Tensor) -> Tensor:
        """The central direction, given that of the half-lines."""
        return self.merged(ones, (block.cone.identity(ones) for block in self.blocks))

    def pooled(self, sizes: Tensor) -> Tensor:
        """The rows of a cone turn into one another, so each takes the size of the largest."""
        return self.merged(sizes, (block.of(sizes).amax(-1, True) for block in self.blocks))

    def pooled_scales(self, scales: Scales) -> Scales:
        """With one unit for all the rows of a cone."""
        if not self.blocks:
            return scales
        rows = 1 / self.pooled(1 / scales.units.rows)
        return replace(scales, units=Units(scales.units.columns, rows))

    def contains(self, like: Tensor) -> Tensor:
        """Which rows lie in a listed cone."""
        return self.filled(torch.zeros_like(like, dtype=torch.bool), True)

    def face(self, weights: Tensor, rows: Tensor, rate: Tensor | float) -> "Face":
        """Robinson's normal map, for the listed cones. The other rows pass through.

        With P the projection and v = weights + rate * rows, the multiplier P(v) and the slack
        (P(v) - v) / rate are exactly complementary. In a frame where P's derivative is a diagonal
        D, a row has the compliance (1 - D) / (rate D).
        """
        if not self.blocks:
            return Face(weights, rows, Rotation(self, []), torch.zeros_like(weights))
        vector = weights + rate * rows
        parts = [block.cone.project(block.of(vector)) for block in self.blocks]
        projected = self.merged(weights, (part.point for part in parts))
        slopes = self.merged(torch.ones_like(weights), (part.slopes for part in parts))
        # At a tip the rows hold in full, and the projection's rounding must not blur them.
        is_bent = self.pooled(1 - slopes) > 0
        misses = torch.where(is_bent, (projected - weights) / rate, rows)
        rotation = Rotation(self, [part.frame for part in parts])
        return Face(projected, misses, rotation, (1 - slopes) / (rate * slopes))


class Face(NamedTuple):
    """What an active set is for half-lines: how the rows hold a point, to first order."""

    weights: Tensor
    misses: Tensor  # the rows plus their slacks, which is zero at a solution
    rotation: "Rotation"
    compliance: Tensor  # in the frames: zero where a row holds, and infinite where it is slack


class Rotation:
    """The cones' frames together, for vectors and matrices over the rows."""

    def __init__(self, cones: Cones, frames: Sequence[ConeFrame]) -> None:
        self._cones, self._frames = cones, list(zip(cones.blocks, frames, strict=True))

    def into(self, rows: Tensor) -> Tensor:
        return self._cones.merged(rows, (f.into(block.of(rows)) for block, f in self._frames))

    def back(self, rows: Tensor) -> Tensor:
        return self._cones.merged(rows, (f.back(block.of(rows)) for block, f in self._frames))

    def of_products(self, matrix: Matrix) -> Matrix:
        if not self._frames:
            return matrix
        return Implicit(
            matrix.shape, lambda v: self.into(matrix.apply(v)), lambda w: matrix.vjp(self.back(w))
        )

    def of_dense(self, matrix: Tensor, batch: int) -> Tensor:
        columns = matrix.expand(batch, -1, -1).permute(2, 0, 1)
        return self.into(columns).permute(1, 2, 0)

    def of_sparse(self, matrix: Sparse, x: Tensor) -> Sparse:
        """An entry in a cone's row gives one in each of that cone's rows."""
        values = np.broadcast_to(matrix.values, (len(x), len(matrix.rows)))
        is_plain, entries = np.ones(len(matrix.rows), bool), []
        for block, frame in self._frames:
            span, size = block.span(matrix.shape[0]), block.cone.size
            inside = (matrix.rows >= span.start) & (matrix.rows < span.stop)
            is_plain &= ~inside
            group, place = np.divmod(matrix.rows[inside] - span.start, size)
            units = torch.eye(size, dtype=x.dtype, device=x.device)[:, None, None]
            images = frame.into(units.expand(-1, len(x), block.groups, -1)).permute(1, 2, 0, 3)
            turned = to_numpy(images)[:, group, place] * values[:, inside, None]
            rows = span.start + size * group[:, None] + np.arange(size)
            columns = matrix.columns[inside].repeat(size)
            entries.append((rows.ravel(), columns, turned.reshape(len(x), -1)))
        entries.append((matrix.rows[is_plain], matrix.columns[is_plain], values[:, is_plain]))
        rows, columns, turned = (np.hstack(part) for part in zip(*entries, strict=True))
        return replace(matrix, rows=rows, columns=columns, values=turned)


class NesterovTodd:
    """`cone.Scaling` for all slacks and multipliers. On a half-line, W'W is s / y."""

    def __init__(self, cones: Cones, slack: Tensor, dual: Tensor, paired: Tensor) -> None:
        """Entries that are not `paired` have a slack of one and a multiplier of zero."""
        self._cones, self._slack, self._dual = cones, slack, dual.where(paired, torch.inf)
        self._parts = [
            (block, block.cone.scaling(block.of(slack), block.of(dual))) for block in cones.blocks
        ]
        self.rotation = Rotation(cones, [part.frame for _, part in self._parts])
        self.compliance = cones.merged(slack / dual, (part.compliance for _, part in self._parts))

    def aim(self, centre: Tensor, move: Tensor, change: Tensor) -> Tensor:
        aims = (
            part.aim(centre[:, None, None], torch.stack([block.of(move), block.of(change)]))
            for block, part in self._parts
        )
        return self._cones.merged((centre[:, None] - move * change) / self._dual, aims)

    def falls(self, move: Tensor, change: Tensor) -> Tensor:
        """(2, batch): one over the steps at which a slack, and a multiplier, reach the boundary."""
        falls = torch.stack([move / self._slack, ratio(change, self._dual)]).neg_()
        of_cones = (
            part.falls(torch.stack([block.of(move), block.of(change)]))[..., None]
            for block, part in self._parts
        )
        return largest(self._cones.merged(falls, of_cones))
