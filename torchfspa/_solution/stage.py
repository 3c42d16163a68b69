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

from dataclasses import replace

import torch
from torch import Tensor

from .._fspa.oracle import Path
from .._linalg.limits import FAR
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import any_of, largest, norm
from .._methods.active_set import ActiveSet
from .._methods.attempt import Attempt, Outcome
from .._methods.engine import Engine
from .._methods.forward_backward import ForwardBackward
from .._methods.subproblem import Point
from .answer import Answer
from .displacement import along_tikhonov_path
from .nearest import find_nearest, path_to
from .proofs import proof_by_matrices, proof_by_products
from .pulled_problem import PulledProblem
from .uniqueness import Solution, evaluations_around


class SolutionStage:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem

    def examine(
        self, outcome: Outcome, method: object, may_defer: bool, earlier: Answer | None
    ) -> Answer:
        """With `may_defer`, an instance without a proof is left to the next method."""
        attempt, solved = self._attempt, outcome.solved
        near, none = solved if outcome.near is None else outcome.near, torch.zeros_like(solved)
        answer = Answer(outcome.point, outcome.linearisation, solved, near, solved, solved, none)
        # Closed forms, pivoting and splitting work only where T is definite.
        if not isinstance(method, Engine | ForwardBackward):
            return answer
        if self._problem.structure.is_strictly_monotone or self._refines(answer, earlier):
            return answer
        if isinstance(method, ForwardBackward):
            proof = proof_by_products(attempt, method, answer.point, solved)
        else:
            proof = proof_by_matrices(attempt, method, solved)

        unproven = solved & ~proof.is_unique
        several = unproven & ~proof.is_not_monotone & attempt.wants_nearest
        answer = replace(
            answer,
            linearisation=replace(answer.linearisation, products=proof.products),
            is_unique=proof.is_unique,
            is_nearest=proof.is_unique,
            awaits_proof=several & may_defer,
        )
        if not any_of(unproven):
            return answer
        answer = self._with_start_kept(answer, method, unproven & ~several)
        if may_defer or not several.any() or attempt.out_of_time():
            return answer

        path: Path = ()
        if isinstance(method, ForwardBackward):
            point, is_found = along_tikhonov_path(self._problem, method, several)
            point = point.where(is_found, answer.point)
        else:
            assert proof.solution is not None
            point, is_found, path = self._nearest(method, proof.solution, several)
        return replace(
            answer,
            point=point.where(several, answer.point),
            is_nearest=answer.is_nearest | is_found,
            as_found=answer.point,
            path=path,
        )

    def _refines(self, answer: Answer, earlier: Answer | None) -> bool:
        """Whether the solutions only refine earlier ones, which were shown to be unique."""
        if earlier is None or not earlier.is_unique.any():
            return False
        x = answer.point.x
        is_beside = norm(x - earlier.point.x) <= self._problem.precision.difference * norm(x)
        return not (answer.solved & ~(earlier.is_unique & is_beside)).any()

    def _with_start_kept(self, answer: Answer, method: object, todo: Tensor) -> Answer:
        """No solution is nearer to x0 than x0, whatever the operator.

        A Newton method may have left it for another. One more step shows whether it is one too.
        """
        problem, anchor = self._problem, self._problem.anchor
        if not todo.any():
            return answer
        todo = todo & (largest(problem.constraint.outputs(anchor)) <= 0)
        if not (isinstance(method, Engine) and method.is_plain and todo.any()):
            rounding = ULPS_OF_OPERATION * problem.eps * norm(anchor)
            is_start = todo & (norm(answer.point.x - anchor) <= rounding)
            return replace(answer, is_nearest=answer.is_nearest | is_start)
        sub, x0 = method.sub, method.widened(anchor)
        side = (x0 >= sub.upper).to(x0.dtype) - (x0 <= sub.lower).to(x0.dtype)
        start = Point.cold(x0, sub.model.structure.row_count)
        start = replace(start, side=side, held=sub.evaluate(x0).rows >= 0)
        found = ActiveSet(sub, start).run(todo, patience=1)
        has_stayed = norm(found.x - x0) <= sub.aim * norm(x0)  # as far as the step is exact
        is_start = todo & (found.error <= sub.acceptable) & has_stayed
        nothing_to_tighten = torch.zeros_like(is_start)  # x0 is feasible as it is
        kept = method.finished(replace(found, x=x0), nothing_to_tighten)
        point = kept.where(is_start, answer.point)
        return replace(answer, point=point, is_nearest=answer.is_nearest | is_start)

    def _nearest(
        self, engine: Engine, solution: Solution, several: Tensor
    ) -> tuple[Point, Tensor, Path]:
        """The nearest solution, where it was found, and the Tikhonov path to it."""
        problem, anchor = self._problem, engine.widened(self._problem.anchor)
        while True:
            pulled = PulledProblem(solution, engine.solver, anchor, engine.metric)
            nearest = find_nearest(pulled, several)
            # An interior point runs far out along an unbounded set of solutions.
            size = norm(nearest.point.x) + norm(anchor) + 1
            was_far = nearest.is_found & (norm(solution.point.x) > FAR * size)
            if engine.sub.model.structure.is_affine or not was_far.any():
                break
            # The pull was sized by the derivatives out there, which say nothing of those here.
            at = evaluations_around(engine.sub, nearest.point, anchor)[0]
            solution = Solution(engine.sub, nearest.point, at)
        needs_path = problem.frame.wants_derivatives and problem.structure.needs_path_for_gradient
        points = path_to(pulled, nearest) if needs_path and nearest.is_found.any() else []
        path = [self._attempt.kkt_point(engine.view.lowered(one), pull) for one, pull in points]
        return engine.finished(nearest.point, several), nearest.is_found, tuple(path)
