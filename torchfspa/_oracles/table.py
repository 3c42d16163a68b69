"""The default oracle's methods: when each applies, and about what it costs.

`rows_for` lists those that apply, cheapest first. `plan.py` runs them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from .._linalg.compilation import has_kernels_for
from .._methods.attempt import Attempt, Outcome
from .._methods.direct import closed_form, pivoting
from .._methods.engine_choice import Choice, Engines
from .._methods.forward_backward import ForwardBackward
from .._methods.peaceman_rachford import peaceman_rachford
from .._methods.resolvents import has_closed_form
from .._methods.subproblem import Point
from .._problem.costs import CALL, FLOP, MOST_DENSE_ENTRIES, Costs
from .._problem.problem import Problem

Method = Callable[[Point | None, Tensor], Outcome | None]  # None if it turns out not to apply
_USUAL_STEPS = 60  # of a first-order method, forward and backward together
_MOST_STEPS = 2000  # where nothing else can follow them
_KERNEL_FLOP = 5e-10  # in the compiled kernel's loops, which are not blocked


@dataclass(frozen=True)
class Entry:
    name: str
    seconds: Callable[[Problem, Costs], float | None]  # None where it does not apply
    build: Callable[..., Method]  # from the attempt, and the seconds that it may spend
    is_dense: bool = False  # it forms and factorises the Jacobian
    has_kernel: bool = False  # the `fast` extra speeds it up


@dataclass
class Row:
    """An entry, for one problem."""

    entry: Entry
    seconds: float
    allowance: float = 0.0  # what the next method would cost
    choice: Choice | None = None  # of a Newton method
    method: Method | None = None  # once it is built


def _closed_form(problem: Problem, costs: Costs) -> float | None:
    """A diagonal affine operator over a set whose projection has a closed form."""
    structure = problem.structure
    is_diagonal = all(part.is_affine and part.is_entrywise for part in structure.fields)
    has_more_equalities = structure.inequalities and problem.equality is not None
    return 0.0 if structure.simple_set and is_diagonal and not has_more_equalities else None


def _splitting(problem: Problem, costs: Costs) -> float | None:
    """One matrix for the whole batch, over a box: an inverse, then a product for each step."""
    structure, n = problem.structure, costs.n
    is_box = structure.bounds and not structure.rows and not structure.kinks
    if not (structure.is_affine and is_box and costs.matrices == 1 and n**2 <= MOST_DENSE_ENTRIES):
        return None
    step = 2 * CALL + 2 * FLOP * costs.batch * n**2
    return costs.jacobian + 4 * FLOP * n**3 + 1.5 * _USUAL_STEPS * step


def _pivoting(problem: Problem, costs: Costs) -> float | None:
    """An affine problem: a factorisation, then an update for each constraint that enters."""
    structure, n = problem.structure, costs.n
    m = costs.rows + n * bool(structure.bounds)
    entries = costs.matrices * n**2 + m**2
    if not structure.is_affine or structure.kinks or entries > MOST_DENSE_ENTRIES:
        return None
    if not has_kernels_for(problem.start):  # in torch, a factorisation for each of a few rounds
        rounds = 3 * (30 * CALL + 4 * FLOP * costs.batch * m**3)
        return (
            costs.jacobian + 3 * FLOP * costs.matrices * n**3 + 200 * CALL + rounds if m else None
        )
    active = min(n, m) / 2
    updates = costs.batch * (active**2 * (active + m) + 20 * n**2)
    return costs.jacobian + _KERNEL_FLOP * (costs.matrices * n**3 / 3 + updates)


def _first_order(problem: Problem, costs: Costs) -> float | None:
    """Any operator, if the constraint and any prox have a closed form."""
    return _USUAL_STEPS * costs.first_order_step if has_closed_form(problem) else None


def _direct(method: Callable[..., Outcome | None]) -> Callable[[Attempt, float], Method]:
    return lambda attempt, _: partial(method, attempt)


_TABLE = (
    Entry("closed form", _closed_form, _direct(closed_form)),
    Entry("splitting", _splitting, _direct(peaceman_rachford), is_dense=True),
    Entry("pivoting", _pivoting, _direct(pivoting), is_dense=True, has_kernel=True),
    Entry("first order", _first_order, ForwardBackward, has_kernel=True),
)


def rows_for(attempt: Attempt, engines: Engines, values_only: bool) -> Iterator[Row]:
    """The table's methods and the Newton methods together, in the order of their cost.

    The Newton methods are listed only when they are needed, since that can mean tracing the kinks.
    """
    problem = attempt.problem
    costs = Costs.of(problem.structure, problem.start)
    cheapest_newton = costs.newton(costs.forms(attempt.dense)[0])
    rows: list[Row] = []
    if values_only:  # a Jacobian from differences costs 2 n values, so the steps are patient
        rows = [Row(_TABLE[-1], 0.0, _MOST_STEPS * costs.first_order_step)]
    elif attempt.dense is None:
        timed = [(entry, entry.seconds(problem, costs)) for entry in _TABLE]
        rows = [Row(entry, seconds) for entry, seconds in timed if seconds is not None]
        rows.sort(key=lambda row: row.seconds)
        for place, row in enumerate(rows):
            later = [other.seconds for other in rows[place + 1 :]]
            row.allowance = max(min([*later, cheapest_newton]), row.seconds)
            if problem.structure.kinks:  # the next method is then the slowest
                row.allowance = max(row.allowance, _MOST_STEPS * costs.first_order_step)
    while rows and rows[0].seconds <= cheapest_newton:
        yield rows.pop(0)
    for choice in engines.choices:
        seconds = engines.seconds(choice)
        while rows and rows[0].seconds <= seconds and not engines.has_factorised:
            yield rows.pop(0)
        entry = Entry("Newton", lambda *_: None, lambda *_, choice=choice: engines.engine(choice))
        yield Row(entry, seconds, choice=choice)
