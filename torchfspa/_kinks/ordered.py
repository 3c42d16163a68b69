"""Kinks that are spelled in two steps: order some values, then take or add up those at one end."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import sets
from .nodes import Kinks, Node, Sites, axes_of
from .rankings import Ranking, ranking_of, selected, weighted

_REDUCTIONS = ("sum", "mean", "amax", "amin", "max", "min")
_PRODUCTS = ("matmul", "dot", "inner")


def rewrite_ordered(kinks: Kinks, function: Any, call: Node) -> Any:
    """The call's result, if it is such a kink."""
    if not call.is_ordered or len(call.inputs) != 1 or not call.args:
        return None
    if call.name not in ("getitem", "cumsum", *_REDUCTIONS, *_PRODUCTS):
        return None
    tensor = call.inputs[0]
    if (ranking := ranking_of(kinks, tensor)) is None:
        return None
    if call.name in _REDUCTIONS:
        return _reduction(kinks, function, call, ranking)
    if call.name == "cumsum":
        return _running_sums(kinks, call, ranking)
    if call.name == "getitem":
        part = selected(ranking, tensor, call.args[1])
        value = _total(kinks, part) if part and len(part.ranks) == 1 else None
        value = None if value is None else value.movedim(-1, ranking.axis)
    else:
        other = call.args[-1] if call.args[0] is tensor else call.args[0]
        is_along = ranking.axis == -1 and (call.args[0] is tensor or tensor.dim() == 1)
        fits = is_along and other is not tensor and other.shape == tensor.shape[-1:]
        part = weighted(ranking, tensor, other) if fits else None
        value = None if part is None else _total(kinks, part)
    return None if value is None else value.reshape(function(*call.args, **call.kwargs).shape)


def largest_of_spectrum(kinks: Kinks, tensor: Tensor) -> tuple[Tensor, int, Sites] | None:
    """If the tensor lists a whole spectrum: its largest entry, a place for that, and its kinks."""
    ranking = ranking_of(kinks, tensor)
    if ranking is None or not ranking.is_spectrum or not 1 < len(ranking.ranks) == ranking.size:
        return None
    end = _extreme(ranking, True)
    if end is None or (value := _total(kinks, end)) is None:
        return None
    return value, ranking.ranks.index(end.ranks[0]), kinks.sites


def _extreme(ranking: Ranking, largest: bool) -> Ranking | None:
    if ranking.weights is not None:
        return None
    rank = min(ranking.ranks) if largest == (ranking.factor > 0) else max(ranking.ranks)
    return replace(ranking, ranks=range(rank, rank + 1))


def _reduction(kinks: Kinks, function: Any, call: Node, ranking: Ranking) -> Any:
    tensor, given = call.args[0], call.named("dim", "keepdim")
    if given.keys() - {"dim", "keepdim"} or isinstance(given.get("dim"), Tensor):
        return None
    if tensor.dim() + ranking.axis not in axes_of(given.get("dim"), tensor):
        return None
    part = ranking if call.name in ("sum", "mean") else _extreme(ranking, "max" in call.name)
    if part is None or (total := _total(kinks, part)) is None:
        return None
    total = total.movedim(-1, ranking.axis) / (len(part.ranks) if call.name == "mean" else 1)
    plain = function(*call.args, **call.kwargs)
    if not isinstance(plain, Tensor):
        return type(plain)((total.reshape(plain.values.shape), plain.indices))
    if plain.numel() == total.numel():
        return total.reshape(plain.shape)
    kinks.keep("rewritten", (), total)  # the reduction goes on over the other axes
    return kinks.follow(lambda: function(total, *call.args[1:], **call.kwargs))


def _running_sums(kinks: Kinks, call: Node, ranking: Ranking) -> Tensor | None:
    given, count = call.named("dim"), len(ranking.ranks)
    if given.keys() != {"dim"} or not (ranking.is_plain and ranking.is_sorted and count):
        return None
    if axes_of(given["dim"], call.args[0]) != axes_of(ranking.axis, call.args[0]):
        return None
    counts = tuple(range(1, count + 1))
    if ranking.ranks == range(count):
        return _partial_sums(kinks, ranking, counts).movedim(-1, ranking.axis)
    if ranking.ranks == range(ranking.size)[::-1][:count] and not ranking.of_sizes:
        mirrored = replace(ranking, source=-ranking.source)
        return -_partial_sums(kinks, mirrored, counts).movedim(-1, ranking.axis)
    return None


def _total(kinks: Kinks, ranking: Ranking) -> Tensor | None:
    """The sum of the ranking's entries, (..., 1), if that is a convex or a concave kink."""
    value = _sum_at_end(kinks, ranking) if ranking.weights is None else _weighted(kinks, ranking)
    return None if value is None else ranking.factor * value + len(ranking.ranks) * ranking.shift


def _sum_at_end(kinks: Kinks, ranking: Ranking) -> Tensor | None:
    count = len(ranking.ranks)
    is_linear = count == ranking.size and not ranking.of_sizes
    if not count or is_linear:
        return None
    if max(ranking.ranks) == count - 1:
        return _partial_sums(kinks, ranking, (count,))
    if min(ranking.ranks) == ranking.size - count and not ranking.of_sizes:
        return -_partial_sums(kinks, replace(ranking, source=-ranking.source), (count,))
    return None


def _weighted(kinks: Kinks, ranking: Ranking) -> Tensor | None:
    """sum w_k z_k = sum (w_k - w_{k+1}) S_k, where S_k adds up the k largest of the z_k."""
    ranks, source = ranking.ranks, ranking.source
    assert ranking.weights is not None
    if ranking.weights.shape[-1] == 1:
        value = _sum_at_end(kinks, ranking)
        return None if value is None else ranking.weights * value
    if abs(ranks.step) > 1:
        return None
    weights = ranking.weights if ranks.step > 0 else ranking.weights.flip(-1)
    weights = pad(weights.to(source.dtype), (min(ranks), ranking.size - max(ranks)))
    steps = weights[..., :-1] - weights[..., 1:]
    # The sum of all values is linear, unless they are sizes.
    first, last = max(min(ranks), 1), min(max(ranks) + 1, ranking.size - (not ranking.of_sizes))
    kinked = steps[..., first - 1 : last]
    if not ((kinked >= 0).all() or (kinked <= 0).all()):
        return None
    value = (kinked * _partial_sums(kinks, ranking, tuple(range(first, last + 1)))).sum(-1, True)
    if ranking.of_sizes:
        return value
    entries = source.diagonal(dim1=-2, dim2=-1) if ranking.is_spectrum else source
    return value + steps[..., -1:] * entries.sum(-1, True) / ranking.copies


def _partial_sums(kinks: Kinks, ranking: Ranking, counts: tuple[int, ...]) -> Tensor:
    """For each count, along the last dimension, the sum of that many of the largest values."""
    z, copies = ranking.source, ranking.copies
    if ranking.is_spectrum:
        if counts == (1,) and (ranking.is_mirrored or not ranking.of_sizes):
            kind, copies = sets.EIGENVALUE, 1  # the largest is the same however often it occurs
        else:
            repeated = tuple(copies * count for count in counts)
            kind = sets.sums_of_eigenvalues(repeated, ranking.of_sizes)
        z = z.flatten(-2)
    else:
        kind = sets.sums_of_largest(counts)
    kinks.sites = ranking.sites
    return kinks.site(kind, torch.stack([z] * len(counts), -2)) / copies
