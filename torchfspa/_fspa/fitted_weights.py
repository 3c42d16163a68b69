"""Multipliers for the verdict, when an oracle proposes points alone."""

from dataclasses import replace

import torch

from .._linalg.complementarity import projection_weights
from .._linalg.vectors import dot, finite_or, matvec, norm, ratio
from .._problem.problem import Problem
from .cuts import Cut

_LEAST_PIECES = 50
_MOST_WORK = 1e8  # more pieces are fitted as long as the fit stays as cheap as this
_NEAR = 1e-3  # of the point's length; a farther piece cannot be part of a small residual


def with_estimated_weights(problem: Problem, cut: Cut) -> Cut:
    """The cut with the weights, on the nearest pieces, that make its normal and offset least."""
    if not problem.constraint.count:
        return cut
    length = torch.maximum(norm(cut.y), norm(cut.y - problem.slater))[:, None]
    distance = ratio(-cut.pieces, problem.slopes(cut.y))
    count = int((distance <= _NEAR * length).sum(-1).max())
    count = min(
        count, max(_LEAST_PIECES, int((_MOST_WORK / (len(cut.y) * cut.y.shape[-1])) ** (1 / 3)))
    )
    if not count:
        return cut
    index = distance.topk(count, largest=False).indices
    gradients = finite_or(problem.gradients(cut.y, index))
    rows, target = gradients, cut.normal
    if problem.equality is not None:
        tangent = problem.projector.tangent
        rows, target = tangent(rows.transpose(0, 1)).transpose(0, 1), tangent(target)
    slack = cut.pieces.gather(-1, index).abs()
    gram = rows @ rows.mT + ratio(slack, length).square().diag_embed()
    chosen = projection_weights(gram, -matvec(rows, target))
    return replace(
        cut,
        weights=cut.weights.scatter(-1, index, chosen),
        normal=cut.normal + matvec(gradients.mT, chosen),
        offset=cut.offset + dot(chosen, slack),
    )


def with_equality_weights(problem: Problem, cut: Cut) -> Cut:
    """The cut with the multipliers of the equalities that make its normal shortest."""
    if problem.equality is None or cut.equality_weights is not None:
        return cut
    weights = problem.projector.multipliers(cut.normal)
    normal = cut.normal + problem.equality.vjp(weights, cut.y)
    return replace(cut, normal=normal, equality_weights=weights)


def with_bounds_fitted(problem: Problem, cut: Cut) -> Cut:
    """The cut in which each active bound holds back just the force that there is.

    First-order steps know those multipliers only from the point before.
    """
    if not (problem.structure.has_whole_members and problem.structure.bounds):
        return cut
    weights, normal = cut.weights.clone(), cut.normal
    for sign, side in problem.structure.bounds.sides:
        old = weights[:, side.span]
        is_active = (old > 0) & (cut.pieces[:, side.span] == 0)
        change = torch.maximum(normal * -sign, -old).where(is_active, 0)
        normal = normal.add(change, alpha=sign)
        old += change
    return replace(cut, weights=weights, normal=normal)
