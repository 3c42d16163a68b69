"""A Newton method bound to one model of the problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._fspa.oracle import Linearisation
from .._kinks.treatments import Selection
from .._linalg.precision import (
    FULL_ACCURACY,
    LEAST_LENGTH,
    SOLVER_NOISE,
    ULPS_OF_OPERATION,
    widest_dtype,
)
from .._linalg.vectors import all_finite, choose, first_positive, largest, norm
from .._problem.jacobians import Form
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.structure import Structure
from .attempt import Attempt, Outcome
from .augmented_lagrangian import Multipliers
from .cones.null_space import NullSpace
from .cones.product import Cones
from .cones.systems import ConeSystems
from .epigraphs import is_tower
from .lifting import Lifting
from .line_search import into_domain
from .open_bounds import off_open_bounds, on_stated_bounds, with_open_bounds, with_open_rows
from .smooth import SmoothSolver
from .subproblem import Point, Solver, Subproblem

_FEW_ROWS_SHARE = 0.05  # of the variables; a sparse problem with more starts from an interior point
_TOWER_AIM = 1e-4  # of tol; a zero entry's cones are degenerate, so each digit takes two steps
_OFF_ZERO = 0.1  # of a typical coordinate
_SMALL_FORCES = 1e-2  # of the terms that balance them
_ACCEPTABLE = 0.3  # of tol; the verdict measures the terms a little differently


@dataclass(frozen=True)
class View:
    """Turns the points of a lifted or a smoothed problem into those of the problem itself."""

    attempt: Attempt
    whole: Model  # before lifting
    lifting: Lifting | None
    has_widths: bool
    has_constant_slopes: bool  # the kinks' arguments do, so their widths follow the span

    def out_of_time(self) -> bool:
        return self.attempt.out_of_time()

    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None:
        is_whole = self.whole.structure is self.attempt.problem.structure
        lowered = current and is_whole and (lambda: self.lowered(current()))
        self.attempt.took(method, lowered or None, **more)

    def span(self, x: Tensor) -> Tensor:
        """A typical coordinate. At the origin, x holds only rounding errors."""
        root = x.shape[-1] ** 0.5
        given = first_positive(norm(self.attempt.problem.anchor) / root).clamp(max=1)
        typical, least = norm(x) / root, LEAST_LENGTH**2 * given
        # Beside the curvature of a very narrow tip, all other curvature would look like none.
        at_origin = given if self.lifting is not None and self.lifting.cones else least
        return typical.where(typical > least, at_origin)[:, None]

    def lowered(self, point: Point) -> Point:
        if self.lifting is None and not self.has_widths:
            return point
        x = point.x[:, : self.whole.start.shape[-1]]
        span = self.span(x)
        if self.lifting is not None and self.has_constant_slopes:
            return self.lifting.lowered(point, self.lifting.widths(span), span)
        widths = self.whole.widths(x, span)  # those of the start say little here
        if self.lifting is not None:
            return self.lifting.lowered(point, widths, span)
        return replace(point, selection=Selection(point.selection.duals, widths))


class Engine:
    """`structure` is the one before any lifting.

    With `smooths` the solver is the method of multipliers, and the model keeps its kinks.
    """

    def __init__(
        self,
        attempt: Attempt,
        structure: Structure,
        form: Form,
        lifting: Lifting | None,
        smooths: bool,
    ) -> None:
        problem = self._problem = attempt.problem
        self.form, self.smooths = form, smooths
        self.is_plain = lifting is None and not smooths  # it takes the functions as they are
        x = problem.start.to(widest_dtype(problem.start.device))
        is_whole = structure is problem.structure and lifting is None
        whole = attempt.model(form) if is_whole else Model(structure, x, problem.precision, form)
        self._linearisation = Linearisation(whole if is_whole else None)
        self.view, self.sub = _as_subproblem(attempt, whole, lifting, smooths)
        self._cold_start = cache(partial(_cold_start, problem, whole, lifting, self.sub))
        self.solver: Solver = SmoothSolver(cache(partial(_off_zero, self.sub, self._cold_start)))
        if smooths:
            self.solver = Multipliers([part.name for part in problem.parts.proxes])
        self.has_another_turn = False
        self._has_tried = torch.zeros_like(problem.status, dtype=torch.bool)
        self.point: Point | None = None  # the last one found, in the model's own variables

    def widened(self, vector: Tensor) -> Tensor:
        """In the model's type, with zeros for any lifted variables."""
        like = self.sub.model.start
        return pad(vector.to(like.dtype), (0, like.shape[-1] - vector.shape[-1]))

    @property
    def metric(self) -> Tensor:
        metric = self._problem.metric
        return self.widened(torch.ones_like(self._problem.start[:1]) if metric is None else metric)

    def first_point(self, given: Point | None) -> tuple[Point, bool]:
        """Where to start, and whether active-set steps are worth trying from there."""
        model, lower, upper = self.sub.model, self.sub.lower, self.sub.upper
        if given is not None and self.view.lifting is None:
            given = given.to(model.start.dtype)
            return replace(given, x=choose(all_finite(given.x), given.x, model.start)), True
        x = self._cold_start()
        start = Point.cold(x, model.structure.row_count)
        bounded = (lower.isfinite() | upper.isfinite()) & (lower < upper)
        has_choices = model.structure.inequalities or bounded.any()
        if self.smooths or self.form is Form.IMPLICIT or not has_choices:
            return start, True
        if self.view.lifting is not None:
            return start, False
        if self.form is Form.SPARSE:
            if model.structure.row_count > _FEW_ROWS_SHARE * x.shape[-1]:
                return start, False
            slopes = model.smooth_jacobian(self.sub.evaluate(x)).sizes(torch.ones_like(x))
            return start, bool((slopes > 0).all())
        if model.structure.is_strictly_monotone:
            return start, True
        definite = model.definite(self.sub.evaluate(x.clamp(lower, upper)))
        return start, definite is None or bool(definite.any())

    def __call__(self, given: Point | None, todo: Tensor) -> Outcome:
        """Active-set steps where they should work. A second try starts from an interior point."""
        is_first = self.point is None or not (todo & self._has_tried).any()
        self._has_tried = self._has_tried | todo
        if self.smooths and not is_first:
            # Its error is a norm, and the verdict has disagreed, so this call asks for more.
            self.sub = replace(self.sub, aim=1e-3 * self.sub.aim)
        start, is_near = self.first_point(given)
        solver = self.solver
        if not isinstance(solver, SmoothSolver):
            point = solver.solve(self.sub, start, todo, is_near)
        elif is_first and (is_near or self._problem.findings.not_monotone is not None):
            point = solver.by_active_set(self.sub, start, todo)
            self.has_another_turn = solver.last is not None and not solver.last.linear.is_implicit
        else:
            falls = self._problem.findings.not_monotone  # a second path promises nothing there
            point = solver.by_interior_point(
                self.sub, start, todo, False if falls is None else falls
            )
            self.has_another_turn = False
        self.point, solved = point, todo & (point.error <= self.sub.acceptable)
        return Outcome(self.finished(point, solved), solved, self._linearisation, point.error <= 1)

    def sharpened(self, outcome: Outcome) -> Outcome:
        """Where the forces are far below the terms, float32's tolerance would hide them.

        So would it for a point that has run away, which the plan therefore rules out first.
        """
        sub, point = self.sub, self.point
        is_factored = self.is_plain and self.form is not Form.IMPLICIT
        if point is None or not (sub.model.is_widened and is_factored):
            return outcome
        todo = outcome.solved & (sub.model.forcing(sub.evaluate(point.x)) < _SMALL_FORCES)
        if not todo.any():
            return outcome
        model = sub.model.taken_as_exact()
        strict = replace(sub, model=model, acceptable=_ACCEPTABLE * model.data.tol)
        found = self.solver.solve(strict, point, todo, True)
        self.point = found.where(todo & (found.error <= strict.acceptable), point)
        return replace(outcome, point=self.finished(self.point, outcome.solved))

    def finished(self, point: Point, solved: Tensor) -> Point:
        """A point of the model as one of the problem, feasible as computed where it is solved."""
        sub, solver = self.sub, self.solver
        if isinstance(solver, SmoothSolver) and sub.model.structure.inequalities:
            point = solver.tightened(sub, point, solved)
        point = on_stated_bounds(sub, point)
        # A force of the wrong sign is rounding, and no multiplier for the opposite bound.
        is_held_back = (point.side * point.force <= 0) | (sub.lower >= sub.upper)
        return self.view.lowered(replace(point, force=point.force * is_held_back))


def _as_subproblem(
    attempt: Attempt, whole: Model, lifting: Lifting | None, smooths: bool
) -> tuple[View, Subproblem]:
    """The problem, or its lifting, as a solver takes it."""
    model, x, tol = whole, whole.start, attempt.tol
    if lifting is not None:
        model = Model(lifting.structure(x), lifting.point(x), attempt.problem.precision, whole.form)
    has_widths = bool(model.structure.kinks) and not smooths
    has_constant_slopes = model.structure.is_affine and not whole.structure.has_prox
    view = View(attempt, whole, lifting, has_widths, has_constant_slopes)
    is_inexact = smooths or whole.form is Form.IMPLICIT
    aim = min(1e-2 * tol, 1e-7) if is_inexact else min(1e-3 * tol, FULL_ACCURACY)
    lower, upper = model.structure.bounds.limits(model.start)
    cones = Cones() if lifting is None else lifting.cones
    systems = ConeSystems(cones, NullSpace.of(model) if cones else None)
    if cones:  # their rows share one size, where the verdict looks at each coordinate
        aim = min(aim, SOLVER_NOISE)
    if cones and any(map(is_tower, whole.structure.kinks)):
        aim = _TOWER_AIM * tol
    is_equality, aim = model.is_equality[None], max(aim, ULPS_OF_OPERATION * model.eps)
    sub = Subproblem(model, lower, upper, is_equality, systems, view, _ACCEPTABLE * tol, aim)
    if not whole.structure.is_affine and whole.structure.bounds:
        sub = with_open_bounds(sub)
    if any(part.is_open for part in whole.structure.rows):
        sub = with_open_rows(sub, whole)
    if sub.open_bounds is not None or sub.open_rows is not None:
        sub = replace(sub, usual_force=first_positive(attempt.problem.start_force.to(x))[:, None])
    if view.has_widths:
        sub = replace(sub, widths=model.widths(model.start, view.span(x)))
    return view, sub


def _cold_start(problem: Problem, whole: Model, lifting: Lifting | None, sub: Subproblem) -> Tensor:
    """The start, or a point of ordinary size if that is nearer to balance: x0 may be very far."""
    clip, best = problem.structure.bounds.clip, problem.start

    def score(x: Tensor) -> tuple[Tensor, Tensor]:
        return largest(problem.pieces(x)).clamp(min=0), norm(problem.operator(x))

    if whole.structure.is_affine:
        best, others = clip(torch.zeros_like(best)), []
    else:
        others = [best / best.abs().amax(-1, True).clamp(min=1)]
        others += [problem.anchor] * (problem.given_slater is not None)
    for other in map(clip, others):
        if not torch.equal(other, best):
            (violation, force), (outside, pushed) = score(best), score(other)
            is_nearer = (outside < 0.1 * violation) | ((outside <= violation) & (pushed < force))
            best = choose(is_nearer & pushed.isfinite(), other, best)
    best = best.to(whole.start.dtype)
    return off_open_bounds(sub, best if lifting is None else lifting.point(best))


def _off_zero(sub: Subproblem, start: Callable[[], Tensor]) -> Tensor:
    """A power's curvature at zero is none or infinite, and would set an interior point's scale."""
    x, structure = start(), sub.model.structure
    if not structure.has_poles or x.all():
        return x
    reach = _OFF_ZERO * first_positive(x.abs().mean(-1, True))
    return into_domain(sub.is_finite, x, structure.bounds.nearby(x, reach).where(x == 0, x))
