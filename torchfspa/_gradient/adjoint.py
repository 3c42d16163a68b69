"""The linearised KKT conditions on the active set, refined until their true residual is small."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.forms import Dense, Diagonal, Implicit
from .._linalg.projections import Eigenbasis
from .._linalg.vectors import all_finite, choose, finite_or, first_positive, for_each, norm, ratio
from .._newton.forms import MOST_DENSE_ENTRIES
from .._newton.nearest import pull_scale
from .._newton.subproblem import SOFTNESS, Scales
from .._problem.jacobians import Form
from .._systems.linear import Linear
from .._systems.system import System, Terms, Units

_MOST_REFINEMENTS = 20
_SPLITS = 3
_ULPS = 4
_MOST_ROUNDING = 1e-3  # of the right side; beyond this, the matrix itself is mostly rounding
_AIM = 3e-2  # of the tolerance
_LEAST_AIM = 1e-5  # float32's own tolerance would leave errors that the conditioning can magnify
_PULL = 1e-7  # the weight that makes a singular system regular, as a share of T's curvature


@dataclass
class Solved:
    step: Tensor
    dual: Tensor
    flat: Tensor | None  # the answer's part along the set of solutions, times the pull
    error: Tensor
    is_accurate: bool = False


class Adjoint:
    """Built in the forward pass, and factored when it is first used."""

    def __init__(
        self,
        linear: Linear,
        smooth: Linear,
        fixed: Tensor,
        compliance: Tensor,
        metric: Tensor,
        ok: Tensor,
        several: Tensor | None,
        tol: float,
        point: tuple[Tensor, Tensor],
        data_eps: float,
    ) -> None:
        """`smooth` lacks the kinks' stiffness. `several` marks solutions that are not unique."""
        self.linear, self._smooth, self._fixed, self._compliance = linear, smooth, fixed, compliance
        self._metric, self._ok, self._several, self.tol = metric, ok, several, tol
        self._point, self._data_eps = point, data_eps
        self._eps = torch.finfo(compliance.dtype).eps
        self._zeros = compliance.new_zeros(fixed.shape)
        self._diagonal = self._zeros.masked_fill(fixed, torch.inf)
        self.shifted = linear
        self.basis: Eigenbasis | None = None  # in which the matrices are given

    def cast(self, vector: Tensor) -> Tensor:
        return vector.to(self._zeros.dtype)

    def shift(self, linear: Linear) -> None:
        """Take the derivatives a little way along the Tikhonov path, which adds its curvature."""
        self.shifted = linear
        vars(self).pop("regular", None)

    @cached_property
    def _scales(self) -> Scales:
        hessian, start = self._smooth.hessian, (~self._fixed).to(self._zeros.dtype)
        if isinstance(hessian, Diagonal):  # under an entropy, its entries span many decades
            least = hessian.values.masked_fill(hessian.values <= 0, torch.inf).amin(-1, True)
            start = start * first_positive(least / hessian.values).sqrt()
        # Held variables are no part of the system, so they must not set its units.
        units, stiffness = self._smooth.balance(start)
        return Scales(Units(first_positive(units.columns), units.rows), stiffness)

    @cached_property
    def _units(self) -> Units:
        scales, (x, weights) = self._scales, self._point
        is_flat = scales.stiffness == 0
        return scales.for_ratio(scales.pressure(weights) * is_flat, scales.length(x * ~self._fixed))

    @cached_property
    def pull(self) -> Tensor:
        """(batch, 1): the weight e."""
        unknown = torch.zeros_like(self._scales.stiffness)
        level = max(_PULL, 1e3 * self._data_eps)
        return level * pull_scale(self._smooth, self._scales, self._metric, unknown, unknown)

    def _factor(self, linear: Linear, shift: Tensor | None) -> System:
        units, softness = self._units, max(SOFTNESS[Form.DENSE], self._eps)
        shift = softness / units.columns.square() if shift is None else shift
        compliance = self._compliance + softness / units.rows.square()
        return linear.factor(Terms(self._diagonal + shift, compliance, units, self._ok))

    @cached_property
    def _shortcut(self) -> System | None:
        units = Units(self._metric, self._metric)
        linear, terms = self.linear, Terms(self._diagonal, self._compliance, units, self._ok)
        return None if linear.shortcut is None else linear.shortcut(terms)

    @cached_property
    def _plain(self) -> System:
        return self._factor(self.linear, None)

    @cached_property
    def regular(self) -> System:
        return self._factor(self.shifted, self.pull * self._metric)

    def solve(self, top: Tensor, bottom: Tensor, transpose: bool) -> Solved:
        top = top if self.basis is None else self.basis.into(top)
        finite = all_finite(top) & all_finite(bottom)
        todo = self._ok & finite
        top = choose(todo, top, 0).masked_fill(self._fixed, 0)
        bottom = choose(todo, bottom, 0).masked_fill(self._compliance == torch.inf, 0)
        best = Solved(
            self._zeros,
            torch.zeros_like(bottom),
            None,
            self._zeros[:, 0].masked_fill(todo, torch.inf),
        )
        regular = todo if self._several is None else todo & ~self._several
        for attempt in ("shortcut", "plain", "singular", "dense"):
            live = ~(best.error <= self.tol)
            if live.is_cpu and not live.any():
                best.is_accurate = True
                break
            if attempt == "shortcut":
                if self._shortcut is None:
                    continue
                found = self._refine(self._shortcut, top, bottom, transpose, regular, None)[0]
            elif attempt == "plain":
                if self._several is not None and not (live & regular).any():
                    continue
                found = self._refine(
                    self._plain, top, bottom, transpose, live & regular, self._units
                )[0]
            elif attempt == "singular" or self._made_dense():
                found = self._split(top, bottom, transpose, live)
            else:
                break
            better = found.error < best.error
            parts = (
                choose(better, getattr(found, n), getattr(best, n))
                for n in ("step", "dual", "error")
            )
            flat = (
                best.flat
                if found.flat is None
                else choose(better, found.flat, 0 if best.flat is None else best.flat)
            )
            best = Solved(next(parts), next(parts), flat, next(parts))
            best.is_accurate = bool((best.error <= self.tol).all())
            if best.is_accurate:
                break
        best.step = best.step if self.basis is None else self.basis.back(best.step)
        # An incoming NaN is passed on, as any layer would: loss scalers look for it.
        if not finite.is_cpu or not finite.all():
            poison = torch.where(self._ok & ~finite, torch.nan, 0)[:, None].to(top)
            best.step, best.dual = best.step + poison, best.dual + poison
        return best

    def _made_dense(self) -> bool:
        """Where GMRES has failed, form the matrices from their products if they fit."""
        (batch, n), count = self._fixed.shape, self._compliance.shape[-1]
        if not self.linear.is_implicit or batch * n * (n + count) > MOST_DENSE_ENTRIES:
            return False

        def dense(linear: Linear) -> Linear:
            matrices = []
            for matrix in (linear.hessian, linear.rows):
                if isinstance(matrix, Implicit):
                    seeds = (
                        torch.eye(matrix.shape[0]).to(self._zeros)[:, None].expand(-1, batch, -1)
                    )
                    matrix = Dense(finite_or(for_each(matrix.pull, seeds)).transpose(0, 1))
                matrices.append(Dense(matrix.dense().to(self._zeros)))
            return Linear(matrices[0], matrices[1])

        self.linear, self.shifted = dense(self.linear), dense(self.shifted)
        for name in ("_plain", "regular"):
            vars(self).pop(name, None)
        return True

    def _split(self, top: Tensor, bottom: Tensor, transpose: bool, live: Tensor) -> Solved:
        """What refinement cannot remove lies along the set of solutions. It is solved apart."""
        first, left = self._refine(self.regular, top, bottom, transpose, live, self._units)
        stuck = live & ~((first.error <= self.tol) & self._is_lone)
        if not stuck.any():
            return first
        left = choose(stuck, left, 0)
        flat = self.pull * self.regular.solve(left, torch.zeros_like(bottom), transpose)[0]
        # Along the set of solutions only the pull resists. If more does, the solve merely failed.
        unit = self._units.columns
        doubt = ratio(norm((left - self._metric * flat) * unit), norm(left * unit))
        size = norm(top * unit) + norm(bottom * self._units.rows)
        # Rounding leaves a little of that part, which the solve magnifies, so it is removed again.
        for _ in range(_SPLITS):
            top = top - choose(stuck, left, 0)
            rest, left = self._refine(self.regular, top, bottom, transpose, live, self._units, size)
        rest.error = torch.where(stuck & (doubt > 1e-2) & self._is_lone, first.error, rest.error)
        return Solved(rest.step, rest.dual, flat, rest.error)

    @property
    def _is_lone(self) -> Tensor:
        return self._ok if self._several is None else ~self._several

    def _refine(
        self,
        system: System,
        top: Tensor,
        bottom: Tensor,
        transpose: bool,
        live: Tensor,
        units: Units | None,
        size: Tensor | None = None,
    ) -> tuple[Solved, Tensor]:
        """Also returns what is left of the top."""
        linear, dropped, compliance = (
            self.linear,
            self._compliance == torch.inf,
            finite_or(self._compliance),
        )

        def measure(upper: Tensor, lower: Tensor) -> Tensor:
            if units is not None:
                upper, lower = upper * units.columns, lower * units.rows
            return norm(upper) + norm(lower) if lower.shape[-1] else norm(upper)

        size = measure(top, bottom) if size is None else size
        aim, asked = max(min(_AIM * self.tol, _LEAST_AIM), 8 * self._eps), live
        aim = aim if linear.is_implicit or units is None else min(aim, 500 * self._eps)
        step, dual, left, below, error = self._zeros, torch.zeros_like(bottom), top, bottom, None
        for _ in range(_MOST_REFINEMENTS):
            accuracy = (
                aim
                if error is None
                else min(0.1, aim / float((error * live).nan_to_num(0, 0).max().clamp(min=aim)))
            )
            more_step, more_dual = system.solve(left, below, transpose, accuracy)
            step, dual = step + choose(live, more_step, 0), dual + choose(live, more_dual, 0)
            dual = dual.masked_fill(dropped, 0)
            left = top - linear.hessian.apply(step, transpose)
            if bottom.shape[-1]:
                left = left - linear.rows.pull(dual)
                below = (bottom + compliance * dual - linear.rows.apply(step)).masked_fill_(
                    dropped, 0
                )
            left = left.masked_fill_(self._fixed, 0)
            error, before = finite_or(ratio(measure(left, below), size), torch.inf), error
            live = (
                live & (error > aim)
                if before is None
                else live & (error > aim) & (error < 0.7 * before)
            )
            if not live.any():
                break
        assert error is not None
        if (asked & (error > self.tol)).any():
            # A long step, in a nearly singular system, cannot be checked beyond its own rounding.
            terms = linear.hessian.sizes(step, transpose).masked_fill(self._fixed, 0)
            rounding = ratio(_ULPS * self._eps * measure(terms, 0 * below), size)
            error = (error - rounding.clamp(max=_MOST_ROUNDING)).maximum(error.clamp(max=self._eps))
        return Solved(step, dual, None, torch.where(asked, error, torch.inf)), left
