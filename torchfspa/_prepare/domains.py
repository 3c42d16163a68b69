"""The functions' domains: as pieces of the constraint, and as a way in for a start outside."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._blocks.game import Game
from .._kinks.partial import Edge
from .._linalg.vectors import choose
from .._problem.calls import UserFunction
from .._problem.constraint import Constraint
from .._problem.convex import ConvexFunction
from .._problem.domain import Argument, Domain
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
        self._frame = frame
        objectives = (*operator.gradients, *operator.potentials)
        functions = (*objectives, *constraint.members, *_costs(operator, frame, x))
        self._found: list[tuple[UserFunction, Domain]] = []
        self._guarded = objectives
        candidates = [one for one in functions if not one.is_declared and one.may_be_partial]
        if candidates:
            is_positive = bounds.lower is not None and bool((bounds.lower.limit >= 0).all())
            for function in candidates:
                found = function.invoke(
                    lambda y, tape=function.tape: Domain.of(tape, y, is_positive), frame.unflatten(x)
                )
                self._found += [(function, found)] if found else []

    def __bool__(self) -> bool:
        return bool(self._found)

    def as_members(self, x: Tensor, with_barriers: bool) -> list[ConvexFunction]:
        """The affine arguments, as rows. Only an objective ends at a pole: see `poles.py`."""
        members = []
        for function, domain in self._found:
            held = [
                one
                for one in domain.arguments
                if one.is_affine
                and (with_barriers or not one.repels)
                and (one.partial.edge is not Edge.POLE or function in self._guarded)
            ]
            if held:
                name = f"domain of the {function.name}"
                members.append(ConvexFunction(domain.only(held), (), self._frame, name, x, True))
        return members

    def entered(self, x: Tensor, bounds: Bounds, search: Search) -> Tensor:
        """x, or a point within the bounds at which every argument is positive."""
        wanted: list[list[Argument]] = [
            [one for one in domain.arguments if one.is_affine] for _, domain in self._found
        ]
        for attempt in range(_MOST_NESTED):
            is_outside = torch.zeros_like(x[:, 0], dtype=torch.bool)
            for (function, domain), arguments in zip(self._found, wanted, strict=True):
                margins = function.invoke(domain.margins, self._frame.unflatten(x))
                for argument, margin in zip(domain.arguments, margins, strict=True):
                    # The root of a sum of squares is a norm, whose tip is within its domain.
                    is_closed = argument.partial.edge is Edge.ROOT and not argument.is_affine
                    misses = (margin < 0 if is_closed else margin <= 0).reshape(len(x), -1).any(-1)
                    if misses.any() and not any(argument is one for one in arguments):
                        arguments.append(argument)
                    is_outside |= misses
            if not is_outside.any():
                break
            if attempt or not bounds:
                inside = bounds.clip(search(self._pieces(wanted, bounds, x), x))
            else:
                inside = well_inside(bounds, x)
            x, before = choose(is_outside, inside, x), x
            if attempt and torch.equal(x, before):
                break
        return x

    def _pieces(self, wanted: Sequence[list[Argument]], bounds: Bounds, like: Tensor) -> Callable[[Tensor], Tensor]:
        lower, upper = bounds.limits(like)
        domains = [one.only(some) for (_, one), some in zip(self._found, wanted, strict=True) if some]

        def pieces(x: Tensor) -> Tensor:
            parts = [one(self._frame.unflatten(x)).reshape(len(x), -1) for one in domains]
            for sign, side in bounds.sides:
                has_room = side.limit.isfinite() & (lower < upper)
                parts.append((sign * (x - side.limit.where(has_room, 0))).masked_fill(~has_room, -1))
            return torch.cat(parts, -1)

        return pieces


def _costs(operator: Operator, frame: Frame, x: Tensor) -> Iterator[UserFunction]:
    """A game takes its gradients by autograd, so it has no tape. Each of its costs may have one."""
    for part in operator.fields:
        if is_exactly(part.function, Game):
            for player, cost in enumerate(part.function.costs):
                bound = with_arguments(cost, arguments_for(cost, part.args))
                function = UserFunction(bound, (), frame, f"costs[{player}] of the {part.name}")
                function.first_call(function.shaped(x))
                yield function
