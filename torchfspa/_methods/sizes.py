"""The active-set steps' measure of error. It mirrors the verdict, but from the matrices."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._linalg.precision import LEAST_LENGTH, SOLVER_NOISE
from .._linalg.vectors import finite_or, ratio
from .._problem.model import Evaluation
from .subproblem import STEEPEST, Subproblem


@dataclass
class Sizes:
    """The terms that each equation is compared with: about sum_i |dF_j / dx_i| |x_i|."""

    force: Tensor
    rows: Tensor

    @staticmethod
    def at(sub: Subproblem, linear: Linear, at: Evaluation, weights: Tensor) -> "Sizes":
        data, cones = sub.model.data, sub.cones
        share, lengths = data.rounding_share, _lengths(sub, at.x)
        own = linear.hessian.sizes(_reach(sub, at.x, lengths), linear.is_implicit)
        if sub.usual_force is not None:  # the slope beside an edge holds only as far as that edge
            most = STEEPEST * (sub.usual_force + at.force.abs().amax(-1, True))
            if sub.open_rows is None:  # beside a bound, that is at least the variable's own size
                most = most + linear.hessian.sizes(at.x, linear.is_implicit)
            own = own.minimum(most)
        own = own + share * at.force.abs()
        if sub.shift is not None:
            centre = 0 if sub.centre is None else sub.centre.abs()
            own = own + sub.shift * (lengths + share * centre)
        if sub.offset is not None:
            own = own + share * sub.offset.abs()
        if not weights.shape[-1]:
            return Sizes(own, weights)

        # Multipliers can cancel, so only their rounding counts.
        shared = linear.rows.sizes(weights, transpose=True)
        shared = torch.minimum(shared, own.amax(-1, True) * data.most_cancellation)
        rows = linear.rows.sizes(lengths)
        if cones:  # a cone's multiplier turns as x moves, which is curvature and counts in full
            turning = cones.pooled(weights.abs()) * cones.contains(weights)
            own = own + linear.rows.sizes(turning, transpose=True)
            rows = cones.pooled(rows + at.rows.abs() * cones.contains(weights))
        # A coordinate with no terms of its own meets the noise in the others.
        is_free, is_idle = (at.x > sub.lower) & (at.x < sub.upper), sub.own_force(at) == 0
        least = finite_or(own.masked_fill(is_idle, torch.inf).amin(-1, True))
        least = torch.maximum(((own + share * shared) * is_free).amax(-1, True), least)
        return Sizes(own + share * (shared + least * is_idle), rows)

    def pressure(self, linear: Linear, weights: Tensor, free: Tensor) -> Tensor:
        """How much each multiplier matters to the equations that it enters."""
        return weights * linear.rows.sizes(finite_or(1 / self.force) * free)


def _lengths(sub: Subproblem, x: Tensor) -> Tensor:
    """|x|, with the floor that a coordinate at zero is compared with."""
    data, lengths = sub.model.data, x.abs()
    size = lengths.amax(-1, keepdim=True)
    least_size = data.eps**0.5 * LEAST_LENGTH  # a point at the origin has no size of its own
    floor = LEAST_LENGTH * size.clamp(least_size, 1)
    return lengths + torch.maximum(floor, SOLVER_NOISE / data.tol * size)


def _reach(sub: Subproblem, x: Tensor, lengths: Tensor) -> Tensor:
    """Over which T's slope holds. Near a singular bound, that is only the distance to it."""
    data, reach = sub.model.data, sub.model.structure.bounds.extent(lengths)
    if sub.open_bounds is None:
        return reach
    room = torch.minimum(x - sub.lower, sub.upper - x) + data.eps * x.abs() / (30 * data.tol)
    return torch.where(sub.open_bounds.mask, torch.minimum(x.abs(), room), reach)


def relative(value: Tensor, size: Tensor) -> Tensor:
    return finite_or(ratio(value, size).clamp(-1e30, 1e30), torch.inf)
