"""The proximal method of multipliers (Rockafellar), with semismooth Newton steps.

It is the general method. Bounds, rows, kinks and proxes are all smoothed around their current
multipliers, with one penalty. Each round solves the strongly monotone equation

    T(x) + J' y(x) + damping (x - last x) = 0,      y(x) = max(0, last y + penalty rows(x)),

and takes y(x) for the next multipliers. Bounds and kinks have updates of the same form.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Smoothed, Treatment
from .._kkt_systems.linear import Linear
from .._kkt_systems.system import Units
from .._linalg.combine import add
from .._linalg.forms import Diagonal
from .._linalg.limits import MOST_PASSES, MOST_STEPS
from .._linalg.precision import ULPS_OF_SUM
from .._linalg.probing import nearby
from .._linalg.refinement import FALLING
from .._linalg.vectors import (
    choose,
    dot,
    finite_or,
    first_positive,
    geometric_mean,
    largest,
    norm,
    ratio,
)
from .._problem.model import Evaluation
from .interior_start import LEAST_SCALE
from .line_search import find_root
from .subproblem import Known, Point, Subproblem

_FIRST_PENALTY = 2.0
_MOST_PENALTY = 1e9  # rounding errors grow with it
_SETTLING_ROUNDS = 3
_ROUNDING_LEVEL = 4e-10  # an error below this that has stopped falling is as good as it gets


class _Gauge:
    """The sizes that make the penalty independent of units, measured near one point.

    They are Euclidean norms, with each variable in its `unit`. An earlier gauge lends its units,
    so that the penalty keeps its meaning from round to round.
    """

    unit: Tensor
    reach: Tensor  # how far the solution may be, while x is too near the origin to tell
    span: Tensor  # the larger of that and x's own length

    def __init__(
        self, sub: Subproblem, x: Tensor, sites: list[str], earlier: "_Gauge | None"
    ) -> None:
        model, root, self.x = sub.model, x.shape[-1] ** 0.5, x
        size = first_positive(norm(x)) if earlier is None else earlier.span * earlier.unit.amin(-1)
        at = _off_the_kinks(sub, x, 1e-2 * size[:, None] / root)
        linear = Linear(model.smooth_jacobian(at), model.row_jacobian(at))
        self.unit = unit = (
            sub.scales(linear, at.x).units.columns if earlier is None else earlier.unit
        )
        hessian = (
            linear.hessian if sub.shift is None else add([linear.hessian, Diagonal(sub.shift)])
        )
        slope, length = finite_or(hessian.typical_slope(unit)), norm(x / unit)
        slopes = linear.rows.sizes(unit)
        self.push = torch.maximum(finite_or(norm(unit * sub.own_force(at))), slope * length)
        if earlier is None:
            rooms = torch.cat([(at.rows / slopes).abs(), (sub.upper - sub.lower) / unit], -1)
            room = geometric_mean(rooms) * root
            self.reach = first_positive(torch.fmin(self.push / slope, room), room, length)
        else:
            self.reach = earlier.reach
        self.span = torch.maximum(length, self.reach)
        self.length = torch.maximum(length, LEAST_SCALE * self.reach)
        self.stiffness = first_positive(torch.maximum(slope, self.push / self.span))
        # A piece that is flat here, as a ball is at its centre, still has to reach zero somewhere.
        self.slopes = first_positive(slopes.maximum(at.rows.abs() / (1e3 * self.span[:, None])))
        of_proxes = dict.fromkeys(sites, geometric_mean(unit).square() / self.stiffness)
        self.widths = model.widths(x, unit * self.span[:, None] / root) | of_proxes
        scale = self.stiffness.sqrt()[:, None]
        self.units = Units(unit / scale, scale / self.slopes)


def _off_the_kinks(sub: Subproblem, x: Tensor, reach: Tensor) -> Evaluation:
    """There slopes and subgradients have their full size. T may be flat on one side of x."""
    at = sub.model.evaluate(nearby(x, reach).clamp(sub.lower, sub.upper))
    if not (is_flat := ~at.force.any(-1)).any():
        return at
    return sub.model.evaluate(choose(is_flat, nearby(x, -reach).clamp(sub.lower, sub.upper), at.x))


@dataclass
class _Trial:
    at: Evaluation
    weights: Tensor
    held_back: Tensor  # the force that the bounds take
    force: Tensor
    residual: Tensor  # with the round's proximal term, in balanced units


class _RoundEquation:
    """The smooth, strongly monotone equation that is solved between two multiplier updates."""

    def __init__(self, sub: Subproblem, gauge: _Gauge, centre: Point, penalty: Tensor) -> None:
        self.sub, self.gauge, self.centre, self.penalty = sub, gauge, centre, penalty
        self.compliance = 1 / (penalty[:, None] * gauge.units.rows.square())
        self.bound_stiffness = penalty[:, None] / gauge.units.columns.square()
        self.selection = Selection(centre.selection.duals, gauge.widths)
        closeness = (10 * centre.error).clamp(max=1)
        self.damping = 0.1 * closeness / penalty * ratio(gauge.push, gauge.span)
        self.radius = 10 * gauge.span
        self.terms = self.penalty * gauge.stiffness * gauge.length  # whose rounding ends the steps

    def trial(self, x: Tensor) -> _Trial:
        sub, centre, unit = self.sub, self.centre, self.gauge.unit
        at = sub.model.evaluate(x, Smoothed(self.selection, self.penalty))
        weights = centre.weights + at.rows / self.compliance
        weights = torch.where(sub.is_equality, weights, weights.clamp(min=0))
        below, above = (
            centre.force + self.bound_stiffness * (b - x) for b in (sub.lower, sub.upper)
        )
        held_back, force = below.clamp(min=0) + above.clamp(max=0), sub.force(at, weights)
        residual = unit * (force - held_back) + self.damping[:, None] * (x - centre.x) / unit
        return _Trial(at, weights, held_back, force, residual)

    def violation(self, trial: _Trial) -> Tensor:
        """How far the point is from satisfying what the multipliers stand for, as a share of it."""
        gauge, centre, treatment = self.gauge, self.centre, trial.at.treatment
        assert treatment is not None
        rows = (trial.weights - centre.weights) * self.compliance / gauge.slopes
        bounds = (trial.held_back - centre.force) / (self.bound_stiffness * gauge.unit)
        total = torch.maximum(largest(rows.abs()), norm(bounds))
        for site, dual in treatment.found.duals.items():
            if site in treatment.resolved:
                distance = norm((trial.at.x - treatment.resolved[site]) / gauge.unit)
            else:
                change = (dual - self.selection.duals.get(site, 0.0)).flatten(1)
                distance = gauge.span * norm(change) / (self.penalty * change.shape[-1] ** 0.5)
            total = torch.hypot(total, distance)
        return total / gauge.length

    def point(self, trial: _Trial, error: Tensor) -> Point:
        held, force = self.sub.is_equality | (trial.weights > 0), trial.held_back
        return Point(
            trial.at.x, trial.weights, held, -force.sign(), force, error, trial.at.selection
        )

    def newton_step(self, trial: _Trial, live: Tensor) -> _Trial:
        """Damped as by Levenberg and Marquardt, and followed to where the residual is across it."""
        sub, x, unit, size = self.sub, trial.at.x, self.gauge.unit, norm(trial.residual)
        compliance = torch.where(sub.is_equality | (trial.weights > 0), self.compliance, torch.inf)
        # Where the equation is flat, an undamped step would be all overshoot.
        damping = (self.damping + 0.1 * ratio(size, self.radius))[:, None] / unit.square()
        diagonal = damping + self.bound_stiffness * (trial.held_back != 0)
        # A piece that has just let go would take the curvature of its kinks with it.
        linear = sub.model.linearise(trial.at, torch.maximum(trial.weights, self.centre.weights))
        if not linear.is_implicit:
            self.terms = self.terms.maximum(norm(unit * linear.hessian.sizes(x)))
        system = linear.factor(sub.terms(diagonal, compliance, self.gauge.units, 1e-15, live))
        accuracy = 1e-2 if linear.is_implicit else 1e-8
        step, _ = system.solve(
            -trial.residual / unit, torch.zeros_like(compliance), accuracy=accuracy
        )
        step = choose(live, finite_or(step), 0)

        def along(length: Tensor) -> tuple[Tensor, Tensor, _Trial]:
            moved = self.trial(x + length[:, None] * step)
            good = norm(moved.residual) <= (1 - length / 2) * size
            return dot(moved.residual, step / unit), good | ~live, moved

        moved = find_root(along, dot(trial.residual, step / unit))
        travelled = norm((moved.at.x - x) / unit)
        cut_short = travelled < 0.9 * norm(step / unit)
        self.radius = torch.where(
            cut_short, travelled.clamp(min=0.01 * self.radius), 4 * self.radius
        )
        name, products = f"multipliers, {system.name}", getattr(system, "products", 0)
        sub.watch.took(
            name, lambda: self.point(moved, size), penalty=self.penalty, krylov_products=products
        )
        return moved

    def finish(self, live: Tensor, target: float) -> tuple[_Trial, Tensor, Tensor]:
        """Newton steps until the equation is solved about as well as the multipliers are known.

        Returns the last trial, each instance's steps, and which instances rounding stopped.
        """
        sub, gauge, trial = self.sub, self.gauge, self.trial(self.centre.x)
        first = size = norm(trial.residual)
        steps, noisy = torch.zeros_like(size), torch.zeros_like(live)
        for _ in range(MOST_PASSES):
            wanted = torch.minimum(0.1 * first, self.violation(trial) * gauge.push)
            tolerance = torch.maximum(wanted, 0.5 * target * gauge.push)
            live = live & (size > tolerance) & ~noisy
            if not live.any() or sub.watch.out_of_time():
                break
            trial, steps = self.newton_step(trial, live), steps + live
            size, before = norm(trial.residual), size
            is_rounding = size < ULPS_OF_SUM * sub.model.eps * self.terms
            noisy = noisy | (live & is_rounding & (size > 0.5 * before))
        return trial, steps, noisy


class Multipliers:
    """Each call does a bounded amount of work, and the next goes on with the same penalty."""

    def __init__(self, prox_sites: list[str]) -> None:
        self._sites = prox_sites
        self._penalty: Tensor | None = None

    def is_iterative(self, sub: Subproblem) -> bool:
        return True

    def settle(
        self, sub: Subproblem, start: Point, todo: Tensor, damping: Tensor, known: Known
    ) -> Point:
        """A few proximal solves, each centred on the last. Where T vanishes, none is needed."""
        chosen = Treatment(start.selection) if start.selection else None
        flat = ~sub.model.evaluate(start.x, chosen).force.any(-1)
        # Damping keeps x from drifting with the rounding, but would set the width of a kink.
        point, shift = start, None if start.selection else damping
        for _ in range(1 if shift is None else _SETTLING_ROUNDS):
            held = replace(sub, shift=shift, centre=point.x, aim=1e-3 * sub.aim)
            point = self.solve(held, point, todo & ~flat, True)
        return replace(start, weights=0 * start.weights, force=0 * start.force).where(flat, point)

    def solve(self, sub: Subproblem, start: Point, todo: Tensor, is_near: bool) -> Point:
        weights = torch.where(sub.is_equality, start.weights, start.weights.clamp(min=0))
        force = start.force * (start.side != 0)
        point = replace(start, weights=weights, force=force, error=torch.ones_like(start.error))
        penalty = self._penalty if sub.shift is None else None
        penalty = torch.full_like(point.error, _FIRST_PENALTY) if penalty is None else penalty
        gauge, live, spent = _Gauge(sub, point.x, self._sites, None), todo, 0
        target = max(sub.aim, 16 * sub.model.eps)
        last_violation = lowest = torch.full_like(penalty, torch.inf)
        idle = torch.zeros_like(todo, dtype=torch.long)
        while True:
            equation = _RoundEquation(sub, gauge, point, penalty)
            trial, steps, noisy = equation.finish(live, target)
            if (live & (norm((trial.at.x - gauge.x) / gauge.unit) > 0.5 * gauge.length)).any():
                gauge = equation.gauge = _Gauge(sub, trial.at.x, self._sites, gauge)
            violation = equation.violation(trial)
            unbalanced = ratio(norm(gauge.unit * (trial.force - trial.held_back)), gauge.push)
            error = torch.maximum(unbalanced, violation)
            live = live & error.isfinite()
            # Multipliers from an unfinished round would be the penalty times an error.
            unfinished = steps >= MOST_PASSES
            moved = replace(point, x=trial.at.x, error=error)
            point = moved.where(unfinished, equation.point(trial, error)).where(live, point)
            idle = torch.where(error < FALLING * lowest, 0, idle + 1)
            lowest, spent = torch.minimum(lowest, error), spent + max(1, int(steps.max()))
            at_rounding_level = (idle >= 3) & (error < max(_ROUNDING_LEVEL, 1e2 * sub.model.eps))
            live = live & (error > target) & ~at_rounding_level
            if not live.any() or spent >= MOST_STEPS or sub.watch.out_of_time():
                break
            # A larger penalty means fewer rounds, but harder ones, and more rounding error. So it
            # grows where the round was easy, unless the violation already falls fast.
            factor = (8 / (steps + 1)).clamp(0.4, 5)
            if not gauge.widths:  # without kinks, a harder round is hardly longer
                factor = torch.where(unfinished, factor, 5 * factor.clamp(min=1).sqrt())
            factor = torch.where(violation > 0.05 * last_violation, factor, factor.clamp(max=1))
            # Where rounding ended the round it stays, and falls if rounding is the whole error.
            factor = factor.masked_fill(noisy, 1).masked_fill(
                noisy & (violation < 0.3 * error), 0.1
            )
            penalty = torch.where(live, (penalty * factor).clamp(1, _MOST_PENALTY), penalty)
            last_violation = violation
        self._penalty = penalty if sub.shift is None else self._penalty
        x = torch.where(point.side < 0, sub.lower, torch.where(point.side > 0, sub.upper, point.x))
        # A bound that the point merely touches must not be left with a multiplier of pure rounding.
        noise = ULPS_OF_SUM * sub.model.eps * gauge.push[:, None] / gauge.unit
        force = point.force * (point.force.abs() > noise)
        return replace(point, x=x.clamp(sub.lower, sub.upper), force=force)
