"""Attach the implicit gradient to a solution, from the KKT conditions alone."""

import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .._kinks.treatments import Pinned, Selection
from .._linalg.vectors import choose
from .._method.monitor import Monitor
from .._method.options import Options
from .._method.record import Record
from .._newton.model import Model
from .._newton.subproblem import Scales
from .._problem.autodiff import reaches_other_leaves
from .._problem.problem import Problem
from .._result import ConvergenceError, ConvergenceWarning, Status
from .adjoint import Adjoint


def attach_gradient(record: Record, options: Options, monitor: Monitor) -> Tensor | None:
    """The solution with its graph, or None if nothing in the problem asks for a gradient."""
    problem, ok = record.problem, record.status == Status.CONVERGED
    if problem.parts.is_selection or not problem.parts.differentiable:
        return _refused(problem, record.y)

    model = Model(problem, problem.cache.get("dense"))
    z = model.to_z(choose(ok, record.y, problem.slater))
    weights = choose(ok, torch.cat([record.weights, record.equality_weights()], -1), 0)
    # A failed instance gets a zero seed, but zero times its NaN would reach shared parameters.
    cleaned = torch.autograd.graph.saved_tensors_hooks(_without_nan, lambda tensor: tensor)
    with nullcontext() if ok.all() else cleaned:
        at = model.evaluate(z)
        from_rows = reaches_other_leaves([at.rows, *at.potentials], at.row_leaf)
        if not (from_rows or reaches_other_leaves(at.fields, at.field_leaf)):
            return None
        scales = Scales.near(model, at, ok)
        if model.has_kinks:
            at = model.evaluate(z, _pinned(record.selection, scales.widths(model), problem))
        adjoint = Adjoint(model, at, weights, scales, ok, options)
        with torch.enable_grad():
            stationarity, rows = at.field, at.rows if from_rows else at.rows.detach()
            if from_rows:
                stationarity = stationarity + at.gradient(weights, graph=True)
    with torch.enable_grad():
        return _Implicit.apply(record.y, stationarity, rows, adjoint, options.on_failure, monitor)


def _refused(problem: Problem, y: Tensor) -> Tensor:
    """The solution, made to raise if a gradient has to pass through it."""
    parts = problem.parts
    reason = (
        "The solution's gradient needs the operator's derivative, which autograd cannot take. "
        "Write the operator in differentiable torch operations; for one that jumps use "
        "Subdifferential or Prox in place of SetValued."
    )
    functions = [*parts.fields, *parts.proxes, *parts.potentials, *problem.constraint.members]
    with torch.enable_grad():
        values = [function(y) for function in (*functions, problem.equality) if function]
        return _Refuse.apply(reason, y, *values)


def _without_nan(tensor: Tensor) -> Tensor:
    tensor = tensor.detach()
    return (
        tensor.nan_to_num(1, 1, -1)
        if tensor.is_floating_point() and not tensor.is_sparse
        else tensor
    )


def _pinned(chosen: Selection, widths: dict[str, Tensor], problem: Problem) -> Pinned:
    # Where the oracle chose no subgradient, a narrow width yields the ordinary one.
    for site in widths.keys() - chosen.duals.keys():
        widths[site] = widths[site] * problem.eps**0.5
    sharpness = torch.full_like(problem.anchor[:, 0], problem.eps**-0.45)
    return Pinned(Selection(chosen.duals, widths), sharpness)


class _Implicit(torch.autograd.Function):
    """The identity on the solution. Its inputs are the KKT equations, as functions of the data."""

    @staticmethod
    def forward(
        ctx: Any,
        y: Tensor,
        stationarity: Tensor,
        rows: Tensor,
        adjoint: Adjoint,
        on_failure: str,
        monitor: Monitor,
    ) -> Tensor:
        ctx.details = adjoint, on_failure, monitor
        ctx.save_for_backward(stationarity, rows)
        return y.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        equations = ctx.saved_tensors
        adjoint, on_failure, monitor = ctx.details
        with torch.no_grad(), torch.autocast(gradient.device.type, enabled=False):
            step, dual, residual = adjoint.solve(adjoint.model.to_y(gradient))
        monitor.backward(residual)
        if on_failure != "ignore" and not (residual <= adjoint.tol).all():
            message = (
                f"The backward solve reached a residual of {float(residual.max()):.1e}, above "
                f"backward_tol={adjoint.tol:g}, so the gradient is inexact. The KKT system is "
                "nearly "
                "singular: use float64, add Tikhonov regularisation, or raise backward_tol."
            )
            if on_failure == "raise":
                raise ConvergenceError(message)
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
        step, dual = -step, -dual
        if torch.is_grad_enabled():
            reason = (
                "torchfspa has no second derivatives of the solution. Differentiate once, or take "
                "finite differences of the gradient."
            )
            step, dual = (
                _Refuse.apply(reason, part, gradient, *equations) for part in (step, dual)
            )
        return None, step, dual, None, None, None


class _Refuse(torch.autograd.Function):
    """Passes a value on, and raises if anyone differentiates it. Zeros would be a silent error."""

    @staticmethod
    def forward(ctx: Any, reason: str, value: Tensor, *dependencies: Tensor) -> Tensor:
        ctx.reason = reason
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise RuntimeError(ctx.reason)
