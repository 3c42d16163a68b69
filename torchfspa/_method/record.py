"""The loop's bookkeeping: each instance's best point, status and traces."""

import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import choose, dot, finite_or
from .._problem.problem import Problem
from .._result import Result, Status
from ..certificates import distance_bound, gap_bound
from .cuts import Cut, pick
from .monitor import Monitor
from .options import Options
from .oracle import Iterate, Oracle, Proposal

_MOST_HISTORY_ROWS = 1024
_MOST_HISTORY_ENTRIES = 2**20
_MOST_NON_FINITE_IN_A_ROW = 3


class History:
    """Traces in bounded memory: when full, every other row goes. The last row always stays."""

    def __init__(self, batch: int) -> None:
        self._capacity = min(_MOST_HISTORY_ROWS, max(16, _MOST_HISTORY_ENTRIES // batch))
        self._rows: list[tuple[int, dict[str, Tensor]]] = []
        self._stride = 1

    def add(self, k: int, figures: dict[str, Tensor]) -> None:
        if self._rows and self._rows[-1][0] % self._stride:
            self._rows.pop()
        if len(self._rows) >= self._capacity:
            self._rows, self._stride = self._rows[::2], 2 * self._stride
        self._rows.append((k, figures))

    def stacked(self, batch: tuple[int, ...], device: torch.device) -> dict[str, Tensor]:
        traces = {"k": torch.tensor([k for k, _ in self._rows], dtype=torch.long, device=device)}
        for name in self._rows[-1][1] if self._rows else ():
            traces[name] = torch.stack([row[name] for _, row in self._rows]).reshape(-1, *batch)
        return traces


class Record:
    def __init__(
        self, problem: Problem, oracle: Oracle, options: Options, monitor: Monitor
    ) -> None:
        self.problem, self._options, self._monitor = problem, options, monitor
        self.tol = options.tolerance(problem.anchor.dtype)
        self._max_iter = options.max_iter or oracle.max_iter
        self._patience = options.patience or oracle.patience
        self._diameter, self._modulus = options.diameter, options.modulus
        self._history = History(len(problem.anchor))

        self.status = torch.where(problem.status == 0, Status.MAX_ITER, problem.status)
        self.iterations = self._idle = self._non_finite = torch.zeros_like(problem.status)
        self.x, self.y = problem.anchor, problem.slater
        self.residual = self._milestone = torch.full_like(self.y[:, 0], torch.inf)
        self.farthest = torch.zeros_like(self.residual)
        self.weights = self.y.new_zeros(len(self.y), problem.constraint.count)
        self.selection = Selection()
        self._normal, self._offset = torch.zeros_like(self.y), self.residual

    def first_state(self, warm: dict[str, Any]) -> Iterate:
        self._monitor.start(self._max_iter)
        return Iterate(
            k=0,
            x=warm.get("x", self.x),
            y=warm.get("y", self.y),
            weights=warm.get("weights"),
            residual=self.residual,
            winner=None,
            running=self.problem.status == 0,
            tol=self.tol,
            nearest=self._options.nearest,
            report=self._monitor.inner,
            _deadline=self._monitor.started + (self._options.time_limit or math.inf),
            _warm=warm,
        )

    def advance(
        self,
        state: Iterate,
        x: Tensor,
        proposal: Proposal,
        cut: Cut,
        winner: Tensor | None,
        residual: Tensor,
        violation: Tensor,
    ) -> Iterate:
        """Take in one iteration, tell the listeners, and return the state for the next."""
        problem, ran = self.problem, state.running
        selection = proposal._selection or Selection()
        if winner is not None:
            selection = selection.map(lambda tensor: pick(tensor, winner))
        self._keep_best(ran & (residual < self.residual), cut, selection, residual)
        self.x, self.iterations = x, self.iterations + ran
        self.farthest = torch.maximum(self.farthest, finite_or(problem.size(cut.y)) * ran)
        running = self._judge(ran, residual)

        y, residual = choose(ran, cut.y, state.y), torch.where(ran, residual, state.residual)
        figures = {
            "residual": residual,
            "step": problem.distance(x - state.x),
            "feasibility": violation,
            "minty_gap": finite_or(dot(cut.value, state.x - cut.y)).clamp(min=0) * ran,
        }
        upper = self.bounds()[0] if proposal.gap_bound is None else proposal.gap_bound
        if upper is not None:
            figures["minty_gap_upper"] = upper
        self._history.add(state.k, figures)
        if self._monitor.iteration(state.k, x, y, figures, self.status):
            running = self._end(running, running, Status.STOPPED)
        if time.monotonic() >= state._deadline:
            running = self._end(running, running, Status.TIME_LIMIT)
        if state.k + 1 >= self._max_iter:
            running = torch.zeros_like(running)
        changes = dict(x=x, y=y, weights=cut.weights, residual=residual, winner=winner)
        return replace(state, k=state.k + 1, running=running, **changes)  # type: ignore[arg-type]

    def _keep_best(self, better: Tensor, cut: Cut, selection: Selection, residual: Tensor) -> None:
        self.y = choose(better, cut.y, self.y)
        self.weights = choose(better, cut.weights, self.weights)
        self.selection = selection.where(better, self.selection)
        self.residual = torch.where(better, residual, self.residual)
        self._normal = choose(better, cut.normal, self._normal)
        self._offset = torch.where(better, cut.offset, self._offset)

    def _judge(self, running: Tensor, residual: Tensor) -> Tensor:
        progressed = residual < (1 - min(0.3, 2 / self._patience)) * self._milestone
        self._milestone = torch.where(progressed, residual, self._milestone)
        self._idle = torch.where(progressed, 0, self._idle + 1)
        self._non_finite = torch.where(residual.isinf(), self._non_finite + 1, 0)
        running = self._end(running, residual <= self.tol, Status.CONVERGED)
        running = self._end(
            running, self._non_finite >= _MOST_NON_FINITE_IN_A_ROW, Status.NOT_FINITE
        )
        return self._end(running, self._idle >= self._patience, Status.STALLED)

    def _end(self, running: Tensor, ended: Tensor, status: Status) -> Tensor:
        self.status = self.status.masked_fill(running & ended, status)
        return running & ~ended

    def bounds(self) -> tuple[Tensor | None, Tensor | None]:
        if self._diameter is None and self._modulus is None:
            return None, None
        problem = self.problem
        normal = (
            self._normal if problem.equality is None else problem.projector.tangent(self._normal)
        )
        size = problem.dual_norm(normal)
        return (
            None if self._diameter is None else gap_bound(size, self._offset, self._diameter),
            None if self._modulus is None else distance_bound(size, self._offset, self._modulus),
        )

    def treatment(self) -> Treatment | None:
        """Evaluates the problem with the subgradients that the best points were judged by."""
        return Treatment(self.selection) if self.selection else None

    def equality_weights(self) -> Tensor:
        if self.problem.equality is None:
            return self.y.new_zeros(len(self.y), 0)
        return self.problem.balanced_projector.multipliers(self._normal)

    def result(self) -> Result:
        problem, shaped = self.problem, self.problem.frame.unflatten
        gap, distance = (None if bound is None else shaped(bound) for bound in self.bounds())
        warm = {"weights": self.weights, "slater": problem.slater}
        warm["equality weights"] = self.equality_weights()
        return Result(
            x=shaped(self.y).clone(),
            status=shaped(self.status),
            residual=shaped(self.residual),
            multipliers=shaped(problem.constraint.by_output(self.weights)),
            equality_multipliers=shaped(warm["equality weights"]),
            iterations=shaped(self.iterations),
            history=self._history.stacked(problem.frame.batch, self.y.device),
            iterate=shaped(self.x),
            gap_bound=gap,
            distance_bound=distance,
            notes=tuple(problem.notes),
            _warm=warm | {"duals": self.selection.duals},
        )
