"""Primal-dual active-set Newton steps: the fast method. It may fail, and then it fails quickly."""

import torch
from torch import Tensor

from .._kinks.treatments import Selection
from .._linalg.vectors import all_finite, choose, dot, finite_or, norm
from .linearise import linearise
from .matrix_free import MatrixFree
from .model import Evaluation
from .subproblem import Point, Subproblem
from .system import Linearisation

_EARLY = 0.3  # a step that meets a curved piece within this share of its length stops there
_MOST_STEPS = 30
_MOST_HALVINGS = 4


def active_set(sub: Subproblem, start: Point, todo: Tensor, patience: int) -> tuple[Point, Tensor]:
    """The best point found, and which instances it solves."""
    model = sub.model
    stable = sub.shift is not None
    z, weights = start.z, start.weights
    best = Point(z, weights, start.selection, torch.full_like(start.error, torch.inf))
    live, solved = todo, torch.zeros_like(todo)
    idle, before = torch.zeros_like(todo, dtype=torch.long), best.error
    last_reach = best.error
    at, selection = sub.evaluate(z)
    stationarity = sub.stationarity(at, weights)
    for _ in range(_MOST_STEPS):
        sub.follow(at, live)
        scales, rows = sub.scales, sub.rows(at)
        error = sub.error(stationarity, rows, weights)
        # On the way in from far outside a curved piece, the error falls only as the point shrinks.
        reach = error * scales.length
        closing = (reach < 0.7 * last_reach) & (error < 2 * before) & (before < 2 * error)
        idle, last_reach = torch.where(error < 0.9 * best.error, 0, idle + ~closing), reach
        best = best.or_better(Point(z, weights, selection, error), live)
        if not (live & ~(error <= sub.target)).any():
            return best, solved | live
        at_rounding_level = (best.error < model.eps**0.6) & (error > 0.5 * before)
        solved = solved | (live & ((error <= sub.target) | at_rounding_level))
        live, before = (
            live & ~solved & (idle < patience) & (error < 1e4 * best.error.clamp(min=1)),
            error,
        )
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

        if model.inequalities and not model.problem.constraint.is_affine and not weights.any():
            step, dual = _landed(sub, linearisation, z, rows, top, step, dual)
        at, selection, stationarity, weights = _damped(sub, z, weights, step, dual, size, live)
        z = at.z
    return best, solved


def _landed(
    sub: Subproblem,
    linear: Linearisation,
    z: Tensor,
    rows: Tensor,
    top: Tensor,
    step: Tensor,
    dual: Tensor,
) -> tuple[Tensor, Tensor]:
    """Stop a first step that flies far beyond a curved piece at that piece, with a weight for it.

    From outside, Newton's method would only halve the distance at each step.
    """
    slope = linear.push(step)
    bend = sub.rows(sub.evaluate(z + step)[0]) - rows - slope
    rate = (slope.square() - 4 * bend * rows).sqrt()  # at the root of the fitted parabola
    curved = (rows < 0) & (bend > slope.abs())
    share, piece = finite_or(-2 * rows / (slope + rate), 1).masked_fill(~curved, 1).min(-1, True)
    share = share.masked_fill(share > _EARLY, 1)
    weight = finite_or((1 - share) * dot(top, step)[:, None] / rate.gather(1, piece))
    return share * step, (share * dual).scatter_add(1, piece, weight)


def _damped(
    sub: Subproblem,
    z: Tensor,
    weights: Tensor,
    step: Tensor,
    dual: Tensor,
    size: Tensor,
    live: Tensor,
) -> tuple[Evaluation, Selection, Tensor, Tensor]:
    """Halve the move while the linear model's error exceeds the `size` that it was to remove."""
    allowed = size + sub.model.eps**0.6 * sub.scales.force
    for halving in range(_MOST_HALVINGS + 1):
        at, selection = sub.evaluate(z + step)
        moved = weights + dual
        stationarity = sub.stationarity(at, moved)
        overshot = live & ~(norm(stationarity) <= allowed)
        if halving == _MOST_HALVINGS or not overshot.any():
            break
        sub.model.left_domain |= not all_finite(stationarity)[overshot].all()
        step, dual = choose(overshot, step / 2, step), choose(overshot, dual / 2, dual)
    return at, selection, stationarity, moved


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
