"""The entry point: set up, run the loop, diagnose, attach the gradient, report."""

import inspect
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from ._blocks.set_valued import Subdifferential
from ._cuts.rescue import NO_GRADIENT, with_cuts
from ._fspa.loop import Step, run
from ._fspa.monitor import Monitor
from ._fspa.options import OptionKeywords, Options, checked_options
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
from ._problem.calls import Frame
from ._problem.inputs import checked_start, working_copy
from ._problem.problem import Problem
from ._problem.upstream import come_after, own_floor
from ._report.call_figures import call_figures
from ._report.diagnose import diagnose
from ._report.harmless import make_harmless
from ._result import ConvergenceError, ConvergenceWarning, Result, empty_result
from ._shapes.flatten import Displacement, restated
from ._shapes.rows import AsOneVariable
from ._torch.internals import tree_map
from ._torch.modes import Modes
from ._torch.tracers import outside_tracers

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


@outside_tracers
def solve(
    operator: Callable[..., Any],
    constraint: Any,
    x0: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """Find x in `C = {constraint(x) <= 0}` with `<operator(x), y - x> >= 0` for all y in C.

    That is a point at which the force -operator(x) is zero, or presses x against the edge of C.

    Args:
        operator: A monotone map (..., n) -> (..., n): a module or any callable.
        constraint: A convex map to the pieces (..., m) or to one value (...). Each piece must be
            at most zero. A list intersects its members, and None is the whole space.
        x0: The start, (..., n). It need not be feasible. Leading dimensions are independent
            problems. It sets the dtype and the device, and of several solutions the one nearest
            to it is returned.
        slater: A point at which every piece is below zero, broadcast over the batch. It is
            searched for if it is needed.
        equality: (A, b) for A x = b, where A is dense, batched, sparse or a SciPy matrix, and may
            have redundant rows. Or an affine function of x, which must be zero.
        inner_product: Positive weights w, for the inner product `sum(w * a * b)`.
        warm_start: An earlier result of the same shape. It does not change which solution is
            nearest.

    Keyword Args:
        batch_dims: This many leading dimensions of x0 are independent problems, and the rest is one
            variable. x0 may then be a tuple or a dict of tensors.
        tol: The bound on the residual: 1e-8 in float64 and 1e-4 otherwise.
        max_iter: The iteration limit. The default is the oracle's.
        oracle: The source of trial points. Chosen from the problem if omitted.
        nearest: True, the default, gives the solution nearest to x0. False gives any, where that
            is faster.
        callbacks: Each is called with a `State` after every iteration.
        on_failure: "warn" (the default), "raise" or "ignore", for the forward and the backward
            solve.
        progress: Show a progress bar.
        time_limit: Seconds after which the best point so far is returned. The backward pass is
            not limited.
        patience: Iterations without progress that count as a stall. The default is the oracle's.
        diameter: A bound on the diameter of C. It yields `Result.gap_bound`.
        modulus: A positive lower bound on the operator's slope. It yields
            `Result.distance_bound`, and skips the test for uniqueness.
        gradient: "exact" (the default), "one_step" (Jacobian-free) or "smoothed" (for linear
            objectives).
        smoothing: How far gradient="smoothed" softens the constraints, as a share of their scale.
            The default is 0.1.
        backward_tol: The bound on the backward residual: 1e-6 in float64 and 1e-2 otherwise, or
            100 times `tol`, up to 0.1, if that is more.
        multiplier_gradient: Give the multipliers gradients too.

    Examples:
        >>> M = torch.tensor([[1.0, 1.0], [-1.0, 1.0]])
        >>> operator = lambda x: x @ M.T - 2
        >>> result = fspa.solve(operator, fspa.Box(upper=1.5), torch.zeros(2))
        >>> result.x, result.converged
        (tensor([0.5000, 1.5000]), tensor(True))
    """
    statement = Statement(operator, constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked_options(options), warm_start)


@outside_tracers
def minimize(
    f: Callable[..., Tensor],
    constraint: Any,
    x0: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """The `Result` whose x minimises a convex f over the set.

    Args:
        f: A convex function in torch, (..., n) -> (...). It may have kinks, such as `abs`,
            and a domain, as `log` has; no constraint need repeat that.
        constraint: The set, as in `solve`. None is the whole space.
        x0: The start, (..., n). Of several minimisers, the one nearest to it is returned.
        slater: A strictly feasible point, as in `solve`.
        equality: (A, b) or an affine function, as in `solve`.
        inner_product: Positive weights, which say what "nearest" means.
        warm_start: An earlier result of the same shape.
        **options: Any other keyword of `solve`.

    Examples:
        >>> z = torch.tensor([3.0, 0.2])
        >>> cost = lambda x: (x - z).square().sum(-1) + x.abs().sum(-1)
        >>> fspa.minimize(cost, fspa.Box(upper=2.0), torch.zeros(2)).x
        tensor([2., 0.])
    """
    statement = Statement(Subdifferential(f), constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked_options(options), warm_start)


@outside_tracers
def project(
    z: Any,
    constraint: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | Callable[..., Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Unpack[OptionKeywords],
) -> Result:
    """The `Result` whose x is the point of the set nearest to z.

    Args:
        z: The points to project, (..., n). It sets the shape, the dtype and the device.
        constraint: The set, as in `solve`.
        slater: A strictly feasible point, as in `solve`.
        equality: (A, b) or an affine function, as in `solve`.
        inner_product: Positive weights w. The squared distance is then `sum(w * (x - z) ** 2)`.
        warm_start: An earlier result of the same shape.
        **options: Any other keyword of `solve`.

    Examples:
        >>> fspa.project(torch.tensor([3.0, 4.0]), fspa.Ball()).x
        tensor([0.6000, 0.8000])
    """
    checked = checked_options(options)
    if checked.batch_dims is None and not (
        isinstance(z, Tensor) and (z.is_floating_point() or z.is_complex())
    ):
        z = checked_start(z, None, slater)
    # The start only has to be finite, while z may hold a mask of infinities.
    x0 = tree_map(lambda part: torch.zeros_like(torch.as_tensor(part)), z)
    statement = Statement(Displacement(z), constraint, slater, equality, inner_product)
    return solve_with(statement, x0, checked, warm_start)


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
        statement = replace(statement, is_strictly_monotone=is_strict)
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
