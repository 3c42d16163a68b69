"""Functions that torch computes in one step, written out so that tracing sees their kinks.

Each takes the arguments of its original, and returns None for a call that it leaves to torch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn import functional


def _reduced(losses: Tensor, reduction: str) -> Tensor | None:
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum() if reduction == "sum" else None


def _l1_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Any:
    return _reduced((input - target).abs(), reduction)


def _smooth_l1_loss(input: Tensor, target: Tensor, reduction: str = "mean", beta: float = 1) -> Any:
    return _l1_loss(input, target, reduction) if beta == 0 else None


def _hinge_embedding_loss(
    input: Tensor, target: Tensor, margin: float = 1, reduction: str = "mean"
) -> Any:
    return _reduced(input * (target != -1) + (margin - input).relu() * (target != 1), reduction)


def _margin_ranking_loss(
    input1: Tensor, input2: Tensor, target: Tensor, margin: float = 0, reduction: str = "mean"
) -> Any:
    return _reduced((margin - target * (input1 - input2)).relu(), reduction)


def _multi_margin_loss(
    input: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1,
    weight: Tensor | None = None,
    reduction: str = "mean",
) -> Any:
    classes, label = input.shape[-1], target.reshape(*input.shape[:-1], 1)
    others = torch.arange(classes - 1, device=input.device)
    others = others + (others >= label)
    hinges = (margin - input.gather(-1, label) + input.gather(-1, others)).relu()
    losses = (hinges if p == 1 else hinges**p).sum(-1) / classes
    return _reduced(losses if weight is None else losses * weight[label[..., 0]], reduction)


def _multilabel_margin_loss(input: Tensor, target: Tensor, reduction: str = "mean") -> Any:
    classes = input.shape[-1]
    is_listed = (target >= 0).cumprod(-1)  # the labels end at the first negative one
    counts = torch.zeros_like(target).scatter_add(-1, target.clamp(min=0), is_listed)
    pairs = counts[..., :, None] * (counts == 0)[..., None, :]
    hinges = (1 - input[..., :, None] + input[..., None, :]).relu()
    return _reduced((hinges * pairs).sum((-2, -1)) / classes, reduction)


def _pairwise_distance(
    x1: Tensor, x2: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False
) -> Any:
    return vector_norm(x1 - x2 + eps, p, -1, keepdim)


def _pdist(input: Tensor, p: float = 2) -> Any:
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return vector_norm(input[first] - input[second], p, -1)


def _cdist(x1: Tensor, x2: Tensor, p: float = 2, compute_mode: str = "") -> Any:
    return vector_norm(x1[..., :, None, :] - x2[..., None, :, :], p, -1)


def _dist(input: Tensor, other: Tensor, p: float = 2) -> Any:
    return vector_norm(input - other, p)


def _std(
    input: Tensor,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    correction: float | None = None,
) -> Any:
    if isinstance(dim, bool):
        dim, unbiased = None, dim
    correction = int(unbiased) if correction is None else correction
    return input.var(dim, correction=correction, keepdim=keepdim).sqrt()


def _prelu(input: Tensor, weight: Tensor) -> Any:
    slopes = weight.reshape(-1, *[1] * (input.dim() - 2)) if weight.numel() > 1 else weight.sum()
    return slopes * input + (1 - slopes) * input.relu()


def _threshold(input: Tensor, threshold: float, value: float, inplace: bool = False) -> Any:
    return input.clamp(min=value) if value == threshold and not inplace else None


def _in_place(name: str) -> Callable[..., Any]:
    def write(input: Tensor, min: Any = None, max: Any = None) -> Any:
        limits = {"clamp": (min, max), "clip": (min, max), "clamp_min": (min,)}.get(name, ())
        return input.copy_(getattr(input.clone(), name)(*limits))

    return write


def _aminmax(input: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    dims = () if dim is None else dim
    return torch.return_types.aminmax((input.amin(dims, keepdim), input.amax(dims, keepdim)))


def _running(sign: int, input: Tensor, dim: int) -> Tensor:
    """The running maximum, or minimum, by the scan of Hillis and Steele."""
    values, reach = sign * input.movedim(dim, -1), 1
    while reach < values.shape[-1]:
        later = torch.maximum(values[..., reach:], values[..., :-reach])
        values, reach = torch.cat([values[..., :reach], later], -1), 2 * reach
    return sign * values.movedim(-1, dim)


def _cummax(input: Tensor, dim: int) -> Any:
    indices = input.argsort(dim=dim, stable=True).argsort(dim).cummax(dim).indices
    return torch.return_types.cummax((_running(1, input, dim), indices))


def _cummin(input: Tensor, dim: int) -> Any:
    indices = (-input).argsort(dim=dim, stable=True).argsort(dim).cummax(dim).indices
    return torch.return_types.cummin((_running(-1, input, dim), indices))


def _for_each_axis(setting: Any, count: int) -> list[Any]:
    listed = list(setting) if isinstance(setting, list | tuple) else [setting]
    return listed * count if len(listed) == 1 else listed


def _max_of_windows(input: Tensor, windows: list[list[list[int]]]) -> Tensor:
    """`windows` lists the places in each window, for each of the last axes."""
    for along in windows:
        width = max(map(len, along))
        # A short window repeats an entry, which leaves its maximum alone.
        places = [window + window[-1:] * (width - len(window)) for window in along]
        input = input.movedim(-len(windows), -1)[..., torch.tensor(places)]
        input = input.movedim(-2, -len(windows) - 1)
    return input.amax(list(range(-len(windows), 0)))


def _max_pool(axes: int) -> Callable[..., Any]:
    def pool(
        input: Tensor,
        kernel_size: Any,
        stride: Any = None,
        padding: Any = 0,
        dilation: Any = 1,
        ceil_mode: bool = False,
        return_indices: bool = False,
    ) -> Any:
        if return_indices:
            return None
        settings = kernel_size, stride or kernel_size, padding, dilation
        original = getattr(functional, f"max_pool{axes}d")
        counts = original(torch.zeros(input.shape), *settings, ceil_mode).shape[-axes:]
        windows = []
        for size, count, width, step, margin, gap in zip(
            input.shape[-axes:],
            counts,
            *map(partial(_for_each_axis, count=axes), settings),
            strict=True,
        ):
            starts = range(-margin, count * step - margin, step)
            spans = (range(start, start + width * gap, gap) for start in starts)
            windows.append([[place for place in span if 0 <= place < size] for span in spans])
        return _max_of_windows(input, windows)

    return pool


def _adaptive_max_pool(axes: int) -> Callable[..., Any]:
    def pool(input: Tensor, output_size: Any, return_indices: bool = False) -> Any:
        if return_indices:
            return None
        windows = []
        for size, wanted in zip(
            input.shape[-axes:], _for_each_axis(output_size, axes), strict=True
        ):
            count = wanted or size
            ends = [
                (i * size // count, ((i + 1) * size + count - 1) // count) for i in range(count)
            ]
            windows.append([list(range(start, stop)) for start, stop in ends])
        return _max_of_windows(input, windows)

    return pool


COMPOSITES: dict[Any, Callable[..., Any]] = {
    functional.l1_loss: _l1_loss,
    functional.smooth_l1_loss: _smooth_l1_loss,
    functional.hinge_embedding_loss: _hinge_embedding_loss,
    functional.margin_ranking_loss: _margin_ranking_loss,
    functional.multi_margin_loss: _multi_margin_loss,
    functional.multilabel_margin_loss: _multilabel_margin_loss,
    functional.pairwise_distance: _pairwise_distance,
    functional.pdist: _pdist,
    functional.prelu: _prelu,
    functional.threshold: _threshold,
    torch.cdist: _cdist,
}
for _axes in (1, 2, 3):
    COMPOSITES[getattr(functional, f"max_pool{_axes}d")] = _max_pool(_axes)
    COMPOSITES[getattr(functional, f"adaptive_max_pool{_axes}d")] = _adaptive_max_pool(_axes)
for _home in (torch, Tensor):
    for _name in ("abs", "relu", "clamp", "clip", "clamp_min"):
        COMPOSITES[getattr(_home, f"{_name}_")] = _in_place(_name)
    for _composite in (_dist, _std, _aminmax, _cummax, _cummin):
        COMPOSITES[getattr(_home, _composite.__name__.lstrip("_"))] = _composite
