"""Uniqueness and the nearest solution from values alone, for an operator without derivatives.

A solution is taken for the only one if forward-backward steps come back to it when it is displaced.
"""

from functools import partial

from torch import Tensor

from .._linalg.probing import nearby
from .._linalg.vectors import first_positive, norm, ratio
from .._methods.forward_backward import ForwardBackward
from .._methods.subproblem import Point
from .._problem.problem import Problem
from .tikhonov import falling

_DISPLACEMENT = 0.1  # of the solution's size
# Of a typical entry. A random move has more than the first along any one direction, and an edge
# can cancel only a move with far more.
_RETURNED = (1e-3, 3e-2)


def comes_back(problem: Problem, steps: ForwardBackward, todo: Tensor) -> Tensor:
    """From a move at random and towards x0, and from its opposite.

    Near an edge of the set of solutions, one of the two may be pushed back by that edge.
    """
    n, run = problem.start.shape[-1], steps.last
    assert run is not None
    y, duals = run.y, run.state[:, n:]
    towards, root = problem.anchor - y, n**0.5
    size = first_positive(norm(y), norm(towards))[:, None]
    direction = nearby(ratio(towards, norm(towards)[:, None]), 1 / root, draw=1)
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


def along_tikhonov_path(
    problem: Problem, steps: ForwardBackward, todo: Tensor
) -> tuple[Point, Tensor]:
    """Solve for T + e (x - x0) as e falls, and then without it. Also returns where that worked."""
    run = steps.last
    assert run is not None
    weight = (1 if problem.metric is None else problem.metric) / steps.length

    def pulled(pull: float, x: Tensor) -> Tensor:
        return steps.field(x) + pull * weight * (x - problem.anchor)

    for pull in falling(0.1, 1e-5):
        aim = max(pull**2 / 10, 2 * problem.eps)
        run = steps.iterate(partial(pulled, pull), run.state, todo, aim)
        todo = run.solved
    run = steps.iterate(steps.field, run.state, todo, steps.aim)
    return steps.resolvent.point(), run.solved
