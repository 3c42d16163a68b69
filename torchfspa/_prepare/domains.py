"""The functions' domains: as pieces of the constraint, and as a way in for a start outside."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from .._blocks.game import Game
from .._kinks.partial import Edge
from .._linalg.vectors import choose
from .._problem.calls import UserFunction
from .._problem.constraint import Constraint
from .._problem.convex import ConvexFunction
from .._problem.domain import Domain, domain_of
from .._problem.frame import Frame
from .._problem.offers import arguments_for, with_arguments
from .._problem.operator import Operator
from .._problem.structure import Bounds
from .bounds import well_inside
from .declared import is_exactly

# From the pieces of a constraint and a guess, to a point strictly inside if there is one.
Search = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]
_MOST_NESTED = 4  # an argument is known only where those inside it are positive


class Domains:
    """Of the objectives, the constraints and the costs of games, read at the start x."""

    def __init__(
        self, operator: Operator, constraint: Constraint, bounds: Bounds, frame: Frame, x: Tensor
    ) -> None:
        self._frame, self._objectives = frame, (*operator.gradients, *operator.potentials)
        functions: list[tuple[UserFunction, Tensor | None]] = [
            (one, None) for one in (*self._objectives, *constraint.members) if one.may_be_partial
        ]
        functions += _costs(operator, frame, x)
        is_positive = bool(functions and bounds.lower and (bounds.lower.limit >= 0).all())
        found = (domain_of(function, x, is_positive, is_own) for function, is_own in functions)
        self._found = [domain for domain in found if domain is not None]

    def __bool__(self) -> bool:
        return bool(self._found)

    def as_members(self, x: Tensor, with_barriers: bool) -> list[ConvexFunction]:
        """The arguments that are rows. Only an objective ends at a pole: see `poles.py`."""
        members = []
        for domain in self._found:
            held = [
                one
                for one in domain.arguments
                if one.is_row
                and (with_barriers or not one.repels)
                and (one.partial.edge is not Edge.POLE or domain.function in self._objectives)
            ]
            if held:
                rows, name = replace(domain, arguments=held), f"{domain.function.name}'s domain"
                members.append(ConvexFunction(rows, (), self._frame, name, x, True))
        return members

    def entered(self, x: Tensor, bounds: Bounds, search: Search) -> Tensor:
        """x, or a point within the bounds at which every argument is positive.

        A curved argument joins the search only once it has been missed. Most never are, as a sum
        of exponentials, and those need not be concave.
        """
        wanted = {one for domain in self._found for one in domain.arguments if one.is_row}
        for attempt in range(_MOST_NESTED):
            is_outside = torch.zeros_like(x[:, 0], dtype=torch.bool)
            for domain in self._found:
                margins = domain.function.invoke(domain.margins, self._frame.unflatten(x))
                for argument, margin in zip(domain.arguments, margins, strict=True):
                    # The root of a sum of squares is a norm, whose tip is within its domain.
                    is_closed = argument.partial.edge is Edge.ROOT and not argument.is_row
                    misses = (margin < 0 if is_closed else margin <= 0).reshape(len(x), -1).any(-1)
                    wanted |= {argument} if misses.any() else set()
                    is_outside |= misses
            if not is_outside.any():
                break
            if bounds and not attempt:
                x = choose(is_outside, well_inside(bounds, x), x)
                continue
            domains = [
                replace(domain, arguments=[one for one in domain.arguments if one in wanted])
                for domain in self._found
            ]
            inside = bounds.clip(search(partial(self._pieces, domains, bounds), x))
            if torch.equal(inside := choose(is_outside, inside, x), x):
                break
            x = inside
        return x

    def _pieces(self, domains: list[Domain], bounds: Bounds, x: Tensor) -> Tensor:
        shaped, (lower, upper) = self._frame.unflatten(x), bounds.limits(x)
        parts = [domain(shaped).reshape(len(x), -1) for domain in domains if domain.arguments]
        for sign, side in bounds.sides:
            has_room = side.limit.isfinite() & (lower < upper)
            excess = sign * (x - side.limit.where(has_room, 0))
            parts.append(excess.masked_fill(~has_room, -1))
        return torch.cat(parts, -1)


def _costs(operator: Operator, frame: Frame, x: Tensor) -> Iterator[tuple[UserFunction, Tensor]]:
    """With the player's coordinates. A game has no tape, as it calls autograd, but a cost may."""
    for part in operator.fields:
        if not is_exactly(game := part.function, Game) or sum(game.sizes) != x.shape[-1]:
            continue
        places = torch.arange(x.shape[-1], device=x.device)
        for player, (cost, end) in enumerate(zip(game.costs, accumulate(game.sizes), strict=True)):
            bound = with_arguments(cost, arguments_for(cost, part.args))
            function = UserFunction(bound, (), frame, f"{part.name}'s costs[{player}]")
            function.first_call(function.shaped(x))
            yield function, (places >= end - game.sizes[player]) & (places < end)
