"""Finding a start at which the operator is finite, and the variables that it pins to a bound."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.vectors import choose, total_of
from .._problem.problem import Problem
from .._problem.structure import Side, Structure
from .._result import Status
from .bounds import well_inside
from .simple_sets import BoxSet


def enter_domain(problem: Problem) -> tuple[Problem, list[Tensor]]:
    """The problem with a start at which the operator is finite, and its parts' values there.

    An infinite force that pushes a variable onto a bound may be a mask, a singularity or an
    overflow. Only a mask is the same at a second point, of ordinary size and away from the bounds.
    """
    parts, start = problem.parts, problem.start
    sizes = (total := total_of(values := parts.checked_values(start))).abs()
    if float(sizes.max()) < torch.inf:
        is_plain = not (parts.proxes or parts.potentials or parts.weigh)
        return replace(problem, start_sizes=sizes, start_value=total if is_plain else None), values
    lower, upper = problem.structure.bounds.limits(total)
    finite, pinned = sizes.amax(-1) < torch.inf, torch.zeros_like(total, dtype=torch.bool)
    for other in _other_starts(replace(problem, start_sizes=sizes)):
        start, before = choose(finite, start, other), total
        total = total_of(values := parts.checked_values(start))
        pushes = (total.isposinf() & lower.isfinite()) | (total.isneginf() & upper.isfinite())
        pinned = pushes & ((total == before) | before.isnan()) & (lower <= upper)
        sizes = total.masked_fill(pinned, 0).abs()
        if (finite := sizes.amax(-1) < torch.inf).all():
            break
    problem.findings.fail(~finite, Status.NOT_FINITE)
    problem = replace(problem, start=start, start_sizes=sizes)
    if pinned.any():
        structure = _pinned(problem.structure, pinned, torch.where(total > 0, lower, upper))
        problem = _with_room_checked(replace(problem, structure=structure), pinned)
    return problem, values


def _other_starts(problem: Problem) -> Iterator[Tensor]:
    """From the cheapest. The last are where logarithms and determinants are usually defined."""
    bounds, start = problem.structure.bounds, problem.start
    yield well_inside(bounds, start / start.abs().amax(-1, True).clamp(min=1))
    yield well_inside(bounds, start)
    yield problem.slater
    ones = torch.ones_like(start)
    yield bounds.clip(ones)
    yield bounds.clip(ones / (start.shape[-1] + 1))  # in the unit cube, under the simplex
    if (side := round(start.shape[-1] ** 0.5)) ** 2 == start.shape[-1]:
        yield bounds.clip(ones[:, :side].diag_embed().flatten(1))


def _pinned(structure: Structure, pinned: Tensor, limit: Tensor) -> Structure:
    """Close both bounds of those variables on the limit."""
    bounds, sides = structure.bounds, []
    for side, old in zip((bounds.lower, bounds.upper), bounds.limits(limit), strict=True):
        unused = Side(old, torch.zeros_like(old, dtype=torch.long), torch.inf)
        sides.append(replace(side or unused, limit=limit.where(pinned, old), span=None))
    closed = replace(bounds, lower=sides[0], upper=sides[1])
    simple = BoxSet(closed) if isinstance(structure.simple_set, BoxSet) else structure.simple_set
    return replace(
        structure, has_whole_members=False, bounds=closed, pinned=pinned, simple_set=simple
    )


def _with_room_checked(problem: Problem, pinned: Tensor) -> Problem:
    """An equality may be left with no variable to satisfy it, as in a row that is all padding."""
    if problem.equality is None:
        return problem
    x = problem.structure.bounds.clip(problem.start)
    excess, terms = problem.equality(x), problem.equality.matrix.sizes(x)
    is_stuck = problem.equality.matrix.sizes((~pinned).to(x.dtype)) == 0
    is_empty = (is_stuck & (excess.abs() > problem.precision.tol * terms)).any(-1)
    if (is_empty := is_empty & pinned.any(-1)).any():
        problem.findings.fail(is_empty, Status.INFEASIBLE)
        problem.findings.notes.append("A mask of infinities holds every variable of some equality.")
    return replace(problem, start=choose(is_empty, x, problem.start))
