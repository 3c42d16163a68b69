"""The backward solve by the solver that the method left, judged by its true residual.

    H' step + J' dual = top in the free variables,        J step = bottom in the held rows.

The products are autograd's, of the user's own functions, or those of the user's own tensors. So one
residual checks the solver, its matrices and its active set together.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.richardson import RichardsonSystem
from .._kkt_systems.system import SolverOnFace, System
from .._linalg.refinement import Passes, refine
from .._linalg.vectors import all_of, choose, norm, ratio
from .._problem.costs import Costs
from .._problem.products import TrueProducts
from .._problem.recording import Recording
from .adjoint import AIM, aim_for
from .check import StoredMatrices
from .linearised import Linearised


@dataclass
class OwnSolver:
    solver: SolverOnFace
    matrices: Linear | None  # the method's, where it had any
    true: TrueProducts | None  # None where the matrices are the user's own tensors
    stored: StoredMatrices
    fixed: Tensor | None  # None without bounds
    held: Tensor
    ok: Tensor
    dtype: torch.dtype  # the solver's
    tol: float

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The step, the dual and the error; or None unless every instance is well within `tol`."""
        self.stored.require_unchanged()
        if (system := self.solver(self.fixed, self.held, self.ok)) is None:
            return None
        top = choose(self.ok, self._free(top.to(self.dtype)), 0)
        bottom = choose(self.ok, self._on_held(bottom.to(self.dtype)), 0)
        aim = aim_for(self.tol, torch.finfo(self.dtype).eps)
        enough = max(AIM * self.tol, aim)
        (step, dual), error = refine(self._passes(system, top, bottom, aim), self.ok, enough)
        if not all_of(choose(self.ok, error, 0) <= enough):
            return None
        return choose(self.ok, step, 0), choose(self.ok, dual, 0), choose(self.ok, error, 0)

    def _free(self, force: Tensor) -> Tensor:
        return force if self.fixed is None else force.masked_fill(self.fixed, 0)

    def _on_held(self, rows: Tensor) -> Tensor:
        return rows * self.held if rows.shape[-1] else rows

    def _passes(self, system: System, top: Tensor, bottom: Tensor, aim: float) -> Passes:
        step, dual = system.solve(top, bottom, True, aim)
        size = norm(top)
        while True:
            force, rows = self._products(step, dual)
            left, below = self._free(top - force), bottom
            error = ratio(norm(left), size)
            if bottom.shape[-1]:
                below = self._on_held(bottom - rows)
                error = error.maximum(self._off_rows(below, step, top, size))
            yield (step, dual), error
            worst = float(choose(self.ok, error, 0).nan_to_num(0).max())
            more = system.solve(left, below, True, min(0.1, aim / max(worst, aim)))
            step, dual = step + more[0], dual + more[1]

    def _products(self, step: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        if self.true is not None:
            narrow = self.true.x.dtype
            force, rows = self.true.transposed(step.to(narrow), dual.to(narrow))
            return force.to(step.dtype), rows.to(step.dtype)
        assert self.matrices is not None
        hessian, matrix = self.matrices.hessian, self.matrices.rows
        if not dual.shape[-1]:
            return hessian.vjp(step), dual
        return hessian.vjp(step) + matrix.vjp(dual), matrix.apply(step)

    def _off_rows(self, below: Tensor, step: Tensor, top: Tensor, size: Tensor) -> Tensor:
        """As a share of the step, plus about the step that the force would cause without rows."""
        assert self.matrices is not None
        length = norm(step).addcdiv(size.square(), norm(self.matrices.hessian.vjp(top)))
        distance = ratio(below.abs(), norm(self.matrices.rows.dense())).amax(-1)
        return ratio(distance, length.nan_to_num(0))


def own_solver(point: Linearised, recording: Recording | None) -> OwnSolver | None:
    """None unless the method has left one for these very equations."""
    structure, left, x = point.structure, point.record.linearisation, point.x
    is_plain = point.is_plain and point.options.gradient == "exact" and point.face.in_doubt is None
    if not is_plain:
        return None
    parts = (*structure.fields, *structure.rows)
    stored = StoredMatrices([tensor for part in parts for tensor in part.stored or ()])
    true: TrueProducts | None = recording
    solver, matrices, dtype = left.solver, None, x.dtype
    if solver is not None and left.model is not None:
        matrices, dtype = left.model.constant_linear(), left.model.start.dtype
        if all(part.stored is not None for part in parts):
            true = None
        elif recording is None and structure.rows:  # nothing would check J step
            return None
        elif recording is None:
            true = TrueProducts(structure, x, point.weights, None)
    elif point.suits_products and not (structure.rows or Costs.of(structure, x).is_dense_cheaper):
        true = recording or TrueProducts(structure, x, point.weights, None)
        solver = partial(RichardsonSystem, true.linear.hessian)
    else:
        return None
    fixed = point.fixed if structure.bounds or point.steep is not None else None
    return OwnSolver(solver, matrices, true, stored, fixed, point.held, point.ok, dtype, point.tol)
