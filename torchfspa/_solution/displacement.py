"""Uniqueness and the nearest solution from values alone, for an operator without derivatives.

A solution is taken for the only one if forward-backward steps come back to it when it is displaced.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg.vectors import first_positive, norm, probes, ratio
from .._methods.forward_backward import ForwardBackward, Run
from .._methods.subproblem import Point
from .._problem.problem import Problem
from .tikhonov import falling

_DISPLACEMENT = 0.1  # of the solution's size
# Of a typical entry. A random move has more than the first along any one direction, and an edge
# can cancel only a move with far more.
_RETURNED = (1e-3, 3e-2)
_CORNER = 1e-6  # of a typical entry; the steps may end this far from a corner that they approach
_BEND = 0.25  # of the first difference; a second difference beyond this shows a kink


def comes_back(problem: Problem, steps: ForwardBackward, run: Run, todo: Tensor) -> Tensor:
    """From a move at random and towards x0, and from its opposite.

    Near an edge of the set of solutions, one of the two may be pushed back by that edge.
    """
    todo, n = todo & _is_smooth(problem, steps, run, todo), problem.start.shape[-1]
    y, duals = run.y, run.state[:, n:]
    towards, root = problem.anchor - y, n**0.5
    size = first_positive(norm(y), norm(towards))[:, None]
    direction = ratio(towards, norm(towards)[:, None]) + probes(2, n, y)[1] / root
    for sign, returned in zip((1, -1), _RETURNED, strict=True):
        moved = problem.structure.bounds.clip(y + sign * _DISPLACEMENT * size * direction)
        near = max(returned * _DISPLACEMENT / root, 100 * problem.eps) * size[:, 0]
        is_home = partial(_is_within, y, near)
        # A slow mode leaves an error much larger than the residual.
        aim = ratio(near, norm(y) + near) / 1e3
        state = steps.resolvent.forward(moved, steps.field(moved), steps.length, duals)
        todo = todo & is_home(steps.iterate(steps.field, state, todo, aim, is_home).y)
    return todo


def _is_within(centre: Tensor, distance: Tensor, x: Tensor) -> Tensor:
    return norm(x - centre) <= distance


def _is_smooth(problem: Problem, steps: ForwardBackward, run: Run, todo: Tensor) -> Tensor:
    """Whether both halves of a step are differentiable at the solution.

    A corner of the set of solutions is on a kink, and accelerated steps may come back to it.
    The halves are moved apart from each other, as one can undo most of the other's move.
    """
    n, state = problem.start.shape[-1], run.state
    y, share = run.y, max(100 * problem.eps, _CORNER)
    size = first_positive(norm(y), norm(problem.anchor))[:, None] / n**0.5
    move = pad(share * size * probes(1, n, y)[0], (0, state.shape[-1] - n))
    noise = torch.maximum(8 * problem.eps * state[:, :n].abs(), _BEND * share * size / 4)

    def is_straight(ahead: Tensor, here: Tensor, behind: Tensor, noise: Tensor) -> Tensor:
        bend = (ahead + behind - 2 * here).abs()
        return (bend <= _BEND * (ahead - behind).abs() + noise).all(-1)

    ahead, behind = (steps.field(y + sign * move[:, :n]) for sign in (1, -1))
    is_flat = ((ahead == 0) & (behind == 0)).any(-1)  # perhaps just inside an edge
    rounding = noise / steps.length + 8 * problem.eps * run.value.abs()
    out, back = (
        steps.resolvent.backward(state + sign * move, steps.length, todo) for sign in (1, -1)
    )
    is_field_straight = is_straight(ahead, run.value, behind, rounding) & ~is_flat
    return is_field_straight & is_straight(out, y, back, noise)


def along_tikhonov_path(
    problem: Problem, steps: ForwardBackward, run: Run, todo: Tensor
) -> tuple[Point, Tensor]:
    """Solve for T + e (x - x0) as e falls, and then without it. Also returns where that worked."""
    weight = (1 if problem.metric is None else problem.metric) / steps.length

    def pulled(pull: float, x: Tensor) -> Tensor:
        return steps.field(x) + pull * weight * (x - problem.anchor)

    for pull in falling(0.1, 1e-5):
        aim = max(pull**2 / 10, 2 * problem.eps)
        run = steps.iterate(partial(pulled, pull), run.state, todo, aim)
        todo = run.solved
    run = steps.iterate(steps.field, run.state, todo, steps.aim)
    return steps.resolvent.point(), run.solved
