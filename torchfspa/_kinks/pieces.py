"""Recover the smooth pieces of a constraint whose last step is a max."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .nodes import Node
from .ordered import largest_of_spectrum
from .trace import Trace

_RESHAPES = ("unsqueeze", "squeeze", "view", "reshape", "flatten", "clone", "to")
_JOINS = ("cat", "concat", "stack")
_SUMS = {"add": 1, "__add__": 1, "__radd__": 1, "sub": -1, "__sub__": -1}
_PRODUCTS = ("mul", "__mul__", "__rmul__", "div", "__truediv__")


@dataclass
class Pieces:
    """A tensor's entries as maxima: entry j is the largest of values[:, owner == j]."""

    values: Tensor
    owner: Tensor
    sites: frozenset[int]  # the kinks that remain inside the values
    opened: bool = True


def recover(trace: Trace, tensor: Tensor, descend: bool = True) -> Pieces:
    """Walk back from `tensor` through the operations that commute with a max."""
    node = trace.node(tensor)
    # A write through a view changes the tensor, and leaves no node of its own.
    descend = descend and node is not None and node.is_current
    if descend and node is not None and node.sites and not node.kwargs.keys() - {"dim"}:
        pieces = _open(trace, node)
        if pieces is not None and pieces.opened:
            return pieces
    values = tensor.reshape(trace.size, -1)
    owner = torch.arange(values.shape[-1], device=values.device)
    return Pieces(values, owner, _sites(trace, tensor), opened=False)


def recover_rows(trace: Trace, tensor: Tensor) -> Pieces:
    """`recover` for a constraint, where all eigenvalues are below zero if the largest is."""
    node = trace.node(tensor)
    if node is None or not node.is_ordered or not node.is_current:
        return recover(trace, tensor)
    pieces = None
    if (found := largest_of_spectrum(trace, tensor)) is not None:
        value, place, sites = found
        return Pieces(
            value.reshape(trace.size, -1), _entries(trace, tensor)[..., place].flatten(), sites
        )
    if node.operation in _RESHAPES:
        pieces = recover_rows(trace, node.args[0])
    elif node.operation in _JOINS and node.args and not node.kwargs.keys() - {"dim"}:
        pieces = _open_concatenation(trace, node, recover_rows)
    return pieces if pieces is not None and pieces.opened else recover(trace, tensor)


def _sites(trace: Trace, value: object) -> frozenset[int]:
    node = trace.node(value)
    return node.sites if node else frozenset()


def _open(trace: Trace, node: Node) -> Pieces | None:
    operation, args, result = node.operation, node.args, node.tensor
    if operation == "kink maximum":
        return _largest_of(trace, args, result)
    if operation == "kink max":
        return _open_max(trace, args[0], args[1], result)
    if operation == "kink abs":
        inner = recover(trace, args[0])
        if inner.opened:
            return None
        return _join([inner, Pieces(-inner.values, inner.owner, inner.sites)])
    if operation in ("neg", "__neg__"):
        original = _before_negation(trace, args[0])
        return None if original is None else recover(trace, original)
    if operation in ("rsub", "__rsub__") and len(args) == 2:
        return _open_sum(trace, args[1], args[0], -1, result)
    if operation in _SUMS and len(args) == 2:
        return _open_sum(trace, args[0], args[1], _SUMS[operation], result)
    if operation in _PRODUCTS and len(args) == 2:
        return _open_product(trace, args[0], args[1], operation, result)
    if operation in _JOINS and args:
        return _open_concatenation(trace, node, recover)
    if operation == "__getitem__":
        index = args[1] if isinstance(args[1], tuple) else (args[1],)
        keeps_all = all(
            part is None or part is ... or (isinstance(part, slice) and part == slice(None))
            for part in index
        )
        return recover(trace, args[0]) if keeps_all else None
    return recover(trace, args[0]) if operation in _RESHAPES else None


def _before_negation(trace: Trace, value: object) -> Tensor | None:
    """A min is recorded as a negated max, so subtracting it leaves that max."""
    node = trace.node(value)
    return node.args[0] if node is not None and node.operation in ("neg", "__neg__") else None


def _join(parts: list[Pieces], opened: bool = True) -> Pieces:
    values = torch.cat([part.values for part in parts], -1)
    owner = torch.cat([part.owner for part in parts])
    return Pieces(values, owner, frozenset().union(*(part.sites for part in parts)), opened)


def _entries(trace: Trace, tensor: Tensor) -> Tensor:
    """Each entry's position within its instance."""
    shape = tensor.shape if trace.size == 1 else tensor.shape[len(trace.batch) :]
    return torch.arange(shape.numel(), device=tensor.device).reshape(shape)


def _largest_of(trace: Trace, operands: tuple[Tensor, ...], result: Tensor) -> Pieces | None:
    if any(operand.numel() != result.numel() for operand in operands):
        return None
    return _join([recover(trace, operand) for operand in operands])


def _open_max(trace: Trace, z: Tensor, dims: list[int], result: Tensor) -> Pieces | None:
    source = trace.node(z)
    if source is not None and source.operation == "stack" and dims == [_axis(source)]:
        return _largest_of(trace, source.args[0], result)
    leading = 0 if trace.size == 1 else len(trace.batch)
    if not trace.is_batched(z.shape) or min(dims, default=0) < leading:
        return None
    shape = [1 if axis in dims else size for axis, size in enumerate(z.shape)][leading:]
    target = _entries(trace, result).reshape(shape).expand(z.shape[leading:]).flatten()
    inner = recover(trace, z)
    return Pieces(inner.values, target[inner.owner], inner.sites)


def _open_sum(trace: Trace, a: object, b: object, sign: int, result: Tensor) -> Pieces | None:
    if sign < 0 and _sites(trace, b) and (original := _before_negation(trace, b)) is not None:
        b, sign = original, 1
    if sign > 0 and _sites(trace, b):
        a, b = b, a
    # With kinks in both terms every piece would still hold one, so nothing is gained.
    if _sites(trace, b) or not isinstance(a, Tensor) or a.shape != result.shape:
        return None
    inner = recover(trace, a)
    inner.values = torch.add(inner.values, _spread(trace, b, result, inner), alpha=sign)
    return inner


def _open_product(
    trace: Trace, a: object, b: object, operation: str, result: Tensor
) -> Pieces | None:
    if "mul" in operation and trace.node(a) is None:
        a, b = b, a
    if trace.node(b) or not isinstance(a, Tensor) or a.shape != result.shape:
        return None
    inner = recover(trace, a)
    factor = _spread(trace, b, result, inner)
    if not inner.opened or not (factor > 0).all():
        return None
    inner.values = inner.values * factor if "mul" in operation else inner.values / factor
    return inner


def _spread(trace: Trace, operand: object, result: Tensor, pieces: Pieces) -> Tensor:
    tensor = torch.as_tensor(operand, dtype=result.dtype, device=result.device)
    if tensor.dim() == 0:
        return tensor
    return tensor.expand_as(result).reshape(trace.size, -1)[:, pieces.owner]


def _axis(node: Node) -> int:
    dim = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim", 0)
    return int(dim) % node.tensor.dim()


def _open_concatenation(
    trace: Trace, node: Node, of_part: Callable[[Trace, Tensor], Pieces]
) -> Pieces | None:
    if _axis(node) != node.tensor.dim() - 1:
        return None
    widths = [1 if node.operation == "stack" else part.shape[-1] for part in node.args[0]]
    places = _entries(trace, node.tensor).split(widths, -1)
    parts = [of_part(trace, part) for part in node.args[0]]
    for part, place in zip(parts, places, strict=True):
        part.owner = place.flatten()[part.owner]
    return _join(parts, any(part.opened for part in parts))
