"""Giving the instances that stalled on an unseen kink to the cuts, and merging what they find."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._fspa.options import Options
from .._fspa.record import Record
from .._gradient.attach import beside_nan
from .._gradient.functions import Refuse
from .._prepare.setup import Statement
from .._result import Result, Status
from .._torch.modes import Modes
from .rounds import Rounds

NO_GRADIENT = (
    "x is a solution on a kink that torchfspa does not know, and its gradient failed a check, so "
    "those instances get none. Write the function with the kinks that the manual lists."
)
_NO_SECOND = "torchfspa has no second derivatives on a kink that it does not know."


def with_cuts(
    record: Record,
    result: Result,
    options: Options,
    modes: Modes,
    solve: Callable[[Statement, Tensor, Options], Result],
) -> Result:
    """`result` is the record's, with its gradient. `solve` takes a problem on flat vectors."""
    problem, status = record.problem, record.status
    todo = (status == Status.STALLED) | (status == Status.MAX_ITER) | (status == Status.NO_INTERIOR)
    if not todo.any() or not problem.unseen_kinks or problem.out_of_time():
        return result
    quick = Options(max_iter=3, on_failure="ignore")
    rounds = Rounds(
        problem,
        lambda statement, start, nearest: solve(statement, start, replace(quick, nearest=nearest)),
        problem.start,
        options.nearest,
    )
    last = rounds.settle(todo)
    # The verdict adds to that of the last round how far the user's functions are from their cuts.
    residual = torch.maximum(last.result.residual, last.error)
    solved, notes = todo & (residual <= record.tol), result.notes
    if not solved.any():
        return result
    found = replace(last.result, residual=residual, iterations=record.iterations + rounds.count)
    if modes.has_tangents or result.x.requires_grad:
        is_checked = rounds.carry_derivatives(solved)
        exact = replace(
            options, tol=None, max_iter=None, callbacks=(), progress=False, nearest=False
        )
        with modes.differentiating():
            graph = beside_nan(lambda: solve(rounds.with_graphs(), rounds.x, exact), modes)
            is_checked = is_checked & graph.converged
            found = _with_gradient(found, graph, is_checked)
        notes += (NO_GRADIENT,) * bool((solved & ~is_checked).any())
    record.steps.counts["cuts"] = rounds.count
    stated = sum(problem.constraint.output_counts)  # the rounds state the domains too
    found = replace(found, multipliers=found.multipliers[:, :stated])
    with modes.differentiating():
        return replace(result, notes=notes, **_merged(solved, found, result))


def _with_gradient(found: Result, graph: Result, is_checked: Tensor) -> Result:
    """The values of the first result, with the derivatives of the second where they passed."""

    def joined(value: Tensor, other: Tensor) -> Tensor:
        other = other + Refuse.apply(other, 2, _NO_SECOND) if other.requires_grad else other
        return value + torch.where(is_checked[:, None], other - other.detach(), 0)

    names = ("x", "multipliers", "equality_multipliers")
    changes: dict[str, Any] = {
        name: joined(getattr(found, name), getattr(graph, name)) for name in names
    }
    return replace(found, **changes)


def _merged(mask: Tensor, new: Result, old: Result) -> dict[str, Any]:
    names = ["x", "status", "residual", "multipliers", "equality_multipliers", "iterations"]
    merged = {}
    for name in [*names, "nearest", "gap_bound", "distance_bound"]:
        ours, theirs = getattr(new, name), getattr(old, name)
        if ours is not None and theirs is not None:
            chosen = mask.view(-1, *[1] * (ours.dim() - 1))
            merged[name] = torch.where(
                chosen, ours.to(theirs.dtype), theirs.reshape(ours.shape)
            ).view(theirs.shape)
    return merged
