"""Run a user's function while watching the operations that depend on x."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from .._linalg.linalg_errors import with_nan_for_errors
from . import sets
from .branches import rewrite_branch, seams_of
from .nodes import CONVERSIONS, Dims, Node, Site, Sites, axes_of, grouped, kept_shape
from .ordered import rewrite_ordered
from .poles import Guard
from .powers import rewrite_power
from .rankings import ORDERINGS
from .spectra import EIGENVALUES, with_ties_resolved
from .spellings import rewrite

# Given a kink's number, its set and its argument (batch, groups, k): its value, or None to keep it.
Replace = Callable[[int, sets.DualSet, Tensor], Tensor | None]
# These are called often, and return no tensor.
QUERIES = frozenset(
    [getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "layout")]
    + [getattr(Tensor, name).__get__ for name in ("requires_grad", "is_cpu", "is_sparse")]
    + [Tensor.dim, Tensor.size, Tensor.numel, Tensor.is_complex, Tensor.is_floating_point]
    + [Tensor.__len__, Tensor.is_inference, Tensor.is_contiguous]
)


def is_followed(x: Tensor) -> bool:
    """Whether a trace that is running knows x, as when a problem is stated from another's parts."""
    return has_torch_function((x,)) and handle_torch_function(is_followed, (x,), x)


def _spectral_value(z: Tensor, kind: sets.DualSet) -> Tensor:
    """As one operation, since an enclosing trace would not recognise the steps of `support`."""
    if has_torch_function((z,)):
        return handle_torch_function(_spectral_value, (z,), z, kind)
    return kind.support(z)


class Trace(TorchFunctionMode):
    def __init__(
        self, x: Tensor, replace: Replace | None = None, poles: Guard | None = None
    ) -> None:
        super().__init__()
        self.batch = tuple(x.shape[:-1])
        self.size = math.prod(self.batch)
        self.found: list[Site] = []
        self.sites: Sites = frozenset()  # the kinks on which the running operation depends
        self.has_rewritten = False
        self.has_eigenvalues = self.has_tied_eigenvalues = False
        self.has_safer_values = False  # the function as written may give NaN from mere rounding
        self._nodes = {id(x): Node(x, "x", (), {}, frozenset())}
        self._replace = replace
        self._operands: tuple[Tensor, ...] = ()  # of the running operation
        self._poles, self._pole_count = poles, 0

    def node(self, value: Any) -> Node | None:
        """How `value` was computed, if it depends on x."""
        node = self._nodes.get(id(value))
        return None if node is None or node.is_constant else node

    def intact(self, value: Any) -> Node | None:
        """The same, unless a write has since made that untrue."""
        node = self.node(value)
        return node if node is not None and node.args and node.is_intact else None

    def is_batched(self, shape: tuple[int, ...]) -> bool:
        return self.size == 1 or shape[: len(self.batch)] == self.batch

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in QUERIES:
            return func(*args, **kwargs)
        parents = [
            node
            for arg in (*args, *kwargs.values())
            for value in (arg if isinstance(arg, list | tuple) else (arg,))
            if (node := self.node(value))
        ]
        if not parents:
            return func(*args, **kwargs)
        if func is is_followed:
            return True
        self.sites = frozenset().union(*(parent.sites for parent in parents))
        operation = getattr(func, "__name__", "")
        inputs = self._operands = tuple(parent.tensor for parent in parents)
        is_ordered = any(parent.is_ordered for parent in parents)
        call = Node(inputs[0], operation, args, kwargs, self.sites, is_ordered, inputs)
        is_discrete = not any(part.is_floating_point() or part.is_complex() for part in inputs)
        result = None if is_discrete else self._rewritten(func, call)
        if result is None:
            result = with_nan_for_errors(func, args, kwargs)
            if operation in EIGENVALUES and args:
                result = self._spectrum(call, result)
            if self.sites and (masks := [parent for parent in parents if parent.is_step]):
                self.sites = self.sites - seams_of(self, masks)
        else:
            operation, self.has_rewritten = "rewritten", True
        is_ordered = is_ordered or operation in ORDERINGS
        sources = parents[:1] if operation in CONVERSIONS else parents
        in_place = operation.endswith("_")
        written = args[0] if operation == "__setitem__" else result
        for value in written if isinstance(written, list | tuple) else (written,):
            if not isinstance(value, Tensor) or (id(value) in self._nodes and not in_place):
                continue
            # No kink acts through a mask or an index, since those have no slope.
            has_slope = value.is_floating_point() or value.is_complex()
            sites = self.sites if has_slope else frozenset()
            is_step = not has_slope or all(parent.is_step for parent in sources)
            self._nodes[id(value)] = Node(
                value, operation, args, kwargs, sites, is_ordered, inputs, is_step
            )
        return result

    def _rewritten(self, func: Any, call: Node) -> Any:
        """The call's result computed through known kinks, or None."""
        if func is _spectral_value:
            return self.site(call.args[1], call.args[0])
        if self._poles is not None and (position := self._poles.position(self, call)) is not None:
            self._pole_count += 1
            return self._poles.guarded(self._pole_count, func, call, position)
        result = rewrite_ordered(self, func, call)
        if result is None:
            result = rewrite(self, func, call.args, call.kwargs)
        if result is None:
            result = rewrite_power(self, call)
        return rewrite_branch(self, call) if result is None else result

    def _spectrum(self, call: Node, result: Any) -> Any:
        resolved = with_ties_resolved(call, result)
        self.has_eigenvalues = self.has_rewritten = True  # at some other x, if not at this one
        self.has_tied_eigenvalues |= resolved is not None
        return result if resolved is None else resolved

    def follow(self, compute: Callable[[], Any]) -> Any:
        """Trace our own torch code as if the user had written it."""
        with self:
            return compute()

    def neg(self, z: Tensor) -> Tensor:
        value = -z
        if source := self.node(z):
            self._nodes[id(value)] = Node(value, "neg", (z,), {}, source.sites, inputs=(z,))
        return value

    def abs(self, z: Tensor) -> Tensor:
        if z.is_complex():
            return self.norm(self.follow(lambda: torch.stack([z.real, z.imag], -1)), -1, False)
        return self.keep("kink abs", (z,), self.site(sets.ABS, z[..., None]))

    def relu(self, z: Tensor) -> Tensor:
        return self.keep("kink relu", (z,), self.site(sets.RELU, z[..., None]))

    def maximum(self, a: Tensor, b: Tensor) -> Tensor:
        pair = torch.stack(torch.broadcast_tensors(a, b), -1)
        return self.keep("kink maximum", (a, b), self.site(sets.MAX, pair))

    def max(self, z: Tensor, dim: Dims, keepdim: bool) -> Tensor:
        axes = axes_of(dim, z)
        return self.keep("kink max", (z, axes), self._reduce(sets.MAX, z, axes, keepdim))

    def norm(self, z: Tensor, dim: Dims, keepdim: bool, power: float = 2) -> Tensor:
        axes = axes_of(dim, z)
        if z.is_complex():
            if power != 2:
                return self.norm(self.abs(z), axes, keepdim, power)
            parts = self.follow(lambda: torch.stack([z.real, z.imag], -1))
            value = self.norm(parts, [*axes, -1], False)
            return self.follow(lambda: value.reshape(kept_shape(z, axes))) if keepdim else value
        value = self._reduce(sets.p_norm(power), z, axes, keepdim)
        return self.keep("kink norm", (z, axes, keepdim, power), value)

    def keep(self, operation: str, args: tuple[Any, ...], value: Tensor) -> Tensor:
        """Record a value that was computed without being followed."""
        parents = [node for arg in args if (node := self.node(arg))]
        is_ordered = any(parent.is_ordered for parent in parents)
        inputs = tuple(parent.tensor for parent in parents)
        self._nodes[id(value)] = Node(value, operation, args, {}, self.sites, is_ordered, inputs)
        return value

    def _reduce(self, kind: sets.DualSet, z: Tensor, axes: list[int], keepdim: bool) -> Tensor:
        value = self.site(kind, grouped(z, axes))
        return value.reshape(kept_shape(z, axes)) if keepdim else value

    def site(self, kind: sets.DualSet, z: Tensor) -> Tensor:
        """The kink's value, for groups along z's last dimension."""
        if not z.numel() or not self.is_batched(z.shape[:-1]):
            return kind.support(z)
        site = len(self.found)
        self.found.append(Site(kind, self._operands, self.sites))
        self.sites = self.sites | {site}
        if self._replace is not None:
            value = self._replace(site, kind, z.reshape(self.size, -1, z.shape[-1]))
            if value is not None:
                return value.reshape(z.shape[:-1])
        return _spectral_value(z, kind) if kind.is_spectral else kind.support(z)
