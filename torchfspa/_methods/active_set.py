"""Primal-dual active-set Newton steps (Hintermüller, Ito and Kunisch).

Each step solves the linearised KKT equations with the held rows and bounds as equalities. It then
holds what is violated, and lets go of what has a multiplier of the wrong sign. The steps solve easy
problems, and finish every other method.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._kkt_systems.krylov import KrylovSystem
from .._kkt_systems.system import System, Units
from .._linalg.vectors import all_finite, choose, dot, finite_or, largest, norm
from .open_bounds import moved
from .subproblem import SOFTNESS, Point, Scales, Sizes, Subproblem, relative

_MOST_STEPS = 100  # at a root of order k, each step leaves (k - 1) / k of the distance
_MOST_HALVINGS = 4
_MOST_RETREATS = 20  # halvings of a step that has left the operator's domain
_EARLY = 0.3  # a step that meets a curved piece within this share of its length stops there
_BLOW_UP = 1e3  # growth of the error that shows an active set to be inconsistent
_CHORD = 1e-6  # below this error, the last Jacobian is as good as a new one
_SIGN_NOISE = 1e-10  # an error below this is no reason to change the active set
_ROUNDING = 1e-12  # an error that a factorisation in float64 may leave
_MARGIN = 2  # ulps of its terms by which a held row ends inside, to be feasible as computed
_ADMITTED_SHARE = 5  # of more rows than variables, a fifth of the variables enter at a time
_LEAST_ADMITTED = 48  # where each row costs a backward pass, the active set grows gradually


@dataclass
class _Factored:
    system: System
    side: Tensor
    held: Tensor
    live: Tensor

    def serves(self, side: Tensor, held: Tensor, live: Tensor) -> bool:
        same = (side == self.side).all(-1) & (held == self.held).all(-1) & self.live
        return not (live & ~same).any()


class ActiveSet:
    """With `anchor`, the active set is kept, and steps are damped by that diagonal."""

    def __init__(
        self,
        sub: Subproblem,
        start: Point,
        scales: Scales | None = None,
        anchor: Tensor | None = None,
    ) -> None:
        self._sub, self._model, self._anchor, self._scales = sub, sub.model, anchor, scales
        self._is_fixed = sub.lower >= sub.upper
        self.side = start.side.masked_fill(self._is_fixed, -1)
        self.held = start.held | sub.is_equality
        self.weights = start.weights * self.held
        x = start.x.clamp(sub.lower, sub.upper)
        x = torch.where(self.side < 0, sub.lower, torch.where(self.side > 0, sub.upper, x))
        self.at = sub.evaluate(x)
        self.linear = self._model.linearise(self.at, self.weights)
        self._linearised_at = self.at
        self._measured_at: Tensor | None = None
        self._factored: _Factored | None = None
        # Data that is singular but for its rounding must not send x or the multipliers far away.
        # An interior point has come near enough that much more of it costs no accuracy.
        singular = sub.model.data.singular * (
            10 if scales is not None and sub.model.is_widened else 0.1
        )
        self._softness = torch.full_like(x[:, :1], max(SOFTNESS[sub.model.form], singular))
        self._start, self._is_admitting = start, False

    def run(self, todo: Tensor, patience: int) -> Point:
        """The best point found. It is a solution where its error is acceptable."""
        sub = self._sub
        best = replace(self._start, error=torch.full_like(self._start.error, torch.inf))
        live, idle, before = todo, torch.zeros_like(todo, dtype=torch.long), best.error
        fewest = ceiling = best.error
        self.force = sub.force(self.at, self.weights)
        for count in range(_MOST_STEPS):
            error, side, held = self._judge()
            ceiling = _BLOW_UP * error.clamp(min=1) if count == 0 else ceiling
            changes = (side != self.side).sum(-1) + (held != self.held).sum(-1)
            progress = (error < 0.9 * best.error) | ((changes > 0) & (changes < fewest))
            idle = torch.where(progress, 0, idle + 1)
            fewest = torch.where(changes > 0, torch.minimum(fewest, changes), fewest)
            best = best.or_better(self._point(error), live)
            slow = (error > 0.2 * before) & (changes == 0)
            stalled = (best.error <= sub.acceptable) & (error > 0.5 * before)
            if sub.is_weakly_pulled:
                # Every solution has an error as small as the pull, so that is no reason to stop.
                idle = idle.masked_fill((error < 0.5 * before) & (changes == 0), 0)
                is_exact = (error <= _ROUNDING) | self.linear.is_implicit
                stalled = stalled & (changes == 0) & is_exact
            done = (error <= sub.aim) | stalled
            live, before = live & ~done & (idle < patience) & (error < ceiling), error
            if count and self._factored:
                name = f"active set, {self._factored.system.name}"
                products = getattr(self._factored.system, "products", 0)
                sub.watch.took(name, partial(self._point, error), krylov_products=products)
            if not live.any() or sub.watch.out_of_time():
                break
            if self._anchor is None:
                self._is_admitting = (
                    self.linear.is_implicit and int((held & ~self.held).sum(-1).max()) > 2
                )
                self._adopt(side, held, live)
            self._step(live, error, slow & live)
        return best

    def _point(self, error: Tensor) -> Point:
        at = self.at
        return Point(at.x, self.weights, self.held, self.side, self.force, error, at.selection)

    def _judge(self) -> tuple[Tensor, Tensor, Tensor]:
        """The error, and the active set that the signs ask for."""
        sub, at, linear, last = self._sub, self.at, self.linear, self._measured_at
        if last is None or not linear.is_implicit or (norm(at.x - last) > 0.2 * norm(at.x)).any():
            self._sizes, self._measured_at = Sizes.at(sub, linear, at, self.weights), at.x
        sizes, noise = self._sizes, max(_SIGN_NOISE, 30 * self._model.eps)
        force = relative(self.force, sizes.force).masked_fill_(self._is_fixed, 0)
        error = torch.where(self.side == 0, force.abs(), self.side * force).amax(-1)
        rows = relative(at.rows, sizes.rows)
        mismatch = torch.where(self.held, rows.abs(), rows)
        side = self.side.masked_fill(self.side * force > noise, 0)
        held = self.held | self._admitted((rows > noise) & ~self.held, at.rows)
        negative = (self.weights < 0) & ~sub.is_equality
        if negative.any():
            pulling = -sizes.pressure(linear, self.weights * negative, ~self._is_fixed)
            mismatch, held = torch.maximum(mismatch, pulling), held & ~(pulling > noise)
        return torch.maximum(error, largest(mismatch)).clamp(min=0), side, held

    def _admitted(self, violated: Tensor, rows: Tensor) -> Tensor:
        """The most violated rows. Very many at once would get huge multipliers of both signs."""
        n, total = self.at.x.shape[-1], violated.shape[-1]
        if self.linear.is_implicit:
            count = max(_LEAST_ADMITTED, int(self.held.sum(-1).max()))
        else:
            count = max(1, n // _ADMITTED_SHARE) if total > n else total
        if count >= total:
            return violated
        distance = (
            rows / self.linear.rows.sizes(torch.ones_like(self.at.x))
            if self._scales is None
            else rows * self._scales.units.rows
        ).masked_fill(~violated, -torch.inf)
        return violated & (distance >= distance.topk(count).values[:, -1:])

    def _adopt(self, side: Tensor, held: Tensor, live: Tensor) -> None:
        self.side, self.held = choose(live, side, self.side), choose(live, held, self.held)
        if held.shape[-1] and (dropped := self.weights * ~self.held).any():
            self.weights = self.weights - dropped
            self.force = self._sub.force(self.at, self.weights)

    def _units(self) -> Units:
        is_stale = not self._model.structure.is_affine and not self.linear.is_implicit
        if self._scales is None or is_stale:
            self._scales = self._sub.scales(self.linear, self.at.x, self._scales)
        scales = self._scales
        pull = self._sub.shift if self._anchor is None else self._anchor
        return scales.for_ratio(
            scales.pressure(self.weights),
            scales.length(self._model.structure.bounds.extent(self.at.x)),
            pull,
        )

    def _factor(self, side: Tensor, held: Tensor, live: Tensor) -> System:
        self._current_units = units = self._units()
        diagonal = torch.zeros_like(side) if self._anchor is None else self._anchor
        compliance = torch.full_like(self.weights, torch.inf).masked_fill_(held, 0)
        diagonal = diagonal.masked_fill(side != 0, torch.inf)
        terms = self._sub.terms(diagonal, compliance, units, self._softness, live)
        if self._anchor is not None or self._sub.is_weakly_pulled:
            terms = replace(terms, metric=self._sub.shift if self._anchor is None else self._anchor)
        self._factored = _Factored(self.linear.factor(terms), side, held, live)
        return self._factored.system

    def _step(self, live: Tensor, error: Tensor, slow: Tensor) -> None:
        """One Newton step on the KKT equations of the present active set."""
        sub, model, factored = self._sub, self._model, self._factored
        is_affine = model.structure.is_affine
        keep = factored is not None and factored.serves(self.side, self.held, live)
        if keep and (slow & (error > sub.acceptable) & (is_affine | (error < 1e-2))).any():
            # With the active set settled, only the regularisation can be slowing the steps.
            self._softness, keep = choose(slow, self._softness * 1e-3, self._softness), False
        if not is_affine and not (keep and not (live & (slow | (error > _CHORD))).any()):
            if self._linearised_at is not self.at:
                self.linear, self._linearised_at = model.linearise(self.at, self.weights), self.at
            keep = False
        system = factored.system if keep and factored else self._factor(self.side, self.held, live)
        top = finite_or(-self.force).masked_fill_(self.side != 0, 0)
        if isinstance(system, KrylovSystem) and self._is_admitting and not keep:
            kept = system.screen(top, finite_or(-self.at.rows), self.weights, sub.is_equality)
            if kept is not None and self._factored is not None:
                self._adopt(self.side, self.held & kept, live)
                self._factored.held, top = (
                    self.held,
                    finite_or(-self.force).masked_fill_(self.side != 0, 0),
                )
        accuracy = 0.0
        if self.linear.is_implicit:
            worst = float((error * live).nan_to_num(0).max())
            accuracy = min(0.03, max(worst, 1e-4, 0.1 * sub.aim / worst))
            if sub.is_weakly_pulled:  # the signs are as weak as the pull
                accuracy = min(accuracy, _SIGN_NOISE)
        step, dual = system.solve(top, finite_or(-self.at.rows), accuracy=accuracy)
        step, dual = choose(live, finite_or(step), 0), choose(live, finite_or(dual), 0)
        if model.structure.has_flat_rows or self.weights.any():
            self._move(top, step, dual, live)
            return
        self._move(top, *self._landed(top, step, dual), live)
        if (self.at.rows > 0).any() or self.weights.any():
            # The slopes from deep inside, which may be zero, cannot measure the error out here.
            self.linear, self._linearised_at = model.linearise(self.at, self.weights), self.at

    def _move(self, top: Tensor, step: Tensor, dual: Tensor, live: Tensor) -> None:
        """Halve the move while the linear model's error exceeds the residual to be removed."""
        sub, units, linear, start = self._sub, self._current_units, self.linear, self.at
        size = norm(top * units.columns) + norm(start.rows * self.held * units.rows)
        for halving in range(_MOST_RETREATS + 1):
            wanted = moved(sub, start.x, step)
            x, weights = wanted.clamp(sub.lower, sub.upper), self.weights + dual
            at, clipped = sub.evaluate(x), x != wanted
            force = sub.force(at, weights)
            if sub.model.structure.is_affine or halving == _MOST_RETREATS:
                break
            left = (force * units.columns).masked_fill_((self.side != 0) | clipped, 0)
            if clipped.any():
                left = left - units.columns * linear.hessian.apply(x - wanted) * (
                    (self.side == 0) & ~clipped
                )
            rounding = sub.acceptable * norm(self._sizes.force * units.columns)
            is_too_far = ~(norm(left) <= size + rounding) & (halving < _MOST_HALVINGS)
            overshot = live & (is_too_far | ~all_finite(force))
            if not overshot.any():
                break
            step, dual = choose(overshot, step / 2, step), choose(overshot, dual / 2, dual)
        self.side = torch.where(clipped, (wanted - x).sign(), self.side)
        self.at, self.weights, self.force = at, weights, force

    def _landed(self, top: Tensor, step: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Stop a first step that flies far beyond a curved piece at that piece, with a weight.

        From outside, Newton's method would only halve the distance at each step.
        """
        rows, slope = self.at.rows, self.linear.rows.apply(step)
        bend = self._sub.evaluate(self.at.x + step).rows - rows - slope
        rate = (slope.square() - 4 * bend * rows).sqrt()  # at the root of the fitted parabola
        curved = (rows < 0) & (bend > slope.abs()) & ~self.held
        share, piece = (
            finite_or(-2 * rows / (slope + rate), 1).masked_fill(~curved, 1).min(-1, True)
        )
        share = share.masked_fill(share > _EARLY, 1)
        weight = finite_or((1 - share) * dot(top, step)[:, None] / rate.gather(1, piece))
        dual = (share * dual).scatter_add(1, piece, weight)
        self.held = self.held | (dual > 0)
        return share * step, dual

    def tightened(self, point: Point, among: Tensor, inequality: Tensor) -> Point:
        """The point moved inside its active rows by their rounding error, on the same bounds."""
        sub, rows = (
            self._sub,
            self.at.rows if point.x is self.at.x else self._sub.evaluate(point.x).rows,
        )
        terms = self.linear.rows.sizes(point.x) + self.linear.rows.apply(point.x).abs()
        margin = _MARGIN * self._model.data.eps * terms * inequality
        near = inequality & (rows > -margin)
        live = among & near.any(-1)
        if not live.any():
            return point
        held, factored = point.held | near, self._factored
        serves = factored is not None and factored.serves(point.side, held, live)
        system = factored.system if factored and serves else self._factor(point.side, held, live)
        step, dual = system.solve(torch.zeros_like(point.x), -(rows + margin) * near, accuracy=0.01)
        # At a degenerate point the rows cannot all move, which shows as large multipliers.
        is_mild = (
            dual.abs()
            <= 0.1 * point.weights.abs() + sub.acceptable * largest(point.weights.abs())[:, None]
        ).all(-1)
        limit = torch.where(is_mild, sub.acceptable, 0.1 * sub.acceptable)
        live = live & (norm(step) <= limit * norm(point.x))
        step, dual = choose(live, step, 0), choose(live & is_mild, dual, 0)
        dual = dual * (dual.abs() < point.weights.abs())  # a weight of zero stays zero
        x = (point.x + step).clamp(sub.lower, sub.upper)
        force = point.force + self.linear.hessian.apply(step) + self.linear.rows.pull(dual)
        return replace(point, x=x, weights=point.weights + dual, force=force)
