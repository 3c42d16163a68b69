"""Forward-backward steps with Anderson's acceleration, in the form of Mai and Johansson.

They iterate z <- y - length T(y) with y = P(z), where P is the resolvent of the constraint and of
any set-valued part. So T is evaluated only at feasible points, and the change of z is the error of
the KKT conditions at y. The steps need only values of the operator, stay in the input's type, and
read the device once in several steps. Their length is about the inverse of T's slope.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._fspa.oracle import Linearisation
from .._linalg.anderson import DEPTH, Anderson
from .._linalg.limits import FAR, STEPS_PER_READ
from .._linalg.precision import LEAST_LENGTH, ULPS_OF_OPERATION, ULPS_OF_SUM, widest_dtype
from .._linalg.probing import nearby
from .._linalg.vectors import any_of, choose, finite_or, first_positive, norm, ratio, typical_norm
from .attempt import Attempt, Outcome
from .resolvents import ClosedFormResolvent, NewtonResolvent, Resolvent, has_closed_form
from .subproblem import Point

Field = Callable[[Tensor], Tensor]
_AIM = 0.02  # of tol, since the verdict compares some coordinates with less than a typical entry
_LAST_STEP = 20  # times the aim: from there one more step will do, and need not be evaluated
_SPREAD = 3  # the largest entry of a residual is about this many times a typical one
_NEAR = 1e-2  # a residual that has fallen to this share is a good start for Newton steps
_SETBACK = 30  # growth of the residual at which the steps start again from the best point
_WORTH_REFIT = 1.5  # a smaller change does not pay for the loss of Anderson's history


@dataclass
class Run:
    """Where a run of steps ended."""

    state: Tensor  # z, followed by any multipliers that the resolvent iterates on
    y: Tensor
    value: Tensor  # of the operator at y
    solved: Tensor
    fall: Tensor  # the last residual over the first, or infinity if the steps ran away


class _Trend:
    """How the residual's norm has gone in one run."""

    def __init__(self, state: Tensor, y: Tensor, size: Tensor) -> None:
        self.first = self.lowest = self._earlier = size
        self.best = state
        self.farthest = FAR * (norm(y) + norm(state))  # out there, any residual looks small

    def note(self, state: Tensor, size: Tensor) -> None:
        self.best = choose(size <= self.lowest, state, self.best)
        self.lowest = torch.minimum(size, self.lowest)

    def is_at_rounding(self, state: Tensor, size: Tensor, eps: float) -> Tensor:
        """Whether it is that small, and has hardly fallen since this was last asked."""
        is_rounding = size <= ULPS_OF_SUM / 2 * eps * torch.maximum(norm(state), self.first)
        has_stopped, self._earlier = self.lowest > 0.9 * self._earlier, self.lowest
        return is_rounding & has_stopped

    def is_on_schedule(self, goal: Tensor, spent: float) -> Tensor:
        """Against an even fall that reaches the goal when the share `spent` of the steps is one.

        Acceleration takes a while to set in, so the first fifth of the steps are not judged.
        """
        if (share := (spent - 0.2) / 0.8) <= 0:
            return self.lowest < torch.inf
        return self.lowest < self.first * ratio(goal, self.first).clamp(max=0.5) ** share


class ForwardBackward:
    name = "Anderson steps"

    def __init__(self, attempt: Attempt, most_steps: float) -> None:
        """The steps end early once their rate promises no answer within `most_steps`."""
        problem = self._problem = attempt.problem
        self._attempt = attempt
        self.resolvent: Resolvent = (
            ClosedFormResolvent(problem) if has_closed_form(problem) else NewtonResolvent(attempt)
        )
        self._most_steps = most_steps
        is_plain = problem.structure.is_differentiable and not problem.structure.inequalities
        self._depth = DEPTH if is_plain else 4 * DEPTH
        self.aim = max(_AIM * attempt.tol, 2 * problem.eps)
        self.length = self._usual_length = problem.start.new_ones(1, 1)
        self.last: Run | None = None
        self._calls = 0
        self._first_refit = DEPTH if problem.frame.analysis.step_length is None else 2 * DEPTH

    def field(self, x: Tensor) -> Tensor:
        value, pinned = self._problem.parts.smooth(x), self._problem.structure.pinned
        return value if pinned is None else value.masked_fill(pinned, 0)

    def _first_length(self, y: Tensor, value: Tensor) -> Tensor:
        """About the inverse of T's typical slope, from one secant or from an earlier call."""
        if (known := self._problem.frame.analysis.step_length) is not None:
            return y.new_full((len(y), 1), known)
        problem, size = self._problem, first_positive(y.abs().mean(-1, True))
        other = problem.structure.bounds.clip(nearby(y, 0.1 * size))
        rise = problem.dual_norm(finite_or(self.field(other) - value))
        if_constant = norm(size.expand_as(y)) / problem.dual_norm(value)
        return first_positive(problem.distance(other - y) / rise, if_constant)[:, None]

    def __call__(self, start: Point | None, todo: Tensor) -> Outcome:
        """A later call is for points that the verdict found too rough, so it aims lower.

        The third works in the widest type, since the operator's own rounding may be to blame.
        """
        problem = self._problem
        self._calls += 1
        dtype = problem.start.dtype if self._calls < 3 else widest_dtype(todo.device)
        y = problem.start if start is None else finite_or(start.x.to(dtype))
        known = problem.start_value if start is None else None
        value = self.field(y) if known is None else known
        if self.last is None:
            self.length = self._usual_length = self._first_length(y, value)
        else:
            self.aim, self.length = max(self.aim / 4, 2 * problem.eps), self.length.to(dtype)
        state = self.resolvent.forward(
            y, value, self.length, self.resolvent.duals(start, self.length)
        )
        # A length that has worked before can be trusted with a step that is not looked at.
        is_trusted = self.last is None and problem.frame.analysis.step_length is not None
        is_explicit = is_trusted and isinstance(self.resolvent, ClosedFormResolvent)
        run = self.last = self.iterate(self.field, state, todo, self.aim, ends_early=is_explicit)
        return Outcome(
            self.resolvent.point(),
            run.solved,
            Linearisation(step_length=self.length),
            run.fall < _NEAR,
        )

    def iterate(
        self,
        field: Field,
        state: Tensor,
        todo: Tensor,
        aim: Tensor | float,
        has_arrived: Callable[[Tensor], Tensor] | None = None,
        ends_early: bool = False,
    ) -> Run:
        """Step until no entry of the residual is above `aim` times a typical one of y."""
        resolvent, n = self.resolvent, self._problem.start.shape[-1]
        mixer, live, solved = Anderson(state, self._depth), todo, torch.zeros_like(todo)
        # The length is fitted again at this step, and then at each doubling. Dual steps are stable
        # only with the length that they began with.
        refit_at = self._first_refit if state.shape[-1] == n and has_arrived is None else math.inf
        recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=3)
        count, near_aim = 0, aim * _LAST_STEP if ends_early else aim
        enough = state.new_zeros(())  # about the residual's norm at which the steps can end
        while True:
            y = resolvent.backward(state, self.length, todo)
            value = field(y)
            recent.append((y, value))
            image = resolvent.forward(y, value, self.length, state[:, n:])
            residual, count = image - state, count + 1
            self._attempt.took(self.name, None if has_arrived else resolvent.point)
            # On the CPU a question waits for nothing, so a cheap one is asked at every step.
            is_due = count == 1 or count % STEPS_PER_READ == 0
            if not is_due and (not y.is_cpu or any_of(live & (norm(residual) > enough))):
                state = choose(live, mixer.next_point(image, residual), state)
                continue

            # Which instances are done, and which are not worth more steps.
            size, extent = finite_or(norm(residual), torch.inf), norm(y)
            if count == 1:
                trend = _Trend(state, y, size)
            ran_away, scale = extent > trend.farthest, torch.maximum(extent, norm(state))
            live = live & ~ran_away
            error = self._error(residual, ratio(size, scale), state, y, near_aim, live)
            done, is_near, enough = error <= aim, error <= near_aim, near_aim * extent / _SPREAD
            if count % (2 * DEPTH) == 0:  # in a narrow type, rounding may stop the residual first
                done = done | trend.is_at_rounding(state, size, self._problem.eps)
            if has_arrived is not None:
                done = done | has_arrived(y)
            solved = solved | (live & done)
            trend.note(state, size)
            is_on_schedule = trend.is_on_schedule(aim * extent, count / self._most_steps)
            live = live & ~done & (is_on_schedule | is_near)
            is_lost = live & (size > _SETBACK * trend.lowest)
            any_far, any_lost = torch.stack([live & ~is_near, is_lost]).any(-1).tolist()
            if not any_far or self._attempt.out_of_time():
                if ends_early:
                    solved = solved | (is_near := live & is_near)
                    state = choose(is_near, mixer.next_point(image, residual), state)
                    y = resolvent.backward(state, self.length, todo)
                fall = ratio(size, trend.first).masked_fill(ran_away, torch.inf)
                return Run(state, y, value, solved, fall)

            # Whether to go on with another length.
            factor = None
            if any_lost:
                factor = 1 - is_lost[:, None].to(y.dtype) / 2
                state = choose(is_lost, trend.best, state)
            elif count >= refit_at:
                factor, refit_at = self._refit(field, recent, live), 2 * count
                if factor is not None:  # a residual is a force times the length
                    trend.first, trend.lowest = trend.first * factor[:, 0], size * factor[:, 0]
            if factor is None:
                state = choose(live, mixer.next_point(image, residual), state)
            else:
                trend.best = state = self._with_length_times(factor, state, todo)
                mixer = Anderson(state, self._depth)

    def _refit(
        self, field: Field, recent: deque[tuple[Tensor, Tensor]], live: Tensor
    ) -> Tensor | None:
        """Factors that fit the lengths to the steepest of a few secants, unless all are near one.

        The first length saw every direction. Only those that the constraint leaves free matter now.
        The steps themselves may avoid the steepest of those, so a random move is tried too.
        """
        problem, (y, value) = self._problem, recent[-1]
        is_free, size = y != recent[-2][0], problem.precision.difference * y.abs().mean(-1, True)
        other = problem.structure.bounds.clip(nearby(y, size * is_free))
        points = [*recent, (other, field(other).where(is_free, value))]
        secants = [
            problem.distance(later - earlier) / problem.dual_norm(new - old)
            for (earlier, old), (later, new) in pairwise(points)
        ]
        factor = (torch.stack(secants).amin(0)[:, None] / self.length).nan_to_num(1).clamp(0.5, 4)
        factor = choose(live, factor, 1)
        return factor if (factor.log().abs() > math.log(_WORTH_REFIT)).any() else None

    def _with_length_times(self, factor: Tensor, state: Tensor, todo: Tensor) -> Tensor:
        """Changes the length, and returns the state for the same point and multipliers."""
        y = self.resolvent.backward(state, self.length, todo)
        self.length = factor * self.length
        return torch.lerp(pad(y, (0, state.shape[-1] - y.shape[-1])), state, factor)

    def _error(
        self,
        residual: Tensor,
        in_norm: Tensor,
        state: Tensor,
        y: Tensor,
        aim: Tensor | float,
        live: Tensor,
    ) -> Tensor:
        """Entry by entry, as the verdict's is. That costs more, so the one in norm comes first."""
        if y.is_cpu and not any_of(live & (in_norm <= aim)):
            return in_norm
        typical = typical_norm(self._problem.structure.bounds.extent(y))
        typical = typical.maximum(LEAST_LENGTH * norm(y)) / y.shape[-1] ** 0.5
        rounding = ULPS_OF_OPERATION * torch.finfo(y.dtype).eps
        beyond_rounding = residual.abs().sub_(state.abs(), alpha=rounding).amax(-1)
        # The residual is a force times the length, so a halved length must not excuse more force.
        typical = typical * (self.length / self._usual_length)[:, 0]
        return in_norm.maximum(ratio(beyond_rounding, typical))
