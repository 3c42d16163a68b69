"""The autograd functions that carry a solution's derivatives, in reverse and in forward mode."""

from typing import Any

import torch
from torch import Tensor

from .._fspa.options import Options
from .._torch.internals import (
    graph_is_retained,
    in_forward_mode,
    under_transform,
)
from .inverse import Inverse, Triple

_NO_THIRD = (
    "torchfspa has no third derivatives of the solution. Take finite differences of the second."
)
_NO_SECOND = (
    "torchfspa has no second derivatives of a solution that is not unique, that lies on an "
    "eigenvalue constraint or on a function without them, or with gradient= other than 'exact'. "
    "Take finite differences of the gradient."
)


class _ApplyInverse(torch.autograd.Function):
    """`Inverse` or its transpose. Being linear, it is its own derivative of every order."""

    @staticmethod
    def forward(
        top: Tensor, bottom: Tensor, third: Tensor, inverse: Inverse, transpose: bool
    ) -> Triple:
        return inverse(top, bottom, third, transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.inverse, ctx.transpose = inputs[3:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return *_ApplyInverse.apply(*gradients, ctx.inverse, not ctx.transpose), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _ApplyInverse.apply(*tangents[:3], ctx.inverse, ctx.transpose)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> Any:
        answers = []
        for index in range(info.batch_size):
            one = (
                part if dim is None else part.select(dim, index)
                for part, dim in zip(inputs, dims, strict=True)
            )
            answers.append(_ApplyInverse.apply(*one))
        return tuple(map(torch.stack, zip(*answers, strict=True))), (0, 0, 0)


def apply_inverse(parts: Any, inverse: Inverse, transpose: bool) -> Any:
    if torch.is_grad_enabled() or under_transform() or inverse.is_nested:
        return _ApplyInverse.apply(*parts, inverse, transpose)
    return inverse(parts[0], parts[1], parts[2], transpose)


def _taken_from(ctx: Any) -> Inverse:
    inverse = ctx.inverse
    if not (graph_is_retained() or under_transform()):
        del ctx.inverse  # or a loss that is kept would keep the factors
    if torch.is_grad_enabled():
        inverse.nest()
    return inverse


class NewtonStep(torch.autograd.Function):
    """Zero, with the derivatives of a Newton step on the KKT equations, which are its inputs.

    One step gives first derivatives. A second, from the first's result, gives second ones; the
    first then cancels from a first derivative, so it is left out of a plain backward pass.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        top: Tensor, bottom: Tensor, third: Tensor, inverse: Inverse, is_last: bool
    ) -> Triple:
        return torch.zeros_like(top), torch.zeros_like(bottom), torch.zeros_like(third)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.inverse, ctx.is_last = inputs[3:]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        _ = ctx.saved_tensors  # raises as usual if an earlier pass has freed the graph
        inverse = _taken_from(ctx)
        if not (ctx.is_last or inverse.is_nested):
            return (None,) * 5
        return *apply_inverse(gradients, inverse, True), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _ApplyInverse.apply(*tangents[:3], ctx.inverse, False)


class RecordedSolution(torch.autograd.Function):
    """x plus `NewtonStep` plus `Refuse`, as the one node that most calls need.

    It is in the older style, which torch.func cannot use but which costs far less.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, force: Tensor, rows: Tensor, inverse: Inverse, order: int | None
    ) -> Tensor:
        ctx.inverse, ctx.order, ctx.row_count = inverse, order, rows.shape[-1]
        ctx.save_for_backward(force)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        (force,), (gradient,), inverse = ctx.saved_tensors, gradients, _taken_from(ctx)
        seeds = gradient, force.new_zeros(len(force), ctx.row_count), force.new_zeros(len(force), 0)
        top, bottom, _ = apply_inverse(seeds, inverse, True)
        if ctx.order is not None and torch.is_grad_enabled():
            reason = _NO_THIRD if ctx.order == 3 else _NO_SECOND
            top = top + gradient.nan_to_num(0, 0, 0) * Refuse.apply(force, ctx.order - 1, reason)
        return gradient if inverse.is_nested else None, top, bottom, None, None


class Refuse(torch.autograd.Function):
    """Zeros, whose derivative of the given order raises. A wrong value would be a silent error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, order: int, reason: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.order, ctx.reason = inputs[1:]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def _next(ctx: Any, seed: Tensor) -> Tensor:
        if ctx.order == 1:
            raise RuntimeError(ctx.reason)
        return seed.nan_to_num(0, 0, 0) * Refuse.apply(
            ctx.saved_tensors[0], ctx.order - 1, ctx.reason
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        is_final = ctx.order > 1 and not torch.is_grad_enabled() and not in_forward_mode()
        return None if is_final else Refuse._next(ctx, gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return Refuse._next(ctx, tangent)


def refusing(
    x: Tensor, weights: Tensor, order: int | None, options: Options
) -> tuple[Tensor, Tensor]:
    """x and the rows' multipliers, whose derivatives of that order raise."""
    if order is None:
        return x, weights
    reason = _NO_THIRD if order == 3 else _NO_SECOND
    if not options.multiplier_gradient:
        return x + Refuse.apply(x, order, reason), weights
    both = torch.cat([x, weights], -1)
    x, weights = (both + Refuse.apply(both, order, reason)).tensor_split([x.shape[-1]], -1)
    return x, weights
