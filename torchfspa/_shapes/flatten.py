"""A problem stated with `batch_dims` or a complex x0, as one on flat real vectors.

The user's functions get the variable in its own shape. Building blocks act on the flat vector, and
their data with a number for each entry follows the variable's shape.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._blocks.game import Game
from .._blocks.operators import Sum, _Pull
from .._blocks.polyhedra import Box
from .._blocks.psd_cone import PSDCone
from .._blocks.quadratics import Ball
from .._blocks.set_valued import L1, GroupLasso, Prox, SetValued, Subdifferential
from .._prepare.declared import is_exactly
from .._prepare.setup import Statement
from .._problem.constraint import arguments_by_member, members_of
from .._problem.offers import arguments_for, offered, with_arguments
from .._problem.operator import summands
from .._result import Result
from .._torch.internals import tree_leaves
from .complex_blocks import ComplexBlocks
from .game_kinks import SplitGames, with_games_split
from .layout import Layout, as_complex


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
            if self._name == "constraint":
                _require_real(any(self.layout.is_complex), self._name)
        return self.layout.flatten(value, self._name)


def _require_real(is_complex: bool, name: str) -> None:
    if is_complex:
        raise TypeError(
            f"The {name} returned complex numbers, which have no order. Take their .real or .abs()."
        )


def _is_block(function: Any) -> bool:
    home = type(function).__module__.partition(".")[0]
    return home == "torchfspa" or (
        isinstance(function, nn.Module)
        and any(offered(function, name) for name in ("dense_jacobian", "is_convex", "modulus"))
    )


def restated(given: Statement, x0: Any, batch_dims: int | None) -> "Shaped | SplitGames | None":
    """The problem on flat real vectors, or None if it is stated as the solver needs it."""
    if batch_dims is None and isinstance(x0, Tensor | np.ndarray) and x0.ndim:
        is_complex = x0.is_complex() if isinstance(x0, Tensor) else np.iscomplexobj(x0)
        batch_dims = x0.ndim - 1 if is_complex else None
    if batch_dims is not None:
        return Shaped(given, x0, batch_dims)
    split = with_games_split(given, x0)
    return None if split is given else SplitGames(split, x0)


class Shaped:
    def __init__(self, given: Statement, x0: Any, batch_dims: int) -> None:
        x0 = (
            x0
            if isinstance(x0, Tensor | tuple | list | dict)
            and any(isinstance(part, Tensor) for part in tree_leaves(x0))
            else torch.as_tensor(x0)
        )
        layout = self.layout = Layout(x0, batch_dims, "x0")
        if len({part.real.dtype for part in tree_leaves(x0)}) > 1:
            raise TypeError(
                "The tensors of x0 have different dtypes. Give them one floating dtype."
            )
        self.x0 = layout.flatten(x0, "x0")
        self._like = (
            self.x0 if self.x0.is_floating_point() else self.x0.to(torch.get_default_dtype())
        )
        self._complex = ComplexBlocks(layout, self._like) if any(layout.is_complex) else None
        parts = [
            self._operator(part, args) for part, args in summands(given.operator, given.context)
        ]
        members = list(members_of(given.constraint))
        pairs = zip(members, arguments_by_member(members, given.constraint_args), strict=True)
        bound = [self._member(member, args) for member, args in pairs]
        self._members = [member for member, _ in bound]
        self._equality = given.equality
        if callable(given.equality):
            self._equality = _Outputs(given.equality, given.equality_args, layout, "equality")
        elif self._complex and given.equality is not None:
            self._equality = self._complex.equality(given.equality)
        operator, context = (
            parts[0] if len(parts) == 1 else (Sum(*(with_arguments(*part) for part in parts)), ())
        )
        statement = Statement(
            operator,
            self._members,
            self._spread(given.slater, "slater", is_point=True),
            self._equality,
            self._spread(given.inner_product, "inner_product", 1.0),
            context,
            {place: args for place, (_, args) in enumerate(bound)},
        )
        self.statement = with_games_split(statement, self.x0)

    def unflatten(self, x: Tensor) -> Any:
        """A flat point in the user's own shape."""
        return self.layout.unflatten(x)

    def _spread(
        self, data: Any, name: str, missing: float | None = None, is_point: bool = False
    ) -> Any:
        return self.layout.spread(data, name, self._like, missing, is_point)

    def _on_shaped(
        self, function: Callable[..., Any], args: tuple[Any, ...], returns_x: bool
    ) -> Callable[[Tensor], Tensor]:
        layout, args = self.layout, arguments_for(function, args) if not returns_x else args

        def call(x: Tensor) -> Tensor:
            value = function(layout.unflatten(x), *args)
            return layout.flatten(value, "operator") if returns_x else value

        return call

    def _real_valued(
        self, function: Callable[..., Any], args: tuple[Any, ...], name: str
    ) -> Callable[[Tensor], Tensor]:
        on_shaped = self._on_shaped(function, args, False)

        def call(x: Tensor) -> Tensor:
            value = on_shaped(x)
            _require_real(isinstance(value, Tensor) and value.is_complex(), name)
            return value

        return call

    def _operator(self, part: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        if isinstance(part, Displacement):
            return Displacement(self.layout.flatten(part.z, "z")), ()
        if is_exactly(part, L1):
            weight = self._spread(part.weight, "weight", 0.0)
            return (self._complex.l1(weight) if self._complex else L1(weight)), ()
        if is_exactly(part, _Pull):
            return _Pull(part.epsilon, self._spread(part.centre, "centre", 0.0, is_point=True)), ()
        if is_exactly(part, Subdifferential):
            return Subdifferential(self._real_valued(part.f, args, "objective")), ()
        if is_exactly(part, SetValued):
            return SetValued(
                self._on_shaped(part.selection, arguments_for(part.selection, args), True)
            ), ()
        if is_exactly(part, Game):
            costs = [self._real_valued(cost, args, "cost") for cost in part.costs]
            return Game(costs, self._complex.sizes(part) if self._complex else part.sizes), ()
        if is_exactly(part, Prox):
            return Prox(
                self._prox(part, args),
                part.value and self._real_valued(part.value, args, "prox's value"),
            ), ()
        if _is_block(part) or isinstance(part, GroupLasso):
            return (self._complex.operator(part, args), ()) if self._complex else (part, args)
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
            lower = self._spread(member.lower, "lower", -math.inf)
            upper = self._spread(member.upper, "upper", math.inf)
            if self._complex:
                self._complex.check_bounds(lower, upper)
            is_same = lower is member.lower and upper is member.upper
            return member if is_same else Box(lower, upper), ()
        if is_exactly(member, Ball):
            return Ball(
                member.radius, self._spread(member.centre, "centre", 0.0, is_point=True)
            ), ()
        if is_exactly(member, PSDCone) and member.function is not None:
            return PSDCone(self._on_shaped(member.function, args, False)), ()
        if _is_block(member):
            return (self._complex.member(member, args), ()) if self._complex else (member, args)
        return _Outputs(member, args, self.layout, "constraint"), ()

    def result(self, flat: Result) -> Result:
        layout, equalities = self.layout, flat.equality_multipliers
        outputs = getattr(self._equality, "layout", None)
        if outputs is not None and outputs.size == equalities.shape[-1]:
            equalities = outputs.unflatten(equalities)
        elif self._complex and isinstance(self._equality, tuple):
            equalities = as_complex(equalities)
        return flat._with(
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
            elif self._complex:
                pass  # the multipliers of a block are real, so they do not have x's form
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
