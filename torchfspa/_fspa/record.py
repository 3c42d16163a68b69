"""The loop's bookkeeping: each instance's best point, status and traces."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import choose
from .._problem.problem import Problem
from .._problem.recording import Recording
from .._result import Result, Status
from .cuts import Cut
from .error_bounds import distance_bound, gap_bound
from .history import History, Iteration
from .monitor import Monitor
from .options import Options
from .oracle import Iterate, Linearisation, Oracle, Path, Proposal, WarmStart, merge_paths
from .steps import Steps
from .verdict import Verdict

_MOST_NON_FINITE_IN_A_ROW = 3


@dataclass
class Best:
    """Each instance's point with the smallest residual."""

    cut: Cut
    selection: Selection
    residual: Tensor
    held: Tensor
    reach: Tensor
    is_nearest: Tensor | None  # None if the oracle does not say
    is_unique: Tensor | None
    path: Path = ()

    def where(self, mask: Tensor, old: "Best") -> "Best":
        def merged(new: Tensor | None, other: Tensor | None) -> Tensor | None:
            return (
                new if new is None else choose(mask, new, new * False if other is None else other)
            )

        names = [item.name for item in fields(Cut)]
        cut = Cut(*(merged(getattr(self.cut, name), getattr(old.cut, name)) for name in names))  # type: ignore[arg-type]
        return Best(
            cut,
            self.selection.where(mask, old.selection),
            choose(mask, self.residual, old.residual),
            choose(mask, self.held, old.held),
            choose(mask, self.reach, old.reach),
            merged(self.is_nearest, old.is_nearest),
            merged(self.is_unique, old.is_unique),
            merge_paths(mask, self.path, old.path),
        )


class Record:
    def __init__(
        self, problem: Problem, oracle: Oracle, options: Options, monitor: Monitor
    ) -> None:
        self.problem, self._options, self._monitor = problem, options, monitor
        self.tol = options.tolerance(problem.anchor.dtype)
        self._max_iter = options.max_iter or oracle.max_iter
        self._patience = options.patience or oracle.patience
        self._name = type(oracle).__name__
        self._history = History(problem.frame.batch, len(problem.anchor), problem.anchor.device)
        self.steps = Steps(problem, monitor, self.tol, options.diameter)
        self.status, self.x = problem.status, problem.anchor
        self.iterations = self._idle = self._non_finite = torch.zeros_like(problem.status)
        self._milestone = torch.full_like(self.x[:, 0], torch.inf)
        self._best: Best | None = None
        self.linearisation = Linearisation()
        self.recording: Recording | None = None  # at the first trial point, if that is the answer
        self._evaluations = problem.parts.evaluations
        self.is_over = self.all_converged = self.misses_nearest = self.has_several = False

    @property
    def best(self) -> Best:
        if self._best is None:  # no instance ran
            problem, y = self.problem, self.problem.start
            weights, zeros = y.new_zeros(len(y), problem.constraint.count), torch.zeros_like(y)
            unknown = self._milestone
            cut = Cut(y, zeros, zeros, None, None, unknown, weights, weights, zeros, unknown)
            self._best = Best(cut, Selection(), unknown, weights > 0, unknown, None, None)
        return self._best

    def replace_best(self, kept: Tensor, other: Best) -> None:
        self._best = self.best.where(kept, other)

    @property
    def y(self) -> Tensor:
        return self.best.cut.y

    @property
    def weights(self) -> Tensor:
        return self.best.cut.weights

    @property
    def is_unique(self) -> bool:
        return not (self.has_several or self.misses_nearest)

    @property
    def residual(self) -> Tensor:
        return self.best.residual

    @property
    def equality_weights(self) -> Tensor:
        given, equality = self.best.cut.equality_weights, self.problem.equality
        if given is not None:
            return given
        return self.y.new_zeros(len(self.y), equality.count) if equality else self.y[:, :0]

    def first_state(self, warm: WarmStart | None) -> Iterate:
        self._monitor.start(self._max_iter)
        problem, nearest = self.problem, self._options.nearest
        return Iterate(
            k=0,
            # W_k holds the solutions only of its own problem, so a fixed anchor starts afresh.
            x=problem.anchor if warm is None or nearest else warm.y,
            y=problem.start if warm is None else warm.y,
            weights=warm.weights if warm else None,
            residual=self._milestone,
            winner=None,
            running=problem.status == 0,
            tol=self.tol,
            nearest=nearest,
            report=self._monitor.inner,
            deadline=problem.findings.deadline,
            warm=warm,
            steps=self.steps,
        )

    def advance(
        self,
        state: Iterate,
        x: Tensor,
        proposal: Proposal,
        cut: Cut,
        selection: Selection,
        winner: Tensor | None,
        verdict: Verdict,
    ) -> Iterate:
        """Take in one iteration, tell the listeners, and return the state for the next."""
        problem, ran, finish = self.problem, state.running, proposal.finish
        y, residual = choose(ran, cut.y, state.y), choose(ran, verdict.residual, state.residual)
        flags = (finish.is_nearest, finish.is_unique, finish.path) if finish else (None, None, ())
        new, old = (
            Best(replace(cut, y=y), selection, residual, verdict.held, verdict.reach, *flags),
            self._best,
        )
        self._best = new if old is None else new.where(ran & (residual < old.residual), old)
        if finish is not None:  # its products would keep their graph
            self.linearisation = replace(finish.linearisation, products=None)
        self._evaluations = problem.parts.evaluations
        self.x, self.iterations = x, self.iterations + ran
        running = self._judge(ran, verdict)

        upper = self.bounds()[0] if proposal.gap_bound is None else proposal.gap_bound
        outputs = problem.constraint.outputs_by_member(state.x)
        iteration = Iteration(
            state.k, state.x, x, outputs, cut.y, cut.value, problem.metric, ran, residual, upper
        )
        self._history.add(iteration)
        if finish is None:
            self.steps.took(self._name)
        self.steps.trace(self._best.cut, self._best.residual)
        if self._monitor.iteration(iteration, y, self.status):
            running = self._end(running, running, Status.STOPPED)
        if problem.out_of_time():
            running = self._end(running, running, Status.TIME_LIMIT)
        if state.k + 1 >= self._max_iter:
            running = torch.zeros_like(running)
        self.is_over = verdict.passes or not running.any()
        self.all_converged = verdict.passes and (verdict.is_whole or not self.status.any())
        is_nearest, self.has_several = (
            self._best.is_nearest,
            self.has_several or verdict.has_several,
        )
        if self.is_over and is_nearest is not None and (state.k or not verdict.ends_at_nearest):
            self.misses_nearest = bool(((self.status == 0) & ~is_nearest).any())
        if self.is_over:
            return state
        changes = dict(x=x, y=y, weights=cut.weights, residual=residual, winner=winner)
        return replace(state, k=state.k + 1, running=running, **changes)  # type: ignore[arg-type]

    def _judge(self, running: Tensor, verdict: Verdict) -> Tensor:
        if verdict.passes:
            self.status = self.status.masked_fill(running, Status.CONVERGED)
            return torch.zeros_like(running)
        residual = verdict.residual
        self.status = self.status.masked_fill(running, Status.MAX_ITER)
        progressed = residual < (1 - min(0.3, 2 / self._patience)) * self._milestone
        self._milestone = torch.where(progressed, residual, self._milestone)
        self._idle = torch.where(progressed, 0, self._idle + 1)
        self._non_finite = torch.where(residual.isinf(), self._non_finite + 1, 0)
        running = self._end(running, residual <= self.tol, Status.CONVERGED)
        # The search for a Slater point, or the oracle, may have found why there is no solution.
        hopeless = running & (self.problem.status != 0)
        self.status, running = (
            torch.where(hopeless, self.problem.status, self.status),
            running & ~hopeless,
        )
        running = self._end(
            running, self._non_finite >= _MOST_NON_FINITE_IN_A_ROW, Status.NOT_FINITE
        )
        return self._end(running, self._idle >= self._patience, Status.STALLED)

    def _end(self, running: Tensor, ended: Tensor, status: Status) -> Tensor:
        self.status = self.status.masked_fill(running & ended, status)
        return running & ~ended

    def bounds(self) -> tuple[Tensor | None, Tensor | None]:
        diameter, modulus = self._options.diameter, self._options.modulus
        if diameter is None and modulus is None:
            return None, None
        size, offset = self.problem.dual_norm(self.best.cut.normal), self.best.cut.offset
        return (
            None if diameter is None else gap_bound(size, offset, diameter),
            None if modulus is None else distance_bound(size, offset, modulus),
        )

    def treatment(self) -> Treatment | None:
        """Evaluates the problem with the subgradients that the best points were judged by."""
        return Treatment(self.best.selection) if self.best.selection else None

    def result(self) -> Result:
        problem, shaped, best = self.problem, self.problem.frame.unflatten, self.best
        gap, distance = (None if bound is None else shaped(bound) for bound in self.bounds())
        warm = {"weights": self.weights, "equality weights": self.equality_weights}
        if problem.findings.interior is not None:
            warm["slater"] = problem.slater
        is_nearest = best.is_nearest
        if is_nearest is not None and not self.all_converged:
            is_nearest = is_nearest & (self.status == 0)
        return Result(
            x=shaped(self.y).clone(),
            status=shaped(self.status),
            residual=shaped(self.residual),
            multipliers=shaped(problem.constraint.by_output(self.weights)),
            equality_multipliers=shaped(warm["equality weights"]),
            iterations=shaped(self.iterations),
            history=self._history.stacked,  # type: ignore[arg-type]
            iterate=shaped(self.x),
            gap_bound=gap,
            distance_bound=distance,
            notes=tuple(problem.findings.notes),
            _warm=warm
            | {"duals": best.selection.duals, "outputs": problem.constraint.output_counts},
            nearest=None if is_nearest is None else shaped(is_nearest),
            steps=self.steps.counts,
            seconds=self.steps.seconds,
            evaluations=self._evaluations,
        )
