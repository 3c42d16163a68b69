"""The one place that decides whether a solution is the only one, and moves to the nearest.

It takes the cheapest proof that holds:

1. The operator is strictly monotone, by the user's word or by construction, or the method that
   found the solution works only where it is.
2. The symmetric part of the operator's Jacobian is definite (`curvature.py`, or Cholesky).
3. The linearised KKT conditions have no flat direction (`uniqueness.py`). That needs matrices, so
   the plan passes such instances on to a Newton method.

With no proof the solution is one of many, and `nearest.py` finds the one nearest to x0. All of this
assumes a monotone operator. Where the Jacobian shows otherwise, the solution stands as it is.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._fspa.oracle import Path, merge_paths
from .._linalg.limits import FAR, MOST_STEPS
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import largest, norm
from .._methods.active_set import ActiveSet
from .._methods.attempt import Attempt, Outcome, Progress
from .._methods.engine import Engine
from .._methods.forward_backward import ForwardBackward
from .._methods.subproblem import Point
from .._problem.costs import Costs
from .curvature import (
    FEW_STEPS,
    curvature,
    falls_somewhere,
    is_clearly_definite,
    jacobian_at,
    slope_floor,
)
from .displacement import along_tikhonov_path, comes_back
from .nearest import find_nearest, path_to
from .pulled_problem import PulledProblem
from .uniqueness import Solution, evaluations_around, points_around


@dataclass
class Answer:
    """A method's outcome, with what is known of the other solutions."""

    point: Point
    progress: Tensor
    is_unique: Tensor
    is_nearest: Tensor
    awaits_proof: Tensor  # solved, and left to a method with better matrices
    as_found: Point | None = None  # before the move to the nearest solution
    path: Path = ()

    @staticmethod
    def none(point: Point) -> "Answer":
        no = torch.zeros_like(point.error, dtype=torch.bool)
        return Answer(point, no.long(), no, no, no)

    @property
    def solved(self) -> Tensor:
        return self.progress == Progress.SOLVED

    def where(self, mask: Tensor, other: "Answer") -> "Answer":
        dtype = torch.promote_types(self.point.x.dtype, other.point.x.dtype)
        as_found = None
        if self.as_found or other.as_found:
            as_found = (
                (self.as_found or self.point)
                .to(dtype)
                .where(mask, (other.as_found or other.point).to(dtype))
            )
        return Answer(
            self.point.to(dtype).where(mask, other.point.to(dtype)),
            torch.where(mask, self.progress, other.progress),
            torch.where(mask, self.is_unique, other.is_unique),
            torch.where(mask, self.is_nearest, other.is_nearest),
            torch.where(mask, self.awaits_proof, other.awaits_proof),
            as_found,
            merge_paths(mask, self.path, other.path),
        )


class SolutionStage:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem
        self._wants_nearest = attempt.wants_nearest

    def examine(
        self, outcome: Outcome, method: object, may_defer: bool, earlier: Answer | None
    ) -> Answer:
        """With `may_defer`, an instance without a proof is left to the next method."""
        solved, none = outcome.solved, torch.zeros_like(outcome.solved)
        answer = Answer(outcome.point, outcome.progress, solved, solved, none)
        if self._problem.structure.is_strictly_monotone or self._is_proved(answer, earlier):
            return answer
        if isinstance(method, Engine):
            return self._by_matrices(answer, method, may_defer)
        if isinstance(method, ForwardBackward):
            return self._by_steps(answer, method, may_defer)
        return answer  # closed forms, pivoting and splitting first check that T is definite

    def _is_proved(self, answer: Answer, earlier: Answer | None) -> bool:
        """Whether the solutions only refine earlier ones, which were shown to be unique."""
        if earlier is None or not earlier.is_unique.any():
            return False
        x = answer.point.x
        is_beside = norm(x - earlier.point.x) <= self._problem.precision.difference * norm(x)
        return not (answer.solved & ~(earlier.is_unique & is_beside)).any()

    def _is_start(self, x: Tensor) -> Tensor:
        """No solution is nearer to x0 than x0, whatever the operator."""
        anchor = self._problem.anchor
        return norm(x - anchor) <= ULPS_OF_OPERATION * self._problem.eps * norm(anchor)

    # After forward-backward steps

    def _by_steps(self, answer: Answer, steps: ForwardBackward, may_defer: bool) -> Answer:
        problem, solved, run = self._problem, answer.solved, steps.last
        assert run is not None
        accused = unique = torch.zeros_like(solved)
        if all(part.order() == 2 for part in problem.structure.single_valued):
            unique, accused = self._by_products(answer.point, solved, steps.length)
        elif self._wants_nearest:
            unique = comes_back(problem, steps, run, solved)
        several = solved & ~unique & ~accused & self._wants_nearest
        nearest = unique | (solved & accused & self._is_start(answer.point.x))
        answer = replace(
            answer, is_unique=unique, is_nearest=nearest, awaits_proof=several & may_defer
        )
        if may_defer or not several.any():
            return answer
        found, arrived = along_tikhonov_path(problem, steps, run, several)
        return replace(
            answer, point=found.where(arrived, answer.point), is_nearest=nearest | arrived
        )

    def _by_products(self, point: Point, solved: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        """Where the Jacobian is definite, and where it is shown not to be monotone."""
        problem, x, structure = self._problem, point.x, self._problem.structure
        fields, floor = structure.single_valued, slope_floor(problem, x)
        unique, accused = solved & bool(fields), torch.zeros_like(solved)
        is_shared = all(part.is_shared for part in fields)
        is_symmetric = all(part.is_symmetric for part in fields)
        steps = MOST_STEPS if self._wants_nearest else 1
        sides = [x]
        if not all(part.is_smooth for part in fields):
            sides = points_around(structure, x, problem.anchor, problem.precision.difference)
        elif (
            fields and self._wants_nearest and Costs.of(structure, x).is_dense_cheaper
        ):  # the backward pass needs it too
            matrices = problem.products_at(x).dense.hessian.dense()
            if not (solved & ~is_clearly_definite(matrices, floor)).any():
                return unique, accused
        for side in sides if fields else ():
            jacobian = jacobian_at(problem, side)
            whole = curvature(jacobian, lambda v: v, unique, floor, steps, is_shared, is_symmetric)
            left = unique & ~whole.is_definite
            if not left.any():
                continue
            if (suspect := solved & whole.is_negative).any():
                exact = problem.products_at(side).linear.hessian
                accused = problem.accuse(falls_somewhere(problem, exact, x, suspect, MOST_STEPS))
            # Every solution keeps the bounds that press on this one by more than its error.
            weak = self._attempt.tol**0.5 * largest(x.abs())[:, None] / length
            free = point.force.abs() <= weak
            if self._wants_nearest and structure.bounds:
                restricted = curvature(jacobian, free.mul, left & ~accused, floor, steps)
                left = left & ~restricted.is_definite
            unique = unique & ~left
        return unique, accused

    # After a Newton method

    def _by_matrices(self, answer: Answer, engine: Engine, may_defer: bool) -> Answer:
        problem, solved, point = self._problem, answer.solved, engine.point
        if point is None or not solved.any():
            return answer
        unique, accused, solution = self._uniqueness(engine, point, solved)
        nearest, several = unique, solved & ~unique & ~accused & self._wants_nearest
        if (idle := solved & ~unique & ~several).any():
            answer, is_start = self._with_start_kept(answer, engine, idle)
            nearest = nearest | is_start
        answer = replace(
            answer, is_unique=unique, is_nearest=nearest, awaits_proof=several & may_defer
        )
        if may_defer or solution is None or not several.any() or problem.out_of_time():
            return answer
        moved, found, path = self._nearest(engine, solution, several)
        point = engine.finished(moved, solved).where(several, answer.point)
        return replace(
            answer, point=point, is_nearest=nearest | found, as_found=answer.point, path=path
        )

    def _uniqueness(
        self, engine: Engine, point: Point, solved: Tensor
    ) -> tuple[Tensor, Tensor, Solution | None]:
        """Which solutions are unique, which are not monotone, and any derivatives that told."""
        sub, problem, whole = engine.sub, self._problem, engine.view.whole
        n, anchor = problem.start.shape[-1], engine.widened(problem.anchor)
        unique, accused, solution = solved, torch.zeros_like(solved), None
        for at in evaluations_around(sub, point, anchor)[: None if self._wants_nearest else 1]:
            model, here = (
                (sub.model, at)
                if engine.view.lifting is None
                else (whole, whole.evaluate(at.x[:, :n]))
            )
            definite = model.definite(here) if model.structure.single_valued else None
            unknown = unique if definite is None else unique & ~definite
            if not unknown.any():
                continue
            if model.structure.single_valued:
                jacobian, steps = (
                    model.smooth_jacobian(here),
                    n if n <= 3 * FEW_STEPS else FEW_STEPS,
                )
                falls = falls_somewhere(problem, jacobian, here.x, unknown, steps)
                if falls.any() and problem.unseen_kinks:  # a matrix from across one shows nothing
                    falls = torch.zeros_like(falls)
                accused = problem.accuse(falls)
            is_tested = unknown & ~accused & self._wants_nearest
            unique = unique & (~unknown | is_tested)
            if is_tested.any():
                solution = Solution(sub, point, at)
                unique = unique & (~is_tested | solution.is_unique(is_tested, n))
        return unique, accused, solution

    def _with_start_kept(
        self, answer: Answer, engine: Engine, todo: Tensor
    ) -> tuple[Answer, Tensor]:
        """x0 in place of the solution, where one Newton step shows that it is a solution too."""
        problem, sub = self._problem, engine.sub
        todo = todo & (largest(problem.constraint.outputs(problem.anchor)) <= 0)
        if engine.smooths or engine.view.lifting is not None or not todo.any():
            return answer, todo & self._is_start(answer.point.x)
        x0 = engine.widened(problem.anchor)
        start = Point.cold(x0, sub.model.structure.row_count)
        side = (x0 >= sub.upper).to(x0.dtype) - (x0 <= sub.lower).to(x0.dtype)
        start = replace(start, side=side, held=sub.evaluate(x0).rows >= 0)
        found = ActiveSet(sub, start).run(todo, patience=1)
        has_stayed = norm(found.x - x0) <= sub.aim * norm(x0)  # as far as the step is exact
        is_start = todo & (found.error <= sub.acceptable) & has_stayed
        nothing_to_tighten = torch.zeros_like(is_start)  # x0 is feasible as it is
        kept = engine.finished(replace(found, x=x0), nothing_to_tighten)
        return replace(answer, point=kept.where(is_start, answer.point)), is_start

    def _nearest(
        self, engine: Engine, solution: Solution, several: Tensor
    ) -> tuple[Point, Tensor, Path]:
        """The nearest solution, where it was found, and the Tikhonov path to it."""
        problem, anchor = self._problem, engine.widened(self._problem.anchor)
        while True:
            pulled = PulledProblem(solution, engine.solver, anchor, engine.metric)
            nearest = find_nearest(pulled, several)
            size = norm(nearest.point.x) + norm(anchor) + 1
            was_far = nearest.is_found & (norm(solution.point.x) > FAR * size)
            if engine.sub.model.structure.is_affine or not was_far.any():
                break
            # The pull was sized by the derivatives out there, which say nothing of those here.
            at = evaluations_around(engine.sub, nearest.point, anchor)[0]
            solution = Solution(engine.sub, nearest.point, at)
        needs_path = problem.frame.wants_derivatives and problem.structure.is_piecewise
        points = path_to(pulled, nearest) if needs_path and nearest.is_found.any() else []
        path = [self._attempt.kkt_point(engine.view.lowered(one), pull) for one, pull in points]
        return nearest.point, nearest.is_found, tuple(path)
