"""A proximal bundle oracle, for operators known only through one element at each point."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._fspa.cuts import constraint_halfspace
from .._fspa.oracle import Iterate, Oracle, Proposal
from .._linalg.complementarity import projection_weights
from .._linalg.vectors import choose, dot, finite_or, matvec, ratio
from .._problem.problem import Problem
from .trial_points import first_length

_MOST_NULL_STEPS = 10


@dataclass
class _Bundle:
    """Cuts <normal, x - point> + height <= 0, from the operator or from a piece, newest first."""

    points: Tensor  # (batch, count, n)
    normals: Tensor
    heights: Tensor
    pieces: Tensor  # -1 for a cut of the operator
    weights: Tensor
    centre: Tensor
    length: Tensor

    def add(self, point: Tensor, normal: Tensor, height: Tensor, piece: Tensor, size: int) -> None:
        """Make room by dropping the oldest cut without weight."""
        kept = (self.weights > 0).argsort(dim=-1, descending=True, stable=True)[:, : size - 1]

        def joined(new: Tensor, old: Tensor) -> Tensor:
            index = kept if old.dim() == 2 else kept[..., None]
            return torch.cat([new[:, None], old.take_along_dim(index, 1)], 1)

        self.points, self.normals = (
            joined(point, self.points),
            joined(finite_or(normal), self.normals),
        )
        self.heights, self.pieces = joined(height, self.heights), joined(piece, self.pieces)
        self.weights = joined(torch.full_like(height, 1e-30), self.weights)


class BundleOracle(Oracle):
    """The default for `SetValued`. It keeps cuts, and proposes their best convex combination.

    Near a jump no single element of T is small, but a mean of elements from nearby points is. The
    loop evaluates those points again and judges the mean.

    Args:
        size: The most cuts to keep. The default grows with n, up to 60.

    Examples:
        >>> jumps, oracle = fspa.SetValued(lambda x: x - 3 + x.sign()), fspa.BundleOracle(10)
        >>> fspa.solve(jumps, None, torch.zeros(1), oracle=oracle, nearest=False).x
        tensor([2.])
    """

    patience = 60

    def __init__(self, size: int | None = None) -> None:
        if size is not None and size < 4:
            raise ValueError("BundleOracle needs a size of at least 4.")
        self.size = size

    def init(self, problem: Problem, state: Iterate) -> _Bundle:
        y = problem.correct(state.x if state.weights is None else state.y)
        none = y.new_zeros(len(y), 0, y.shape[-1])
        empty = none[..., 0]
        bundle = _Bundle(none, none, empty, empty.long(), empty, y, first_length(problem, y))
        self._cut_at(problem, bundle, y)
        return bundle

    def propose(
        self, problem: Problem, state: Iterate, memory: _Bundle
    ) -> tuple[Proposal, _Bundle]:
        bundle, waiting = memory, state.running
        for null_steps in range(_MOST_NULL_STEPS):
            trial, error = _minimise_model(problem, bundle)
            # Solodov and Svaiter's test: the step is a proximal one, up to a relative error.
            step = problem.distance(trial - bundle.centre)
            serious = error * bundle.length <= 0.4 * step.square()
            proposal = _proposal(problem, bundle)
            bundle.centre = choose(serious, trial, bundle.centre)
            if null_steps < 3:
                bundle.length = choose(waiting & serious, 1.5 * bundle.length, bundle.length)
            self._cut_at(problem, bundle, trial)
            waiting = waiting & ~serious
            if not waiting.any():
                break
        bundle.length = torch.where(waiting, 0.7 * bundle.length, bundle.length)
        return proposal, bundle

    def _cut_at(self, problem: Problem, bundle: _Bundle, trial: Tensor) -> None:
        size = self.size or min(60, 3 * trial.shape[-1] + 10)
        y, cut = problem.correct(trial), constraint_halfspace(problem, trial)
        if (cut.excess > 0).any():
            normal = problem.gradients(y, cut.piece[:, None])[:, 0]
            height = problem.pieces(y).gather(-1, cut.piece[:, None])[:, 0]
            bundle.add(y, normal, height, cut.piece, size)
        bundle.add(
            y, problem.operator(y), torch.zeros_like(y[:, 0]), torch.full_like(cut.piece, -1), size
        )


def _minimise_model(problem: Problem, bundle: _Bundle) -> tuple[Tensor, Tensor]:
    """Minimise the largest operator cut plus |x - centre|^2 / (2 length), under the other cuts.

    Returns the minimiser, and by how much the combined cut misses it.
    """
    directions = problem.direction(bundle.normals.transpose(0, 1)).transpose(0, 1)
    length, from_operator = bundle.length[:, None], (bundle.pieces < 0).to(bundle.heights.dtype)
    gram = length[..., None] * (bundle.normals @ directions.mT)
    excess = dot(bundle.normals, bundle.centre[:, None] - bundle.points) + bundle.heights
    # A penalty makes the operator's weights add up to about one. Rescaling then alters the length.
    sizes = gram.diagonal(dim1=-2, dim2=-1) + excess.abs()
    penalty = ratio(dot(bundle.weights * from_operator, sizes), dot(bundle.weights, from_operator))
    penalty = 10 * torch.where(penalty > 0, penalty, 1)[:, None]
    gram = gram + penalty[..., None] * from_operator[..., None] * from_operator[:, None]
    weights = projection_weights(gram, excess + penalty * from_operator, bundle.weights)
    move = -length * matvec(directions.mT, weights)
    bundle.weights = ratio(weights, dot(weights, from_operator)[:, None])
    return bundle.centre + move, -dot(bundle.weights, excess + matvec(bundle.normals, move))


def _proposal(problem: Problem, bundle: _Bundle) -> Proposal:
    count = int((bundle.weights > 0).sum(-1).max().clamp(min=1))
    weights, index = bundle.weights.topk(count)
    pieces = bundle.pieces.gather(1, index)
    multipliers = weights.new_zeros(*weights.shape, problem.constraint.count + 1)
    multipliers.scatter_(-1, pieces[..., None] + 1, weights[..., None])
    points = bundle.points.take_along_dim(index[..., None], 1)
    multipliers = multipliers.transpose(0, 1)
    return Proposal(points.transpose(0, 1), multipliers[..., 1:], mixture=multipliers[..., 0])
