"""The one place that chooses the methods for a problem, and runs each on what the last one left."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from .._fspa.oracle import Proposal
from .._linalg.compilation import has_kernels_for
from .._linalg.forms import Dense
from .._linalg.sparse import Sparse
from .._methods.attempt import Attempt, Outcome
from .._methods.direct import closed_form, pivoting
from .._methods.engine_choice import DOES_NOT_FIT, Choice, Engines
from .._methods.form_choice import DENSE_FIRST, MOST_SMALL_DENSE_ENTRIES
from .._methods.forward_backward import PATIENT, QUICK, STEADY, FirstOrder
from .._methods.peaceman_rachford import peaceman_rachford
from .._methods.resolvents import has_closed_form
from .._methods.subproblem import Point
from .._problem.jacobians import Form

_MOST_PIVOTED = 600  # rows and bounded variables together
_MOST_DUAL_ENTRIES = 2**23
_FEASIBLE = 1e-9
_LEAST_SPLIT = 100  # variables; from here matrix products beat pivoting on a shared matrix


@dataclass(frozen=True)
class Step:
    name: str
    run: Callable[[Point | None, Tensor], Outcome | None]  # None if the method does not fit
    repeats: bool = False  # it goes on from where it stopped


class Plan:
    def __init__(self, attempt: Attempt, values_only: bool = False) -> None:
        self._attempt, self._values_only = (
            attempt,
            values_only or not attempt.problem.structure.is_differentiable,
        )
        self._begin()

    def _begin(self) -> None:
        self._steps = self._special_methods()
        self._has_newton = self._examined = False
        self._next: Tensor | None = None  # for each instance, the first method that it has not had
        self._outcome: Outcome | None = None
        self._last_proposed: Outcome | None = None
        self._repeated: Step | None = None  # for the instances that have had every method

    def _special_methods(self) -> list[Step]:
        attempt, problem = self._attempt, self._attempt.problem
        structure, x, n = problem.structure, problem.start, problem.start.shape[-1]
        if self._values_only:
            method = cache(lambda: FirstOrder(attempt, PATIENT, falls_back=n <= DENSE_FIRST))
            return [
                Step("first order", lambda *given: method()(*given), repeats=n > DENSE_FIRST)
            ] * 2
        if attempt.dense is not None:
            return []
        steps, is_simple = [], has_closed_form(problem)
        has_dual_steps = structure.inequalities and problem.equality is not None
        if (
            structure.simple_set
            and not has_dual_steps
            and all(f.is_affine and f.is_entrywise for f in structure.fields)
        ):
            return [Step("closed form", partial(closed_form, attempt))]
        if structure.is_affine and not structure.kinks:
            pivoted = structure.row_count + n * bool(structure.bounds)
            if (
                not structure.rows
                and structure.bounds
                and _LEAST_SPLIT <= n <= 4 * len(x) * _LEAST_SPLIT**0.5
                and self._may_be_dense()
            ):
                steps.append(Step("splitting", partial(peaceman_rachford, attempt)))
            # Without the kernel, each instance needs a matrix of the size of its dual.
            fits = has_kernels_for(x) or 0 < len(x) * pivoted**2 <= _MOST_DUAL_ENTRIES
            if (
                fits
                and n <= DENSE_FIRST
                and pivoted <= _MOST_PIVOTED
                and len(x) * n**2 <= MOST_SMALL_DENSE_ENTRIES
            ):
                return [*steps, Step("pivoting", partial(pivoting, attempt))]
        if is_simple and not self._is_declared_sparse():
            pace = PATIENT if has_dual_steps else QUICK if n <= DENSE_FIRST else STEADY
            method = cache(lambda: FirstOrder(attempt, pace, falls_back=True))
            steps += [Step("first order", lambda *given: method()(*given))] * 2
        return steps

    def _is_declared_sparse(self) -> bool:
        problem = self._attempt.problem
        return any(
            part.is_affine and part.jacobian and isinstance(part.jacobian(problem.start), Sparse)
            for part in problem.structure.fields
        )

    def _may_be_dense(self) -> bool:
        problem = self._attempt.problem
        matrices = [
            part.jacobian(problem.start) for part in problem.structure.fields if part.jacobian
        ]
        return all(isinstance(matrix, Dense) for matrix in matrices) and (
            bool(matrices) or problem.start.shape[-1] <= DENSE_FIRST
        )

    @cached_property
    def _engines(self) -> Engines:
        structure = self._attempt.problem.structure
        return Engines(
            self._attempt, structure.without_derivatives() if self._values_only else structure
        )

    def _newton(self, choice: Choice, start: Point | None, todo: Tensor) -> Outcome | None:
        problem = self._attempt.problem
        if not self._engines.is_useful(choice):
            return None
        try:
            if choice.smooths and self._outcome is not None and choice != self._engines.choices[0]:
                todo = todo & self._may_have_solution(todo)
                if not todo.any():
                    return None
            # A point at which another method gave up is a worse start than a fresh one.
            is_fresh = self._outcome is not None and not self._engines.has_run(choice)
            if is_fresh and start is not None and (todo & ~(start.error <= 1)).any():
                start = None
            return self._engines.engine(choice)(start, todo & (problem.status == 0))
        except DOES_NOT_FIT as error:
            self._engines.discard(choice, error)
            return None

    def _may_have_solution(self, todo: Tensor) -> Tensor:
        """Before the slowest method, look for evidence that there is none."""
        problem = self._attempt.problem
        if not self._examined and self._outcome is not None:
            # An interior-point method that came this close has met the constraints.
            error = self._outcome.point.error
            self._examined, failed = True, todo & ~((error - 1).abs() <= _FEASIBLE)
            tried = [
                choice
                for choice in self._engines.choices
                if not choice.smooths and self._engines.is_useful(choice)
            ]
            if tried and failed.any() and not self._attempt.out_of_time():
                failed = failed & problem.interior.is_usable
                if failed.any() and tried[-1].form is not Form.IMPLICIT:
                    self._engines.engine(tried[-1]).look_for_escape(failed)
        return problem.status == 0

    def _step(self, index: int) -> Step | None:
        if index >= len(self._steps) and not self._has_newton:
            self._has_newton, choices = True, self._engines.choices
            self._steps += [
                Step("Newton", partial(self._newton, choice), choice.smooths) for choice in choices
            ]
        return self._steps[index] if index < len(self._steps) else None

    def propose(self, running: Tensor) -> Proposal:
        attempt, problem = self._attempt, self._attempt.problem
        outcome, self._last_proposed = self._last_proposed, None
        if outcome is not None and problem.known_interior and (running & outcome.solved).any():
            # Towards a shallow Slater point, correcting a rounding error can spoil the answer.
            return attempt.proposal(outcome, may_move=False)
        if self._outcome is not None and (spare := self._outcome.spare) is not None:
            old = self._outcome
            self._outcome = replace(old, point=spare, is_nearest=old.is_unique, spare=None, path=())
            if (running & old.solved & ~old.is_unique).any():
                return attempt.proposal(self._outcome)
        left, index, is_refuted = running, 0, False
        while (step := self._step(index)) is not None:
            index += 1
            todo = left if self._next is None else left & (self._next < index)
            if (self._next is not None and not todo.any()) or not self._run(step, todo):
                continue
            assert self._outcome is not None
            had = torch.zeros_like(problem.status) if self._next is None else self._next
            self._next = had.masked_fill(todo, index)
            self._repeated = step if step.repeats else self._repeated
            left = left & ~(todo if step.repeats else todo & self._outcome.solved)
            if not left.any() or attempt.out_of_time():
                break
        else:
            # Every method claims what the verdict denies, so they may have had the wrong problem.
            is_refuted = self._outcome is not None and bool((left & self._outcome.solved).any())
            if self._repeated is not None:
                self._run(self._repeated, left)
        assert self._outcome is not None
        if problem.structure.is_inferred and (is_refuted or not self._is_confirmed(running)):
            problem.structure, problem.models = problem.structure.cautious(), {}
            vars(self).pop("_engines", None)
            self._begin()
            return self.propose(running)
        self._last_proposed = self._outcome
        return attempt.proposal(self._outcome)

    def _run(self, step: Step, todo: Tensor) -> bool:
        old = self._outcome
        with self._attempt.state.steps.timing(step.name):
            new = step.run(self._attempt.warm_point() if old is None else old.point, todo)
        if new is not None:
            self._outcome = new if old is None else new.where(todo, old)
        return new is not None

    def _is_confirmed(self, running: Tensor) -> bool:
        """A branch on x's values can make a function look affine where it was examined."""
        assert self._outcome is not None
        for model in self._attempt.problem.models.values():
            same = model.confirms(self._outcome.point.x.to(model.start.dtype))
            if same is not None and (running & ~same).any():
                return False
        return True
