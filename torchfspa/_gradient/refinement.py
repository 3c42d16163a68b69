"""Linear equations on the active set, and steps that lower their true residual."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.system import System, Units
from .._linalg.vectors import choose, finite_or, norm, ratio

MOST_REFINEMENTS = 20
FALLING = 0.7  # a pass that leaves more of the error than this is the last
_ULPS = 4
_MOST_ROUNDING = 1e-3  # of the right side; beyond this, the matrix itself is mostly rounding
_AIM = 3e-2  # of the tolerance


@dataclass
class Solved:
    step: Tensor
    dual: Tensor
    flat: Tensor | None  # the answer's part along the set of solutions, times the pull
    error: Tensor
    is_accurate: bool = False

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
    linear: Linear
    fixed: Tensor
    compliance: Tensor
    tol: float

    @property
    def aim(self) -> float:
        """Far below a large tolerance, whose errors the conditioning could magnify past use."""
        aim = self.tol * min(_AIM, max(self.tol / 10, 1e-3)) if self.tol > 1e-4 else _AIM * self.tol
        return max(aim, 8 * torch.finfo(self.compliance.dtype).eps)

    def force(self, step: Tensor, dual: Tensor, transpose: bool) -> Tensor:
        force = self.linear.hessian.apply(step, transpose)
        force = force + self.linear.rows.pull(dual) if dual.shape[-1] else force
        return force.masked_fill(self.fixed, 0)

    def rows(self, step: Tensor) -> Tensor:
        return self.linear.rows.apply(step).masked_fill(self.compliance == torch.inf, 0)

    def refine(
        self,
        system: System,
        top: Tensor,
        bottom: Tensor,
        transpose: bool,
        live: Tensor,
        units: Units | None,
        size: Tensor | None = None,
    ) -> tuple[Solved, Tensor]:
        """`system` solves nearby equations. Also returns what is left of the top."""
        dropped, compliance = self.compliance == torch.inf, finite_or(self.compliance)
        eps, asked = torch.finfo(top.dtype).eps, live
        size = measure(top, bottom, units) if size is None else size
        aim = self.aim if self.linear.is_implicit or units is None else min(self.aim, 500 * eps)
        step, dual = torch.zeros_like(top), torch.zeros_like(bottom)
        left, below, error = top, bottom, None
        for _ in range(MOST_REFINEMENTS):
            accuracy = (
                aim
                if error is None
                else min(0.1, aim / float((error * live).nan_to_num(0, 0).max().clamp(min=aim)))
            )
            more_step, more_dual = system.solve(left, below, transpose, accuracy)
            step, dual = step + choose(live, more_step, 0), dual + choose(live, more_dual, 0)
            dual = dual.masked_fill(dropped, 0)
            left = top - self.force(step, dual, transpose)
            if bottom.shape[-1]:
                below = bottom + compliance * dual - self.rows(step)
            error, before = finite_or(ratio(measure(left, below, units), size), torch.inf), error
            live = live & (error > aim)
            live = live if before is None else live & (error < FALLING * before)
            if not live.any():
                break
        assert error is not None
        if (asked & (error > self.tol)).any():
            # A long step, in a nearly singular system, cannot be checked beyond its own rounding.
            terms = self.linear.hessian.sizes(step, transpose).masked_fill(self.fixed, 0)
            rounding = ratio(_ULPS * eps * measure(terms, 0 * below, units), size)
            error = (error - rounding.clamp(max=_MOST_ROUNDING)).maximum(error.clamp(max=eps))
        return Solved(step, dual, None, torch.where(asked, error, torch.inf)), left
