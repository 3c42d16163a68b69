"""The one evaluation at the answer that serves the verdict, the gradient and its check.

Its variables stand for the solution and its multipliers, which depend on the data too. A first
derivative does not need that, but a second does. So they come from a *link* to the data, which
passes nothing back until `_gradient/second_order.py` tells it how.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor

from .._linalg.forms import Dense
from .._linalg.vectors import concatenate, total_of
from .autodiff import gradients, vjp
from .problem import Problem
from .products import TrueProducts
from .structure import Map
from .upstream import floor, leaf


class Link:
    # From the gradient of x, or else of the weights, to those of the learned data.
    pull_back: Callable[[Tensor, bool], Sequence[Tensor | None]] | None = None


class _Linked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, link: Link, is_x: bool, value: Tensor, *sources: Any) -> Tensor:
        ctx.link, ctx.is_x = link, is_x
        ctx.set_materialize_grads(False)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Any:
        if ctx.link.pull_back is None or gradient[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, None, None, None, *ctx.link.pull_back(gradient[0], ctx.is_x)


def learned_data(problem: Problem) -> list[Tensor]:
    tapes = (function.tape for function in problem.functions)
    return [tensor for tape in tapes if tape for tensor in tape.learned.values()]


def can_record(problem: Problem) -> bool:
    """Whether the gradient needs just the functions as written, and each could be replayed."""
    frame, structure = problem.frame, problem.structure
    if not frame.wants_gradient or frame.has_tangents or frame.converts:
        return False
    if structure.kinks or structure.has_prox or structure.pinned is not None:
        return False
    parts = (*structure.fields, *structure.rows)
    if problem.equality is not None and not problem.equality.has_functions:
        return False
    if not all(part.function for part in structure.fields):
        return False
    # x would have to follow a learned bound, which needs that bound's own evaluation first.
    whole = [part.function for part in structure.rows]
    return (
        all(part.order == 2 for part in parts)
        and all(one.tape or one.is_inert for one in problem.functions)
        and all(
            one.is_as_written and (one in whole or not (one.tape and one.tape.learned))
            for one in problem.constraint.members
        )
        and bool(learned_data(problem))
    )


class Recording(TrueProducts):
    """At first of the operator alone. `with_rows` adds the rest."""

    def __init__(self, problem: Problem, y: Tensor, is_linked: bool = True) -> None:
        structure = self.structure = problem.structure
        self.link, self._data = None, learned_data(problem)
        if is_linked and not structure.has_constant_slopes:
            self.link = Link()
        self.point, self.x, self.has_hessian = y, self._variable(y, is_x=True), True
        with torch.enable_grad():
            self.force = total_of([part.call(self.x, None) for part in structure.fields])
        self.value, self.rows = self.force.detach(), y[:, :0]
        self.weights: Tensor | None = None
        self.values: dict[Map, Tensor] = {}  # of the rows' maps, without their graphs
        self.equality_force: Tensor | None = None

    def _variable(self, value: Tensor, is_x: bool) -> Tensor:
        if self.link is None:
            return leaf(value)
        with torch.enable_grad():
            return _Linked.apply(self.link, is_x, value, floor(), *self._data)

    def with_rows(self, weights: Tensor) -> "Recording":
        structure = self.structure
        if not structure.rows:
            return self
        whole = copy(self)
        for name in ("linear", "dense"):
            vars(whole).pop(name, None)
        whole.weights, rows, first = self._variable(weights, is_x=False), [], 0
        with torch.enable_grad():
            for part, share in zip(structure.rows, structure.split(whole.weights), strict=True):
                rows.append(part.call(self.x, None))
                term = self._pushback(part, rows[-1], share)
                whole.force = whole.force + term
                if first >= structure.inequalities:
                    earlier, term = whole.equality_force, term.detach()
                    whole.equality_force = term if earlier is None else earlier + term
                first += part.count
            whole.rows = concatenate(rows, self.x)
        whole.values = {part: row.detach() for part, row in zip(structure.rows, rows, strict=True)}
        return whole

    def _pushback(self, part: Map, value: Tensor, weights: Tensor) -> Tensor:
        is_constant = part.stored is not None and not part.learns_slopes
        if is_constant and part.jacobian and isinstance(matrix := part.jacobian(self.point), Dense):
            return matrix.vjp(weights)
        return vjp([value], self.x, [weights], graph=True)

    def transposed(self, step: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """H' step + J' dual, and J step, which is the force's derivative in the weights."""
        if self.weights is None:
            return super().transposed(step, dual)
        variables = self.x, self.weights
        top, bottom = gradients([self.force, self.rows], variables, [step, dual])
        return (
            torch.zeros_like(step) if top is None else top,
            torch.zeros_like(dual) if bottom is None else bottom,
        )
