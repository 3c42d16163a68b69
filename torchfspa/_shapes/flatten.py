"""A problem stated with `batch_dims`, as one on flat vectors, and its result back in shape.

The user's functions get the variable in its own shape. Building blocks act on the flat vector, and
their data with a number for each entry follows the variable's shape.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .._blocks.constraints import Ball, Box
from .._blocks.game import Game
from .._blocks.operators import Sum, _Pull
from .._blocks.semidefinite import PSDCone
from .._blocks.set_valued import L1, GroupLasso, Prox, SetValued, Subdifferential
from .._prepare.declared import is_exactly
from .._prepare.setup import Statement
from .._problem.calls import arguments_for, offered
from .._problem.constraint import arguments_by_member, members_of
from .._problem.operator import summands
from .._result import Result
from .layout import Layout


class Displacement(nn.Module):
    """x - z, the operator of a projection."""

    z: Any
    is_displacement, modulus = True, 1.0

    def __init__(self, z: Any) -> None:
        super().__init__()
        vars(self)["z"] = z

    def forward(self, x: Tensor) -> Tensor:
        return x - self.z


class _Outputs:
    """A function of the shaped variable, whose outputs have any shape. It remembers that shape."""

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], variable: Layout, name: str
    ) -> None:
        self._function, self._args, self._variable, self._name = function, args, variable, name
        self.layout: Layout | None = None

    def __call__(self, x: Tensor) -> Tensor:
        value = self._function(self._variable.unflatten(x), *self._args)
        if self.layout is None:
            self.layout = Layout(value, len(self._variable.batch), f"the {self._name}'s result")
        return self.layout.flatten(value, self._name)


def _is_block(function: Any) -> bool:
    home = type(function).__module__.partition(".")[0]
    return home == "torchfspa" or (
        isinstance(function, nn.Module)
        and any(offered(function, name) for name in ("dense_jacobian", "is_convex", "modulus"))
    )


def restated(given: Statement, x0: Any, batch_dims: int | None) -> "Shaped | None":
    """The problem on flat real vectors, or None if it is stated on those already."""
    return None if batch_dims is None else Shaped(given, x0, batch_dims)


class Shaped:
    def __init__(self, given: Statement, x0: Any, batch_dims: int) -> None:
        x0 = (
            x0
            if isinstance(x0, Tensor | tuple | list | dict)
            and any(isinstance(part, Tensor) for part in tree_leaves(x0))
            else torch.as_tensor(x0)
        )
        layout = self.layout = Layout(x0, batch_dims, "x0")
        if len({part.dtype for part in tree_leaves(x0)}) > 1:
            raise TypeError(
                "The tensors of x0 have different dtypes. Give them one floating dtype."
            )
        self.x0 = layout.flatten(x0, "x0")
        self._like = (
            self.x0 if self.x0.is_floating_point() else self.x0.to(torch.get_default_dtype())
        )
        parts = [
            self._operator(part, args) for part, args in summands(given.operator, given.context)
        ]
        members = list(members_of(given.constraint))
        pairs = zip(members, arguments_by_member(members, given.constraint_args), strict=True)
        bound = [self._member(member, args) for member, args in pairs]
        self._members = [member for member, _ in bound]
        self._equality = given.equality
        if callable(given.equality):
            self._equality = _Outputs(given.equality, (), layout, "equality")
        operator, context = (
            parts[0] if len(parts) == 1 else (Sum(*(_bound(*part) for part in parts)), ())
        )
        self.statement = Statement(
            operator,
            self._members,
            self._spread(given.slater, "slater"),
            self._equality,
            self._spread(given.inner_product, "inner_product", 1.0),
            context,
            {place: args for place, (_, args) in enumerate(bound)},
        )

    def unflatten(self, x: Tensor) -> Any:
        """A flat point in the user's own shape."""
        return self.layout.unflatten(x)

    def _spread(self, data: Any, name: str, missing: float | None = None) -> Any:
        return self.layout.spread(data, name, self._like, missing)

    def _on_shaped(
        self, function: Callable[..., Any], args: tuple[Any, ...], returns_x: bool
    ) -> Callable[[Tensor], Tensor]:
        layout, args = self.layout, arguments_for(function, args) if not returns_x else args

        def call(x: Tensor) -> Tensor:
            value = function(layout.unflatten(x), *args)
            return layout.flatten(value, "operator") if returns_x else value

        return call

    def _operator(self, part: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        if isinstance(part, Displacement):
            return Displacement(self.layout.flatten(part.z, "z")), ()
        if is_exactly(part, L1):
            return L1(self._spread(part.weight, "weight", 0.0)), ()
        if is_exactly(part, _Pull):
            return _Pull(part.epsilon, self._spread(part.centre, "centre", 0.0)), ()
        if is_exactly(part, Subdifferential):
            return Subdifferential(self._on_shaped(part.f, args, False)), ()
        if is_exactly(part, SetValued):
            return SetValued(
                self._on_shaped(part.selection, arguments_for(part.selection, args), True)
            ), ()
        if is_exactly(part, Game):
            return Game([self._on_shaped(cost, args, False) for cost in part.costs], part.sizes), ()
        if is_exactly(part, Prox):
            return Prox(
                self._prox(part, args), part.value and self._on_shaped(part.value, args, False)
            ), ()
        if _is_block(part) or isinstance(part, GroupLasso):
            return part, args
        return self._on_shaped(part, args, True), ()

    def _prox(self, part: Prox, args: tuple[Any, ...]) -> Callable[[Tensor, Tensor], Tensor]:
        layout = self.layout

        def call(z: Tensor, step: Tensor) -> Tensor:
            ones = [1] * len(layout.shapes[0]) if layout.is_tensor else [1]
            value = part.prox(layout.unflatten(z), step.reshape((*layout.batch, *ones)), *args)
            return layout.flatten(value, "prox")

        return call

    def _member(self, member: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        if is_exactly(member, Box):
            return Box(
                self._spread(member.lower, "lower", -math.inf),
                self._spread(member.upper, "upper", math.inf),
            ), ()
        if is_exactly(member, Ball):
            return Ball(member.radius, self._spread(member.centre, "centre", 0.0)), ()
        if is_exactly(member, PSDCone) and member.function is not None:
            return PSDCone(self._on_shaped(member.function, args, False)), ()
        if _is_block(member):
            return member, args
        return _Outputs(member, args, self.layout, "constraint"), ()

    def result(self, flat: Result) -> Result:
        layout, equalities = self.layout, flat.equality_multipliers
        outputs = getattr(self._equality, "layout", None)
        if outputs is not None and outputs.size == equalities.shape[-1]:
            equalities = outputs.unflatten(equalities)
        return replace(
            flat,
            x=layout.unflatten(flat.x),
            iterate=layout.unflatten(flat.iterate),
            multipliers=self._multipliers(flat),
            equality_multipliers=equalities,
            _warm=flat._warm | {"point": flat.x.detach()},
        )

    def _multipliers(self, flat: Result) -> Any:
        """Each member's in the shape of its outputs. Vectors are joined, as usual."""
        layout, counts = self.layout, flat._warm.get("outputs", ())
        if not self._members or len(counts) != len(self._members):
            return flat.multipliers
        shaped = []
        for member, part in zip(
            self._members, flat.multipliers.split(list(counts), -1), strict=True
        ):
            if (
                isinstance(member, _Outputs)
                and member.layout
                and (member.layout.shapes != [()] or not member.layout.is_tensor)
            ):
                part = member.layout.unflatten(part)
            elif (
                part.shape[-1] == layout.size
                and offered(member, "is_affine")
                and not hasattr(member, "A")
            ):
                part = layout.unflatten(part)
            elif isinstance(member, Box) and not (layout.is_tensor and len(layout.shapes[0]) == 1):
                both = part.unflatten(-1, (2, -1))
                part = (
                    layout.unflatten(both)
                    if layout.is_tensor
                    else tuple(map(layout.unflatten, both.unbind(-2)))
                )
            shaped.append(part)
        if all(
            isinstance(part, Tensor) and part.dim() == flat.multipliers.dim() for part in shaped
        ):
            return flat.multipliers
        return shaped[0] if len(shaped) == 1 else shaped


def _bound(part: Any, args: tuple[Any, ...]) -> Any:
    return (lambda x: part(x, *args)) if args else part
