"""The set of all valid multipliers at a solution, explored by linear programs on the CPU.

A *tie* is an equation that holds at the solution: an active piece, an equality, or one entry of a
kink's argument. From the multipliers that a method found, the others are reached by a change u with

    normals' u = 0,        rooms + slopes u >= 0.

A *room* is how far a multiplier is from a limit, such as zero. Ties and rooms belong to *owners*,
each of which is a piece, an equality or one kink. The batch is one block-diagonal problem.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._linalg.limits import MOST_PASSES
from .._linalg.precision import SOLVER_NOISE

Array = np.ndarray
_PRESENT = 1e-3  # of a random vector: a smaller part in a null space is the regularisation's
_LONGEST = 1e3  # a change this many times the room that it gains is taken for rounding
_VERTICES = 3  # the first decides wherever a derivative exists; the others even out the shares


@dataclass(frozen=True)
class Ties:
    normals: Any  # (ties, variables)
    rooms: Array
    slopes: Any  # (rooms, ties)
    owner_of_tie: Array
    owner_of_room: Array
    owners: int
    # By owner, whether its multiplier is valid after a change. Rooms only enclose a norm's ball.
    fits: Callable[[Array], Array]


class ValidMultipliers:
    """`noise` is the share by which normals that depend on each other may seem not to."""

    def __init__(self, ties: Ties, noise: float) -> None:
        self._ties, self._noise = ties, noise
        self._normals, lengths = _balanced(ties.normals)
        self._random = np.random.default_rng(0)
        self._is_dependent = np.abs(self._in_null_space(self._normals.T)) > _PRESENT
        slopes = ties.slopes @ sp.diags_array(self._is_dependent / lengths)
        steepest = abs(slopes).max(axis=1).toarray().ravel()
        self._is_movable = steepest > 0
        self._slopes = (
            sp.diags_array(1 / np.where(self._is_movable, steepest, 1)) @ slopes
        ).tocsr()
        rooms = ties.rooms.clip(min=0) / np.where(self._is_movable, steepest, np.inf)

        # Ties that share no variable and no room are separate problems, each with its own scale.
        links = sp.hstack([sp.diags_array(1.0 * self._is_dependent) @ self._normals, slopes.T])
        count, labels = _components(links)
        self._part_of_tie, self._part_of_room = labels[: len(lengths)], labels[-len(rooms) :]
        self._parts = count
        scale = _largest_by(self._part_of_room, rooms, count)
        scale[scale == 0] = 1
        self._rooms, self._unit = (
            rooms / scale[self._part_of_room],
            scale[self._part_of_tie] / lengths,
        )
        self._found = np.zeros(len(lengths))

    @property
    def are_many(self) -> bool:
        return bool(self._is_movable.any())

    def move_inside(self) -> tuple[Array, Array]:
        """The change that gives room to every multiplier that can have any, and who gained it.

        It maximises the sum of min(1, gain) over the rooms that are empty, as Freund, Roundy and
        Todd do, and then goes half of the way that the other rooms allow.
        """
        ties = self._ties
        is_empty = self._is_movable & (self._rooms <= self._noise**0.5 / 100)
        has_gained, is_frozen = np.zeros_like(is_empty), np.zeros(ties.owners, bool)
        for _ in range(MOST_PASSES if is_empty.any() else 0):
            change, gains = self._best_gains(is_empty, is_frozen)
            if not (gains > 0.5).any():
                break
            falls = -(self._slopes @ change) / np.where(is_empty, np.inf, self._rooms + 1e-300)
            change /= _largest_by(self._part_of_room, falls, self._parts).clip(min=1)[
                self._part_of_tie
            ]
            share, blockers = self._share_that_fits(change)
            is_stuck = blockers & (_largest_by(ties.owner_of_tie, share, ties.owners) < _PRESENT)
            if not is_stuck.any():
                self._found = share * change / 2
                has_gained[is_empty] = gains > 0.5
                break
            is_frozen |= is_stuck
        self._rooms = (self._rooms + self._slopes @ self._found).clip(min=0)
        return self._unit * self._found, _largest_by(
            ties.owner_of_room, has_gained, ties.owners
        ) > 0

    def followers(self, is_held: Array) -> Array:
        """The owners that can let go, and whose ties follow from those of owners that cannot."""
        ties, can_let_go = self._ties, self._can_let_go()
        if not can_let_go.any():
            return can_let_go
        is_leading = (is_held & ~can_let_go)[ties.owner_of_tie]
        moves = np.abs(self._normals @ self._in_null_space(self._normals[is_leading]))
        return can_let_go & (_largest_by(ties.owner_of_tie, moves, ties.owners) < self._noise**0.5)

    def _can_let_go(self) -> Array:
        """The owners that reach a limit at one of a few vertices of the set."""
        ties, rooms = self._ties, self._rooms
        is_found, is_frozen = np.zeros((2, ties.owners), bool)
        vertices = 0
        for _ in range(MOST_PASSES):
            is_open = self._is_movable & (rooms > 0) & ~is_found[ties.owner_of_room]
            if vertices == _VERTICES or not is_open.any():
                break
            cost = self._slopes.T @ (is_open * self._random.uniform(0.1, 1, len(rooms)))
            movable = self._slopes[self._is_movable]
            change = self._minimised(cost, -movable, rooms[self._is_movable], is_frozen)
            share, blockers = self._share_that_fits(change)
            is_emptied = is_open & (rooms + self._slopes @ (share * change) <= _PRESENT * rooms)
            emptied = _largest_by(ties.owner_of_room, is_emptied, ties.owners) > 0
            if not (emptied | blockers).any():
                break
            is_found, is_frozen = is_found | emptied | blockers, is_frozen | blockers
            vertices += not blockers.any()
        return is_found

    def _in_null_space(self, matrix: Any) -> Array:
        """A random r's part v with matrix v = 0, from v + matrix' y = r and matrix v = e y."""
        rows, columns = matrix.shape
        softness = max(self._noise**2, SOLVER_NOISE)
        blocks = [[sp.eye_array(columns), matrix.T], [matrix, -softness * sp.eye_array(rows)]]
        system = sp.block_array(blocks, format="csc")
        system.indices, system.indptr = (
            a.astype(np.int32) for a in (system.indices, system.indptr)
        )
        factors, vector = splu(system), self._random.normal(size=columns)
        for _ in range(2):  # the second pass removes most of what the softness let through
            vector = factors.solve(np.r_[vector, np.zeros(rows)])[:columns]
        return vector

    def _best_gains(self, is_empty: Array, is_frozen: Array) -> tuple[Array, Array]:
        count, ties = int(is_empty.sum()), len(self._found)
        limits = sp.hstack([-self._slopes[is_empty], sp.eye_array(count)])
        cost = np.r_[np.zeros(ties), -np.ones(count)]
        found = self._minimised(cost, limits, np.zeros(count), is_frozen)
        return found[:ties], found[ties:]

    def _minimised(self, cost: Array, rows: Any, limits: Array, is_frozen: Array) -> Array:
        """Over the changes, followed by any numbers in [0, 1], subject to rows z <= limits."""
        reach = _LONGEST * (self._is_dependent & ~is_frozen[self._ties.owner_of_tie])
        extra = len(cost) - len(reach)
        bounds = np.c_[np.r_[-reach, np.zeros(extra)], np.r_[reach, np.ones(extra)]]
        balance = self._normals.T.tocsr()
        balance = balance[np.diff(balance.indptr) > 0]
        balance.resize((balance.shape[0], len(cost)))
        found = linprog(
            cost,
            sp.vstack([rows, balance, -balance]),
            np.r_[limits, np.full(2 * balance.shape[0], self._noise)],
            bounds=bounds,
            method="highs-ds",
        )
        if found.x is None:
            raise ArithmeticError(found.message)
        return found.x

    def _share_that_fits(self, change: Array) -> tuple[Array, Array]:
        """For each tie, how much of the change its part can take; and the owners that stop it."""
        ties, part = self._ties, self._part_of_tie

        def misfits(share: Array) -> Array:
            return ~ties.fits(self._unit * (self._found + share[part] * change))

        def is_blocked(share: Array) -> Array:
            moved = misfits(share)[ties.owner_of_tie] & self._is_dependent
            return _largest_by(part, moved, self._parts) > 0

        high = np.ones(self._parts)
        low = 1.0 * ~is_blocked(high)
        for _ in range(0 if low.all() else MOST_PASSES):
            blocked = is_blocked(middle := (low + high) / 2)
            low, high = np.where(blocked, low, middle), np.where(blocked, middle, high)
        return low[part], misfits(high)


def _balanced(normals: Any) -> tuple[Any, Array]:
    """With a largest entry of one in each row and each column; and what each row was divided by."""

    def peaks(matrix: Any, axis: int) -> Array:
        largest = abs(matrix).max(axis=axis).toarray().ravel()
        return np.where(largest > 0, largest, 1)

    lengths = peaks(normals, 1)
    normals = (sp.diags_array(1 / lengths) @ normals).tocsr()
    normals.data[np.abs(normals.data) < SOLVER_NOISE] = 0
    normals.eliminate_zeros()
    return (normals @ sp.diags_array(1 / peaks(normals, 0))).tocsr(), lengths


def _components(links: Any) -> tuple[int, Array]:
    """Of the graph that joins rows to columns. The labels list the rows, then the columns."""
    rows, columns = links.nonzero()
    size = sum(links.shape)
    places = rows.astype(np.int32), (links.shape[0] + columns).astype(np.int32)
    return connected_components(sp.csr_array((np.ones(len(rows)), places), (size, size)), False)


def _largest_by(labels: Array, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, labels, values)
    return largest
