"""An elimination order for a sparse matrix, and the size that its factors will have."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree
from scipy.sparse.linalg import spilu

_DENSE_DEGREE = 5  # times the root of the size; minimum degree takes quadratic time on such nodes


def _graph(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> Any:
    """With 32-bit indices, the only ones that the graph routines of an older SciPy take."""
    return sp.csr_array((weights, (rows.astype(np.int32), columns.astype(np.int32))), (size, size))


def symmetric_graph(rows: np.ndarray, columns: np.ndarray, size: int) -> Any:
    graph = _graph(np.ones(len(rows)), rows, columns, size)
    return graph + graph.T


def elimination_order(graph: Any) -> np.ndarray:
    """Each node's place: by minimum degree, with the nearly dense nodes last."""
    size = graph.shape[0]
    crowded = np.diff(graph.indptr) > max(_DENSE_DEGREE * size**0.5, 64)
    rest = graph[~crowded][:, ~crowded] if crowded.any() else graph
    count, place = rest.shape[0], np.empty(size, dtype=np.int64)
    place[crowded] = np.arange(count, size)
    if count:
        # SciPy orders only as part of a factorisation, so ask for one that drops everything.
        matrix = (rest + 1e8 * sp.eye_array(count)).tocsc()
        settings = dict(diag_pivot_thresh=0, relax=1, panel_size=1, options={"SymmetricMode": True})
        place[~crowded] = spilu(matrix, 1, 1, permc_spec="MMD_AT_PLUS_A", **settings).perm_c
    return place


def factor_entries(graph: Any, place: np.ndarray) -> int:
    """The entries below the diagonal of the triangular factor, without computing it.

    Row i of the factor is the union of the paths, in the elimination tree, from i's earlier
    neighbours up to i. With those in depth-first order, each adds its path up to where it meets
    the one before.
    """
    size, edges = graph.shape[0], graph.tocoo()
    later, earlier = place[edges.row], place[edges.col]
    later, earlier = later[later > earlier], earlier[later > earlier]
    parent = _elimination_tree(later, earlier, size)
    depths = [0] * (size + 1)
    for node in reversed(range(size)):
        depths[node] = depths[parent[node]] + 1
    tree = _graph(np.ones(size), np.array(parent), np.arange(size), size + 1)
    visited = depth_first_order(tree, size, return_predecessors=False)
    rank, depth = visited.argsort(), np.array(depths)
    order = np.lexsort((rank[earlier], later))
    later, earlier = later[order], earlier[order]
    meeting = depth[later]
    follows = np.flatnonzero(later[1:] == later[:-1]) + 1
    ranges = rank[earlier[follows - 1]] + 1, rank[earlier[follows]] + 1
    meeting[follows] = _range_minima(depth[visited], *ranges) - 1
    return int((depth[earlier] - meeting).sum())


def _elimination_tree(later: np.ndarray, earlier: np.ndarray, size: int) -> list[int]:
    """Each node's parent, or `size` for a root. A lightest spanning forest has the same tree."""
    forest = minimum_spanning_tree(_graph(later + 1.0, later, earlier, size))
    ends = np.sort(np.stack(forest.nonzero()), 0)
    parent, ancestor = [size] * size, list(range(size))
    for low, high in ends[:, ends[1].argsort()].T.tolist():
        while ancestor[low] != low:
            ancestor[low], low = high, ancestor[low]
        parent[low] = ancestor[low] = high
    return parent


def _range_minima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    minima, levels = np.zeros_like(starts), np.log2(stops - starts).astype(int)
    for level in range(levels.max(initial=-1) + 1):
        here, width = levels == level, 2**level
        minima[here] = np.minimum(values[starts[here]], values[stops[here] - width])
        values = np.minimum(values[:-width], values[width:])
    return minima
