"""Evidence that an instance has no solution, so that no more methods are spent on it."""

from torch import Tensor

from .._methods.attempt import Attempt, Outcome
from .._methods.engine import Engine
from .._result import Status
from .escape import escape_direction

_MOST_LISTED = 6


class NoSolution:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem

    def inspect(self, outcome: Outcome, todo: Tensor) -> None:
        pass

    def worth_more_work(self, todo: Tensor) -> Tensor:
        return todo

    def search(self, engine: Engine | None, todo: Tensor) -> None:
        problem = self._problem
        if not todo.any() or problem.out_of_time():
            return
        todo = todo & problem.interior.is_usable
        if engine is None or not todo.any():
            return
        start = engine.first_point(None)[0]
        escapes, direction = escape_direction(engine.sub, engine.solver, start, todo, engine.metric)
        if escapes.any():
            problem.failing(escapes, Status.DIVERGED)
            instance = int(escapes.nonzero()[0])
            ray = direction[instance, : problem.start.shape[-1]]
            index = ray.abs().topk(min(_MOST_LISTED, len(ray))).indices.sort().values.tolist()
            entries = ", ".join(f"x[{i}] {float(ray[i]):+.2g}" for i in index if abs(ray[i]) > 1e-3)
            problem.notes.append(
                f"In instance {instance}, the direction of escape is mainly: {entries}."
            )
