"""Of many solutions, the one nearest to x0.

It is the limit of the solutions for T + e W (x - x0). On their active set, only the part of
such a solution across the solution set depends on e, and steps damped by W remove that part alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._linalg.vectors import all_finite, choose, finite_or, first_positive, norm, ratio
from .._methods.augmented_lagrangian import Multipliers
from .._methods.subproblem import Known, Point, Scales, Solver, Subproblem
from .._problem.jacobians import Form
from .uniqueness import Solution

_APPROACH = (1e-1, 3e-3, 1e-4)
_STRONG = (1e-3, 1e-2)
_NEAREST = 1e-4  # the least share of its distance from x0 that counts as the size of a solution
_FELT = 1e-3  # of the pull; a larger error could hide a part of it
_MOST_ERROR = 1e-2  # of the pull; with an error as large as the pull, any solution would pass
_ULPS = 100
_TURN = 1e-2
FLAT = 1e-2  # of the pull; a direction with more curvature is not along the set of solutions
_MOST_WEAKENINGS = 3  # tenfold each, which takes the pull well below that curvature
_WEAK = 1e-6  # a multiplier that falls to this share of itself without the pull was only the pull's
_VANISHING = 1e-60  # far below any force, and far above underflow
_SPREAD = 1e-8  # the least share of the largest curvature that the pull is made small against


def pull_scale(
    linear: Linear,
    scales: Scales,
    metric: Tensor,
    force: Tensor,
    length: Tensor,
    spread: float = _SPREAD,
) -> Tensor:
    """A weight for the metric, between the least and the largest curvature of T."""
    unit = scales.units.columns
    weight = torch.where(metric > 0, metric, metric.amax(-1, True))  # a lifted variable has none
    curvatures = finite_or(linear.hessian.sizes(unit, transpose=True) / (unit * weight))
    most = curvatures.amax(-1)
    least = curvatures.masked_fill(curvatures == 0, torch.inf).amin(-1).maximum(spread * most)
    typical = ratio(force, length * (metric * unit.square()).amax(-1))
    return first_positive((most * least).sqrt(), typical * (length > 0))[:, None]


class Nearest:
    """The search for the solution nearest to `centre`, from a given one."""

    def __init__(self, solution: Solution, solver: Solver, centre: Tensor, metric: Tensor) -> None:
        self._solution, self._solver, self._centre, self._metric = solution, solver, centre, metric
        self._face = replace(solution.restricted(), is_weakly_pulled=True, centre=centre)
        given, face = solution.point, self._face
        self._balanced = given.weights * face.is_equality * (face.offset is not None)
        self._pulled = replace(given, weights=given.weights - self._balanced)
        self._pull = torch.zeros_like(centre[:, :1])
        self._is_bent = not all(part.is_affine for part in face.model.structure.fields)
        self._is_lifted = bool((metric == 0).any())

    def _scale(self) -> Tensor:
        sub, given, scales = self._solution.sub, self._solution.point, self._solution.scales
        centre, metric, unit = self._centre, self._metric, scales.units.columns
        force = torch.maximum(scales.pressure(given.weights), (given.force * unit).abs().amax(-1))
        # In an unbounded solution set, the given one may lie far beyond the problem's own lengths.
        inside = sub.evaluate(centre.clamp(sub.lower, sub.upper))
        rows = scales.pressure(inside.rows * scales.units.rows.square())
        length = torch.minimum(
            scales.length(given.x), 10 * first_positive(rows + scales.length(inside.x))
        )
        length = length.maximum(_NEAREST * scales.length(inside.x - given.x))
        if self._is_bent:  # where T is flat at the solution, only its value elsewhere has a size
            change = finite_or((inside.force - self._solution.at.force) * unit).abs().amax(-1)
            distance = scales.length(inside.x - given.x)
            is_flat = (scales.stiffness == 0) & (change * length > force * distance)
            force, length = change.where(is_flat, force), distance.where(is_flat, length)
        # An iterative solver's error is a norm, in which it would not notice a pull far too weak.
        spread = _SPREAD**0.25 if self._solver.is_iterative(sub) else _SPREAD
        return pull_scale(self._solution.linear, scales, metric, force, length, spread)

    def _nearness(self, x: Tensor) -> Tensor:
        """From far away x0 pulls hard. Weakening the pull fully would let rounding take over."""
        counted = self._metric > 0
        return ratio(norm(x), norm((x - self._centre) * counted)).clamp(_NEAREST, 1).sqrt()[:, None]

    def _pulled_face(self, pull: Tensor) -> Subproblem:
        return replace(self._face, shift=pull * self._metric, aim=min(self._face.aim, 1e-14))

    def _solve(self, pull: Tensor, start: Point, todo: Tensor) -> Point:
        face = self._pulled_face(pull)
        if face.watch.out_of_time():
            return replace(start, error=start.error + torch.inf)
        point = self._solver.solve(face, start, todo, True)
        if not self._is_bent or self._solver.is_iterative(face):
            return point
        left = todo & ~(point.error <= face.acceptable)
        if left.any() and not face.watch.out_of_time():
            # Across the pieces of an operator, Newton steps need that method's line search.
            near = Multipliers([]).solve(replace(face, aim=self._face.aim), start, left, True)
            point = point.or_better(self._solver.solve(face, near, left, True), left)
        # On the far edge of a flat region, T's slope would excuse an error as large as the pull.
        felt = norm(pull * self._metric * ((point.x - self._centre).abs() + point.x.abs()))
        is_lost = norm(point.force * (point.side == 0)) > _FELT * felt
        return replace(point, error=point.error.masked_fill(is_lost, 1))

    def _distance(self, x: Tensor) -> Tensor:
        return norm(self._metric.sqrt() * (x - self._centre))

    def _whole(self, pulled: Point) -> Point:
        """A point of the face, as one of the whole problem."""
        face = self._face
        return replace(
            pulled,
            weights=pulled.weights + self._balanced,
            held=pulled.held | face.is_equality,
            side=torch.where(face.lower >= face.upper, self._solution.point.side, pulled.side),
        )

    def _settled(self, pulled: Point, pull: Tensor, todo: Tensor) -> Point:
        """The solution that is left when the pull is taken away."""
        solution = self._solution
        known = Known(solution.is_symmetric, solution.point.weights * solution.strong)
        shift = pull * self._metric
        point = self._solver.settle(solution.sub, self._whole(pulled), todo, shift, known)
        may_vanish = ~known.mask[:, None] | (known.weights == 0)
        weak = point.weights.abs() <= _WEAK * pulled.weights.abs() * may_vanish
        # Lifted kinks' subgradients are ratios of multipliers, so those are scaled and not zeroed.
        weights = torch.where(weak, pulled.weights * _VANISHING * self._is_lifted, point.weights)
        return replace(point, weights=weights, held=point.held | pulled.held)

    def _is_creeping(
        self, settled: Point, pulled: Point, pull: Tensor, least: Tensor, todo: Tensor
    ) -> Tensor:
        """Whether damped steps still move along a direction whose curvature counts beside `least`.

        They gain so little there that they seem to have stopped at the rounding. Unlike a drift
        with the rounding, though, each is shorter than the last.
        """
        sub, points = self._solution.sub, [replace(pulled, x=settled.x)]
        todo = todo & (settled.error > sub.aim)
        if not todo.any() or self._solver.is_iterative(sub):
            return todo & False
        for _ in range(2):
            face = replace(self._pulled_face(pull), centre=points[-1].x)
            points.append(self._solver.solve(face, points[-1], todo, True))
            todo = todo & (points[-1].error <= face.acceptable)
        first, second = (self._metric.sqrt() * (b.x - a.x) for a, b in pairwise(points))
        moves = norm(first) > FLAT * sub.acceptable * norm(self._metric.sqrt() * settled.x)
        return todo & moves & (norm(first - second) > FLAT * norm(least / pull * second))

    def _weakened(self, pulled: Point, pull: Tensor, todo: Tensor) -> tuple[Point, Tensor, Point]:
        """The pulled point, the pull and the solution, for a pull that all curvature outweighs."""
        first, settled = pull, self._settled(pulled, pull, todo)
        for _ in range(_MOST_WEAKENINGS):
            if not (todo := self._is_creeping(settled, pulled, pull, first, todo)).any():
                break
            pull = choose(todo, pull / 10, pull)
            weaker = self._solve(pull, pulled, todo)
            pulled = weaker.where(todo & (weaker.error <= self._face.acceptable), pulled)
            settled = self._settled(pulled, pull, todo).where(todo, settled)
        return pulled, pull, settled

    def _steadied(self, point: Point, scale: Tensor, found: Tensor) -> Point:
        """Rounding in narrow data drags a weakly pulled point along the set of solutions.

        A strong pull resists that, but may miss the active set. Of the solutions, the nearest wins.
        """
        face = self._face
        for level in _STRONG:
            pull = level * scale * self._nearness(point.x)
            pulled = self._solve(pull, self._pulled, found)
            settled = self._settled(pulled, pull, found & (pulled.error <= face.acceptable))
            is_solution = found & (settled.error <= face.model.data.singular + point.error)
            is_solution = is_solution & ~self._is_creeping(settled, pulled, pull, pull, is_solution)
            same = (pulled.side == point.side).all(-1) & (pulled.held == point.held).all(-1)
            point = settled.where(
                is_solution & (same | (self._distance(settled.x) < self._distance(point.x))), point
            )
        return point

    def _approach(self, scale: Tensor, todo: Tensor) -> Point:
        """Iterative solvers need the path itself, as does an operator that is flat in places."""
        face, point = self._face, self._pulled
        is_iterative = self._solver.is_iterative(face)
        if not is_iterative:  # from within a flat region, Newton steps overshoot
            x = self._centre.clamp(face.lower, face.upper)
            point = replace(point, x=choose(all_finite(face.evaluate(x).force), x, point.x))
        for level in (level for level in _APPROACH if level > face.model.data.pulls[0]):
            if is_iterative:
                pulled = replace(face, shift=level * scale * self._metric)
                point = self._solver.solve(pulled, point, todo, True)
            else:
                point = self._solve(level * scale, point, todo)
        return point

    def _is_straight(self, pulled: Point, pull: Tensor, end: Point, todo: Tensor) -> Tensor:
        """Whether the path runs on to `end` as it comes in. If it turns, the pull is too strong."""
        if self._face.model.form is Form.IMPLICIT:
            return todo
        if not (self._is_bent or self._is_lifted):
            return (self._whole(pulled).side.abs() >= end.side.abs()).all(-1)
        earlier, last = self._solve(2 * pull, pulled, todo).x, pulled.x - end.x
        rounding = self._face.model.data.eps**0.5 * _TURN * _TURN * norm(end.x)
        turn = norm(earlier - pulled.x - last)
        return (turn <= _TURN * norm(last) + rounding) | (norm(last) <= rounding)

    def find(self, todo: Tensor) -> tuple[Point, Tensor]:
        """The nearest solution, or the given one where it was not found; and which were found.

        For each pull, from the strongest, it solves the pulled problem and then takes the pull
        away. `found` marks where both worked for this pull, and `reached` where they did for any.
        An instance is `left` for a weaker pull until its path runs straight to the solution.
        """
        sub, solver, scale = self._solution.sub, self._solver, self._scale()
        start, best, left, reached = self._pulled, self._solution.point, todo, todo & False
        is_iterative, nearness = solver.is_iterative(sub), self._nearness(best.x)
        is_curved = self._solution.scales.stiffness > 0
        if is_iterative or self._is_bent:
            start = self._approach(nearness * scale, todo)
        # The error of that method is a norm, which hides a kink or two on the wrong side.
        most_error = _MOST_ERROR**2 if isinstance(solver, Multipliers) else _MOST_ERROR
        for level in sub.model.data.pulls:
            felt = min(sub.acceptable, max(most_error * level, _ULPS * sub.model.eps))
            self._face = replace(self._face, acceptable=felt)
            pulled = self._solve(pull := level * nearness * scale, start, left)
            found = left & (pulled.error <= felt)
            # In an unbounded set of solutions, the nearest may be about as far out as x0.
            again = found & is_curved & (self._nearness(pulled.x) > 3 * nearness)[:, 0]
            if again.any():
                stronger = level * self._nearness(pulled.x) * scale
                other = self._solve(stronger, pulled, again)
                again = again & (other.error <= felt)
                pulled, pull = other.where(again, pulled), choose(again, stronger, pull)
            if found.any():
                pulled, pull, settled = self._weakened(pulled, pull, found)
                found = found & (settled.error <= sub.acceptable)
                is_last = level == sub.model.data.pulls[-1]
                is_final = is_last or self._is_straight(pulled, pull, settled, found)
                left, start = left & ~(found & is_final), pulled.where(found, start)
                # With a weaker pull, rounding in the data may lead away from x0.
                strayed = reached & (self._distance(settled.x) > self._distance(best.x))
                is_same = norm(settled.x - best.x) <= sub.model.data.difference * norm(best.x)
                best, reached = settled.where(found & ~strayed, best), reached | found
                found = found & (~strayed | is_same)  # its path is the better one for the gradient
                self._pulled = pulled.where(found, self._pulled)
                self._pull = choose(found, pull, self._pull)
            if not left.any() or sub.watch.out_of_time():
                break
        is_rounded = sub.model.is_widened and sub.model.structure.is_affine
        dragged = reached & is_curved & (best.error > sub.aim)
        if is_rounded and not is_iterative and dragged.any():
            best = self._steadied(best, scale, dragged)
        return best, reached & ~(left & (self._is_bent and not is_iterative))

    def path(self, multiples: Sequence[float], found: Tensor) -> list[tuple[Point, Tensor]]:
        """The solutions for multiples of the pull that led to the nearest one, with those pulls.

        An instance for which one of them fails has the first throughout.
        """
        first, pull = self._pulled, self._pull
        points = [first if one == 1 else self._solve(one * pull, first, found) for one in multiples]
        errors = torch.stack([point.error for point in points]).amax(0)
        solved = errors <= self._face.acceptable
        return [
            (self._whole(point.where(solved, first)), choose(solved, one * pull, pull))
            for one, point in zip(multiples, points, strict=True)
        ]
