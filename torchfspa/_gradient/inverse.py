"""The inverse of the linearised KKT conditions, with every answer checked and reported."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._kkt_systems.equations import Solved
from .._kkt_systems.linear import Linear
from .._linalg.vectors import choose, finite_or, norm
from .._result import ConvergenceError, ConvergenceWarning
from .._torch.internals import for_each_batched_seed
from .._torch.modes import numerics
from .adjoint import Adjoint
from .check import Check
from .kink_multipliers import KinkEquations

Triple = tuple[Tensor, Tensor, Tensor]


@dataclass
class Inverse:
    """The linear map from errors in the KKT equations to the change that removes them.

    The equations are stationarity, the rows, and for the nearest of many solutions, that x - x0 is
    at right angles to the set of solutions. The change is of x and of the rows' multipliers.
    """

    adjoint: Adjoint
    used: Linear  # the derivatives that the adjoint was built from
    check: Check
    ok: Tensor  # the instances that converged
    nearest: Tensor | None
    path_error: Tensor | None  # of the solve that the third equation rests on
    in_doubt: Tensor | None  # the instances whose face is not known
    on_failure: str
    monitor: Monitor
    is_nested: bool  # a derivative is being differentiated
    kinks: KinkEquations | None  # their equations and multipliers follow those of the rows
    extrapolation_error: Callable[[Tensor, Tensor, Tensor], Tensor | None] | None = None

    def __call__(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Triple:
        solve = partial(self._solve, transpose=transpose)
        step, dual, flat = for_each_batched_seed(solve, (top, bottom, third))
        return step, dual, flat

    def _solve(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Triple:
        adjoint, given = self.adjoint, top.dtype
        with numerics():
            solved, of_kinks, noise = self._checked(
                adjoint.cast(top), adjoint.cast(bottom), transpose
            )
            step, flat = solved.step, torch.zeros_like(third)
            errors = [self.path_error, None if self.in_doubt is None else 1.0 * self.in_doubt]
            if self.nearest is not None and transpose and solved.flat is not None:
                flat = choose(self.nearest, solved.flat, 0)
            if self.nearest is not None and not transpose:
                along = adjoint.solve(adjoint.cast(third), torch.zeros_like(solved.dual), False)
                step = step if along.flat is None else step + choose(self.nearest, along.flat, 0)
                errors.append(along.error)
            if self.extrapolation_error is not None and transpose:
                usual = self.check.give * norm(top)
                errors.append(self.extrapolation_error(finite_or(step), finite_or(usual), noise))
        error, is_accurate = solved.error, solved.is_accurate
        if more := [one for one in errors if one is not None]:
            error = torch.stack([error, *more]).amax(0)
            is_accurate = bool((error <= adjoint.tol).all())
        if transpose:
            self.monitor.backward(error)
        if self.on_failure != "ignore" and not is_accurate:
            self._complain(float(error.max()))
        dual = solved.dual if self.kinks is None else torch.cat([solved.dual, of_kinks], -1)
        return -step.to(given), -dual.to(given), -flat.to(given)

    def _checked(
        self, top: Tensor, bottom: Tensor, transpose: bool
    ) -> tuple[Solved, Tensor, Tensor]:
        """Also returns the kinks' part, and how far the matrices' product is from autograd's."""
        check, whole = self.check, bottom
        bottom, of_kinks = bottom.tensor_split([check.rigid.shape[-1]], -1)
        if self.kinks is None:
            solved = self.adjoint.solve(top, bottom, transpose)
        else:
            solved, of_kinks = self.kinks.solve(self.adjoint, top, bottom, of_kinks, transpose)
        free = top.masked_fill(check.fixed, 0)
        errors = [
            check.of_matrices(self.used, free, solved.step, solved.dual),
            check.of_rows(self.used, free, bottom, solved.step),
        ]
        found = finite_or(torch.stack(errors)) * self.ok
        has_wrong_matrices, leaves_rows = (found > check.tol).any(-1).tolist()
        if has_wrong_matrices and check.true is not None and self.adjoint.mend():
            self.used = check.true.linear
            return self._checked(top, whole, transpose)
        if has_wrong_matrices or leaves_rows:
            solved.error, solved.is_accurate = solved.error.maximum(found.amax(0)), False
        return solved, of_kinks, found[0]

    def _complain(self, error: float) -> None:
        message = (
            f"The backward solve reached a residual of {error:.1e}, above backward_tol="
            f"{self.adjoint.tol:g}, so the gradient is inexact. The KKT system is nearly singular: "
            "add Tikhonov regularisation, solve in float64, or raise backward_tol."
        )
        if self.on_failure == "raise":
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
