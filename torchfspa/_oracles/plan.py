"""Runs the methods of `table.py` in turn, each on the instances that the last one left."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from .._fspa.oracle import Proposal
from .._linalg.compilation import kernels
from .._linalg.time_limit import is_limited, require_time
from .._methods.attempt import Attempt, Progress
from .._methods.engine import Engine
from .._methods.engine_choice import DOES_NOT_FIT, Engines
from .._methods.forward_backward import ForwardBackward
from .._methods.subproblem import Point
from .._result import Status
from .._solution.no_solution import NoSolution
from .._solution.stage import Answer, SolutionStage
from .table import Row, rows_for

_COSTLY = 5  # times the first-order steps; a Newton method that dear is not spent on a lost cause


class Plan:
    """Each call of `propose` gives every running instance the next methods that it has not had."""

    def __init__(self, attempt: Attempt, values_only: bool = False) -> None:
        self._attempt, self._problem = attempt, attempt.problem
        self._values_only = values_only or not attempt.problem.structure.is_differentiable
        self._stage, self._no_solution = SolutionStage(attempt), NoSolution(attempt)
        self._begin()

    def _begin(self) -> None:
        structure = self._problem.structure
        structure = structure.without_derivatives() if self._values_only else structure
        self._engines = Engines(self._attempt, structure)
        self._unlisted = rows_for(self._attempt, self._engines, self._values_only)
        self._rows: list[Row] = []
        self._next = torch.zeros_like(self._problem.status)  # each instance's first untried row
        self._answer: Answer | None = None
        self._may_leave_unmoved = False

    def _row(self, place: int) -> Row | None:
        if place == len(self._rows) and (row := next(self._unlisted, None)) is not None:
            self._rows += [row] * row.entry.turns
        return self._rows[place] if place < len(self._rows) else None

    def propose(self, running: Tensor) -> Proposal:
        if (again := self._other_version(running)) is not None:
            return again
        left = self._work_through(running)
        if self._answer is None:  # no method had the time, or could run
            self._answer = self._nothing_found(running)
        answer, problem = self._answer, self._problem
        # If every method claims what the verdict denies, they may have had the wrong problem.
        is_refuted = left is not None and bool((left & (answer.progress == Progress.SOLVED)).any())
        if self._no_solution.reconciled is not None:
            problem.structure, problem.models = self._no_solution.take_reconciled(), {}
            self._begin()
            return self.propose(running)
        if problem.structure.is_inferred and (is_refuted or not self._is_confirmed(running)):
            problem.structure, problem.models = problem.structure.cautious(), {}
            self._begin()
            return self.propose(running)
        self._may_leave_unmoved = True
        return self._proposal(answer)

    def _proposal(self, answer: Answer, may_move: bool = True) -> Proposal:
        # For a sparse problem, the search for a Slater point would cost as much as the solve.
        if self._problem.given_slater is None and self._engines.has_factorised_sparsely:
            may_move = False
        flags = answer.is_nearest, answer.is_unique, may_move
        return self._attempt.proposal(answer.point, *flags, answer.path)

    def _other_version(self, running: Tensor) -> Proposal | None:
        """Of an answer that the verdict has rejected, if one needs no more solving."""
        answer = self._answer
        if answer is None:
            return None
        rejected = running & (answer.progress == Progress.SOLVED)
        may_leave_unmoved, self._may_leave_unmoved = self._may_leave_unmoved, False
        if may_leave_unmoved and self._problem.known_interior and rejected.any():
            # Towards a shallow Slater point, correcting a rounding error can spoil the answer.
            return self._proposal(answer, may_move=False)
        if answer.spare is not None:
            first = replace(answer, point=answer.spare, is_nearest=answer.is_unique)
            self._answer = replace(first, spare=None, path=())
            if (rejected & ~answer.is_unique).any():
                return self._proposal(self._answer)
        return None

    def _work_through(self, running: Tensor) -> Tensor | None:
        """Returns the instances that have had every method, or None if none has."""
        left, place = running, 0
        while (row := self._row(place)) is not None:
            todo, place = left if self._answer is None else left & (self._next <= place), place + 1
            if self._answer is not None:
                todo = self._suited(row, place, todo)
                if not todo.any():
                    continue
            if not self._run(row, todo, self._may_pass_on(row, place)):
                continue
            assert self._answer is not None
            self._next = self._next.masked_fill(todo, place)
            is_settled = (self._answer.progress == Progress.SOLVED) | self._is_last_resort(row)
            left = left & ~(todo & is_settled & ~self._answer.is_open)
            left = left & (self._problem.status == 0)
            if not left.any() or self._attempt.out_of_time() or self._no_solution.reconciled:
                return None
        self._repeat(left)
        return left

    def _suited(self, row: Row, place: int, todo: Tensor) -> Tensor:
        assert self._answer is not None
        if place > 1 and row is self._rows[place - 2]:
            todo = todo & ~self._answer.is_open & (row.method is not None)
            if isinstance(row.method, Engine):
                return todo & row.method.has_another_turn
            # Steps that solved an instance too roughly for the verdict go on.
            return todo & (self._answer.progress == Progress.SOLVED)
        if row.choice is None:  # these cannot settle which solution is nearest
            return todo & ~self._answer.is_open
        return todo

    def _is_last_resort(self, row: Row) -> bool:
        """It does a bounded amount of work, and goes on from there after each verdict."""
        if row.choice is None:
            return self._values_only and not self._engines.choices
        return row.choice.smooths

    def _repeat(self, left: Tensor) -> None:
        rows = [row for row in self._rows if row.method and self._is_last_resort(row)]
        for row in [row for row in rows if not row.choice or self._engines.is_useful(row.choice)][
            -1:
        ]:
            if (todo := self._no_solution.worth_more_work(left)).any():
                self._run(row, todo, may_pass_on=False)

    def _may_pass_on(self, row: Row, place: int) -> bool:
        """Whether a later method could better tell one solution from many."""
        if row.choice is None:
            return not self._values_only or bool(self._engines.choices)
        choices = self._engines.choices
        later = choices[choices.index(row.choice) + 1 :]
        has_better = any(choice.is_exact and self._engines.is_useful(choice) for choice in later)
        return has_better and not row.choice.is_exact

    def _start_for(self, row: Row, todo: Tensor) -> Point | None:
        if self._answer is None:
            return self._attempt.warm_point()
        # A point at which another method gave up is a worse start than a fresh one.
        is_fresh = row.method is None and (todo & (self._answer.progress == Progress.FAILED)).any()
        return None if is_fresh else self._answer.point

    def _run(self, row: Row, todo: Tensor, may_pass_on: bool) -> bool:
        """Returns whether the method applied."""
        if row.choice is not None and not self._engines.is_useful(row.choice):
            return False
        started = time.monotonic()
        try:
            with self._attempt.state.steps.timing(row.entry.name):
                new = self._answer_by(row, todo, may_pass_on)
        except DOES_NOT_FIT as error:
            if row.choice is not None:
                self._engines.discard(row.choice, error)
            return False
        if row.entry.has_kernel and todo.is_cpu and not is_limited() and (found := kernels()):
            found.missed_for(time.monotonic() - started)
        if new is None:
            return False
        if (old := self._answer) is not None:
            # A solution stands until another takes its place.
            new = new.where(todo & ((new.progress == Progress.SOLVED) | ~old.is_open), old)
        self._answer = new
        return True

    def _answer_by(self, row: Row, todo: Tensor, may_pass_on: bool) -> Answer | None:
        problem = self._problem
        if row.entry.is_dense:
            require_time(row.seconds)
        if row.choice is not None and row.choice.smooths and row.method is None and self._answer:
            self._no_solution.search(self._last_exact_engine(), todo & ~self._answer.is_open)
            if not (todo := todo & (problem.status == 0)).any():
                return self._answer
        start = self._start_for(row, todo)
        row.method = row.method or row.entry.build(self._attempt, row.allowance)
        outcome = row.method(start, todo)
        if outcome is None:
            return None
        is_first_order = isinstance(row.method, ForwardBackward)
        problem.suits_first_order = is_first_order and (
            self._answer is None or problem.suits_first_order
        )
        engine = row.method if isinstance(row.method, Engine) else None
        is_final = engine is not None or (is_first_order and row.allowance > _COSTLY * row.seconds)
        outcome = self._no_solution.inspect(outcome, todo, engine, is_final)
        return self._stage.examine(outcome, row.method, may_pass_on)

    def _last_exact_engine(self) -> Engine | None:
        rows = [
            row
            for row in self._rows
            if row.choice and row.choice.is_exact and self._engines.is_useful(row.choice)
        ]
        engines = [row.method for row in rows if isinstance(row.method, Engine)]
        return engines[-1] if engines else None

    def _nothing_found(self, running: Tensor) -> Answer:
        problem, none = self._problem, torch.zeros_like(running)
        problem.failing(running, Status.TIME_LIMIT)
        point = Point.cold(problem.start, problem.structure.row_count)
        return Answer(point, none.long(), none, none, none)

    def _is_confirmed(self, running: Tensor) -> bool:
        """A branch on x's values can make a function look affine where it was examined."""
        assert self._answer is not None
        running = running & (self._problem.status == 0)
        for model in self._problem.models.values():
            same = model.confirms(self._answer.point.x.to(model.start.dtype))
            if same is not None and (running & ~same).any():
                return False
        return True
