"""Eigenvalues through which a symmetric function has the right curvature where some are equal.

The gradient of g(eigenvalues) is V diag(g') V'. As V turns, entry (i, j) of V' dX V changes it by
the divided difference (g'_i - g'_j) / (l_i - l_j), by the formula of Daleckii and Krein. Torch
divides zero by zero there. The limit is a difference of g's second derivatives.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._linalg.precision import ULPS_OF_SUM
from .._torch.internals import under_transform
from .nodes import Node

EIGENVALUES = ("linalg_eigvalsh", "linalg_eigh")


def with_ties_resolved(call: Node, result: Any) -> Any:
    """The result of `eigvalsh` or `eigh` again, or None if torch's own derivatives will do."""
    matrix, values = call.args[0], result if isinstance(result, Tensor) else result[0]
    if not values.requires_grad or under_transform() or unpack_dual(matrix).tangent is not None:
        return None
    if not (values.isfinite().all() and _ties(values.detach()).triu(1).any()):
        return None
    half = (matrix.mH if call.named("UPLO").get("UPLO") == "U" else matrix).tril(-1)
    whole = half + half.mH + matrix.diagonal(dim1=-2, dim2=-1).real.diag_embed()
    # Torch's derivative is that of the whole matrix, although it reads one triangle.
    symmetric = (matrix + matrix.mH) / 2
    values = _Eigenvalues.apply(whole.detach() + (symmetric - symmetric.detach()))
    return values if isinstance(result, Tensor) else type(result)((values, result[1]))


def _differences(values: Tensor) -> Tensor:
    return values[..., :, None] - values[..., None, :]


def _ties(values: Tensor) -> Tensor:
    """The pairs whose divided difference would have fewer digits than its limit."""
    eps, sizes = torch.finfo(values.dtype).eps, values.abs()
    near = eps**0.5 * sizes + ULPS_OF_SUM * eps * sizes.amax(-1, True)
    return _differences(values).abs() <= torch.maximum(near[..., :, None], near[..., None, :])


class _Eigenvalues(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(matrix, values, vectors)
        return values

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Tensor:
        (matrix, values, vectors), slopes = ctx.saved_tensors, gradient[0]
        inner = slopes.diag_embed().to(vectors.dtype)
        if torch.is_grad_enabled():
            change = vectors.mH @ (matrix - matrix.detach()) @ vectors
            inner = inner + _divided_differences(slopes, values) * change
        return vectors @ inner @ vectors.mH


def _divided_differences(slopes: Tensor, values: Tensor) -> Tensor:
    """At a tie, that of the slopes' rates of change as the eigenvalues move apart."""
    spread = torch.arange(values.shape[-1], device=values.device).to(values).expand_as(values)
    rates = torch.zeros_like(spread)
    if slopes.requires_grad:
        (rates,) = torch.autograd.grad(
            slopes, values, spread, retain_graph=True, materialize_grads=True
        )
    slopes, values, rates = slopes.detach(), values.detach(), rates.detach()
    at_ties = _differences(rates) / _differences(spread)
    found = torch.where(_ties(values), at_ties, _differences(slopes) / _differences(values))
    return found.triu(1) + found.tril(-1)
