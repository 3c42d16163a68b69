"""A problem whose functions mix the rows of x0, as one problem. Its blocks act on each row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._blocks.operators import Sum
from .._blocks.set_valued import Prox, SetValued, Subdifferential
from .._linalg.user_data import apply_matrix, as_tensor
from .._prepare.setup import Statement
from .._problem.constraint import arguments_by_member, members_of
from .._problem.inputs import checked_start
from .._problem.offers import offered
from .._problem.operator import summands
from .._result import Result


class AsOneVariable:
    def __init__(self, given: Statement, x0: Any) -> None:
        start = checked_start(x0, given.operator, given.slater)
        self._shape, self.x0 = start.shape, start.flatten()
        parts = [
            self._operator(part, args) for part, args in summands(given.operator, given.context)
        ]
        members = list(members_of(given.constraint))
        pairs = zip(members, arguments_by_member(members, given.constraint_args), strict=True)
        equalities = [given.equality] if given.equality is not None else []
        equalities += [
            member.equality_rows(start) for member in members if hasattr(member, "equality_rows")
        ]

        def equality(x: Tensor) -> Tensor:
            values = [
                one(self.rows(x), *given.equality_args).reshape(*self._shape[:-1], -1)
                if callable(one)
                else apply_matrix(torch.atleast_2d(as_tensor(one[0], x)), self.rows(x))
                - as_tensor(one[1], x)
                for one in equalities
            ]
            return torch.cat(values, -1).flatten()

        slater, weights = (
            None if data is None else as_tensor(data, start).expand(self._shape).flatten()
            for data in (given.slater, given.inner_product)
        )
        constraint = [self._on_rows(member, args) for member, args in pairs]
        self.statement = Statement(
            Sum(*parts), constraint, slater, equality if equalities else None, weights
        )

    def rows(self, x: Tensor) -> Tensor:
        return x.reshape(self._shape)

    def _on_rows(
        self, function: Callable[..., Tensor], args: tuple[Any, ...]
    ) -> Callable[[Tensor], Tensor]:
        return lambda x: function(self.rows(x), *args).flatten()

    def _operator(self, part: Any, args: tuple[Any, ...]) -> Any:
        potential = offered(part, "potential")
        value = potential and (lambda x: potential(self.rows(x), *args).sum())
        if offered(part, "prox") is not None:
            steps = (*self._shape[:-1], 1)
            return Prox(
                lambda z, step: part.prox(self.rows(z), step.expand(steps), *args).flatten(), value
            )
        if value is not None:
            return Subdifferential(value)
        field = self._on_rows(part, args)
        return SetValued(field) if offered(part, "is_selection") else field

    def result(self, whole: Result) -> Result:
        """With the one verdict repeated for every row."""
        batch = self._shape[:-1]
        shared = ("status", "residual", "iterations", "gap_bound", "distance_bound", "nearest")
        values: dict[str, Any] = {
            name: value.expand(batch)
            for name in shared
            if (value := getattr(whole, name)) is not None
        }
        members = whole.multipliers.split(list(whole._warm["outputs"]) or 1)
        return replace(
            whole,
            x=self.rows(whole.x),
            iterate=self.rows(whole.iterate),
            multipliers=torch.cat(
                [part.reshape(*batch, len(part) // batch.numel()) for part in members], -1
            ),
            equality_multipliers=whole.equality_multipliers.reshape(
                *batch, whole.equality_multipliers.numel() // batch.numel()
            ),
            history={
                name: trace if name == "k" else trace.view(-1, *[1] * len(batch)).expand(-1, *batch)
                for name, trace in whole.history.items()
            },
            _warm={},
            **values,
        )
