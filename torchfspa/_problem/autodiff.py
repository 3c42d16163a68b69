"""Derivatives of a recorded evaluation. A value that does not depend on the leaf has zero ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._linalg.limits import FEW_ENTRIES
from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.probing import probes
from .._linalg.vectors import dot, for_each
from .._torch.internals import run_backward, under_transform
from .graph import has_large_stack
from .upstream import leaf


def gradients(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    graph: bool = False,
) -> tuple[Tensor | None, ...]:
    live = [pair for pair in zip(outputs, seeds, strict=True) if pair[0].requires_grad]
    if not live:
        return (None,) * len(inputs)
    outputs, seeds = zip(*live, strict=True)
    return run_backward(outputs, seeds, tuple(inputs), graph)


def vjp(
    outputs: Sequence[Tensor], x: Tensor, seeds: Sequence[Tensor], graph: bool = False
) -> Tensor:
    """The sum of seed' J over the outputs."""
    (gradient,) = gradients(outputs, [x], seeds, graph)
    return torch.zeros_like(x) if gradient is None else gradient


def random_vjp(output: Tensor, x: Tensor, graph: bool = False) -> tuple[Tensor, Tensor]:
    """A random seed, and seed' J. A matrix with the same product is J, by Freivalds's argument."""
    seed = probes(1, output.shape[-1], x)[0].expand_as(output)
    return seed, vjp([output], x, [seed], graph)


def value_and_vjp(
    function: Callable[[Tensor], Tensor], x: Tensor, seed: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """f(x) and seed' J, both differentiable in every mode. The default seed is ones."""
    if under_transform():
        value, back = torch.func.vjp(function, x)[:2]
        return value, back(torch.ones_like(value) if seed is None else seed)[0]
    with torch.enable_grad():
        # A node of its own, so that the derivative is a partial one. Detaching would lose tangents.
        point = x.view_as(x) if x.requires_grad else x + leaf(x.new_zeros(()))
        value = function(point)
        return value, vjp([value], point, [torch.ones_like(value) if seed is None else seed], True)


def within_domain(gradient: Tensor, value: Tensor) -> Tensor:
    """NaN where the function is not finite. Its formula may go on: 1 / x does, and log x not."""
    return gradient.add(value.detach(), alpha=0)


class Pushforward:
    """v -> J v, as the derivative of the linear map u -> J' u."""

    def __init__(self, output: Tensor, x: Tensor) -> None:
        self.dummy = leaf(torch.zeros_like(output))
        self.transposed = vjp([output], x, [self.dummy], graph=True)

    def __call__(self, v: Tensor, graph: bool = False) -> Tensor:
        return vjp([self.transposed], self.dummy, [v], graph)


def can_push_forward(output: Tensor, x: Tensor) -> bool:
    """Some operations, such as fused attention, have no derivative of their backward pass."""
    try:
        with torch.enable_grad():
            Pushforward(output, x)(torch.ones_like(x))
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        return False
    return True


def dense_jacobian(output: Tensor, x: Tensor, shared: bool = False) -> Tensor:
    """(batch, m, n), or (1, m, n) if the instances are known to share it."""
    batch, m = output.shape
    if shared:  # each instance can then work out different rows
        seeds = torch.eye(m + -m % batch, m, dtype=x.dtype, device=x.device).view(-1, batch, m)
    else:
        seeds = torch.eye(m, dtype=x.dtype, device=x.device)[:, None].expand(-1, batch, -1)
    in_turn = seeds.numel() > FEW_ENTRIES and has_large_stack(output, x)
    rows = for_each(lambda seed: vjp([output], x, [seed]), seeds, in_turn)
    return rows.flatten(0, 1)[None, :m] if shared else rows.transpose(0, 1).contiguous()


def tall_jacobian(output: Tensor, x: Tensor) -> Tensor:
    """As `dense_jacobian`, by columns. It needs second derivatives of the operations."""
    seeds = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[:, None].expand(-1, len(x), -1)
    return (
        for_each(Pushforward(output, x), seeds, has_large_stack(output, x))
        .permute(1, 2, 0)
        .contiguous()
    )


def differences(
    function: Callable[[Tensor], Tensor], x: Tensor, share: float, at_once: bool = False
) -> Tensor:
    """The Jacobian (batch, m, n) by central differences, for what autograd cannot differentiate."""
    size = x.detach().abs()
    size = torch.maximum(size, share**0.5 * size.amax(-1, keepdim=True))
    steps = share * torch.where(size > 0, size, 1)

    def central(steps: Tensor) -> Tensor:
        moves = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[:, None] * steps
        points = torch.cat([x + moves, x - moves])
        values = function(points) if at_once else torch.stack([function(y) for y in points])
        return torch.sub(*values.chunk(2)).permute(1, 2, 0) / (2 * steps[:, None])

    matrix = central(steps)
    # A step may have crossed zero, where a logarithm ends. One in proportion to x does not.
    crossed = ~matrix.isfinite().all(1) & (steps >= x.detach().abs()) & (x != 0)
    return central((share * x.detach().abs()).where(crossed, steps)) if crossed.any() else matrix


def has_true_gradient(
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    step: Tensor,
    recording: tuple[Tensor, Tensor] | None = None,
) -> bool | None:
    """Whether autograd accounts for the change over a step, in most instances that can tell.

    The true change lies between the slopes at the two ends, across a kink too. None if no
    instance can tell. `recording` is the output at the start, and the leaf that gave it.
    """
    try:
        with torch.enable_grad():
            first, start = recording or (function(start := leaf(start)), start)
            last = function(end := leaf(start + step))
        step, change = (end - start).detach(), (last - first).detach()
        usable = (
            change.abs() > ULPS_OF_FUNCTION * torch.finfo(start.dtype).eps * first.detach().abs()
        )
        weights = torch.where(usable, 1 / change, 0) / usable.sum(-1, keepdim=True).clamp(min=1)
        # Each slope is a share of the change, so it should be one.
        slopes = [dot(vjp([y], x, [weights]), step) for y, x in ((first, start), (last, end))]
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # NumPy on a tensor that requires a gradient, or a missing derivative
        return False
    low, high = torch.minimum(*slopes), torch.maximum(*slopes)
    slack, telling = 0.05 + (high - low), usable.any(-1)
    wrong = telling & ((low > 1 + slack) | (high < 1 - slack))
    wrongs, tellings = torch.stack([wrong, telling]).sum(-1).tolist()
    return 2 * wrongs <= tellings if tellings else None
