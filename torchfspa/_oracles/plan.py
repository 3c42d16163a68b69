"""Runs the methods of `table.py` in turn, each on the instances that the last one left.

After each method, `no_solution.py` looks at its failures and `stage.py` at its solutions. The plan
pauses as soon as every instance has a candidate, for the loop's verdict. It is then called again
for the instances that the verdict rejected, and gives each the next method that it has not had.

An instance is in one of four states, which `Turn.takes` asks about:

    unsolved        no method has claimed it                   any turn but a REJECTED one
    awaiting proof  solved, but not shown to be unique         only a turn that takes ALL
    rejected        solved, but the verdict disagreed          any turn
    candidate       solved, and not yet judged                 none

Two rules say what a candidate is:

- A solution that still awaits a proof of uniqueness is none. It goes on to a method with matrices.
- Whatever the last resort returns is one, so that the loop sees its progress and can call a stall.

A rejected point may have been spoiled after it was found, so each `Offer` of it comes first.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

from torch import Tensor

from .._fspa.oracle import Proposal
from .._linalg.compilation import kernels
from .._linalg.probing import nearby
from .._linalg.time_limit import WouldOverrun, is_limited
from .._linalg.vectors import all_of, any_of, largest
from .._methods.attempt import Attempt
from .._methods.engine import Engine
from .._methods.engine_choice import DOES_NOT_FIT, Engines
from .._methods.subproblem import Point
from .._problem.jacobians import Form
from .._problem.structure import Structure
from .._result import Status
from .._solution.answer import Answer
from .._solution.no_solution import NoSolution
from .._solution.stage import SolutionStage
from .table import Takes, Turn, turns_for


class Offer(Enum):
    """The forms in which an answer is proposed, in this order. One that adds nothing is skipped."""

    CORRECTED = auto()  # the nearest of many solutions, moved into the set if it is just outside
    UNCORRECTED = auto()  # without that move, which a shallow Slater point magnifies
    AS_FOUND = auto()  # before the search for the nearest solution


class Plan:
    def __init__(self, attempt: Attempt, values_only: bool = False) -> None:
        self._values_only = values_only or not attempt.problem.structure.is_differentiable
        self._rejections = 0  # how often the verdict has sent instances back
        self._begin(attempt, has_checked_equalities=False)

    def _begin(self, attempt: Attempt, has_checked_equalities: bool) -> None:
        self._attempt, self._problem, structure = (
            attempt,
            attempt.problem,
            attempt.problem.structure,
        )
        self._no_solution = NoSolution(attempt, has_checked_equalities)
        usable = structure.without_derivatives() if self._values_only else structure
        self._engines, self._stage = Engines(attempt, usable), SolutionStage(attempt)
        self._coming = turns_for(attempt, self._engines, self._values_only)
        self._turns: list[Turn] = []
        self._had: list[Tensor | None] = []  # for each of those, the instances that it has run on
        self._answer: Answer | None = None
        self._offers: Iterator[Offer] = iter(())  # that are left of it
        self._last_resort: Turn | None = None  # for the instances that have had every turn

    def propose(self, running: Tensor) -> Proposal:
        self._rejections += self._answer is not None
        while True:
            for offer in self._offers:
                if (proposal := self._offer(offer, running)) is not None:
                    return proposal
            if (other := self._solve(running)) is None:
                self._offers = iter(Offer)
            else:
                attempt = self._attempt.with_structure(other)
                self._begin(attempt, self._no_solution.has_checked_equalities)

    def _solve(self, running: Tensor) -> Structure | None:
        """Finds the next answer, or else another reading of the problem to start again with."""
        problem, exhausted = self._problem, self._work_through(running)
        if self._no_solution.reconciled is not None:
            return self._no_solution.reconciled
        if self._answer is None:  # no method could end in time
            problem.findings.fail(running, Status.TIME_LIMIT)
            self._answer = Answer.none(Point.cold(problem.start, problem.structure.row_count))
        if problem.structure.is_inferred and self._was_misread(self._answer, running, exhausted):
            return problem.structure.cautious()
        return None

    def _work_through(self, running: Tensor) -> Tensor | None:
        """Returns the instances that have had every turn, or None if the plan paused first."""
        left, place = running, 0
        while (turn := self._turn(place)) is not None:
            todo, place = self._due(turn, place, left), place + 1
            if todo is None:
                continue
            if not self._run(turn, todo):
                if self._attempt.out_of_time():
                    return None
                continue
            assert self._answer is not None
            had = self._had[place - 1]
            self._had[place - 1] = todo if had is None else had | todo
            is_whole = todo is left and todo.is_cpu and all_of(self._answer.solved)
            if is_whole and not any_of(self._answer.awaits_proof):
                return None
            has_candidate = (self._answer.solved | turn.is_last_resort) & ~self._answer.awaits_proof
            left = left & ~(todo & has_candidate) & (self._problem.status == 0)
            if not left.any() or self._attempt.out_of_time() or self._no_solution.reconciled:
                return None
        if (
            self._last_resort is not None
            and (worth := self._no_solution.worth_more_work(left)).any()
        ):
            self._run(self._last_resort, worth)
        return left

    def _turn(self, place: int) -> Turn | None:
        if place == len(self._turns) and (turn := next(self._coming, None)) is not None:
            self._turns.append(turn)
            self._had.append(None)
        return self._turns[place] if place < len(self._turns) else None

    def _due(self, turn: Turn, place: int, left: Tensor) -> Tensor | None:
        """The instances that this turn takes and have not had it, or None if there are none."""
        if self._answer is None:
            return None if turn.resumes else left
        todo = left
        for had in self._had[place:]:
            todo = todo if had is None else todo & ~had
        if turn.resumes:
            if (before := self._had[place - 1]) is None:
                return None
            todo = todo & before
        if turn.takes is not Takes.ALL:
            todo = todo & ~self._answer.awaits_proof
        if turn.takes is Takes.REJECTED:
            todo = todo & self._answer.solved
        return todo if todo.any() else None

    def _run(self, turn: Turn, todo: Tensor) -> bool:
        """Returns whether the turn's method applied."""
        started, old = time.monotonic(), self._answer
        try:
            with self._attempt.steps.timing(turn.name):
                new = self._answer_by(turn, todo)
        except DOES_NOT_FIT as error:
            if turn.choice is not None:
                self._engines.discard(turn.choice, error)
            return False
        except WouldOverrun as error:  # any later method is slower still
            self._problem.findings.notes.append(str(error))
            self._problem.findings.deadline = started
            return False
        if turn.has_kernel and todo.is_cpu and not is_limited() and (found := kernels()):
            found.missed_for(time.monotonic() - started)
        if new is None:
            return False
        # A solution that only awaits its proof is not given up for a failure.
        self._answer = (
            new if old is None else new.where(todo & (new.solved | ~old.awaits_proof), old)
        )
        if turn.is_last_resort:
            self._last_resort = replace(turn, resumes=True, defers_uniqueness=False)
        return True

    def _answer_by(self, turn: Turn, todo: Tensor) -> Answer | None:
        problem, old = self._problem, self._answer
        if (method := turn.method()) is None:
            return None
        is_slowest_next = turn.is_last_resort and not turn.resumes
        if is_slowest_next and old is not None:
            self._no_solution.search(self._engines.last_exact, todo & ~old.awaits_proof)
            if not (todo := todo & (problem.status == 0)).any():
                return old
        if (outcome := method(self._start_for(turn, todo), todo)) is None:
            return None
        engine = method if isinstance(method, Engine) else None
        outcome = self._no_solution.inspect(outcome, todo, engine, turn.trusts_rays)
        outcome = outcome if engine is None else engine.sharpened(outcome)
        return self._stage.examine(outcome, method, turn.defers_uniqueness, old)

    def _start_for(self, turn: Turn, todo: Tensor) -> Point | None:
        if self._answer is None:
            return self._attempt.warm_point()
        problem, point = self._problem, self._answer.point
        if turn.is_last_resort and turn.resumes and problem.findings.not_monotone is not None:
            # Without monotonicity a method can be trapped, and only another start gets it out.
            x, structure = problem.start.to(point.x.dtype), problem.structure
            elsewhere = nearby(x, x.abs().clamp(min=1) / 2, max(self._rejections - 1, 0))
            fresh = Point.cold(structure.bounds.clip(elsewhere), structure.row_count)
            return fresh.where(problem.findings.not_monotone, point)
        # A point at which another method gave up is a worse start than a fresh one.
        has_failed = todo & ~(self._answer.solved | self._answer.near)
        return point if turn.resumes or not has_failed.any() else None

    def _proposal(self, answer: Answer, may_move: bool = True) -> Proposal:
        # For a sparse problem, the search for a Slater point would cost as much as the solve.
        engine = self._engines.last_exact
        if engine and engine.form is Form.SPARSE and self._problem.given_slater is None:
            may_move = False
        flags = answer.is_nearest, answer.is_unique, may_move
        return self._attempt.proposal(answer.point, answer.linearisation, *flags, answer.path)

    def _offer(self, offer: Offer, running: Tensor) -> Proposal | None:
        answer, problem = self._answer, self._problem
        assert answer is not None
        if offer is Offer.CORRECTED:
            return self._proposal(answer)
        if offer is Offer.UNCORRECTED and problem.findings.interior is not None:
            x = answer.point.x.to(problem.start.dtype)
            is_outside = running & answer.solved & (largest(problem.constraint.outputs(x)) > 0)
            return self._proposal(answer, may_move=False) if is_outside.any() else None
        if offer is Offer.AS_FOUND and answer.as_found is not None:
            first = replace(answer, point=answer.as_found, is_nearest=answer.is_unique)
            self._answer = replace(first, as_found=None, path=())
            was_moved = running & answer.solved & ~answer.is_unique
            return self._proposal(self._answer) if was_moved.any() else None
        return None

    def _was_misread(self, answer: Answer, running: Tensor, exhausted: Tensor | None) -> bool:
        """A branch on x's values can make a function look affine where it was examined.

        A wrong slope shows at once. A wrong bound shows when the verdict rejects a point within
        it. Anything else, such as a wrong offset, shows when no method is left.
        """
        if exhausted is not None and (exhausted & answer.solved).any():
            return True  # every method claims what the verdict denies
        problem, structure = self._problem, self._problem.structure
        running = running & (problem.status == 0)
        if self._rejections and structure.general is not None:
            within_bounds = structure.bounds.clip(answer.point.x.to(problem.start.dtype))
            of_bounds = problem.pieces(within_bounds).index_fill(-1, structure.general, 0)
            if (running & answer.solved & (of_bounds > 0).any(-1)).any():
                return True
        for model in self._attempt.models.values():
            same = model.confirms(answer.point.x.to(model.start.dtype))
            if same is not None and (running & ~same).any():
                return True
        return False
