"""Mehrotra's primal-dual interior-point method: the sure one for degenerate problems.

It starts infeasible, but stays strictly within the bounds, where the operator is usually defined.
It assumes no symmetry. Its job is to find the active set, on which `active_set.py` finishes.
Rows may also lie in second-order and semidefinite cones, which have Nesterov and Todd's scaling.
"""

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.scales import Scales
from .._kkt_systems.system import System, Units
from .._linalg.sparse import Sparse
from .._linalg.vectors import (
    all_finite,
    choose,
    dot,
    finite_or,
    first_positive,
    geometric_mean,
    largest,
    norm,
    ratio,
)
from .._problem.jacobians import SOFTNESS
from .._problem.model import Evaluation
from .cones.product import NesterovTodd
from .subproblem import Point, Subproblem

_MOST_STEPS = 200
_PATIENCE = 15
_MOST_BACKTRACKS = 10
_TO_BOUNDARY = 0.995
_TO_CURVED_BOUNDARY = 0.97
_LAG = 1e-3  # the gap stays above this share of what the equations still miss
_RUNAWAY = 1e13  # growth of the point or of the multipliers that means there is no solution
_LEAST_SCALE = 1e-6  # of the starting scale, for a solution or multipliers that are zero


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
        self._identity = self._cones.identity(self._paired.to(x.dtype))
        self._count = self._identity.sum(-1).clamp(min=1)
        # Data that is singular but for its rounding must not send x or the multipliers far away.
        least = 8 * (sub.model.data.eps if most_spared else sub.model.eps)
        self._softness = least, max(SOFTNESS[sub.model.form], least)
        self._row_softness = max(SOFTNESS[sub.model.form], sub.model.data.singular / 10)
        self._begin(x.clamp(sub.lower, sub.upper), todo)
        self._is_linear = (self.scales.stiffness == 0) & (
            sub.model.structure.is_affine and sub.shift is None and not self._cones
        )
        self._idle, self._steps = torch.zeros_like(todo, dtype=torch.long), 0
        self._lowest = torch.full_like(x[:, 0], torch.inf)
        self._before, self._farthest = (self.slack, self.dual), self._length
        self.ran_away = torch.zeros_like(todo)
        self.alive = todo  # it can still make progress

    def _begin(self, x: Tensor, todo: Tensor) -> None:
        """Least squares for x and for the equalities' multipliers, then well inside every bound."""
        sub, model, is_equality = self._sub, self._model, self._is_equality
        extent = model.structure.bounds.extent
        at, zeros = sub.evaluate(x), torch.zeros_like(is_equality, dtype=x.dtype)
        linear = model.linearise(at, zeros)
        scales = self.scales = sub.scales(linear, x)
        unit, row_unit, force = scales.units.columns, scales.units.rows, sub.own_force(at)
        units = scales.for_ratio(0 * scales.stiffness, 0 * scales.stiffness)
        diagonal = units.columns.pow(-2).masked_fill(self._is_fixed, torch.inf)
        is_drawn = self._cones.filled(at.rows > 0, True)  # a cone's rows, towards its tip
        compliance = units.rows.pow(-2).where(is_drawn, torch.inf).masked_fill(is_equality, 0)
        weights, step = zeros, torch.zeros_like(x)
        if zeros.shape[-1]:
            system = linear.factor(
                sub.terms(diagonal, compliance, units, 1e3 * self._row_softness, todo)
            )
            step = finite_or(system.solve(step, -at.rows, accuracy=1e-3)[0])
            weights = finite_or(system.solve(-force, zeros, accuracy=1e-3)[1]) * is_equality
        left = (force + linear.rows.pull(weights)).masked_fill(self._is_fixed, 0)
        push, wanted = finite_or(largest((left * unit).abs())), x + step
        rows = at.rows + linear.rows.apply(step)
        rows = self._cones.merged(rows, (b.of(rows).abs() for b in self._cones.blocks))
        rooms = torch.cat(
            [*(sign * (limit - wanted) / unit for sign, limit in self._sides), -rows * row_unit], -1
        )
        rooms = rooms.where(self._paired, 0)
        pull = 0 if sub.shift is None else (sub.shift * unit.square()).amax(-1)
        # Where nothing resists its force, a variable goes about as far as the constraints allow.
        resistance = unit * linear.hessian.sizes(unit, transpose=True)
        resistance = resistance if sub.shift is None else resistance + sub.shift * unit.square()
        reach = ((left * unit).abs() / resistance).nan_to_num(torch.inf, torch.inf)
        if isinstance(linear.hessian, Sparse):
            # In a chain, such as a Laplacian, neighbours give way together, and so very much more.
            diagonal = torch.zeros_like(x).masked_fill(self._is_fixed, torch.inf)
            compliance = torch.full_like(zeros, torch.inf).masked_fill(is_equality, 0)
            system = linear.factor(sub.terms(diagonal, compliance, units, self._row_softness, todo))
            free_step = finite_or(system.solve(-left, zeros, accuracy=1e-3)[0])
            reach = torch.maximum(reach, (free_step / unit).abs() * (resistance > 0))
        noise = torch.maximum(
            scales.length(extent(wanted)), _LEAST_SCALE * largest(rooms).clamp(max=1)
        )
        room = geometric_mean(rooms * (rooms > _LEAST_SCALE * noise[:, None]))
        reach = torch.where(
            room.isnan(), largest(finite_or(reach)), torch.minimum(largest(reach), room)
        )
        length = torch.maximum(scales.length(extent(wanted)), largest(finite_or(-rooms)))
        self._length = length = first_positive(
            torch.maximum(length, finite_or(reach)), scales.length(unit.new_ones(1, 1))
        )
        self._push = push = first_positive(torch.maximum(push, (scales.stiffness + pull) * length))
        self._typical_push = torch.fmin(push, geometric_mean((force * unit).abs()))
        margin = torch.minimum(length[:, None] * unit, (sub.upper - sub.lower) / 2)
        margin = margin if model.structure.is_affine else margin / 2
        wanted = wanted.clamp(sub.lower + margin, sub.upper - margin)
        for _ in range(_MOST_BACKTRACKS):
            at = sub.evaluate(wanted)
            outside = todo & ~(all_finite(at.force) & all_finite(at.rows))
            if not outside.any():
                break
            wanted = choose(outside, torch.lerp(x, wanted, 0.2), wanted)
        row_slack = torch.maximum(self._cones.pooled(at.rows.abs()), length[:, None] / row_unit)
        slack = torch.cat([*(sign * (limit - at.x) for sign, limit in self._sides), row_slack], -1)
        self.slack = (self._identity * slack).where(self._paired, 1)
        self.dual = self._identity * (push * length)[:, None] / slack.where(self._paired, 1)
        self._free_weights, self.at = weights, at
        self.force = sub.force(at, self.weights)

    @property
    def weights(self) -> Tensor:
        return self._free_weights + self.dual.split(self._split, -1)[-1]

    def _with_bounds(self, force: Tensor, dual: Tensor) -> Tensor:
        for (sign, _), part in zip(self._sides, dual.split(self._split, -1), strict=False):
            force = force.add(part, alpha=sign)
        return force.masked_fill(self._is_fixed, 0)

    def _misses(
        self, at: Evaluation, force: Tensor, slack: Tensor, dual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of stationarity and of the rows, in balanced units."""
        rows = at.rows + slack.split(self._split, -1)[-1] * ~self._is_equality
        return self._with_bounds(
            force, dual
        ) * self.scales.units.columns, rows * self.scales.units.rows

    def advance(self, todo: Tensor, level: float) -> tuple[Point, Tensor]:
        """Step until the products of slacks and multipliers are `level` times their scale.

        Returns the point, whose error has not been measured, and by how much it misses in norm.
        """
        sub, live, extent = self._sub, todo & self.alive, self._model.structure.bounds.extent
        while True:
            scales = self.scales
            length = torch.maximum(scales.length(extent(self.at.x)), _LEAST_SCALE * self._length)
            push = torch.maximum(scales.pressure(self.weights), scales.stiffness * length)
            push = torch.maximum(push, _LEAST_SCALE * self._typical_push)
            gap = dot(self.slack, self.dual) / self._count
            top, bottom = self._misses(self.at, self.force, self.slack, self.dual)
            # A large force that a bound holds back leaves rounding errors of its own size.
            rounding = 64 * self._model.eps * (self.force * scales.units.columns).abs()
            misses = (top.abs() - rounding).amax(-1) / push, largest(bottom.abs()) / length
            miss, closeness = torch.maximum(*misses), gap / (push * length)
            merit = (
                gap / (self._push * self._length)
                + misses[0] * push / self._push
                + misses[1] * length / self._length
            )
            progress = (merit < 0.9 * self._lowest) | (length > 2 * self._farthest)
            self._farthest = torch.where(
                progress, torch.maximum(length, self._farthest), self._farthest
            )
            self._idle = torch.where(progress, 0, self._idle + live)
            self._lowest = torch.where(progress, torch.minimum(merit, self._lowest), self._lowest)
            self.ran_away = length > _RUNAWAY * self._length
            is_lost = self.ran_away | (push > _RUNAWAY * self._push)
            self.alive = self.alive & (self._idle < _PATIENCE) & merit.isfinite() & ~is_lost
            self.alive = self.alive & (self._steps < _MOST_STEPS)
            ripe = (closeness <= level) & (
                (miss <= max(10 * level, 1e-9)) | (closeness <= 1e-4 * level)
            )
            live = live & self.alive & ~ripe
            if not live.any() or sub.watch.out_of_time():
                return self._point(), finite_or(torch.maximum(miss, closeness), torch.inf)
            self._step(live, scales.for_ratio(push, length, sub.shift), gap, length, (top, bottom))

    def _point(self) -> Point:
        """Tapia's indicator: of a slack and its multiplier, the faster to fall ends at zero."""
        active = self._paired & (self.slack * self._before[1] < self.dual * self._before[0])
        *bounds, held = active.split(self._split, -1)
        side = torch.zeros_like(self.force)
        for (sign, _), on in zip(self._sides, bounds, strict=True):
            side = side + sign * (on if self._sub.is_open is None else on & ~self._sub.is_open)
        error = torch.full_like(self.force[:, 0], torch.inf)
        return Point(self.at.x, self.weights, held, side, self.force, error, self.at.selection)

    def _direction(
        self,
        system: System,
        scaling: NesterovTodd,
        aim: Tensor,
        accuracy: float,
        spared: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The changes of x, of the rows' multipliers, of the slacks and of their multipliers.

        They solve Newton's equations with slack + move + compliance * change = aim.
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
        return step, weights, move, change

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
        softness = softness.clamp(*self._softness)[:, None]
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
        linear, kappa = model.linearise(self.at, self.weights), self._kappa(units)
        scaling = NesterovTodd(self._cones, slack, dual, self._paired)
        # The regularisation holds x back like a pull, which must not outlast the barrier.
        system = self._factor(linear, scaling, units, gap / (kappa * length.square()), live)
        top, bottom = map(norm, misses)
        push = self._push.minimum(first_positive(self.scales.pressure(self.weights)))
        aim, spared = self._aim(system, scaling, gap, top * length + bottom * push)
        step, weights, move, change = self._direction(system, scaling, aim, 1e-8, spared)
        limit = _TO_CURVED_BOUNDARY if self._cones else _TO_BOUNDARY
        shares = self._shares(scaling.falls(move, change), limit)
        primal, share = (choose(live, part, 0) for part in shares)
        self.alive = self.alive & ~(live & (primal[:, 0] == 0))  # rounding has reached a boundary
        allowed = top + bottom * kappa + gap * self._count / length
        start, free = self.at.x, self._free_weights
        self._before = choose(live, slack, self._before[0]), choose(live, dual, self._before[1])
        for backtrack in range(_MOST_BACKTRACKS + 1):
            self.at = sub.evaluate(start.addcmul(primal, step).clamp(sub.lower, sub.upper))
            self.slack = slack.addcmul(primal, finite_or(move))
            self.dual = dual.addcmul(share, finite_or(change))
            self._free_weights = free + share * weights * self._is_equality
            self.force = sub.force(self.at, self.weights)
            if model.structure.is_affine or backtrack == _MOST_BACKTRACKS:
                break
            # The gap is left out: only the nonlinear terms can make a step worse than promised.
            top, bottom = map(norm, self._misses(self.at, self.force, self.slack, self.dual))
            rounding = 1e3 * model.eps * (norm(self.force * self.scales.units.columns) + self._push)
            worse = live & ~(top + bottom * kappa <= allowed + rounding)
            if not worse.any():
                break
            primal = share = choose(worse, share / (2 if backtrack < 4 else 8), share)
        if not model.structure.is_affine:
            self._rescale(Scales.of(linear, self.scales.units.columns))
        self._steps += 1
        sub.watch.took(f"interior point, {system.name}", lambda: self._current(gap))

    def _kappa(self, units: Units) -> Tensor:
        return (self.scales.units.columns[:, 0] / units.columns[:, 0]).square()

    def _rescale(self, scales: Scales) -> None:
        """The rows' units and H's size follow the point. The variables keep theirs."""
        if torch.equal(scales.units.columns, self.scales.units.columns):
            self.scales = self._cones.pooled_scales(scales)

    def _current(self, error: Tensor) -> Point:
        """As it stands, with the bounds' own multipliers."""
        force = -self._with_bounds(torch.zeros_like(self.force), self.dual)
        force = torch.where(self._is_fixed, self.force, force)
        held = torch.ones_like(self._is_equality)
        return Point(self.at.x, self.weights, held, -force.sign(), force, error, self.at.selection)
