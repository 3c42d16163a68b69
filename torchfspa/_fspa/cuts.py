"""The half-spaces of Algorithm 1. Each contains every solution, whatever the oracle proposed."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.complementarity import projection_weights
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import all_finite, choose, concatenate, dot, finite_or, matvec, ratio
from .._problem.autodiff import vjp
from .._problem.problem import Problem
from .._problem.recording import Recording
from .._problem.upstream import leaf
from .oracle import Proposal


@dataclass
class Cut:
    """The Minty cut <normal, x - y> <= offset at a feasible y, and what it was made from."""

    y: Tensor
    value: Tensor  # in T(y)
    smooth: Tensor  # its single-valued part
    spread: Tensor | None  # the mean size of the values, if several were averaged
    drift: Tensor | None  # from y to the point at which a prox found its subgradient
    gap: Tensor | None  # the e for which the value is only an e-subgradient at y
    pieces: Tensor  # c(y)
    weights: Tensor  # their multipliers
    normal: Tensor  # value + J' weights + A' equality_weights: the error of stationarity
    offset: Tensor  # about -<weights, pieces>: the error of complementarity
    equality_weights: Tensor | None = None  # None until they have been given or fitted
    equality_force: Tensor | None = None  # A' equality_weights, if they were given
    excess: Tensor | None = None  # A y - b, likewise

    def pick(self, index: Tensor) -> "Cut":
        values = (getattr(self, item.name) for item in fields(self))
        return Cut(*(value if value is None else pick(value, index) for value in values))  # type: ignore[arg-type]


def pick(candidates: Tensor, index: Tensor) -> Tensor:
    """Each instance's own candidate, from (candidates, batch, ...)."""
    return candidates[index, torch.arange(len(index), device=index.device)]


def minty_cuts(
    problem: Problem,
    y: Tensor,
    weights: Tensor | None,
    selection: Selection | None = None,
    share: Tensor | None = None,
    equality_weights: Tensor | None = None,
) -> Cut:
    """Cuts at feasible points, with the weighted constraint cuts folded in."""
    treatment, pinned = Treatment(selection) if selection else None, problem.structure.pinned
    element = problem.parts.element(y, treatment)
    value, smooth = element.value, element.smooth
    if pinned is not None:
        pinned = pinned & ~value.isfinite()  # an overflow at the start is no mask
        value, smooth = value.masked_fill(pinned, 0), smooth.masked_fill(pinned, 0)
    normal = value if share is None else value * share[..., None]
    # Where T vanishes there is nothing to balance, and no scale for a rest.
    pushes = value.any(-1, keepdim=True) if share is None else 1
    if weights is None or not problem.constraint.count:
        pieces = problem.pieces(y)
        weights = torch.zeros_like(pieces)
    else:
        weights = finite_or(weights).clamp_(min=0).mul_(pushes)
        pieces, pushback = weighted_pieces(problem, y, weights, treatment)
        normal = normal + pushback
    offset, equality_force, excess = element.error + dot(weights, pieces.abs()), None, None
    if equality_weights is not None and problem.equality is not None:
        equality_weights = finite_or(equality_weights) * pushes
        equality_force = problem.equality.vjp(equality_weights, y)
        normal = normal + equality_force
        offset = offset + dot(equality_weights, excess := problem.equality(y)).abs()
    normal = normal if pinned is None else normal.masked_fill(pinned, 0)
    return Cut(
        y=y,
        value=value,
        smooth=smooth,
        spread=None,
        drift=element.drift,
        gap=element.gap,
        pieces=pieces,
        weights=weights,
        normal=normal,
        offset=offset,
        equality_weights=equality_weights,
        equality_force=equality_force,
        excess=excess,
    )


def weighted_pieces(
    problem: Problem, y: Tensor, weights: Tensor, treatment: Treatment | None
) -> tuple[Tensor, Tensor]:
    """The pieces, and their weighted subgradients."""
    structure = problem.structure
    if y.dim() == 2 and y.is_cpu and structure.has_declared_pieces:
        return problem.pieces(y), structure.pieces_vjp(weights, y)
    with torch.enable_grad():
        pieces = problem.constraint.pieces(x := leaf(y), treatment)
    return pieces.detach(), vjp([pieces], x, [weights])


def finished_cut(problem: Problem, proposal: Proposal, move: bool) -> Cut:
    """At a point that satisfies the equalities already, and the pieces up to rounding."""
    assert proposal.finish is not None
    y = problem.into_set(proposal.points) if move else proposal.points
    equality_weights = proposal.finish.equality_weights
    return minty_cuts(problem, y, proposal.weights, proposal.selection, None, equality_weights)


def recorded_cut(problem: Problem, proposal: Proposal) -> tuple[Cut, Recording]:
    """`finished_cut`, from an evaluation that the gradient can use too."""
    finish, y = proposal.finish, proposal.points
    assert finish is not None and proposal.weights is not None
    known = finish.linearisation.products
    recording = (
        known if isinstance(known, Recording) and known.point is y else Recording(problem, y)
    )
    found = _cut_of(problem, recording, proposal.weights, finish.equality_weights)
    pieces = found[0].pieces
    if not (finish.may_move and pieces.numel()) or float(pieces.max()) <= 0:
        return found
    if (inside := problem.into_set(y)) is y:
        return found
    return _cut_of(problem, Recording(problem, inside), proposal.weights, finish.equality_weights)


def _cut_of(
    problem: Problem, recording: Recording, weights: Tensor, of_equalities: Tensor
) -> tuple[Cut, Recording]:
    structure, y, value = problem.structure, recording.point, recording.value
    pushes = value.any(-1, keepdim=True)
    weights = finite_or(weights).clamp_(min=0).mul_(pushes)
    of_equalities = finite_or(of_equalities) * pushes if problem.equality else of_equalities
    recording = recording.with_rows(structure.by_row(weights, of_equalities))
    if structure.has_whole_members or not structure.bounds:
        known = {part.function: rows for part, rows in recording.values.items()}
        members = problem.constraint.members
        pieces = concatenate([known[one] if one in known else one.pieces(y) for one in members], y)
        normal = structure.with_bounds_force(recording.force.detach(), weights)
    else:
        pieces, pushback = weighted_pieces(problem, y, weights, None)
        normal = value + pushback
        normal = normal if recording.equality_force is None else normal + recording.equality_force
    offset = dot(weights, pieces.abs())
    cut = Cut(y, value, value, None, None, None, pieces, weights, normal, offset)
    if problem.equality is not None:
        cut.equality_weights, cut.equality_force = of_equalities, recording.equality_force
        cut.excess = recording.rows.detach()[:, structure.inequalities :]
        cut.offset = offset + dot(of_equalities, cut.excess).abs()
    return cut, recording


def best_cut(problem: Problem, proposal: Proposal, x: Tensor) -> tuple[Cut, Tensor | None]:
    """The cut that lies deepest at x, and which candidate gave it."""
    if proposal.finish is not None:
        return finished_cut(problem, proposal, proposal.finish.may_move), None
    points, selection = proposal.points.detach(), proposal.selection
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


def chosen_selection(proposal: Proposal, winner: Tensor | None) -> Selection:
    selection = proposal.selection or Selection()
    return selection if winner is None else selection.map(lambda tensor: pick(tensor, winner))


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
        spread=mean(cuts.value.abs()),
        drift=None if cuts.drift is None else mean(cuts.drift),
        gap=offset,
        pieces=problem.pieces(y),
        weights=cuts.weights.sum(0),
        normal=cuts.normal.sum(0),
        offset=offset,
    )


def as_halfspace(problem: Problem, cut: Cut, x: Tensor) -> tuple[Tensor, Tensor]:
    """The normal, and by how much x violates the cut, less what rounding could account for."""
    normal = cut.normal
    if problem.equality is not None and cut.equality_weights is None:
        normal = problem.projector.tangent(normal)
    sizes = torch.maximum(cut.value.abs() if cut.spread is None else cut.spread, cut.smooth.abs())
    reach = (x - cut.y).abs() + (problem.anchor - cut.y).abs() + cut.y.abs()
    rounding = ULPS_OF_OPERATION * problem.eps * dot(sizes + cut.normal.abs(), reach)
    excess = dot(normal, x - cut.y) - cut.offset - rounding
    usable = excess.isfinite()
    return choose(usable, normal, 0), torch.where(usable, excess, -1)


class ConstraintCut(NamedTuple):
    """C_k at a point x: <normal, z - x> + excess <= 0. At a feasible point it is all of space."""

    normal: Tensor
    excess: Tensor
    piece: Tensor


def constraint_halfspace(problem: Problem, x: Tensor) -> ConstraintCut:
    with torch.enable_grad():
        point = leaf(x)
        pieces = problem.pieces(point)
        if not (pieces > 0).any():
            zeros = x.new_zeros(x.shape[:-1])
            return ConstraintCut(torch.zeros_like(x), zeros, zeros.long())
        worst, piece = pieces.max(-1)
        normal = vjp([worst], point, [(worst > 0).to(x.dtype)])
    violation = worst.detach().clamp(min=0)
    excess = violation - ULPS_OF_OPERATION * problem.eps * dot(normal.abs(), x.abs())
    usable = (excess > 0) & all_finite(normal)
    return ConstraintCut(choose(usable, normal, 0), torch.where(usable, excess, 0), piece)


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
