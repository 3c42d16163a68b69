"""Wardrop equilibria: Braess's paradox, and a generated grid with congestion costs."""

import itertools

import torch
from common import arguments, panels, save
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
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


def grid(side: int) -> tuple[Tensor, Tensor]:
    """Each corner sends traffic to the opposite one. The unknowns are the link flows by origin."""
    torch.manual_seed(0)
    places = list(itertools.product(range(side), repeat=2))
    pairs = itertools.permutations(enumerate(places), 2)
    links = torch.tensor(
        [(i, j) for (i, a), (j, b) in pairs if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1]
    )
    free, capacity = 1 + torch.rand(2, len(links)).double()
    corners = [0, side - 1, side * (side - 1), side**2 - 1]
    nodes = torch.eye(side**2).double()
    incidence, supply = (
        (nodes[links[:, 0]] - nodes[links[:, 1]]).T,
        4 * (nodes[corners] - nodes[corners[::-1]]),
    )

    def times(flows: Tensor) -> Tensor:
        """The Bureau of Public Roads' formula."""
        return free * (1 + 0.15 * (flows.unflatten(-1, (4, -1)).sum(-2) / capacity) ** 4)

    conservation = (torch.block_diag(*[incidence] * 4).to_sparse(), supply.flatten())
    result = fspa.solve(
        lambda x: times(x).tile(4),
        fspa.Box(lower=0.0),
        torch.zeros(4 * len(links)).double(),
        equality=conservation,
    )
    total, time = result.x.view(4, -1).sum(0), times(result.x)
    shortest = dijkstra(csr_matrix((time.numpy(), tuple(links.T.numpy()))), indices=corners)
    gap = float(total @ time) / (4 * shortest[range(4), corners[::-1]].sum()) - 1
    print(f"Grid with {len(links)} links: {result}\nExcess over the shortest paths: {gap:.1e}")
    return torch.tensor(places).double()[links], total


def main() -> None:
    options = arguments("traffic", __doc__)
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


if __name__ == "__main__":
    main()
