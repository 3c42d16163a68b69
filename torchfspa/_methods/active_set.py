"""Primal-dual active-set steps, which are semismooth Newton steps (Hintermüller, Ito and Kunisch).

Each step solves the linearised KKT equations

    T(x) + J' weights = 0 in the free variables,      rows(x) = 0 in the held rows.

It then holds what is violated, and lets go of what has a multiplier of the wrong sign. Rows that
lie in a cone are held in part, as `Cones.face` says. The steps solve easy problems, and finish
every other method.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._kkt_systems.krylov import KrylovSystem
from .._kkt_systems.scales import Scales
from .._kkt_systems.system import System, Units
from .._linalg.limits import FAR, MOST_STEPS
from .._linalg.precision import LEAST_LENGTH, ULPS_OF_OPERATION, ULPS_OF_SUM
from .._linalg.vectors import (
    all_finite,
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
from .cones.product import Face, Rotation
from .line_search import HALVINGS, SHORTENINGS
from .open_bounds import moved, share_within_rows
from .sizes import Sizes, relative
from .subproblem import Point, Subproblem

_EARLY = 0.3  # a step that meets a curved piece within this share of its length stops there
_FAR_SIDE = 0.6  # of the slope down which a step began
_CHORD = 1e-6  # below this error, the last Jacobian is as good as a new one
_SIGN_NOISE = 1e-10  # an error below this is no reason to change the active set
_ROUNDING = 1e-12  # an error that a factorisation in float64 may leave
_ADMITTED_SHARE = 5  # of more rows than variables, a fifth of the variables enter at a time
_LEAST_ADMITTED = 48  # where each row costs a backward pass, the active set grows gradually


@dataclass
class _Factored:
    """The system of one active set."""

    system: System
    rotation: Rotation
    units: Units
    side: Tensor
    held: Tensor
    live: Tensor

    def serves(self, side: Tensor, held: Tensor, live: Tensor) -> bool:
        same = (side == self.side).all(-1) & (held == self.held).all(-1) & self.live
        return not (live & ~same).any()

    def solve(self, top: Tensor, bottom: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        step, dual = self.system.solve(top, self.rotation.into(bottom), accuracy=accuracy)
        return finite_or(step), self.rotation.back(finite_or(dual))


class ActiveSet:
    """With `damping`, the steps are proximal ones with that diagonal, and keep the active set."""

    def __init__(
        self,
        sub: Subproblem,
        start: Point,
        scales: Scales | None = None,
        damping: Tensor | None = None,
    ) -> None:
        self._sub, self._model, self._damping, self._scales = sub, sub.model, damping, scales
        self._start, self._is_fixed = start, sub.lower >= sub.upper
        self._is_always_held = sub.cones.filled(sub.is_equality, True)
        self.side = start.side.masked_fill(self._is_fixed & (start.side == 0), -1)
        x = start.x.clamp(sub.lower, sub.upper)
        x = torch.where(self.side < 0, sub.lower, torch.where(self.side > 0, sub.upper, x))
        self.at = sub.evaluate(x)
        # Where T vanishes, an interior point's multipliers and active set are mere noise.
        is_needed = self._pushes(self.at) | (damping is not None)
        self.held = (start.held & is_needed) | self._is_always_held
        self.weights = start.weights * (self.held & is_needed)
        self._linearise()
        self._rate = self._units().rows.square() if sub.cones else 1.0
        self.face = self._face(self.at, self.weights)
        self.weights, self.force = self.face.weights, sub.force(self.at, self.face.weights)
        self._measured_at: Tensor | None = None
        self._factored: _Factored | None = None
        # Data that is singular but for its rounding must not send x or the multipliers far away.
        # An interior point has come near enough that much more of it costs no accuracy.
        is_near = scales is not None and sub.model.is_widened
        singular = sub.data.singular * (10 if is_near else 0.1)
        self._softness = torch.full_like(x[:, :1], max(SOFTNESS[sub.model.form], singular))

    @property
    def is_weakly_pulled(self) -> bool:
        return self._sub.is_weakly_pulled

    def _linearise(self) -> None:
        self.linear, self._linearised_at = self._model.linearise(self.at, self.weights), self.at

    def _pushes(self, at: Evaluation) -> Tensor:
        return self._sub.own_force(at).any(-1, keepdim=True)

    def _face(self, at: Evaluation, weights: Tensor) -> Face:
        face = self._sub.cones.face(weights, at.rows, self._rate)
        if not self._sub.cones:
            return face
        # Where T vanishes there is nothing to balance, and a projection would leave only noise.
        return face._replace(weights=face.weights * self._pushes(at))

    def run(self, todo: Tensor, patience: int) -> Point:
        """The best point found. It is a solution where its error is acceptable."""
        sub = self._sub
        best = replace(self._start, error=torch.full_like(self._start.error, torch.inf))
        live, idle = todo, torch.zeros_like(todo, dtype=torch.long)
        before = lowest = fewest = ceiling = best.error
        for count in range(MOST_STEPS):
            error, side, held = self._judge()
            if count == 0:
                ceiling = FAR * error.clamp(min=1)
            changes = (side != self.side).sum(-1) + (held != self.held).sum(-1)
            is_settled, has_halved = changes == 0, error < 0.5 * before
            has_progressed = (error < 0.9 * best.error) | (~is_settled & (changes < fewest))
            fewest = torch.where(is_settled, fewest, torch.minimum(fewest, changes))
            best = best.or_better(self._point(error), live)
            has_stalled = (best.error <= sub.acceptable) & ~has_halved
            if sub.is_weakly_pulled:
                # Every solution has an error as small as the pull, so that is no reason to stop.
                has_progressed = has_progressed | (is_settled & (error < 0.5 * lowest))
                lowest = error.minimum(lowest).where(is_settled & (count > 1), error)
                is_exact = (error <= _ROUNDING) | self.linear.is_implicit
                has_stalled = has_stalled & is_settled & is_exact
            idle = torch.where(has_progressed, 0, idle + 1)
            live = live & (error > sub.aim) & ~has_stalled & (idle < patience) & (error < ceiling)
            if self._factored is not None:
                system = self._factored.system
                name, products = f"active set, {system.name}", getattr(system, "products", 0)
                sub.watch.took(name, partial(self._point, error), krylov_products=products)
            if not live.any() or sub.watch.out_of_time():
                break
            is_slow, before = live & is_settled & (error > 0.2 * before), error
            has_many_new = False
            if self._damping is None:
                entering = held & ~self.held
                has_many_new = self.linear.is_implicit and int(entering.sum(-1).max()) > 2
                self._adopt(side, held, live)
            self._step(live, error, is_slow, has_many_new)
        return best

    def _point(self, error: Tensor) -> Point:
        at = self.at
        return Point(at.x, self.weights, self.held, self.side, self.force, error, at.selection)

    # Which constraints to hold

    def _judge(self) -> tuple[Tensor, Tensor, Tensor]:
        """The error, and the active set that the signs ask for."""
        sub, at, linear, last = self._sub, self.at, self.linear, self._measured_at
        if last is None or not linear.is_implicit or (norm(at.x - last) > 0.2 * norm(at.x)).any():
            self._sizes, self._measured_at = Sizes.at(sub, linear, at, self.weights), at.x
        sizes, noise = self._sizes, max(_SIGN_NOISE, ULPS_OF_SUM * self._model.eps)
        force = relative(self.force, sizes.force).masked_fill_(self._is_fixed, 0)
        error = torch.where(self.side == 0, force.abs(), self.side * force).amax(-1)
        rows = relative(self.face.misses, sizes.rows)
        mismatch = torch.where(self.held, rows.abs(), rows)
        side = self.side.masked_fill(self.side * force > noise, 0)
        held = self.held | self._admitted((rows > noise) & ~self.held)
        negative = (self.weights < 0) & ~self._is_always_held
        if negative.any():
            pulling = -sizes.pressure(linear, self.weights * negative, ~self._is_fixed)
            mismatch, held = torch.maximum(mismatch, pulling), held & ~(pulling > noise)
        return torch.maximum(error, largest(mismatch)).clamp(min=0), side, held

    def _admitted(self, violated: Tensor) -> Tensor:
        """The most violated rows. Very many at once would get huge multipliers of both signs."""
        n, total = self.at.x.shape[-1], violated.shape[-1]
        if self.linear.is_implicit:
            count = max(_LEAST_ADMITTED, int(self.held.sum(-1).max()))
        else:
            count = max(1, n // _ADMITTED_SHARE) if total > n else total
        if count >= total:
            return violated
        if self._scales is None:
            distance = self.at.rows / self.linear.rows.sizes(torch.ones_like(self.at.x))
        else:
            distance = self.at.rows * self._scales.units.rows
        distance = distance.masked_fill(~violated, -torch.inf)
        return violated & (distance >= distance.topk(count).values[:, -1:])

    def _adopt(self, side: Tensor, held: Tensor, live: Tensor) -> None:
        self.side, self.held = choose(live, side, self.side), choose(live, held, self.held)
        if held.shape[-1] and (dropped := self.weights * ~self.held).any():
            self.weights = self.weights - dropped
            self.force = self._sub.force(self.at, self.weights)

    # The linear system

    def _units(self) -> Units:
        is_stale = not self._model.structure.is_affine and not self.linear.is_implicit
        if self._scales is None or is_stale:
            self._scales = self._sub.scales(self.linear, self.at.x, self._scales)
        pull = self._sub.shift if self._damping is None or self._sub.cones else self._damping
        return self._scales.for_ratio(self._scales.pressure(self.weights), self._length(), pull)

    def _length(self) -> Tensor:
        scales, model = self._scales, self._model
        assert scales is not None
        length = scales.length(model.structure.bounds.extent(self.at.x))
        if not self._sub.cones:
            return length
        # At a tip on the origin, x holds only rounding errors.
        least = LEAST_LENGTH**2 * self._reach()
        return length.maximum(scales.distance(self.at.rows)).maximum(least)

    def _reach(self) -> Tensor:
        """A length for a point that has none: how far the force would carry it, or the start's."""
        scales, x = self._scales, self.at.x
        assert scales is not None
        carried = finite_or(scales.push(self._sub.own_force(self.at)) / scales.stiffness)
        ones = scales.length(torch.ones_like(x))
        return first_positive(carried.maximum(scales.length(self._model.start)), ones)

    def _onto_origin(self, x: Tensor) -> Tensor:
        """Zero for a point that is mere rounding, if the held rows pass through the origin."""
        assert self._scales is not None
        length = self._scales.length(x)
        is_noise = (length > 0) & (length <= ULPS_OF_SUM * self._model.eps * self._reach())
        if not is_noise.any():
            return x
        origin = choose(is_noise, torch.zeros_like(x), x)
        rows = self._sub.evaluate(origin.clamp(self._sub.lower, self._sub.upper)).rows
        is_apex = torch.where(self.held, rows == 0, rows <= 0).all(-1)
        return choose(is_apex, origin, x)

    def _regularisation(self, units: Units) -> Tensor:
        """On a cone, in proportion to the residual, as by Levenberg and Marquardt.

        The steps then converge also where the solution or its multipliers are not unique.
        """
        scales = self._scales
        assert scales is not None
        if not self._sub.cones:
            return self._softness
        length = self._length()
        push = scales.pressure(self.weights).maximum(scales.stiffness * length)
        push = push.maximum(scales.push(self._sub.own_force(self.at) * (self.side == 0)))
        residual = torch.maximum(
            ratio(scales.push(self._unbalanced()), push),
            ratio(scales.distance(self.face.misses * self.held), length),
        )
        if (most := self._sub.most_softness(units)) is not None:
            residual = residual.minimum(most.amax(-1))
        return residual.clamp(SOFTNESS[self._model.form], 1)[:, None]

    def _factor(self, side: Tensor, held: Tensor, live: Tensor) -> _Factored:
        sub, units, damping = self._sub, self._units(), self._damping
        diagonal = torch.zeros_like(side) if damping is None else damping
        diagonal = diagonal.masked_fill(side != 0, torch.inf)
        compliance = self.face.compliance.masked_fill(~held, torch.inf)
        terms = sub.terms(diagonal, compliance, units, self._regularisation(units), live)
        if damping is not None or sub.is_weakly_pulled:
            terms = replace(terms, metric=sub.shift if damping is None else damping)
        system = sub.systems.factor(self.linear, self.face.rotation, terms)
        self._factored = _Factored(system, self.face.rotation, units, side, held, live)
        return self._factored

    def _reusable(self, live: Tensor, error: Tensor, is_slow: Tensor) -> _Factored | None:
        """The last factors, unless the active set or the Jacobian has changed too much."""
        last, is_affine = self._factored, self._model.structure.is_affine
        if last is None or self._sub.cones or not last.serves(self.side, self.held, live):
            return None
        if (is_slow & (error > self._sub.acceptable) & (is_affine | (error < 1e-2))).any():
            # With the active set settled, only the regularisation can be slowing the steps.
            self._softness = choose(is_slow, self._softness * 1e-3, self._softness)
            return None
        return last if is_affine or not (live & (is_slow | (error > _CHORD))).any() else None

    def _accuracy(self, live: Tensor, error: Tensor) -> float:
        """The forcing term of an inexact Newton method: no more than the next error needs."""
        if not self.linear.is_implicit:
            return 0.0
        worst = float((error * live).nan_to_num(0).max())
        accuracy = min(0.03, max(worst, 1e-4, 0.1 * self._sub.aim / worst))
        # Under a weak pull, the signs are as weak as it is.
        return min(accuracy, _SIGN_NOISE) if self._sub.is_weakly_pulled else accuracy

    # The step

    def _unbalanced(self) -> Tensor:
        return finite_or(self.force).masked_fill_(self.side != 0, 0)

    def _step(self, live: Tensor, error: Tensor, is_slow: Tensor, has_many_new: bool) -> None:
        sub, bottom = self._sub, finite_or(-self.face.misses)
        if (factored := self._reusable(live, error, is_slow)) is None:
            if self._linearised_at is not self.at:
                self._linearise()
            factored = self._factor(self.side, self.held, live)
            if has_many_new and isinstance(system := factored.system, KrylovSystem):
                kept = system.screen(-self._unbalanced(), bottom, self.weights, sub.is_equality)
                self._adopt(self.side, self.held & kept, live)
                factored.held = self.held
        top = -self._unbalanced()
        step, dual = factored.solve(top, bottom, self._accuracy(live, error))
        step, dual = choose(live, step, 0), choose(live, dual, 0)
        is_first_contact = not (
            sub.model.structure.has_flat_rows or sub.cones or self.weights.any()
        )
        if is_first_contact:
            step, dual = self._landed(top, step, dual)
        if sub.open_rows is not None:
            rises = self.linear.rows.apply(step) * (sub.open_rows.mask & ~self.held)
            share, reached = share_within_rows(self.at.rows, rises)
            step, dual, self.held = share * step, share * dual, self.held | reached
        self._move(top, step, dual, factored.units, live)
        if is_first_contact and ((self.at.rows > 0).any() or self.weights.any()):
            # The slopes from deep inside, which may be zero, cannot measure the error out here.
            self._linearise()

    def _move(self, top: Tensor, step: Tensor, dual: Tensor, units: Units, live: Tensor) -> None:
        """Shorten the move while the linear model's error exceeds the residual to be removed."""
        sub, unit = self._sub, units.columns
        size = norm(top * unit) + norm(self.face.misses * self.held * units.rows)
        for count, factor in enumerate((*SHORTENINGS, None)):
            wanted = moved(sub, self.at.x, step, self.weights)
            wanted = self._onto_origin(wanted) if sub.cones else wanted
            at = sub.evaluate(wanted.clamp(sub.lower, sub.upper))
            face, is_clipped = self._face(at, self.weights + dual), at.x != wanted
            force = sub.force(at, face.weights)
            if sub.model.structure.is_affine or factor is None:
                break
            left = force - self.linear.hessian.apply(at.x - wanted) if is_clipped.any() else force
            left = (left * unit).masked_fill_((self.side != 0) | is_clipped, 0)
            rounding = sub.acceptable * norm(self._sizes.force * unit)
            is_too_far = ~((missed := norm(left)) <= size + rounding)
            if sub.model.structure.is_symmetric:  # steps that end as high up the far side cycle
                is_across = dot(left / unit, step) > _FAR_SIDE * dot(top, step).abs()
                is_too_far = is_too_far | (is_across & (missed > _FAR_SIDE**2 * size + rounding))
            overshot = live & ((is_too_far & (count < HALVINGS)) | ~all_finite(force))
            if not overshot.any():
                break
            step, dual = (choose(overshot, part / factor, part) for part in (step, dual))
        self.side = torch.where(is_clipped, (wanted - at.x).sign(), self.side)
        self.at, self.face, self.weights, self.force = at, face, face.weights, force

    def _landed(self, top: Tensor, step: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Stop a first step that flies far beyond a curved piece at that piece, with a weight.

        From outside, Newton's method would only halve the distance at each step.
        """
        rows, slope = self.at.rows, self.linear.rows.apply(step)
        bend = self._sub.evaluate(self.at.x + step).rows - rows - slope
        rate = (slope.square() - 4 * bend * rows).sqrt()  # at the root of the fitted parabola
        is_curved = (rows < 0) & (bend > slope.abs()) & ~self.held
        roots = finite_or(-2 * rows / (slope + rate), 1).masked_fill(~is_curved, 1)
        share, piece = roots.min(-1, keepdim=True)
        share = share.masked_fill(share > _EARLY, 1)
        weight = finite_or((1 - share) * dot(top, step)[:, None] / rate.gather(1, piece))
        dual = (share * dual).scatter_add(1, piece, weight)
        self.held = self.held | (dual > 0)
        return share * step, dual

    # After the last step

    def tightened(self, point: Point, among: Tensor) -> Point:
        """The point moved inside its active rows by their rounding error, on the same bounds."""
        sub, cones, slopes = self._sub, self._sub.cones, self.linear.rows
        at = self.at if point.x is self.at.x else sub.evaluate(point.x)
        terms = slopes.sizes(point.x) + slopes.apply(point.x).abs()
        margin = ULPS_OF_OPERATION * self._model.data.eps * terms
        if cones:  # a projection has the rounding of all that enters it
            projected = terms + at.rows.abs() + point.weights.abs() / self._rate
            of_cones = margin + ULPS_OF_SUM * self._model.eps * cones.pooled(projected)
            margin = of_cones.where(cones.contains(terms), margin)
        margin = margin * cones.identity((~sub.is_equality).to(terms.dtype))
        is_near = cones.filled(~sub.is_equality & (at.rows > -margin), True)
        if sub.open_rows is not None:  # they are inside already
            is_near = is_near & ~sub.open_rows.mask
        if not (live := among & is_near.any(-1) & point.x.any(-1)).any():
            return point
        held, factored = point.held | is_near, self._factored
        self.face = cones.face(point.weights, at.rows + margin, self._rate)
        if factored is None or cones or not factored.serves(point.side, held, live):
            factored = self._factor(point.side, held, live)
        step, dual = factored.solve(torch.zeros_like(point.x), -self.face.misses * is_near, 0.01)
        dual = dual + (self.face.weights - point.weights)
        # At a degenerate point the rows cannot all move, which shows as large multipliers.
        # On a cone, even a fair change of them would leave the cone.
        sizes = cones.pooled(point.weights.abs())
        most = cones.filled(0.1 * sizes, 0) + sub.acceptable * largest(sizes)[:, None]
        is_mild = (dual.abs() <= most).all(-1)
        limit = torch.where(is_mild, sub.acceptable, 0.1 * sub.acceptable)
        live = live & (norm(step) <= limit * norm(point.x))
        if (edges := sub.open_bounds) is not None:  # there the least step changes the force
            live = live & ~(edges.mask & (step.abs() > edges.offset(point.x).abs() / 10)).any(-1)
        step, dual = choose(live, step, 0), choose(live & is_mild, dual, 0)
        dual = dual * (dual.abs() < sizes)  # a weight of zero stays zero
        x = (point.x + step).clamp(sub.lower, sub.upper)
        force = point.force + self.linear.hessian.apply(step) + slopes.vjp(dual)
        return replace(point, x=x, weights=point.weights + dual, force=force)
