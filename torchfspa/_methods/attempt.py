"""What every method is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._fspa.oracle import Finish, Iterate, KKTPoint, Linearisation, Path, Proposal
from .._kinks.treatments import Selection, Treatment
from .._linalg.precision import widest_dtype
from .._linalg.vectors import all_finite, choose
from .._problem.jacobians import Form
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.structure import Structure
from .subproblem import Point


@dataclass
class Outcome:
    """How far a method got with each instance, by its own account. The verdict is the loop's."""

    point: Point
    solved: Tensor
    linearisation: Linearisation
    near: Tensor | None = None  # not solved, but a good start for the next method


class Attempt:
    """The problem and the settings of one solve. `dense` is that of `NewtonOracle`."""

    def __init__(self, problem: Problem, state: Iterate, dense: bool | None = None) -> None:
        self.problem, self.dense = problem, dense
        self.tol, self.wants_nearest = state.tol, state.nearest
        self.steps, self._warm, self._state = state.steps, state.warm, state
        self.models: dict[tuple[Form, torch.dtype], Model] = {}

    def with_structure(self, structure: Structure) -> "Attempt":
        return Attempt(replace(self.problem, structure=structure), self._state, self.dense)

    def model(self, form: Form, wide: bool = True) -> Model:
        """Kept, so that a method finds the matrices that the last one has formed."""
        problem = self.problem
        dtype = widest_dtype(problem.start.device) if wide else problem.start.dtype
        if (form, dtype) not in self.models:
            start = problem.start.to(dtype)
            self.models[form, dtype] = Model(problem.structure, start, problem.precision, form)
        return self.models[form, dtype]

    def out_of_time(self) -> bool:
        return self.problem.out_of_time()

    def took(
        self, method: str, current: Callable[[], Point] | None, **more: Tensor | float
    ) -> None:
        def proposal() -> Proposal:
            assert current is not None
            unknown = torch.zeros_like(self.problem.status, dtype=torch.bool)
            return self.proposal(current(), Linearisation(), unknown, unknown)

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
        linearisation: Linearisation,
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
        if not (y.is_cpu and math.isfinite(y.sum())):
            y = choose(all_finite(y), y, problem.start)
        weights, equality_weights, held = self._by_piece(point)
        finish = Finish(equality_weights, held, is_nearest, is_unique, may_move, path)
        finish.linearisation, finish.problem = linearisation, problem
        if found.x.dtype != y.dtype:
            finish.unrounded = lambda: self.kkt_point(found, y.new_zeros(len(y), 1))
        return Proposal(y, weights, selection=selection, finish=finish)


def _chosen(point: Point) -> Selection:
    """Without the kinks inside a prox's potential, which only lifting has seen."""
    duals, widths = point.selection.duals, point.selection.widths
    return Selection({site: dual for site, dual in duals.items() if site in widths}, widths)
