"""A subproblem without kinks: by active-set steps where they should work, else from inside."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .._problem.jacobians import Form
from .active_set import ActiveSet
from .interior_point import InteriorPoint
from .open_bounds import held_on_open_bounds
from .subproblem import Known, Point, Subproblem

# The interior-point method pauses at each of these gaps, to try to finish on its active set.
_LEVELS: tuple[float, ...] = (1e-8, 1e-11, 1e-14, 1e-18, 1e-24, 1e-32)
_SPARED = 0.5
_WORTH_FINISHING = 1e-3  # a point with a larger error says little about the active set


class SmoothSolver:
    def __init__(self, cold_start: Callable[[], Tensor]) -> None:
        self._cold_start = cold_start  # the end of an earlier attempt is a poor interior point
        self.last: ActiveSet | None = None

    def is_iterative(self, sub: Subproblem) -> bool:
        return sub.model.form is Form.IMPLICIT

    def by_active_set(self, sub: Subproblem, start: Point, todo: Tensor) -> Point:
        self.last = ActiveSet(sub, start)
        return self.last.run(todo, patience=4)

    def by_interior_point(
        self, sub: Subproblem, start: Point, todo: Tensor, only_once: Tensor | bool = False
    ) -> Point:
        """Sets with no interior need the rows met slowly, and ill-conditioned rows quickly."""
        point, ran_away = self._follow(sub, start, todo, _SPARED)
        left = todo & ~(point.error <= sub.acceptable) & ~(ran_away | only_once)
        has_one_way = sub.is_weakly_pulled or bool(sub.cones)
        if has_one_way or not left.any() or sub.watch.out_of_time():
            return point
        return point.or_better(self._follow(sub, start, left, 0)[0], left)

    def _follow(
        self, sub: Subproblem, start: Point, todo: Tensor, most_spared: float
    ) -> tuple[Point, Tensor]:
        """The best point that active-set steps finished, or else the last interior one.

        Also returns where the interior points ran away, as they do where there is no solution.
        """
        method = InteriorPoint(sub, self._cold_start(), todo, most_spared)
        best, left = Point.cold(start.x, start.weights.shape[-1]), todo
        for level in _LEVELS:
            inside, miss = method.advance(left, level)
            worth = left & (miss < _WORTH_FINISHING)
            if worth.any():
                self.last = ActiveSet(*held_on_open_bounds(sub, inside), method.scales)
                best = best.or_better(self.last.run(worth, patience=3), worth)
            best = inside.where(left & ~(best.error < 1), best)
            left = left & method.alive & ~(best.error <= sub.acceptable)
            if not left.any() or sub.watch.out_of_time():
                break
        return best, method.ran_away

    def solve(self, sub: Subproblem, start: Point, todo: Tensor, is_near: bool) -> Point:
        if not is_near:
            return self.by_interior_point(sub, start, todo)
        point = self.by_active_set(sub, start, todo)
        left = todo & ~(point.error <= sub.acceptable)
        is_implicit = self.last is not None and self.last.linear.is_implicit
        if not left.any() or sub.watch.out_of_time() or is_implicit:
            return point
        other = self.by_interior_point(sub, start, left)
        return other.where(left & ~(point.error < other.error.clamp(max=1)), point)

    def tightened(self, sub: Subproblem, point: Point, among: Tensor) -> Point:
        """By the last steps, whose factors may serve, unless those were on the Tikhonov path."""
        if self.last is None:
            return point
        steps = ActiveSet(sub, point) if self.last.is_weakly_pulled else self.last
        return steps.tightened(point, among)

    def settle(
        self, sub: Subproblem, start: Point, todo: Tensor, damping: Tensor, known: Known
    ) -> Point:
        """On the start's active set. Known multipliers are kept, as degenerate ones drift."""
        is_known = known.mask[:, None]
        fixed = is_known & (start.side != 0)
        lower, upper = (start.x.where(fixed, limit) for limit in (sub.lower, sub.upper))
        is_equality = sub.is_equality | (is_known & start.held)
        frozen = replace(sub, lower=lower, upper=upper, is_equality=is_equality)
        start = replace(start, weights=known.weights.where(is_known, start.weights))
        point = ActiveSet(frozen, start, damping=damping).run(todo, patience=3)
        weights = known.weights.where(is_known, point.weights)
        self.last = ActiveSet(
            sub, replace(point, weights=weights, side=start.side), damping=damping
        )
        return self.last.run(todo, patience=2)
