"""The half-spaces of Algorithm 1. Each contains every solution, whatever the oracle proposed."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.halfspaces import projection_weights
from .._linalg.vectors import all_finite, choose, dot, finite_or, matvec, ratio
from .._problem.autodiff import leaf, pull
from .._problem.problem import Problem
from .oracle import Proposal


@dataclass
class Cut:
    """The Minty cut <normal, x - y> <= offset at a feasible y, and what it was made from."""

    y: Tensor
    value: Tensor  # in T(y)
    smooth: Tensor  # its single-valued part
    sizes: Tensor  # of the terms that were added to make it
    drift: Tensor
    gap: Tensor
    pieces: Tensor
    weights: Tensor
    normal: Tensor
    offset: Tensor

    def pick(self, index: Tensor) -> "Cut":
        return Cut(*(pick(getattr(self, item.name), index) for item in fields(self)))


def pick(candidates: Tensor, index: Tensor) -> Tensor:
    """Each instance's own candidate, from (candidates, batch, ...)."""
    return candidates[index, torch.arange(len(index), device=index.device)]


def minty_cuts(
    problem: Problem,
    y: Tensor,
    weights: Tensor | None,
    selection: Selection | None = None,
    share: Tensor | None = None,
) -> Cut:
    """Cuts at feasible points, with the weighted constraint cuts folded in."""
    treatment = Treatment(selection) if selection else None
    element = problem.parts.element(y, treatment)
    normal = element.value if share is None else element.value * share[..., None]
    if weights is None or not problem.constraint.count:
        pieces = problem.pieces(y)
        weights = torch.zeros_like(pieces)
    else:
        weights = finite_or(weights).clamp(min=0)
        if share is None:  # where T vanishes there is nothing to balance, and no scale for a rest
            weights = weights * element.value.any(-1, keepdim=True)
        with torch.enable_grad():
            x = leaf(y)
            pieces = problem.constraint.pieces(x, treatment)
            normal, pieces = normal + pull([pieces], x, [weights]), pieces.detach()
    offset = element.error + dot(weights, pieces.abs())
    value, smooth = element.value, element.smooth
    sizes = torch.maximum(value.abs(), smooth.abs())
    return Cut(y, value, smooth, sizes, element.drift, element.gap, pieces, weights, normal, offset)


def best_cut(problem: Problem, proposal: Proposal, x: Tensor) -> tuple[Cut, Tensor | None]:
    """The cut that lies deepest at x, and which candidate gave it."""
    points, selection = proposal.points.detach(), proposal._selection
    shape = (*points.shape[:-1], problem.constraint.count)
    if (
        points.dim() > 3
        or points.shape[-2:] != x.shape
        or (proposal.weights is not None and proposal.weights.shape != shape)
    ):
        raise ValueError(
            f"The oracle proposed points of shape {tuple(points.shape)}. They must have shape "
            f"{tuple(x.shape)}, with or without a leading dimension of candidates, and any weights "
            f"must have the same leading dimensions and {shape[-1]} pieces."
        )
    share = proposal.mixture
    if share is not None:
        share = finite_or(share).clamp(min=0) + torch.finfo(x.dtype).tiny
        share = share / share.sum(0)
    cuts = minty_cuts(problem, problem.correct(points), proposal.weights, selection, share)
    if points.dim() == 2:
        return cuts, None
    if share is not None:
        return _mix(problem, cuts, share), None
    normal, excess = as_halfspace(problem, cuts, x)
    depth = ratio(excess, problem.dual_norm(normal))
    solved = (cuts.normal == 0).all(-1) & (cuts.offset == 0)
    index = torch.where(solved, torch.inf, depth).argmax(0)
    best = cuts.pick(index)
    # A batched evaluation may round differently from the one that the user will make.
    best.y = problem.correct(best.y)
    return best, index


def _mix(problem: Problem, cuts: Cut, share: Tensor) -> Cut:
    """A convex combination of cuts, restated at the mean of their points."""

    def mean(values: Tensor) -> Tensor:
        return (share[..., None] * values).sum(0)

    y = problem.correct(mean(cuts.y))
    offset = (cuts.offset + dot(cuts.normal, cuts.y - y)).sum(0).abs()
    return Cut(
        y,
        value=mean(cuts.value),
        smooth=problem.parts.smooth(y),
        sizes=mean(cuts.sizes),
        drift=mean(cuts.drift),
        gap=offset,
        pieces=problem.pieces(y),
        weights=cuts.weights.sum(0),
        normal=cuts.normal.sum(0),
        offset=offset,
    )


def as_halfspace(problem: Problem, cut: Cut, x: Tensor) -> tuple[Tensor, Tensor]:
    """The normal, and by how much x violates the cut, less what rounding could account for."""
    normal = cut.normal if problem.equality is None else problem.projector.tangent(cut.normal)
    reach = (x - cut.y).abs() + (problem.anchor - cut.y).abs() + cut.y.abs()
    rounding = 4 * problem.eps * dot(cut.sizes + cut.normal.abs(), reach)
    excess = dot(normal, x - cut.y) - cut.offset - rounding
    usable = excess.isfinite()
    return choose(usable, normal, 0), torch.where(usable, excess, -1)


class ConstraintCut(NamedTuple):
    """C_k at a point x: <normal, z - x> + excess <= 0. At a feasible point it is all of space."""

    normal: Tensor
    excess: Tensor
    violation: Tensor  # max(c(x), 0)
    piece: Tensor


def constraint_halfspace(problem: Problem, x: Tensor) -> ConstraintCut:
    with torch.enable_grad():
        point = leaf(x)
        pieces = problem.pieces(point)
        if not (pieces > 0).any():
            zeros = x.new_zeros(x.shape[:-1])
            return ConstraintCut(torch.zeros_like(x), zeros, zeros, zeros.long())
        worst, piece = pieces.max(-1)
        normal = pull([worst], point, [(worst > 0).to(x.dtype)])
    violation = worst.detach().clamp(min=0)
    excess = violation - 4 * problem.eps * dot(normal.abs(), x.abs())
    usable = (excess > 0) & all_finite(normal)
    return ConstraintCut(
        choose(usable, normal, 0), torch.where(usable, excess, 0), violation, piece
    )


@dataclass
class KeptCuts:
    """Half-spaces <normal, x> <= bound, held from one iteration to the next."""

    normals: Tensor  # (batch, count, n)
    bounds: Tensor
    weights: Tensor

    def extended(self, normals: Tensor, bounds: Tensor) -> "KeptCuts":
        return KeptCuts(
            torch.cat([normals, self.normals], 1),
            torch.cat([bounds, self.bounds], 1),
            torch.cat([torch.zeros_like(bounds), self.weights], 1),
        )

    def aggregate(
        self, problem: Problem, anchor: Tensor, keep: int
    ) -> tuple[Tensor, Tensor, "KeptCuts"]:
        """One half-space onto which the anchor projects as it does onto them all.

        Any nonnegative combination is a valid cut, so an inexact one costs depth and nothing else.
        Returns its normal and bound, and the cuts worth keeping: active first, then newest.
        """
        vectors = self.normals if problem.metric is None else self.normals / problem.metric[:, None]
        excess = matvec(self.normals, anchor) - self.bounds
        weights = projection_weights(self.normals @ vectors.mT, excess, self.weights)
        order = (weights > 0).argsort(dim=-1, descending=True, stable=True)[:, :keep]
        kept = replace(
            self,
            normals=self.normals.take_along_dim(order[..., None], 1),
            bounds=self.bounds.gather(1, order),
            weights=weights.gather(1, order),
        )
        return matvec(self.normals.mT, weights), dot(self.bounds, weights), kept
