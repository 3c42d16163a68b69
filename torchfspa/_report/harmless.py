"""What a failed instance returns: a point that cannot ruin the loss or the other layers."""

from dataclasses import replace

import torch

from .._fspa.cuts import minty_cuts
from .._fspa.record import Best, Record
from .._fspa.verdict import judge
from .._kinks.treatments import Selection
from .._linalg.vectors import choose, largest
from .._result import Status

_FAR = 10  # times the size of the start, or of one
_PROMISING = 1e-2  # a point with a smaller residual may be near a solution that is really there


def make_harmless(record: Record) -> None:
    """Where the best point ran away, the start takes its place, moved into the set."""
    if record.all_converged:
        return
    problem, status, best = record.problem, record.status, record.best
    has_none = (status == Status.DIVERGED) | (status == Status.NOT_MONOTONE)
    has_none |= status == Status.INFEASIBLE
    is_lost = has_none | ((status != Status.CONVERGED) & ~(record.residual < _PROMISING))
    is_lost &= ~(largest(record.y.abs()) <= _FAR * largest(problem.start.abs()).clamp(min=1))
    is_lost |= (status == Status.DIVERGED) | (status == Status.NOT_MONOTONE) & (
        largest(problem.constraint.outputs(record.y)) > 0
    )
    if not is_lost.any():
        return
    y = choose(is_lost, problem.start, record.y)
    if problem.constraint.count or problem.equality is not None:
        # The correction leaves alone the instances that are known to have failed.
        stopped = torch.where(is_lost & (status != Status.INFEASIBLE), 0, Status.STOPPED)
        running = replace(problem, findings=replace(problem.findings, status=stopped))
        y = choose(is_lost, running.correct(y), y)
    cut = minty_cuts(problem, y, None)
    verdict = judge(problem, cut, Selection(), torch.inf, is_lost, None)
    none = None if best.is_nearest is None else torch.zeros_like(is_lost)
    record.replace_best(
        ~is_lost, Best(cut, Selection(), verdict.residual, verdict.held, verdict.reach, none, none)
    )
