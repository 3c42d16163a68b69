"""Singular equations, whose right side is split along the set of solutions and across it.

With K their matrix and W the metric, top = K step + W flat, and K flat = 0. Both are checked. The
map e (K + e W)^-1 W keeps a flat direction, and shrinks one of curvature c by e / (c + e).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kkt_systems.equations import Equations, Solved, measure
from .._kkt_systems.system import System, Units
from .._linalg.refinement import Passes, refine
from .._linalg.vectors import choose, dot, norm, ratio
from .._solution.tikhonov import FLAT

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
    negligible: float  # a share of the right side

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool, live: Tensor, several: Tensor
    ) -> Solved:
        equations, units = self.equations, self.units
        size, whole = measure(top, bottom, units), top
        rest = equations.solve(self.system, top, bottom, transpose, live, units)
        stuck = live & (several | ~(rest.error <= equations.tol))
        if not stuck.any():
            return rest
        flat, flat_error = torch.zeros_like(top), torch.zeros_like(size)
        # Rounding leaves a little of the flat part, which the solve magnifies, so it goes again.
        for _ in range(_SPLITS):
            part, holding, curvature = self._flat_part(choose(stuck, rest.left, 0), transpose, size)
            top, flat, flat_error = top - holding, flat + part, flat_error.maximum(curvature)
            rest = equations.solve(self.system, top, bottom, transpose, live, units, size)
        if equations.linear.is_implicit:
            # A flat part of the step leaves no residual, and only a factorisation rules it out.
            length = norm(rest.step / units.columns) + norm(flat / (self.scale * units.columns))
            flat_error = flat_error.maximum(ratio(dot(whole - top, rest.step).abs(), size * length))
        elif bottom.shape[-1]:  # the set of solutions lies within the active rows
            off = equations.rows(flat) * units.rows * (equations.compliance == 0)
            # The top is zero where only the rows' right sides move, so the step counts too.
            terms = (whole / self.metric).abs() + (self.pull * rest.step).abs()
            flat_error = flat_error.maximum(ratio(norm(off), norm(terms / units.columns)))
        return replace(rest, flat=flat, error=rest.error.maximum(flat_error))

    def _flat_part(
        self, left: Tensor, transpose: bool, size: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """That part of `left`, the force that holds it, and its curvature if it is not flat."""
        equations, unit, small = self.equations, self.units.columns, self.negligible * size

        def passes(load: Tensor) -> Passes:
            while True:  # inverse iteration
                flat, dual = self._pulled(load, transpose)
                force, holding = equations.force(flat, dual, transpose), self.metric * flat
                if self.shifted is not equations:
                    holding = (
                        holding + (self.shifted.force(flat, dual, transpose) - force) / self.pull
                    )
                resisted, load = norm((load - holding) * unit), holding
                if equations.linear.is_implicit:  # a GMRES that fails also changes little
                    resisted = resisted.maximum(norm(force * unit / self.pull))
                yield (flat, holding), resisted

        (flat, holding), resisted = refine(passes(left), (left != 0).any(-1), small)
        curvature = ratio(resisted, norm(holding * unit).maximum(resisted))
        return flat, holding, curvature * ((curvature > FLAT) & (resisted > small))

    def _pulled(self, left: Tensor, transpose: bool) -> tuple[Tensor, Tensor]:
        """e (K + e W)^-1 left."""
        equations, zeros = self.shifted, torch.zeros_like(self.equations.compliance)
        if not equations.linear.is_implicit:
            return self.system.solve(self.pull * left, zeros, transpose)
        # The same as a correction, whose right side has no flat part for GMRES to stall on.
        guess = left / self.metric
        force, rows = equations.force(guess, zeros, transpose), equations.rows(guess)
        step, dual = self.system.solve(force, rows, transpose, _PASS_ACCURACY)
        return guess - step, -dual
