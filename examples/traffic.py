"""Wardrop equilibria, of your TNTP files or else of Braess's paradox and a generated grid."""

import argparse
import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import panels, save
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from tntp import FormatError, Network, Trips, read_network, read_trips
from torch import Tensor

import torchfspa as fspa


def braess(demand: Tensor, shortcut: bool) -> Tensor:
    """The travel time for each demand. The unknowns are the flows on the paths."""
    paths = torch.tensor([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]]).double()[
        : 2 + shortcut
    ]
    free, slope = torch.tensor([[0, 50, 50, 0, 10], [10, 1, 1, 10, 1]]).double()

    def times(flows: Tensor) -> Tensor:
        return (free + slope * (flows @ paths)) @ paths.T

    flows = fspa.solve(
        times, fspa.Simplex(total=demand[:, None]), demand.new_zeros(len(demand), len(paths))
    ).x
    return (times(flows) * flows).sum(-1) / demand


class NoRoute(ValueError):
    """Some trips cannot reach their destination."""


class Assignment:
    """The unknowns are the flows from each origin on each link, so no route is ever listed."""

    def __init__(self, network: Network, trips: Trips) -> None:
        self.network = network
        self.nodes, ends = np.unique([network.tail, network.head], return_inverse=True)
        self.tail, self.head = ends.reshape(2, -1)
        starts, destinations = np.searchsorted(self.nodes, np.array(list(trips))).T
        self.origins, rows = np.unique(starts, return_inverse=True)
        self.demand = np.zeros((len(self.origins), len(self.nodes)))
        self.demand[rows, destinations] = list(trips.values())
        self.usable = [self._usable_links(row) for row in range(len(self.origins))]

        fixed = network.toll_factor * network.toll + network.distance_factor * network.length
        capacity = np.where(network.b > 0, network.capacity, 1)  # it may be 0 where it is unused
        terms = [network.free_time + fixed, network.free_time * network.b, capacity, network.power]
        self._terms = torch.tensor(np.array(terms))

    def _usable_links(self, row: int) -> np.ndarray:
        """Those on some route from this origin. The others would only add flows fixed at zero."""
        origin, destinations = self.origins[row], self.demand[row].nonzero()[0]
        through = self.nodes[self.tail] >= self.network.first_thru_node
        (links,) = ((through | (self.tail == origin)) & (self.head != origin)).nonzero()
        graph = self._graph(links, np.ones(len(self.tail)))
        reached = np.isfinite(dijkstra(graph, indices=origin))
        if len(cut_off := destinations[~reached[destinations]]):
            raise NoRoute(
                f"No route leads from node {self.nodes[origin]} to node {self.nodes[cut_off[0]]}. "
                "Check the links' directions and <FIRST THRU NODE>."
            )
        leads_on = np.isfinite(dijkstra(graph.T, indices=destinations, min_only=True))
        return links[reached[self.tail[links]] & leads_on[self.head[links]]]

    def _graph(self, links: np.ndarray, costs: np.ndarray) -> sparse.csr_matrix:
        """It keeps the cheapest of parallel links, whose costs SciPy would add."""
        links, size = links[costs[links].argsort()], len(self.nodes)
        links = links[np.unique(self.tail[links] * size + self.head[links], return_index=True)[1]]
        return sparse.csr_matrix((costs[links], (self.tail[links], self.head[links])), (size, size))

    def costs(self, totals: Tensor) -> Tensor:
        """The Bureau of Public Roads' travel time, plus the costs of tolls and distance."""
        free, delay, capacity, power = self._terms
        return free + delay * (totals.clamp(min=0) / capacity) ** power

    def solve(self) -> tuple[Tensor, fspa.Result]:
        """Each link's total flow, and the solver's result."""
        nodes = sparse.identity(len(self.nodes), format="csc")
        incidence = nodes[:, self.head] - nodes[:, self.tail]
        conservation = sparse.block_diag([incidence[:, links] for links in self.usable], "csr")
        arrivals = self.demand.copy()
        arrivals[range(len(self.origins)), self.origins] = -self.demand.sum(1)
        visited = conservation.getnnz(1) > 0
        link = torch.as_tensor(np.concatenate(self.usable))

        def totals(flows: Tensor) -> Tensor:
            return flows.new_zeros(len(self.tail)).index_add(0, link, flows)

        result = fspa.solve(
            lambda flows: self.costs(totals(flows))[link],
            fspa.Box(0.0),
            torch.zeros(len(link), dtype=torch.float64),
            equality=(conservation[visited], arrivals.ravel()[visited]),
            nearest=False,  # any split among the origins gives the same costs
        )
        return totals(result.x), result

    def relative_gap(self, totals: Tensor) -> float:
        """The total cost over that of sending every trip by a shortest path, less one."""
        costs, least = self.costs(totals).numpy(), 0.0
        for origin, links, demand in zip(self.origins, self.usable, self.demand, strict=True):
            distances = dijkstra(self._graph(links, costs), indices=origin)
            least += demand[demand > 0] @ distances[demand > 0]
        spent = totals.numpy() @ costs
        return float(spent / least - 1 if least else spent)


def equilibrium(name: str, assignment: Assignment) -> tuple[Tensor, fspa.Result]:
    totals, result = assignment.solve()
    print(f"{name} with {len(totals)} links and {len(assignment.origins)} origins: {result}")
    print(f"Total cost: {float(totals @ assignment.costs(totals)):.8g}")
    print(f"Relative gap to the shortest paths: {assignment.relative_gap(totals):.1e}")
    return totals, result


def grid(side: int) -> tuple[Tensor, Tensor]:
    """Each corner sends traffic to the opposite one. Returns the links' ends and their flows."""
    torch.manual_seed(0)
    places = np.array(list(itertools.product(range(side), repeat=2)))
    tail, head = (np.abs(places[:, None] - places).sum(-1) == 1).nonzero()
    free_time, capacity = 1 + torch.rand(2, len(tail)).double().numpy()
    one = np.ones(len(tail))
    network = Network(tail + 1, head + 1, capacity, one, free_time, 0.15 * one, 4 * one, 0 * one)
    corners = [1, side, side * (side - 1) + 1, side**2]
    trips = dict.fromkeys(zip(corners, corners[::-1], strict=True), 4.0)
    totals, _ = equilibrium("Grid", Assignment(network, trips))
    return torch.tensor(np.stack([places[tail], places[head]], 1)).double(), totals


def demonstrate(options: argparse.Namespace) -> None:
    demand = torch.arange(1, 41).double() / 4
    figure, (left, right) = panels(2)
    for name, shortcut in (("without the shortcut", False), ("with the shortcut", True)):
        time = braess(demand, shortcut)
        print(f"Braess, 6 drivers, {name}: travel time {time[demand == 6].item():.6f}")
        left.plot(demand, time, label=name)
    left.set(xlabel="drivers", ylabel="travel time", title="Braess's network")
    left.legend()
    for ends, flow in zip(*grid(3 if options.short else 6), strict=True):
        aside = 0.06 * (ends[1] - ends[0]).flip(0) * torch.tensor([1, -1])
        right.plot(*(ends + aside).T, color="C0", linewidth=float(1.5 * flow))
    right.set(title="Link flows on the grid", aspect="equal", xticks=[], yticks=[])
    save(figure, options.out / "traffic.png")


def solve_files(options: argparse.Namespace) -> None:
    try:
        network = read_network(options.network)
        trips = read_trips(options.trips, network)
        factors = {name: getattr(options, name) for name in ("toll_factor", "distance_factor")}
        network = replace(network, **{k: v for k, v in factors.items() if v is not None})
        assignment = Assignment(network, trips)
    except (FormatError, NoRoute, OSError) as error:
        sys.exit(str(error))
    totals, result = equilibrium(options.network.name, assignment)
    if not result.converged:
        sys.exit("The solve failed, so no flows were written.")
    table = np.column_stack([network.tail, network.head, totals, assignment.costs(totals)])
    path = options.out / "flows.tntp"
    formats, header = ["%d", "%d", "%.10g", "%.10g"], "From\tTo\tVolume\tCost"
    np.savetxt(path, table, formats, delimiter="\t", header=header, comments="")
    print(f"Flows: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path, nargs="?", help="a TNTP network file")
    parser.add_argument("trips", type=Path, nargs="?", help="its TNTP trip file")
    parser.add_argument("--toll-factor", type=float, help="the cost of a unit of toll")
    parser.add_argument("--distance-factor", type=float, help="the cost of a unit of length")
    parser.add_argument("--short", action="store_true", help="a smaller generated grid")
    parser.add_argument("--out", type=Path, default=Path("runs/traffic"), help="for the output")
    options = parser.parse_args()
    if options.network and not options.trips:
        parser.error("give a trip file after the network file")
    if not all(0 <= (f or 0) < np.inf for f in (options.toll_factor, options.distance_factor)):
        parser.error("a factor must be finite and not negative")
    options.out.mkdir(parents=True, exist_ok=True)
    (solve_files if options.network else demonstrate)(options)


if __name__ == "__main__":
    main()
