"""A made-up city with the build of a planner's network, for trying the traffic example at size."""

import itertools

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree, distance_matrix
from tntp import Network, Trips

TRIPS_FOR_A_ROOT_LINK = 2000  # longer trips fill a larger city, so demand grows as its width


def city(nodes: int, links: int, zones: int, seed: int = 0) -> tuple[Network, Trips]:
    """Two-way streets between random crossings, and trips between all zones by a gravity model.

    The zones are the first nodes. Each joins its nearest crossing, and no route passes through it.
    """
    random = np.random.default_rng(seed)
    places = random.uniform(0, 0.7 * nodes**0.5, (nodes, 2))  # in kilometres
    crossings = places[zones:]
    connectors = np.column_stack([range(zones), zones + KDTree(crossings).query(places[:zones])[1]])
    roads = np.concatenate([connectors, zones + _streets(crossings, links // 2 - zones, random)])
    capacity = random.choice([1800.0, 3600.0, 5400.0], len(roads))
    capacity[:zones] = 20000.0
    speed = random.choice([40.0, 60.0, 80.0], len(roads))

    tail, head = np.concatenate([roads, roads[:, ::-1]]).T
    length, one = np.linalg.norm(places[tail] - places[head], axis=1), np.ones(len(tail))
    minutes = 60 * length / np.tile(speed, 2)
    attributes = np.tile(capacity, 2), length, minutes, 0.15 * one, 4 * one, 0 * one
    network = Network(tail + 1, head + 1, *attributes, first_thru_node=zones + 1)

    people = random.lognormal(0, 0.7, zones)
    pull = np.outer(people, people) * np.exp(-distance_matrix(places[:zones], places[:zones]) / 10)
    np.fill_diagonal(pull, 0)
    demand = pull / pull.sum() * TRIPS_FOR_A_ROOT_LINK * links**0.5
    pairs = itertools.permutations(range(zones), 2)
    return network, {(start + 1, end + 1): float(demand[start, end]) for start, end in pairs}


def _streets(crossings: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """A spanning tree, so that every trip has a route, and then other streets to neighbours."""
    tree = minimum_spanning_tree(distance_matrix(crossings, crossings)).nonzero()
    needed = {tuple(sorted(ends)) for ends in zip(*tree, strict=True)}
    triangles = np.sort(Delaunay(crossings).simplices)
    sides = {side for corners in triangles for side in itertools.combinations(corners, 2)}
    others = random.permutation(sorted(sides - needed))[: count - len(needed)]
    return np.concatenate([sorted(needed), others])
