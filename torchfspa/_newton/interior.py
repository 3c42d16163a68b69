"""A primal-dual interior-point method: the sure one for degenerate and merely monotone problems.

It starts at the Slater point and keeps linear pieces satisfied, so it also serves operators that
are defined, or monotone, only on the feasible set.
"""

import torch
from torch import Tensor

from .._linalg.vectors import choose, dot, finite_or, largest, norm, ratio
from .linearise import linearise
from .subproblem import Point, Subproblem

_MOST_STEPS = 80
_PATIENCE = 12
_MOST_BACKTRACKS = 12


def interior_point(sub: Subproblem, todo: Tensor) -> Point:
    model, problem = sub.model, sub.model.problem
    inequality, count = ~model.is_equality, max(model.inequalities, 1)
    at, selection = sub.evaluate(model.to_z(problem.slater))
    sub.follow(at, todo)
    scales, rows = sub.scales, sub.rows(at)
    # Without an interior the slacks cannot start at their true values.
    room = scales.slopes * scales.span[:, None] / at.z.shape[-1] ** 0.5
    slack = torch.maximum(-rows, choose(problem.thin, 0.1 * room, model.eps**0.5 * room))
    slack = torch.where(inequality, slack, 1)
    pushed = norm(sub.stationarity(at, torch.zeros_like(rows)))
    weights = inequality * (pushed * scales.span / count)[:, None] / slack
    stationarity = sub.stationarity(at, weights)

    best = Point(at.z, weights, selection, torch.full_like(pushed, torch.inf))
    live, idle, lowest = todo, torch.zeros_like(todo, dtype=torch.long), best.error
    for _ in range(_MOST_STEPS):
        sub.follow(at, live)
        scales, rows = sub.scales, sub.rows(at)
        error = sub.error(stationarity, rows, weights)
        best = best.or_better(Point(at.z, weights, selection, error), live)
        gap = dot(weights * inequality, slack)
        merit = _merit(sub, stationarity, rows + slack * inequality, gap)
        progress = (merit < 0.9 * lowest) | (error < 0.9 * best.error)
        idle, lowest = torch.where(progress, 0, idle + 1), torch.where(progress, merit, lowest)
        exhausted = gap < model.eps**1.5 * scales.force * scales.length
        live = live & (error > sub.target) & (idle < _PATIENCE) & merit.isfinite()
        live = live & ~(exhausted & (idle > 1))
        if not live.any() or sub.state.out_of_time():
            break

        floor = scales.compliance(model.eps**0.75)
        compliance = floor + torch.where(inequality, slack / weights, 0)
        system = linearise(model, at, weights).factor(sub.terms(compliance, live, stable=True))
        tolerance = 0.01 * merit
        goal = torch.zeros_like(slack)
        # Mehrotra: aim at zero complementarity, then at a centre that depends on how far that got.
        for corrector in (False, True) if model.inequalities else (True,):
            bottom = -rows - torch.where(inequality, goal / weights, 0)
            step, dual = map(finite_or, system.solve(-stationarity, bottom, tolerance))
            move = torch.where(inequality, (goal - slack * dual) / weights - slack, 0)
            shrink = largest(torch.maximum(-move / slack, -dual / weights).where(inequality, 0))
            if not corrector:
                length = (1 / shrink.clamp(min=1))[:, None]
                reached = dot((weights + length * dual) * inequality, slack + length * move)
                centring = ratio(reached, gap).clamp(1e-3, 1) ** 2
                goal = (centring * gap / count)[:, None] - length * move * dual
        sub.report(error, live, system)

        length = choose(live, 0.995 / shrink.clamp(min=0.995), 0)
        z = at.z
        for backtrack in range(_MOST_BACKTRACKS + 1):
            at, selection = sub.evaluate(z + length[:, None] * step)
            new_weights, new_slack = (
                weights + length[:, None] * dual,
                slack + length[:, None] * move,
            )
            stationarity = sub.stationarity(at, new_weights)
            # The gap is left out: only the nonlinear terms can make a step worse than promised.
            after = _merit(sub, stationarity, sub.rows(at) + new_slack * inequality, 0 * gap)
            worse = live & ~(after <= merit + model.eps**0.75 * scales.force)
            if backtrack == _MOST_BACKTRACKS or not worse.any():
                break
            length = torch.where(worse, length / (2 if backtrack < 4 else 8), length)
        weights, slack = new_weights, new_slack
    return best


def _merit(sub: Subproblem, stationarity: Tensor, mismatch: Tensor, gap: Tensor) -> Tensor:
    scales = sub.scales
    return (
        norm(stationarity) + scales.stiffness * norm(mismatch / scales.slopes) + gap / scales.span
    )
