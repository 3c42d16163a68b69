"""The ties at a solution, read from the user's own functions for `valid_multipliers.py`.

A kink counts in the Lagrangian as k <p, z>, with a weight k and a p in its set. Kinks may lie
inside pieces and other kinks, so products of multipliers occur. Stationarity is still linear in

    the pieces' weights w,      the equalities' multipliers,      d = k' (p' - p) on the tied z,

where k' and p' are the new values. So is k', which is the Lagrangian's slope in the kink's
*handle*: a variable of zero that is added to the kink's value.
"""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._fspa.oracle import KKTPoint
from .._kinks.sets import DualSet
from .._kinks.treatments import Selection, Treatment
from .._linalg.dense import pack
from .._linalg.limits import MOST_ENTRIES
from .._linalg.precision import LEAST_LENGTH, SOLVER_NOISE
from .._linalg.sparse import from_numpy, to_numpy
from .._linalg.vectors import dot, finite_or, largest, ratio
from .._problem.autodiff import dense_jacobian, vjp
from .._problem.problem import Problem
from .._problem.sparsity import sparse_jacobian
from .._problem.upstream import leaf
from .valid_multipliers import Array, Ties

_MOST_DENSE = 2**20  # entries of the ties' Jacobian; beyond this, finding its pattern is quicker


class _WithHandles(Treatment):
    """Keeps each kink's argument with its graph."""

    def __init__(self, selection: Selection, handles: dict[str, Tensor]) -> None:
        super().__init__(selection)
        self._handles, self.recorded = handles, dict[str, Tensor]()

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        self.recorded[site] = z.clone()  # the user's code may write into it later
        return super()._support(site, kind, z, dual, width) + self._handles.get(site, 0.0)


def lagrangian(
    problem: Problem, point: KKTPoint, x: Tensor, handles: dict[str, Tensor]
) -> tuple[Tensor, Tensor, _WithHandles]:
    """The pieces and the equalities, and the Lagrangian without its single-valued parts."""
    seen = _WithHandles(point.selection, handles)
    rows = problem.constraint.pieces(x, seen)
    total = dot(point.weights, rows)
    for potential in problem.parts.potentials:
        total = total + potential.pieces(x, seen)[:, 0]
    if problem.equality is not None:
        rows = torch.cat([rows, problem.equality(x)], -1)
    return rows, total, seen


@dataclass(frozen=True)
class _Kink:
    """One site. Its tensors are (batch, groups, entries)."""

    kind: DualSet
    p: Tensor
    is_inside: Tensor  # the entry of p is off its limits, so the tie is pressed on
    is_tied: Tensor  # it may be. Where p has a fixed sum, a tie is with the reference entry.
    is_reference: Tensor

    @staticmethod
    def of(kind: DualSet, z: Tensor, p: Tensor, noise: Tensor, width: Tensor) -> "_Kink":
        assert kind.limits is not None
        (low, high), gap = kind.limits, kind.centre(z).abs()
        is_near, margin = gap <= noise * width / LEAST_LENGTH**0.5, noise**0.5 / 100
        is_inside, is_reference = (
            (p > low + margin) & (p < high - margin),
            torch.zeros_like(is_near),
        )
        if kind.ball_power is not None:
            is_inside = (_ball_norm(kind, p) < 1 - margin).expand_as(p)
            is_near = is_near.all(-1, keepdim=True)
        is_tied = is_near | is_inside
        if kind.has_fixed_sum:
            is_reference.scatter_(-1, gap.masked_fill(is_inside, -1).argmin(-1, True), True)
        return _Kink(kind, p, is_inside, is_tied & ~is_reference, is_reference)

    def half_spaces(self) -> list[tuple[Tensor | float, Tensor | float, bool]]:
        """The set's limits a p <= h, and whether a p is summed over a group's entries."""
        assert self.kind.limits is not None
        low, high = self.kind.limits
        limits: list[Any] = [(-1.0, -low, False), (1.0, high, False)]
        if (power := self.kind.ball_power) is not None:  # the tangent that is nearest to p
            along = ratio(self.p.abs(), _ball_norm(self.kind, self.p))
            limits.append((self.p.sign() * along ** (power - 1), 1.0, True))
        return limits


def _ball_norm(kind: DualSet, p: Tensor) -> Tensor:
    return torch.linalg.vector_norm(p, kind.ball_power, -1, keepdim=True)


class TieReader:
    """Each instance has *outputs*, which are its pieces, its equalities and its kinks' arguments;
    *inputs*, which are x and the handles; and owners, which are its pieces, equalities and groups.
    """

    def __init__(
        self, problem: Problem, point: KKTPoint, is_tight: Tensor, among: Tensor, noise: Tensor
    ) -> None:
        self._problem, self._point, self._noise = problem, point, noise.to(point.x.dtype)
        self._is_tight = (is_tight | point.held) & among[:, None]
        self.has_empty_room = (self._is_tight & ~point.held).any(-1)
        self.has_learned_kinks = torch.zeros_like(among)
        self._kinks: dict[str, _Kink] = {}
        if point.selection:
            self._find_kinks(among)
        self._rows = point.weights.shape[-1] + point.equality_weights.shape[-1]
        self._groups = [kink.p.shape[1] for kink in self._kinks.values()]

    def _find_kinks(self, among: Tensor) -> None:
        with torch.enable_grad():
            rows, _, seen = lagrangian(self._problem, self._point, self._point.x, {})
        is_learned = rows.requires_grad or self._problem.frame.has_tangents
        has_ties = torch.zeros_like(among)
        for site, z in seen.recorded.items():
            if seen.kinds[site].limits is None:
                continue
            sizes = (part[:, None, None] for part in (self._noise, seen.selection.widths[site]))
            kink = _Kink.of(seen.kinds[site], z.detach(), seen.found.duals[site], *sizes)
            self._kinks[site], is_learned = kink, is_learned or z.requires_grad
            has_ties |= kink.is_tied.flatten(1).any(-1) & among
            self.has_empty_room |= (kink.is_tied & ~kink.is_inside).flatten(1).any(-1) & among
        self.has_learned_kinks = has_ties & is_learned

    def read(self, todo: Tensor) -> Ties | None:
        """Of the instances in `todo`, or None if they have no tie that could let go."""
        point, kinks, n = self._point, self._kinks.values(), self._point.x.shape[-1]
        with torch.enable_grad():
            inputs = leaf(pad(point.x, (0, sum(self._groups))))
            handles = dict(zip(self._kinks, inputs.split([n, *self._groups], -1)[1:], strict=True))
            rows, total, seen = lagrangian(self._problem, self._point, inputs[:, :n], handles)
            outputs = torch.cat([rows, *(seen.recorded[s].flatten(1) for s in self._kinks)], -1)
        self._counts = finite_or(vjp([total], inputs, [torch.ones_like(total)])[:, n:])
        always = torch.ones_like(point.equality_weights, dtype=torch.bool)
        is_tied = _side_by_side([self._is_tight, always], [kink.is_tied for kink in kinks])
        # A kink inside a piece that is slack, or that loses a maximum, holds nothing.
        least = self._problem.precision.dependence * largest(self._counts)[:, None]
        counted = (self._counts > least).split(self._groups or 1, -1)
        inside = [kink.is_inside & c[..., None] for kink, c in zip(kinks, counted, strict=False)]
        is_pressed = _side_by_side([point.held, always], inside)
        is_reference = _side_by_side(
            [is_tied[:, : self._rows] & False], [k.is_reference for k in kinks]
        )
        is_tied = is_tied & todo[:, None]
        owners = self._owners_of_outputs().to(todo.device)
        has_tie = todo.new_zeros(len(todo), self._rows + sum(self._groups), dtype=torch.long)
        has_tie = has_tie.index_add(1, owners, is_tied.long()) > 0
        is_reference = is_reference & has_tie[:, owners]

        jacobian, hidden = _jacobian(outputs, inputs, is_tied | is_reference)
        self._hidden, self._inputs = hidden, inputs.shape[-1]
        # The equations that define hidden unknowns are further equalities.
        defining = todo[:, None].expand(-1, hidden)
        is_tied, is_pressed = (torch.cat([mask, defining], -1) for mask in (is_tied, is_pressed))
        owners = pad(owners, (0, hidden), value=has_tie.shape[-1])
        owner_of = to_numpy(owners + self._owners_each * _places(todo)[:, None]).ravel()
        tied = np.flatnonzero(to_numpy(is_tied))
        selector = _selector(
            tied, np.flatnonzero(to_numpy(pad(is_reference, (0, hidden)))), owner_of
        )
        is_variable = torch.ones_like(inputs, dtype=torch.bool)
        is_variable[:, n:] = False
        columns = to_numpy(pad(is_variable, (0, hidden), value=True)).ravel()
        normals = (selector @ jacobian)[:, columns]

        gaps = selector @ to_numpy(pad(finite_or(outputs), (0, hidden))).ravel()
        presses = to_numpy(is_pressed).ravel()[tied]
        rounding = _rounding(normals, presses, pad(point.x, (0, hidden)), self._noise)
        # A tie without a normal, such as a row of padding, has no rounding and holds nothing.
        holds = presses | ((np.abs(gaps) <= rounding) & (rounding > 0))
        self._to_outputs = selector[holds].T.tocsr()
        self._to_inputs = jacobian.T @ self._to_outputs
        self.held_owners = np.zeros(len(todo) * self._owners_each, bool)
        self.held_owners[owner_of[tied[presses]]] = True
        self._is_read = todo
        rooms, slopes, owner_of_room = self._rooms(is_tied, is_reference)
        if not (len(rooms) and holds.any()):
            return None
        owner_of_tie, count = owner_of[tied[holds]], len(self.held_owners)
        return Ties(normals[holds], rooms, slopes, owner_of_tie, owner_of_room, count, self._fits)

    @property
    def _owners_each(self) -> int:
        """The last owns any hidden equations."""
        return self._rows + sum(self._groups) + 1

    def _owners_of_outputs(self) -> Tensor:
        entries = [
            torch.full((k.p.shape[1],), k.p.shape[2], device="cpu") for k in self._kinks.values()
        ]
        return torch.repeat_interleave(
            torch.cat([torch.ones(self._rows, dtype=torch.long, device="cpu"), *entries])
        )

    def _rooms(self, is_tied: Tensor, is_reference: Tensor) -> tuple[Array, Any, Array]:
        """A piece's is w. That of a kink's limit a p <= h is k' (h - a p) - a d."""
        point, outputs, inputs = self._point, is_tied.shape[-1], self._inputs + self._hidden
        instance, piece = to_numpy(is_tied[:, : point.weights.shape[-1]]).nonzero()
        rooms = [to_numpy(point.weights)[instance, piece]]
        slopes = [self._to_outputs[instance * outputs + piece]]
        owners = [instance * self._owners_each + piece]
        first_output, first_group = self._rows, 0
        for kink in self._kinks.values():
            (_, groups, size), places = (
                kink.p.shape,
                slice(first_output, first_output + kink.p[0].numel()),
            )
            is_free = to_numpy(is_tied[:, places] | is_reference[:, places])
            instance, place = is_free.nonzero()
            group = first_group + place // size
            of_entries = self._to_outputs[instance * outputs + first_output + place]
            of_counts = self._to_inputs[instance * inputs + point.x.shape[-1] + group]
            counts = to_numpy(self._counts)[instance, group]
            owner = instance * self._owners_each + self._rows + group
            for normal, height, is_summed in kink.half_spaces():
                a = to_numpy((normal + 0 * kink.p).flatten(1))[instance, place]
                join = _membership(owner) if is_summed else sp.eye_array(len(a), format="csr")
                first = join.indices[join.indptr[:-1]]
                room = height - join @ (a * to_numpy(kink.p.flatten(1))[instance, place])
                rooms.append(counts[first] * room)
                by_count = sp.diags_array(room) @ of_counts[first]
                slopes.append(by_count - join @ sp.diags_array(a) @ of_entries)
                owners.append(owner[first])
            first_output, first_group = places.stop, first_group + groups
        return np.concatenate(rooms), sp.vstack(slopes, format="csr"), np.concatenate(owners)

    def _after(self, change: Array) -> tuple[Tensor, dict[str, Tensor]]:
        """The change of the rows' multipliers, and each kink's new p."""
        x, sizes = self._point.x, [kink.p[0].numel() for kink in self._kinks.values()]
        of_outputs = from_numpy(self._to_outputs @ change, x).view(len(x), -1)
        of_inputs = from_numpy(self._to_inputs @ change, x).view(len(x), -1)
        counts = (self._counts + of_inputs[:, x.shape[-1] : self._inputs]).split(
            self._groups or 1, -1
        )
        of_rows, *of_kinks, _ = of_outputs.split([self._rows, *sizes, self._hidden], -1)
        parts = zip(self._kinks.items(), of_kinks, counts, strict=False)
        return of_rows, {
            site: kink.p + finite_or(d.view_as(kink.p) / count[..., None])
            for (site, kink), d, count in parts
        }

    def _fits(self, change: Array) -> Array:
        fits = torch.ones_like(self._counts, dtype=torch.bool)
        duals = self._after(change)[1]
        for (site, kink), end in zip(self._kinks.items(), accumulate(self._groups), strict=True):
            if kink.kind.ball_power is not None:
                most = _ball_norm(kink.kind, kink.p).clamp(min=1)
                fits[:, end - kink.p.shape[1] : end] = (_ball_norm(kink.kind, duals[site]) <= most)[
                    ..., 0
                ]
        return to_numpy(pad(fits, (self._rows, 1), value=True)).ravel()

    def moved(self, change: Array, has_gained: Array) -> KKTPoint:
        """The point with other valid multipliers. A piece that gained no room keeps its zero."""
        point, (of_rows, duals) = self._point, self._after(change)
        of_pieces, of_equalities = of_rows.tensor_split([point.weights.shape[-1]], -1)
        is_pressed = point.held | self.by_piece_and_site(has_gained)[0]
        changed = {
            site: p.where(p != self._kinks[site].p, point.selection.duals.get(site, 0.0))
            for site, p in duals.items()
        }
        return replace(
            point,
            weights=point.weights + of_pieces * is_pressed,
            equality_weights=point.equality_weights + of_equalities,
            selection=Selection(point.selection.duals | changed, point.selection.widths),
        )

    def by_piece_and_site(self, of_owners: Array) -> tuple[Tensor, dict[str, Tensor]]:
        """A mask of owners, as one of pieces and one of each kink's groups."""
        point = self._point
        mask = from_numpy(of_owners, point.held).view(len(point.x), -1)
        rows, *groups, _ = mask.split([self._rows, *self._groups, 1], -1)
        return rows[:, : point.weights.shape[-1]], dict(zip(self._kinks, groups, strict=True))


def _places(like: Tensor) -> Tensor:
    return torch.arange(len(like), device=like.device)


def _side_by_side(of_rows: list[Tensor], of_kinks: list[Tensor]) -> Tensor:
    return torch.cat([*of_rows, *(part.flatten(1) for part in of_kinks)], -1)


def _membership(labels: Array) -> Any:
    """A row for each label, with ones in the places that have it."""
    distinct, row = np.unique(labels, return_inverse=True)
    places = row, np.arange(len(labels))
    return sp.csr_array((np.ones(len(labels)), places), (len(distinct), len(labels)))


def _selector(tied: Array, references: Array, owners: Array) -> Any:
    """A row for each tie: its output, less its owner's reference output if there is one."""
    reference_of = np.full(owners.max() + 1, -1)
    reference_of[owners[references]] = references
    other, index = reference_of[owners[tied]], np.arange(len(tied))
    values = np.r_[np.ones(len(tied)), -np.ones((other >= 0).sum())]
    places = np.r_[index, index[other >= 0]], np.r_[tied, other[other >= 0]]
    return sp.csr_array((values, places), (len(tied), len(owners)))


def _rounding(normals: Any, is_pressed: Array, x: Tensor, noise: Tensor) -> Array:
    """How far each tie may be from holding, if x has the relative error `noise`.

    A variable that ties fix is a difference of their other terms, and has the error of those.
    """
    size = x.abs().amax(-1, keepdim=True).clamp(min=LEAST_LENGTH)
    floor = noise[:, None] * LEAST_LENGTH * size.clamp(max=1) + SOLVER_NOISE * size
    lengths, share, least = (
        to_numpy(part.expand_as(x)).ravel() for part in (x.abs(), noise[:, None], floor)
    )
    sizes = abs(normals)
    pressed, inherited = sizes[is_pressed].tocoo(), np.full(len(lengths), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = (sizes @ lengths)[is_pressed]
        np.fmin.at(inherited, pressed.col, terms[pressed.row] / pressed.data)
    inherited = share * np.where(inherited < np.inf, inherited, lengths)
    # It counts in full only for a zero, since a variable may be in a tie and yet not fixed by it.
    error = np.where(
        lengths <= inherited, 2 * lengths, np.minimum(inherited, share**0.75 * lengths)
    )
    return sizes @ (error + least)


def _jacobian(outputs: Tensor, inputs: Tensor, is_wanted: Tensor) -> tuple[Any, int]:
    """Block-diagonal, with at least the wanted rows; and the hidden unknowns in each block."""
    (batch, height), width, index = outputs.shape, inputs.shape[-1], pack(is_wanted)[0]
    entries = index.numel() * width
    if entries > _MOST_DENSE and (matrix := sparse_jacobian(outputs, inputs)) is not None:
        height, width, block = (
            height + matrix.hidden,
            width + matrix.hidden,
            np.arange(batch)[:, None],
        )
        places = (matrix.rows + height * block).ravel(), (matrix.columns + width * block).ravel()
        values = np.broadcast_to(matrix.values, (batch, len(matrix.rows))).ravel()
        return sp.csr_array((values, places), (batch * height, batch * width)), matrix.hidden
    if entries > MOST_ENTRIES:
        raise MemoryError
    with torch.enable_grad():
        listed = outputs.gather(1, index)
    dense = to_numpy(finite_or(dense_jacobian(listed, inputs)))
    instance, row, column = dense.nonzero()
    places = instance * height + to_numpy(index)[instance, row], instance * width + column
    return sp.csr_array((dense[instance, row, column], places), (batch * height, batch * width)), 0
