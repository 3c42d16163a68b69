"""Wardrop's equilibrium of a road network, over routes that shortest paths generate.

A city has far too many routes to list, but each trip uses only a few. So each round adds the
routes that have become the cheapest, solves for the equilibrium over those known, and forgets
the ones that nobody takes.
"""

import math

import numpy as np
import torch
from scipy import sparse
from shortest_paths import ShortestPaths
from tntp import Network, Trips
from torch import Tensor
from tqdm.auto import tqdm

import torchfspa as fspa

MOST_ROUNDS = 500
PATIENCE = 20  # rounds in which the gap may fail to reach a new low
NEW_ROUTES_IN_A_ROUND = 4000
PAIRS_IN_A_SOLVE = 30000  # more are solved in turns, which bounds the size of a factorisation
UNUSED_SHARE = 1e-7


def _congesting_volumes(network: Network) -> np.ndarray:
    """The volumes that slow each link by 15%. Some files give a capacity of 1 and a tiny B."""
    congests = (network.capacity > 0) & (network.b > 0) & (network.power >= 1)
    volumes = np.full(len(congests), np.inf)
    ratios = (0.15 / network.b[congests]) ** (1 / network.power[congests])
    volumes[congests] = network.capacity[congests] * ratios
    return volumes


class Assignment:
    """Holds the known routes: a row of `routes` marks the links, beside its `pair` and `share`."""

    def __init__(self, network: Network, trips: Trips, closes_zero_capacity: bool = True) -> None:
        has_capacity = network.capacity > 0
        self.is_open = has_capacity | (network.b == 0) | (not closes_zero_capacity)
        fixed = network.toll_factor * network.toll + network.distance_factor * network.length
        delay = network.free_time * network.b * has_capacity
        capacity = np.where(has_capacity, network.capacity, 1)
        terms = [network.free_time + fixed, delay, capacity, network.power]
        self._unit = np.minimum(_congesting_volumes(network), sum(trips.values()))
        self._terms = torch.tensor(np.array(terms, dtype=float))

        self.demand = np.array(list(trips.values()), dtype=float)
        self.paths = ShortestPaths(network, trips, self.is_open)
        self.paths.search(self.costs(torch.zeros(len(delay))).numpy())
        self.pair, self.share = np.arange(len(trips)), np.ones(len(trips))
        self.routes = self.paths.routes(self.pair)

    def costs(self, volumes: Tensor, links: np.ndarray | slice = slice(None)) -> Tensor:
        """The Bureau of Public Roads' travel time, plus the costs of tolls and distance."""
        free, delay, capacity, power = self._terms[:, links]
        return free + delay * (volumes.clamp(min=0) / capacity) ** power

    def volumes(self) -> Tensor:
        return torch.from_numpy((self.share * self.demand[self.pair]) @ self.routes)

    def relative_gap(self, volumes: Tensor) -> float:
        """The total cost over that of sending every trip by a shortest path, less one."""
        costs = self.costs(volumes).numpy()
        spent, least = volumes.numpy() @ costs, self.demand @ self.paths.search(costs)
        return float(spent / least - 1 if least else spent)

    def solve(self, target: float) -> float:
        """Improves the routes until the relative gap is at most `target`, and returns the gap."""
        gap = lowest = self.relative_gap(self.volumes())
        last_progress = 0
        # The bar counts the digits of the gap, which come at a roughly even pace.
        layout = "{l_bar}{bar}| {elapsed}{postfix}"
        with tqdm(desc="Assigning", total=-math.log10(target), bar_format=layout) as bar:
            for number in range(1, MOST_ROUNDS + 1):
                if gap <= target or number - last_progress > PATIENCE:
                    break
                self._add_cheaper_routes()
                (undecided,) = (np.bincount(self.pair) > 1).nonzero()
                turns = math.ceil(len(undecided) / PAIRS_IN_A_SOLVE)
                for turn in range(turns):
                    self._equilibrate(undecided[turn::turns], tol=min(1e-3, max(gap / 100, 1e-10)))
                    bar.refresh()
                self._forget_unused_routes()
                gap = self.relative_gap(self.volumes())
                if gap < lowest:
                    lowest, last_progress = gap, number
                    bar.n = max(0, -math.log10(max(gap, target)))
                bar.set_postfix_str(f"round {number}, {len(self.pair)} routes, gap {gap:.1e}")
        return gap

    def _add_cheaper_routes(self) -> None:
        costs = self.costs(self.volumes()).numpy()
        known = np.full(len(self.demand), np.inf)
        np.minimum.at(known, self.pair, self.routes @ costs)
        # The margin keeps rounding from passing a known route off as a new one.
        savings = self.demand * (known * (1 - 1e-12) - self.paths.search(costs))
        # Once the greatest savings are taken, the costs change and most of the others are stale.
        pairs = np.argsort(-savings)[:NEW_ROUTES_IN_A_ROUND]
        pairs = pairs[savings[pairs] > 0]
        self.routes = sparse.vstack([self.routes, self.paths.routes(pairs)], "csr")
        self.pair = np.concatenate([self.pair, pairs])
        self.share = np.concatenate([self.share, np.zeros(len(pairs))])

    def _equilibrate(self, pairs: np.ndarray, tol: float) -> None:
        """Splits these pairs' trips among their routes, while all other traffic stays put.

        The unknowns are the routes' shares and the links' volumes, tied by equalities. That keeps
        every matrix sparse, while the routes' costs as a function of their shares would be dense.
        A volume is measured in a unit of its link's own, which keeps it near 1 as the shares are.
        """
        (chosen,) = np.isin(self.pair, pairs).nonzero()
        chosen = chosen[np.lexsort((-self.share[chosen], self.pair[chosen]))]
        _, busiest, group = np.unique(self.pair[chosen], return_index=True, return_inverse=True)
        # Only the links where a route differs from its pair's busiest one change their volume.
        detours = self.routes[chosen] - self.routes[chosen[busiest[group]]]
        links, count = np.unique(detours.indices), len(chosen)
        demand, unit = self.demand[self.pair[chosen]], self._unit[links]
        moved = detours[:, links].multiply(demand[:, None]).multiply(1 / unit).T
        shares, loads = self.share[chosen], self.volumes().numpy()[links] / unit

        membership = sparse.csr_array((np.ones(count), (group, np.arange(count))))
        matrix = sparse.block_array([[membership, None], [-moved, sparse.eye_array(len(links))]])
        values = np.concatenate([np.ones(len(pairs)), loads - moved @ shares])
        lower = np.concatenate([np.zeros(count), np.full(len(links), -np.inf)])
        scale = torch.from_numpy(unit)

        def operator(unknowns: Tensor) -> Tensor:
            costs = self.costs(scale * unknowns[count:], links)
            return torch.cat([unknowns.new_zeros(count), costs * scale / scale.mean()])

        result = fspa.solve(
            operator,
            fspa.Box(torch.from_numpy(lower)),
            torch.from_numpy(np.concatenate([shares, loads])),
            equality=(matrix.tocsr(), values),
            tol=tol,
            nearest=False,  # all equilibria have the same costs
            on_failure="ignore",  # the relative gap judges the answer
        )
        shares = result.x[:count].numpy()
        if np.allclose(membership @ shares, 1, atol=1e-2):  # a failed solve must not lose trips
            self.share[chosen] = shares

    def _forget_unused_routes(self) -> None:
        (used,) = (self.share > UNUSED_SHARE).nonzero()
        self.routes, self.pair, share = self.routes[used], self.pair[used], self.share[used]
        self.share = share / np.bincount(self.pair, share)[self.pair]
