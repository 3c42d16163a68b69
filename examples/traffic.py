"""Wardrop equilibria, of your TNTP files or else of Braess's paradox and generated networks."""

import argparse
import itertools
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from assignment import Assignment
from city import city
from common import panels, save
from shortest_paths import NoRoute
from tntp import FormatError, Network, read_network, read_trips
from torch import Tensor

import torchfspa as fspa

COMFORTABLE_LINKS, COMFORTABLE_PAIRS = 6000, 150_000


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


def equilibrium(name: str, assignment: Assignment, target: float) -> Tensor:
    """Each link's volume. It exits if the relative gap stays above the target."""
    if len(assignment.is_open) > COMFORTABLE_LINKS or len(assignment.demand) > COMFORTABLE_PAIRS:
        print(
            f"This example is meant for up to {COMFORTABLE_LINKS:,} links and "
            f"{COMFORTABLE_PAIRS:,} pairs, so it may take very long. A larger --gap ends sooner.",
            flush=True,
        )
    started = time.perf_counter()
    gap = assignment.solve(target)
    volumes = assignment.volumes()
    print(
        f"{name} with {len(volumes)} links and {len(assignment.demand)} pairs: "
        f"{len(assignment.pair)} routes in {time.perf_counter() - started:.1f} s"
    )
    print(f"Total cost: {float(volumes @ assignment.costs(volumes)):.8g}")
    print(f"Relative gap to the shortest paths: {gap:.1e}")
    if not gap <= target:
        sys.exit(f"The gap stayed above {target:g}, so no flows were written. Try a larger --gap.")
    return volumes


def grid(side: int, gap: float) -> tuple[Tensor, Tensor]:
    """Each corner sends traffic to the opposite one. Returns the links' ends and their flows."""
    torch.manual_seed(0)
    places = np.array(list(itertools.product(range(side), repeat=2)))
    tail, head = (np.abs(places[:, None] - places).sum(-1) == 1).nonzero()
    free_time, capacity = 1 + torch.rand(2, len(tail)).double().numpy()
    one = np.ones(len(tail))
    network = Network(tail + 1, head + 1, capacity, one, free_time, 0.15 * one, 4 * one, 0 * one)
    corners = [1, side, side * (side - 1) + 1, side**2]
    trips = dict.fromkeys(zip(corners, corners[::-1], strict=True), 4.0)
    totals = equilibrium("Grid", Assignment(network, trips), gap)
    return torch.tensor(np.stack([places[tail], places[head]], 1)).double(), totals


def demonstrate(options: argparse.Namespace) -> None:
    demand = torch.arange(1, 41).double() / 4
    figure, (left, right) = panels(2)
    for name, shortcut in (("without the shortcut", False), ("with the shortcut", True)):
        times = braess(demand, shortcut)
        print(f"Braess, 6 drivers, {name}: travel time {times[demand == 6].item():.6f}")
        left.plot(demand, times, label=name)
    left.set(xlabel="drivers", ylabel="travel time", title="Braess's network")
    left.legend()
    for ends, flow in zip(*grid(3 if options.short else 6, options.gap), strict=True):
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
        assignment = Assignment(network, trips, options.zero_capacity == "closed")
    except (FormatError, NoRoute, OSError) as error:
        sys.exit(str(error))
    if closed := np.count_nonzero(~assignment.is_open):
        print(f"Links closed for their capacity of 0: {closed}. See --zero-capacity.")
    volumes = equilibrium(options.network.name, assignment, options.gap)
    costs = np.where(assignment.is_open, assignment.costs(volumes), np.inf)
    table = np.column_stack([network.tail, network.head, volumes, costs])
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
    parser.add_argument(
        "--zero-capacity",
        choices=("closed", "unlimited"),
        default="closed",
        help="whether a link of capacity 0 is closed (the default) or is never congested",
    )
    parser.add_argument("--gap", type=float, default=1e-8, help="the relative gap to reach")
    parser.add_argument(
        "--city",
        type=int,
        nargs=3,
        metavar=("NODES", "LINKS", "ZONES"),
        help="solve a generated city of this size",
    )
    parser.add_argument("--short", action="store_true", help="a smaller generated grid")
    parser.add_argument("--out", type=Path, default=Path("runs/traffic"), help="for the output")
    options = parser.parse_args()
    if options.network and not options.trips:
        parser.error("give a trip file after the network file")
    if not all(0 <= (f or 0) < np.inf for f in (options.toll_factor, options.distance_factor)):
        parser.error("a factor must be finite and not negative")
    if not 0 < options.gap < 1:
        parser.error("the gap must lie between 0 and 1")
    options.out.mkdir(parents=True, exist_ok=True)
    if options.city:
        nodes, links, zones = options.city
        if options.network or zones < 2 or nodes < zones + 4 or links < 2 * (nodes - 1):
            parser.error(
                "--city takes no files, and needs 2 zones, 4 more nodes and 2 links a node"
            )
        equilibrium("A generated city", Assignment(*city(nodes, links, zones)), options.gap)
    elif options.network:
        solve_files(options)
    else:
        demonstrate(options)


if __name__ == "__main__":
    main()
