"""Semismooth Newton steps, which finish the interior-point method where there are cones.

They do for cones what active-set steps do for half-lines. With P the projection onto the cones, any
vector v gives a multiplier y = P(v) and a slack s = (P(v) - v) / rate that are exactly
complementary. What is left to solve is Robinson's normal map,

    T(x) + J' y = 0,   rows(x) + s = 0.

In a frame where P's derivative is a diagonal D, a row has the compliance (1 - D) / (rate D). The
steps are damped in proportion to the error, as by Levenberg and Marquardt, so they also converge
where the solution or its multipliers are not unique.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._kkt_systems.system import Units
from .._linalg.precision import LEAST_LENGTH
from .._linalg.vectors import choose, finite_or, largest, ratio
from .._problem.model import Evaluation
from .cones.product import Cones, Rotation
from .cones.systems import ConeSystems
from .open_bounds import moved
from .subproblem import SOFTNESS, Point, Scales, Subproblem

_MOST_STEPS = 20
_BLOW_UP = 1e3  # growth of the error that shows the start to be too far from the solution
# Each row of the set ends inside by so many ulps of its terms, in the data's type and in the
# model's. It is then feasible as computed, after the rounding of x and of an eigenvalue.
_MARGINS = 4, 256


def pooled_scales(scales: Scales, cones: Cones) -> Scales:
    """With one unit for all the rows of a cone."""
    if not cones:
        return scales
    rows = 1 / cones.pooled(1 / scales.units.rows)
    return replace(scales, units=Units(scales.units.columns, rows))


class ConeNewton:
    """With `anchor`, the steps are damped by that diagonal too."""

    def __init__(
        self,
        sub: Subproblem,
        systems: ConeSystems,
        start: Point,
        scales: Scales | None = None,
        anchor: Tensor | None = None,
    ) -> None:
        self._sub, self._systems, self._start, self._anchor = sub, systems, start, anchor
        cones = systems.cones
        self._is_fixed = sub.lower >= sub.upper
        self._side = start.side.masked_fill(self._is_fixed, -1)
        at = self._at = self._evaluate(start.x)
        self.linear = sub.model.linearise(at, start.weights)
        scales = self._scales = scales or pooled_scales(sub.scales(self.linear, at.x), cones)
        # At the origin, x holds only rounding errors.
        self._length = torch.maximum(
            scales.length(at.x).maximum(largest((at.rows * scales.units.rows).abs())),
            LEAST_LENGTH**2 * scales.length(sub.model.start),
        )
        force = sub.own_force(at)
        self._weights = self._needed(start.weights)
        # A force that a bound holds back must not excuse errors in the other equations.
        size = (force * scales.units.columns).abs()
        self._push = torch.maximum(
            torch.where(self._side == 0, size, LEAST_LENGTH * size).amax(-1),
            scales.stiffness * self._length,
        )
        push = self._push.maximum(scales.pressure(self._weights))
        self._units = scales.for_ratio(push, self._length, sub.shift)
        of_data, of_model = _MARGINS[0] * sub.model.data.eps, _MARGINS[1] * sub.model.eps
        terms = self.linear.rows.sizes(at.x) + self.linear.rows.apply(at.x).abs()
        inward = cones.identity((~sub.is_equality).to(at.x.dtype)) * cones.bounds_the_set
        self._margin = (of_data * terms + of_model * cones.pooled(terms + at.rows.abs())) * inward
        self._aim = min(sub.aim, (of_data + of_model) / 10)

    def _evaluate(self, x: Tensor) -> Evaluation:
        sub, side = self._sub, self._side
        x = torch.where(side < 0, sub.lower, torch.where(side > 0, sub.upper, x))
        return sub.evaluate(x.clamp(sub.lower, sub.upper))

    def _needed(self, weights: Tensor) -> Tensor:
        """Where T vanishes there is nothing to balance, and multipliers are mere noise."""
        return weights * self._sub.own_force(self._at).any(-1, keepdim=True)

    def run(self, todo: Tensor, patience: int) -> Point:
        """The best point found. It is a solution where its error is acceptable."""
        sub, rate, weights = self._sub, self._units.rows.square(), self._weights
        best = replace(self._start, error=torch.full_like(self._start.error, torch.inf))
        live, idle = todo, torch.zeros_like(todo, dtype=torch.long)
        for _ in range(_MOST_STEPS):
            rows = self._at.rows + self._margin
            vector = weights + rate * rows
            projected, rotation, slopes = self._systems.cones.project(vector)
            weights = self._needed(weights.where(sub.is_equality, projected))
            missed = rows.where(sub.is_equality, rows + (projected - vector) / rate)
            point = self._point(weights, missed)
            idle = torch.where(point.error < 0.5 * best.error, 0, idle + 1)
            best = best.or_better(point, live)
            is_done = (point.error <= self._aim) | ((best.error <= sub.acceptable) & (idle > 0))
            live = live & ~is_done & (idle < patience) & (point.error < _BLOW_UP * best.error)
            if not live.any() or sub.watch.out_of_time():
                break
            if not sub.model.structure.is_affine:
                self.linear = sub.model.linearise(self._at, weights)
            compliance = ((1 - slopes) / (rate * slopes)).masked_fill(sub.is_equality, 0)
            weights = weights + self._step(point, rotation, compliance, missed, live)
        return best

    def _point(self, weights: Tensor, missed: Tensor) -> Point:
        """Its error is a norm, in balanced units."""
        sub, scales, at, side = self._sub, self._scales, self._at, self._side
        force, unit = sub.force(at, weights), scales.units.columns
        unbalanced = torch.where(side == 0, force.abs(), side * force)
        unbalanced = unbalanced.masked_fill(self._is_fixed, 0)
        push = self._push.maximum(scales.pressure(weights))
        error = torch.maximum(
            ratio((unbalanced * unit).amax(-1), push),
            ratio(largest((missed * scales.units.rows).abs()), self._length),
        )
        held = sub.is_equality | (weights != 0)
        return Point(at.x, weights, held, side, force, finite_or(error, torch.inf), at.selection)

    def _step(
        self, point: Point, rotation: Rotation, compliance: Tensor, missed: Tensor, live: Tensor
    ) -> Tensor:
        """Moves x, and returns the change of the multipliers."""
        sub = self._sub
        side = point.side.masked_fill((point.side * point.force > 0) & ~self._is_fixed, 0)
        diagonal = torch.zeros_like(side) if self._anchor is None else self._anchor
        softness = point.error.clamp(SOFTNESS[sub.model.form], 1)[:, None]
        diagonal = diagonal.masked_fill(side != 0, torch.inf)
        terms = sub.terms(diagonal, compliance, self._units, softness, live)
        system = self._systems.factor(self.linear, rotation, terms)
        top = finite_or(-point.force).masked_fill_(side != 0, 0)
        step, change = map(finite_or, system.solve(top, finite_or(-rotation.into(missed))))
        wanted = moved(sub, point.x, choose(live, step, 0))
        beyond = wanted - wanted.clamp(sub.lower, sub.upper)
        self._side = torch.where(beyond != 0, beyond.sign(), side)
        self._at = self._evaluate(wanted)
        sub.watch.took(f"semismooth Newton, {system.name}", lambda: point)
        return choose(live, rotation.back(change), 0)
