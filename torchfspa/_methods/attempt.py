"""What every method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._fspa.oracle import Finish, Iterate, KKTPoint, Path, Proposal, merge_paths
from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import all_finite, choose
from .._problem.problem import Problem
from .subproblem import Point


@dataclass
class Outcome:
    point: Point
    solved: Tensor  # by the method's own account; the verdict is the loop's
    is_unique: Tensor
    is_nearest: Tensor
    is_sparse: bool = False
    spare: Point | None = None  # another solution, in case the verdict rejects the nearest one
    path: Path = ()

    def where(self, mask: Tensor, other: "Outcome") -> "Outcome":
        dtype = torch.promote_types(self.point.x.dtype, other.point.x.dtype)
        return Outcome(
            self.point.to(dtype).where(mask, other.point.to(dtype)),
            torch.where(mask, self.solved, other.solved),
            torch.where(mask, self.is_unique, other.is_unique),
            torch.where(mask, self.is_nearest, other.is_nearest),
            self.is_sparse or other.is_sparse,
            self.spare and self.spare.to(dtype).where(mask, other.point.to(dtype)),
            merge_paths(mask, self.path, other.path),
        )


@dataclass
class Attempt:
    problem: Problem
    state: Iterate
    dense: bool | None = None

    def out_of_time(self) -> bool:
        return self.state.out_of_time()

    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None:
        def proposal() -> Proposal:
            assert current is not None
            unknown = torch.zeros_like(self.state.running)
            return self.proposal(Outcome(current(), unknown, unknown, unknown))

        self.state.steps.took(method, current and proposal, **more)

    def warm_point(self) -> Point | None:
        warm, structure = self.state.warm, self.problem.structure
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

    def proposal(self, outcome: Outcome, may_move: bool = True) -> Proposal:
        problem, structure = self.problem, self.problem.structure
        point = outcome.point.to(problem.anchor.dtype)
        y, selection = point.x, _chosen(point)
        for part in problem.parts.proxes[-1:]:
            # The prox puts the point exactly on its kinks: zeros are zeros.
            part.element(y, treatment := Treatment(selection))
            y = structure.bounds.clip(
                treatment.resolved.get(part.name, y).where(point.side == 0, y)
            )
        y = choose(all_finite(y), y, problem.start)
        weights, equality_weights, held = self._by_piece(point)
        # For a sparse problem, the search for a Slater point would cost as much as the solve.
        may_move &= not outcome.is_sparse or problem.given_slater is not None
        flags = outcome.is_nearest, outcome.is_unique, may_move
        finish = Finish(equality_weights, held, *flags, outcome.path)
        if outcome.point.x.dtype != y.dtype:
            finish.unrounded = lambda: self.kkt_point(outcome.point, y.new_zeros(len(y), 1))
        return Proposal(y, weights, selection=selection, finish=finish)


def _chosen(point: Point) -> Selection:
    """Without the kinks inside a prox's potential, which only lifting has seen."""
    duals, widths = point.selection.duals, point.selection.widths
    return Selection({site: dual for site, dual in duals.items() if site in widths}, widths)
