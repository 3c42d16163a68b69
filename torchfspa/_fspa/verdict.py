"""The scaled KKT residual, which alone decides convergence.

Each equation is compared with its own terms, as in the backward error of Oettli and Prager. The
terms are measured on the user's functions, by how they respond to small moves of the point. Each
further move can only find more terms, so the measuring stops as soon as the point passes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.precision import LEAST_LENGTH, SOLVER_NOISE
from .._linalg.vectors import choose, dot, finite_or, largest, probes, ratio
from .._problem.problem import Problem
from .cuts import Cut, minty_cuts, weighted_pieces
from .oracle import Finish

_MOST_MOVES = 6
_REDRAWS = (4, 5)  # the moves that differ from the first only by chance; they are tried first
_LUCKLESS = 300  # about one coordinate in this many gets too few terms from one move
_NEAR_MISS = 1e4  # times tol; an unlucky random move does not hide more of the terms than this
_SELECTION_STEP = 0.1  # a finite difference across a jump must not magnify it much
_ROUNDED = 8  # ulps by which rounding, and its correction, may move a point
_RUNAWAY = 1e-3  # of the force at the start; rounding beyond this excuses nothing


@dataclass
class Verdict:
    residual: Tensor  # infinite where the functions are not finite
    held: Tensor  # (batch, m): the pieces whose multipliers the residual counts on
    passes: bool  # every instance that was asked about is within tol
    ends_at_nearest: bool
    has_several: bool  # some instance is at the nearest of several solutions


def judge(
    problem: Problem,
    cut: Cut,
    selection: Selection,
    tol: float,
    among: Tensor,
    finish: Finish | None,
) -> Verdict:
    """A float32 point also passes if it is the rounding of a wider one that does."""
    verdict = _judge(problem, cut, selection, tol, among, finish)
    if verdict.passes or finish is None or finish.unrounded is None:
        return verdict
    wide = finish.unrounded()
    size = wide.x.abs() + problem.eps * wide.x.abs().amax(-1, True)
    same = ((wide.x - cut.y).abs() <= _ROUNDED * problem.eps * size).all(-1)
    missed = among & ~(verdict.residual <= tol)
    if not (missed & same).any():
        return verdict
    exact = minty_cuts(problem, wide.x, wide.weights, wide.selection, None, wide.equality_weights)
    other = _judge(problem, exact, wide.selection, tol, missed & same, finish)
    residual = other.residual.to(cut.y.dtype).clamp(min=problem.eps)
    better = missed & same & (residual <= tol)
    passes = not (missed & ~better).any()
    return Verdict(
        residual.where(better, verdict.residual),
        choose(better, other.held, verdict.held),
        passes,
        passes and not (among & ~finish.is_nearest).any(),
        verdict.has_several,
    )


def _judge(
    problem: Problem,
    cut: Cut,
    selection: Selection,
    tol: float,
    among: Tensor,
    finish: Finish | None,
) -> Verdict:
    terms = _Terms(problem, cut, selection, is_exact=finish is not None)
    redraws, later = list(_REDRAWS if finish else ()), list(range(1, _MOST_MOVES))
    move, is_thorough = 0, False
    # Among very many coordinates, one random move leaves some with almost no terms by chance.
    for _ in range(min(len(redraws), int(math.log(cut.y.numel(), _LUCKLESS)))):
        terms.measure(redraws.pop(), is_thorough)
    while True:
        terms.measure(move, is_thorough)
        held = cut.weights > 0
        residual = terms.residual(cut.normal, held)
        may_drop = is_thorough and problem.constraint.count
        if may_drop and (not among.is_cpu or (among & (residual > tol)).any()):
            # A multiplier on a slack piece is an error. Count the smaller: the slack, or what the
            # stationarity loses without the multiplier.
            normal, kept = terms.without_slack(tol)
            other = terms.residual(normal, kept)
            residual, held = torch.minimum(residual, other), choose(other < residual, kept, held)
        missed = among & ~(residual <= tol)
        is_near = residual < _NEAR_MISS * tol
        unproven = among if finish is None else among & ~finish.is_nearest
        several = unproven if finish is None else finish.is_nearest & ~finish.is_unique
        flags = torch.stack([missed & is_near, missed & ~is_near, unproven, several])
        has_near, has_far, has_unproven, has_several = flags.any(-1).tolist()
        if not (later and (has_near or (has_far and not is_thorough))):
            break
        is_thorough = is_thorough or has_far or not redraws
        move = (later if is_thorough else redraws).pop(0)
    if finish is not None and has_several:
        held = held | (finish.held() & several[:, None])
    passes = not (has_near or has_far)
    return Verdict(
        residual, held, passes, passes and not has_unproven, finish is not None and has_several
    )


class _Terms:
    """The sizes of the terms in each coordinate of the stationarity condition, and in each row."""

    def __init__(self, problem: Problem, cut: Cut, selection: Selection, is_exact: bool) -> None:
        self._problem, self._cut, self._selection, self._is_exact = (
            problem,
            cut,
            selection,
            is_exact,
        )
        self._lengths = cut.y.abs()
        self._floor: Tensor | float = 0.0
        self._excess = None if problem.equality is None else problem.equality(cut.y)
        self._found: dict[str, Tensor] = {}
        self._share = problem.precision.rounding_share
        self._own = cut.value.abs()
        if problem.parts.proxes or problem.parts.potentials:  # the parts may cancel
            self._own = self._own.maximum(cut.smooth.abs())
        self._least_force: Tensor | None = None
        # Bounds that hold exactly need no terms. A GPU would rather not be asked.
        is_box = (
            cut.y.is_cpu and not problem.structure.inequalities and bool(problem.constraint.count)
        )
        self._are_pieces_exact = is_box and bool(cut.offset.max() == 0 and cut.pieces.max() <= 0)

    @cached_property
    def _on_bounds(self) -> Tensor:
        return self._problem.structure.bounds.touching(self._cut.y)

    @cached_property
    def _ordinary_force(self) -> Tensor:
        """That at the start and here. One that a bound holds back is in no other equation."""
        own, at_start = self._own, self._problem.start_force
        felt = own * ~self._on_bounds if self._problem.structure.bounds else own
        return own + torch.where(at_start > 0, at_start + largest(felt), torch.inf)[:, None]

    def _treatment(self) -> Treatment | None:
        return Treatment(self._selection) if self._selection else None

    def _keep(self, name: str, change: Tensor, step: float) -> None:
        size = finite_or(change).abs_().div_(step)
        self._found[name] = torch.maximum(self._found[name], size) if name in self._found else size

    def measure(self, move: int, is_thorough: bool) -> None:
        """Record how each equation changes under one small move of y.

        Move 0 changes each coordinate by a random share of itself, and 4 and 5 do so afresh. Move 1
        is a step of the least length, for coordinates at zero. Move 2 goes towards the origin, and
        move 3 reverses move 0. A thorough move also measures the terms of the multipliers.
        """
        problem, cut, y = self._problem, self._cut, self._cut.y
        structure = problem.structure
        signs = probes(_MOST_MOVES, y.shape[-1], y)
        # Two moves go against the first, since the operator may be flat on one side.
        signs = -signs[0] if move in (1, 3) else signs[move]
        step = _SELECTION_STEP if problem.parts.is_selection else problem.precision.difference
        if move == 1:
            # One whole step of the least length. Unlike a derivative, it stays small under a log.
            self._floor = self._least_length()
            offset, step = self._floor * signs, 1
        else:
            offset = (-signs.abs() * y if move == 2 else signs * self._lengths).mul_(step)
        moved = inside = y + offset
        if move != 1 and structure.bounds.lower and structure.bounds.upper:
            offset = offset * ratio(structure.bounds.extent(y), self._lengths)
            inside = y + offset
        if structure.bounds and not structure.is_affine:
            clip, back = structure.bounds.clip, y - offset
            inside = torch.where((clip(inside) != inside) & (clip(back) == back), back, inside)
            inside = clip(inside) if move == 1 else inside
        treatment = self._treatment()
        element = problem.parts.element(inside, treatment)
        self._keep("field", element.smooth - cut.smooth, step)
        bent = None
        if element.value is not element.smooth and (self._selection or problem.parts.is_selection):
            bent = element.value - element.smooth - (cut.value - cut.smooth)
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
        elif cut.equality_force is not None:
            self._found["multipliers"] = cut.equality_force.abs().clamp_(
                max=self._most_from_multipliers()
            )

    def _pushback(self, weights: Tensor, equality_weights: Tensor | None) -> Tensor:
        problem, y = self._problem, self._cut.y
        total = weighted_pieces(problem, y, weights, self._treatment())[1]
        if problem.equality is None or equality_weights is None:
            return total
        return total + problem.equality.pull(equality_weights, y)

    def _most_from_multipliers(self) -> Tensor:
        force = largest(self._own + self._found["field"])[:, None]
        return force * self._problem.precision.most_cancellation

    def _measure_multipliers(self, move: int) -> None:
        """Multipliers can cancel and be as large as one likes, so only their rounding counts."""
        cut = self._cut
        signed = [
            None if part is None else part * probes(_MOST_MOVES, part.shape[-1], part)[move]
            for part in (cut.weights, cut.equality_weights)
        ]
        assert signed[0] is not None
        own, terms = self._own + self._found["field"], self._pushback(signed[0], signed[1])
        most = self._most_from_multipliers()
        self._keep("multipliers", terms.clamp(-most, most), 1)
        # A coordinate with no terms of its own meets only the noise in multipliers that are zero.
        free = own + self._found["multipliers"] + self._found.get("curvature", 0)
        free = free.masked_fill(self._on_bounds, 0)
        least = finite_or(own.masked_fill(own == 0, torch.inf).amin(-1))
        self._least_force = torch.maximum(largest(free), least)[:, None] * (own == 0)

    def _least_length(self) -> Tensor:
        """What a coordinate at zero is compared with. A large one elsewhere adds only its noise."""
        problem, precision = self._problem, self._problem.precision
        size, given = largest(self._lengths), largest(problem.anchor.abs())
        if not self._is_exact:  # such an oracle approaches a zero, and never lands on it
            given = torch.maximum(given, largest(problem.start.abs()))
        # At the origin no relative accuracy exists.
        origin = precision.eps**0.5 * torch.where(given > 0, given, 1).clamp(max=1)
        floor = torch.maximum(size, origin).clamp(max=1) * (LEAST_LENGTH if self._is_exact else 1)
        # A point that has run away must not excuse errors of the problem's own size.
        noise = torch.minimum(SOLVER_NOISE * size, _RUNAWAY * given.clamp(min=1))
        return torch.maximum(floor, noise / precision.tol)[:, None]

    def _force(self) -> Tensor:
        """What each coordinate of the stationarity condition is compared with.

        T's terms count in full up to a cap, which is a force of the problem's ordinary size. Beyond
        it they count only by the share that their rounding needs, as values and multipliers do.
        """
        problem, found, own = self._problem, self._found, self._own
        field = found["field"]
        # Far out along a ray the terms are large and nearly balanced, with no solution nearby.
        nearness = ratio(largest(problem.start.abs()), largest(self._lengths))[:, None]
        cap = torch.addcmul(self._ordinary_force, field, nearness.clamp(max=1))
        force = (self._share * field).clamp_(cap, cap * (_RUNAWAY / problem.precision.tol))
        force = torch.minimum(force, field, out=force).add_(own, alpha=self._share)
        for extra in (found.get("multipliers"), self._least_force):
            force = force if extra is None else force.add_(extra, alpha=self._share)
        for extra in (found.get("curvature"), self._cut.spread):
            force = force if extra is None else force.add_(extra)
        return force.add_(own) if problem.parts.is_selection else force

    def without_slack(self, tol: float) -> tuple[Tensor, Tensor]:
        """The normal without the pieces that are more slack than pressed, and the pieces kept."""
        cut, found, pinned = self._cut, self._found, self._problem.structure.pinned
        energy = dot(self._own + found["field"], self._lengths + self._floor)[:, None]
        pressure = ratio(cut.weights * found["pieces"], energy)
        slack = ratio(-cut.pieces, found["pieces"]) > pressure.clamp(min=tol)
        normal = cut.normal - self._pushback(cut.weights * slack, None)
        return normal if pinned is None else normal.masked_fill(pinned, 0), (
            cut.weights > 0
        ) & ~slack

    def residual(self, normal: Tensor, held: Tensor) -> Tensor:
        problem, cut, found = self._problem, self._cut, self._found
        force, lengths, errors = self._force(), self._lengths + self._floor, []
        if problem.constraint.count and not self._are_pieces_exact:
            distance = ratio(cut.pieces, found["pieces"])
            errors.append(torch.where(held, distance.abs(), distance).amax(-1))
        errors.append(ratio(normal.abs(), force).amax(-1))
        if self._excess is not None:
            errors.append(ratio(self._excess.abs(), found["equalities"]).amax(-1))
        if cut.drift is not None:
            errors.append(ratio(cut.drift, lengths).amax(-1))
        if problem.parts.potentials or cut.spread is not None:
            errors.append(ratio(cut.gap, dot(force, lengths)))
        if problem.structure.pinned is not None:
            off = (cut.y - problem.structure.bounds.clip(cut.y)).abs() * problem.structure.pinned
            errors.append(ratio(off, lengths).amax(-1))
        residual = torch.stack(errors).amax(0).clamp(max=1 / problem.eps)
        return (residual + 0 * cut.normal.sum(-1)).nan_to_num(torch.inf, torch.inf)
