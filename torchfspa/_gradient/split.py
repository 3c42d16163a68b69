"""Singular equations, whose right side is split along the set of solutions and across it.

With K their matrix and W the metric, top = K step + W flat, and K flat = 0. Both are checked. The
map e (K + e W)^-1 W keeps a flat direction, and shrinks one of curvature c by e / (c + e).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kkt_systems.system import System, Units
from .._linalg.vectors import choose, dot, norm, ratio
from .._solution.tikhonov import FLAT
from .refinement import FALLING, MOST_REFINEMENTS, Equations, Solved, measure

_SPLITS = 3
_PASS_ACCURACY = 1e-6  # of GMRES in one pass; the next one goes on from there


@dataclass(frozen=True)
class Split:
    equations: Equations
    shifted: Equations  # a little way along the Tikhonov path, which adds its curvature to W
    system: System  # solves those, with the pull
    pull: Tensor
    scale: Tensor  # the curvature of T that the pull is small against
    metric: Tensor
    units: Units

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool, live: Tensor, several: Tensor
    ) -> Solved:
        refine, units = self.equations.refine, self.units
        first, left = refine(self.system, top, bottom, transpose, live, units)
        stuck = live & (several | ~(first.error <= self.equations.tol))
        if not stuck.any():
            return first
        size, whole = measure(top, bottom, units), top
        flat, doubt = torch.zeros_like(top), torch.zeros_like(size)
        # Rounding leaves a little of the flat part, which the solve magnifies, so it goes again.
        for _ in range(_SPLITS):
            part, held, unsure = self._flat_part(choose(stuck, left, 0), transpose, size)
            top, flat, doubt = top - held, flat + part, doubt.maximum(unsure)
            rest, left = refine(self.system, top, bottom, transpose, live, units, size)
        if self.equations.linear.is_implicit:
            # A flat part of the step leaves no residual, and only a factorisation rules it out.
            length = norm(rest.step / units.columns) + norm(flat / (self.scale * units.columns))
            doubt = doubt.maximum(ratio(dot(whole - top, rest.step).abs(), size * length))
        elif bottom.shape[-1]:  # the set of solutions lies within the active rows
            off = self.equations.rows(flat) * units.rows * (self.equations.compliance == 0)
            # The top is zero where only the rows' right sides move, so the step counts too.
            terms = (whole / self.metric).abs() + (self.pull * rest.step).abs()
            doubt = doubt.maximum(ratio(norm(off), norm(terms / units.columns)))
        return Solved(rest.step, rest.dual, flat, rest.error.maximum(doubt))

    def _flat_part(
        self, left: Tensor, transpose: bool, size: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """That part of `left`, the force that holds it, and its curvature if it is not flat."""
        unit, small = self.units.columns, self.equations.aim * size
        flat, doubt, before = torch.zeros_like(left), torch.zeros_like(size), size + torch.inf
        live = (left != 0).any(-1)
        for _ in range(MOST_REFINEMENTS):
            if not live.any():
                break
            found, dual = self._pulled(left, transpose)
            force, held = self.equations.force(found, dual, transpose), self.metric * found
            if self.shifted is not self.equations:
                held = held + (self.shifted.force(found, dual, transpose) - force) / self.pull
            change = resisted = norm((left - held) * unit)
            if self.equations.linear.is_implicit:  # a GMRES that fails also changes little
                resisted = change.maximum(norm(force * unit / self.pull))
            curvature = ratio(resisted, norm(held * unit).maximum(resisted))
            is_curved = (curvature > FLAT) & (resisted > small)
            flat, left = choose(live, found, flat), choose(live, held, left)
            doubt = choose(live, curvature * is_curved, doubt)
            live = live & (is_curved | (change > small)) & (resisted < FALLING * before)
            before = resisted
        return flat, left, doubt

    def _pulled(self, left: Tensor, transpose: bool) -> tuple[Tensor, Tensor]:
        """e (K + e W)^-1 left."""
        zeros = torch.zeros_like(self.equations.compliance)
        if not self.equations.linear.is_implicit:
            return self.system.solve(self.pull * left, zeros, transpose)
        # The same as a correction, whose right side has no flat part for GMRES to stall on.
        guess = left / self.metric
        force, rows = self.shifted.force(guess, zeros, transpose), self.shifted.rows(guess)
        step, dual = self.system.solve(force, rows, transpose, _PASS_ACCURACY)
        return guess - step, -dual
