"""What the Newton methods solve, the points that they exchange, and their measure of error."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Smoothed
from .._kkt_systems.linear import Linear
from .._kkt_systems.system import Terms, Units
from .._linalg.precision import LEAST_LENGTH, SOLVER_NOISE
from .._linalg.vectors import choose, finite_or, first_positive, geometric_mean, largest, ratio
from .._problem.jacobians import Form
from .._problem.model import Evaluation, Model

# The regularisation, in balanced units: without pivoting a factorisation needs more.
SOFTNESS = {Form.DENSE: 1e-13, Form.SPARSE: 1e-10, Form.IMPLICIT: 1e-13}
_BELOW_PULL = 1e-3
_KAPPA_RANGE = 1e3  # by which the ratio of forces to lengths may differ from the size of H


@dataclass
class Point:
    x: Tensor
    weights: Tensor  # of the rows
    held: Tensor  # the rows in the active set
    side: Tensor  # -1 or 1 for a variable held on its lower or upper bound, and else 0
    force: Tensor  # T + J' weights, which the bounds must balance
    error: Tensor  # a bound on the scale of the verdict's residual, infinite if none is known
    selection: Selection

    @staticmethod
    def cold(x: Tensor, rows: int) -> "Point":
        weights, zeros = x.new_zeros(len(x), rows), torch.zeros_like(x)
        return Point(x, weights, weights > 0, zeros, zeros, zeros[:, 0] + torch.inf, Selection())

    def where(self, mask: Tensor, other: "Point") -> "Point":
        names = [item.name for item in fields(self)][:-1]
        parts = (choose(mask, getattr(self, name), getattr(other, name)) for name in names)
        return Point(*parts, self.selection.where(mask, other.selection))  # type: ignore[call-arg,arg-type]

    def or_better(self, other: "Point", among: Tensor) -> "Point":
        return other.where(among & (other.error < self.error), self)

    def to(self, dtype: torch.dtype) -> "Point":
        if self.x.dtype == dtype:
            return self
        names = ("x", "weights", "side", "force", "error")
        cast = {name: getattr(self, name).to(dtype) for name in names}
        return replace(self, **cast, selection=self.selection.map(lambda part: part.to(dtype)))


class Known(NamedTuple):
    """Multipliers that are valid at every solution, for the instances in the mask."""

    mask: Tensor
    weights: Tensor


class Watch(Protocol):
    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None: ...
    def out_of_time(self) -> bool: ...


class Solver(Protocol):
    def is_iterative(self, sub: "Subproblem") -> bool: ...
    def solve(self, sub: "Subproblem", start: Point, todo: Tensor, is_near: bool) -> Point: ...
    def settle(
        self, sub: "Subproblem", start: Point, todo: Tensor, anchor: Tensor, known: Known
    ) -> Point: ...


@dataclass(frozen=True)
class Subproblem:
    """The variational inequality for T + offset + shift (x - centre)."""

    model: Model
    lower: Tensor
    upper: Tensor
    is_equality: Tensor  # (1 or batch, rows)
    watch: Watch
    acceptable: float  # an error that the verdict will pass
    aim: float  # an error at which another step is not worth its cost
    is_open: Tensor | None = None  # the operator is not finite on these variables' bounds
    widths: dict[str, Tensor] | None = None  # of the kinks that remain
    shift: Tensor | None = None
    centre: Tensor | None = None
    offset: Tensor | None = None
    is_weakly_pulled: bool = False  # the shift is far below T's curvature

    def evaluate(self, x: Tensor) -> Evaluation:
        """Without smoothing, but for what keeps a norm's derivatives finite at zero."""
        if not self.widths:
            return self.model.evaluate(x)
        sharpness = torch.full_like(x[:, 0], 1 / self.model.eps)
        return self.model.evaluate(x, Smoothed(Selection(widths=self.widths), sharpness))

    def scales(self, linear: Linear, x: Tensor, earlier: "Scales | None" = None) -> "Scales":
        """Near a singular bound the slope is a logarithm's, so the room to it sets the unit."""
        if self.is_open is None and earlier is not None:
            return Scales.of(linear, earlier.units.columns)
        if self.is_open is None:
            return self._with_ranges(Scales.of(linear, torch.ones_like(x)), linear)
        room = torch.minimum(x - self.lower, self.upper - x).clamp(
            min=self.model.data.least_distance
        )
        room = room.masked_fill(~self.is_open, 0)
        return Scales.of(
            linear, ratio(room, room.amax(-1, True)).sqrt().masked_fill(~self.is_open, 1)
        )

    def _with_ranges(self, scales: "Scales", linear: Linear) -> "Scales":
        """A variable that is in neither matrix takes its unit from its range."""
        if linear.is_implicit or len(self.model.structure.bounds.sides) < 2:
            return scales
        unit, rows = scales.units.columns, scales.units.rows
        is_alone = linear.hessian.sizes(unit) + linear.rows.sizes(rows, transpose=True) == 0
        width = (self.upper - self.lower).expand_as(unit)
        own = width / first_positive(geometric_mean(width / unit * ~is_alone))[:, None]
        return replace(scales, units=Units(first_positive(own * is_alone, unit), rows))

    def own_force(self, at: Evaluation) -> Tensor:
        force = at.force if self.offset is None else at.force + self.offset
        if self.shift is None or self.centre is None:
            return force
        return force + self.shift * (at.x - self.centre)

    def force(self, at: Evaluation, weights: Tensor) -> Tensor:
        return self.own_force(at) + self.model.pushback(at, weights)

    def terms(
        self,
        diagonal: Tensor,
        compliance: Tensor,
        units: Units,
        softness: Tensor | float,
        live: Tensor,
    ) -> Terms:
        """With the shift, and with the regularisation `softness` in balanced units."""
        added = softness / units.columns.square()
        if self.is_weakly_pulled and self.shift is not None:  # it must not outweigh the pull
            most = (_BELOW_PULL * self.shift).maximum(
                SOFTNESS[self.model.form] / units.columns.square()
            )
            added = torch.where(self.shift > 0, added.minimum(most), added)
        diagonal = diagonal + added
        diagonal = diagonal if self.shift is None else diagonal + self.shift
        return Terms(diagonal, compliance + softness / units.rows.square(), units, live)


@dataclass
class Scales:
    """Units for the variables and the rows, in which J is about one and H about `stiffness`."""

    units: Units
    stiffness: Tensor

    @staticmethod
    def of(linear: Linear, start: Tensor) -> "Scales":
        return Scales(*linear.balance(start))

    def length(self, x: Tensor) -> Tensor:
        return (x / self.units.columns).abs().amax(-1)

    def pressure(self, weights: Tensor) -> Tensor:
        return largest((weights / self.units.rows).abs())

    def for_ratio(self, force: Tensor, length: Tensor, shift: Tensor | None = None) -> Units:
        """Units in which forces and lengths have one size, so one regularisation suits both."""
        stiffness, kappa = self.stiffness, force / length
        within = kappa.clamp(stiffness / _KAPPA_RANGE, stiffness * _KAPPA_RANGE)
        kappa = first_positive(within * (force > 0), kappa, stiffness)
        if shift is not None:  # the pull must stay far above the regularisation
            pull = first_positive((shift * self.units.columns.square()).amax(-1))
            kappa = torch.where(stiffness > 0, kappa, kappa.clamp(pull, pull * _KAPPA_RANGE**2))
        root = kappa.sqrt()[:, None]
        return Units(self.units.columns / root, self.units.rows * root)


@dataclass
class Sizes:
    """The terms that each equation is compared with. It mirrors the verdict, from the matrices."""

    force: Tensor
    rows: Tensor

    @staticmethod
    def at(sub: Subproblem, linear: Linear, at: Evaluation, weights: Tensor) -> "Sizes":
        share, length = sub.model.data.rounding_share, at.x.abs()
        size = length.amax(-1, keepdim=True)
        data = sub.model.data
        floor = LEAST_LENGTH * size.clamp(data.eps**0.5 * LEAST_LENGTH, 1)
        floor = torch.maximum(floor, SOLVER_NOISE / data.tol * size)
        reach = sub.model.structure.bounds.extent(length + floor)
        if (
            sub.is_open is not None
        ):  # near a singularity, the slope holds only over the distance to it
            room = torch.minimum(at.x - sub.lower, sub.upper - at.x) + data.eps * length / (
                30 * data.tol
            )
            reach = torch.where(sub.is_open, torch.minimum(length, room), reach)
        own = linear.hessian.sizes(reach, linear.is_implicit)
        own = own + share * at.force.abs()
        if sub.shift is not None:
            own = own + sub.shift * (
                length + floor + share * (0 if sub.centre is None else sub.centre.abs())
            )
        if sub.offset is not None:
            own = own + share * sub.offset.abs()
        if not weights.shape[-1]:
            return Sizes(own, weights)
        shared = linear.rows.sizes(weights, transpose=True)
        shared = torch.minimum(shared, own.amax(-1, True) * sub.model.data.most_cancellation)
        free = (at.x > sub.lower) & (at.x < sub.upper)
        least = finite_or(own.masked_fill(own == 0, torch.inf).amin(-1, True))
        least = torch.maximum(((own + share * shared) * free).amax(-1, True), least)
        return Sizes(own + share * (shared + least * (own == 0)), linear.rows.sizes(length + floor))

    def pressure(self, linear: Linear, weights: Tensor, free: Tensor) -> Tensor:
        """How much each multiplier matters to the equations that it enters."""
        return weights * linear.rows.sizes(finite_or(1 / self.force) * free)


def relative(value: Tensor, size: Tensor) -> Tensor:
    return finite_or(ratio(value, size).clamp(-1e30, 1e30), torch.inf)
