"""The matrix of one autograd node. A node is a linear map to call, so most are probed."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._linalg.probing import single_entries
from .._linalg.sparse import to_numpy
from .._torch.internals import outputs_of, saved
from .graph import ENTRYWISE, kind_of

_UNCHANGED = {"View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze", "Clone", "Alias"}
# For a product of two operands: their places among the node's inputs, and their saved names.
_PRODUCTS = {
    "Mm": (0, "self", "mat2"),
    "Mv": (0, "self", "vec"),
    "Addmm": (1, "mat1", "mat2"),
    "SparseAddmm": (1, "mat1", "mat2"),
    "Addmv": (1, "mat", "vec"),
    "Bmm": (0, "self", "mat2"),
}
_PERIODS = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 43, 53, 61, 79, 97)


class NotSparse(Exception):
    pass


def node_matrices(
    node: Any, inputs: list[int], like: Tensor, budget: int
) -> Iterator[tuple[int, int, Any]]:
    """For each output and listed input: their numbers, and the matrix, or None for the identity."""
    kind, shapes = kind_of(node), [shape for shape, _ in outputs_of(node)]
    if any(dtype.is_complex for _, dtype in outputs_of(node)):
        raise NotSparse
    if kind in _UNCHANGED:
        yield 0, 0, None
        return
    for index in inputs:
        parent, slot = node.next_functions[index]
        source = outputs_of(parent)[slot][0]
        if kind in _PRODUCTS and index >= _PRODUCTS[kind][0]:
            yield 0, index, _of_product(node, kind, index, shapes[0], budget)
            continue
        for slot, shape in enumerate(shapes):
            vjp = _vjp_of_node(node, shapes, slot, index, like)
            if kind in ENTRYWISE:
                yield slot, index, _of_entrywise(vjp(like.new_ones(shape)), source, shape)
            else:
                yield slot, index, _by_probing(vjp, source, shape, like)


def _vjp_of_node(
    node: Any, shapes: list[tuple[int, ...]], slot: int, index: int, like: Tensor
) -> Callable[[Tensor], Tensor]:
    def vjp(seed: Tensor) -> Tensor:
        seeds = [like.new_zeros(shape) for shape in shapes]
        seeds[slot] = seed.view(shapes[slot]).to(outputs_of(node)[slot][1])
        images = node(*seeds) if callable(node) else node.apply(*seeds)
        image = images[index] if isinstance(images, tuple) else images
        if image is None:
            raise NotSparse
        return image.to(like.dtype)

    return vjp


def _of_entrywise(slopes: Tensor, source: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    values, size = to_numpy(slopes.expand(shape)).ravel(), math.prod(source)
    if size == len(values) and (values == 1).all():
        return None
    columns = np.broadcast_to(np.arange(size).reshape(source), shape).ravel()
    return sp.csr_array((values, columns, np.arange(len(values) + 1)), (len(values), size))


def _of_product(node: Any, kind: str, index: int, shape: tuple[int, ...], budget: int) -> Any:
    first, *names = _PRODUCTS[kind]
    is_left = index == first
    other = saved(node, names[is_left]).detach()
    shape = (*shape, 1) if len(shape) == 1 else shape
    other = other[:, None] if other.dim() == 1 else other
    copies = shape[-2] if is_left else shape[-1]
    is_dense = other.layout == torch.strided
    entries = (
        int(other.count_nonzero()) if is_dense else len(other.to_sparse_coo().coalesce().values())
    )
    if entries * copies > budget:
        raise NotSparse
    other = other.to_sparse_coo().coalesce()
    places = to_numpy(other.indices())[:, :, None]
    batch, (i, j), copy = places[0] if len(places) == 3 else 0, places[-2:], np.arange(copies)
    if is_left:  # out[b, copy, j] += x[b, copy, i] * other[b, i, j]
        inner = other.shape[-2]
        rows, columns = (batch * copies + copy) * shape[-1] + j, (batch * copies + copy) * inner + i
    else:  # out[b, i, copy] += other[b, i, j] * x[b, j, copy]
        inner = other.shape[-1]
        rows, columns = (batch * shape[-2] + i) * copies + copy, (batch * inner + j) * copies + copy
    values = to_numpy(other.values()).repeat(copies) * (saved(node, "alpha") if first else 1)
    size = math.prod(shape[:-2]) * inner * copies
    return sp.csr_array((values, (rows.ravel(), columns.ravel())), (math.prod(shape), size))


def _by_probing(
    vjp: Callable[[Tensor], Tensor], source: tuple[int, ...], shape: tuple[int, ...], like: Tensor
) -> Any:
    """Sums and slices send each input to one output; copies take each output from one input."""
    inputs, outputs = math.prod(source), math.prod(shape)

    def flat(seed: Tensor) -> Tensor:
        return vjp(seed).sum_to_size(source).flatten()

    if (matrix := _decoded(flat, outputs, 1, like)) is not None:
        return matrix.T.tocsr()
    with torch.enable_grad():
        dummy = like.new_zeros(outputs, requires_grad=True)
        transposed = flat(dummy)

    def push(step: Tensor) -> Tensor:
        return torch.autograd.grad(transposed, dummy, step, retain_graph=True)[0]

    if transposed.requires_grad and (matrix := _decoded(push, inputs, 1, like)) is not None:
        return matrix
    # In a stencil, such as a convolution, that holds among every so many entries.
    for period in _PERIODS:
        if (matrix := _decoded(flat, outputs, period, like)) is not None:
            return matrix.T.tocsr()
    raise NotSparse


def _decoded(apply: Callable[[Tensor], Tensor], size: int, period: int, like: Tensor) -> Any:
    """The map's matrix if each row has at most one entry in each class of columns, or else None."""
    classes, parts = torch.arange(size, device=like.device) % period, []
    for mask in (classes == start for start in range(period)):
        found = single_entries(partial(_masked, apply, mask), like.new_empty(size))
        is_single, columns, values = map(to_numpy, found)
        if not is_single.all():
            return None
        rows = np.flatnonzero(values)
        parts.append((values[rows], rows, columns[rows]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), (len(is_single), size))


def _masked(apply: Callable[[Tensor], Tensor], mask: Tensor, vector: Tensor) -> Tensor:
    return apply(vector * mask)
