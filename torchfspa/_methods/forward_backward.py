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

from .._linalg.anderson import DEPTH, Anderson
from .._linalg.precision import widest_dtype
from .._linalg.probing import probes
from .._linalg.vectors import choose, finite_or, first_positive, norm, ratio, typical_norm
from .._problem.costs import CALL, Costs
from .attempt import Attempt, Outcome
from .resolvents import ClosedFormResolvent, NewtonResolvent, Resolvent, has_closed_form
from .subproblem import Point

Field = Callable[[Tensor], Tensor]
_AIM = 0.02  # of tol, since the verdict compares some coordinates with less than a typical entry
_NEAR = 1e-2  # a residual that has fallen to this share is a good start for Newton steps
_SPREAD = 1e-4  # tiny entries tighten the aim by no more than this
_RUNAWAY = 1e4  # times the first point and step; out there any residual looks small
_SETBACK = 30  # growth of the residual at which the steps start again from the best point
_FIRST_REFIT = 8  # the step at which the length is first fitted again, and then at each doubling
_WORTH_REFIT = 1.5  # a smaller change does not pay for the loss of Anderson's history
_ULPS = 16
_STEPS_PER_CHECK = 4


@dataclass
class Run:
    """Where a run of steps ended."""

    state: Tensor  # z, followed by any multipliers that the resolvent iterates on
    y: Tensor
    value: Tensor  # of the operator at y
    solved: Tensor
    fall: Tensor  # the last residual over the first, or infinity if the steps ran away


class ForwardBackward:
    def __init__(self, attempt: Attempt, most_steps: float) -> None:
        """The steps end early once their rate promises no answer within `most_steps`."""
        problem = self._problem = attempt.problem
        self._attempt = attempt
        self.resolvent: Resolvent = (
            ClosedFormResolvent(problem) if has_closed_form(problem) else NewtonResolvent(attempt)
        )
        step = Costs.of(problem.structure, problem.start).first_order_step
        self._most_steps = most_steps
        # On the CPU a check waits for nothing, and costs less than a large step too many.
        is_large = problem.start.is_cpu and step > 100 * CALL
        self._steps_per_check = 1 if is_large else _STEPS_PER_CHECK
        is_plain = problem.structure.is_differentiable and not problem.structure.inequalities
        self._depth = DEPTH if is_plain else 4 * DEPTH
        self.aim = max(_AIM * attempt.state.tol, 2 * problem.eps)
        self.length = self._usual_length = problem.start.new_ones(1, 1)
        self.last: Run | None = None

    def field(self, x: Tensor) -> Tensor:
        value, pinned = self._problem.parts.smooth(x), self._problem.structure.pinned
        return value if pinned is None else value.masked_fill(pinned, 0)

    def _first_length(self, y: Tensor, value: Tensor) -> Tensor:
        """About the inverse of T's typical slope, from one secant."""
        problem, size = self._problem, first_positive(y.abs().mean(-1, True))
        other = problem.structure.bounds.clip(y + 0.1 * size * probes(1, y.shape[-1], y)[0])
        rise = problem.dual_norm(finite_or(self.field(other) - value))
        if_constant = norm(size.expand_as(y)) / problem.dual_norm(value)
        return first_positive(problem.distance(other - y) / rise, if_constant)[:, None]

    def __call__(self, start: Point | None, todo: Tensor) -> Outcome:
        """A second call is for points that the verdict found too rough, so it aims lower.

        It works in the widest type, since the operator's own rounding may be what was too rough.
        """
        problem = self._problem
        dtype = problem.start.dtype if self.last is None else widest_dtype(todo.device)
        y = problem.start if start is None else finite_or(start.x.to(dtype))
        known = problem.start_value if start is None else None
        value = self.field(y) if known is None else known
        if self.last is None:
            self.length = self._usual_length = self._first_length(y, value)
        else:
            self.aim, self.length = max(self.aim / 10, 2 * problem.eps), self.length.to(dtype)
        state = self.resolvent.forward(
            y, value, self.length, self.resolvent.duals(start, self.length)
        )
        run = self.last = self.iterate(self.field, state, todo, self.aim)
        return Outcome.of(self.resolvent.point(), run.solved, run.fall < _NEAR)

    def iterate(
        self,
        field: Field,
        state: Tensor,
        todo: Tensor,
        aim: Tensor | float,
        has_arrived: Callable[[Tensor], Tensor] | None = None,
    ) -> Run:
        """Step until no entry of the residual is above `aim` times a typical one of y."""
        resolvent, eps, n = self.resolvent, self._problem.eps, self._problem.start.shape[-1]
        mixer, live, solved = Anderson(state, self._depth), todo, torch.zeros_like(todo)
        best, count, patience = state, 0, 4 * _STEPS_PER_CHECK
        # Dual steps are stable only with the length that they began with.
        refit_at = _FIRST_REFIT if state.shape[-1] == n and has_arrived is None else math.inf
        recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=3)
        while True:
            y = resolvent.backward(state, self.length, todo)
            value = field(y)
            recent.append((y, value))
            image = resolvent.forward(y, value, self.length, state[:, n:])
            residual, count = image - state, count + 1
            self._attempt.took("Anderson steps", None if has_arrived else resolvent.point)
            if count == 1 or count % self._steps_per_check == 0:
                size = finite_or(norm(residual), torch.inf)
                if count == 1:
                    first = lowest = earlier = size
                    farthest = _RUNAWAY * (norm(y) + norm(state))
                ran_away = norm(y) > farthest
                live = live & ~ran_away
                done = self._is_small(residual, size, state, y, aim, live)
                if count % patience == 0:  # in a narrow type, rounding may stop the residual first
                    is_rounding = size <= _ULPS * eps * torch.maximum(norm(state), first)
                    done, earlier = done | (is_rounding & (lowest > 0.9 * earlier)), lowest
                done = done if has_arrived is None else done | has_arrived(y)
                solved = solved | (live & done)
                best, lowest = choose(size <= lowest, state, best), torch.minimum(size, lowest)
                live = live & ~done & (lowest < self._schedule(first, aim * norm(y), count))
                lost = live & (size > _SETBACK * lowest)
                any_live, any_lost = torch.stack([live, lost]).any(-1).tolist()
                if not any_live or self._attempt.out_of_time():
                    fall = ratio(size, first).masked_fill(ran_away, torch.inf)
                    return Run(state, y, value, solved, fall)
                factor = None
                if any_lost:
                    factor, state = 1 - lost[:, None].to(y.dtype) / 2, choose(lost, best, state)
                elif count >= refit_at:
                    factor, refit_at = self._refit(field, recent, live), 2 * count
                    if factor is not None:  # a residual is a force times the length
                        first, lowest = first * factor[:, 0], size * factor[:, 0]
                if factor is not None:
                    best = state = self._with_length_times(factor, state, todo)
                    mixer = Anderson(state, self._depth)
                    continue
            state = choose(live, mixer.next_point(image, residual), state)

    def _refit(
        self, field: Field, recent: deque[tuple[Tensor, Tensor]], live: Tensor
    ) -> Tensor | None:
        """Factors that fit the lengths to the steepest of a few secants, unless all are near one.

        The first length saw every direction. Only those that the constraint leaves free matter now.
        The steps themselves may avoid the steepest of those, so a random move is tried too.
        """
        problem, (y, value) = self._problem, recent[-1]
        is_free, size = y != recent[-2][0], problem.precision.difference * y.abs().mean(-1, True)
        other = problem.structure.bounds.clip(y + size * is_free * probes(1, y.shape[-1], y)[0])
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

    def _is_small(
        self,
        residual: Tensor,
        size: Tensor,
        state: Tensor,
        y: Tensor,
        aim: Tensor | float,
        live: Tensor,
    ) -> Tensor:
        """Entry by entry, as the verdict is. That test costs more, so one of the norms is first."""
        scale = norm(y)
        is_small = size <= aim * torch.maximum(scale, norm(state))
        if size.is_cpu and not (live & is_small).any():
            return is_small
        typical = typical_norm(self._problem.structure.bounds.extent(y)).maximum(_SPREAD * scale)
        beyond_rounding = residual.abs().sub_(state.abs(), alpha=4 * torch.finfo(y.dtype).eps)
        # The residual is a force times the length, so a halved length must not excuse more force.
        aim = aim * (self.length / self._usual_length)[:, 0]
        return is_small & (beyond_rounding.amax(-1) <= aim * typical / y.shape[-1] ** 0.5)

    def _schedule(self, first: Tensor, goal: Tensor, count: int) -> Tensor | float:
        """The residual of steps that fall at an even rate, and reach the goal as they run out.

        Acceleration takes a while to set in, so the first fifth of the steps are not judged.
        """
        share = (count / self._most_steps - 0.2) / 0.8
        return math.inf if share <= 0 else first * ratio(goal, first).clamp(max=0.5) ** share
