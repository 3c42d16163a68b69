"""The proximal method of multipliers with semismooth Newton steps: the general method.

Pieces, kinks and proxes are all smoothed around their current multipliers, with one penalty.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Smoothed
from .._linalg.vectors import choose, dot, finite_or, largest, norm, ratio
from .line_search import find_root
from .linearise import linearise
from .model import Evaluation
from .subproblem import Point, Subproblem

FIRST_PENALTY = 2.0
_MOST_STEPS = 60
_MOST_ROUNDS = 30
_MOST_STEPS_IN_A_ROUND = 20


@dataclass
class _Trial:
    at: Evaluation
    treatment: Smoothed
    weights: Tensor
    stationarity: Tensor
    residual: Tensor  # with the round's proximal term


class _Round:
    """The smooth, strongly monotone equation that is solved between two multiplier updates."""

    def __init__(self, sub: Subproblem, centre: Point, penalty: Tensor) -> None:
        self.sub, self.centre, self.penalty = sub, centre, penalty
        self.compliance = sub.scales.compliance(1 / penalty[:, None])
        self.selection = Selection(centre.selection.duals, sub.scales.widths(sub.model))
        closeness = (10 * centre.error).clamp(max=1)
        self.damping = 0.1 * closeness / penalty * ratio(sub.scales.push, sub.scales.span)
        self.radius = 10 * sub.scales.span

    def trial(self, z: Tensor) -> _Trial:
        sub, treatment = self.sub, Smoothed(self.selection, self.penalty)
        at = sub.model.evaluate(z, treatment)
        weights = self.centre.weights + sub.rows(at) / self.compliance
        weights = sub.model.by_kind(weights, weights.clamp(min=0))
        stationarity = sub.stationarity(at, weights)
        residual = stationarity + self.damping[:, None] * (z - self.centre.z)
        return _Trial(at, treatment, weights, stationarity, residual)

    def violation(self, trial: _Trial) -> Tensor:
        """How far the point is from satisfying what the multipliers stand for, as a share of it."""
        scales = self.sub.scales
        change = (trial.weights - self.centre.weights) * self.compliance / scales.slopes
        total = largest(change.abs()) / scales.length
        for site, dual in trial.treatment.found.duals.items():
            if site in trial.treatment.resolved:
                model = self.sub.model
                distance = norm(trial.at.z - model.to_z(trial.treatment.resolved[site]))
            else:
                moved = (dual - self.selection.duals.get(site, 0.0)).flatten(1)
                distance = scales.span * norm(moved) / (self.penalty * moved.shape[-1] ** 0.5)
            total = torch.hypot(total, distance / scales.length)
        return total

    def newton_step(self, trial: _Trial, live: Tensor, tolerance: Tensor) -> _Trial:
        sub, z = self.sub, trial.at.z
        active = sub.model.is_equality | (trial.weights > 0)
        compliance = torch.where(active, self.compliance, torch.inf)
        size = norm(trial.residual)
        # Where the equation is flat, an undamped step would be all overshoot.
        damping = self.damping + 0.1 * ratio(size, self.radius)
        terms = sub.terms(compliance, live, stable=sub.shift is not None, damping=damping)
        terms.primal_dual = False
        # A piece that has just let go would take the curvature of its kinks with it.
        bending = torch.maximum(trial.weights, self.centre.weights)
        system = linearise(sub.model, trial.at, bending).factor(terms)
        inexact = torch.maximum(0.02 * size, 0.3 * tolerance)
        step, _ = system.solve(-trial.residual, torch.zeros_like(compliance), inexact)
        step = choose(live, finite_or(step), 0)
        sub.report(ratio(size, sub.scales.force), live, system, penalty=self.penalty)

        def along(length: Tensor) -> tuple[Tensor, Tensor, _Trial]:
            moved = self.trial(z + length[:, None] * step)
            good = norm(moved.residual) <= (1 - length / 2) * size
            return dot(moved.residual, step), good | ~live, moved

        moved = find_root(along, dot(trial.residual, step))
        travelled = norm(moved.at.z - z)
        cut_short = travelled < 0.9 * norm(step)
        self.radius = torch.where(
            cut_short, travelled.clamp(min=0.01 * self.radius), 4 * self.radius
        )
        return moved


def _finish_round(round_: _Round, live: Tensor) -> tuple[_Trial, Tensor, Tensor]:
    """Newton steps until the equation is solved about as well as the multipliers are known.

    Returns the last trial, each instance's steps, and which instances rounding stopped.
    """
    sub, scales, trial = round_.sub, round_.sub.scales, round_.trial(round_.centre.z)
    noise = 30 * sub.model.eps * round_.penalty * scales.stiffness * scales.length
    first = size = norm(trial.residual)
    steps, noisy = torch.zeros_like(size), torch.zeros_like(live)
    for _ in range(_MOST_STEPS_IN_A_ROUND):
        wanted = torch.minimum(0.1 * first, round_.violation(trial) * scales.push)
        tolerance = torch.maximum(wanted, 0.5 * sub.target * scales.force)
        live = live & (size > tolerance) & ~noisy
        if not live.any() or sub.state.out_of_time():
            break
        trial, steps = round_.newton_step(trial, live, tolerance), steps + live
        size, before = norm(trial.residual), size
        noisy = noisy | (live & (size < noise) & (size > 0.5 * before))
    return trial, steps, noisy


def method_of_multipliers(
    sub: Subproblem, start: Point, todo: Tensor, penalty: Tensor, rough: float = 0.0
) -> tuple[Point, Tensor, Tensor]:
    """A bounded amount of work. Returns the last point, which instances are done, the penalty."""
    model, spent = sub.model, 0
    weights = model.by_kind(start.weights, start.weights.clamp(min=0))
    point = Point(start.z, weights, start.selection, torch.ones_like(start.error))
    live, solved = todo, torch.zeros_like(todo)
    sub.follow(model.evaluate(start.z), live)
    last_violation = lowest = torch.full_like(penalty, torch.inf)
    idle = torch.zeros_like(todo, dtype=torch.long)
    for _ in range(_MOST_ROUNDS):
        round_ = _Round(sub, point, penalty)
        trial, steps, noisy = _finish_round(round_, live)
        sub.follow(trial.at, live)
        violation = round_.violation(trial)
        error = torch.maximum(ratio(norm(trial.stationarity), sub.scales.force), violation)
        live = live & error.isfinite()
        # Multipliers from an unfinished round would be the penalty times an error.
        unfinished = steps >= _MOST_STEPS_IN_A_ROUND
        updated = Point(trial.at.z, trial.weights, trial.treatment.found, error)
        moved = Point(trial.at.z, point.weights, point.selection, error)
        point = moved.where(unfinished, updated).where(live, point)

        idle, lowest = torch.where(error < 0.7 * lowest, 0, idle + 1), torch.minimum(lowest, error)
        at_rounding_level = (idle >= 4) & (error < model.eps**0.6)
        solved = solved | (live & ((error <= sub.target.clamp(min=rough)) | at_rounding_level))
        live, spent = live & ~solved, spent + int(steps.max())
        if not live.any() or spent >= _MOST_STEPS or sub.state.out_of_time():
            break
        # A larger penalty means fewer rounds, but harder ones, and it magnifies rounding errors.
        factor = (8 / (steps + 1)).clamp(0.4, 5)
        if not model.has_kinks:
            factor = torch.where(unfinished, factor, 5 * factor.clamp(min=1).sqrt())
        factor = torch.where(violation > 0.05 * last_violation, factor, factor.clamp(max=1))
        factor = factor.masked_fill(noisy, 1).masked_fill(noisy & (violation < 0.3 * error), 0.1)
        penalty = torch.where(live, (penalty * factor).clamp(1, model.eps**-0.6), penalty)
        last_violation = violation
    return point, solved, penalty
