"""What every method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import all_finite, choose
from .._method.oracle import Finish, Iterate, Proposal
from .._newton.subproblem import Point
from .._problem.problem import Problem


@dataclass
class Outcome:
    point: Point
    solved: Tensor  # by the method's own account; the verdict is the loop's
    is_unique: Tensor
    is_nearest: Tensor
    is_sparse: bool = False
    spare: Point | None = None  # another solution, in case the verdict rejects the nearest one

    def where(self, mask: Tensor, other: "Outcome") -> "Outcome":
        dtype = torch.promote_types(self.point.x.dtype, other.point.x.dtype)
        return Outcome(
            self.point.to(dtype).where(mask, other.point.to(dtype)),
            torch.where(mask, self.solved, other.solved),
            torch.where(mask, self.is_unique, other.is_unique),
            torch.where(mask, self.is_nearest, other.is_nearest),
            self.is_sparse or other.is_sparse,
            self.spare and self.spare.to(dtype).where(mask, other.point.to(dtype)),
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

    def proposal(self, outcome: Outcome, may_move: bool = True) -> Proposal:
        problem, structure = self.problem, self.problem.structure
        point, count = outcome.point.to(problem.anchor.dtype), problem.constraint.count
        y, selection = point.x, point.selection
        if selection:
            selection = Selection(
                {s: d for s, d in selection.duals.items() if s in selection.widths},
                selection.widths,
            )
        for part in problem.parts.proxes[-1:]:
            # The prox puts the point exactly on its kinks: zeros are zeros.
            part.element(y, treatment := Treatment(selection))
            y = structure.bounds.clip(
                treatment.resolved.get(part.name, y).where(point.side == 0, y)
            )
        y = choose(all_finite(y), y, problem.start)
        force = point.force * point.side.abs() if structure.bounds else None
        weights = structure.by_piece(point.weights, force, count)

        def held() -> Tensor:
            return structure.by_piece(point.held.to(y.dtype), -point.side, count) > 0

        equality_weights = point.weights[:, structure.inequalities :]
        # For a sparse problem, the search for a Slater point would cost as much as the solve.
        may_move &= not outcome.is_sparse or problem.given_slater is not None
        finish = Finish(equality_weights, held, outcome.is_nearest, outcome.is_unique, may_move)
        return Proposal(y, weights, selection=selection, finish=finish)
