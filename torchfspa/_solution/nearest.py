"""Of many solutions, the one nearest to x0, which is the end of the Tikhonov path.

The pull falls tenfold at a time. At each level, the point on the path is released from the pull,
which gives a solution. The nearest of those is kept. The search ends at the first level that is
weak enough, and from which the path runs straight to its end.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._fspa.oracle import PATH_RULE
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


def find_nearest(problem: PulledProblem, todo: Tensor) -> Nearest:
    sub = problem.solution.sub
    usual = sub.model.data.tikhonov_level
    first, first_released = _first_levels(problem)
    levels = falling(first, usual / 1000)
    start, left = problem.first_point(), todo
    best = Nearest(problem.solution.point, todo & False, start, torch.zeros_like(start.x[:, :1]))
    x, last_pull = best.point.x, best.pull
    for level in levels:
        problem.ask_for(level)
        pull = problem.pull_at(level, x)
        pulled, on_path = problem.on_path(pull, start, left)
        onward = _extrapolated(start, last_pull, pulled, pull) if problem.has_cones else pulled
        start, x = pulled.where(on_path, start), choose(on_path, pulled.x, x)
        last_pull = choose(on_path, pull, last_pull)
        if level <= first_released and on_path.any():
            end = problem.released(onward, pull, on_path)
            is_solution = on_path & (end.error <= sub.acceptable)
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
    # A nonlinear path that never straightened may still turn, so its end is not certain.
    may_turn = left & (problem.is_bent and not problem.is_iterative)
    return replace(best, is_found=best.is_found & ~may_turn)


def _extrapolated(earlier: Point, earlier_pull: Tensor, later: Point, pull: Tensor) -> Point:
    """To a pull of zero, by Richardson's rule, where there was an earlier point.

    On a cone's curved face the path does not arrive at right angles to the set of solutions. So
    releasing its point as it is would leave an error in proportion to the pull.
    """
    share = (pull / (earlier_pull - pull)).where(earlier_pull > 2 * pull, 0)
    return replace(later, x=later.x + share * (later.x - earlier.x))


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
