"""Mehrotra's primal-dual interior-point method: the sure one for degenerate problems.

With a slack s for each bound and inequality, and its multiplier y, it takes Newton steps on

    T(x) + J' y = 0,      rows(x) + s = 0,      s o y = centre,

as the centre falls to zero. For a half-line, o is the plain product. Rows may also lie in
second-order and semidefinite cones, which have Nesterov and Todd's scaling.

It starts infeasible, but stays strictly within the bounds, where the operator is usually defined.
It assumes no symmetry. Its job is to find the active set, on which `active_set.py` finishes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.scales import Scales
from .._kkt_systems.system import System, Units
from .._linalg.limits import MOST_STEPS
from .._linalg.precision import ULPS_OF_FUNCTION, ULPS_OF_SUM
from .._linalg.vectors import (
    choose,
    dot,
    finite_or,
    first_positive,
    largest,
    norm,
    ratio,
)
from .._problem.jacobians import SOFTNESS
from .._problem.model import Evaluation
from .cones.product import NesterovTodd
from .interior_start import LEAST_SCALE, InteriorStart
from .line_search import SHORTENINGS
from .subproblem import Point, Subproblem

_PATIENCE = 15
_CYCLING = 4  # steps without progress
_TO_BOUNDARY = 0.995
_TO_CURVED_BOUNDARY = 0.97
_LAG = 1e-3  # the gap stays above this share of what the equations still miss
_RUNAWAY = 1e13  # growth of the point or of the multipliers that means there is no solution


class _Direction(NamedTuple):
    step: Tensor  # of x
    weights: Tensor  # of the rows' multipliers
    move: Tensor  # of the slacks
    change: Tensor  # of their multipliers


class _LocalNorm(NamedTuple):
    """Measures what a step's curvature adds to the force's error by the work that it could do.

    Beside a logarithm's pole every step leaves an error of order one, however near the solution
    is. The barrier is so stiff there that it moves x by next to nothing.
    """

    system: System
    force: Tensor  # the error before the step
    size: Tensor  # its norm, as far as that mattered
    energy: Tensor  # the whole gap
    length: Tensor

    def of_error(self, force: Tensor, share: Tensor, no_rows: Tensor) -> Tensor:
        """After that share of the step."""
        added = force - (1 - share) * self.force
        work = (added * self.system.solve(added, no_rows, accuracy=1e-2)[0]).abs().sum(-1)
        return (1 - share[:, 0]) * self.size + work.maximum(
            (work * self.energy).sqrt()
        ) / self.length


class InteriorPoint:
    """Slacks and their multipliers are listed together: lower bounds, upper bounds, then rows."""

    def __init__(self, sub: Subproblem, x: Tensor, todo: Tensor, most_spared: float) -> None:
        """A step that aims at a centre leaves up to `most_spared` of the rows' error as it is."""
        self._most_spared = most_spared
        self._sub, self._model = sub, sub.model
        self._cones = sub.cones
        self._is_fixed = (sub.lower >= sub.upper).expand_as(x)
        self._sides = [
            (sign, limit)
            for sign, limit in ((-1, sub.lower), (1, sub.upper))
            if limit.isfinite().any()
        ]
        self._is_equality = sub.is_equality.expand(len(x), -1)
        paired = [limit.isfinite() & ~self._is_fixed for _, limit in self._sides]
        self._paired = torch.cat([*paired, ~self._is_equality], -1)
        self._split = [x.shape[-1]] * len(self._sides) + [sub.is_equality.shape[-1]]
        # A variable without that bound, and an equality, keep a slack of one and no multiplier.
        self._identity = self._cones.identity(self._paired.to(x.dtype))
        self._count = self._identity.sum(-1).clamp(min=1)
        # Data that is singular but for its rounding must not send x or the multipliers far away.
        least = 8 * (sub.data.eps if most_spared else sub.model.eps)
        self._softness_range = least, max(SOFTNESS[sub.model.form], least)
        self._row_softness = max(SOFTNESS[sub.model.form], sub.data.singular / 10)
        self._begin(InteriorStart(sub, x.clamp(sub.lower, sub.upper), todo, self._row_softness))
        self._is_linear = (self.scales.stiffness == 0) & (
            sub.model.structure.is_affine and sub.shift is None and not self._cones
        )
        self._counted = torch.ones_like(x[:, :1])  # the share of the force's error that matters
        self._idle, self._steps = torch.zeros_like(todo, dtype=torch.long), 0
        self._lowest = torch.full_like(x[:, 0], torch.inf)
        self._before, self._farthest = (self.slack, self.dual), self._length
        self.ran_away = torch.zeros_like(todo)
        self.alive = todo  # it can still make progress

    def _begin(self, start: InteriorStart) -> None:
        self.at, self.scales, self._free_weights = start.at, start.scales, start.weights
        self._length, self._push, self._usual_push = start.length, start.push, start.usual_push
        least = start.length[:, None] / start.scales.units.rows
        of_rows = torch.maximum(self._cones.pooled(start.at.rows.abs()), least)
        if (open_rows := self._sub.open_rows) is not None:  # no step may then cross one
            of_rows = (-start.at.rows).where(open_rows.mask & (start.at.rows < 0), of_rows)
        of_bounds = (sign * (limit - start.at.x) for sign, limit in self._sides)
        slack = torch.cat([*of_bounds, of_rows], -1).where(self._paired, 1)
        self.slack = (self._identity * slack).where(self._paired, 1)
        self.dual = self._identity * (start.push * start.length)[:, None] / slack
        self.force = self._sub.force(self.at, self.weights)

    @property
    def weights(self) -> Tensor:
        return self._free_weights + self.dual.split(self._split, -1)[-1]

    def _with_bounds(self, force: Tensor, dual: Tensor) -> Tensor:
        """The force, plus that of the bounds' multipliers."""
        for (sign, _), part in zip(self._sides, dual.split(self._split, -1), strict=False):
            force = force.add(part, alpha=sign)
        return force.masked_fill(self._is_fixed, 0)

    def _misses(
        self, at: Evaluation, force: Tensor, slack: Tensor, dual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of stationarity and of the rows, in balanced units."""
        rows = at.rows + slack.split(self._split, -1)[-1] * ~self._is_equality
        units = self.scales.units
        return self._with_bounds(force, dual) * units.columns, rows * units.rows

    def advance(self, todo: Tensor, level: float) -> tuple[Point, Tensor]:
        """Step until the products of slacks and multipliers are `level` times their scale.

        Returns the point, whose error has not been measured, and by how much it misses in norm.
        """
        sub, live = self._sub, todo & self.alive
        while True:
            length, push = self._present_scale()
            gap = dot(self.slack, self.dual) / self._count
            top, bottom = self._misses(self.at, self.force, self.slack, self.dual)
            top = top * self._counted
            # A large force that a bound holds back leaves rounding errors of its own size.
            rounding = (
                ULPS_OF_SUM * self._model.eps * (self.force * self.scales.units.columns).abs()
            )
            unbalanced, violation = (top.abs() - rounding).amax(-1), largest(bottom.abs())
            merit = (gap / self._push + violation) / self._length + unbalanced / self._push
            self._note_progress(merit, length, push, live)

            miss = torch.maximum(unbalanced / push, violation / length)
            closeness = gap / (push * length)
            # Once the gap is far below the level, the equations will come no nearer.
            are_met = (miss <= max(10 * level, 1e-9)) | (closeness <= 1e-4 * level)
            live = live & self.alive & ~((closeness <= level) & are_met)
            if not live.any() or sub.watch.out_of_time():
                return self._point(), finite_or(torch.maximum(miss, closeness), torch.inf)
            units = self.scales.for_ratio(push, length, sub.shift)
            self._step(live, units, gap, length, (top, bottom))

    def _present_scale(self) -> tuple[Tensor, Tensor]:
        """The sizes of the point and of the forces."""
        scales, extent = self.scales, self._model.structure.bounds.extent(self.at.x)
        length = torch.maximum(scales.length(extent), LEAST_SCALE * self._length)
        push = torch.maximum(scales.pressure(self.weights), scales.stiffness * length)
        return length, torch.maximum(push, LEAST_SCALE * self._usual_push)

    def _note_progress(self, merit: Tensor, length: Tensor, push: Tensor, live: Tensor) -> None:
        """A lower merit counts, and so does a longer point, since the solution may be far."""
        has_progressed = (merit < 0.9 * self._lowest) | (length > 2 * self._farthest)
        self._farthest = length.maximum(self._farthest).where(has_progressed, self._farthest)
        self._lowest = merit.minimum(self._lowest).where(has_progressed, self._lowest)
        self._idle = torch.where(has_progressed, 0, self._idle + live)
        self.ran_away = length > _RUNAWAY * self._length
        is_lost = self.ran_away | (push > _RUNAWAY * self._push) | ~merit.isfinite()
        self.alive = (
            self.alive & ~is_lost & (self._idle < _PATIENCE) & (self._steps < 2 * MOST_STEPS)
        )

    def _point(self) -> Point:
        """Tapia's indicator: of a slack and its multiplier, the faster to fall ends at zero."""
        active = self._paired & (self.slack * self._before[1] < self.dual * self._before[0])
        *bounds, held = active.split(self._split, -1)
        side = torch.zeros_like(self.force)
        for (sign, _), on in zip(self._sides, bounds, strict=True):
            side = side + sign * on
        error = torch.full_like(self.force[:, 0], torch.inf)
        return Point(self.at.x, self.weights, held, side, self.force, error, self.at.selection)

    def _direction(
        self,
        system: System,
        scaling: NesterovTodd,
        aim: Tensor,
        accuracy: float,
        spared: Tensor | None = None,
    ) -> _Direction:
        """It solves Newton's equations with slack + move + compliance * change = aim.

        It leaves the share `spared` of the rows' error as it is.
        """
        slack, compliance, rotation = self.slack, scaling.compliance, scaling.rotation
        first = slack.shape[-1] - self._split[-1]  # of the rows
        row_aim, row_slack = aim[:, first:], slack[:, first:]
        top, bottom = -self._with_bounds(self.force, aim / compliance), -self.at.rows - row_aim
        if spared is not None:
            bottom = bottom + spared * (self.at.rows + row_slack * ~self._is_equality)
        step, turned = map(finite_or, system.solve(top, rotation.into(bottom), accuracy=accuracy))
        weights, given_way = rotation.back(turned), rotation.back(compliance[:, first:] * turned)
        moves = [*(step * -sign for sign, _ in self._sides), row_aim - row_slack - given_way]
        move = torch.cat(moves, -1).where(self._paired, 0)
        change = (aim - slack - move) / compliance
        change[:, first:] = weights * ~self._is_equality
        return _Direction(step, weights, move, change)

    def _shares(self, falls: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        """Step lengths for the slacks and their multipliers. They differ in a linear program."""
        falls = falls.where(self._is_linear, falls.amax(0)).nan_to_num(torch.inf, torch.inf)
        primal, dual = limit / falls.clamp(min=limit)[..., None]
        return primal, dual

    def _factor(
        self, linear: Linear, scaling: NesterovTodd, units: Units, softness: Tensor, live: Tensor
    ) -> System:
        *bounds, rows = scaling.compliance.split(self._split, -1)
        diagonal = sum((1 / part for part in bounds), torch.zeros_like(self.force))
        diagonal = diagonal.masked_fill(self._is_fixed, torch.inf)
        compliance = torch.where(self._is_equality, self._row_softness / units.rows.square(), rows)
        softness = softness.clamp(*self._softness_range)[:, None]
        terms = self._sub.terms(diagonal, compliance, units, softness, live)
        return self._sub.systems.factor(linear, scaling.rotation, terms)

    def _aim(
        self, system: System, scaling: NesterovTodd, gap: Tensor, missed: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Aim at zero complementarity, then at a centre that depends on how far that got."""
        _, _, move, change = self._direction(system, scaling, torch.zeros_like(self.slack), 1e-4)
        primal, dual = self._shares(scaling.falls(move, change), 1)
        reached = dot(self.slack + primal * move, self.dual + dual * change) / self._count
        centre = gap * ratio(reached, gap).clamp(1e-2, 1) ** 3
        # Mehrotra's steps can cycle where there is curvature. Plain ones towards a centre cannot.
        is_cycling = self._idle >= _CYCLING
        centre, move = choose(is_cycling, gap / 3, centre), move * ~is_cycling[:, None]
        # A gap that closes before the equations are met would jam the steps.
        centre = torch.maximum(centre, torch.minimum(10 * gap, _LAG * missed / self._count))
        if self._cones:  # a curved boundary needs the whole correction, or the steps stay short
            return scaling.aim(centre, move, change), None
        aim = scaling.aim(centre, torch.minimum(primal, dual) * move, change)
        # If the set has no interior, multipliers grow as far as the rows are met ahead of the gap.
        return aim, ratio(centre, gap).clamp(max=self._most_spared)[:, None]

    def _step(
        self, live: Tensor, units: Units, gap: Tensor, length: Tensor, misses: tuple[Tensor, Tensor]
    ) -> None:
        sub, model, slack, dual = self._sub, self._model, self.slack, self.dual
        linear = model.linearise(self.at, self.weights)
        # The ratio of forces to lengths, which puts the two kinds of miss on one scale.
        kappa = (self.scales.units.columns[:, 0] / units.columns[:, 0]).square()
        scaling = NesterovTodd(self._cones, slack, dual, self._paired)
        # The regularisation holds x back like a pull, which must not outlast the barrier.
        system = self._factor(linear, scaling, units, gap / (kappa * length.square()), live)
        top, bottom = map(norm, misses)
        push = self._push.minimum(first_positive(self.scales.pressure(self.weights)))
        aim, spared = self._aim(system, scaling, gap, top * length + bottom * push)
        way = self._direction(system, scaling, aim, 1e-8, spared)
        limit = _TO_CURVED_BOUNDARY if self._cones else _TO_BOUNDARY
        shares = self._shares(scaling.falls(way.move, way.change), limit)
        primal, share = (choose(live, part, 0) for part in shares)
        self.alive = self.alive & ~(live & (primal[:, 0] == 0))  # rounding has reached a boundary
        self._before = choose(live, slack, self._before[0]), choose(live, dual, self._before[1])
        allowed = top + bottom * kappa + gap * self._count / length
        local = _LocalNorm(
            system, self._with_bounds(self.force, dual), top, gap * self._count, length
        )
        self._move(way, (primal, share), allowed, kappa, live, local)
        if not model.structure.is_affine:
            # The rows' units and H's size follow the point. The variables keep theirs.
            scales = Scales.of(linear, self.scales.units.columns)
            if torch.equal(scales.units.columns, self.scales.units.columns):
                self.scales = sub.adapted(scales, self.at.x)
        self._steps += 1
        sub.watch.took(f"interior point, {system.name}", lambda: self._current(gap))

    def _move(
        self,
        way: _Direction,
        shares: tuple[Tensor, Tensor],
        allowed: Tensor,
        kappa: Tensor,
        live: Tensor,
        local: _LocalNorm,
    ) -> None:
        """By those shares of the direction, or less if the equations then miss by over `allowed`.

        The gap is left out: only the nonlinear terms can make a step worse than promised.
        """
        sub, (primal, share) = self._sub, shares
        x, slack, dual, free = self.at.x, self.slack, self.dual, self._free_weights
        counted = self._counted
        for factor in (*SHORTENINGS, None):
            self.at = sub.evaluate(x.addcmul(primal, way.step).clamp(sub.lower, sub.upper))
            self.slack = slack.addcmul(primal, finite_or(way.move))
            self.dual = dual.addcmul(share, finite_or(way.change))
            self._free_weights = free + share * way.weights * self._is_equality
            self.force = sub.force(self.at, self.weights)
            if sub.model.structure.is_affine or factor is None:
                return
            top, bottom = map(norm, self._misses(self.at, self.force, self.slack, self.dual))
            if sub.model.structure.has_poles:
                force = self._with_bounds(self.force, self.dual)
                bound = local.of_error(force, share, torch.zeros_like(self.at.rows))
                self._counted = choose(
                    live, finite_or(bound / top, 1).clamp(max=1)[:, None], counted
                )
                top = top * self._counted[:, 0]
            terms = norm(self.force * self.scales.units.columns) + self._push
            rounding = ULPS_OF_FUNCTION * sub.model.eps * terms * self._counted[:, 0]
            if not (is_worse := live & ~(top + bottom * kappa <= allowed + rounding)).any():
                return
            primal = share = choose(is_worse, share / factor, share)

    def _current(self, error: Tensor) -> Point:
        """As it stands, with the bounds' own multipliers."""
        force = -self._with_bounds(torch.zeros_like(self.force), self.dual)
        force = torch.where(self._is_fixed, self.force, force)
        held = torch.ones_like(self._is_equality)
        return Point(self.at.x, self.weights, held, -force.sign(), force, error, self.at.selection)
