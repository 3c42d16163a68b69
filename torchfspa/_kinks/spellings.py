"""The many ways to write a kink in torch, reduced to abs, relu, maximum, max and norm."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .composites import COMPOSITES
from .nodes import Dims, Kinks, axes_of, kept_shape

# Each function below returns None for a call that is no convex or concave kink.


def _abs(kinks: Kinks, input: Tensor) -> Any:
    return kinks.abs(input)


def _relu(kinks: Kinks, input: Tensor, inplace: bool = False) -> Any:
    return kinks.follow(lambda: input.copy_(input.clone().relu())) if inplace else kinks.relu(input)


def _leaky_relu(
    kinks: Kinks, input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Any:
    return None if inplace else negative_slope * input + (1 - negative_slope) * kinks.relu(input)


def _maximum(kinks: Kinks, input: Tensor, other: Tensor) -> Any:
    return kinks.maximum(input, other)


def _minimum(kinks: Kinks, input: Tensor, other: Tensor) -> Any:
    return kinks.neg(kinks.maximum(kinks.neg(input), kinks.neg(other)))


def _clamp(kinks: Kinks, input: Tensor, min: Any = None, max: Any = None) -> Any:
    if max is None:
        return min + kinks.relu(input - min)
    return max - kinks.relu(max - input) if min is None else None


def _clamp_max(kinks: Kinks, input: Tensor, max: Any) -> Any:
    return _clamp(kinks, input, max=max)


def _amax(kinks: Kinks, input: Tensor, dim: Dims = None, keepdim: bool = False) -> Any:
    return kinks.max(input, dim, keepdim)


def _amin(kinks: Kinks, input: Tensor, dim: Dims = None, keepdim: bool = False) -> Any:
    return kinks.neg(kinks.max(kinks.neg(input), dim, keepdim))


def _max(kinks: Kinks, input: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    if isinstance(dim, Tensor):
        return kinks.maximum(input, dim)
    values = kinks.max(input, dim, keepdim)
    return values if dim is None else torch.return_types.max((values, input.argmax(dim, keepdim)))


def _min(kinks: Kinks, input: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    if isinstance(dim, Tensor):
        return _minimum(kinks, input, dim)
    values = _amin(kinks, input, dim, keepdim)
    return values if dim is None else torch.return_types.min((values, input.argmin(dim, keepdim)))


def _topk(
    kinks: Kinks, input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Any:
    if k != 1:
        return None
    return torch.return_types.topk((_max if largest else _min)(kinks, input, dim, True))


def _vector_norm(
    kinks: Kinks, x: Tensor, ord: Any = 2, dim: Dims = None, keepdim: bool = False
) -> Any:
    if ord == 1:
        return kinks.follow(lambda: x.abs().sum(dim, keepdim))
    if ord == math.inf:
        return kinks.follow(lambda: x.abs().amax(() if dim is None else dim, keepdim))
    return kinks.norm(x, dim, keepdim, ord) if ord > 1 else None


def _matrix_norm(
    kinks: Kinks, input: Tensor, ord: Any = "fro", dim: Any = (-2, -1), keepdim: bool = False
) -> Any:
    if ord == "fro":
        return kinks.norm(input, dim, keepdim)
    if ord not in ("nuc", 1, 2, math.inf):
        return None

    def compute() -> Tensor:
        matrix = input.movedim(tuple(dim), (-2, -1))
        if ord == "nuc":
            value = torch.linalg.svdvals(matrix).sum(-1)
        elif ord == 2:
            value = torch.linalg.svdvals(matrix)[..., 0]
        else:
            value = matrix.abs().sum(-2 if ord == 1 else -1).amax(-1)
        return value.reshape(kept_shape(input, axes_of(dim, input))) if keepdim else value

    return kinks.follow(compute)


def _norm(kinks: Kinks, input: Tensor, p: Any = 2, dim: Dims = None, keepdim: bool = False) -> Any:
    if p == "nuc":
        return _linalg_norm(kinks, input, p, dim, keepdim)
    return _vector_norm(kinks, input, 2 if p in ("fro", None) else p, dim, keepdim)


def _linalg_norm(
    kinks: Kinks, input: Tensor, ord: Any = None, dim: Dims = None, keepdim: bool = False
) -> Any:
    if ord is None:
        return kinks.norm(input, dim, keepdim)
    count = len(axes_of(dim, input))
    if count == 2:
        return _matrix_norm(kinks, input, ord, dim or (0, 1), keepdim)
    is_valid = count == 1 and not isinstance(ord, str)
    return _vector_norm(kinks, input, ord, dim, keepdim) if is_valid else None


def _hypot(kinks: Kinks, input: Tensor, other: Tensor) -> Any:
    return kinks.norm(torch.stack(torch.broadcast_tensors(input, other), -1), -1, False)


def _both(*names: str) -> list[Any]:
    return [getattr(home, name) for home in (torch, Tensor) for name in names]


_FAMILIES: list[tuple[Callable[..., Any], list[Any]]] = [
    (_abs, [*_both("abs", "absolute"), Tensor.__abs__]),
    (_relu, [*_both("relu"), functional.relu]),
    (_leaky_relu, [functional.leaky_relu]),
    (_maximum, _both("maximum", "fmax")),
    (_minimum, _both("minimum", "fmin")),
    (_clamp, _both("clamp", "clip", "clamp_min")),
    (_clamp_max, _both("clamp_max")),
    (_amax, _both("amax")),
    (_amin, _both("amin")),
    (_max, _both("max")),
    (_min, _both("min")),
    (_topk, _both("topk")),
    (_norm, _both("norm")),
    (_hypot, _both("hypot")),
    (_vector_norm, [torch.linalg.vector_norm]),
    (_matrix_norm, [torch.linalg.matrix_norm]),
    (_linalg_norm, [torch.linalg.norm]),
]
_SPELLINGS = {function: rewrite for rewrite, functions in _FAMILIES for function in functions}
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}


def rewrite(kinks: Kinks, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The call's result computed through `kinks`, or None if the call is not a known kink."""
    spelling = _SPELLINGS.get(function) or COMPOSITES.get(function)
    if spelling is None:
        return None
    named = {_NUMPY_NAMES.get(k, k): v for k, v in kwargs.items() if v is not None}
    code, is_composite = spelling.__code__, function in COMPOSITES
    parameters = code.co_varnames[0 if is_composite else 1 : code.co_argcount]
    if len(args) > len(parameters) or not named.keys() <= set(parameters):
        return None
    if is_composite:
        return kinks.follow(lambda: spelling(*args, **named))
    return spelling(kinks, *args, **named)
