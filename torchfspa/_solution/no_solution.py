"""Evidence that an instance has no solution, so that no more methods are spent on it.

A method that fails usually leaves some: multipliers that add the constraints up to a contradiction,
or a point far out along a ray. Each is tested on the user's own functions. Only if neither holds
are the slower searches made, for a feasible point and along the Tikhonov path.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.limits import FAR
from .._linalg.precision import widest_dtype
from .._linalg.vectors import all_of, any_of, dot, finite_or, largest, norm, ratio
from .._methods.attempt import Attempt, Outcome
from .._methods.engine import Engine
from .._methods.subproblem import Point
from .._problem.autodiff import vjp
from .._problem.conflicts import MOST_LISTED, check_equalities, note_conflict
from .._problem.jacobians import products
from .._problem.problem import Problem
from .._problem.products import operator_products
from .._problem.structure import Structure
from .._problem.upstream import leaf
from .._result import Status
from .convexity import above_a_chord
from .curvature import FEW_STEPS, falls_somewhere
from .escape import EXACT, Ray, follow_ray, rays_of_tikhonov_path


class NoSolution:
    def __init__(self, attempt: Attempt, has_checked_equalities: bool = False) -> None:
        self._problem, self._tol = attempt.problem, attempt.tol
        self.has_checked_equalities = has_checked_equalities
        self.reconciled: Structure | None = None  # the methods should start again with this one

    def inspect(
        self, outcome: Outcome, todo: Tensor, engine: Engine | None, trusts_rays: bool
    ) -> Outcome:
        """The outcome, less any claim that evidence refutes. `engine` is its method, if Newton's.

        Far enough out, any point looks like a solution by a relative error, so those count too.
        Rays are not always trusted: a Newton method may yet find a very distant solution, or
        one that an operator which is not monotone has elsewhere.
        """
        problem = self._problem
        if not trusts_rays and todo.is_cpu and all_of(outcome.solved):
            return outcome
        suspect = todo & ~outcome.solved
        if trusts_rays:
            size = norm(problem.start).clamp(min=1)
            suspect = suspect | (todo & ~(norm(outcome.point.x) < FAR * size))
        if not any_of(suspect):
            return outcome
        if not problem.structure.is_affine or (suspect & ~outcome.solved).any():
            self._look(outcome.point, suspect, engine, trusts_rays)
        else:
            x = outcome.point.x.to(widest_dtype(todo.device))
            self._conclude(follow_ray(problem, x, x - problem.start), suspect)
        is_open = problem.status == 0
        near = None if outcome.near is None else outcome.near & is_open
        return replace(outcome, solved=outcome.solved & is_open, near=near)

    def _look(self, point: Point, failed: Tensor, engine: Engine | None, trusts_rays: bool) -> None:
        problem = self._problem
        if problem.equality is not None and not self.has_checked_equalities:
            self.has_checked_equalities = True
            if (missed := check_equalities(problem, self._tol)) is not None:
                self.reconciled = problem.structure.with_equalities_less(missed)
                return
            failed = failed & (problem.status == 0)
        point = point.to(widest_dtype(point.x.device))
        if problem.structure.inequalities:
            conflicts, weights = _contradiction(problem, point, self._tol)
            if (failed & conflicts).any():
                note_conflict(problem, failed & conflicts, "pieces", weights)
            if not (failed := failed & ~conflicts).any():
                return
        is_last_fast = engine is not None and not engine.has_another_turn
        if is_last_fast and not (failed := self._convex_among(failed)).any():
            return
        is_suspect = self._not_monotone(failed)
        if trusts_rays:  # what is not monotone still gets its one attempt from an interior point
            waits = is_suspect & (engine is not None and engine.has_another_turn)
            self._conclude(follow_ray(problem, point.x, point.x - problem.start), failed & ~waits)
        failed = failed & ~is_suspect & (problem.status == 0)
        if engine is not None and engine.has_another_turn and failed.any():
            for ray in rays_of_tikhonov_path(problem, engine, failed, is_thorough=False):
                self._conclude(ray, failed)

    def _convex_among(self, failed: Tensor) -> Tensor:
        """The others end here, since no slower method would mend a concave constraint."""
        problem = self._problem
        bends = failed & above_a_chord(problem, problem.start, norm(problem.anchor))
        problem.findings.fail(bends, Status.NOT_CONVEX)
        return failed & ~bends

    def _not_monotone(self, todo: Tensor) -> Tensor:
        problem = self._problem
        fields = problem.structure.single_valued
        if (
            problem.findings.not_monotone is not None
            and not (todo & ~problem.findings.not_monotone).any()
        ):
            return problem.findings.not_monotone
        if not fields or not all(part.order == 2 for part in fields) or problem.unseen_kinks:
            return torch.zeros_like(todo)  # a matrix of differences across a jump shows nothing
        jacobian = operator_products(problem.structure, problem.start).linear.hessian
        return problem.findings.note_not_monotone(
            falls_somewhere(problem, jacobian, problem.start, todo, FEW_STEPS)
        )

    def worth_more_work(self, todo: Tensor) -> Tensor:
        """Of the last method. On a kink that tracing does not know, the cuts take over instead."""
        if self._problem.unseen_kinks:
            self._problem.findings.fail(todo, Status.STALLED)
        return todo & (self._problem.status == 0)

    def search(self, engine: Engine | None, todo: Tensor) -> None:
        """Before the slowest method: is the set empty, or do pulled solutions run away?"""
        problem = self._problem
        if not todo.any() or problem.out_of_time() or not (todo := self._convex_among(todo)).any():
            return
        todo = todo & problem.interior.is_usable
        if problem.unseen_kinks:  # more Newton steps would only meet those kinks again
            problem.findings.fail(todo & (engine is not None), Status.STALLED)
            return
        todo = (
            todo if problem.findings.not_monotone is None else todo & ~problem.findings.not_monotone
        )
        if engine is not None and todo.any():
            for ray in rays_of_tikhonov_path(problem, engine, todo, is_thorough=True):
                self._conclude(ray, todo)

    def _conclude(self, ray: Ray, among: Tensor) -> None:
        problem, escapes = self._problem, among & ray.escapes
        if not escapes.any():
            return
        escapes = escapes & problem.interior.is_usable
        # Without monotonicity a ray proves nothing. One that T merely grazes is not even a hint:
        # every bimatrix game has such rays.
        falls = problem.findings.note_not_monotone(escapes & ray.falls)
        problem.findings.fail(escapes & falls & ray.is_head_on, Status.NOT_MONOTONE)
        escapes = escapes & ~falls
        if not (escapes := escapes & (problem.status == 0)).any():
            return
        instance = int(escapes.nonzero()[0])
        problem.findings.fail(escapes, Status.DIVERGED)
        way = ray.direction[instance]
        index = way.abs().topk(min(MOST_LISTED, len(way))).indices.sort().values.tolist()
        entries = ", ".join(f"x[{i}] {float(way[i]):+.2g}" for i in index if abs(way[i]) > 1e-3)
        problem.findings.notes.append(
            f"In instance {instance}, the direction of escape is mainly: {entries}."
        )


def _contradiction(problem: Problem, point: Point, tol: float) -> tuple[Tensor, Tensor]:
    """Farkas's lemma: where weights w >= 0 make sum w_i c_i(x) a constant above zero; and those w.

    For convex pieces, a point at which that sum is above zero and has no slope shows the same.
    """
    structure, count = problem.structure, problem.constraint.count
    of_rows = finite_or(ratio(point.weights, largest(point.weights.abs())[:, None]))
    of_rows = of_rows * (of_rows.abs() > EXACT**1.5)
    of_equalities = of_rows[:, structure.inequalities :]
    x = leaf(problem.start.to(point.x.dtype))
    with torch.enable_grad():
        values = torch.cat(
            [problem.pieces(x), problem.equality(x) if problem.equality else x[:, :0]], -1
        )

    def weighted(force: Tensor | None) -> Tensor:
        return torch.cat(
            [structure.by_piece(of_rows, force, count).clamp(min=0), of_equalities], -1
        )

    weights = weighted(vjp([values], x, [weighted(None)]))  # bounds take what slope they can
    slope = vjp([values], x, [weights])
    terms = products(values, x).sizes(weights, transpose=True)
    total, size = dot(weights, values.detach()), dot(weights.abs(), values.detach().abs())
    is_flat = (slope.abs() <= EXACT * terms).all(-1)
    return is_flat & (total > tol * (size + dot(terms, x.detach().abs()))), weights[:, :count]
