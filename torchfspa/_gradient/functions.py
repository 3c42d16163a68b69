"""The autograd functions that carry a solution's derivatives, in reverse and in forward mode."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._linalg.precision import numerics
from .._linalg.vectors import choose
from .._result import ConvergenceError, ConvergenceWarning
from .adjoint import Adjoint

Triple = tuple[Tensor, Tensor, Tensor]


@dataclass
class Inverse:
    """The linear map from errors in the KKT equations to the change that removes them.

    The equations are stationarity, the rows, and for the nearest of many solutions, that x - x0 is
    at right angles to the set of solutions. The change is of x and of the rows' multipliers.
    """

    adjoint: Adjoint
    nearest: Tensor | None
    path_error: Tensor | None  # of the solve that the third equation rests on
    on_failure: str
    monitor: Monitor
    is_nested: bool  # a derivative is being differentiated

    def __call__(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Triple:
        adjoint, given = self.adjoint, top.dtype
        with numerics():
            solved = adjoint.solve(adjoint.cast(top), adjoint.cast(bottom), transpose)
            step, flat, error = solved.step, solved.flat, solved.error
            if self.nearest is not None and not transpose:
                along = adjoint.solve(adjoint.cast(third), torch.zeros_like(solved.dual), False)
                flat, error = along.flat, error.maximum(along.error)
                step = step if flat is None else step + choose(self.nearest, flat, 0)
            if self.nearest is None or flat is None or not transpose:
                flat = torch.zeros_like(third)
            else:
                flat = choose(self.nearest, flat, 0)
        is_accurate = solved.is_accurate
        if self.path_error is not None:
            error = error.maximum(self.path_error)
            is_accurate = bool((error <= adjoint.tol).all())
        if transpose:
            self.monitor.backward(error)
        if self.on_failure != "ignore" and not is_accurate:
            self._complain(float(error.max()))
        return -step.to(given), -solved.dual.to(given), -flat.to(given)

    def _complain(self, error: float) -> None:
        message = (
            f"The backward solve reached a residual of {error:.1e}, above backward_tol="
            f"{self.adjoint.tol:g}, so the gradient is inexact. The KKT system is nearly singular: "
            "add Tikhonov regularisation, or raise backward_tol."
        )
        if self.on_failure == "raise":
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


class _Linear(torch.autograd.Function):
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
        return *_Linear.apply(*gradients, ctx.inverse, not ctx.transpose), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _Linear.apply(*tangents[:3], ctx.inverse, ctx.transpose)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> Any:
        answers = []
        for index in range(info.batch_size):
            one = (
                part if dim is None else part.select(dim, index)
                for part, dim in zip(inputs, dims, strict=True)
            )
            answers.append(_Linear.apply(*one))
        return tuple(map(torch.stack, zip(*answers, strict=True))), (0, 0, 0)


def _apply_linear(parts: Any, inverse: Inverse, transpose: bool) -> Any:
    if torch.is_grad_enabled() or torch._C._are_functorch_transforms_active() or inverse.is_nested:
        return _Linear.apply(*parts, inverse, transpose)
    return inverse(parts[0], parts[1], parts[2], transpose)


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
        ctx.save_for_backward(inputs[0])  # so that a second backward pass raises as usual
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        inverse = ctx.inverse
        inverse.is_nested |= torch.is_grad_enabled() and ctx.saved_tensors[0] is not None
        if not (ctx.is_last or inverse.is_nested):
            return (None,) * 5
        return *_apply_linear(gradients, inverse, True), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _Linear.apply(*tangents[:3], ctx.inverse, False)


class _PlainNewtonStep(torch.autograd.Function):
    """`NewtonStep` in the older style, which torch.func cannot use but which costs far less."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Triple:
        NewtonStep.setup_context(ctx, inputs, None)
        return NewtonStep.forward(*inputs)

    backward = staticmethod(NewtonStep.backward)


def newton_step(*inputs: Any) -> Any:
    return (NewtonStep if inputs[3].is_nested else _PlainNewtonStep).apply(*inputs)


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
        is_final = (
            ctx.order > 1
            and not torch.is_grad_enabled()
            and torch.autograd.forward_ad._current_level < 0
        )
        return None if is_final else Refuse._next(ctx, gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return Refuse._next(ctx, tangent)
