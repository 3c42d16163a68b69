"""What the Newton methods solve, and the points that they exchange."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Smoothed
from .._kkt_systems.linear import Linear
from .._kkt_systems.scales import Scales
from .._kkt_systems.system import Terms, Units
from .._linalg.precision import Precision, precision_of
from .._linalg.vectors import all_finite, choose_fields, first_positive, geometric_mean, ratio
from .._problem.jacobians import SOFTNESS
from .._problem.model import Evaluation, Model
from .cones.product import Cones
from .cones.systems import ConeSystems

BELOW_PULL = 1e-3  # an error or a regularisation above this share of a pull could hide it
STEEPEST = 10  # times the usual force: the terms that the curvature beside an edge counts for


@dataclass
class Point:
    x: Tensor
    weights: Tensor  # of the rows
    held: Tensor  # the rows in the active set
    side: Tensor  # -1 or 1 for a variable held on its lower or upper bound, and else 0
    force: Tensor  # T + J' weights, which the bounds must balance
    error: Tensor  # the method's own estimate of the verdict's residual; infinite if it has none
    selection: Selection

    @staticmethod
    def cold(x: Tensor, rows: int) -> "Point":
        weights, zeros = x.new_zeros(len(x), rows), torch.zeros_like(x)
        return Point(x, weights, weights > 0, zeros, zeros, zeros[:, 0] + torch.inf, Selection())

    def where(self, mask: Tensor, other: "Point") -> "Point":
        return choose_fields(mask, self, other)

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


class OpenBounds(NamedTuple):
    """Bounds on which the force or its slope is not finite. The subproblem's lie just inside."""

    mask: Tensor  # the variables that have one
    has_finite_force: Tensor
    lower: Tensor  # as stated
    upper: Tensor

    def offset(self, x: Tensor) -> Tensor:
        """From the nearer bound."""
        below, above = x - self.lower, x - self.upper
        return torch.where(below < -above, below, above)


class OpenRows(NamedTuple):
    """Rows that bound a domain. Each is moved inward by a margin, where everything is finite."""

    mask: Tensor
    margins: Callable[[Tensor], Tensor]


class Watch(Protocol):
    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None: ...
    def out_of_time(self) -> bool: ...


class Solver(Protocol):
    def is_iterative(self, sub: "Subproblem") -> bool: ...
    def solve(self, sub: "Subproblem", start: Point, todo: Tensor, is_near: bool) -> Point:
        """`is_near` says that the start, or the problem, is good enough for active-set steps."""

    def settle(
        self, sub: "Subproblem", start: Point, todo: Tensor, damping: Tensor, known: Known
    ) -> Point:
        """By proximal steps, T(x') + damping (x' - x) = 0, from a start very near a solution."""


@dataclass(frozen=True)
class Subproblem:
    """The variational inequality for T + offset + shift (x - centre)."""

    model: Model
    lower: Tensor
    upper: Tensor
    is_equality: Tensor  # (1 or batch, rows)
    systems: ConeSystems  # with the cones that some of the rows lie in
    watch: Watch
    acceptable: float  # an error that the verdict will pass
    aim: float  # an error at which another step is not worth its cost
    open_bounds: OpenBounds | None = None
    open_rows: OpenRows | None = None
    usual_force: Tensor | None = None  # with open bounds or rows: the largest at the start
    widths: dict[str, Tensor] | None = None  # of the kinks that remain
    shift: Tensor | None = None
    centre: Tensor | None = None
    offset: Tensor | None = None
    is_weakly_pulled: bool = False  # the shift is far below T's curvature

    @property
    def cones(self) -> Cones:
        return self.systems.cones

    @property
    def data(self) -> Precision:
        """For regularising. Beside an open row the largest curvature says nothing of rounding."""
        return self.model.data if self.open_rows is None else precision_of(self.model.start.dtype)

    def evaluate(self, x: Tensor) -> Evaluation:
        """Without smoothing, but for what keeps a norm's derivatives finite at zero."""
        treatment = None
        if self.widths:
            sharpness = torch.full_like(x[:, 0], 1 / self.model.eps)
            treatment = Smoothed(Selection(widths=self.widths), sharpness)
        at = self.model.evaluate(x, treatment)
        if self.open_rows is not None:
            at.rows = at.rows + self.open_rows.margins(x)
        return at

    def is_finite(self, x: Tensor) -> Tensor:
        return all_finite((at := self.evaluate(x)).force) & all_finite(at.rows)

    def scales(self, linear: Linear, x: Tensor, earlier: Scales | None = None) -> Scales:
        if self.open_bounds is not None:
            scales = Scales.of(linear, self._open_units(linear, x, self.open_bounds.mask))
        elif earlier is not None:
            scales = Scales.of(linear, earlier.units.columns)
        else:
            scales = self._with_ranges(Scales.fresh(linear, x), linear)
        return self.adapted(scales, x)

    def adapted(self, scales: Scales, x: Tensor) -> Scales:
        """To the cones, and to open rows, across which no choice of units evens the curvature."""
        if self.open_rows is not None and self.usual_force is not None:
            most = STEEPEST * scales.push(self.usual_force) / scales.length(x)
            scales = replace(scales, stiffness=scales.stiffness.minimum(most))
        return self.cones.pooled_scales(scales)

    def _open_units(self, linear: Linear, x: Tensor, is_open: Tensor) -> Tensor:
        """Near a singular bound the slope is up to a logarithm's, so the room sets the unit."""
        room = torch.minimum(x - self.lower, self.upper - x)
        room = room.clamp(min=self.model.data.least_distance).masked_fill(~is_open, 0)
        squares = ratio(room, (most := room.max(-1, True)).values)
        if not linear.is_implicit:
            slopes = linear.hessian.sizes(is_open.to(x.dtype), transpose=True)
            squares = squares.maximum((slopes.gather(1, most.indices) / slopes).nan_to_num(1))
        return squares.clamp(max=1).sqrt().masked_fill(~is_open, 1)

    def _with_ranges(self, scales: Scales, linear: Linear) -> Scales:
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

    def most_softness(self, units: Units) -> Tensor | None:
        """For each variable, a regularisation that does not outweigh a weak pull."""
        if not self.is_weakly_pulled or self.shift is None:
            return None
        return (BELOW_PULL * self.shift * units.columns.square()).clamp(
            min=SOFTNESS[self.model.form]
        )

    def terms(
        self,
        diagonal: Tensor,
        compliance: Tensor,
        units: Units,
        softness: Tensor | float,
        live: Tensor,
    ) -> Terms:
        """With the shift, and with the regularisation `softness` in balanced units."""
        of_columns = softness
        if (most := self.most_softness(units)) is not None and self.shift is not None:
            of_columns = most.masked_fill(self.shift == 0, torch.inf).clamp(max=softness)
        diagonal = diagonal + of_columns / units.columns.square()
        diagonal = diagonal if self.shift is None else diagonal + self.shift
        return Terms(diagonal, compliance + softness / units.rows.square(), units, live)
