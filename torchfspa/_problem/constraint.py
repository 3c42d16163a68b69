"""The constraint as one list of pieces."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._kinks.treatments import Treatment
from .calls import Frame, arguments_for
from .convex import ConvexFunction


def members_of(constraint: Any) -> Iterator[Any]:
    if isinstance(constraint, list | tuple | nn.ModuleList):
        for member in constraint:
            yield from members_of(member)
    elif constraint is not None:
        yield constraint


def concatenate(parts: list[Tensor], x: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts, -1) if parts else x.new_zeros(*x.shape[:-1], 0)


class Constraint:
    def __init__(self, constraint: Any, args: tuple[Any, ...], frame: Frame, x: Tensor) -> None:
        functions = list(members_of(constraint))
        several = len(functions) > 1
        names = [f"constraint[{i}]" if several else "constraint" for i in range(len(functions))]
        members = [
            ConvexFunction(
                function, arguments_for(function, args) if several else args, frame, name, x, True
            )
            for function, name in zip(functions, names, strict=True)
        ]
        self.members = [member for member in members if member.outputs]
        self.counts = [len(member.owner) for member in self.members]
        self.count = sum(self.counts)
        self.is_affine = all(member.is_affine for member in self.members)

    def outputs(self, x: Tensor) -> Tensor:
        """Exactly what the user's functions compute."""
        return concatenate([member(x) for member in self.members], x)

    def pieces(self, x: Tensor, treatment: Treatment | None = None) -> Tensor:
        return concatenate([member.pieces(x, treatment) for member in self.members], x)

    def by_output(self, weights: Tensor) -> Tensor:
        parts = zip(self.members, weights.split(self.counts or 1, -1), strict=False)
        return concatenate([member.by_output(part) for member, part in parts], weights)
