"""Forward-backward steps with Anderson's acceleration. They need only values of the operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg.anderson import DEPTH, Anderson
from .._linalg.vectors import choose, finite_or, first_positive, norm, probes, ratio, typical_norm
from .._problem.jacobians import Form
from .attempt import Attempt, Outcome
from .resolvents import NewtonResolvent, Projection, Resolvent, has_closed_form
from .subproblem import Point

Field = Callable[[Tensor], Tensor]
_DISPLACEMENT = 0.1  # of the solution's size, for the test of uniqueness
# Of a typical entry. A random move has more than the first along any one direction, and an edge
# can cancel only a move with far more.
_RETURNED = (1e-3, 3e-2)
_CORNER = 1e-6  # of a typical entry; the steps may end this far from a corner that they approach
_NEAR = 1e-2  # a residual that has fallen to this share is a good start for Newton steps
_SPREAD = 1e-4  # tiny entries tighten the aim by no more than this
_BEND = 0.25  # of the first difference; a second difference beyond this shows a kink
_SETBACK = 4  # growth of the residual at which the steps start again from the best point
_PULLS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # Tikhonov weights, as shares of the inverse step length


@dataclass(frozen=True)
class Pace:
    depth: int  # how many steps Anderson's method remembers
    rate: float  # the residual must fall by this in each step, on average
    grace: float  # by this factor it may lag behind
    steps_per_check: int


# Beside a small factorisation these steps must be quick, and beside GMRES less so. Without
# derivatives they are all there is.
QUICK, STEADY, PATIENT = Pace(DEPTH, 0.85, 30, 3), Pace(DEPTH, 0.97, 2, 3), Pace(20, 0.99, 100, 1)


class FirstOrder:
    def __init__(self, attempt: Attempt, pace: Pace, falls_back: bool) -> None:
        """`falls_back` says that a Newton method follows, to find the nearest of many solutions."""
        problem = attempt.problem
        self._attempt, self._problem, self._pace, self._falls_back = (
            attempt,
            problem,
            pace,
            falls_back,
        )
        closed = has_closed_form(problem)
        self._resolvent: Resolvent = Projection(problem) if closed else NewtonResolvent(attempt)
        self._aim = max(min(0.05 * attempt.state.tol, 1e-6), 2 * problem.eps)
        self._length: Tensor | None = None
        self._unique: Tensor | None = None

    def _field(self, x: Tensor) -> Tensor:
        value, pinned = self._problem.parts.smooth(x), self._problem.structure.pinned
        if pinned is None:
            return value
        return torch.where(pinned, value.sign() * torch.finfo(x.dtype).max ** 0.25, value)

    def _first_length(self, y: Tensor, value: Tensor) -> Tensor:
        """About the inverse of T's typical slope, from one secant."""
        problem, size = self._problem, first_positive(y.abs().mean(-1, True))
        other = problem.structure.bounds.clip(y + 0.1 * size * probes(1, y.shape[-1], y)[0])
        secant = problem.distance(other - y) / problem.dual_norm(
            finite_or(self._field(other) - value)
        )
        return first_positive(secant, norm(size.expand_as(y)) / problem.dual_norm(value))[:, None]

    def __call__(self, start: Point | None, todo: Tensor) -> Outcome | None:
        problem, resolvent = self._problem, self._resolvent
        if self._length is not None and start is not None and self._falls_back:
            # A second run is for the points that it had solved, and the verdict found too rough.
            todo = todo & (start.error == 0)
            if not todo.any():
                return None
        y = problem.start if start is None else finite_or(start.x.to(problem.start.dtype))
        value = self._field(y)
        if is_first := self._length is None:
            self._length = self._first_length(y, value)
        assert self._length is not None
        state = resolvent.state(y, start, self._length)
        state, solved = self._iterate(self._field, state, value, todo, self._aim)
        near = solved | (self._fall < _NEAR)
        point, self._aim = resolvent.point(), max(1e-2 * self._aim, problem.eps)
        unique = solved & (bool(problem.parts.modulus) or self._is_a_projection())
        unique = unique if self._unique is None else unique | (solved & self._unique)
        if self._attempt.state.nearest and (unknown := solved & ~unique).any():
            unknown = unknown & self._is_smooth(state, unknown)
            unique = self._unique = unique | self._returns(state, unknown)
            several = solved & ~unique
            if several.any() and not self._falls_back:
                found, arrived = self._along_path(state, several)
                return Outcome(found.where(arrived, point), solved, unique, unique | arrived)
            solved = unique if self._falls_back else solved
        # A Newton method may start from the points that came near a solution.
        error = point.error.masked_fill(~solved, 1).masked_fill(~near, torch.inf)
        if problem.structure.is_differentiable and is_first and (solved | ~todo).all():
            # The gradient takes the last model in use.
            problem.model(Form.IMPLICIT, wide=False, is_benign=True)
        return Outcome(replace(point, error=error), solved, unique, unique)

    def _is_a_projection(self) -> bool:
        fields = [part for part in self._problem.structure.fields if not part.is_set_valued]
        return len(fields) == 1 and fields[0].is_entrywise and fields[0].jacobian is not None

    def _iterate(
        self,
        field: Field,
        state: Tensor,
        value: Tensor | None,
        live: Tensor,
        aim: Tensor | float,
        home: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The last state, and where its residual is at most `aim` times its size.

        With `home`, a point and a distance, the steps are a test that ends on coming so near to it.
        """
        problem, pace, resolvent, n = (
            self._problem,
            self._pace,
            self._resolvent,
            self._problem.start.shape[-1],
        )
        mixer, solved, todo = Anderson(state, pace.depth), torch.zeros_like(live), live
        bounds = problem.structure.bounds
        best, lowest, allowed, count = state, None, None, 0
        assert self._length is not None
        while True:
            value = (
                field(state if state.shape[-1] == n else state[:, :n]) if value is None else value
            )
            image = resolvent.step(state, value, self._length, todo)
            residual, self._value, value, count = image - state, value, None, count + 1
            self._attempt.took("Anderson steps", None if home else resolvent.point)
            if count % pace.steps_per_check == 0 or count <= 2:
                size, scale = finite_or(norm(residual), torch.inf), norm(image)
                if lowest is None or allowed is None:
                    lowest, allowed, first = size, pace.grace * size, size
                else:
                    allowed = allowed * pace.rate ** (pace.steps_per_check if count > 2 else 1)
                scale = torch.maximum(scale, problem.eps * first)
                enough = size <= aim * scale
                if home is None and (not size.is_cpu or (live & enough).any()):
                    enough = size <= aim * torch.maximum(
                        typical_norm(bounds.extent(image[:, :n])), _SPREAD * scale
                    )
                # In a narrow type rounding stops the residual first.
                stopped = (size <= 64 * problem.eps * scale) & (size > 0.7 * lowest)
                stopped = (
                    stopped if home is None else stopped | (norm(state[:, :n] - home[0]) <= home[1])
                )
                solved = solved | (live & (enough | stopped))
                best, lowest = choose(size <= lowest, state, best), torch.minimum(size, lowest)
                live = live & ~solved & (lowest < allowed)
                lost = live & (size > _SETBACK * lowest)
                any_live, any_lost = torch.stack([live, lost]).any(-1).tolist()
                if not any_live or self._attempt.out_of_time():
                    self._fall, self._image = ratio(size, first), image
                    return state, solved
                if any_lost:
                    self._length = choose(lost, self._length / 2, self._length)
                    if state.shape[-1] > n:
                        best = torch.cat([best[:, :n], best[:, n:] / (1 + lost[:, None])], -1)
                    mixer, state = Anderson(state, pace.depth), choose(lost, best, state)
                    continue
            moved = mixer.next_point(image, residual)
            moved = problem.structure.bounds.clip(moved) if state.shape[-1] == n else moved
            state = choose(live, moved, state)

    def _is_smooth(self, state: Tensor, todo: Tensor) -> Tensor:
        """Whether both halves of a step are differentiable at the solution.

        A corner of the set of solutions is on a kink, and accelerated steps may come back to it.
        The halves are moved apart from each other, as one can undo most of the other's move.
        """
        problem, n, length = self._problem, self._problem.start.shape[-1], self._length
        assert length is not None
        y, share = state[:, :n], max(100 * problem.eps, _CORNER)
        size = first_positive(norm(y), norm(problem.anchor))[:, None] / n**0.5
        move = pad(share * size * probes(1, n, y)[0], (0, state.shape[-1] - n))
        noise = torch.maximum(8 * problem.eps * state.abs(), _BEND * share * size / 4)

        def is_straight(ahead: Tensor, here: Tensor, behind: Tensor, noise: Tensor) -> Tensor:
            bend = (ahead + behind - 2 * here).abs()
            return (bend <= _BEND * (ahead - behind).abs() + noise).all(-1)

        ahead, behind = (self._field(y + sign * move[:, :n]) for sign in (1, -1))
        is_flat = ((ahead == 0) & (behind == 0)).any(-1)  # perhaps just inside an edge
        rounding = noise[:, :n] / length + 8 * problem.eps * self._value.abs()
        out, back = (
            self._resolvent.step(there, self._value, length, todo)
            for there in (state + move, state - move)
        )
        return (
            is_straight(ahead, self._value, behind, rounding)
            & is_straight(out, self._image, back, noise)
            & ~is_flat
        )

    def _returns(self, state: Tensor, todo: Tensor) -> Tensor:
        """Whether the steps come back from a move at random and towards x0, and from its opposite.

        Near an edge of the set of solutions, one of the two may be pushed back by that edge.
        """
        problem, n = self._problem, self._problem.start.shape[-1]
        y = state[:, :n]
        towards, root = problem.anchor - y, n**0.5
        size = first_positive(norm(y), norm(towards))[:, None]
        direction = ratio(towards, norm(towards)[:, None]) + probes(2, n, y)[1] / root
        for sign, returned in zip((1, -1), _RETURNED, strict=True):
            moved = problem.structure.bounds.clip(y + sign * _DISPLACEMENT * size * direction)
            start = torch.cat([moved, state[:, n:]], -1)
            near = max(returned * _DISPLACEMENT / root, 100 * problem.eps) * size[:, 0]
            # A slow mode leaves an error much larger than the residual.
            aim = ratio(near, norm(state) + near) / 1e3
            end, _ = self._iterate(self._field, start, None, todo, aim, (y, near))
            todo = todo & (norm(end[:, :n] - y) <= near)
        return todo

    def _along_path(self, state: Tensor, todo: Tensor) -> tuple[Point, Tensor]:
        """Follow the solutions for T + e (x - x0) as e falls, and then take e away."""
        problem, length = self._problem, self._length
        assert length is not None
        for pull in (*_PULLS, 0.0):

            def field(x: Tensor, pull: float = pull) -> Tensor:
                towards = pull / length * (x - problem.anchor)
                return self._field(x) + (
                    towards if problem.metric is None else problem.metric * towards
                )

            aim = max(pull**2 / 10 if pull else self._aim, 2 * problem.eps)
            state, todo = self._iterate(field, state, None, todo, aim)
        return self._resolvent.point(), todo
