"""For each kind of kink, new variables and rows that hold where a value is at least the kink's.

Tensors have shape (batch, groups, ...), with one value for each group. The rows are linear in the
kink's argument z and in the variables. They are either at most zero, or lie in cones.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._kinks.sets import ABS, EIGENVALUE, NORM, RELU, DualSet, counts_by_group
from .._linalg.projections import kth_largest
from .._linalg.vectors import ratio
from .cones.cone import Cone
from .cones.second_order import SecondOrder
from .cones.semidefinite import Semidefinite

_LARGEST_DENOMINATOR = 2**12  # of one over a norm's power; each doubling costs a cone per entry


class Rows(NamedTuple):
    """Values or multipliers. Either part may be empty."""

    plain: Tensor
    conic: Tensor


class Epigraph(Protocol):
    @property
    def cone(self) -> Cone | None: ...

    def variables(self, z: Tensor) -> Tensor:
        """Those that give the kink's own value."""

    def value(self, variables: Tensor) -> Tensor: ...
    def rows(self, z: Tensor, variables: Tensor) -> Rows: ...
    def pressure(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        """The force on z, and the weight with which the value counts. Their ratio is p."""


def epigraph_of(kind: DualSet, length: int) -> Epigraph:
    """`length` is that of the kink's argument."""
    if kind is EIGENVALUE:
        return _OneCone(kind, Semidefinite(math.isqrt(length)))
    if kind is NORM:
        return _OneCone(kind, SecondOrder(length + 1))
    if kind.ball_power is not None:
        return _PowerNorm(1 - 1 / kind.ball_power, length)
    return _LargestPiece(kind) if kind.counts is None else _SumOfLargest(kind.counts, length)


def has_cones(kind: DualSet) -> bool:
    return kind is EIGENVALUE or kind.ball_power is not None


def is_tower(kind: DualSet) -> bool:
    """Whether it is a p-norm, which has several cones for each entry."""
    return kind.ball_power not in (None, 2)


@dataclass(frozen=True)
class _LargestPiece:
    """Every piece is at most t. The pieces are z and -z, z and zero, or z's entries."""

    kind: DualSet
    cone = None

    def variables(self, z: Tensor) -> Tensor:
        return self.kind.support(z)[..., None]

    def value(self, variables: Tensor) -> Tensor:
        return variables[..., 0]

    def rows(self, z: Tensor, variables: Tensor) -> Rows:
        if self.kind in (ABS, RELU):
            z = torch.cat([z, -z if self.kind is ABS else torch.zeros_like(z)], -1)
        return Rows(z - variables, z[..., :0])

    def pressure(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        force = shares = multipliers.plain
        if self.kind in (ABS, RELU):
            force = shares[..., :1] - shares[..., 1:] * (self.kind is ABS)
        return force, shares.sum(-1, True)


@dataclass(frozen=True)
class _SumOfLargest:
    """It is the least k level + sum(excess), for excesses that are at least z - level and zero."""

    counts: tuple[int, ...]
    length: int
    cone = None

    def variables(self, z: Tensor) -> Tensor:
        level = kth_largest(z, counts_by_group(self.counts, z))
        return torch.cat([level, (z - level).relu()], -1)

    def value(self, variables: Tensor) -> Tensor:
        counts = counts_by_group(self.counts, variables)
        return (counts * variables[..., :1])[..., 0] + variables[..., 1:].sum(-1)

    def rows(self, z: Tensor, variables: Tensor) -> Rows:
        level, excess = variables[..., :1], variables[..., 1:]
        return Rows(torch.cat([z - level - excess, -excess], -1), z[..., :0])

    def pressure(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        force = multipliers.plain[..., : self.length]
        return force, force.sum(-1, True) / counts_by_group(self.counts, force)


@dataclass(frozen=True)
class _OneCone:
    kind: DualSet
    cone: Cone

    def variables(self, z: Tensor) -> Tensor:
        return self.kind.support(z)[..., None]

    def value(self, variables: Tensor) -> Tensor:
        return variables[..., 0]

    def rows(self, z: Tensor, variables: Tensor) -> Rows:
        return Rows(z[..., :0], self.cone.epigraph(z, variables))

    def pressure(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        shares = multipliers.conic
        weight = (shares * self.cone.identity(shares)).sum(-1, True)
        return self.cone.subgradient(shares), weight


# Of an entry's unknowns in `_PowerNorm`. Any further ones are means of two earlier ones.
_NORM, _PART, _SIZE = 0, 1, 2


@cache
def _geometric_means(exponent: float) -> tuple[tuple[int, int, int], ...]:
    """Triples (a, b, c) for c² <= a b, that together say size <= part^exponent norm^(1 - exponent).

    With exponent = m / d and 2^k >= d, that is size^(2^k) <= part^m norm^(d - m) size^(2^k - d).
    Two of those powers are odd, or none is. The mean of these two factors takes their common part,
    which leaves three even powers to be halved (Morenko, Vinel, Yu and Krokhmal).
    """
    least = 1 / _LARGEST_DENOMINATOR
    fraction = Fraction(min(max(exponent, least), 1 - least))
    m, d = fraction.limit_denominator(_LARGEST_DENOMINATOR).as_integer_ratio()
    total = 1 << (d - 1).bit_length()
    powers, triples = {_PART: m, _NORM: d - m, _SIZE: total - d}, list[tuple[int, int, int]]()
    while total > 1:
        odd = sorted((one for one in powers if powers[one] % 2), key=powers.__getitem__)
        mean = _SIZE if total == 2 else _SIZE + 1 + len(triples)
        triples.append((odd[0], odd[1], mean))
        common = powers.pop(odd[0])
        powers[odd[1]] -= common
        powers = {one: power // 2 for one, power in powers.items()} | {mean: common}
        total //= 2
    return tuple(triples)


@dataclass(frozen=True)
class _PowerNorm:
    """|z|_p <= t where t is a sum of parts, and each |z_i| is at most part_i^(1/p) t^(1 - 1/p).

    Each such power cone is a few second-order cones of size three. The parts are scaled to have
    the mean t, so that the three sides of each cone are of one size.
    """

    exponent: float  # 1 / p
    length: int
    cone = SecondOrder(3)

    @property
    def _means(self) -> tuple[tuple[int, int, int], ...]:
        return _geometric_means(self.exponent)

    @property
    def _scale(self) -> float:
        """The norm, over the power mean that the first variable is."""
        return self.length**self.exponent

    def variables(self, z: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(z, 1 / self.exponent, -1, True) / self._scale
        unknowns = [norm, norm * ratio(z.abs(), norm) ** (1 / self.exponent), z.abs()]
        for a, b, _ in self._means[:-1]:
            unknowns.append((unknowns[a] * unknowns[b]).sqrt())
        return torch.cat(unknowns, -1)

    def value(self, variables: Tensor) -> Tensor:
        return variables[..., 0] * self._scale

    def rows(self, z: Tensor, variables: Tensor) -> Rows:
        norm, size = variables[..., :1], self.length
        unknowns = [norm.expand_as(z), *variables[..., 1:].split(size, -1)]
        total = unknowns[_PART].mean(-1, True) - norm
        plain = torch.cat([z - unknowns[_SIZE], -z - unknowns[_SIZE], total], -1)
        # c² <= a b says that the length of (a - b, 2 c) is at most a + b.
        sides = zip(*self._means, strict=True)
        a, b, c = (torch.cat([unknowns[one] for one in side], -1) for side in sides)
        return Rows(plain, torch.stack([-a - b, a - b, 2 * c], -1).flatten(-2))

    def pressure(self, multipliers: Rows) -> tuple[Tensor, Tensor]:
        above, below, total = multipliers.plain.split([self.length, self.length, 1], -1)
        cones = multipliers.conic.unflatten(-1, (len(self._means), self.length, 3)).sum(-2)
        weight = total[..., 0]
        for (a, b, _), (of_sum, of_difference, _) in zip(
            self._means, cones.movedim((-2, -1), (0, 1)), strict=True
        ):
            if _NORM in (a, b):
                weight = weight + of_sum + (of_difference if b == _NORM else -of_difference)
        return above - below, weight[..., None] / self._scale
