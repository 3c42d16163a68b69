"""The linearised KKT conditions on the active set, and the solvers to try on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._kkt_systems.equations import Equations, Solved, measure
from .._kkt_systems.linear import Linear
from .._kkt_systems.scales import Scales
from .._kkt_systems.system import System, Terms, Units
from .._linalg.forms import Dense, Diagonal, Implicit, Matrix
from .._linalg.limits import MOST_ENTRIES
from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.projections import Eigenbasis
from .._linalg.vectors import (
    all_finite,
    choose,
    dot,
    finite_or,
    first_positive,
    for_each,
    geometric_mean,
    norm,
)
from .._problem.jacobians import SOFTNESS, Form
from .._solution.tikhonov import pull_scale
from .split import Split

_PULL = 1e-7  # the weight that makes a singular system regular, as a share of T's curvature
_DEPENDENT_ULPS = 100
AIM = 3e-2  # of the tolerance


def aim_for(tol: float, eps: float) -> float:
    """Far below a large tolerance, whose errors the conditioning could magnify past use."""
    share = min(AIM, max(tol, 1e-3)) if tol > 1e-4 else AIM
    return max(share * tol, 8 * eps)


class Magnitudes(NamedTuple):
    """At the solution. They set the units where the matrices cannot, as in a linear program."""

    x: Tensor
    weights: Tensor
    force: Tensor


@dataclass(eq=False, kw_only=True)
class Adjoint:
    """Built in the forward pass, and factored when it is first used."""

    linear: Linear
    smooth: Linear  # without the kinks' stiffness
    mending: Linear | None  # takes the place of matrices that fail their check
    basis: Eigenbasis | None  # in which all three are given
    fixed: Tensor
    compliance: Tensor
    metric: Tensor
    ok: Tensor  # the instances that converged
    several: Tensor | None  # those whose solution is the nearest of many
    least_curvature: Tensor | None  # that counts, where uniqueness is not known
    magnitudes: Magnitudes
    tol: float
    data_eps: float

    def __post_init__(self) -> None:
        self._shifted: Linear | None = None
        self._eps = torch.finfo(self.compliance.dtype).eps
        self._aim = aim_for(self.tol, self._eps)
        self._zeros = self.compliance.new_zeros(self.fixed.shape)
        self._diagonal = self._zeros.masked_fill(self.fixed, torch.inf)

    def cast(self, vector: Tensor) -> Tensor:
        return vector.to(self._zeros.dtype)

    def mend(self) -> bool:
        """Go on with autograd's own products. Returns whether that is anything new."""
        if self.mending is None:
            return False
        self._use(self.mending)
        self.mending = None
        return True

    def shift(self, linear: Linear) -> None:
        """Take the derivatives a little way along the Tikhonov path, which adds its curvature."""
        self._shifted = linear
        vars(self).pop("_split", None)

    def _use(self, linear: Linear) -> None:
        self.linear = linear
        for name in ("_equations", "_plain", "_split"):
            vars(self).pop(name, None)

    @cached_property
    def _equations(self) -> Equations:
        """With factors, a pass is cheap enough to go on to the last digits."""
        aim = self._aim if self.linear.is_implicit else min(self._aim, 500 * self._eps)
        return Equations(self.linear, self.fixed, self.compliance, aim, self.tol)

    @cached_property
    def _scales(self) -> Scales:
        hessian, start = self.smooth.hessian, (~self.fixed).to(self._zeros.dtype)
        # Under an entropy the curvatures span many decades. Each variable that is stiffer than the
        # ones that make up x gets a unit of its own, or its equation would hide all the others.
        curvature = finite_or(hessian.sizes(start, transpose=True))
        shares = (start * self.magnitudes.x).square()
        usual = (dot(curvature, shares) / shares.sum(-1))[:, None]
        if isinstance(hessian, Diagonal):
            usual = curvature.masked_fill(curvature <= 0, torch.inf).amin(-1, True)
        start = start * first_positive(usual / curvature).sqrt().clamp(max=1)
        # Held variables are no part of the system, so they must not set its units.
        scales = Scales.of(self.smooth, start)
        return replace(scales, units=Units(first_positive(scales.units.columns), scales.units.rows))

    @cached_property
    def _force_and_length(self) -> tuple[Tensor, Tensor]:
        """Their ratio stands in for a curvature of zero. The multipliers alone may be noise."""
        scales, (x, weights, force) = self._scales, self.magnitudes
        terms = (force.abs() + self.smooth.hessian.sizes(x)) * scales.units.columns
        force = torch.fmax(scales.pressure(weights), geometric_mean(terms))
        return force * (scales.stiffness == 0), scales.length(x * ~self.fixed)

    @cached_property
    def _units(self) -> Units:
        return self._scales.for_ratio(*self._force_and_length)

    @cached_property
    def _pull_scale(self) -> Tensor:
        return pull_scale(self.smooth, self._scales, self.metric, *self._force_and_length)

    @property
    def pull(self) -> Tensor:
        """(batch, 1): the weight e."""
        return max(_PULL, ULPS_OF_FUNCTION * self.data_eps) * self._pull_scale

    def _terms(self, shift: Tensor | None) -> Terms:
        units, softness = self._units, max(SOFTNESS[Form.DENSE], self._eps)
        shift = softness / units.columns.square() if shift is None else shift
        # Rows that depend on each other but for the data's rounding must not pin x down.
        softness = max(
            softness, (_DEPENDENT_ULPS * self.data_eps) ** 2 * (self.data_eps > self._eps)
        )
        compliance = self.compliance + softness / units.rows.square()
        return Terms(self._diagonal + shift, compliance, units, self.ok)

    @cached_property
    def _plain(self) -> System:
        return self.linear.factor(self._terms(None))

    @cached_property
    def _split(self) -> Split:
        pull, metric, equations = self.pull, self.metric, self._equations
        shifted = equations if self._shifted is None else replace(equations, linear=self._shifted)
        system = shifted.linear.factor(replace(self._terms(pull * metric), metric=metric))
        scale, units = self._pull_scale, self._units
        return Split(equations, shifted, system, pull, scale, metric, units, self._aim)

    def _attempts(
        self, top: Tensor, bottom: Tensor, transpose: bool, best: Solved
    ) -> Iterator[Solved]:
        """From the cheapest. Each is for the instances that are not yet solved in `best`."""

        def lone() -> Tensor:
            unsolved = best.error > self.tol
            return unsolved if self.several is None else unsolved & ~self.several

        while True:
            if self.several is None or lone().any():
                yield self._regular(top, bottom, transpose, lone())
            if not self._made_dense():
                break
        unsolved = best.error > self.tol
        yield self._split.solve(top, bottom, transpose, unsolved, unsolved & ~lone())

    def _regular(self, top: Tensor, bottom: Tensor, transpose: bool, live: Tensor) -> Solved:
        units = self._units
        found = self._equations.solve(self._plain, top, bottom, transpose, live, units)
        if self.least_curvature is not None:
            # Rounding can make a singular matrix regular. Its inverse then means nothing.
            resistance = self.least_curvature * norm(found.step / units.columns)
            found.error.masked_fill_(resistance > measure(top, bottom, units), torch.inf)
        return found

    def solve(self, top: Tensor, bottom: Tensor, transpose: bool) -> Solved:
        top = top if self.basis is None else self.basis.into(top)
        finite = all_finite(top) & all_finite(bottom)
        todo = self.ok & finite
        top = choose(todo, top, 0).masked_fill(self.fixed, 0)
        bottom = choose(todo, bottom, 0).masked_fill(self.compliance == torch.inf, 0)
        unsolved = self._zeros[:, 0].masked_fill(todo, torch.inf)
        best = Solved(self._zeros, torch.zeros_like(bottom), top, unsolved)
        best.is_accurate = todo.is_cpu and not todo.any()
        for found in () if best.is_accurate else self._attempts(top, bottom, transpose, best):
            best.improve(found)
            best.is_accurate = bool((best.error <= self.tol).all())
            if best.is_accurate:
                break
        best.step = best.step if self.basis is None else self.basis.back(best.step)
        # An incoming NaN is passed on, as any layer would: loss scalers look for it.
        if not finite.is_cpu or not finite.all():
            poison = torch.where(self.ok & ~finite, torch.nan, 0)[:, None].to(top)
            best.step, best.dual = best.step + poison, best.dual + poison
        return best

    def _made_dense(self) -> bool:
        """For what GMRES has left, form the matrices from their products if they fit."""
        (batch, n), count = self.fixed.shape, self.compliance.shape[-1]
        is_implicit = (self._shifted or self.linear).is_implicit
        if not is_implicit or batch * n * (n + count) > MOST_ENTRIES / 4:
            return False

        def dense(matrix: Matrix) -> Dense:
            if not isinstance(matrix, Implicit):
                return Dense(matrix.dense().to(self._zeros))
            seeds = torch.eye(matrix.shape[0]).to(self._zeros)[:, None].expand(-1, batch, -1)
            return Dense(finite_or(for_each(matrix.vjp, seeds)).transpose(0, 1))

        if self._shifted is not None:
            self._shifted = Linear(dense(self._shifted.hessian), dense(self._shifted.rows))
        self._use(Linear(dense(self.linear.hessian), dense(self.linear.rows)))
        return True
