"""The terms that the verdict compares each equation with.

For an equation F_j(y) = 0 they are about sum_i |dF_j / dy_i| |y_i|, as in the backward error of
Oettli and Prager. No matrix is used: y is moved a little, and the change of the user's own
functions is measured. Each term is the largest that any move has shown.
"""

from enum import Enum, auto
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._kinks.sets import DualSet
from .._kinks.treatments import Selection, Treatment
from .._linalg.precision import LEAST_LENGTH, SOLVER_NOISE
from .._linalg.probing import probes
from .._linalg.vectors import any_of, concatenate, dot, finite_or, largest, ratio
from .._problem.problem import Problem
from .cuts import Cut, weighted_pieces
from .walls import both_ways, wall_between

_SELECTION_STEP = 0.1  # a finite difference across a jump must not magnify it much
_RUNAWAY = 1e-3  # of the force at the start; rounding beyond this excuses nothing
_WALL_MOVES = 3


class Way(Enum):
    RANDOM = auto()  # each coordinate changes by a random share of itself
    REVERSED = auto()  # against the first move, since the operator may be flat on one side
    INWARD = auto()  # towards the origin, so that terms of one sign cannot cancel
    OFF_ZERO = auto()  # by the least length, which alone moves a coordinate at zero


class Move(NamedTuple):
    way: Way
    draw: int  # which of the fixed random vectors it takes


MOVES = (
    Move(Way.RANDOM, 0),
    Move(Way.OFF_ZERO, 1),
    Move(Way.INWARD, 2),
    Move(Way.REVERSED, 3),
    Move(Way.RANDOM, 4),
    Move(Way.RANDOM, 5),
)


def _random(draw: int, like: Tensor) -> Tensor:
    return probes(len(MOVES), like.shape[-1], like)[draw]


class _Weighted(Treatment):
    """Each kink counts with a random weight."""

    def __init__(self, selection: Selection, draw: int) -> None:
        super().__init__(selection)
        self._draw = draw

    def kink(self, site: str, kind: DualSet, z: Tensor) -> Tensor | None:
        value = super().kink(site, kind, z)
        return None if value is None else value * (1 + _random(self._draw, value) / 2)


class MeasuredTerms:
    """The sizes of the terms in each coordinate of the stationarity condition, and in each row."""

    def __init__(
        self, problem: Problem, cut: Cut, selection: Selection, has_active_set: bool
    ) -> None:
        """`has_active_set` says that the oracle lands on its zeros, and does not only near them."""
        self._problem, self._cut, self._selection = problem, cut, selection
        self._has_active_set = has_active_set
        self._lengths = cut.y.abs()
        self._floor: Tensor | None = None
        self._excess = cut.excess
        if problem.equality is not None and cut.excess is None:
            self._excess = problem.equality(cut.y)
        self._found: dict[str, Tensor] = {}  # the terms so far, by their kind
        self._rounding_share = problem.precision.rounding_share
        self._values = cut.value.abs()
        if problem.parts.proxes or problem.parts.potentials:  # the parts may cancel
            self._values = self._values.maximum(cut.smooth.abs())
        self._least_force: Tensor | None = None
        self._changes: list[tuple[Tensor, Tensor]] = []  # of y and the operator, by random moves
        self._wall: tuple[Tensor, Tensor] | None = None  # where there is one; the slope before it
        # Bounds that hold exactly need no terms. A GPU would rather not be asked.
        is_box = (
            cut.y.is_cpu and not problem.structure.inequalities and bool(problem.constraint.count)
        )
        self._are_pieces_exact = (
            is_box and not any_of(cut.offset != 0) and float(cut.pieces.max()) <= 0
        )

    @cached_property
    def _on_bounds(self) -> Tensor:
        return self._problem.structure.bounds.touching(self._cut.y)

    @cached_property
    def _ordinary_force(self) -> Tensor:
        """That at the start and here. One that a bound holds back is in no other equation."""
        own, at_start = self._values, self._problem.start_force
        felt = own * ~self._on_bounds if self._problem.structure.bounds else own
        return own + torch.where(at_start > 0, at_start + largest(felt), torch.inf)[:, None]

    def _treatment(self) -> Treatment | None:
        return Treatment(self._selection) if self._selection else None

    def _keep(self, name: str, change: Tensor, step: float) -> None:
        size = finite_or(change).abs_().div_(step)
        self._found[name] = torch.maximum(self._found[name], size) if name in self._found else size

    def _moved(self, move: Move) -> tuple[Tensor, Tensor, float]:
        """The point for the pieces, that for the operator, and the share by which they moved.

        The second keeps within the bounds, beyond which the operator may not be defined.
        """
        problem, y, bounds = self._problem, self._cut.y, self._problem.structure.bounds
        is_off_zero = move.way is Way.OFF_ZERO
        is_opposite = is_off_zero or move.way is Way.REVERSED
        signs = -_random(0, y) if is_opposite else _random(move.draw, y)
        share = _SELECTION_STEP if problem.parts.is_selection else problem.precision.difference
        if is_off_zero:  # a whole step: unlike a derivative, it stays small under a logarithm
            self._floor = self._least_length()
            offset, share = self._floor * signs, 1
        elif move.way is Way.INWARD:
            offset = -share * signs.abs() * y
        else:
            offset = (share * signs) * self._lengths
        moved = inside = y + offset
        if bounds.lower and bounds.upper and not is_off_zero:
            offset = offset * ratio(bounds.extent(y), self._lengths)
            inside = y + offset
        if bounds and not problem.structure.is_affine:
            back = y - offset
            inside = back.where(
                (bounds.clip(inside) != inside) & (bounds.clip(back) == back), inside
            )
            inside = bounds.clip(inside) if is_off_zero else inside
        if problem.constraint.domains:
            moved, inside = self._within_domains(moved), self._within_domains(inside)
        return moved, inside, share

    def _within_domains(self, moved: Tensor) -> Tensor:
        """A point beyond an edge goes as far within it, in the direction of the start."""
        problem, y = self._problem, self._cut.y
        beyond = concatenate([one(moved) for one in problem.constraint.domains], y)
        if moved.is_cpu and not any_of(beyond >= 0):
            return moved
        depth = -concatenate([one(problem.start.to(y)) for one in problem.constraint.domains], y)
        share = finite_or(2 * beyond.relu() / depth).amax(-1, True)
        return moved + share * (problem.start - y)

    def measure(self, move: Move, is_thorough: bool) -> None:
        """Record how each equation changes. A thorough move measures the multipliers' terms too."""
        problem, cut, structure = self._problem, self._cut, self._problem.structure
        moved, inside, step = self._moved(move)
        treatment = self._treatment()
        value, smooth = problem.parts.values(inside, treatment)
        self._keep("field", change := smooth - cut.smooth, step)
        if move.way is Way.RANDOM and not structure.is_affine:
            self._changes.insert(0, (inside - cut.y, change))
        bent = None
        if value is not smooth and (self._selection or problem.parts.is_selection):
            bent = value - smooth - (cut.value - cut.smooth)
        if structure.has_flat_rows:
            pieces = None if self._are_pieces_exact and not is_thorough else problem.pieces(moved)
        else:
            pieces, pushback = weighted_pieces(problem, moved, cut.weights, treatment)
            most = step * self._most_from_multipliers()
            turned = (pushback - self._pushback(cut.weights, None)).clamp(-most, most)
            bent = turned if bent is None else bent.abs() + turned.abs()
        if bent is not None:
            self._keep("curvature", bent, step)
        if pieces is not None:
            self._keep("pieces", pieces - cut.pieces, step)
        if problem.equality is not None and self._excess is not None:
            self._keep("equalities", problem.equality(moved) - self._excess, step)
        if is_thorough:
            self._measure_multipliers(move)
            self._measure_subgradients(move)
        elif cut.equality_force is not None:
            self._found["multipliers"] = cut.equality_force.abs().clamp_(
                max=self._most_from_multipliers()
            )

    def look_for_walls(self, tol: float) -> None:
        """A kink can look like one by chance, so every one of several moves must show it."""
        problem, cut = self._problem, self._cut
        fields = problem.structure.single_valued
        if problem.parts.is_selection or all(part.is_affine for part in fields):
            return
        step = problem.precision.difference
        is_wall, slope = torch.ones_like(cut.y, dtype=torch.bool), torch.zeros_like(cut.y)
        for draw in range(_WALL_MOVES):
            offset, ahead = self._changes[draw if draw < len(self._changes) else 0]
            wanted = offset if draw < len(self._changes) else offset * _random(draw, offset)
            move = both_ways(problem, cut.y, wanted)
            if not (move.is_cpu and torch.equal(move, offset)):
                ahead = problem.parts.smooth(cut.y + move) - cut.smooth
            behind = problem.parts.smooth(cut.y - move) - cut.smooth
            shown, lessens = wall_between(cut, ahead, behind, step, tol)
            is_wall, slope = is_wall & shown, slope.maximum(lessens / step)
            if is_wall.is_cpu and not is_wall.any():
                return
        self._wall = is_wall, slope

    def _pushback(self, weights: Tensor, equality_weights: Tensor | None) -> Tensor:
        problem, y = self._problem, self._cut.y
        total = weighted_pieces(problem, y, weights, self._treatment())[1]
        if problem.equality is None or equality_weights is None:
            return total
        return total + problem.equality.vjp(equality_weights, y)

    def _most_from_multipliers(self) -> Tensor:
        force = largest(self._values + self._found["field"])[:, None]
        return force * self._problem.precision.most_cancellation

    def _measure_multipliers(self, move: Move) -> None:
        """Multipliers can cancel and be as large as one likes, so only their rounding counts."""
        cut = self._cut
        signed = [
            None if part is None else part * _random(move.draw, part)
            for part in (cut.weights, cut.equality_weights)
        ]
        assert signed[0] is not None
        own, terms = self._values + self._found["field"], self._pushback(signed[0], signed[1])
        most = self._most_from_multipliers()
        self._keep("multipliers", terms.clamp(-most, most), 1)
        # A coordinate with no terms of its own meets only the noise in multipliers that are zero.
        free = own + self._found["multipliers"] + self._found.get("curvature", 0)
        free = free.masked_fill(self._on_bounds, 0)
        least = finite_or(own.masked_fill(own == 0, torch.inf).amin(-1))
        self._least_force = torch.maximum(largest(free), least)[:, None] * (own == 0)

    def _measure_subgradients(self, move: Move) -> None:
        """Those of several kinks can cancel too, as the two of |x - a| + |x - b| do."""
        selection, problem = self._selection, self._problem
        if not (problem.parts.potentials and selection):
            return
        element = problem.parts.element(self._cut.y, _Weighted(selection, move.draw))
        self._keep("subgradients", element.value - self._cut.value, 1)

    def _least_length(self) -> Tensor:
        """What a coordinate at zero is compared with. A large one elsewhere adds only its noise."""
        problem, precision = self._problem, self._problem.precision
        size, given = largest(self._lengths), largest(problem.anchor.abs())
        if not self._has_active_set:  # such an oracle approaches a zero, and never lands on it
            given = torch.maximum(given, largest(problem.start.abs()))
        # At the origin no relative accuracy exists.
        origin = precision.eps**0.5 * torch.where(given > 0, given, 1).clamp(max=1)
        floor = torch.maximum(size, origin).clamp(max=1) * (
            LEAST_LENGTH if self._has_active_set else 1
        )
        # A point that has run away must not excuse errors of the problem's own size.
        noise = torch.minimum(SOLVER_NOISE * size, _RUNAWAY * given.clamp(min=1))
        return torch.maximum(floor, noise / precision.tol)[:, None]

    def _force(self, is_strict: bool) -> Tensor:
        """What each coordinate of the stationarity condition is compared with.

        That is  counted + curvature + spread + share (|T(y)| + multipliers + subgradients),  where

        - `counted` is the terms of T's single-valued part, which the moves have shown;
        - `curvature` is the same for the kinks and for the curved pieces, with their weights;
        - `spread` is the mean size of the values, if several were averaged;
        - the rest can cancel, so it counts at the small share that its rounding needs.

        Far out along a ray, T's terms are large and nearly balanced, with no solution nearby. So
        they count in full only up to an `ordinary` force: that at the start, plus the terms that
        a point of the start's size would have. Beyond that only their `rounding` counts, and even
        that has a ceiling. With `is_strict` they count only up to the force at the start.
        """
        problem, found, own = self._problem, self._found, self._values
        field = found["field"]
        if self._wall is not None:
            field = torch.where(*self._wall, field)
        if is_strict:
            counted = field.minimum(problem.start_force[:, None])
        else:
            nearness = ratio(largest(problem.start.abs()), largest(self._lengths))[:, None]
            ordinary = torch.addcmul(self._ordinary_force, field, nearness.clamp(max=1))
            ceiling = ordinary * (_RUNAWAY / problem.precision.tol)
            counted = (self._rounding_share * field).clamp_(ordinary, ceiling).clamp_(max=field)
        force = counted.add_(own, alpha=self._rounding_share)
        for extra in (found.get("multipliers"), found.get("subgradients"), self._least_force):
            force = force if extra is None else force.add_(extra, alpha=self._rounding_share)
        for extra in (found.get("curvature"), self._cut.spread):
            force = force if extra is None else force.add_(extra)
        # Across a jump, the value itself is the only term that there is.
        return force.add_(own) if problem.parts.is_selection else force

    def reach(self) -> Tensor:
        return largest(self._found.get("pieces", self._lengths[:, :0]))

    def without_slack(self, tol: float) -> tuple[Tensor, Tensor]:
        """The normal without the pieces that are more slack than pressed, and the pieces kept."""
        cut, found, pinned = self._cut, self._found, self._problem.structure.pinned
        lengths = self._lengths if self._floor is None else self._lengths + self._floor
        energy = dot(self._values + found["field"], lengths)[:, None]
        pressure = ratio(cut.weights * found["pieces"], energy)
        slack = ratio(-cut.pieces, found["pieces"]) > pressure.clamp(min=tol)
        normal = cut.normal - self._pushback(cut.weights * slack, None)
        return normal if pinned is None else normal.masked_fill(pinned, 0), (
            cut.weights > 0
        ) & ~slack

    def residual(self, normal: Tensor, held: Tensor, is_strict: bool = False) -> Tensor:
        problem, cut, found = self._problem, self._cut, self._found
        force, lengths, errors = self._force(is_strict), self._lengths, []
        lengths = lengths if self._floor is None else lengths + self._floor
        if problem.constraint.count and not self._are_pieces_exact:
            distance = ratio(cut.pieces, found["pieces"])
            errors.append(torch.where(held, distance.abs(), distance).amax(-1))
        errors.append(ratio(normal.abs(), force).amax(-1))
        if self._excess is not None:
            errors.append(ratio(self._excess.abs(), found["equalities"]).amax(-1))
        if cut.drift is not None:
            errors.append(ratio(cut.drift, lengths).amax(-1))
        if cut.gap is not None and (problem.parts.potentials or cut.spread is not None):
            errors.append(ratio(cut.gap, dot(force, lengths)))
        if problem.structure.pinned is not None:
            off = (cut.y - problem.structure.bounds.clip(cut.y)).abs() * problem.structure.pinned
            errors.append(ratio(off, lengths).amax(-1))
        residual = reduce(torch.maximum, errors).clamp_(max=1 / problem.eps)
        return residual.add_(cut.normal.sum(-1), alpha=0).nan_to_num_(torch.inf, torch.inf)
