"""The variant in the paper's experiments."""

from typing import Any

import torch

from .._fspa.oracle import Iterate, Oracle, Proposal
from .._linalg.vectors import largest
from .._problem.problem import Problem


class ForwardOracle(Oracle):
    """The single trial point x - alpha0 (k + 1)^-beta T(x), with no weights.

    It is here to reproduce the paper. On the boundary it stalls far from the solution.

    Args:
        alpha0: The first step length, which is positive.
        beta: The nonnegative power at which the step lengths fall.

    Examples:
        >>> oracle = fspa.ForwardOracle(alpha0=0.5, beta=0.0)
        >>> fspa.solve(lambda x: x - 0.5, fspa.Ball(), torch.zeros(1), oracle=oracle).x
        tensor([0.5000])
    """

    def __init__(self, alpha0: float = 1.0, beta: float = 0.75) -> None:
        if not (alpha0 > 0 and beta >= 0):
            raise ValueError("ForwardOracle needs alpha0 > 0 and beta >= 0.")
        self.alpha0, self.beta = alpha0, beta

    def propose(self, problem: Problem, state: Iterate, memory: Any) -> tuple[Proposal, Any]:
        length = self.alpha0 * (state.k + 1) ** -self.beta
        trial = state.x - length * problem.direction(problem.operator(state.x))
        # The paper corrects by the max of the pieces. The loop goes piece by piece and moves less.
        excess, margin = (largest(problem.pieces(y), -1) for y in (trial, problem.slater))
        share = torch.where(excess > 0, excess / (excess - margin), 0)
        return Proposal(torch.lerp(trial, problem.slater, share[:, None])), memory
