"""A game whose costs have kinks, as a smooth game plus a subdifferential.

Suppose a cost is smooth(x) + sum w_k kink_k(the player's own coordinates), with constant w. Its
kinks are then a convex function of x, whose gradient is zero in every rival's coordinates. So the
players' kinks add up to one potential, and the solver treats them as it does an objective's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .._blocks.game import Game
from .._blocks.operators import Sum
from .._blocks.set_valued import Subdifferential
from .._kinks.nodes import Sites, sites_of
from .._kinks.sets import DualSet
from .._kinks.trace import Trace
from .._linalg.precision import ULPS_OF_SUM
from .._linalg.probing import probes
from .._prepare.declared import is_exactly
from .._prepare.setup import Statement
from .._problem.offers import arguments_for, with_arguments
from .._problem.operator import summands
from .._result import Result


@dataclass
class _Cost:
    function: Callable[..., Tensor]
    args: tuple[Any, ...]
    is_own: Tensor  # for each coordinate
    sites: Sites = frozenset()  # the kinks that go to the potential

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x, *self.args)

    def with_kinks_at(self, level: float, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The cost if each of its kinks had that value, and those kinks' arguments."""
        arguments = []

        def fixed(site: int, kind: DualSet, z: Tensor) -> Tensor | None:
            if site not in self.sites:
                return None
            arguments.append(z)
            return torch.full(z.shape[:-1], level, dtype=z.dtype, device=z.device)

        with Trace(x, fixed):
            return self(x), arguments

    def smooth(self, x: Tensor) -> Tensor:
        return self.with_kinks_at(0, x)[0]

    def kinks(self, x: Tensor) -> Tensor:
        # Rivals are held still, so that this is the player's own gradient whatever the cost is.
        x = torch.where(self.is_own, x, x.detach())
        return (self(x) - self.smooth(x)).reshape(x.shape[:-1])

    def is_separable(self, here: Tensor, there: Tensor) -> bool:
        """Whether the kinks ignore the rivals, and enter with constant weights."""
        rivals_moved = torch.where(self.is_own, here, there)
        arguments = (self.with_kinks_at(1, x)[1] for x in (here, rivals_moved))
        if not all(torch.equal(*pair) for pair in zip(*arguments, strict=True)):
            return False
        terms = torch.stack(
            [
                factor * self.with_kinks_at(level, x)[0]
                for factor, level, x in ((2, 1, here), (-2, 0, here), (-1, 2, there), (1, 0, there))
            ]
        )
        rounding = ULPS_OF_SUM * torch.finfo(here.dtype).eps * terms.abs().sum(0)
        return bool((terms.sum(0).abs() <= rounding).all())


@dataclass
class SplitGames:
    """A restatement that leaves the variable as it is."""

    statement: Statement
    x0: Tensor

    def unflatten(self, x: Tensor) -> Tensor:
        return x

    def result(self, flat: Result) -> Result:
        return flat


def with_games_split(given: Statement, x0: Any) -> Statement:
    """The statement itself, unless some game in it has a kink."""
    if not (isinstance(x0, Tensor) and x0.is_floating_point()):
        return given
    parts = list(summands(given.operator, given.context))
    splits = [_split(part, args, x0) if is_exactly(part, Game) else None for part, args in parts]
    if not any(splits):
        return given
    operators = [split or part for split, (part, _) in zip(splits, parts, strict=True)]
    takers = [place for place, (_, args) in enumerate(parts) if args and splits[place] is None]
    return replace(given, operator=Sum(*operators, context_for=takers))


def _split(game: Game, context: tuple[Any, ...], x0: Tensor) -> Sum | None:
    if x0.shape[-1:] != (sum(game.sizes),) or not x0.numel():
        return None
    is_recording = torch.is_grad_enabled()
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(is_recording):
            costs = _traced_costs(game, context, x0)
    except RuntimeError:  # the set-up meets the same error, and explains it
        return None
    if not any(costs):
        return None
    smooth = [
        cost.smooth if cost else with_arguments(function, arguments_for(function, context))
        for cost, function in zip(costs, game.costs, strict=True)
    ]
    kinked = [cost for cost in costs if cost and cost.sites]
    potential = Subdifferential(lambda x: torch.stack([cost.kinks(x) for cost in kinked]).sum(0))
    return Sum(Game(smooth, game.sizes), *([potential] if kinked else []))


def _traced_costs(game: Game, context: tuple[Any, ...], x0: Tensor) -> list[_Cost | None]:
    """None for a cost that is to stay as it is."""
    # Positive points, since a cost may hold a logarithm or a root.
    here, there = (x0.detach().abs() + move[0].abs() for move in probes(2, x0.shape[-1], x0))
    places = torch.arange(x0.shape[-1], device=x0.device)
    costs: list[_Cost | None] = []
    for function, end, size in zip(game.costs, accumulate(game.sizes), game.sizes, strict=True):
        is_own = (places >= end - size) & (places < end)
        cost = _Cost(function, arguments_for(function, context), is_own)
        with Trace(point := here.clone()) as trace:
            value = cost(point)
        cost.sites = sites_of(trace, value)
        # A kink that a power has smoothed still needs tracing, for its curvature at zero.
        is_traced = cost.is_separable(here, there) if cost.sites else trace.has_rewritten
        costs.append(cost if is_traced else None)
    return costs
