"""What every method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

from .._fspa.oracle import Finish, Iterate, KKTPoint, Path, Proposal
from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import all_finite, choose
from .._problem.problem import Problem
from .subproblem import Point


class Progress(IntEnum):
    """How far a method got with one instance, by its own account. The verdict is the loop's."""

    FAILED = 0
    NEAR = 1  # a good start for the next method
    SOLVED = 2


@dataclass
class Outcome:
    point: Point
    progress: Tensor

    @staticmethod
    def of(point: Point, solved: Tensor, near: Tensor | None = None) -> "Outcome":
        progress = torch.zeros_like(solved, dtype=torch.long) if near is None else near.long()
        return Outcome(point, progress.masked_fill_(solved, Progress.SOLVED))

    @cached_property
    def solved(self) -> Tensor:
        return self.progress == Progress.SOLVED


class Attempt:
    """The problem and the settings of one solve. `dense` is that of `NewtonOracle`."""

    def __init__(self, problem: Problem, state: Iterate, dense: bool | None = None) -> None:
        self.problem, self.dense = problem, dense
        self.tol, self.wants_nearest = state.tol, state.nearest
        self.steps, self._warm = state.steps, state.warm

    def out_of_time(self) -> bool:
        return self.problem.out_of_time()

    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None:
        def proposal() -> Proposal:
            assert current is not None
            unknown = torch.zeros_like(self.problem.status, dtype=torch.bool)
            return self.proposal(current(), unknown, unknown)

        self.steps.took(method, current and proposal, **more)

    def warm_point(self) -> Point | None:
        warm, structure = self._warm, self.problem.structure
        if warm is None:
            return None
        weights = structure.by_row(warm.weights, warm.equality_weights)
        force = torch.zeros_like(warm.y)
        for sign, side in structure.bounds.sides:
            share = warm.weights.gather(1, side.piece.expand_as(force)) * side.rate
            force = force - sign * share.where(side.limit.isfinite(), 0).nan_to_num(0, 0, 0)
        error = force[:, 0] + torch.inf
        return Point(
            warm.y, weights, weights > 0, -force.sign(), force, error, Selection(warm.duals)
        )

    def kkt_point(self, point: Point, pull: Tensor) -> KKTPoint:
        weights, equality_weights, held = self._by_piece(point)
        return KKTPoint(point.x, weights, equality_weights, held(), pull, _chosen(point))

    def _by_piece(self, point: Point) -> tuple[Tensor, Tensor, Callable[[], Tensor]]:
        """The multipliers of the pieces and of the equalities, and the active set."""
        structure, count = self.problem.structure, self.problem.constraint.count
        force = point.force * point.side.abs() if structure.bounds else None
        return (
            structure.by_piece(point.weights, force, count),
            point.weights[:, structure.inequalities :],
            lambda: structure.by_piece(point.held.to(point.x.dtype), -point.side, count) > 0,
        )

    def proposal(
        self,
        found: Point,
        is_nearest: Tensor,
        is_unique: Tensor,
        may_move: bool = True,
        path: Path = (),
    ) -> Proposal:
        problem, structure = self.problem, self.problem.structure
        point = found.to(problem.anchor.dtype)
        y, selection = point.x, _chosen(point)
        for part in problem.parts.proxes[-1:]:
            # The prox puts the point exactly on its kinks: zeros are zeros.
            part.element(y, treatment := Treatment(selection))
            y = structure.bounds.clip(
                treatment.resolved.get(part.name, y).where(point.side == 0, y)
            )
        y = choose(all_finite(y), y, problem.start)
        weights, equality_weights, held = self._by_piece(point)
        finish = Finish(equality_weights, held, is_nearest, is_unique, may_move, path)
        if found.x.dtype != y.dtype:
            finish.unrounded = lambda: self.kkt_point(found, y.new_zeros(len(y), 1))
        return Proposal(y, weights, selection=selection, finish=finish)


def _chosen(point: Point) -> Selection:
    """Without the kinks inside a prox's potential, which only lifting has seen."""
    duals, widths = point.selection.duals, point.selection.widths
    return Selection({site: dual for site, dual in duals.items() if site in widths}, widths)
