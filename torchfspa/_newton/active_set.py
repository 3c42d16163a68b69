"""Primal-dual active-set Newton steps: the fast method. It may fail, and then it fails quickly."""

import torch
from torch import Tensor

from .._linalg.vectors import choose, finite_or, norm
from .linearise import linearise
from .matrix_free import MatrixFree
from .subproblem import Point, Subproblem

_MOST_STEPS = 25
_MOST_HALVINGS = 4


def active_set(sub: Subproblem, start: Point, todo: Tensor, patience: int) -> tuple[Point, Tensor]:
    """The best point found, and which instances it solves."""
    model = sub.model
    stable = sub.shift is not None
    z, weights = start.z, start.weights
    best = Point(z, weights, start.selection, torch.full_like(start.error, torch.inf))
    live, solved = todo, torch.zeros_like(todo)
    idle, before = torch.zeros_like(todo, dtype=torch.long), best.error
    at, selection = sub.evaluate(z)
    stationarity = sub.stationarity(at, weights)
    for _ in range(_MOST_STEPS):
        sub.follow(at, live)
        scales, rows = sub.scales, sub.rows(at)
        error = sub.error(stationarity, rows, weights)
        idle = torch.where(error < 0.9 * best.error, 0, idle + 1)
        best = best.or_better(Point(z, weights, selection, error), live)
        if not (live & ~(error <= sub.target)).any():
            return best, solved | live
        at_rounding_level = (best.error < model.eps**0.6) & (error > 0.5 * before)
        solved = solved | (live & ((error <= sub.target) | at_rounding_level))
        live, before = live & ~solved & (idle < patience) & error.isfinite(), error
        if not live.any() or sub.state.out_of_time():
            break

        linearisation = linearise(model, at, weights)
        pressure = weights * scales.slopes + rows * scales.stiffness[:, None] / scales.slopes
        active = model.is_equality | (pressure > 0)
        if isinstance(linearisation, MatrixFree):
            active = _within_rank(linearisation, active, pressure, weights)
        compliance = torch.where(active, scales.compliance(model.eps**0.75), torch.inf)
        system = linearisation.factor(sub.terms(compliance, live, stable))
        released = weights * ~active
        top = linearisation.pull(released) - stationarity
        size = torch.maximum(norm(top), scales.stiffness * norm(rows * active / scales.slopes))
        tolerance = torch.maximum(error.clamp(1e-4, 0.03) * size, 0.3 * sub.target * scales.force)
        step, dual = system.solve(top, -rows, tolerance)
        sub.report(error, live, system)
        if system.struggled and not model.dense:
            break
        step, dual = choose(live, finite_or(step), 0), choose(live, finite_or(dual) - released, 0)

        # A step solves the linear model, so what is left of the stationarity is the model's error.
        for halving in range(_MOST_HALVINGS + 1):
            at, selection = sub.evaluate(z + step)
            stationarity = sub.stationarity(at, weights + dual)
            overshot = live & ~(norm(stationarity) <= size + model.eps**0.6 * scales.force)
            if halving == _MOST_HALVINGS or not overshot.any():
                break
            model.left_domain |= not stationarity[overshot].isfinite().all()
            step, dual = choose(overshot, step / 2, step), choose(overshot, dual / 2, dual)
        z, weights = at.z, weights + dual
    return best, solved


def _within_rank(free: MatrixFree, active: Tensor, pressure: Tensor, weights: Tensor) -> Tensor:
    """Admit only the rows that the preconditioner holds exactly, while they may yet be enough."""
    if active.shape[-1] <= free.rank:
        return active
    is_bound, required = free.bounds[0], free.model.is_equality
    priority = pressure.masked_fill(required, torch.inf).masked_fill(is_bound, -torch.inf)
    admitted = is_bound.scatter(1, priority.topk(free.rank).indices, True)
    crowded = (active & ~is_bound & (required | (weights > 0))).sum(-1) >= free.rank
    crowded |= (active & ~is_bound).sum(-1) > 4 * free.rank
    return active & (admitted | crowded[:, None])
