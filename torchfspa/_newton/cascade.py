"""Solve one subproblem: the fast method first, and surer ones for the instances that it leaves."""

from torch import Tensor

from .active_set import active_set
from .interior import interior_point
from .jacobians import rows_are_flat
from .linearise import dense
from .multiplier import method_of_multipliers
from .splitting import guess_by_splitting
from .subproblem import Point, Subproblem


def solve_subproblem(
    sub: Subproblem, start: Point, todo: Tensor, penalty: Tensor, cold: bool
) -> tuple[Point, Tensor, Tensor]:
    """The new point, which instances it solves, and the penalty to go on with."""
    model, point, left = sub.model, start, todo
    if model.mostly_smooth:
        first = _guess(sub, start, todo) if cold else start
        found, solved = active_set(sub, first, left, patience=5)
        point, left = found.where(solved, point), left & ~solved
        if not left.any():
            return point, todo, penalty
        if model.may_be_dense or model.left_domain:
            found = found.or_better(interior_point(sub, left), left)
            found, solved = _polish(sub, found, left)
            # A rough point from these methods is a worse start for the next than an earlier one.
            point, left = found.where(left & (found.error < 1e-3), point), left & ~solved
    if model.mostly_smooth and left.any():
        # A penalty finds the active set long before it gets the last digits.
        found, _, penalty = method_of_multipliers(sub, point, left, penalty, rough=model.eps**0.4)
        found, solved = _polish(sub, found, left)
        point, left = found.where(left, point), left & ~solved
    if left.any() and not sub.state.out_of_time():
        found, solved, penalty = method_of_multipliers(sub, point, left, penalty)
        point, left = found.where(left, point), left & ~solved
    return point, ~left, penalty


def _guess(sub: Subproblem, start: Point, todo: Tensor) -> Point:
    model = sub.model
    if not (model.dense and model.inequalities and sub.shift is None):
        return start
    at, _ = sub.evaluate(start.z)
    if not rows_are_flat(model, at):
        return start
    return guess_by_splitting(sub, dense(model, at, start.weights), at, start, todo)


def _polish(sub: Subproblem, point: Point, todo: Tensor) -> tuple[Point, Tensor]:
    polished, solved = active_set(sub, point, todo, patience=3)
    point = polished.where(solved, point.or_better(polished, todo))
    return point, solved | (todo & (point.error <= sub.target.clamp(min=sub.model.eps**0.75)))
