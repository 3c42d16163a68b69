"""Of many solutions, the one nearest to x0.

It is the limit of the solutions for T + e W (x - x0). On their active set, only the part of
such a solution across the solution set depends on e, and steps damped by W remove that part alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from .._linalg.vectors import choose, finite_or, first_positive, norm, ratio
from .._systems.linear import Linear
from .subproblem import Known, Point, Scales, Subproblem
from .uniqueness import Solution

_APPROACH = (1e-1, 3e-3, 1e-4)
_STRONG = (1e-2, 1e-3)
_NEAREST = 1e-4  # the least share of its distance from x0 that counts as the size of a solution
_FELT = 1e-3  # of the pull; a larger error could hide a part of it
_WEAK = 1e-6  # a multiplier that falls to this share of itself without the pull was only the pull's
_SPREAD = 1e-8  # the least share of the largest curvature that the pull is made small against


class Solver(Protocol):
    def is_iterative(self, sub: Subproblem) -> bool: ...
    def solve(self, sub: Subproblem, start: Point, todo: Tensor, is_near: bool) -> Point: ...
    def settle(
        self, sub: Subproblem, start: Point, todo: Tensor, anchor: Tensor, known: Known
    ) -> Point: ...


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

    def _solve(self, pull: Tensor, start: Point, todo: Tensor) -> Point:
        face = replace(self._face, shift=pull * self._metric, aim=min(self._face.aim, 1e-14))
        point = self._solver.solve(face, start, todo, True)
        if not self._is_bent or self._solver.is_iterative(face):
            return point
        # On the far edge of a flat region, T's slope would excuse an error as large as the pull.
        felt = norm(pull * self._metric * ((point.x - self._centre).abs() + point.x.abs()))
        is_lost = norm(point.force * (point.side == 0)) > _FELT * felt
        return replace(point, error=point.error.masked_fill(is_lost, 1))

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
        weak = point.weights.abs() <= _WEAK * pulled.weights.abs() * ~known.mask[:, None]
        # The kinks' subgradients are ratios of multipliers, which must survive as these vanish.
        weights = torch.where(weak, pulled.weights * 1e-60, point.weights)
        return replace(point, weights=weights, held=point.held | pulled.held)

    def _steadied(self, point: Point, scale: Tensor, found: Tensor) -> Point:
        """Rounding in narrow data drags a weakly pulled point along the set of solutions.

        A strong pull resists that, and ends at the same solution if it keeps the active set.
        """
        data, weak, left = self._face.model.data, self._pulled, found
        for level in _STRONG:
            pull = level * scale * self._nearness(point.x)
            pulled = self._solve(pull, weak, left)
            same = (pulled.side == weak.side).all(-1) & (pulled.held == weak.held).all(-1)
            same = same & left & (pulled.error <= self._face.acceptable)
            if same.any():
                settled = self._settled(pulled, pull, same)
                same = same & (settled.error <= data.singular)
                point, left = settled.where(same, point), left & ~same
            if not left.any():
                break
        return point

    def _approach(self, scale: Tensor, todo: Tensor) -> Point:
        """Iterative solvers need the path itself, as does an operator that is flat in places."""
        face, solver, given = self._face, self._solver, self._pulled
        point = given
        if not solver.is_iterative(face):  # from within a flat region, Newton steps overshoot
            point = replace(given, x=self._centre.clamp(face.lower, face.upper))
        for level in (level for level in _APPROACH if level > face.model.data.pulls[0]):
            pulled = replace(face, shift=level * scale * self._metric)
            start, point = point, solver.solve(pulled, point, todo, True)
            if start is not given and (lost := todo & ~(point.error <= face.acceptable)).any():
                point = point.or_better(solver.solve(pulled, given, lost, True), lost)
        return point

    def find(self, todo: Tensor) -> tuple[Point, Tensor]:
        """The nearest solution, or the given one where it was not found; and which were found."""
        sub, solver, scale = self._solution.sub, self._solver, self._scale()
        start, best, left = self._pulled, self._solution.point, todo
        is_iterative, nearness = solver.is_iterative(sub), self._nearness(best.x)
        is_curved = self._solution.scales.stiffness > 0
        if is_iterative or self._is_bent:
            start = self._approach(nearness * scale, todo)
        for level in sub.model.data.pulls:
            pulled = self._solve(pull := level * nearness * scale, start, left)
            found = left & (pulled.error <= sub.acceptable)
            # In an unbounded set of solutions, the nearest may be about as far out as x0.
            again = found & is_curved & (self._nearness(pulled.x) > 3 * nearness)[:, 0]
            if again.any():
                stronger = level * self._nearness(pulled.x) * scale
                other = self._solve(stronger, pulled, again)
                again = again & (other.error <= sub.acceptable)
                pulled, pull = other.where(again, pulled), choose(again, stronger, pull)
            if found.any():
                settled = self._settled(pulled, pull, found)
                found = found & (settled.error <= sub.acceptable)
                best, left = settled.where(found, best), left & ~found
                self._pulled = pulled.where(found, self._pulled)
                self._pull = choose(found, pull, self._pull)
            if not left.any() or sub.watch.out_of_time():
                break
        found = todo & ~left
        is_rounded = sub.model.data.eps > sub.model.eps and sub.model.structure.is_affine
        if is_rounded and not is_iterative and (found & is_curved).any():
            best = self._steadied(best, scale, found & is_curved)
        return best, found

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
