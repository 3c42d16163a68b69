"""The constraint as one list of pieces."""

import warnings
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

from torch import Tensor, nn

from .._kinks.treatments import Treatment
from .._linalg.vectors import concatenate
from .convex import ConvexFunction
from .frame import Frame
from .offers import arguments_for


def members_of(constraint: Any) -> Iterator[Any]:
    if isinstance(constraint, list | tuple | nn.ModuleList):
        for member in constraint:
            yield from members_of(member)
    elif constraint is not None:
        yield constraint


Arguments = tuple[Any, ...] | Mapping[int, tuple[Any, ...]]  # for every member, or by its place


def arguments_by_member(functions: list[Any], args: Arguments) -> list[tuple[Any, ...]]:
    if isinstance(args, Mapping):
        if not all(isinstance(place, int) and 0 <= place < len(functions) for place in args):
            raise ValueError(
                f"constraint_args has the keys {list(args)}, but the constraint's members are "
                f"numbered from 0 to {len(functions) - 1}."
            )
        if not all(isinstance(given, tuple | list) for given in args.values()):
            raise TypeError("Each value of constraint_args is a tuple; write one as (value,).")
        return [tuple(args.get(place, ())) for place in range(len(functions))]
    if len(functions) < 2 or not args:
        return [args] * len(functions)
    each = [arguments_for(function, args) for function in functions]
    takers = [function for function, given in zip(functions, each, strict=True) if given]
    polyhedra = sum(type(function).__name__ == "Polyhedron" for function in takers)
    if polyhedra and len(takers) > 1:
        warnings.warn(
            "constraint_args goes to several members of the constraint, and replaces b in each "
            "Polyhedron among them. To name its members, pass constraint_args={place: (value,)}.",
            stacklevel=2,
        )
    return each


class Constraint:
    def __init__(self, constraint: Any, args: Arguments, frame: Frame, x: Tensor) -> None:
        functions = list(members_of(constraint))
        several = len(functions) > 1
        pairs = zip(functions, arguments_by_member(functions, args), strict=True)
        members = [
            ConvexFunction(
                function, given, frame, f"constraint[{i}]" if several else "constraint", x, True
            )
            for i, (function, given) in enumerate(pairs)
        ]
        self.output_counts = tuple(member.outputs for member in members)
        self.members = [member for member in members if member.outputs]
        self.counts = [member.count for member in self.members]
        self.count = sum(self.counts)
        self.is_known_convex = all(member.offers("is_convex") for member in self.members)
        self.domains: list[ConvexFunction] = []  # the last members, which the user did not state

    def with_domains(self, domains: list[ConvexFunction]) -> "Constraint":
        whole = copy(self)
        whole.members, whole.domains = [*self.members, *domains], domains
        whole.counts = [member.count for member in whole.members]
        whole.count = sum(whole.counts)
        return whole

    def outputs(self, x: Tensor) -> Tensor:
        """Exactly what the user's functions compute."""
        return concatenate([member(x) for member in self.members], x)

    def outputs_by_member(self, x: Tensor) -> list[Tensor]:
        return [one.first_outputs if x is one.first_point else one(x) for one in self.members]

    def pieces(self, x: Tensor, treatment: Treatment | None = None) -> Tensor:
        return concatenate([member.pieces(x, treatment) for member in self.members], x)

    def by_output(self, weights: Tensor) -> Tensor:
        if not (self.domains or any(member.opened for member in self.members)):
            return weights
        stated = self.members[: len(self.members) - len(self.domains)]
        parts = zip(stated, weights.split(self.counts or 1, -1), strict=False)
        return concatenate([member.by_output(part) for member, part in parts], weights)
