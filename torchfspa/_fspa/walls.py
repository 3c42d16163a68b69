"""Steep walls beside a point, whose slope must not count among its terms.

A large slope excuses a force because a small move would remove that force. A wall on the far side
only adds to it: just below x = 4, 1e6 relu(x - 4) + x - 1 is steep to the right, and far from zero.
So the operator is evaluated at two opposite moves, and their changes are compared with the force.
"""

import torch
from torch import Tensor

from .._linalg.precision import FULL_ACCURACY
from .._linalg.vectors import finite_or
from .._problem.problem import Problem
from .cuts import Cut

_ONE_SIDED = 10  # times the change that lessens the force
_NEARLY_ALL = 0.9  # of the force; a move that removes this much has reached a zero
_LUCK = 0.05  # one move may show as little as this share of a slope that another shows


def both_ways(problem: Problem, y: Tensor, offset: Tensor) -> Tensor:
    """The offset, in the coordinates that it and its opposite leave within the bounds."""
    clip = problem.structure.bounds.clip
    return offset * ((clip(y + offset) == y + offset) & (clip(y - offset) == y - offset))


def wall_between(
    cut: Cut, ahead: Tensor, behind: Tensor, step: float, tol: float
) -> tuple[Tensor, Tensor]:
    """From the operator's two changes: where they show a wall, and the one that lessens the force.

    The changes are for moves by the share `step` of each coordinate.
    """
    ahead, behind = (finite_or(change) * cut.normal.sign() for change in (ahead, behind))
    adds, lessens = torch.maximum(ahead, behind), torch.minimum(ahead, behind).neg_().relu_()
    force = cut.normal.abs()
    could_excuse = tol * adds / step > _LUCK * force
    # At a corner of a flat region every move meets a wall, but Newton steps end right on it.
    is_exact = force <= FULL_ACCURACY * adds / step
    # At the edge of a flat region the move does remove the force, and has no more to remove.
    is_one_sided = (adds > _ONE_SIDED * lessens) & (lessens < _NEARLY_ALL * force)
    return could_excuse & is_one_sided & ~is_exact, lessens
