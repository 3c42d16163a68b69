"""The cheapest route of every trip through a road network, for given costs of the links."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from tntp import Network, Trips


class NoRoute(ValueError):
    """Some trips cannot reach their destination."""


class ShortestPaths:
    """Call `search`, and then `routes` for the pairs whose links you need.

    A pair is an origin and a destination, numbered in the order of `trips`.
    """

    def __init__(self, network: Network, trips: Trips, is_open: np.ndarray) -> None:
        nodes = np.unique([network.tail, network.head])
        self.size, self.is_open, self.pairs = 2 * len(nodes), is_open, np.array(list(trips))

        def leaving(numbers: np.ndarray) -> np.ndarray:
            # Links leave a zone from a copy of it that none enters, so no route passes through.
            is_zone = numbers < network.first_thru_node
            return np.searchsorted(nodes, numbers) + len(nodes) * is_zone

        self.tail, self.head = leaving(network.tail), np.searchsorted(nodes, network.head)
        self.origins, self.tree = np.unique(leaving(self.pairs[:, 0]), return_inverse=True)
        self.destinations = np.searchsorted(nodes, self.pairs[:, 1])

    def search(self, costs: np.ndarray) -> np.ndarray:
        """The least cost for each pair."""
        # Only the cheapest of parallel links is kept, since SciPy would add their costs.
        by_cost = costs.argsort()
        by_cost = by_cost[self.is_open[by_cost]]
        keys = self._key(self.tail[by_cost], self.head[by_cost])
        self._keys, firsts = np.unique(keys, return_index=True)
        self._links = links = by_cost[firsts]
        ends = self.tail[links], self.head[links]
        graph = sparse.csr_matrix((costs[links], ends), (self.size, self.size))
        distances, self._previous = dijkstra(graph, indices=self.origins, return_predecessors=True)
        least = distances[self.tree, self.destinations]
        if np.isinf(least).any():
            raise self._no_route(*self.pairs[least.argmax()])
        return least

    def routes(self, pairs: np.ndarray) -> sparse.csr_array:
        """A row for each of these pairs, with ones at the links of its cheapest route."""
        rows, node, tree = np.arange(len(pairs)), self.destinations[pairs], self.tree[pairs]
        entries = [np.empty((2, 0), dtype=int)]
        while len(rows):  # all routes step back from their destinations together
            previous = self._previous[tree, node].astype(int)
            links = self._links[np.searchsorted(self._keys, self._key(previous, node))]
            entries.append(np.stack([rows, links]))
            goes_on = previous != self.origins[tree]
            rows, node, tree = rows[goes_on], previous[goes_on], tree[goes_on]
        rows, links = np.concatenate(entries, axis=1)
        return sparse.csr_array((np.ones(len(rows)), (rows, links)), (len(pairs), len(self.tail)))

    def _key(self, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        return tail * self.size + head

    def _no_route(self, origin: int, destination: int) -> NoRoute:
        message = (
            f"No route leads from node {origin} to node {destination}. "
            "Check the links' directions and <FIRST THRU NODE>."
        )
        if not self.is_open.all():
            message += " Links of capacity 0 are closed; --zero-capacity unlimited opens them."
        return NoRoute(message)
