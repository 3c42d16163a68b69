"""The Tikhonov path within the face of the feasible set that holds every solution.

A constraint that presses on one solution of a symmetric problem is active at all of them. On that
face it is an equality, and its force is taken out of T, so that a weak pull is felt beside it.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from .._fspa.oracle import PATH_RULE_ERROR
from .._linalg.precision import LEAST_LENGTH
from .._linalg.vectors import all_finite, choose, finite_or, first_positive, norm, ratio
from .._methods.augmented_lagrangian import Multipliers
from .._methods.subproblem import BELOW_PULL, Known, Point, Solver, Subproblem
from .._problem.jacobians import Form
from .tikhonov import FLAT, matching_pull, pull_scale
from .uniqueness import Solution, for_units

_WEAK = 1e-6  # a multiplier that falls to this share of itself without the pull was only the pull's


class PulledProblem:
    """Its points carry only the multipliers that balance the pull. `whole` adds the others."""

    def __init__(self, solution: Solution, solver: Solver, x0: Tensor, metric: Tensor) -> None:
        self.solution, self._solver, self._x0, self._metric = solution, solver, x0, metric
        self._sub = sub = replace(solution.restricted(), is_weakly_pulled=True, centre=x0)
        self._balanced = solution.point.weights * sub.is_equality * (sub.offset is not None)
        self.is_iterative = solver.is_iterative(sub)
        self.is_bent = not all(part.is_affine for part in sub.model.structure.fields)
        self.has_cones = bool(sub.cones)
        self._is_lifted = bool((metric == 0).any())
        self._at_x0 = solution.sub.evaluate(x0.clamp(solution.sub.lower, solution.sub.upper))
        self._for_units = for_units(solution.linear, sub.model.structure, solution.point.x)

    def _pull_at_level_one(self, x: Tensor) -> Tensor:
        """T's curvature or, where it has none, a typical force over a typical length."""
        given, scales, at_x0 = self.solution.point, self.solution.scales, self._at_x0
        force = torch.maximum(scales.pressure(given.weights), scales.push(given.force))
        # In an unbounded solution set, the given one may be far shorter than the path's point x,
        # or lie far beyond the problem's own lengths.
        own_length = 10 * first_positive(scales.distance(at_x0.rows) + scales.length(at_x0.x))
        distance = scales.length(at_x0.x - given.x)
        length = torch.maximum(scales.length(given.x), scales.length(x))
        length = length.minimum(own_length).maximum(LEAST_LENGTH * distance)
        ordinary = self.solution.ordinary_slopes if self._sub.usual_force is not None else None
        scale = pull_scale(self._for_units, scales, self._metric, force, length, ordinary)
        if not self.is_bent:
            return scale
        # Where T is flat at the solution, only its value elsewhere has a size. Along its ray, a
        # p-norm is flat but for a curvature that vanishes with the solve's error.
        change = scales.push(finite_or(at_x0.force - self.solution.at.force))
        secant = matching_pull(scales, self._metric, change, distance)
        is_flat = scales.stiffness == 0
        if self.solution.sub.model.structure.kinks:
            is_flat = is_flat | (scale < LEAST_LENGTH * secant)[:, 0]
        return choose(is_flat & (change * length > force * distance), secant, scale)

    def pull_at(self, level: float, x: Tensor) -> Tensor:
        """e = level * scale * sqrt(|x| / |x - x0|), with that ratio at most one.

        A distant x0 pulls hard, which the whole ratio would make up for. But so weak an e would
        be lost in rounding, and its root is the compromise.
        """
        nearness = ratio(norm(x), norm((x - self._x0) * (self._metric > 0)))
        weakening = nearness.clamp(LEAST_LENGTH, 1).sqrt()[:, None]
        return level * self._pull_at_level_one(x) * weakening

    def distance(self, x: Tensor) -> Tensor:
        return norm(self._metric.sqrt() * (x - self._x0))

    def first_point(self) -> Point:
        """The given solution, or x0: from within a flat region of T, Newton steps overshoot."""
        sub, given = self._sub, self.solution.point
        point = replace(given, weights=given.weights - self._balanced)
        if self.is_iterative or not self.is_bent:
            return point
        x = self._x0.clamp(sub.lower, sub.upper)
        return replace(point, x=choose(all_finite(sub.evaluate(x).force), x, point.x))

    def whole(self, pulled: Point) -> Point:
        """A point of the face, as one of the whole problem."""
        sub = self._sub
        return replace(
            pulled,
            weights=pulled.weights + self._balanced,
            held=pulled.held | sub.is_equality,
            side=torch.where(sub.lower >= sub.upper, self.solution.point.side, pulled.side),
        )

    def ask_for(self, level: float) -> None:
        """With an error as large as the pull, any solution would pass for a point of the path."""
        sub = self.solution.sub
        acceptable = min(sub.acceptable, max(FLAT * level, 100 * sub.model.eps))
        self._sub = replace(self._sub, acceptable=acceptable)

    def _with_pull(self, pull: Tensor) -> Subproblem:
        return replace(self._sub, shift=pull * self._metric, aim=min(self._sub.aim, 1e-14))

    def on_path(self, pull: Tensor, start: Point, todo: Tensor) -> tuple[Point, Tensor]:
        """x(pull), and where it was found."""
        sub = self._with_pull(pull)
        if sub.watch.out_of_time():
            return start, todo & False
        point = self._solver.solve(sub, start, todo, True)
        if not self.is_bent or self.is_iterative:
            return point, todo & (point.error <= sub.acceptable)
        left = todo & ~(point.error <= sub.acceptable)
        if left.any() and not sub.watch.out_of_time() and not sub.cones:
            # Far from the path of a nonlinear T, Newton steps need that method's line search.
            near = Multipliers([]).solve(replace(sub, aim=self._sub.aim), start, left, True)
            point = point.or_better(self._solver.solve(sub, near, left, True), left)
        # On the far edge of a flat region, T's slope would excuse an error as large as the pull.
        felt = norm(pull * self._metric * ((point.x - self._x0).abs() + point.x.abs()))
        is_balanced = norm(point.force * (point.side == 0)) <= BELOW_PULL * felt
        return point, todo & (point.error <= sub.acceptable) & is_balanced

    def released(self, pulled: Point, pull: Tensor, todo: Tensor) -> Point:
        """The solution that is left when the pull is taken away, on the same active set.

        Proximal steps, T(x') + e W (x' - x) = 0, move only at right angles to the set of solutions.
        """
        solution = self.solution
        # A cone's multiplier turns with x, so it cannot be kept as it was.
        is_known = solution.is_symmetric & (not self.has_cones)
        known = Known(is_known, solution.point.weights * solution.strong)
        damping = pull * self._metric
        point = self._solver.settle(solution.sub, self.whole(pulled), todo, damping, known)
        may_vanish = ~known.mask[:, None] | (known.weights == 0)
        weak = point.weights.abs() <= _WEAK * pulled.weights.abs() * may_vanish
        return replace(point, weights=point.weights * ~weak, held=point.held | pulled.held)

    def still_moves(
        self, end: Point, pulled: Point, pull: Tensor, curvature: Tensor, todo: Tensor
    ) -> Tensor:
        """Whether proximal steps from `end` go on along a direction with FLAT times that curvature.

        Along a curvature c, each step is shorter than the last by about the share c / pull. A drift
        with the rounding, along the set of solutions, keeps its length.
        """
        whole, points = self.solution.sub, [replace(pulled, x=end.x)]
        todo = todo & (end.error > whole.aim)
        if self.is_iterative or not todo.any():
            return todo & False
        for _ in range(2):
            sub = replace(self._with_pull(pull), centre=points[-1].x)
            points.append(self._solver.solve(sub, points[-1], todo, True))
            todo = todo & (points[-1].error <= sub.acceptable)
        root = self._metric.sqrt()
        first, second = (root * (later.x - earlier.x) for earlier, later in pairwise(points))
        is_long = norm(first) > FLAT * whole.acceptable * norm(root * end.x)
        return todo & is_long & (norm(first - second) > FLAT * norm(curvature / pull * second))

    def runs_straight(self, pulled: Point, pull: Tensor, end: Point, todo: Tensor) -> Tensor:
        """Whether the path goes on to `end` as it comes in: x(2 e) - x(e) = x(e) - end.

        That of an affine problem can turn only where it meets another bound.
        """
        if self._sub.model.form is Form.IMPLICIT:
            return todo
        if not (self.is_bent or self._is_lifted):
            return todo & (self.whole(pulled).side.abs() >= end.side.abs()).all(-1)
        earlier, last = self.on_path(2 * pull, pulled, todo)[0].x, pulled.x - end.x
        # Along a cone's curved face, an error in the equations moves x by about its root.
        share = self._sub.model.data.eps**0.5 * (1 if self.has_cones else FLAT**2)
        rounding = share * norm(end.x).maximum(LEAST_LENGTH * self.distance(end.x))
        turn = norm(earlier - pulled.x - last)
        most = FLAT
        if self.is_bent and not self.has_cones:
            # The error of a gradient from the path grows as the square of the turn's share.
            most = min(most, (self._sub.model.data.backward_tol / PATH_RULE_ERROR) ** 0.5)
        return todo & ((turn <= most * norm(last) + rounding) | (norm(last) <= rounding))
