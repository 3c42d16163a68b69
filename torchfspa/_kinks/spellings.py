"""The many ways to write a kink in torch, reduced to abs, relu, maximum, max and norm."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional

Dims = int | tuple[int, ...] | list[int] | None


class Kinks(Protocol):
    def neg(self, z: Tensor) -> Tensor: ...
    def abs(self, z: Tensor) -> Tensor: ...
    def relu(self, z: Tensor) -> Tensor: ...
    def maximum(self, a: Tensor, b: Tensor) -> Tensor: ...
    def max(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor: ...
    def norm(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor: ...


# Each function below returns None for a call that is no convex or concave kink.


def _abs(kinks: Kinks, input: Tensor) -> Any:
    return kinks.abs(input)


def _relu(kinks: Kinks, input: Tensor, inplace: bool = False) -> Any:
    return input.copy_(kinks.relu(input.clone())) if inplace else kinks.relu(input)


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
        return kinks.abs(x).sum(dim, keepdim)
    if ord == math.inf:
        return kinks.max(kinks.abs(x), dim, keepdim)
    return kinks.norm(x, dim, keepdim) if ord in (2, "fro", None) else None


def _norm(kinks: Kinks, input: Tensor, p: Any = 2, dim: Dims = None, keepdim: bool = False) -> Any:
    return _vector_norm(kinks, input, p, dim, keepdim)


def _linalg_norm(
    kinks: Kinks, input: Tensor, ord: Any = None, dim: Dims = None, keepdim: bool = False
) -> Any:
    axes = input.dim() if dim is None else 1 if isinstance(dim, int) else len(dim)
    if axes > 1 and ord not in (None, "fro"):
        return None
    return _vector_norm(kinks, input, ord, dim, keepdim)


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
    (_linalg_norm, [torch.linalg.norm]),
]
_SPELLINGS = {function: rewrite for rewrite, functions in _FAMILIES for function in functions}
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}


def rewrite(kinks: Kinks, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The call's result computed through `kinks`, or None if the call is not a known kink."""
    spelling = _SPELLINGS.get(function)
    if spelling is None:
        return None
    named = {_NUMPY_NAMES.get(k, k): v for k, v in kwargs.items() if v is not None}
    code = spelling.__code__
    if not named.keys() <= set(code.co_varnames[: code.co_argcount]):
        return None
    return spelling(kinks, *args, **named)
