"""The finite-candidate oracle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._fspa.oracle import Iterate, Oracle, Proposal
from .._kinks.treatments import Selection
from .._problem.problem import Problem
from .trial_points import AcceleratedSteps, FixedPoints


class CandidateOracle(Oracle):
    """Pools the candidates of its sources. It needs only values of the operator.

    The loop corrects and evaluates all candidates of all instances in one call, and the deepest
    cut wins.

    Args:
        sources: Oracles, such as those in `torchfspa.sources`, or tensors of points. The default
            is `AcceleratedSteps()`.
        keep: How many cuts to keep from one iteration to the next.

    Examples:
        >>> operator = lambda x: torch.from_numpy(x.detach().numpy() - 2)
        >>> fspa.solve(operator, fspa.Ball(), torch.zeros(1), oracle=fspa.CandidateOracle()).x
        tensor([1.])
    """

    def __init__(self, sources: Sequence[Oracle | Tensor] | None = None, keep: int = 16) -> None:
        given = [AcceleratedSteps()] if sources is None else list(sources)
        self.sources = [FixedPoints(s) if isinstance(s, Tensor) else s for s in given]
        if not self.sources or not all(isinstance(source, Oracle) for source in self.sources):
            raise TypeError("sources must be a list of one or more oracles or tensors of points.")
        if keep < 0:
            raise ValueError("keep must not be negative.")
        self.keep = keep
        if sources is None:  # each proposal is then a whole run of steps
            self.max_iter, self.patience, self._starts_feasible = 100, 6, False

    def init(self, problem: Problem, state: Iterate) -> list[tuple[Any, int]]:
        return [(source.init(problem, state), 0) for source in self.sources]

    def propose(
        self, problem: Problem, state: Iterate, memory: list[tuple[Any, int]]
    ) -> tuple[Proposal, list[tuple[Any, int]]]:
        proposals, memories, first = [], [], 0
        for source, (own, count) in zip(self.sources, memory, strict=True):
            winner = state.winner
            if winner is not None:  # each source sees its own index, or -1
                winner = torch.where(
                    (winner >= first) & (winner < first + count), winner - first, -1
                )
            proposal, own = source.propose(problem, replace(state, winner=winner), own)
            proposals.append(proposal)
            memories.append((own, proposal.points.numel() // state.x.numel()))
            first += count
        return _pooled(problem, proposals), memories


def _pooled(problem: Problem, proposals: list[Proposal]) -> Proposal:
    if len(proposals) == 1:
        return proposals[0]
    batch, m = len(problem.anchor), problem.constraint.count
    points = [proposal.points.reshape(-1, *problem.anchor.shape) for proposal in proposals]
    if all(proposal.weights is None for proposal in proposals):
        return Proposal(torch.cat(points))
    weights = [
        y.new_zeros(len(y), batch, m) if p.weights is None else p.weights.reshape(len(y), batch, m)
        for y, p in zip(points, proposals, strict=True)
    ]
    # Candidates that chose no subgradient borrow the first one chosen; any choice is valid.
    chosen = next((p.selection for p in proposals if p.selection), Selection())
    parts = [
        p.selection or chosen.map(lambda t, y=y: t[:1].expand(len(y), *t.shape[1:]))  # type: ignore[misc]
        for y, p in zip(points, proposals, strict=True)
    ]
    selection = Selection(
        {site: torch.cat([part.duals[site] for part in parts]) for site in chosen.duals},
        {site: torch.cat([part.widths[site] for part in parts]) for site in chosen.widths},
    )
    return Proposal(torch.cat(points), torch.cat(weights), selection=selection)
