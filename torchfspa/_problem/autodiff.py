"""Derivatives of a recorded evaluation. A value that does not depend on the leaf has zero ones."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._linalg.vectors import dot, probes

_ELEMENTS_PER_CHUNK = 2**21


def leaf(x: Tensor) -> Tensor:
    return x.detach().requires_grad_()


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
    return torch.autograd.grad(
        outputs, inputs, seeds, retain_graph=True, create_graph=graph, allow_unused=True
    )


def pull(
    outputs: Sequence[Tensor], x: Tensor, seeds: Sequence[Tensor], graph: bool = False
) -> Tensor:
    """The sum of seed' J over the outputs."""
    (gradient,) = gradients(outputs, [x], seeds, graph)
    return torch.zeros_like(x) if gradient is None else gradient


def reaches_other_leaves(outputs: Sequence[Tensor], x: Tensor) -> bool:
    """Whether the outputs depend on any tensor that requires a gradient, other than x."""
    if any(output.is_leaf and output.requires_grad and output is not x for output in outputs):
        return True
    waiting, seen = [output.grad_fn for output in outputs], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if getattr(node, "variable", x) is not x:
                return True
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return False


def for_each(function: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
    if len(seeds) > 4:
        chunk = max(1, _ELEMENTS_PER_CHUNK // seeds[0].numel())
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(function, chunk_size=chunk)(seeds)
        except RuntimeError:  # some backward formulas cannot be vmapped
            pass
    return torch.stack([function(seed) for seed in seeds])


class Pushforward:
    """v -> J v, as the derivative of the linear map u -> J' u."""

    def __init__(self, output: Tensor, x: Tensor) -> None:
        self.dummy = leaf(torch.zeros_like(output))
        self.pulled = pull([output], x, [self.dummy], graph=True)

    def __call__(self, v: Tensor) -> Tensor:
        return pull([self.pulled], self.dummy, [v])


def row_norms(output: Tensor, x: Tensor, unit: Tensor | None) -> Tensor:
    """An estimate of the norm of each row of J diag(unit)."""
    directions = probes(4, x.shape[-1], x).expand(-1, len(x), -1)
    images = for_each(Pushforward(output, x), directions if unit is None else directions * unit)
    return images.square().mean(0).sqrt()


def gradient_is_wrong(
    function: Callable[[Tensor], Tensor], start: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Per instance: whether autograd misses part of the change over a step, and if there was any.

    The true change lies between the slopes at the two ends, across a kink too.
    """
    ends = leaf(start), leaf(start + step)
    with torch.enable_grad():
        values = [function(end) for end in ends]
    step = (ends[1] - ends[0]).detach()
    change = (values[1] - values[0]).detach()
    noise = 1e3 * torch.finfo(start.dtype).eps * values[0].detach().abs()
    usable = change.abs() > noise
    weights = torch.where(usable, 1 / change, 0) / usable.sum(-1, keepdim=True).clamp(min=1)
    slopes = [
        dot(pull([value], end, [weights]), step) for value, end in zip(values, ends, strict=True)
    ]
    low, high = torch.minimum(*slopes), torch.maximum(*slopes)
    slack = 0.05 + (high - low)
    return usable.any(-1) & ((low > 1 + slack) | (high < 1 - slack)), usable.any(-1)
