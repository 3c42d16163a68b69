"""Norms and largest eigenvalues, solved as cones by the interior-point method.

The lifted problem stays inside this solver. Its callers see the problem with its kinks, and points
with a subgradient for each, as they do with the method of multipliers.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kinks.treatments import Selection
from .._linalg.precision import precision_of
from .cone_newton import ConeNewton
from .cones.null_space import NullSpace
from .cones.systems import ConeSystems
from .lifting import Lifting
from .smooth import SmoothSolver
from .subproblem import Known, Point, Subproblem

# Under this name a point's selection keeps the lifted variables and their rows' multipliers, for a
# later solve to start from. It has no width, so nothing takes it for a kink.
_LIFTED = "lifted"


class ConicSolver:
    def __init__(
        self,
        lifted: Subproblem,
        lifting: Lifting,
        cold_start: Callable[[], Tensor],
        lowered: Callable[[Point], Point],
    ) -> None:
        self._lifted, self._lifting, self._lowered = lifted, lifting, lowered
        self._systems = ConeSystems(lifting.cones, NullSpace.of(lifted))
        self._cold_start, self._solver = cold_start, SmoothSolver(cold_start, self._systems)

    def is_iterative(self, sub: Subproblem) -> bool:
        return False

    def solve(self, sub: Subproblem, start: Point, todo: Tensor, is_near: bool) -> Point:
        is_near = is_near and _LIFTED in start.selection.duals
        point = self._solver.solve(self._lifted_like(sub), self._raised(start), todo, is_near)
        return self._kept(point)

    def settle(
        self, sub: Subproblem, start: Point, todo: Tensor, anchor: Tensor, known: Known
    ) -> Point:
        lifted, anchor = self._lifted_like(sub), self._widened(anchor)
        steps = ConeNewton(lifted, self._systems, self._raised(start), anchor=anchor)
        return self._kept(steps.run(todo, patience=3))

    def _widened(self, vector: Tensor, value: float = 0.0) -> Tensor:
        return pad(vector, (0, self._lifting.size - self._lifting.n), value=value)

    def _with_kinks(self, rows: Tensor, of_kinks: Tensor | None = None) -> Tensor:
        """Values for the problem's rows, and those for the kinks' rows in their place."""
        span = self._lifting.kink_rows
        if of_kinks is None:
            of_kinks = rows.new_zeros(len(rows), span.stop - span.start)
        return torch.cat([rows[:, : span.start], of_kinks, rows[:, span.start :]], -1)

    def _lifted_like(self, sub: Subproblem) -> Subproblem:
        """With the bounds, the pull and the accuracy that the caller has set."""
        shift, centre, offset = (
            None if part is None else self._widened(part)
            for part in (sub.shift, sub.centre, sub.offset)
        )
        # The steps' error is a norm. One that only narrow data would excuse may hide a wrong face.
        strict = 0.3 * precision_of(sub.model.start.dtype).tol
        return replace(
            sub,
            acceptable=min(sub.acceptable, strict),
            model=self._lifted.model,
            watch=self._lifted.watch,
            is_open=self._lifted.is_open,
            lower=self._widened(sub.lower, -torch.inf),
            upper=self._widened(sub.upper, torch.inf),
            is_equality=self._with_kinks(sub.is_equality),
            shift=shift,
            centre=centre,
            offset=offset,
        )

    def _raised(self, point: Point) -> Point:
        """The lifted point that this one came from, or else a cold one."""
        if (kept := point.selection.duals.get(_LIFTED)) is None:
            return Point.cold(self._cold_start(), self._lifted.model.structure.row_count)
        extra = self._lifting.size - self._lifting.n
        x = torch.cat([point.x, kept[:, :extra]], -1)
        weights = self._with_kinks(point.weights, kept[:, extra:])
        side, force = self._widened(point.side), self._widened(point.force)
        return Point(x, weights, weights != 0, side, force, point.error, Selection())

    def _kept(self, point: Point) -> Point:
        lowered, lifting = self._lowered(point), self._lifting
        parts = point.x[:, lifting.n :], point.weights[:, lifting.kink_rows]
        lowered.selection.duals[_LIFTED] = torch.cat(parts, -1)
        return lowered
