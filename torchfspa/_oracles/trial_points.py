"""Sources of candidates for `CandidateOracle`."""

from typing import Any

import torch
from torch import Tensor

from .._fspa.cuts import constraint_halfspace, pick
from .._fspa.oracle import Iterate, Oracle, Proposal
from .._kinks.treatments import Selection, Treatment
from .._linalg.complementarity import projection_weights
from .._linalg.vectors import choose, dot, finite_or, matvec, ratio
from .._methods.attempt import Attempt
from .._problem.autodiff import vjp
from .._problem.problem import Problem
from .._problem.upstream import leaf
from .plan import Plan


def first_length(problem: Problem, y: Tensor) -> Tensor:
    """About the inverse Lipschitz constant of T, from one short secant."""
    value = problem.operator(y)
    direction = problem.direction(value)
    sizes = problem.distance(y) + problem.distance(problem.anchor - y)
    room = torch.where(sizes > 0, sizes, finite_or(problem.depth, 1))
    longest = (
        ratio(room, problem.distance(direction))
        .nan_to_num(1, 1)
        .clamp(problem.eps**2, problem.eps**-2)
    )
    other = problem.correct(y - 1e-2 * longest[:, None] * direction)
    secant = problem.distance(other - y) / problem.dual_norm(problem.operator(other) - value)
    return torch.where(secant > 0, torch.minimum(secant, 1e3 * longest), longest)


class AcceleratedSteps(Oracle):
    """The default: forward-backward steps with Anderson's acceleration, on a sequence of their own.

    The constraint is met exactly in each step, however many pieces are active. Where those steps
    are slow and dense Jacobians are cheap enough, Newton steps on finite differences take over.

    Examples:
        >>> oracle = fspa.CandidateOracle([fspa.sources.AcceleratedSteps()])
        >>> fspa.project(torch.tensor([3.0, 4.0]), fspa.Ball(), oracle=oracle).x
        tensor([0.6000, 0.8000])
    """

    _starts_feasible = False

    def init(self, problem: Problem, state: Iterate) -> Plan:
        return Plan(Attempt(problem, state), values_only=True)

    def propose(self, problem: Problem, state: Iterate, memory: Plan) -> tuple[Proposal, Plan]:
        return memory.propose(state.running), memory


class _Ladder(Oracle):
    """Step lengths a factor of two apart, recentred on the one that last gave the best cut."""

    def __init__(self, lengths: int) -> None:
        if lengths < 1:
            raise ValueError("The number of step lengths must be at least 1.")
        self.lengths = lengths

    def init(self, problem: Problem, state: Iterate) -> dict[str, Any]:
        first = first_length(problem, problem.correct(state.x))
        return {"first": first, "centre": first}

    def _lengths(self, state: Iterate, memory: dict[str, Any]) -> Tensor:
        powers = torch.arange(self.lengths, dtype=state.x.dtype, device=state.x.device)
        powers = powers - (self.lengths - 1) / 2
        if state.winner is not None:
            move = torch.where(state.winner >= 0, powers[state.winner.clamp(min=0)], 0)
            centre = memory["centre"] * (move / 4).exp2()
            memory["centre"] = centre.clamp(1e-3 * memory["first"], 1e3 * memory["first"])
        return memory["centre"] * powers.exp2()[:, None]


class ProjectedSteps(_Ladder):
    """Forward steps of several lengths, each projected onto the nearest pieces, linearised at x.

    The projections' multipliers become the weights of the cuts.

    Args:
        lengths: How many step lengths to try, a factor of two apart.
        pieces: How many of the nearest pieces to project onto.

    Examples:
        >>> oracle = fspa.CandidateOracle([fspa.sources.ProjectedSteps()])
        >>> fspa.project(torch.tensor([0.5]), fspa.Ball(), oracle=oracle).x
        tensor([0.5000])
    """

    def __init__(self, lengths: int = 8, pieces: int = 50) -> None:
        super().__init__(lengths)
        self.pieces = pieces

    def propose(
        self, problem: Problem, state: Iterate, memory: dict[str, Any]
    ) -> tuple[Proposal, Any]:
        x, lengths = state.x, self._lengths(state, memory)
        value, selection = self._value(problem, state, memory, lengths)
        points = x - lengths[..., None] * problem.direction(value)
        count = min(self.pieces, problem.constraint.count)
        if not count:
            return Proposal(points, selection=selection), memory
        pieces = problem.pieces(x)
        index = ratio(pieces, problem.slopes(x)).topk(count).indices.sort().values
        rows = finite_or(problem.gradients(x, index))
        directions = problem.direction(rows.transpose(0, 1)).transpose(0, 1)
        excess = pieces.gather(-1, index) + matvec(rows, points - x)
        gram = (rows @ directions.mT).expand(len(lengths), -1, -1, -1)
        guess = (
            None if state.weights is None else state.weights.gather(-1, index) * lengths[..., None]
        )
        moves = projection_weights(gram, finite_or(excess), guess)
        weights = pieces.new_zeros(len(lengths), *pieces.shape)
        weights.scatter_(-1, index.expand_as(moves), moves / lengths[..., None])
        memory["pushback"] = matvec(rows.mT, moves) / lengths[..., None]
        return Proposal(points - matvec(directions.mT, moves), weights, selection=selection), memory

    def _value(
        self, problem: Problem, state: Iterate, memory: dict[str, Any], lengths: Tensor
    ) -> tuple[Tensor, Selection | None]:
        """T near x. A prox takes its own backward step, allowing for the constraint's last push."""
        parts, y = problem.parts, problem.correct(state.x)
        if len(parts.proxes) != 1 or parts.potentials:
            return problem.operator(y), None
        smooth, prox = parts.smooth(y), parts.proxes[0]
        pushback = memory.get("pushback", torch.zeros_like(y[None]))
        winner = torch.zeros_like(state.running).long() if state.winner is None else state.winner
        wanted = -(smooth + pick(pushback, winner.clamp(0, len(pushback) - 1)))
        treatment = Treatment(Selection({prox.name: wanted}, {prox.name: lengths}))
        return smooth + prox.element(state.x, treatment), treatment.found


class RelaxedProjections(_Ladder):
    """Forward steps, each projected repeatedly onto the constraint's subgradient cuts.

    This is the inner loop of Bello Cruz and Diaz Millan, as the paper proposes to use it.

    Args:
        lengths: How many step lengths to try, a factor of two apart.
        steps: The most projections for each.

    Examples:
        >>> oracle = fspa.CandidateOracle([fspa.sources.RelaxedProjections()])
        >>> fspa.project(torch.tensor([0.5]), fspa.Ball(), oracle=oracle).x
        tensor([0.5000])
    """

    def __init__(self, lengths: int = 4, steps: int = 10) -> None:
        super().__init__(lengths)
        self.steps = steps

    def propose(
        self, problem: Problem, state: Iterate, memory: dict[str, Any]
    ) -> tuple[Proposal, Any]:
        lengths = self._lengths(state, memory)[..., None]
        points = state.x - lengths * problem.direction(problem.operator(problem.correct(state.x)))
        forward, weights = points, points.new_zeros(*points.shape[:-1], problem.constraint.count)
        for _ in range(self.steps if problem.constraint.count else 0):
            cut = constraint_halfspace(problem, points)
            direction = problem.direction(cut.normal)
            move = ratio(cut.excess, dot(cut.normal, direction))[..., None]
            points = points - move * direction
            weights.scatter_add_(-1, cut.piece[..., None], move)
        # The moves went along earlier subgradients. Rescale them to fit those at the final point.
        with torch.enable_grad():
            final = leaf(points)
            normal = vjp([problem.pieces(final)], final, [weights])
        fit = ratio(dot(normal, forward - points), dot(normal, problem.direction(normal)))
        return Proposal(points, weights * fit[..., None] / lengths), memory


class EarlierPoints(Oracle):
    """The feasible points of the last iterations, with their weights.

    Args:
        count: How many iterations to go back.

    Examples:
        >>> sources = [fspa.sources.ProjectedSteps(), fspa.sources.EarlierPoints()]
        >>> oracle = fspa.CandidateOracle(sources)
        >>> fspa.project(torch.tensor([0.5]), fspa.Ball(), oracle=oracle).x
        tensor([0.5000])
    """

    def __init__(self, count: int = 4) -> None:
        self.count = count

    def propose(self, problem: Problem, state: Iterate, memory: Any) -> tuple[Proposal, Any]:
        zeros = state.y.new_zeros(len(state.y), problem.constraint.count)
        latest = (state.y, zeros if state.weights is None else state.weights)
        memory = [latest, *(memory or [latest] * self.count)][: self.count]
        points, weights = map(torch.stack, zip(*memory, strict=True))
        return Proposal(points, weights), memory


class RandomSamples(Oracle):
    """Gaussian samples around the last feasible point, at a range of distances.

    Args:
        count: How many samples to draw in each iteration.
        seed: The seed of their own generator.

    Examples:
        >>> sources = [fspa.sources.ProjectedSteps(), fspa.sources.RandomSamples()]
        >>> oracle = fspa.CandidateOracle(sources)
        >>> fspa.project(torch.tensor([0.5]), fspa.Ball(), oracle=oracle).x
        tensor([0.5000])
    """

    def __init__(self, count: int = 8, seed: int = 0) -> None:
        self.count, self.seed = count, seed

    def init(self, problem: Problem, state: Iterate) -> torch.Generator:
        return torch.Generator(state.x.device).manual_seed(self.seed)

    def propose(self, problem: Problem, state: Iterate, memory: Any) -> tuple[Proposal, Any]:
        x, y = state.x, state.y
        noise = torch.randn(self.count, *x.shape, generator=memory, dtype=x.dtype, device=x.device)
        noise = problem.direction(noise)
        radius = problem.distance(x - y)
        radius = choose(radius > 0, radius, finite_or(problem.depth, 1))
        shares = torch.logspace(-0.5, 0.5, self.count, dtype=x.dtype, device=x.device)[:, None]
        return Proposal(
            y + noise * ratio(shares * radius, problem.distance(noise))[..., None]
        ), memory


class FixedPoints(Oracle):
    """The user's own points: (count, n) for every instance, or (count, *x0.shape)."""

    def __init__(self, points: Tensor) -> None:
        self.points = points

    def init(self, problem: Problem, state: Iterate) -> Tensor:
        points, (batch, n) = self.points.detach().to(state.x), state.x.shape
        if points.dim() < 2 or points.shape[-1] != n or points[0].numel() not in (n, batch * n):
            raise ValueError(
                f"The candidate points have shape {tuple(points.shape)}. It must be (count, {n}), "
                "or count followed by x0's shape."
            )
        return points.reshape(len(points), -1, n).expand(-1, batch, -1)

    def propose(self, problem: Problem, state: Iterate, memory: Tensor) -> tuple[Proposal, Tensor]:
        return Proposal(memory), memory
