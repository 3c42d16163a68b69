"""The default oracle's methods: when each applies, and about what it costs.

`_TABLE` lists the methods for special structure. `turns_for` merges those that apply, by their
cost, with the Newton methods of `engine_choice.py`, and `plan.py` runs them in that order.
Estimates are in seconds, for the forward and the backward pass together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, partial
from typing import Any, NamedTuple

from torch import Tensor

from .._linalg.compilation import has_kernels_for
from .._linalg.limits import MOST_ENTRIES
from .._linalg.sparse import Sparse
from .._linalg.time_limit import require_time
from .._methods.attempt import Attempt, Outcome
from .._methods.direct import closed_form, pivoting
from .._methods.engine import Engine
from .._methods.engine_choice import Choice, Engines
from .._methods.forward_backward import ForwardBackward
from .._methods.peaceman_rachford import peaceman_rachford
from .._methods.resolvents import has_closed_form
from .._methods.subproblem import Point
from .._problem.costs import CALL, FLOP, Costs
from .._problem.problem import Problem

Method = Callable[[Point | None, Tensor], Outcome | None]  # None if it turns out not to apply
_USUAL_STEPS = 60  # of a first-order method, forward and backward together
_MOST_STEPS = 2000  # where only the slowest method can follow them
_KERNEL_FLOP = 5e-10  # in the compiled kernel's loops, which are not blocked
_COSTLY = 5  # times the first-order steps


class Takes(Enum):
    """Which of the instances that are left a method is given."""

    UNSOLVED = auto()  # those without a solution that the verdict accepts
    REJECTED = auto()  # of those, the ones that an earlier method took for solved
    ALL = auto()  # also those that are solved, but may have other solutions


@dataclass
class Turn:
    """One turn of one method, for one problem."""

    name: str
    method: Callable[[], Method | None]  # builds it when first asked; None if it is not needed
    takes: Takes = Takes.UNSOLVED
    choice: Choice | None = None  # of a Newton method
    # It takes only what the same method's last turn left, and starts from where that stopped.
    resumes: bool = False
    # It does bounded work. So once the turns are used up, it goes on after each verdict until the
    # loop gives up.
    is_last_resort: bool = False
    # A later method has better matrices, so a solution that is not shown unique is left to it.
    defers_uniqueness: bool = False
    # If it fails along a ray of escape, no later method is tried.
    trusts_rays: bool = False
    has_kernel: bool = False  # the `fast` extra speeds it up


def _closed_form_seconds(problem: Problem, costs: Costs) -> float | None:
    """A diagonal affine operator over a set whose projection has a closed form."""
    structure = problem.structure
    is_diagonal = all(part.is_affine and part.is_entrywise for part in structure.fields)
    has_more_equalities = structure.inequalities and problem.equality is not None
    return 0.0 if structure.simple_set and is_diagonal and not has_more_equalities else None


def _splitting_seconds(problem: Problem, costs: Costs) -> float | None:
    """One matrix for the whole batch, over a box: an inverse, then a product for each step."""
    structure, n = problem.structure, costs.n
    is_box = structure.bounds and not structure.rows and not structure.kinks
    if not (structure.is_affine and is_box and costs.matrices == 1 and n**2 <= MOST_ENTRIES):
        return None
    step = 2 * CALL + 2 * FLOP * costs.batch * n**2
    return costs.jacobian + 4 * FLOP * n**3 + 1.5 * _USUAL_STEPS * step


def _pivoting_seconds(problem: Problem, costs: Costs) -> float | None:
    """An affine problem: a factorisation, then an update for each constraint that enters."""
    structure, n = problem.structure, costs.n
    m = costs.rows + n * bool(structure.bounds)
    entries = costs.matrices * n**2 + m**2
    if not structure.is_affine or structure.kinks or entries > MOST_ENTRIES:
        return None
    if not has_kernels_for(problem.start):  # in torch, a factorisation for each of a few rounds
        rounds = 3 * (30 * CALL + 4 * FLOP * costs.batch * m**3)
        return (
            costs.jacobian + 3 * FLOP * costs.matrices * n**3 + 200 * CALL + rounds if m else None
        )
    active = min(n, m) / 2
    updates = costs.batch * (active**2 * (active + m) + 20 * n**2)
    return costs.jacobian + _KERNEL_FLOP * (costs.matrices * n**3 / 3 + updates)


def _first_order_seconds(problem: Problem, costs: Costs) -> float | None:
    """Any operator, if the constraint and any prox have a closed form.

    A sparse matrix usually comes from a mesh, where a small residual still hides a large error.
    """
    declared = (part.jacobian for part in problem.structure.fields if part.is_affine)
    if any(matrix and isinstance(matrix(problem.start), Sparse) for matrix in declared):
        return None
    return _USUAL_STEPS * costs.first_order_step if has_closed_form(problem) else None


class _Entry(NamedTuple):
    name: str
    estimate: Callable[[Problem, Costs], float | None]  # None where the method does not apply
    method: Callable[..., Any]


_TABLE = (
    _Entry("closed form", _closed_form_seconds, closed_form),
    _Entry("splitting", _splitting_seconds, peaceman_rachford),
    _Entry("pivoting", _pivoting_seconds, pivoting),
    _Entry("first order", _first_order_seconds, ForwardBackward),
)


def turns_for(attempt: Attempt, engines: Engines, values_only: bool) -> Iterator[Turn]:
    """Before each Newton method come the table's methods that are cheaper than it.

    The turns are made as they are needed. Listing the Newton methods may trace kinks, and which
    turns are still worth having depends on what has run.
    """
    problem = attempt.problem
    costs = Costs.of(problem.structure, problem.start)
    newton = costs.newton(costs.forms(attempt.dense)[0])
    waiting: list[tuple[float, _Entry]] = []
    if values_only:  # a Jacobian from differences costs 2 n values, so the steps always go first
        yield from _first_order_turns(attempt, costs, None, is_alone=not engines.choices)
    elif attempt.dense is None:
        timed = ((entry.estimate(problem, costs), entry) for entry in _TABLE)
        waiting = [(seconds, entry) for seconds, entry in timed if seconds is not None]
        if problem.frame.analysis.rest:
            waiting = [pair for pair in waiting if pair[1].method is not ForwardBackward]
        waiting.sort(key=lambda pair: pair[0])

    def cheaper_than(limit: float) -> Iterator[Turn]:
        """Once an exact Newton method has run, these could add nothing."""
        while waiting and waiting[0][0] <= limit and engines.last_exact is None:
            seconds, entry = waiting.pop(0)
            if entry.method is ForwardBackward:
                following = min([newton, *(later for later, _ in waiting)])
                yield from _first_order_turns(
                    attempt, costs, None if problem.structure.kinks else following
                )
                continue
            method = partial(_direct, entry.method, attempt, seconds)
            yield Turn(entry.name, method, has_kernel=entry.method is pivoting)
            if entry.method is pivoting and not _is_costly(newton, costs):
                waiting.clear()  # what it leaves is singular or worse, and needs Newton steps

    yield from cheaper_than(newton)
    for choice in engines.choices:
        yield from cheaper_than(engines.seconds(choice))
        yield from _newton_turns(engines, choice)


def _is_costly(seconds: float, costs: Costs) -> bool:
    """Whether a method is too dear to be spent on what looks like a lost cause."""
    return seconds > _COSTLY * _USUAL_STEPS * costs.first_order_step


def _direct(method: Callable[..., Outcome | None], attempt: Attempt, seconds: float) -> Method:
    require_time(seconds)
    return partial(method, attempt)


def _first_order_turns(
    attempt: Attempt, costs: Costs, following: float | None, is_alone: bool = False
) -> Iterator[Turn]:
    """`following` is the estimate for the next method, or None if only a slow one can follow.

    The steps may spend twice that, since they also make the backward pass cheaper. Their later
    turns are for points that the verdict found too rough.
    """
    if following is None:
        most_steps: float = _MOST_STEPS
    else:
        most_steps = max(_USUAL_STEPS, 2 * following / costs.first_order_step)
    first = Turn(
        "first order",
        cache(partial(ForwardBackward, attempt, most_steps)),
        is_last_resort=is_alone,
        defers_uniqueness=not is_alone,
        trusts_rays=following is None or _is_costly(following, costs),
        has_kernel=True,
    )
    yield first
    yield from [replace(first, takes=Takes.REJECTED, resumes=True)] * 2


def _newton_turns(engines: Engines, choice: Choice) -> Iterator[Turn]:
    """Active-set steps, and then an interior point; or else the method of multipliers."""

    def first_turn() -> Engine | None:
        return engines.engine(choice) if engines.is_useful(choice) else None

    def second_turn() -> Engine | None:
        return engine if (engine := first_turn()) and engine.has_another_turn else None

    first = Turn(
        "Newton",
        first_turn,
        Takes.ALL,
        choice,
        defers_uniqueness=not choice.is_exact and engines.has_exact_after(choice),
        trusts_rays=True,
        is_last_resort=choice.smooths,
    )
    yield first
    if choice.is_exact:
        yield replace(first, method=second_turn, resumes=True)
    elif choice.smooths and first.defers_uniqueness:  # a near miss is not worth the slow lifting
        yield replace(first, takes=Takes.REJECTED, resumes=True)
