"""Forward-backward steps, x <- P(x - length T(x)), with Anderson's acceleration.

P is the resolvent of the constraint and of any set-valued part. The steps need only values of the
operator, stay in the input's type, and read the device once in several steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.anderson import DEPTH, Anderson
from .._linalg.vectors import choose, finite_or, first_positive, norm, probes, ratio, typical_norm
from .._problem.costs import CALL, Costs
from .attempt import Attempt, Outcome
from .resolvents import NewtonResolvent, Projection, Resolvent, has_closed_form
from .subproblem import Point

Field = Callable[[Tensor], Tensor]
_AIM = 0.03  # of tol; the verdict looks at each coordinate, and these steps only at a norm
_NEAR = 1e-2  # a residual that has fallen to this share is a good start for Newton steps
_SPREAD = 1e-4  # tiny entries tighten the aim by no more than this
_SETBACK = 4  # growth of the residual at which the steps start again from the best point
_STEPS_PER_CHECK = 4


@dataclass
class Run:
    """Where a run of steps ended."""

    state: Tensor  # the point, followed by any multipliers that the resolvent iterates on
    value: Tensor  # of the operator there
    image: Tensor  # the state after one more plain step
    solved: Tensor
    fall: Tensor  # the last residual over the first


class ForwardBackward:
    def __init__(self, attempt: Attempt, seconds: float) -> None:
        """`seconds` is what the next method would cost. The steps go on while they are cheaper."""
        problem = self._problem = attempt.problem
        self._attempt = attempt
        self.resolvent: Resolvent = (
            Projection(problem) if has_closed_form(problem) else NewtonResolvent(attempt)
        )
        step = Costs.of(problem.structure, problem.start).first_order_step
        self._most_steps = seconds / step
        # On the CPU a check waits for nothing, and costs less than a large step too many.
        is_large = problem.start.is_cpu and step > 100 * CALL
        self._steps_per_check = 1 if is_large else _STEPS_PER_CHECK
        is_plain = problem.structure.is_differentiable and not problem.structure.inequalities
        self._depth = DEPTH if is_plain else 4 * DEPTH
        self.aim = max(_AIM * attempt.state.tol, 2 * problem.eps)
        self.length = problem.start.new_ones(1, 1)
        self.last: Run | None = None

    def field(self, x: Tensor) -> Tensor:
        value, pinned = self._problem.parts.smooth(x), self._problem.structure.pinned
        if pinned is None:
            return value
        return torch.where(pinned, value.sign() * torch.finfo(x.dtype).max ** 0.25, value)

    def _first_length(self, y: Tensor, value: Tensor) -> Tensor:
        """About the inverse of T's typical slope, from one secant."""
        problem, size = self._problem, first_positive(y.abs().mean(-1, True))
        other = problem.structure.bounds.clip(y + 0.1 * size * probes(1, y.shape[-1], y)[0])
        rise = problem.dual_norm(finite_or(self.field(other) - value))
        fallback = norm(size.expand_as(y)) / problem.dual_norm(value)
        return first_positive(problem.distance(other - y) / rise, fallback)[:, None]

    def __call__(self, start: Point | None, todo: Tensor) -> Outcome:
        """A second call is for points that the verdict found too rough, so it aims lower."""
        problem = self._problem
        y = problem.start if start is None else finite_or(start.x.to(problem.start.dtype))
        value = self.field(y)
        if self.last is None:
            self.length = self._first_length(y, value)
        else:
            self.aim = max(1e-2 * self.aim, problem.eps)
        state = self.resolvent.state(y, start, self.length)
        run = self.last = self.iterate(self.field, state, todo, self.aim, value)
        return Outcome.of(self.resolvent.point(), run.solved, run.fall < _NEAR)

    def iterate(
        self,
        field: Field,
        state: Tensor,
        todo: Tensor,
        aim: Tensor | float,
        value: Tensor | None = None,
        has_arrived: Callable[[Tensor], Tensor] | None = None,
    ) -> Run:
        """Step until the residual is `aim` times the state's size, or the state has arrived."""
        problem, n = self._problem, self._problem.start.shape[-1]
        has_duals, bounds = state.shape[-1] > n, problem.structure.bounds
        mixer, live, solved = Anderson(state, self._depth), todo, torch.zeros_like(todo)
        best, count = state, 0
        while True:
            value = field(state[:, :n] if has_duals else state) if value is None else value
            image = self.resolvent.step(state, value, self.length, todo)
            residual, count = image - state, count + 1
            self._attempt.took("Anderson steps", None if has_arrived else self.resolvent.point)
            if count == 1:
                first = lowest = finite_or(norm(residual), torch.inf)
            elif count == 2 or count % self._steps_per_check == 0:
                size = finite_or(norm(residual), torch.inf)
                scale = torch.maximum(norm(image), problem.eps * first)
                done = self._is_small(size, scale, aim, image[:, :n], live)
                # In a narrow type rounding stops the residual first.
                done = done | ((size <= 64 * problem.eps * scale) & (size > 0.7 * lowest))
                done = done if has_arrived is None else done | has_arrived(state[:, :n])
                solved = solved | (live & done)
                best, lowest = choose(size <= lowest, state, best), torch.minimum(size, lowest)
                live = live & ~done & (lowest < self._schedule(first, aim * scale, count))
                lost = live & (size > _SETBACK * lowest)
                any_live, any_lost = torch.stack([live, lost]).any(-1).tolist()
                if not any_live or self._attempt.out_of_time():
                    return Run(state, value, image, solved, ratio(size, first))
                if any_lost:
                    self.length = choose(lost, self.length / 2, self.length)
                    if has_duals:  # they are multipliers times the length
                        best = torch.cat([best[:, :n], best[:, n:] / (1 + lost[:, None])], -1)
                    state = choose(lost, best, state)
                    mixer, value = Anderson(state, self._depth), None
                    continue
            moved = mixer.next_point(image, residual)
            state, value = choose(live, moved if has_duals else bounds.clip(moved), state), None

    def _is_small(
        self, size: Tensor, scale: Tensor, aim: Tensor | float, x: Tensor, live: Tensor
    ) -> Tensor:
        """A few large entries must not excuse the others. That test costs more, so it is second."""
        is_small = size <= aim * scale
        if size.is_cpu and not (live & is_small).any():
            return is_small
        typical = typical_norm(self._problem.structure.bounds.extent(x))
        return size <= aim * torch.maximum(typical, _SPREAD * scale)

    def _schedule(self, first: Tensor, goal: Tensor, count: int) -> Tensor | float:
        """The residual of steps that fall at an even rate, and reach the goal as they run out.

        Acceleration takes a while to set in, so the first fifth of the steps are not judged.
        """
        share = (count / self._most_steps - 0.2) / 0.8
        return math.inf if share <= 0 else first * ratio(goal, first).clamp(max=0.5) ** share
