"""A choice between two branches, where it is provably their maximum or their minimum.

where(a > b, u, v) is max(u, v) if u - v = c (a - b) for some c > 0, and min(u, v) for c < 0. That
is shown by expanding both sides into sums of the same tensors, and never from x's values.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_OPERATION
from .nodes import CONVERSIONS, Kinks, Node, Sites, is_same, sites_of, unscaled

# The sign of the first operand less the second, where the comparison holds.
_COMPARISONS = {"gt": 1, "ge": 1, "greater": 1, "lt": -1, "le": -1, "less": -1}
# The data may have been rounded to float32, and the answer must not change when it is widened.
_ROUNDING = ULPS_OF_OPERATION * torch.finfo(torch.float32).eps

# A sum of tensors that depend on x, each with a constant factor. None stands for the number one.
Expansion = list[tuple[Tensor | None, Any]]


def rewrite_branch(kinks: Kinks, call: Node) -> Tensor | None:
    if (signed := _times_own_sign(kinks, call)) is not None:
        return kinks.abs(signed)
    choice = _choice(kinks, call)
    test = choice and kinks.intact(choice[0])
    if choice is None or test is None or test.name not in _COMPARISONS or len(test.args) != 2:
        return None
    _, chosen, other = choice
    sign = _COMPARISONS[test.name]
    margin = _expand(kinks, test.args[0], sign) + _expand(kinks, test.args[1], -sign)
    gain = _expand(kinks, chosen, 1) + _expand(kinks, other, -1)
    like = next((part for part in (chosen, other) if kinks.node(part)), None)
    if like is None or like.is_complex():
        return None
    direction = _sign_of_ratio(kinks, gain, margin, like)
    if direction is None or test.tensor.shape != like.shape:
        # A kink that steers the choice must keep its true value.
        kinks.sites = kinks.sites.difference(*(sites_of(kinks, side) for side in test.args))
        return None
    u, v = (torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in (chosen, other))
    return kinks.follow(lambda: torch.maximum(u, v) if direction > 0 else torch.minimum(u, v))


def seams_of(kinks: Kinks, masks: list[Node]) -> Sites:
    """Of the running operation's kinks, those whose argument also decides between its branches.

    The formula is then in pieces, as Huber's loss is, and a piece's kink need not be the whole's.
    """
    compared = [unscaled(kinks, z) for mask in masks for z in _compared(kinks, mask)]
    return frozenset(
        site
        for site in kinks.sites
        for operand in kinks.found[site].operands
        if any(is_same(kinks, unscaled(kinks, operand), z) for z in compared)
    )


def _compared(kinks: Kinks, node: Node | None, depth: int = 8) -> list[Tensor]:
    """The tensors whose values or sizes a mask was made from."""
    if node is None or not depth:
        return []
    if node.is_step:
        inputs = node.inputs[:1] if node.operation in CONVERSIONS else node.inputs
        return [z for one in inputs for z in _compared(kinks, kinks.node(one), depth - 1)]
    sized = [operand for site in node.sites for operand in kinks.found[site].operands]
    squared = node.inputs[:1] if node.name in ("square", "pow", "mul") else ()
    return [node.tensor, *sized, *squared]


def _times_own_sign(kinks: Kinks, call: Node) -> Tensor | None:
    """z, if the call is z * z.sign()."""
    if call.name != "mul" or len(call.args) != 2 or len(call.inputs) != 2:
        return None
    for z, other in (call.args, call.args[::-1]):
        node = kinks.intact(other)
        if node is not None and node.name == "sign" and is_same(kinks, node.args[0], z):
            return z
    return None


def _choice(kinks: Kinks, call: Node) -> tuple[Any, Any, Any] | None:
    """The condition, the value where it holds, and the value elsewhere."""
    args = call.args
    if call.kwargs or call.name not in ("where", "masked_fill", "mul"):
        return None
    is_mask = [isinstance(arg, Tensor) and arg.dtype == torch.bool for arg in args]
    if call.name == "where" and is_mask == [True, False, False]:
        return args[0], args[1], args[2]
    if is_mask == [False, True, False]:
        return (args[1], args[0], args[2]) if call.name == "where" else (args[1], args[2], args[0])
    if call.name == "mul" and sum(is_mask) == 1:
        return args[is_mask.index(True)], args[is_mask.index(False)], 0
    return None


def _expand(kinks: Kinks, value: Any, factor: Any, depth: int = 8) -> Expansion:
    """`depth` bounds the work, since a graph that reuses its nodes has exponentially many paths."""
    if kinks.node(value) is None:
        return [(None, factor * value)]
    node = kinks.intact(value) if depth else None
    if node is not None and (summands := node.summands()):
        parts = (_expand(kinks, part, sign * factor, depth - 1) for sign, part in summands)
        return [term for part in parts for term in part]
    if node is not None and (scaled := node.scaled()):
        return _expand(kinks, scaled[0], factor * scaled[1], depth - 1)
    return [(value, factor)]


@dataclass
class _Factors:
    """Of one tensor, in the gain and in the margin."""

    tensor: Tensor | None
    gain: list[Tensor]
    margin: list[Tensor]


def _sign_of_ratio(kinks: Kinks, gain: Expansion, margin: Expansion, like: Tensor) -> int | None:
    """The sign of c, if gain = c * margin with one sign for all entries."""
    zero, table = like.new_zeros(()), list[_Factors]()
    for terms in (margin, gain):
        for tensor, factor in terms:
            row = next((row for row in table if is_same(kinks, row.tensor, tensor)), None)
            if row is None:
                table.append(row := _Factors(tensor, [zero], [zero]))
            factor = torch.as_tensor(factor, dtype=like.dtype, device=like.device).detach()
            (row.gain if terms is gain else row.margin).append(factor)
    pivot = next((row for row in table if row.tensor is not None and len(row.margin) > 1), None)
    if pivot is None:
        return None
    ratio = sum(pivot.gain, zero) / sum(pivot.margin, zero)
    for row in table:
        parts = [*row.gain, *(-ratio * factor for factor in row.margin)]
        if not (sum(parts, zero).abs() <= _ROUNDING * sum(map(abs, parts), zero)).all():
            return None
    return 1 if (ratio >= 0).all() else -1 if (ratio <= 0).all() else None
