"""Run a user's function while watching the operations that depend on x."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import sets
from .ordered import ORDERINGS, extremes, whole_spectrum
from .spellings import Dims, rewrite

# Given a kink's number, its set and its argument (batch, groups, k): its value, or None to keep it.
Replace = Callable[[int, sets.DualSet, Tensor], Tensor | None]


@dataclass
class Node:
    tensor: Tensor  # held so that its id is not reused
    operation: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    sites: frozenset[int]  # the kinks that it depends on
    is_ordered: bool = False  # it depends on sorted entries or on eigenvalues
    version: int = field(init=False)

    def __post_init__(self) -> None:
        self.version = self.tensor._version


class Trace(TorchFunctionMode):
    def __init__(self, x: Tensor, replace: Replace | None = None) -> None:
        super().__init__()
        self.batch = tuple(x.shape[:-1])
        self.size = math.prod(self.batch)
        self.kinds: list[sets.DualSet] = []
        self._nodes = {id(x): Node(x, "x", (), {}, frozenset())}
        self._replace = replace
        self._sites: frozenset[int] = frozenset()

    def node(self, value: Any) -> Node | None:
        """How `value` was computed, if it depends on x."""
        return self._nodes.get(id(value))

    def is_batched(self, shape: tuple[int, ...]) -> bool:
        return self.size == 1 or shape[: len(self.batch)] == self.batch

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        parents = [
            node
            for arg in (*args, *kwargs.values())
            for value in (arg if isinstance(arg, list | tuple) else (arg,))
            if (node := self._nodes.get(id(value)))
        ]
        if not parents:
            return func(*args, **kwargs)
        self._sites = frozenset().union(*(parent.sites for parent in parents))
        name = getattr(func, "__name__", "")
        result, operation = self._of_ordered(name, args, kwargs), "rewritten"
        if result is None:
            result = rewrite(self, func, args, kwargs)
        if result is None and _power(name, args) == 2:
            result = self._square_of_kink(parents[0])
        if result is None and _power(name, args) == 0.5:
            result = self._root_of_squares(parents[0])
        if result is None:
            result, operation = func(*args, **kwargs), name
        is_ordered = operation in ORDERINGS or any(parent.is_ordered for parent in parents)
        written = args[0] if operation == "__setitem__" else result
        for value in written if isinstance(written, list | tuple) else (written,):
            if not (isinstance(value, Tensor) and value.is_floating_point()):
                continue
            in_place = operation == "__setitem__" or operation.endswith("_")
            if in_place or id(value) not in self._nodes:
                self._nodes[id(value)] = Node(
                    value, operation, args, kwargs, self._sites, is_ordered
                )
        return result

    def neg(self, z: Tensor) -> Tensor:
        value = -z
        if source := self.node(z):
            self._nodes[id(value)] = Node(value, "neg", (z,), {}, source.sites)
        return value

    def abs(self, z: Tensor) -> Tensor:
        return self._keep("abs", (z,), self._elementwise(sets.ABS, z))

    def relu(self, z: Tensor) -> Tensor:
        return self._keep("relu", (z,), self._elementwise(sets.RELU, z))

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        pair = torch.stack(torch.broadcast_tensors(a, b), -1)
        return self._keep("maximum", (a, b), self._site(sets.MAX, pair))

    def max(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor:
        dims = _normalise(dim, z)
        return self._keep("max", (z, dims), self._reduce(sets.MAX, z, dims, keepdim))

    def norm(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor:
        dims = _normalise(dim, z)
        return self._keep("norm", (z, dims, keepdim), self._reduce(sets.NORM, z, dims, keepdim))

    def _root_of_squares(self, total: Node) -> Tensor | None:
        """A Euclidean norm written out, whose plain gradient at zero would be NaN."""
        squares = self.node(total.args[0]) if total.operation == "sum" and total.args else None
        if squares is None or _power(squares.operation, squares.args) != 2:
            return None
        named = dict(zip(("dim", "keepdim"), total.args[1:], strict=False)) | total.kwargs
        if named.keys() - {"dim", "keepdim"}:
            return None
        return self.norm(squares.args[0], named.get("dim"), named.get("keepdim", False))

    def _square_of_kink(self, kink: Node) -> Tensor | None:
        """The square of an absolute value or of a norm is smooth."""
        if kink.version != kink.tensor._version or kink.operation not in ("kink abs", "kink norm"):
            return None
        z, *reduction = kink.args
        source = self.node(z)
        self._sites = source.sites if source else frozenset()
        return z.square().sum(*reduction) if reduction else z.square()

    def _of_ordered(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """An extreme eigenvalue, or a sum of extreme entries, taken from a sorted tensor."""
        found = extremes(self.node, name, args, kwargs)
        if found is None:
            return None
        z = found.source if found.largest else -found.source
        if found.is_spectrum:
            value = self._site(sets.EIGENVALUE, z.flatten(-2))
        else:
            value = self._site(sets.sum_of_largest(found.count) if found.count > 1 else sets.MAX, z)
        value = (value * (found.factor if found.largest else -found.factor)).reshape(found.shape)
        if name in ("max", "min") and len(args) + len(kwargs) > 1:
            plain = getattr(torch, name)(*args, **kwargs)
            return type(plain)((value, plain.indices))
        return value

    def largest_eigenvalue(self, node: Node) -> tuple[Tensor, int, frozenset[int]] | None:
        """Of a list of all eigenvalues, with its place there and the kinks that it depends on."""
        if (found := whole_spectrum(self.node, node.tensor)) is None:
            return None
        self._sites = node.sites
        return self._site(sets.EIGENVALUE, found[0].flatten(-2)), found[1], self._sites

    def _keep(self, operation: str, args: tuple[Any, ...], value: Tensor) -> Tensor:
        self._nodes[id(value)] = Node(value, f"kink {operation}", args, {}, self._sites)
        return value

    def _elementwise(self, kind: sets.DualSet, z: Tensor) -> Tensor:
        return self._site(kind, z[..., None])

    def _reduce(self, kind: sets.DualSet, z: Tensor, dims: list[int], keepdim: bool) -> Tensor:
        kept = [size for axis, size in enumerate(z.shape) if axis not in dims]
        grouped = z.movedim(dims, list(range(-len(dims), 0))).reshape(*kept, -1)
        value = self._site(kind, grouped)
        shape = [1 if axis in dims else size for axis, size in enumerate(z.shape)]
        return value.reshape(shape) if keepdim else value

    def _site(self, kind: sets.DualSet, z: Tensor) -> Tensor:
        if not z.numel() or not self.is_batched(z.shape[:-1]):
            return kind.support(z)
        site = len(self.kinds)
        self.kinds.append(kind)
        self._sites = self._sites | {site}
        if self._replace is not None:
            value = self._replace(site, kind, z.reshape(self.size, -1, z.shape[-1]))
            if value is not None:
                return value.reshape(z.shape[:-1])
        return kind.support(z)


def _normalise(dim: Dims, z: Tensor) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(z.dim())
    return sorted(axis % z.dim() for axis in dims) if z.dim() else []


def _power(operation: str, args: tuple[Any, ...]) -> float | None:
    """The constant power to which an operation raises its first argument."""
    if operation in ("pow", "__pow__") and len(args) == 2 and isinstance(args[1], int | float):
        return args[1]
    if operation in ("mul", "__mul__") and len(args) == 2 and args[0] is args[1]:
        return 2
    return {"square": 2, "sqrt": 0.5}.get(operation)
