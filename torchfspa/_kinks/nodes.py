"""The record of how a tensor was computed from x, and what the readers of such records may call."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._torch.internals import version_of
from .sets import DualSet

Dims = int | tuple[int, ...] | list[int] | None
Sites = frozenset[int]

# The signs of an operation's first and second operands.
_SIGNS = {"neg": (-1, 0), "add": (1, 1), "radd": (1, 1), "sub": (1, -1), "rsub": (-1, 1)}
_REPEATABLE = ("getitem", "matmul", "diff", "add", "sub", "rsub")
# These take only a shape or a type from their arguments, or from all but the first.
_FACTORIES = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
CONVERSIONS = ("to", "type_as", "expand_as", "view_as")


@dataclass(slots=True)
class Node:
    tensor: Tensor  # held so that its id is not reused
    operation: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    sites: Sites  # the kinks that it depends on
    is_ordered: bool = False  # it depends on sorted entries, eigenvalues or singular values
    inputs: tuple[Tensor, ...] = ()  # those that depend on x
    is_step: bool = False  # it depends on x only through masks and indices
    name: str = field(init=False)  # the same for a function and for its operator
    _versions: list[int] = field(init=False)

    def __post_init__(self) -> None:
        is_operator = self.operation.startswith("__")
        self.name = self.operation.strip("_") if is_operator else self.operation
        self._versions = [version_of(tensor) for tensor in (self.tensor, *self.inputs)]

    @property
    def is_current(self) -> bool:
        """Nothing has written into the tensor since."""
        return self._versions[0] == version_of(self.tensor)

    @property
    def is_intact(self) -> bool:
        """Nor into its inputs, so they still give its value."""
        return self._versions == [version_of(tensor) for tensor in (self.tensor, *self.inputs)]

    @property
    def is_constant(self) -> bool:
        """It was only made to be like a tensor that depends on x."""
        if self.operation in CONVERSIONS:
            return self.inputs[0] is not self.args[0] and self.is_current
        if self.operation == "new_tensor":
            return len(self.inputs) == 1 and self.is_current
        return self.operation in _FACTORIES and len(self.inputs) == 1 and self.is_current

    def named(self, *names: str) -> dict[str, Any]:
        """The arguments after the first, given their names."""
        return dict(zip(names, self.args[1:], strict=False)) | self.kwargs

    def summands(self) -> list[tuple[int, Any]] | None:
        """The signs and the operands of a sum, a difference or a negation."""
        if self.name not in _SIGNS or self.kwargs or len(self.args) > 2:
            return None
        return list(zip(_SIGNS[self.name], self.args, strict=False))

    def scaled(self) -> tuple[Tensor, Any] | None:
        """z and c, if this is z times a c that does not depend on x."""
        if self.kwargs or len(self.args) != 2 or len(self.inputs) != 1:
            return None
        z, other = self.args if self.args[0] is self.inputs[0] else self.args[::-1]
        if isinstance(other, complex) or (isinstance(other, Tensor) and other.is_complex()):
            return None
        if self.name in ("mul", "rmul"):
            return z, other
        is_divided = self.name in ("div", "truediv") and z is self.args[0]
        return (z, 1 / other) if is_divided and (isinstance(other, Tensor) or other) else None


class Site(NamedTuple):
    kind: DualSet
    operands: tuple[Tensor, ...]  # of the operation that made this kink, those that depend on x
    inner: Sites  # the kinks that they depend on


class Kinks(Protocol):
    """Each kink depends on those in `sites`, and adds itself to them."""

    sites: Sites
    found: list[Site]  # by number
    has_safer_values: bool

    def node(self, value: Any) -> Node | None: ...
    def intact(self, value: Any) -> Node | None: ...
    def follow(self, compute: Callable[[], Any]) -> Any: ...
    def keep(self, operation: str, args: tuple[Any, ...], value: Tensor) -> Tensor: ...
    def site(self, kind: DualSet, z: Tensor) -> Tensor: ...
    def neg(self, z: Tensor) -> Tensor: ...
    def abs(self, z: Tensor) -> Tensor: ...
    def relu(self, z: Tensor) -> Tensor: ...
    def maximum(self, a: Tensor, b: Tensor) -> Tensor: ...
    def max(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor: ...
    def norm(self, z: Tensor, dim: Dims, keepdim: bool, power: float = 2) -> Tensor: ...


def sites_of(kinks: Kinks, value: Any) -> Sites:
    node = kinks.node(value)
    return node.sites if node else frozenset()


def is_same(kinks: Kinks, a: Any, b: Any) -> bool:
    """Whether two values are one, or come from the same linear operation, written twice."""
    if a is b:
        return True
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(is_same(kinks, *pair) for pair in zip(a, b, strict=True))
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return type(a) is type(b) and isinstance(a, int | float | slice) and a == b
    if kinks.node(a) is None and kinks.node(b) is None:
        return a.dtype == b.dtype and torch.equal(a, b)
    first, second = kinks.intact(a), kinks.intact(b)
    if first is None or second is None or first.kwargs or second.kwargs:
        return False
    is_repeatable = first.name == second.name and first.name in _REPEATABLE
    return is_repeatable and is_same(kinks, first.args, second.args)


def unscaled(kinks: Kinks, z: Tensor) -> Tensor:
    """The tensor of which z is a constant multiple. A kink of either has the same ties."""
    while (node := kinks.intact(z)) is not None:
        if node.name == "neg":
            z = node.args[0]
        elif (scaled := node.scaled()) is not None:
            z = scaled[0]
        else:
            break
    return z


def axes_of(dim: Dims, z: Tensor) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(z.dim())
    return sorted(axis % z.dim() for axis in dims) if z.dim() else []


def kept_shape(z: Tensor, axes: list[int]) -> list[int]:
    """Of a reduction with keepdim."""
    return [1 if axis in axes else size for axis, size in enumerate(z.shape)]


def grouped(z: Tensor, axes: list[int]) -> Tensor:
    """With these axes joined into one last one."""
    moved = z.movedim(axes, list(range(-len(axes), 0)))
    return moved.flatten(-len(axes)) if axes else z[..., None]
