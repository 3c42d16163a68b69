"""The scaled KKT residual, which alone decides convergence.

It is the largest ratio of an equation's error to that equation's own terms, which `terms.py`
measures by moving the point. Each further move can only find more terms, so the measuring stops
as soon as the point passes. The moves come in three phases:

1. One random move, or a few for very many coordinates. Its terms are first counted by a stricter
   rule that is cheaper.
2. After a near miss, the other random moves. They are cheap, and measure only the functions.
3. After a wide miss, or if those did not help, the thorough moves. They measure the multipliers'
   terms too, which is why the random ones are made again.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kinks.treatments import Selection
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import choose
from .._problem.problem import Problem
from .cuts import Cut, minty_cuts
from .oracle import Finish
from .terms import MOVES, MeasuredTerms, Way

_LUCKLESS = 300  # about one coordinate in this many gets too few terms from one move
_NEAR_MISS = 1e4  # times tol; an unlucky random move does not hide more of the terms than this


@dataclass
class Verdict:
    residual: Tensor  # infinite where the functions are not finite
    held: Tensor  # (batch, m): the pieces whose multipliers the residual counts on
    reach: Tensor  # (batch,): the largest terms of any piece, or zero if all are exact
    passes: bool  # every instance that was asked about is within tol
    ends_at_nearest: bool
    is_whole: bool  # every instance was asked about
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
    ulps = 2 * ULPS_OF_OPERATION  # of the rounding, and of its correction
    size = wide.x.abs() + problem.eps * wide.x.abs().amax(-1, True)
    same = ((wide.x - cut.y).abs() <= ulps * problem.eps * size).all(-1)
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
        verdict.reach,
        passes,
        passes and not (among & ~finish.is_nearest).any(),
        verdict.is_whole,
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
    terms = MeasuredTerms(problem, cut, selection, has_active_set=finish is not None)
    (first, *later), is_thorough = MOVES, False
    redraws = [one for one in later if one.way is Way.RANDOM] if finish else []
    # Among very many coordinates, one random move leaves some with almost no terms by chance.
    # That does not matter to a direct solve in float64, whose errors are far below tol.
    is_exact = finish and finish.linearisation.model and cut.y.dtype == torch.float64
    for _ in range(0 if is_exact else min(len(redraws), int(math.log(cut.y.numel(), _LUCKLESS)))):
        terms.measure(redraws.pop(), is_thorough)
    terms.measure(first, is_thorough)
    terms.look_for_walls(tol)

    # These ride along, so that one question to the device answers everything.
    riders = (
        (among, among, among) if finish is None else (among, finish.is_nearest, finish.is_unique)
    )
    is_strict = finish is not None
    while True:
        may_drop = is_thorough and bool(problem.constraint.count)
        residual, held = _least_residual(terms, cut, tol, among, may_drop, is_strict)
        flags = torch.stack([residual <= tol, residual < _NEAR_MISS * tol, *riders])
        is_within, is_near, is_asked, is_nearest, is_unique = flags.cpu().numpy()
        missed = is_asked & ~is_within
        has_near_miss, has_wide_miss = (missed & is_near).any(), (missed & ~is_near).any()
        if is_strict and missed.any():
            is_strict = False
            continue
        if not (later and (has_near_miss or (has_wide_miss and not is_thorough))):
            break
        is_thorough = is_thorough or has_wide_miss or not redraws
        terms.measure((later if is_thorough else redraws).pop(0), is_thorough)
    has_several = bool((is_nearest & ~is_unique).any())
    if finish is not None and has_several:  # a piece may hold the nearest solution without a weight
        held = held | (finish.held() & (finish.is_nearest & ~finish.is_unique)[:, None])
    passes = not missed.any()
    ends = passes and finish is not None and not (is_asked & ~is_nearest).any()
    return Verdict(residual, held, terms.reach(), passes, ends, bool(is_asked.all()), has_several)


def _least_residual(
    terms: MeasuredTerms, cut: Cut, tol: float, among: Tensor, may_drop: bool, is_strict: bool
) -> tuple[Tensor, Tensor]:
    """With the pieces that it counts on.

    A multiplier on a slack piece is an error. With `may_drop` the smaller one counts: the slack, or
    what the stationarity loses without the multiplier.
    """
    held = cut.weights > 0
    residual = terms.residual(cut.normal, held, is_strict)
    if not may_drop or (among.is_cpu and not (among & (residual > tol)).any()):
        return residual, held
    normal, kept = terms.without_slack(tol)
    other = terms.residual(normal, kept)
    return torch.minimum(residual, other), choose(other < residual, kept, held)
