"""Whether a solution is the only one, and if not, the one nearest to x0.

That one is the limit of the solutions for T + e W (x - x0). On their active set, only the part of
such a solution across the solution set depends on e, and steps damped by W remove that part alone.
"""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .._kinks.treatments import Smoothed
from .._linalg.vectors import dot, finite_or, first_positive, largest, norm, probes, ratio
from .._problem.jacobians import agree
from .._problem.model import Evaluation
from .._systems.linear import Linear
from .._systems.system import Terms
from .subproblem import SOFTNESS, Known, Point, Scales, Sizes, Subproblem, relative

_PASSES = 4
_REMOVED = 1e-3  # of a typical entry; a random vector has more than this along any one direction
_ESCAPE_PULL = 1e-8
_ON_RAY = 1e-6  # the share of a move by which a direction of escape may leave the set
_APPROACH = (1e-1, 1e-3)
_WEAK = 1e-6  # a multiplier that falls to this share of itself without the pull was only the pull's
_SPREAD = 1e-8  # the least share of the largest curvature that the pull is made small against


class Solver(Protocol):
    def is_iterative(self, sub: Subproblem) -> bool: ...
    def solve(self, sub: Subproblem, start: Point, todo: Tensor, is_near: bool) -> Point: ...
    def settle(
        self, sub: Subproblem, start: Point, todo: Tensor, anchor: Tensor, known: Known
    ) -> Point: ...


class Solution:
    """A solution with its derivatives, and the constraints that press on it."""

    def __init__(self, sub: Subproblem, point: Point, at: Evaluation) -> None:
        self.sub, self.point, self.at = sub, point, at
        self.linear = linear = sub.model.linearise(at, point.weights)
        self.scales = sub.scales(linear, point.x)
        sizes, is_fixed = Sizes.at(sub, linear, at, point.weights), sub.lower >= sub.upper
        # A multiplier that the verdict could do without holds nothing in place.
        noise = max(sub.acceptable / 10, float(sub.model.data.singular))
        self.pressed = is_fixed | (
            (point.side != 0) & (relative(point.force, sizes.force).abs() > noise)
        )
        self.strong = sub.is_equality.expand_as(point.held)
        if point.weights.shape[-1]:
            self.strong = self.strong | (sizes.pressure(linear, point.weights, ~is_fixed) > noise)

    def is_unique(self, todo: Tensor, counted: int) -> Tensor:
        """Refinement cannot remove a vector's part along the solution set, and removes the rest.

        Only the first `counted` variables need be unique.
        """
        x, linear, scales = self.point.x, self.linear, self.scales
        units = scales.for_ratio(scales.stiffness, torch.ones_like(scales.stiffness))
        least = SOFTNESS[self.sub.model.form]
        softness = max(self.sub.model.data.singular, 10 * least)
        diagonal = (softness / units.columns.square()).masked_fill(self.pressed, torch.inf)
        compliance = (least / units.rows.square()).masked_fill(~self.strong, torch.inf)
        system = linear.factor(Terms(diagonal, compliance, units, todo))
        mask = ~self.pressed
        mask[:, counted:] = False
        left, zeros = (
            probes(1, x.shape[-1], x)[0] * mask / units.columns,
            torch.zeros_like(compliance),
        )
        size, unique = norm(left * units.columns), torch.zeros_like(todo)
        for _ in range(1 if linear.is_implicit else _PASSES):
            step, dual = system.solve(left, zeros, True, accuracy=_REMOVED / x.shape[-1] ** 0.5 / 3)
            if linear.is_implicit:
                left = finite_or(left - linear.hessian.pull(step) - linear.rows.pull(dual)) * mask
            else:
                left = finite_or(diagonal) * step
            size, before = norm(left * units.columns * mask), size
            unique = size <= (10 if linear.is_implicit else 1) * _REMOVED
            if (unique | ~todo).all():
                return unique
        return unique if linear.is_implicit else unique | (size < 0.5 * before)

    @cached_property
    def is_symmetric(self) -> Tensor:
        hessian, x = self.linear.hessian, self.point.x
        probe = probes(1, x.shape[-1], x)[0].expand_as(x)
        return agree(hessian.apply(probe), hessian.pull(probe), self.sub.model.data.eps)

    def restricted(self) -> Subproblem:
        """Every solution keeps the pressed constraints. For a gradient field that is enough."""
        sub, point, linear = self.sub, self.point, self.linear
        symmetric = self.is_symmetric
        pressed = self.pressed & symmetric[:, None]
        sub = replace(
            sub, lower=point.x.where(pressed, sub.lower), upper=point.x.where(pressed, sub.upper)
        )
        if not sub.model.structure.has_flat_rows:
            return sub
        strong = (self.strong & symmetric[:, None]) | sub.is_equality
        return replace(sub, is_equality=strong, offset=linear.rows.pull(point.weights * strong))


def evaluate_at(sub: Subproblem, point: Point) -> Evaluation:
    """With the curvature of the kinks on which the point lies."""
    if not point.selection:
        return sub.model.evaluate(point.x)
    return sub.model.evaluate(point.x, Smoothed(point.selection, torch.ones_like(point.error)))


def pull_scale(
    linear: Linear, scales: Scales, metric: Tensor, force: Tensor, length: Tensor
) -> Tensor:
    """A weight for the metric, between the least and the largest curvature of T."""
    unit = scales.units.columns
    curvatures = finite_or(linear.hessian.sizes(unit, transpose=True) / (unit * metric))
    most = curvatures.amax(-1)
    least = torch.maximum(
        curvatures.masked_fill(curvatures == 0, torch.inf).amin(-1), _SPREAD * most
    )
    typical = ratio(force, length * (metric * unit.square()).amax(-1))
    return first_positive((most * least).sqrt(), typical * (length > 0))[:, None]


def nearest_solution(
    solution: Solution, solver: Solver, todo: Tensor, centre: Tensor, metric: Tensor
) -> tuple[Point, Tensor]:
    """The nearest solution where it was found, the given one elsewhere, and which were found."""
    sub, given, scales = solution.sub, solution.point, solution.scales
    face, left = replace(solution.restricted(), is_weakly_pulled=True), todo
    force = torch.maximum(
        scales.pressure(given.weights), (given.force * scales.units.columns).abs().amax(-1)
    )
    # In an unbounded solution set, the given one may lie far beyond the problem's own lengths.
    inside = centre.clamp(sub.lower, sub.upper)
    rows = scales.pressure(sub.evaluate(inside).rows * scales.units.rows.square())
    length = torch.minimum(
        scales.length(given.x), 10 * first_positive(rows + scales.length(inside))
    )
    scale = pull_scale(solution.linear, scales, metric, force, length)
    # From far away x0 pulls hard. Weakening the pull fully would let rounding take over instead.
    nearness = ratio(norm(given.x), norm((given.x - centre) * (metric > 0))).clamp(1e-4, 1).sqrt()
    balanced = given.weights * face.is_equality * (face.offset is not None)
    start, best = replace(given, weights=given.weights - balanced), given
    known = Known(solution.is_symmetric, given.weights * solution.strong)
    # Iterative solvers need the path itself: each of its points is the start for the next.
    for level in _APPROACH if solver.is_iterative(sub) else ():
        shift = level * nearness[:, None] * scale * metric
        start = solver.solve(replace(face, shift=shift, centre=centre), start, left, True)
    for level in sub.model.data.pulls:
        shift = level * nearness[:, None] * scale * metric
        pulled = solver.solve(
            replace(face, shift=shift, centre=centre, aim=min(face.aim, 1e-14)), start, left, True
        )
        found = left & (pulled.error <= sub.acceptable)
        if found.any():
            whole = replace(
                pulled, weights=pulled.weights + balanced, held=pulled.held | face.is_equality
            )
            whole.side = torch.where(face.lower >= face.upper, given.side, pulled.side)
            settled = solver.settle(sub, whole, found, shift, known)
            weak = settled.weights.abs() <= _WEAK * pulled.weights.abs() * ~known.mask[:, None]
            # The kinks' subgradients are ratios of multipliers, which must survive as these vanish.
            settled.weights = torch.where(weak, pulled.weights * 1e-60, settled.weights)
            settled.held = settled.held | pulled.held
            found = found & (settled.error <= sub.acceptable)
            best, left = settled.where(found, best), left & ~found
        if not left.any() or sub.watch.out_of_time():
            break
    return best, todo & ~left


def escape_direction(
    sub: Subproblem, solver: Solver, start: Point, todo: Tensor, metric: Tensor
) -> tuple[Tensor, Tensor]:
    """Where a hundredth of the pull lets the point go a hundred times as far, and which way."""
    at = sub.evaluate(start.x)
    linear = sub.model.linearise(at, start.weights)
    scales = sub.scales(linear, start.x)
    length = torch.maximum(
        scales.length(start.x), scales.pressure(at.rows * scales.units.rows.square())
    )
    scale = pull_scale(
        linear,
        scales,
        metric,
        (at.force * scales.units.columns).abs().amax(-1),
        first_positive(length),
    )
    points = []
    weakest = max(_ESCAPE_PULL, sub.model.data.singular)
    for level in (100 * weakest, weakest):
        point = solver.solve(
            replace(sub, shift=level * scale * metric, centre=start.x), start, todo, True
        )
        todo = todo & (point.error <= 1e3 * sub.acceptable)
        points.append(point.x - start.x)
        if not todo.any():
            return todo, start.x
    near, far = points
    direction = ratio(far - near, norm(far - near)[:, None])
    # A distant solution looks the same from here, so follow the ray very much farther.
    here, there = (sub.evaluate(start.x + far + step * (far - near)) for step in (0, 1 / _ON_RAY))
    pushed = dot(there.force, direction) < 0.5 * dot(here.force, direction).clamp(max=0)
    move = there.x - here.x
    leaves = ((move > 0) & sub.upper.isfinite()) | ((move < 0) & sub.lower.isfinite())
    rise = there.rows - here.rows
    rise = torch.where(sub.is_equality, rise.abs(), rise) * scales.units.rows
    drift = torch.maximum(largest(rise), scales.length(move * leaves))
    stays = drift <= _ON_RAY * scales.length(move)
    return todo & pushed & stays & (norm(far) > 80 * norm(near)), direction
