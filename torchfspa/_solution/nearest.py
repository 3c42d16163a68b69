"""Of many solutions, the one nearest to x0, which is the end of the Tikhonov path.

The pull falls tenfold at a time. At each level, the point on the path is released from the pull,
which gives a solution. The nearest of those is kept. The search ends at the first level that is
weak enough, and from which the path runs straight to its end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._fspa.oracle import PATH_RULE
from .._linalg.precision import LEAST_LENGTH
from .._linalg.vectors import choose, norm
from .._methods.subproblem import Point
from .pulled_problem import PulledProblem
from .tikhonov import falling


@dataclass
class Nearest:
    point: Point  # the given solution, where none was found
    is_found: Tensor
    pulled: Point  # the point of the path that led to it
    pull: Tensor


class _OnPath(NamedTuple):
    point: Point
    pull: Tensor  # zero until a point of the path has been found


def find_nearest(problem: PulledProblem, todo: Tensor) -> Nearest:
    sub, (first, first_released) = problem.solution.sub, _first_levels(problem)
    usual = sub.model.data.tikhonov_level
    levels, left = falling(first, usual / 1000), todo
    x = problem.solution.point.x
    last = _OnPath(problem.first_point(), torch.zeros_like(x[:, :1]))
    best = Nearest(problem.solution.point, todo & False, *last)
    for level in levels:
        problem.ask_for(level)
        pull = problem.pull_at(level, x)
        pulled, is_on_path = problem.on_path(pull, last.point, left)
        if level <= first_released and is_on_path.any():
            start = _extrapolated(last, _OnPath(pulled, pull)) if problem.has_cones else pulled
            end = problem.released(start, pull, is_on_path)
            is_solution = is_on_path & (end.error <= sub.acceptable)
            is_solution &= ~_has_drifted(problem, last, pulled, end)
            if level != levels[-1]:
                # A weak mode of T, taken for a flat direction, needs a weaker pull.
                curvature = pull * max(1, usual / level)
                is_solution &= ~problem.still_moves(end, pulled, pull, curvature, is_solution)
            best = _better(problem, best, Nearest(end, is_solution, pulled, pull))
            if level == levels[-1]:
                left = left & ~is_solution
            elif level <= usual:
                left = left & ~problem.runs_straight(pulled, pull, end, is_solution)
        if not left.any() or sub.watch.out_of_time():
            break
        x = choose(is_on_path, pulled.x, x)
        last = _OnPath(pulled.where(is_on_path, last.point), choose(is_on_path, pull, last.pull))
    # A nonlinear path that never straightened may still turn, so its end is not certain.
    may_turn = left & problem.is_bent
    if problem.is_iterative:  # too rough to show a straight path, but it may have all but arrived
        may_turn &= norm(last.point.x - best.point.x) > 10 * _negligible(problem, last.point)
    return replace(best, is_found=best.is_found & ~may_turn)


def _extrapolated(earlier: _OnPath, later: _OnPath) -> Point:
    """To a pull of zero, by Richardson's rule, where there was an earlier point.

    On a cone's curved face the path does not arrive at right angles to the set of solutions. So
    releasing its point as it is would leave an error in proportion to the pull.
    """
    share = (later.pull / (earlier.pull - later.pull)).where(earlier.pull > 2 * later.pull, 0)
    return replace(later.point, x=later.point.x + share * (later.point.x - earlier.point.x))


def _has_drifted(problem: PulledProblem, earlier: _OnPath, pulled: Point, end: Point) -> Tensor:
    """Whether the release went far beyond what the path had left, and so along the solutions."""
    stride, moved = norm(pulled.x - earlier.point.x), norm(end.x - pulled.x)
    return (earlier.pull[:, 0] > 0) & (moved > 2 * stride + _negligible(problem, pulled))


def _negligible(problem: PulledProblem, pulled: Point) -> Tensor:
    size = torch.maximum(norm(pulled.x), problem.distance(pulled.x))
    return (LEAST_LENGTH + problem.solution.sub.acceptable) * size


def _first_levels(problem: PulledProblem) -> tuple[float, float]:
    """The first level of all, and the first at which a point is released."""
    model = problem.solution.sub.model
    usual = model.data.tikhonov_level
    if problem.is_iterative or problem.is_bent or problem.has_cones:
        return 0.1, usual  # their Newton steps reach a weak pull only along the path
    # Rounding in narrow data drags a weakly pulled point along the set of solutions.
    is_rounded = model.is_widened and model.structure.is_affine
    strongest = usual**0.5 if is_rounded and problem.solution.scales.stiffness.any() else usual
    return strongest, strongest


def _better(problem: PulledProblem, old: Nearest, new: Nearest) -> Nearest:
    """The weaker the pull, the farther rounding in the data drags a point along the solutions.

    So one from a stronger pull stands if it is as accurate, and nearer or on the same linear piece.
    """
    data = problem.solution.sub.model.data
    is_steadier = old.is_found & (old.pull > new.pull)[:, 0]
    is_accurate = old.point.error <= new.point.error + data.singular
    is_nearer = problem.distance(old.point.x) < problem.distance(new.point.x)
    same_bounds = (old.pulled.side == new.pulled.side).all(-1)
    same_rows = (old.pulled.held == new.pulled.held).all(-1)
    is_polyhedral = problem.solution.sub.model.structure.is_affine and not problem.has_cones
    is_same_piece = same_bounds & same_rows & is_polyhedral
    takes_point = new.is_found & ~(is_steadier & is_accurate & (is_nearer | is_same_piece))
    # If both lead to one point, the weaker pull is the better one for the gradient. On a cone it
    # is the stronger, since the rounding there grows as the square of one over the pull.
    is_same = norm(new.point.x - old.point.x) <= data.difference * norm(old.point.x)
    takes_path = takes_point | (new.is_found & is_same)
    if problem.has_cones:
        takes_path = takes_point & ~(old.is_found & is_same)
    return Nearest(
        new.point.where(takes_point, old.point),
        old.is_found | new.is_found,
        new.pulled.where(takes_path, old.pulled),
        choose(takes_path, new.pull, old.pull),
    )


def path_to(problem: PulledProblem, nearest: Nearest) -> list[tuple[Point, Tensor]]:
    """The points from which the gradient is extrapolated, with their pulls.

    An instance for which one of them fails has the first throughout, and its gradient warns.
    """
    first, pull, solved = nearest.pulled, nearest.pull, nearest.is_found
    path = [(first, pull)]
    for multiple, _ in PATH_RULE[1:]:
        point, solved = problem.on_path(multiple * pull, first, solved)
        path.append((point, multiple * pull))
    return [
        (problem.whole(point.where(solved, first)), choose(solved, own, pull))
        for point, own in path
    ]
