"""The paper's finite net, with its explicit error."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._fspa.cuts import constraint_halfspace, pick
from .._fspa.oracle import Iterate, Oracle, Proposal
from .._linalg.vectors import dot
from .._problem.inputs import checked_vector
from .._problem.problem import Problem

_MOST_ENTRIES = 2**24


@dataclass
class _Net:
    points: Tensor
    values: Tensor
    radius: Tensor  # every point of C is this near to a point of the net


class NetOracle(Oracle):
    """The best of a fixed grid of feasible points, for problems with a few variables.

    Its accuracy is limited by the spacing.

    Args:
        lower: The lower corner of a box that contains C.
        upper: Its upper corner.
        spacing: The grid's largest step in any coordinate.
        lipschitz: T's Lipschitz constant on C. With it, callbacks see the net's upper bound on the
            Minty gap at each iterate as `minty_gap_upper`.

    Examples:
        >>> options = dict(oracle=fspa.NetOracle(-1.0, 1.0, 0.01), max_iter=20, on_failure="ignore")
        >>> x = fspa.solve(lambda x: x - 0.5, fspa.Ball(), torch.zeros(1), **options).x
        >>> (x - 0.5).abs() < 0.01
        tensor([True])
    """

    def __init__(
        self, lower: Any, upper: Any, spacing: float, lipschitz: float | None = None
    ) -> None:
        if not spacing > 0:
            raise ValueError("NetOracle needs a positive spacing.")
        self.lower, self.upper, self.spacing, self.lipschitz = lower, upper, spacing, lipschitz

    def init(self, problem: Problem, state: Iterate) -> _Net:
        x = state.x
        lower = checked_vector("lower", self.lower, problem.frame, x).amin(0)
        upper = checked_vector("upper", self.upper, problem.frame, x).amax(0)
        counts = [max(1, math.ceil(width / self.spacing)) for width in (upper - lower).tolist()]
        digits = sum(map(math.log10, counts))
        if digits + math.log10(len(x) * (x.shape[-1] + problem.constraint.count)) > math.log10(
            _MOST_ENTRIES
        ):
            raise ValueError(
                f"The net would have about 1e{digits:.0f} points, and with their pieces it may "
                "hold "
                f"at most {_MOST_ENTRIES:,} numbers. Widen the spacing, or use CandidateOracle."
            )
        axes = [
            (torch.arange(count, dtype=x.dtype, device=x.device) + 0.5) / count for count in counts
        ]
        grid = lower + (upper - lower) * torch.cartesian_prod(*axes).reshape(-1, 1, len(counts))
        grid = grid.expand(-1, len(x), -1)
        cell = problem.distance((upper - lower) / x.new_tensor(counts) / 2)
        points, cut = problem.correct(grid), constraint_halfspace(problem, grid)
        # Correction moves a centre, but that matters only if its cell can meet C.
        meets = cut.excess <= problem.dual_norm(cut.normal) * cell
        radius = cell + (problem.distance(points - grid) * meets).amax(0)
        return _Net(points, problem.operator(points), radius)

    def propose(self, problem: Problem, state: Iterate, memory: _Net) -> tuple[Proposal, _Net]:
        net = memory
        separation, best = dot(net.values, state.x - net.points).max(0)
        upper = None
        if self.lipschitz is not None:
            reach = problem.distance(state.x - net.points).amax(0) + net.radius
            size = problem.dual_norm(net.values).amax(0) + self.lipschitz * net.radius
            upper = separation.clamp(min=0) + (self.lipschitz * reach + size) * net.radius
        return Proposal(pick(net.points, best), gap_bound=upper), net
