"""Where the interior-point method starts, after Mehrotra.

x is moved by least squares towards the violated rows. That shows the problem's typical length and
force. The point is then moved that length inside its bounds, and every slack and multiplier is
chosen so that their product is the length times the force.
"""

import torch
from torch import Tensor

from .._kkt_systems.system import System
from .._linalg.sparse import Sparse
from .._linalg.vectors import all_finite, finite_or, first_positive, geometric_mean, largest
from .._problem.model import Evaluation
from .line_search import into_domain
from .subproblem import Subproblem

LEAST_SCALE = 1e-6  # of the starting scale, for a solution or multipliers that are zero


class InteriorStart:
    """`length` and `push` are the typical ones, in the units of `scales`."""

    def __init__(self, sub: Subproblem, x: Tensor, todo: Tensor, softness: float) -> None:
        self._sub, self._todo, self._softness = sub, todo, softness
        self._is_fixed = (sub.lower >= sub.upper).expand_as(x)
        self._given = at = sub.evaluate(x)
        self._linear = sub.model.linearise(at, torch.zeros_like(at.rows))
        self.scales = scales = sub.scales(self._linear, x)
        force = sub.own_force(at)
        step, self.weights = self._least_squares(force)
        left = (force + self._linear.rows.vjp(self.weights)).masked_fill(self._is_fixed, 0)
        self.length = self._typical_length(step, left)
        pull = 0 if sub.shift is None else (sub.shift * scales.units.columns.square()).amax(-1)
        resisting = (scales.stiffness + pull) * self.length
        self.push = first_positive(torch.maximum(finite_or(scales.push(left)), resisting))
        # A few large forces, which bounds may hold back, say little of the others.
        self.usual_push = torch.fmin(
            self.push, geometric_mean((force * scales.units.columns).abs())
        )
        self.at = self._well_inside(x + step)

    def _factor(self, stiffness: float, is_drawn: Tensor, softness: float) -> System:
        """With the equalities held, and with springs on x and on the rows that are drawn."""
        zeros = torch.zeros_like(self.scales.stiffness)
        units = self.scales.for_ratio(zeros, zeros)
        diagonal = (stiffness / units.columns.square()).masked_fill(self._is_fixed, torch.inf)
        compliance = units.rows.pow(-2).where(is_drawn, torch.inf)
        compliance = compliance.masked_fill(self._sub.is_equality, 0)
        return self._linear.factor(
            self._sub.terms(diagonal, compliance, units, softness, self._todo)
        )

    def _least_squares(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """The step towards the rows, and the equalities' multipliers that best balance T."""
        rows = self._given.rows
        if not rows.shape[-1]:
            return torch.zeros_like(force), rows
        is_drawn = self._sub.cones.filled(rows > 0, True)  # a cone's rows, towards its tip
        system = self._factor(1, is_drawn, 1e3 * self._softness)
        step = system.solve(torch.zeros_like(force), -rows, accuracy=1e-3)[0]
        weights = system.solve(-force, torch.zeros_like(rows), accuracy=1e-3)[1]
        return finite_or(step), finite_or(weights) * self._sub.is_equality

    def _rooms(self, step: Tensor) -> Tensor:
        """After the step, the distance to each bound and inequality. It is negative outside."""
        sub, units, x = self._sub, self.scales.units, self._given.x + step
        rows = self._given.rows + self._linear.rows.apply(step)
        rows = rows.abs().where(sub.cones.contains(rows), rows)
        of_bounds = (
            room / units.columns * ~self._is_fixed for room in (x - sub.lower, sub.upper - x)
        )
        return finite_or(torch.cat([*of_bounds, -rows * units.rows * ~sub.is_equality], -1))

    def _free_reach(self, force: Tensor) -> Tensor:
        """How far the force would move each variable against T's own slope alone."""
        sub, hessian, unit = self._sub, self._linear.hessian, self.scales.units.columns
        resistance = unit * hessian.sizes(unit, transpose=True)
        resistance = resistance if sub.shift is None else resistance + sub.shift * unit.square()
        reach = ((force * unit).abs() / resistance).nan_to_num(torch.inf, torch.inf)
        if not isinstance(hessian, Sparse):
            return reach
        # In a chain, such as a Laplacian, neighbours give way together, and so very much more.
        zeros = torch.zeros_like(self._given.rows)
        system = self._factor(0, zeros.bool(), self._softness)
        step = finite_or(system.solve(-force, zeros, accuracy=1e-3)[0])
        return torch.maximum(reach, (step / unit).abs() * (resistance > 0))

    def _typical_length(self, step: Tensor, force: Tensor) -> Tensor:
        """The largest of the point's size, its violation, and how far the force may carry it."""
        scales, rooms, reach = self.scales, self._rooms(step), self._free_reach(force)
        size = scales.length(self._sub.model.structure.bounds.extent(self._given.x + step))
        noise = LEAST_SCALE * torch.maximum(size, LEAST_SCALE * largest(rooms).clamp(max=1))
        room = geometric_mean(rooms * (rooms > noise[:, None]))
        # Where nothing resists its force, a variable goes about as far as the constraints allow.
        carried = torch.where(room.isnan(), largest(finite_or(reach)), largest(reach).minimum(room))
        length = size.maximum(largest(-rooms)).maximum(finite_or(carried))
        return first_positive(length, scales.length(step.new_ones(1, 1)))

    def _well_inside(self, x: Tensor) -> Evaluation:
        sub, at = self._sub, self._given
        margin = self.length[:, None] * self.scales.units.columns
        margin = margin.minimum((sub.upper - sub.lower) / 2)
        margin = margin if sub.model.structure.is_affine else margin / 2

        def is_inside(point: Tensor) -> Tensor:
            nonlocal at
            at = sub.evaluate(point)
            return (all_finite(at.force) & all_finite(at.rows)) | ~self._todo

        into_domain(is_inside, self._given.x, x.clamp(sub.lower + margin, sub.upper - margin))
        return at
