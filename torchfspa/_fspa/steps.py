"""Counting and timing the steps of an oracle's methods, and tracing them for those who listen."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._kinks.treatments import Selection
from .._linalg.vectors import finite_or, largest
from .._problem.problem import Problem
from .cuts import Cut, finished_cut
from .error_bounds import gap_bound
from .monitor import Monitor
from .oracle import Proposal
from .verdict import judge


class Steps:
    def __init__(
        self, problem: Problem, monitor: Monitor, tol: float, diameter: float | None
    ) -> None:
        self._problem, self._monitor, self._tol, self._diameter = problem, monitor, tol, diameter
        self.counts: dict[str, int] = {}
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0) + time.monotonic() - started

    def took(
        self, method: str, current: Callable[[], Proposal] | None = None, **more: Tensor | float
    ) -> None:
        """One step. `current` gives the point after it, and is called only if someone listens."""
        self.counts[method] = self.counts.get(method, 0) + 1
        self._monitor.step(method, self.counts[method])
        if self._monitor.hears_steps and current is not None:
            proposal, among = current(), self._problem.status == 0
            cut = finished_cut(self._problem, proposal, move=False)
            selection = proposal.selection or Selection()
            verdict = judge(self._problem, cut, selection, self._tol, among, proposal.finish)
            self.trace(cut, verdict.residual, **more)

    def trace(self, cut: Cut, residual: Tensor, **more: Tensor | float) -> None:
        if self._monitor.hears_steps:
            self._monitor.inner(residual=residual, **self.figures(cut), **more)

    def figures(self, cut: Cut) -> dict[str, Tensor]:
        """The violation at the cut's point, and an upper bound on the Minty gap there."""
        problem, y = self._problem, cut.y
        reach = torch.maximum(problem.distance(y), problem.distance(y - problem.anchor))
        gap = gap_bound(problem.dual_norm(cut.normal), cut.offset, self._diameter or reach)
        violation = finite_or(largest(problem.constraint.outputs(y)), torch.inf).clamp(min=0)
        return {"feasibility": violation, "minty_gap": gap}
