"""The sparse Jacobian of a plain function, from its autograd graph, one node at a time."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._linalg.sparse import Sparse
from .._linalg.vectors import finite_or, norm
from .._torch.internals import can_read_nodes, outputs_of, saved_dim
from .autodiff import random_vjp
from .graph import kind_of, nodes_towards
from .node_matrices import NotSparse, node_matrices

_MOST_ENTRIES_PER_NUMBER = 60  # of x and the output together; a fuller matrix is not sparse
_GROWTH = 4  # a product with this many times its factors' entries is kept as its factors
_MOST_UNKNOWNS = 2**30


class _Chain:
    """Jacobians with respect to x and to hidden unknowns, with the equations that define those."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.definitions: list[Any] = []

    def unknowns(self, index: np.ndarray, count: int) -> Any:
        """A new unknown for each of the rows `index`, of `count` rows."""
        first, self.size = self.size, self.size + len(index)
        places = index, np.arange(first, self.size)
        return sp.csr_array((np.ones(len(index)), places), (count, _MOST_UNKNOWNS))

    def product(self, local: Any, inner: Any) -> Any:
        lengths = np.diff(inner.indptr)
        if lengths[local.indices].sum() > _GROWTH * (local.nnz + inner.nnz):
            index = np.flatnonzero(lengths)
            named = self.unknowns(index, len(lengths))
            self.definitions.append(_add(named[index], -inner[index], self.size))
            inner = named
        return _resized(local @ _resized(inner, self.size), _MOST_UNKNOWNS)

    def running_sum(self, inner: Any, shape: tuple[int, ...], dim: int) -> Any:
        count = inner.shape[0]
        index = np.moveaxis(np.arange(count).reshape(shape), dim, 0)
        places = index[1:].ravel(), index[:-1].ravel()
        earlier = sp.csr_array((np.ones(len(places[0])), places), (count, count))
        named = self.unknowns(np.arange(count), count)
        differences = (sp.eye_array(count, format="csr") - earlier) @ _resized(named, self.size)
        self.definitions.append(_add(differences, -inner, self.size))
        return named


def _resized(matrix: Any, columns: int) -> Any:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


def _add(a: Any, b: Any, columns: int) -> Any:
    return _resized(_resized(a, columns) + _resized(b, columns), _MOST_UNKNOWNS)


def sparse_jacobian(output: Tensor, x: Tensor) -> Sparse | None:
    """Of (batch, m) with respect to (batch, n), or None if it is not sparse.

    A true product of autograd's must confirm it, so a node that was misread costs only time.
    """
    try:
        matrix = _from_nodes(output, x) if can_read_nodes() else None
    except torch.OutOfMemoryError:
        raise
    except (AttributeError, RuntimeError, TypeError):  # some node cannot be read or called alone
        return None
    if matrix is None:
        return None
    seed, true = random_vjp(output, x)
    found = matrix.vjp(seed)
    allowed = torch.finfo(x.dtype).eps ** 0.5 * (finite_or(true).abs() + matrix.sizes(seed, True))
    return None if (norm(finite_or(true - found)) > norm(allowed)).any() else matrix


def _from_nodes(output: Tensor, x: Tensor) -> Sparse | None:
    nodes = nodes_towards([output], x)
    chain, budget = _Chain(0), _MOST_ENTRIES_PER_NUMBER * (x.numel() + output.numel())
    budget = min(budget, 8 * x.numel() + x.numel() * output.shape[-1] // 4)
    known = {(nodes[0] if nodes else None, 0): chain.unknowns(np.arange(x.numel()), x.numel())}
    try:
        for node in nodes[1:]:
            inputs = {i: known[edge] for i, edge in enumerate(node.next_functions) if edge in known}
            if kind_of(node) == "Cumsum":
                shape, dim = outputs_of(node)[0][0], saved_dim(node)
                known[node, 0] = chain.running_sum(inputs[0], shape, dim)
                continue
            for slot, index, local in node_matrices(node, list(inputs), x, budget):
                term = inputs[index] if local is None else chain.product(local, inputs[index])
                before = known.get((node, slot))
                known[node, slot] = term if before is None else _add(before, term, chain.size)
    except NotSparse:
        return None
    empty = sp.csr_array((output.numel(), _MOST_UNKNOWNS))
    result = known.get((output.grad_fn, output.output_nr), empty) if nodes else empty
    whole = sp.vstack([result, *chain.definitions], format="csr").tocoo()
    return None if whole.nnz > budget else _by_instance(whole, chain.size, output.shape, x.shape[1])


def _by_instance(whole: Any, unknowns: int, shape: tuple[int, ...], n: int) -> Sparse | None:
    """Cut the matrix of the whole batch into one for each instance, all with one pattern."""
    batch, m = shape
    rows, columns = whole.row.astype(np.int64), whole.col.astype(np.int64)
    values, count = np.nan_to_num(whole.data, posinf=0, neginf=0), unknowns - batch * n
    if batch == 1:
        return Sparse(rows, columns, values[None], (m, n), count)
    owner = np.zeros(count, dtype=np.int64)
    if count:
        defining = rows >= batch * m
        links = rows[defining] + batch * (n - m), columns[defining]
        graph = sp.csr_array((np.ones(len(links[0])), links), (unknowns, unknowns))
        total, label = connected_components(graph, directed=False)
        instance = np.zeros(total, dtype=np.int64)
        instance[label[: batch * n]] = np.arange(batch).repeat(n)
        owner = instance[label[batch * n :]]
    counts = np.bincount(owner, minlength=batch)
    rank = owner.argsort(kind="stable").argsort() - (counts.cumsum() - counts)[owner]
    hidden = int(counts.max())
    owners = np.r_[np.arange(batch).repeat(m), owner][rows]
    rows = np.r_[np.tile(np.arange(m), batch), m + rank][rows]
    columns = np.r_[np.tile(np.arange(n), batch), n + rank][columns]
    # An instance with fewer hidden unknowns gets idle ones.
    spare, idle = np.nonzero(np.arange(hidden) >= counts[:, None])
    keys = np.r_[rows, m + idle] * (n + hidden) + np.r_[columns, n + idle]
    keys, slots = np.unique(keys, return_inverse=True)
    table = np.zeros((batch, len(keys)))
    table[np.r_[owners, spare], slots] = np.r_[values, np.ones(len(idle))]
    table = table[:1] if (table == table[:1]).all() else table
    return Sparse(*np.divmod(keys, n + hidden), table, (m, n), hidden)
