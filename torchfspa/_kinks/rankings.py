"""Read a tensor as the sorted entries, eigenvalues or singular values of another."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from .._linalg.projections import real_form
from .nodes import Kinks, Node, Sites
from .spectra import EIGENVALUES

_SINGULAR_VALUES = ("linalg_svdvals", "linalg_svd", "svd")
_SORTS = {
    "sort": ("dim", "descending"),
    "msort": (),
    "topk": ("k", "dim", "largest", "sorted"),
}
ORDERINGS = (*EIGENVALUES, *_SINGULAR_VALUES, *_SORTS)


@dataclass(frozen=True)
class Ranking:
    """Along `axis`, a tensor is factor * weights * (the source's values at `ranks`) + shift."""

    source: Tensor  # the entries along its last dimension, or a real symmetric matrix
    sites: Sites  # the kinks inside the source
    size: int  # how many values there are
    ranks: range  # from 0 for the largest
    axis: int = -1  # from the end
    is_spectrum: bool = False
    of_sizes: bool = False  # the values are the sizes of the eigenvalues
    is_mirrored: bool = False  # each eigenvalue occurs with both signs
    copies: int = 1  # how often each value occurs in the source
    is_sorted: bool = True  # otherwise those ranks are there, in an unknown order
    factor: float = 1.0
    weights: Tensor | None = None  # with the axis last
    shift: Tensor | float = 0.0  # likewise, and the same for all ranks

    @property
    def is_plain(self) -> bool:
        has_shift = isinstance(self.shift, Tensor) or self.shift != 0
        return self.factor == 1 and self.weights is None and not has_shift


def ranking_of(kinks: Kinks, tensor: Any) -> Ranking | None:
    node = kinks.intact(tensor)
    if node is None or not node.is_ordered or not isinstance(node.args[0], Tensor):
        return None
    if not tensor.is_floating_point():  # a sort's indices
        return None
    if node.operation in _SORTS:
        return _of_sort(kinks, node)
    if node.operation in ORDERINGS:  # of a decomposition's results, only the values are a vector
        return _of_matrix(node) if tensor.dim() < node.args[0].dim() else None
    if len(node.inputs) != 1 or node.inputs[0] is tensor or node.inputs[0].dim() != tensor.dim():
        return None
    inner = ranking_of(kinks, node.inputs[0])
    if inner is None:
        return None
    if node.name == "getitem":
        return selected(inner, node.inputs[0], node.args[1])
    if node.inputs[0].shape != tensor.shape:
        return None
    if node.operation == "kink abs":
        is_whole = inner.is_spectrum and inner.is_plain and len(inner.ranks) == inner.size
        if is_whole and not inner.of_sizes:
            return replace(inner, of_sizes=True, is_sorted=False)
        return inner if is_whole else None
    if node.name == "flip" and inner.weights is None:
        dims = node.kwargs.get("dims", node.args[1:])
        dims = dims[0] if len(dims) == 1 and not isinstance(dims[0], int) else dims
        is_along = [dim % tensor.dim() - tensor.dim() for dim in dims] == [inner.axis]
        return replace(inner, ranks=inner.ranks[::-1]) if is_along else None
    if (scaled := node.scaled()) is not None:
        return weighted(inner, tensor, scaled[1])
    return _shifted(inner, node)


def _of_matrix(node: Node) -> Ranking:
    matrix, is_singular = node.args[0], node.operation in _SINGULAR_VALUES
    size, copies = node.tensor.shape[-1], 2 if matrix.is_complex() else 1
    if not is_singular:  # torch reads one triangle
        half = (matrix.mH if node.named("UPLO").get("UPLO") == "U" else matrix).tril(-1)
        matrix = half + half.mH + matrix.diagonal(dim1=-2, dim2=-1).real.diag_embed()
    matrix = real_form(matrix) if matrix.is_complex() else matrix
    if not is_singular:
        return Ranking(matrix, node.sites, size, range(size)[::-1], is_spectrum=True, copies=copies)
    # The eigenvalues of [[0, A], [A', 0]] are A's singular values with both signs, and zeros.
    rows, columns = matrix.shape[-2:]
    corner = pad(matrix, (rows, 0, 0, columns))
    return Ranking(
        corner + corner.mT,
        node.sites,
        size,
        range(size),
        is_spectrum=True,
        of_sizes=True,
        is_mirrored=True,
        copies=2 * copies,
    )


def _of_sort(kinks: Kinks, node: Node) -> Ranking | None:
    source, given = node.args[0], node.named(*_SORTS[node.operation])
    if not source.dim():
        return None
    dim = given.get("dim", given.get("axis", 0 if node.operation == "msort" else -1))
    axis = dim % source.dim() - source.dim()
    size = source.shape[axis]
    descending = given.get("largest", True) if node.operation == "topk" else given.get("descending")
    ranks = (range(size) if descending else range(size)[::-1])[: given.get("k")]
    inner = ranking_of(kinks, source)
    if inner is None or not inner.is_plain or inner.axis != axis or inner.size != size:
        inner = Ranking(source.movedim(axis, -1), node.sites, size, ranks, axis)
    return replace(inner, ranks=ranks, is_sorted=given.get("sorted", True))


def _along_axis(ranking: Ranking, tensor: Tensor, data: Tensor) -> Tensor:
    """Data that broadcasts against the tensor, with the ranking's axis last."""
    return data[(None,) * (tensor.dim() - data.dim())].movedim(ranking.axis, -1)


def weighted(inner: Ranking, tensor: Tensor, factor: Any) -> Ranking | None:
    if not isinstance(factor, Tensor):
        return replace(inner, factor=inner.factor * factor, shift=inner.shift * factor)
    if isinstance(inner.shift, Tensor) or inner.shift != 0:
        return None
    weights = _along_axis(inner, tensor, factor)
    if weights.shape[-1] > 1 and not inner.is_sorted:
        return None
    return replace(inner, weights=weights if inner.weights is None else weights * inner.weights)


def _shifted(inner: Ranking, node: Node) -> Ranking | None:
    """For a sum with a constant that is the same for all ranks."""
    if (summands := node.summands()) is None:
        return None
    factor, shift = inner.factor, inner.shift
    if next(sign for sign, operand in summands if operand is node.inputs[0]) < 0:
        factor, shift = -factor, -shift
    for sign, operand in summands:
        if operand is node.inputs[0]:
            continue
        if isinstance(operand, Tensor):
            operand = _along_axis(inner, node.tensor, operand)
            if operand.shape[-1] > 1:
                return None
        shift = shift + sign * operand
    return replace(inner, factor=factor, shift=shift)


def selected(inner: Ranking, tensor: Tensor, index: Any) -> Ranking | None:
    """What remains, if the index touches only the ranking's axis."""
    parts = list(index) if isinstance(index, tuple) else [index]
    if not all(part is ... or type(part) in (int, slice) for part in parts):
        return None
    gap = parts.index(...) if ... in parts else len(parts)
    given = [part for part in parts if part is not ...]
    parts = given[:gap] + [slice(None)] * (tensor.dim() - len(given)) + given[gap:]
    own = parts.pop(inner.axis)
    if any(part != slice(None) for part in parts) or not inner.is_sorted:
        return None
    if isinstance(own, int):
        if not -len(inner.ranks) <= own < len(inner.ranks):
            return None
        own = slice(own, own + 1 or None)
    if inner.weights is not None or not inner.ranks[own]:
        return None
    return replace(inner, ranks=inner.ranks[own])
