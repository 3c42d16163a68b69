"""The system of `system.py` as products, against which any solver's answer is refined."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.refinement import Passes, refine
from .._linalg.vectors import choose, finite_or, norm, ratio
from .linear import Linear
from .system import System, Units

_MOST_ROUNDING = 1e-3  # of the right side; beyond this, the matrix itself is mostly rounding


@dataclass
class Solved:
    step: Tensor
    dual: Tensor
    left: Tensor  # of the top
    error: Tensor  # what is left of the whole right side, as a share of it
    flat: Tensor | None = None  # the answer's part along the set of solutions, times the pull
    is_accurate: bool = False  # every error is known to be within the tolerance

    def improve(self, other: "Solved") -> None:
        better = other.error < self.error
        self.step = choose(better, other.step, self.step)
        self.dual = choose(better, other.dual, self.dual)
        self.error = choose(better, other.error, self.error)
        if other.flat is not None:
            self.flat = choose(better, other.flat, 0)


def measure(top: Tensor, bottom: Tensor, units: Units | None) -> Tensor:
    if units is not None:
        top, bottom = top * units.columns, bottom * units.rows
    return norm(top) + norm(bottom) if bottom.shape[-1] else norm(top)


@dataclass(frozen=True)
class Equations:
    """H step + J' dual = top in the free variables, and J step - compliance dual = bottom."""

    linear: Linear
    fixed: Tensor
    compliance: Tensor
    aim: float  # the error at which refinement stops
    tol: float  # and that up to which an answer is accepted

    def force(self, step: Tensor, dual: Tensor, transpose: bool) -> Tensor:
        force = self.linear.hessian.apply(step, transpose)
        force = force + self.linear.rows.vjp(dual) if dual.shape[-1] else force
        return force.masked_fill(self.fixed, 0)

    def rows(self, step: Tensor) -> Tensor:
        return self.linear.rows.apply(step).masked_fill(self.compliance == torch.inf, 0)

    def solve(
        self,
        system: System,
        top: Tensor,
        bottom: Tensor,
        transpose: bool,
        live: Tensor,
        units: Units | None,
        size: Tensor | None = None,
    ) -> Solved:
        """Iterative refinement, where `system` solves nearby equations.

        The error is a share of `size`, or of the right side. It is infinite outside `live`.
        """
        whole = measure(top, bottom, units) if size is None else size
        is_dropped, compliance = self.compliance == torch.inf, finite_or(self.compliance)

        def passes() -> Passes:
            step, dual = system.solve(top, bottom, transpose, self.aim)
            while True:
                dual = dual.masked_fill(is_dropped, 0)
                left = top - self.force(step, dual, transpose)
                below = bottom + compliance * dual - self.rows(step) if dual.shape[-1] else bottom
                error = ratio(measure(left, below, units), whole)
                yield (step, dual, left), error
                worst = float(finite_or(error * live).max().clamp(min=self.aim))
                more = system.solve(left, below, transpose, min(0.1, self.aim / worst))
                step, dual = step + more[0], dual + more[1]

        (step, dual, left), error = refine(passes(), live, self.aim)
        if (live & (error > self.tol)).any():
            # A long step, in a nearly singular system, cannot be checked beyond its own rounding.
            eps = torch.finfo(top.dtype).eps
            terms = self.linear.hessian.sizes(step, transpose).masked_fill(self.fixed, 0)
            rounding = ratio(ULPS_OF_OPERATION * eps * measure(terms, 0 * bottom, units), whole)
            error = (error - rounding.clamp(max=_MOST_ROUNDING)).maximum(error.clamp(max=eps))
        return Solved(step, dual, left, error.where(live, torch.inf))
