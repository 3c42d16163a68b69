"""One call: bind its numbers, run the loop, diagnose, attach the gradient, and report."""

import inspect
import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._cuts.rescue import NO_GRADIENT, with_cuts
from ._fspa.loop import Step, run
from ._fspa.monitor import Monitor
from ._fspa.options import Options
from ._fspa.oracle import Oracle, WarmStart
from ._fspa.record import Record
from ._gradient.attach import attach_gradient
from ._linalg.time_limit import until
from ._oracles.bundle import BundleOracle
from ._oracles.candidate import CandidateOracle
from ._oracles.newton import NewtonOracle
from ._prepare.declared import is_strictly_monotone
from ._prepare.empty import joined_to_data
from ._prepare.examine import MixesInstances
from ._prepare.keeping import analysis_of, facts_of
from ._prepare.setup import Statement, build_problem, start_feasible
from ._prepare.slater import find_interior
from ._prepare.warm import checked_warm_start, fitted
from ._problem.analysis import Analysis
from ._problem.frame import Frame
from ._problem.inputs import checked_start, working_copy
from ._problem.problem import Problem
from ._problem.upstream import come_after, own_floor
from ._report.call_figures import call_figures
from ._report.diagnose import diagnose
from ._report.harmless import make_harmless
from ._result import ConvergenceError, ConvergenceWarning, Result, Status, empty_result
from ._shapes.flatten import restated
from ._shapes.rows import AsOneVariable
from ._torch.modes import Modes

_NOT_NEAREST = (
    "x is a solution, but it was not shown to be the only one or the nearest to x0; see "
    "Result.nearest. Pass nearest=False if any solution will do, or add Tikhonov to the operator."
)
_NOT_MONOTONE = (
    "The operator is not monotone: its Jacobian has a direction of negative slope. Where x "
    "converged it is a solution, but there may be others, and training may jump between them. "
    "Check the operator's sign, or build it from MonotoneLinear or MonotoneNetwork."
)
_NOT_ON_MPS = (
    "torchfspa does not support the MPS device, which lacks an operation that this solve needs. "
    "Move x0 and the problem to the CPU, or set PYTORCH_ENABLE_MPS_FALLBACK=1."
)
_OUT_OF_MEMORY = (
    "torchfspa ran out of memory. Solve a smaller batch, pass modulus= or nearest=False to skip "
    "the test for uniqueness, or pass oracle=NewtonOracle(dense=False), which forms no matrix."
)
_OUT_OF_TIME = " The time_limit has passed, so a longer one may do."


def solve_with(
    statement: Statement,
    x0: Any,
    options: Options,
    warm_start: Result | None,
    step: Step | None = None,
) -> Result:
    """For a single call, which has no analysis to start from and none to leave."""
    return solve_again(statement, x0, options, warm_start, Analysis(), step=step)[0]


def solve_again(
    statement: Statement,
    x0: Any,
    options: Options,
    warm_start: Result | None,
    analysis: Analysis,
    source: object = None,
    step: Step | None = None,
) -> tuple[Result, Analysis]:
    """With the analysis of an earlier call, and for the next. `source` is the layer, if any."""
    monitor, arguments = Monitor(options, source), statement.arguments
    is_strict = options.modulus is not None or is_strictly_monotone(statement.operator)
    try:
        shaped = restated(statement, x0, options.batch_dims)
        if shaped is not None:
            statement, x0, monitor.reshape = shaped.statement, shaped.x0, shaped.unflatten
        # Another oracle may count on the pieces being the stated ones.
        reads_domains = options.oracle is None or isinstance(options.oracle, NewtonOracle)
        statement = replace(statement, is_strictly_monotone=is_strict, reads_domains=reads_domains)
        try:
            call = _Call(statement, x0, options, warm_start, step, arguments)
            result, analysis = _solve_flat(call, analysis, monitor)
        except MixesInstances as error:
            warnings.warn(
                f"The {error} mixes the leading dimensions of x0, which should be independent "
                "problems, so they were solved as one. Name the batch with batch_dims; for "
                "one matrix or image that is batch_dims=0. If it holds batch normalisation, call "
                ".eval() on that.",
                stacklevel=_callers_level(),
            )
            whole = AsOneVariable(statement, x0)
            monitor.reshape = whole.rows
            call, analysis = _Call(whole.statement, whole.x0, options, None, step), Analysis()
            result = whole.result(_solve_flat(call, analysis, monitor)[0])
        result = result if shaped is None else shaped.result(result)
        monitor.finish(result)
    except NotImplementedError as error:
        if "MPS" not in str(error):
            raise
        raise NotImplementedError(f"{_NOT_ON_MPS} Torch said: {error}") from error
    except torch.OutOfMemoryError as error:
        error.add_note(_OUT_OF_MEMORY)
        raise
    finally:
        monitor.close()
    if options.on_failure != "ignore" and (result.notes or not monitor.all_converged):
        if not result.converged.all() and options.on_failure == "raise":
            raise ConvergenceError(result.explain(), result.detach())
        is_in_doubt = any(
            note.startswith((_NOT_NEAREST, _NOT_MONOTONE, NO_GRADIENT)) for note in result.notes
        )
        if is_in_doubt or not result.converged.all():
            warnings.warn(result.explain(), ConvergenceWarning, stacklevel=_callers_level())
    return result, analysis


@dataclass(frozen=True)
class _Call:
    """On flat vectors."""

    statement: Statement
    x0: Any
    options: Options
    warm_start: Result | None = None
    step: Step | None = None
    arguments: Sequence[Any] = ()  # that the user passed, which may have a long history


def _solve_flat(call: _Call, known: Analysis, monitor: Monitor) -> tuple[Result, Analysis]:
    result, analysis = _solve_once(call, known, monitor)
    if monitor.all_converged or result.converged.all():
        return result, analysis
    # A solve is deterministic, so tracing need cost nothing until a call has failed.
    if (tracer := monitor.for_tracing_a_failure()) is not None:
        with torch.no_grad():
            _solve_once(call, known, tracer)
    return result, analysis


def _solve_once(call: _Call, known: Analysis, monitor: Monitor) -> tuple[Result, Analysis]:
    """Bind the numbers, run the loop, diagnose, and attach the gradient."""
    modes, options = Modes(), call.options
    with modes.solving(), own_floor():
        start = checked_start(call.x0, call.statement.operator, call.statement.slater)
        if not start.numel():
            with modes.differentiating():
                x = joined_to_data(call.statement, start.clone())
                return empty_result(start)._with(x=x), known
        x = working_copy(start)
        frame = monitor.frame = Frame.of(start, x.dtype, modes, known)
        if not frame.has_tangents:
            come_after(call.arguments, x)
        warm, tol = checked_warm_start(call.warm_start, start, x), options.tolerance(x.dtype)
        search = partial(find_interior, guess=warm.slater if warm else None, tol=tol)
        bind = partial(build_problem, call.statement, x, deadline=monitor.deadline, search=search)
        problem, set_up = bind(frame), time.monotonic()
        record = _run(problem, call, warm, monitor)
        if known.functions and not record.all_converged and not problem.out_of_time():
            # Some numbers, such as a rate of dropout, can change what a program is.
            fresh = bind(replace(frame, analysis=Analysis()))
            if facts_of(fresh) != facts_of(problem):
                record = _run(problem := fresh, call, warm, monitor)
        _conclude(record, options, monitor)
        result, solved = record.result(), time.monotonic()
        if modes.wants_derivatives:
            result = attach_gradient(record, result, call.x0, options, monitor, modes)
        attached = time.monotonic()
        if not record.all_converged and options.oracle is None and monitor.may_cut:
            result = with_cuts(record, result, options, modes, partial(_solve_inner, monitor))
        analysis = analysis_of(record) if monitor.has_source else known
    seconds = record.steps.seconds
    seconds["loop"] = solved - set_up - sum(seconds.values())
    seconds.update({"set-up": set_up - monitor.started, "gradient": attached - solved})
    if "cuts" in result.steps:
        seconds["cuts"] = time.monotonic() - attached
    return result if x.dtype == start.dtype else result._with(x=result.x.to(start.dtype)), analysis


def _run(problem: Problem, call: _Call, warm: WarmStart | None, monitor: Monitor) -> Record:
    oracle = call.options.oracle or _choose_oracle(problem)
    problem = start_feasible(problem) if oracle._starts_feasible else problem
    with until(monitor.deadline):
        warm = warm and fitted(problem, warm)
        return run(problem, oracle, call.options, monitor, warm, call.step)


def _conclude(record: Record, options: Options, monitor: Monitor) -> None:
    diagnose(record)
    make_harmless(record)
    findings = record.problem.findings
    if findings.not_monotone is not None:
        findings.notes.append(_NOT_MONOTONE)
    elif options.nearest and record.misses_nearest:
        findings.notes.append(_NOT_NEAREST + _OUT_OF_TIME * record.problem.out_of_time())
    is_default = options.oracle is None or isinstance(options.oracle, NewtonOracle)
    if not (record.all_converged or is_default) and (record.status == Status.STALLED).any():
        findings.notes.append("The default oracle may do better: leave oracle out.")
    if monitor.hears_margin:
        monitor.figures = call_figures(record)
    monitor.all_converged = record.all_converged


def _solve_inner(outer: Monitor, statement: Statement, x0: Tensor, options: Options) -> Result:
    monitor = Monitor(options)
    monitor.deadline, monitor.may_cut = outer.deadline, False
    return _solve_once(_Call(statement, x0, options), Analysis(), monitor)[0]


def _choose_oracle(problem: Problem) -> Oracle:
    if problem.parts.is_selection:
        return BundleOracle()
    if problem.structure.is_differentiable:
        return NewtonOracle()
    problem.findings.notes.append(
        "Autograd cannot differentiate the operator, so CandidateOracle was used."
    )
    return CandidateOracle()


def _callers_level() -> int:
    """The stack level of the first frame outside this package and torch."""
    inside = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
