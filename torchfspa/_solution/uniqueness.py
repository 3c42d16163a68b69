"""Whether a solution is the only one, and which constraints every solution keeps."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._kinks.treatments import Smoothed
from .._kkt_systems.equations import Equations
from .._kkt_systems.linear import Linear
from .._kkt_systems.system import Terms, Units
from .._linalg.combine import add
from .._linalg.forms import Diagonal, Matrix
from .._linalg.precision import DOUBLE, LEAST_LENGTH, ULPS_OF_FUNCTION
from .._linalg.probing import nearby, probes
from .._linalg.vectors import finite_or
from .._methods.cones.product import Rotation
from .._methods.epigraphs import is_tower
from .._methods.line_search import into_domain
from .._methods.sizes import Sizes
from .._methods.subproblem import Point, Subproblem
from .._problem.jacobians import SOFTNESS, Form, agree
from .._problem.model import Evaluation, Model
from .._problem.structure import Structure
from .curvature import CHANCE

_NOISY_MULTIPLIER = 100  # times the least curvature that counts; rounded data can cause that much
_WEAK_MODES = 1e3  # an offset this many times below the terms begins to lower the least curvature
_SWOLLEN = 0.1  # the curvature at the start, as a share of that at the solution
_NORM_FLOOR = 1e-3  # of the largest curvature; rounding then stays below the least that counts


class Solution:
    """A solution with its derivatives, and the constraints that press on it.

    A bound is `pressed`, and a row `strong`, if the verdict could not do without its multiplier.
    A weaker one holds nothing in place, nor bends H. The rows of cones are never marked.
    """

    def __init__(self, sub: Subproblem, point: Point, at: Evaluation) -> None:
        """`at` may lie a little beside the point."""
        self.sub, self.point, self.at = sub, point, at
        self._linearise(point.weights)
        least_force, self._least_weight = self._least_multipliers()
        self.pressed = (sub.lower >= sub.upper) | (
            point.side.abs() * point.force.abs() > least_force
        )
        is_strong = sub.is_equality | (point.weights > self._least_weight)
        self.strong = sub.cones.filled(is_strong, False)
        kept = point.weights * sub.cones.filled(is_strong, True)
        if not sub.model.structure.has_flat_rows and (kept != point.weights).any():
            self._linearise(kept)

    def _linearise(self, weights: Tensor) -> None:
        model, x = self.sub.model, self.point.x
        self.linear = model.linearise(self.at, weights)
        typical = None
        if any(map(is_tower, model.structure.kinks)):
            # On an axis a p-norm has no curvature across its ray either, so that is no measure.
            elsewhere = evaluation_at(self.sub, self.point, nearby(x, x.abs().amax(-1, True) / 2))
            typical = model.linearise(elsewhere, weights)
        self.scales = self.sub.scales(for_units(self.linear, model.structure, x, typical), x)

    def _least_multipliers(self) -> tuple[Tensor, Tensor]:
        """That count, for the bounds and for the rows."""
        sub, weights, units = self.sub, self.point.weights, self.scales.units
        sizes = Sizes.at(sub, self.linear, self.at, weights)
        share = max(sub.acceptable / 10, _NOISY_MULTIPLIER * sub.model.data.singular)
        if not weights.shape[-1]:
            return share * sizes.force, weights
        # One solve gave them all, so each has some of the rounding of the largest.
        noise = ULPS_OF_FUNCTION * sub.model.eps * self.scales.pressure(weights)[:, None]
        effect = sizes.pressure(self.linear, torch.ones_like(weights), sub.lower < sub.upper)
        return (
            torch.maximum(share * sizes.force, noise / units.columns),
            torch.maximum(share / sub.cones.pooled(effect), noise * units.rows),
        )

    def is_unique(self, todo: Tensor, counted: int) -> Tensor:
        """Whether the linearised KKT conditions can balance a random force.

        They cannot balance its part along the set of solutions. Refinement with the factors of
        K + e I removes the part along any curvature above e, which is the least that counts.
        The force acts on the first `counted` variables, since only those need be unique.
        """
        model = self.sub.model
        least = least_curvature(model, self.at)
        unique = self._balances(least, todo, counted)
        if not (model.is_widened and model.structure.has_poles) or not (todo & ~unique).any():
            return unique
        unit = self.scales.units.columns
        share = (unit * self.ordinary_slopes.sizes(unit)).amax(-1) / self.scales.stiffness
        if not (todo := todo & ~unique & (share > 0) & (share < _SWOLLEN)).any():
            return unique
        lower = (least * share).clamp(min=DOUBLE.singular).where(todo, least)
        return unique | (todo & self._balances(lower, todo, counted))

    @cached_property
    def ordinary_slopes(self) -> Matrix:
        """The operator's, near the start. Beside a pole they are huge, and are no measure."""
        model = self.sub.model
        x = model.structure.bounds.nearby(model.start, 0.1)
        return model.operator_jacobian(
            self.sub.evaluate(into_domain(self.sub.is_finite, model.start, x))
        )

    def _balances(self, least: Tensor, todo: Tensor, counted: int) -> Tensor:
        x, linear, scales = self.point.x, self.linear, self.scales
        units = scales.for_ratio(scales.stiffness, torch.ones_like(scales.stiffness))
        rotation, compliance = self._strong_face(units)
        diagonal = (least[:, None] / units.columns.square()).masked_fill(self.pressed, torch.inf)
        system = self.sub.systems.factor(linear, rotation, Terms(diagonal, compliance, units, todo))
        force = probes(1, x.shape[-1], x)[0] * ~self.pressed / units.columns
        force[:, counted:] = 0
        size = torch.full_like(x[:, 0], x.shape[-1] ** 0.5)  # about that of the force
        aim = CHANCE * (10 if linear.is_implicit else 1) / x.shape[-1] ** 0.5
        turned = Linear(linear.hessian, rotation.of_products(linear.rows))
        equations = Equations(turned, self.pressed, compliance, aim, tol=math.inf)
        bottom = torch.zeros_like(compliance)
        return equations.solve(system, force, bottom, True, todo, units, size).error <= aim

    def _strong_face(self, units: Units) -> tuple[Rotation, Tensor]:
        """The rows' frames and compliance, with those that hardly press counted as slack."""
        cones, weights = self.sub.cones, self.point.weights
        if cones:  # less the noise, so that only a cone's strong eigenvalues are left
            weights = weights - cones.identity(0 * weights) * finite_or(self._least_weight)
        face = cones.face(weights, self.at.rows, units.rows.square())
        compliance = face.compliance + SOFTNESS[self.sub.model.form] / units.rows.square()
        return face.rotation, compliance.masked_fill(~cones.filled(self.strong, True), torch.inf)

    @cached_property
    def is_symmetric(self) -> Tensor:
        hessian, x = self.linear.hessian, self.point.x
        probe = probes(1, x.shape[-1], x)[0].expand_as(x)
        return agree(hessian.apply(probe), hessian.vjp(probe), self.sub.model.data.eps)

    def restricted(self) -> Subproblem:
        """The problem on the face of the pressed constraints, with their force taken out of T.

        All minimisers of a convex function share their multipliers, so that face has the same
        solutions. An instance whose Jacobian is not symmetric is left as it is.
        """
        sub, point, linear = self.sub, self.point, self.linear
        symmetric = self.is_symmetric
        pressed = self.pressed & symmetric[:, None]
        sub = replace(
            sub, lower=point.x.where(pressed, sub.lower), upper=point.x.where(pressed, sub.upper)
        )
        if not sub.model.structure.has_flat_rows:
            return sub
        strong = (self.strong & symmetric[:, None]) | sub.is_equality
        return replace(sub, is_equality=strong, offset=linear.rows.vjp(point.weights * strong))


def for_units(
    linear: Linear, structure: Structure, x: Tensor, typical: Linear | None = None
) -> Linear:
    """The matrices to balance. Along its ray a norm's curvature cancels, and leaves rounding.

    If that ray is a coordinate axis, balancing would raise the rounding to a curvature of one.
    """
    if all(kind.is_polyhedral for kind in structure.kinks):
        return linear
    curvatures = (typical or linear).hessian.sizes(torch.ones_like(x))
    floor = _NORM_FLOOR * finite_or(curvatures).amax(-1, True)
    return Linear(add([linear.hessian, Diagonal(floor.expand_as(x))]), linear.rows)


def least_curvature(model: Model, at: Evaluation) -> Tensor:
    """The share of the largest curvature below which a direction counts as flat."""
    usual = max(model.data.singular, 10 * SOFTNESS[model.form])
    return (usual * _WEAK_MODES * model.forcing(at)).clamp(SOFTNESS[Form.DENSE], usual)


def points_around(structure: Structure, x: Tensor, anchor: Tensor, share: float) -> list[Tensor]:
    """A solution may be on the edge of a region where T is flat, and only one side shows that."""
    if all(part.is_affine for part in structure.fields):
        return [x]
    span = torch.maximum(x.abs(), anchor.abs().clamp(max=1)).amax(-1, True)
    lower, upper = structure.bounds.limits(x)
    room = torch.minimum(x - lower, upper - x)
    reach = torch.minimum(structure.bounds.extent(x.abs() + LEAST_LENGTH * span), room)
    return [nearby(x, sign * share * reach) for sign in (1, -1)]


def evaluations_around(sub: Subproblem, point: Point, anchor: Tensor) -> list[Evaluation]:
    """With the curvature of the kinks on which the point lies.

    The point itself comes last. A norm or a perspective is flat along a ray, and only right on it.
    """
    model, structure = sub.model, sub.model.structure
    points = points_around(structure, point.x, anchor, model.data.difference)
    if all(part.is_smooth for part in structure.fields):
        points = [point.x]
    elif len(points) > 1:
        points.append(point.x)
    return [evaluation_at(sub, point, x) for x in points]


def evaluation_at(sub: Subproblem, point: Point, x: Tensor) -> Evaluation:
    ones = torch.ones_like(point.error)
    return sub.model.evaluate(x, Smoothed(point.selection, ones) if point.selection else None)
