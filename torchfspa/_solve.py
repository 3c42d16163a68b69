"""The entry point: set up, run the loop, diagnose, attach the gradient, report."""

import inspect
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._gradient.attach import attach_gradient
from ._method.loop import Step, run
from ._method.monitor import Monitor
from ._method.options import Options, checked_options
from ._method.oracle import Oracle
from ._oracles.bundle import BundleOracle
from ._oracles.candidate import CandidateOracle
from ._oracles.newton import NewtonOracle
from ._prepare.setup import build_problem
from ._prepare.warm import checked_warm_start, fitting_hints
from ._problem.calls import Frame
from ._problem.inputs import checked_start, working_copy
from ._problem.problem import Problem
from ._report.diagnose import diagnose
from ._result import ConvergenceError, ConvergenceWarning, Result


def solve(
    operator: Callable[..., Tensor],
    constraint: Any,
    x0: Any,
    *,
    slater: Any = None,
    equality: tuple[Any, Any] | None = None,
    inner_product: Any = None,
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Find x in C = {constraint(x) <= 0} with <operator(x), y - x> >= 0 for all y in C.

    Args:
        operator: A monotone map (..., n) -> (..., n): a module or any callable.
        constraint: A convex map to the pieces (..., m) or to one value (...). A list intersects
            its members, and None is the whole space.
        x0: The start and anchor, (..., n). Leading dimensions are independent problems. It sets
            the dtype and the device.
        slater: A strictly feasible point, broadcast over the batch. Found if omitted.
        equality: (A, b) for A x = b. A is dense, batched or sparse.
        inner_product: Positive weights w, for the inner product sum(w * a * b).
        warm_start: An earlier result of the same shape.

    Keyword Args:
        tol: The bound on the scaled KKT residual: 1e-8 in float64 and 1e-4 otherwise.
        max_iter: The iteration limit. The default is the oracle's.
        oracle: The source of trial points. Chosen from the problem if omitted.
        nearest: True gives the solution nearest to x0; False gives any, where that is faster.
        callbacks: Each is called with a `State` after every iteration.
        on_failure: "warn", "raise" or "ignore", for the forward and the backward solve.
        progress: Show a progress bar.
        time_limit: Seconds after which the best point so far is returned.
        patience: Iterations without progress that count as a stall. The default is the oracle's.
        diameter: A bound on the diameter of C. It yields `Result.gap_bound`.
        modulus: The operator's strong-monotonicity modulus. It yields `Result.distance_bound`.
        gradient: "exact", "one_step" (Jacobian-free) or "smoothed" (for linear objectives).
        smoothing: How far gradient="smoothed" softens the constraints, as a share of their scale.
        backward_tol: The bound on the backward residual: 1e-6 in float64 and 1e-2 otherwise.
    """
    data = dict(slater=slater, equality=equality, inner_product=inner_product)
    return outside_compiler(solve_with)(
        operator, constraint, x0, checked_options(options), warm_start, **data
    )


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """A graph break, made only under torch.compile, because asking for one imports the compiler."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def solve_with(
    operator: Any,
    constraint: Any,
    x0: Any,
    options: Options,
    warm_start: Result | None,
    *,
    slater: Any,
    equality: Any,
    inner_product: Any,
    context: tuple[Any, ...] = (),
    constraint_args: tuple[Any, ...] = (),
    source: object = None,
    step: Step | None = None,
) -> Result:
    wants_gradient, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    start = checked_start(x0, operator, slater)
    device = start.device.type
    autocast = torch.is_autocast_enabled(device)
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device, enabled=False):
        x = working_copy(start)
        frame = Frame(
            tuple(start.shape[:-1]), promote=inference or autocast or x.dtype != start.dtype
        )
        monitor, warm = Monitor(options, frame, source), checked_warm_start(warm_start, start, x)
        problem = build_problem(
            operator,
            constraint,
            x,
            frame,
            slater=slater,
            equality=equality,
            inner_product=inner_product,
            context=context,
            constraint_args=constraint_args,
            tol=options.tolerance(x.dtype),
            guess=warm.get("slater"),
        )
        oracle = options.oracle or _choose_oracle(problem)
        try:
            record = run(
                problem, oracle, options, monitor, fitting_hints(problem, warm, options), step
            )
        finally:
            monitor.close()
        diagnose(record)
        result = record.result()
        monitor.finish(result)
        solution = attach_gradient(record, options, monitor) if wants_gradient else None
    solution = result.x if solution is None else frame.unflatten(solution)
    result = replace(result, x=solution.to(start.dtype))
    if options.on_failure != "ignore" and not result.converged.all():
        if options.on_failure == "raise":
            raise ConvergenceError(result.explain(), result.detach())
        warnings.warn(result.explain(), ConvergenceWarning, stacklevel=_callers_level())
    return result


def _choose_oracle(problem: Problem) -> Oracle:
    if problem.parts.is_selection:
        return BundleOracle()
    if problem.parts.differentiable:
        return NewtonOracle()
    problem.notes.append("Autograd cannot differentiate the operator, so CandidateOracle was used.")
    return CandidateOracle()


def _callers_level() -> int:
    """The stack level of the first frame outside this package and torch."""
    inside = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
