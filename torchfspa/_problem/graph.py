"""What the autograd graph of one evaluation shows about a function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._linalg.limits import FEW_ENTRIES
from .._torch.internals import can_read_nodes, is_custom, saved

_ENTRYWISE_LINEAR = {"Add", "Sub", "Rsub", "Neg", "Clone", "Alias", "ToCopy", "MaskedFill"}
_RESHAPING = {"View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze"}  # in the same order
_REARRANGING = _RESHAPING | {
    *("AsStrided", "Expand", "T"),
    *("Transpose", "Permute", "Select", "Slice", "Split", "SplitWithSizes", "Unbind", "Cat"),
    *("Stack", "Roll", "Flip", "Repeat", "Index", "IndexSelect", "IndexAdd", "Gather", "Sum"),
    *("Mean", "Cumsum", "ConstantPadNd", "Diagonal", "DiagEmbed", "Trace", "Tril", "Triu"),
    *("ScatterAdd", "Unfold", "SliceBackward", "SelectBackward", "ReplicationPad2D", "AvgPool2D"),
    *("MseLossBackward", "Copy", "IndexPut", "DiagonalBackward"),
}
# Linear while only one of these operands depends on x.
_PRODUCTS = {
    **dict.fromkeys(("Mul", "Div", "Mm", "Bmm", "Mv", "Dot", "Convolution"), (0, 1)),
    **dict.fromkeys(("Addmm", "SparseAddmm", "Addmv", "Baddbmm"), (1, 2)),
}
_ENTRYWISE_SMOOTH = _ENTRYWISE_LINEAR | {
    *("Mul", "Div", "Pow", "Exp", "Expm1", "Log", "Log1P", "Sqrt", "Rsqrt", "Reciprocal", "Tanh"),
    *("Sigmoid", "Sinh", "Cosh", "Asinh", "Atan", "Sin", "Cos", "Softplus", "Logit", "Erf"),
}
ENTRYWISE = _ENTRYWISE_SMOOTH | {
    *("Relu", "Clamp", "Abs", "Where", "Maximum", "Minimum", "ClampMin", "ClampMax", "LeakyRelu")
}
_SMOOTH = {*_ENTRYWISE_SMOOTH, *_REARRANGING, *_PRODUCTS} | {
    *("Softmax", "LogSoftmax", "Logsumexp", "LogSigmoid", "TanhBackward", "SigmoidBackward"),
    *("SoftplusBackward", "Silu", "Gelu"),
}
_SINGULAR = {"Log", "Log1P", "Sqrt", "Rsqrt", "Reciprocal", "Logit", "LinalgEigh", "LinalgSvd"}
_CHOOSING = (ENTRYWISE - _ENTRYWISE_SMOOTH) | {
    *("Sort", "Topk", "Kthvalue", "Median", "Nanmedian", "Max", "Min", "Amax", "Amin", "Cummax"),
    *("Cummin", "Sign", "Sgn", "Hardtanh", "Softshrink", "Threshold", "LinalgEigh", "LinalgSvd"),
    *("MaskedFill", "ScatterReduce"),
}


def kind_of(node: Any) -> str:
    name = type(node).__name__
    return name.rpartition("Backward")[0] or name


def nodes_towards(outputs: Sequence[Tensor], x: Tensor) -> list[Any]:
    """The nodes between x and the outputs, x's first. The caller's own graph is not entered."""
    depends: dict[Any, bool] = {None: False}
    ordered = []
    if (start := x.grad_fn) is not None:  # `upstream.py` has put the caller's tensors behind it
        for floor, _ in start.next_functions:
            depends.update((node, False) for node, _ in getattr(floor, "next_functions", ()))
    waiting: list[tuple[Any, Any]] = [(output.grad_fn, None) for output in outputs]
    while waiting:
        node, parents = waiting.pop()
        if node in depends:
            continue
        if parents is None and node is not start:
            parents = [parent for parent, _ in node.next_functions]
            waiting.append((node, parents))
            waiting.extend((parent, None) for parent in parents if parent not in depends)
            continue
        if parents:
            depends[node] = any(depends[parent] for parent in parents)
        else:
            depends[node] = node is start or getattr(node, "variable", None) is x
        if depends[node]:
            ordered.append(node)
    return ordered


def has_other_leaves(output: Tensor, x: Tensor) -> bool:
    """Whether something besides x has put the output in a graph. The nearest such ends the walk."""
    waiting, seen = [output.grad_fn], {None, x.grad_fn}
    for node in waiting:
        if node is None or node in seen:
            continue
        seen.add(node)
        if not node.next_functions and getattr(node, "variable", None) is not x:
            return True
        waiting.extend(parent for parent, _ in node.next_functions)
    return output.grad_fn is None and output.requires_grad


def has_large_stack(output: Tensor, x: Tensor) -> bool:
    """Whether x meets a large batch of matrices, which `vmap` would copy for each of its seeds."""
    if not can_read_nodes():
        return False
    products = (node for node in nodes_towards([output], x) if kind_of(node) == "Bmm")
    operands = (saved(node, name) for node in products for name in ("self", "mat2"))
    return any(part is not None and part.numel() > FEW_ENTRIES for part in operands)


def may_have_kinks(output: Tensor, x: Tensor) -> bool:
    """Whether some operation chooses among values, or hides what it does."""
    return any(
        kind_of(node) in _CHOOSING or is_custom(node) for node in nodes_towards([output], x)[1:]
    )


@dataclass(frozen=True)
class Reading:
    """Autograd cannot see a branch on x's values, so `is_affine` is a guess until it is checked."""

    is_affine: bool
    is_entrywise: bool
    learns_slopes: bool  # a tensor that requires a gradient multiplies x
    has_custom_nodes: bool
    is_smooth: bool = False
    is_familiar: bool = False  # every operation is known to have a second derivative
    has_poles: bool = True  # its slope may be infinite somewhere


def _whole_exponent(node: Any) -> int:
    """Zero unless it is a fixed, positive whole number."""
    exponent = saved(node, "exponent") if can_read_nodes() else None
    is_whole = isinstance(exponent, int | float) and exponent >= 1 and exponent % 1 == 0
    return int(exponent or 0) if is_whole else 0


def read_graph(output: Tensor, x: Tensor, copies_are_linear: bool = False) -> Reading:
    """The graph hides what was written into a view, so the caller says whether that is linear."""
    nodes = nodes_towards([output], x)
    inside = set(nodes)
    affine, entrywise, smooth, slopes, custom = True, output.shape == x.shape, True, False, False
    poles = False
    for node in nodes[1:]:
        kind = kind_of(node)
        kind = "Copy" if kind == "CopySlices" and copies_are_linear else kind
        smooth &= kind in _SMOOTH
        custom |= is_custom(node)
        entrywise &= kind in ENTRYWISE or kind in _RESHAPING
        poles |= kind in _SINGULAR or not (kind in _SMOOTH or kind in _CHOOSING)
        if kind in _PRODUCTS:
            parents = [parent for parent, _ in node.next_functions] + [None]
            first, second = (parents[index] for index in _PRODUCTS[kind])
            affine &= not (second in inside and (first in inside or kind == "Div"))
            slopes |= first is not None and second is not None
            poles |= kind == "Div" and second in inside
        elif kind == "Pow":  # as in the gradient of a square
            affine &= _whole_exponent(node) == 1
            poles |= not _whole_exponent(node)
        else:
            affine &= kind in _ENTRYWISE_LINEAR or kind in _REARRANGING
    return Reading(
        affine and not custom,
        entrywise and not custom,
        slopes,
        custom,
        smooth and not custom,
        all(kind_of(node) in _SMOOTH or kind_of(node) in _CHOOSING for node in nodes[1:]),
        poles,
    )
