"""Kinks that are spelled in two steps: order the entries or the eigenvalues, then take one end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

_SPECTRA = ("linalg_eigvalsh", "linalg_eigh")
# The signs of an operation's first and second operands.
_SIGNS = {"neg": (-1, 0), "add": (1, 1), "sub": (1, -1), "rsub": (-1, 1)}
_SIGNS |= {f"__{name}__": signs for name, signs in _SIGNS.items()} | {"__radd__": (1, 1)}
ORDERINGS = (*_SPECTRA, "sort", "topk")
_REDUCTIONS = ("sum", "mean", "amax", "amin", "max", "min")


@dataclass
class Extremes:
    """factor times the sum of the `count` largest, or smallest, entries or eigenvalues."""

    source: Tensor  # the entries along its last dimension, or the matrix
    is_spectrum: bool
    largest: bool
    count: int
    factor: float
    shape: tuple[int, ...]


@dataclass
class _Ordered:
    source: Tensor
    is_spectrum: bool
    ranks: range  # of the entries along the last dimension, from 0 for the smallest
    size: int


def extremes(
    node_of: Callable[[Any], Any], name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Extremes | None:
    """What the call computes, if it is such a kink."""
    if (name != "__getitem__" and name not in _REDUCTIONS) or not args:
        return None
    ordered = _ordered(node_of, args[0])
    if ordered is None:
        return None
    if name == "__getitem__":
        ranks, factor, shape = (
            _indexed(ordered.ranks, args[0], args[1]),
            1.0,
            args[0][args[1]].shape,
        )
        if ranks is None or len(ranks) != 1:
            return None
    else:
        dim = args[1] if len(args) > 1 else kwargs.get("dim", 0 if args[0].dim() == 1 else None)
        if not isinstance(dim, int) or dim % args[0].dim() != args[0].dim() - 1:
            return None
        ranks, factor = ordered.ranks, 1 / len(ordered.ranks) if name == "mean" else 1.0
        if name not in ("sum", "mean"):
            end = max(ranks) if "max" in name else min(ranks)
            ranks = range(end, end + 1)
        plain = getattr(torch, name)(*args, **kwargs)
        shape = (plain if isinstance(plain, Tensor) else plain[0]).shape
    largest, count = max(ranks) == ordered.size - 1, len(ranks)
    if abs(ranks.step) > 1 or largest == (min(ranks) == 0) or (ordered.is_spectrum and count > 1):
        return None
    return Extremes(ordered.source, ordered.is_spectrum, largest, count, factor, tuple(shape))


def whole_spectrum(node_of: Callable[[Any], Any], tensor: Tensor) -> tuple[Tensor, int] | None:
    """If the tensor lists all eigenvalues of a matrix: that matrix, and the largest one's place."""
    ordered = _ordered(node_of, tensor)
    if ordered is None or not ordered.is_spectrum or not 1 < len(ordered.ranks) == ordered.size:
        return None
    return ordered.source, ordered.ranks.index(ordered.size - 1)


def _moved(inner: _Ordered | None, sign: int, shift: Any) -> _Ordered | None:
    """The same for sign * entries + shift, if the shift is one for all of them."""
    if inner is None or (isinstance(shift, Tensor) and shift.shape[-1:] not in ((), (1,))):
        return None
    source, ranks, last = sign * inner.source, inner.ranks, inner.size - 1
    if sign < 0:
        ranks = range(last - ranks.start, last - ranks.stop, -ranks.step)
    if inner.is_spectrum:
        shift = (shift + torch.zeros_like(source[..., 0])).diag_embed()
    return replace(inner, source=source + shift, ranks=ranks)


def _indexed(ranks: range, tensor: Tensor, index: Any) -> range | None:
    """The ranks that remain, if the index touches only the last dimension."""
    *before, last = index if isinstance(index, tuple) else (index,)
    whole = all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in before)
    if not whole or not (any(part is ... for part in before) or len(before) == tensor.dim() - 1):
        return None
    if isinstance(last, int):
        return range(ranks[last], ranks[last] + 1)
    return (ranks[last] or None) if isinstance(last, slice) else None


def _ordered(node_of: Callable[[Any], Any], tensor: Any) -> _Ordered | None:
    node = node_of(tensor)
    if node is None or not node.is_ordered or node.version != tensor._version:
        return None
    if not node.args or not isinstance(source := node.args[0], Tensor):
        return None
    if node.operation in _SIGNS and not node.kwargs and source.shape == tensor.shape:
        sign, other = _SIGNS[node.operation]
        shift = other * node.args[1] if other else 0
        return (
            None
            if other and node_of(node.args[1])
            else _moved(_ordered(node_of, source), sign, shift)
        )
    if node.operation == "__getitem__":
        inner = _ordered(node_of, source)
        ranks = inner and _indexed(inner.ranks, source, node.args[1])
        return (
            replace(inner, ranks=ranks)
            if inner and ranks and tensor.dim() == source.dim()
            else None
        )
    size = source.shape[-1] if source.dim() else 0
    if node.operation in _SPECTRA and tensor.dim() < source.dim():
        upper = dict(zip(["UPLO"], node.args[1:], strict=False), **node.kwargs).get("UPLO") == "U"
        half = (source.mT if upper else source).tril()  # torch reads one triangle
        return _Ordered(half + half.tril(-1).mT, True, range(size), size)
    names = {"sort": ("dim", "descending"), "topk": ("k", "dim", "largest", "sorted")}
    if node.operation not in names:
        return None
    given = dict(zip(names[node.operation], node.args[1:], strict=False), **node.kwargs)
    if given.get("dim", -1) % source.dim() != source.dim() - 1:
        return None
    descending = given.get("largest", True) if node.operation == "topk" else given.get("descending")
    ranks = range(size - 1, -1, -1) if descending else range(size)
    return _Ordered(source, False, ranks[: given.get("k")], size)
