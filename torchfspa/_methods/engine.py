"""A Newton solver bound to one model of the problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._fspa.oracle import PATH_RULE, KKTPoint, Path
from .._kinks.treatments import Selection
from .._linalg.precision import LEAST_LENGTH, widest_dtype
from .._linalg.vectors import all_finite, choose, first_positive, largest, norm
from .._problem.jacobians import Form
from .._problem.model import Model
from .._problem.structure import Structure
from .._result import Status
from .._solution.escape import escape_direction
from .._solution.nearest import Nearest, Solver
from .._solution.uniqueness import Solution, evaluations_around, forcing
from .attempt import Attempt, Outcome
from .augmented_lagrangian import Multipliers
from .lifting import Lifting
from .open_bounds import with_open_bounds
from .smooth import SmoothSolver
from .subproblem import Point, Subproblem

_FEW_ROWS = (
    0.05  # of the variables; a sparse problem with more is left to the interior-point method
)
_MOST_LISTED = 6
_FAR = 1e3  # times the nearest solution's size; an interior point runs out along an unbounded set
_SMALL_FORCES = 1e-2  # of the terms that balance them


class Engine:
    def __init__(
        self,
        attempt: Attempt,
        structure: Structure,
        form: Form,
        lifting: Lifting | None,
        smooths: bool,
        defers: bool,
        exact: "Callable[[], Engine] | None" = None,
    ) -> None:
        """With `smooths` it is the method of multipliers. `structure` is the one before lifting.

        With `defers`, a solution that may be one of many is left to the next engine. The engine
        that `exact` gives has the first try at the nearest of many.
        """
        problem, self._defers, self._exact = attempt.problem, defers, exact
        self._attempt, self._lifting, self.form, self.smooths = attempt, lifting, form, smooths
        self._x = x = problem.start.to(widest_dtype(problem.start.device))
        self._whole = Model(structure, x, problem.precision, form)
        if lifting is not None:
            model = Model(lifting.structure(x), lifting.point(x), problem.precision, form)
        else:
            model = problem.model(form) if structure is problem.structure else self._whole
        sites = [part.name for part in problem.parts.proxes]
        self.solver: Solver = Multipliers(sites) if smooths else SmoothSolver(lambda: self._cold)
        lower, upper = model.structure.bounds.limits(model.start)
        tol, is_inexact = attempt.state.tol, smooths or form is Form.IMPLICIT
        aim = min(1e-2 * tol, 1e-7) if is_inexact else min(1e-3 * tol, 1e-11)
        aim = max(aim, 4 * model.eps)
        self.sub = Subproblem(model, lower, upper, model.is_equality[None], self, 0.3 * tol, aim)
        if not all(part.is_affine for part in structure.fields) and structure.bounds:
            self.sub = with_open_bounds(self.sub)
        if model.structure.kinks and not smooths:
            self.sub = replace(self.sub, widths=model.widths(model.start, self._span(x)))

    def _span(self, x: Tensor) -> Tensor:
        """A typical coordinate. At the origin, x holds only rounding errors."""
        root = x.shape[-1] ** 0.5
        given = first_positive(norm(self._attempt.problem.anchor) / root).clamp(max=1)
        return torch.maximum(norm(x) / root, LEAST_LENGTH**2 * given)[:, None]

    def out_of_time(self) -> bool:
        return self._attempt.out_of_time()

    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None:
        is_whole = self._whole.structure is self._attempt.problem.structure
        lowered = current and is_whole and (lambda: self.lowered(current()))
        self._attempt.took(method, lowered or None, **more)

    def lowered(self, point: Point) -> Point:
        x = point.x[:, : self._x.shape[-1]]
        if self._lifting is not None:
            return self._lifting.lowered(point, self._whole.widths(x, span := self._span(x)), span)
        if self.sub.widths:  # those of the start say little about the end
            widths = self._whole.widths(x, self._span(x))
            return replace(point, selection=Selection(point.selection.duals, widths))
        return point

    def widened(self, vector: Tensor) -> Tensor:
        return pad(vector.to(self._x.dtype), (0, self.sub.model.start.shape[-1] - vector.shape[-1]))

    def first_point(self, given: Point | None) -> tuple[Point, bool]:
        """Where to start, and whether active-set steps are worth trying from there."""
        model, problem = self.sub.model, self._attempt.problem
        if given is not None and self._lifting is None:
            given = given.to(self._x.dtype)
            return replace(given, x=choose(all_finite(given.x), given.x, self._x)), True
        x = self._cold
        start = Point.cold(x, model.structure.row_count)
        lower, upper = self.sub.lower, self.sub.upper
        bounded = (lower.isfinite() | upper.isfinite()) & (lower < upper)
        has_choices = model.structure.inequalities or bounded.any()
        if self.smooths or self.form is Form.IMPLICIT or not has_choices:
            return start, True
        if self._lifting is not None:
            return start, False
        if self.form is Form.SPARSE:
            if model.structure.row_count > _FEW_ROWS * x.shape[-1]:
                return start, False
            slopes = model.smooth_jacobian(self.sub.evaluate(x)).sizes(torch.ones_like(x))
            return start, bool((slopes > 0).all())
        definite = (
            True
            if problem.parts.modulus
            else model.definite(self.sub.evaluate(x.clamp(self.sub.lower, self.sub.upper)))
        )
        return start, not isinstance(definite, Tensor) or bool(definite.any())

    @cached_property
    def _cold(self) -> Tensor:
        x = self._cold_start()
        return x if self._lifting is None else self._lifting.point(x)

    def _cold_start(self) -> Tensor:
        """The start, or the origin or x0 if that is nearer to balance: x0 may be very far."""
        problem, best = self._attempt.problem, self._x
        others = [torch.zeros_like(best), problem.anchor.to(best.dtype)][
            : 1 + (problem.given_slater is not None)
        ]
        if self._whole.structure.is_affine:
            return problem.structure.bounds.clip(others[0].to(problem.start.dtype)).to(best.dtype)

        def score(x: Tensor) -> tuple[Tensor, Tensor]:
            x = x.to(problem.start.dtype)
            return largest(problem.pieces(x)).clamp(min=0), norm(problem.operator(x))

        violation, force = score(best)
        for other in others:
            other = problem.structure.bounds.clip(other.to(problem.start.dtype)).to(best.dtype)
            if not torch.equal(other, best):
                outside, pushed = score(other)
                better = pushed.isfinite() & (
                    (outside < 0.1 * violation) | ((outside <= violation) & (pushed < force))
                )
                best = choose(better, other, best)
                violation, force = outside.where(better, violation), pushed.where(better, force)
        return best

    def __call__(self, given: Point | None, todo: Tensor) -> Outcome:
        problem, sub, solver = self._attempt.problem, self.sub, self.solver
        start, is_near = self.first_point(given)
        point = solver.solve(sub, start, todo, is_near)
        solved = todo & (point.error <= sub.acceptable)
        if sub.model.is_widened and not self.smooths and self._lifting is None:
            point = self._sharpened(point, solved)
        spare: Point | None = None
        path: Path = ()
        other: Outcome | None = None
        unique = nearest = solved & bool(problem.parts.modulus)
        if self._attempt.state.nearest and not problem.parts.modulus and solved.any():
            unique, solution = self._uniqueness(point, solved)
            nearest, solved = unique, unique if self._defers else solved
            several = solved & ~unique
            if self._exact is not None and several.any() and not self.out_of_time():
                other = self._exact()(None, several)
                several = several & ~other.is_nearest
            if solution is not None and several.any() and not self.out_of_time():
                spare, (point, found, path) = self.lowered(point), self._nearest(solution, several)
                nearest = unique | found
        if (
            isinstance(solver, SmoothSolver)
            and solver.last is not None
            and sub.model.structure.inequalities
        ):
            point = solver.last.tightened(point, solved, ~sub.is_equality)
        if (
            self.smooths
        ):  # its error is a norm; if the verdict disagrees, the next call asks for more
            self.sub = replace(sub, aim=1e-3 * sub.aim)
        # A force of the wrong sign is rounding, and no multiplier for the opposite bound.
        point.force = point.force * ((point.side * point.force <= 0) | (sub.lower >= sub.upper))
        is_large = self.form is Form.SPARSE and not self.smooths
        outcome = Outcome(self.lowered(point), solved, unique, nearest, is_large, spare, path)
        return outcome if other is None else other.where(other.is_nearest, outcome)

    def _sharpened(self, point: Point, solved: Tensor) -> Point:
        """Where the forces are far below the terms, float32's tolerance would hide them."""
        sub = self.sub
        if self.form is Form.IMPLICIT:
            return point
        todo = solved & (forcing(sub.model, sub.evaluate(point.x)) < _SMALL_FORCES)
        if not todo.any():
            return point
        model = sub.model.taken_as_exact()
        strict = replace(sub, model=model, acceptable=0.3 * model.data.tol)
        found = SmoothSolver(lambda: self._cold).solve(strict, point, todo, True)
        return found.where(todo & (found.error <= strict.acceptable), point)

    def _metric(self) -> Tensor:
        metric = self._attempt.problem.metric
        return self.widened(torch.ones_like(self._x[:1]) if metric is None else metric)

    def _uniqueness(self, point: Point, solved: Tensor) -> tuple[Tensor, Solution | None]:
        """Which solutions are unique, and the derivatives if they were needed to tell."""
        sub, problem, n = self.sub, self._attempt.problem, self._x.shape[-1]
        anchor, unique, solution = self.widened(problem.anchor), solved, None
        span = torch.maximum(point.x.abs(), anchor.abs().clamp(max=1)).amax(-1, True)
        for at in evaluations_around(sub, point, span):
            if self._lifting is None:
                definite = sub.model.definite(at)
            else:
                definite = self._whole.definite_if_entrywise(at.x[:, :n])
            unknown = unique if definite is None else unique & ~definite
            if unknown.any():
                solution = Solution(sub, point, at)
                unique = unique & (~unknown | solution.is_unique(unknown, n))
        return unique, solution

    def _nearest(self, solution: Solution, several: Tensor) -> tuple[Point, Tensor, Path]:
        """With where it was found, and the path to it."""
        problem, anchor = self._attempt.problem, self.widened(self._attempt.problem.anchor)
        search = Nearest(solution, self.solver, anchor, self._metric())
        point, found = search.find(several)
        was_far = found & (norm(solution.point.x) > _FAR * (norm(point.x) + norm(anchor) + 1))
        if not self.sub.model.structure.is_affine and was_far.any():
            # The pull was sized by the derivatives out there, which say nothing of those here.
            here = self._uniqueness(point, several)[1] or solution
            search = Nearest(here, self.solver, anchor, self._metric())
            point, found = search.find(several)
        path: list[KKTPoint] = []
        if problem.frame.wants_derivatives and problem.structure.is_piecewise and found.any():
            for pulled, pull in search.path([multiple for multiple, _ in PATH_RULE], found):
                path.append(self._attempt.kkt_point(self.lowered(pulled), pull))
        return point, found, tuple(path)

    def look_for_escape(self, todo: Tensor) -> None:
        """Mark the instances whose operator keeps pushing along a feasible ray."""
        problem = self._attempt.problem
        escapes, direction = escape_direction(
            self.sub, self.solver, self.first_point(None)[0], todo, self._metric()
        )
        if escapes.any():
            problem.failing(escapes, Status.DIVERGED)
            instance = int(escapes.nonzero()[0])
            ray = direction[instance, : self._x.shape[-1]]
            index = ray.abs().topk(min(_MOST_LISTED, len(ray))).indices.sort().values.tolist()
            entries = ", ".join(f"x[{i}] {float(ray[i]):+.2g}" for i in index if abs(ray[i]) > 1e-3)
            problem.notes.append(
                f"In instance {instance}, the direction of escape is mainly: {entries}."
            )
