"""The inverse of the linearised KKT conditions, with an outcome for each instance."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._kkt_systems.equations import Solved
from .._kkt_systems.linear import Linear
from .._linalg.vectors import choose, concatenate, finite_or, norm
from .._result import ConvergenceError, ConvergenceWarning
from .._torch.internals import for_each_batched_seed
from .._torch.modes import numerics
from .adjoint import Adjoint
from .check import Check, extrapolation_error
from .kink_multipliers import KinkEquations
from .own_solver import OwnSolver

Triple = tuple[Tensor, Tensor, Tensor]
_NO_DIGIT = 0.1  # a gradient with a larger error is withheld


class Change(NamedTuple):
    step: Tensor
    dual: Tensor
    flat: Tensor
    error: Tensor
    is_accurate: bool  # every error is known to be within the tolerance
    noise: Tensor  # how far the matrices' product is from autograd's


@dataclass
class PointInverse:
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
    kinks: KinkEquations | None  # their equations and multipliers follow those of the rows

    def solve(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Change:
        adjoint = self.adjoint
        solved, of_kinks, noise = self._checked(adjoint.cast(top), adjoint.cast(bottom), transpose)
        step, flat, errors = solved.step, third, []
        if self.in_doubt is not None:  # enough to warn, and not to withhold
            errors.append(2 * adjoint.tol * self.in_doubt)
        if self.nearest is not None and self.path_error is not None:
            flat = torch.zeros_like(third)
            errors.append(self.path_error)
            if not transpose:
                along = adjoint.solve(adjoint.cast(third), torch.zeros_like(solved.dual), False)
                step = step if along.flat is None else step + choose(self.nearest, along.flat, 0)
                errors.append(along.error)
            elif solved.flat is not None:
                flat = choose(self.nearest, solved.flat, 0)
        error = torch.stack([solved.error, *errors]).amax(0) if errors else solved.error
        dual = solved.dual if self.kinks is None else torch.cat([solved.dual, of_kinks], -1)
        return Change(step, dual, flat, error, solved.is_accurate and not errors, noise)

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


@dataclass
class Inverse:
    """At the solution, or side by side at the points of the Tikhonov path that have these pulls."""

    own: OwnSolver | None  # is tried first
    points: list[PointInverse]  # empty while `from_tapes` is all that could be needed
    pulls: list[Tensor]
    tol: float
    on_failure: str
    monitor: Monitor
    is_nested: bool  # a derivative is being differentiated
    from_tapes: Callable[[], PointInverse] | None = None
    on_nesting: Callable[["Inverse"], None] | None = None

    def nest(self) -> None:
        """From here on it outlives the recording, so it must not rest on that."""
        self.is_nested = True
        if self.from_tapes is not None:
            with numerics():
                self.own, self.points, self.from_tapes = None, [self.from_tapes()], None
        if (then := self.on_nesting) is not None:
            self.on_nesting = None
            then(self)

    def __call__(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Triple:
        solve = partial(self._solve, transpose=transpose)
        step, dual, flat = for_each_batched_seed(solve, (top, bottom, third))
        return step, dual, flat

    def _solve(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Triple:
        tol = self.tol
        with numerics():
            change = self._change(top, bottom, third, transpose)
        if transpose:
            self.monitor.backward(change.error, tol)
        parts = list(change[:3])
        if not (change.is_accurate or (change.error <= tol).all()):
            is_kept = change.error <= max(_NO_DIGIT, 2 * tol)
            self._complain(change.error, is_kept, tol)
            parts = [choose(is_kept, part, 0) for part in parts]
        step, dual, flat = (-part.to(top.dtype) if part.numel() else part.to(top) for part in parts)
        return step, dual, flat

    def _change(self, top: Tensor, bottom: Tensor, third: Tensor, transpose: bool) -> Change:
        if self.own is not None and transpose and (found := self.own.solve(top, bottom)):
            step, dual, error = found
            return Change(step, dual, third, error, True, error)
        if not self.points and self.from_tapes is not None:
            self.points = [self.from_tapes()]
        if not self.pulls:
            return self.points[0].solve(top, bottom, third, transpose)
        tops, bottoms = (part.tensor_split(len(self.points), -1) for part in (top, bottom))
        sides = zip(self.points, tops, bottoms, strict=True)
        changes = [point.solve(above, below, third, transpose) for point, above, below in sides]
        steps, duals, _, errors, _, noises = map(list, zip(*changes, strict=True))
        if transpose:
            usual = finite_or(self.points[0].check.give * norm(tops[0]))
            errors.append(extrapolation_error(steps, self.pulls, usual, noises[0]))
        step, dual = concatenate(steps, top), concatenate(duals, top)
        return Change(step, dual, third, torch.stack(errors).amax(0), False, noises[0])

    def _complain(self, error: Tensor, is_kept: Tensor, tol: float) -> None:
        if self.on_failure == "ignore":
            return
        withheld = int((~is_kept).sum())
        remedy = (
            "" if error.dtype == self.monitor.frame.dtype == torch.float64 else "solve in float64, "
        )
        message = (
            f"The backward solve reached a residual of {float(error.max()):.1e}, above "
            f"backward_tol={tol:g}, so the gradient is inexact"
            + f", and is withheld for {withheld} of {len(error)} instances"
            * bool(withheld)
            + f". The KKT system is nearly singular: add Tikhonov regularisation, {remedy}or raise "
            "backward_tol."
        )
        if self.on_failure == "raise":
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
