"""Choosing the matrices for the backward pass, and assembling its checked inverse from them."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._kinks.sets import EIGENVALUE
from .._kinks.treatments import Treatment
from .._kkt_systems.linear import Linear
from .._linalg.combine import add
from .._linalg.forms import Diagonal, Implicit
from .._linalg.precision import LEAST_LENGTH, widest_dtype
from .._linalg.projections import Eigenbasis
from .._linalg.vectors import choose, first_positive, geometric_mean, norm, ratio
from .._problem.costs import ALWAYS_DENSE, Costs
from .._problem.jacobians import Form
from .._problem.model import Evaluation, Model
from .._problem.node_matrices import NotSparse
from .._problem.products import TrueProducts
from .._problem.recording import Recording
from .._problem.upstream import leaf
from .._solution.uniqueness import for_units, least_curvature
from .adjoint import Adjoint, Magnitudes
from .check import Check, StoredMatrices
from .inverse import PointInverse
from .kink_multipliers import KinkEquations
from .linearised import Linearised


def inverse_at(point: Linearised, recording: Recording | None = None) -> PointInverse:
    *others, last = _models(point)
    for model in others:
        try:
            return _Assembly(point, model, recording).inverse()
        except NotSparse:
            continue
    return _Assembly(point, last, recording).inverse()


def _suits_eigenbasis(point: Linearised) -> bool:
    """On the semidefinite cone, the ties' stiffness is diagonal in x's eigenbasis."""
    problem, structure = point.record.problem, point.structure
    is_cone = structure.simple_set is not None and EIGENVALUE in structure.kinks
    is_plain = not point.has_several and problem.metric is None and not problem.parts.potentials
    return is_cone and is_plain and point.x.shape[-1] > ALWAYS_DENSE


def _models(point: Linearised) -> list[Model]:
    """In the order to try them. The first is the solve's own, where that can serve."""
    problem, structure, x = point.record.problem, point.structure, point.x
    if point.suits_products:
        return [Model(structure, x, problem.precision, Form.IMPLICIT)]
    is_stiff, wide = point.has_kinks or point.shift is not None, widest_dtype(x.device)
    used = point.record.linearisation.model
    if used is not None and structure is used.structure and not is_stiff:
        is_wide_enough = point.several is None or used.start.dtype == wide
        if is_wide_enough and used.form is not Form.SPARSE:
            return [used]
        models = [used] * is_wide_enough
    else:
        models = []
    forms = Costs.of(structure, x).forms(getattr(point.options.oracle, "dense", None))
    if _suits_eigenbasis(point):
        forms = [Form.IMPLICIT]
    elif is_stiff and Form.DENSE in forms:  # ties are too stiff for GMRES
        forms = [form for form in forms if form is not Form.IMPLICIT]
    return models + [Model(structure, x.to(wide), problem.precision, form) for form in forms]


class _Assembly:
    def __init__(self, point: Linearised, model: Model, recording: Recording | None) -> None:
        self._recording = recording
        self._point, self._model, self._problem = point, model, point.record.problem
        self._structure, self._options = point.structure, point.options
        self._x, self._weights = (part.to(model.start.dtype) for part in (point.x, point.weights))

    @cached_property
    def _at(self) -> Evaluation:
        return self._model.evaluate(self._x, self._point.treatment())

    @cached_property
    def _stand_in(self) -> Diagonal | None:
        """For the operator's Jacobian, with gradient="one_step"."""
        if self._options.gradient != "one_step":
            return None
        return Diagonal(_sizes(self._model, self._at)[0][:, None].expand_as(self._x))

    def _compliance(self) -> Tensor:
        """Zero for a row that is held and infinite for any other, unless they are softened."""
        if self._options.gradient == "smoothed":
            sizes = _sizes(self._model, self._at)
            return _softened(self._model, self._at, self._weights, *sizes, self._options.smoothing)
        return torch.full_like(self._weights, torch.inf).masked_fill_(self._point.held, 0)

    def _truth(self) -> tuple[TrueProducts | None, KinkEquations | None]:
        """What the matrices will be checked against, unless they are the user's own tensors.

        The same record gives the equations of any kinks' multipliers.
        """
        point, parts = self._point, (*self._structure.fields, *self._structure.rows)
        if self._model.has_matrices and all(part.stored is not None for part in parts):
            return None, None
        if self._recording is not None and self._recording.x.dtype == self._x.dtype:
            return self._recording, None
        with torch.enable_grad():
            treatment = point.treatment(change := leaf(point.no_change()))
            true = TrueProducts(self._structure, self._x, self._weights, treatment)
            if treatment is None:
                return true, None
            return true, KinkEquations(true, treatment.updates(), change, point.shift is not None)

    def _matrices(self, true: TrueProducts | None) -> Linear:
        """Products need no set-up, and the backward pass forms matrices from them if it must."""
        model, structure = self._model, self._structure
        if true is not None and self._point.suits_products:
            return true.dense if Costs.of(structure, self._x).is_dense_cheaper else true.linear
        at = model.origin() if structure.is_affine else self._at
        return model.linearise(at, self._weights, self._stand_in)

    def _without_ties(self, used: Linear) -> Linear:
        """About the derivatives between the kinks, from which the units are taken."""
        if not self._point.has_kinks:
            return used
        parts = [self._stand_in or self._model.smooth_jacobian(self._at)]
        if (count := len(self._problem.parts.potentials)) and self._stand_in is None:
            gradients = replace(self._structure, fields=self._structure.fields[-count:], rows=())
            between = TrueProducts(
                gradients, self._x, self._weights, Treatment(self._point.selection)
            )
            parts.append(Diagonal(between.linear.hessian.sizes(torch.ones_like(self._x), True)))
        return for_units(Linear(add(parts), used.rows), self._structure, self._x)

    @cached_property
    def _basis(self) -> Eigenbasis | None:
        if not _suits_eigenbasis(self._point) or len(self._point.selection.duals) != 1:
            return None
        selection, side = self._point.selection, math.isqrt(self._x.shape[-1])
        (dual,), (width,) = selection.duals.values(), selection.widths.values()
        return Eigenbasis((self._x / width[:, None] - dual[:, 0]).unflatten(-1, (side, side)))

    def _as_solved(self, linear: Linear) -> Linear:
        """With any pull towards x0, and in any other basis."""
        if (shift := self._point.shift) is not None:
            linear = Linear(add([linear.hessian, Diagonal(shift.expand_as(self._x))]), linear.rows)
        return linear if self._basis is None else _turned(linear, self._basis)

    def _follow_path(self, adjoint: Adjoint, metric: Tensor, several: Tensor) -> Tensor:
        """Finds how the Tikhonov path leaves the solution, and returns that solve's error."""
        point, x, weights = self._point, self._x, self._weights
        towards = choose(several, metric * (self._problem.anchor.to(x.dtype) - x), 0)
        solved = adjoint.solve(towards, torch.zeros_like(weights), transpose=False)
        point.tangent = solved.step, solved.dual
        if not self._structure.is_affine:
            moved = self._model.evaluate(x + adjoint.pull * solved.step, point.treatment())
            weights = weights + adjoint.pull * solved.dual
            adjoint.shift(self._model.linearise(moved, weights, self._stand_in))
        return solved.error

    def inverse(self) -> PointInverse:
        point, problem, x, weights = self._point, self._problem, self._x, self._weights
        (truth, kinks), compliance = self._truth(), self._compliance()
        true = None  # the products, where they can stand for the matrices
        if truth is not None and truth.has_hessian and self._stand_in is None:
            true = truth
        used = self._matrices(true)
        metric = x.new_ones(1, 1) if problem.metric is None else problem.metric.to(x.dtype)
        tol = point.tol
        force = point.record.best.cut.value.to(x.dtype)
        least = None
        if point.may_hide_flatness is not None:
            least = least_curvature(self._model, self._at) * point.may_hide_flatness
        adjoint = Adjoint(
            linear=self._as_solved(used),
            smooth=self._as_solved(self._without_ties(used)),
            mending=None if true is None else self._as_solved(true.linear),
            basis=self._basis,
            fixed=point.fixed,
            compliance=compliance,
            metric=metric,
            ok=point.ok,
            several=point.several,
            least_curvature=least,
            magnitudes=Magnitudes(self._structure.bounds.extent(x), weights, force),
            tol=tol,
            data_eps=problem.eps,
        )
        several = point.several
        length = (norm(x) + norm(problem.start)).clamp(min=LEAST_LENGTH)
        # What a bound holds back, such as a mask of -1e9, says nothing of the other variables.
        felt = (force.abs() + problem.start_sizes).masked_fill(point.fixed, 0)
        give = first_positive(length / norm(felt))
        parts = (*self._structure.fields, *self._structure.rows)
        stored = StoredMatrices([tensor for part in parts for tensor in part.stored or ()])
        check = Check(
            true=truth,
            stored=stored,
            fixed=point.fixed,
            rigid=compliance == 0,
            give=give,
            compares_hessian=true is not None,
            eps=problem.eps,
            tol=tol,
        )
        return PointInverse(
            adjoint=adjoint,
            used=used,
            check=check,
            ok=point.ok,
            nearest=several,
            path_error=None if several is None else self._follow_path(adjoint, metric, several),
            in_doubt=point.face.in_doubt,
            kinks=kinks,
        )


def _turned(linear: Linear, basis: Eigenbasis) -> Linear:
    hessian, rows = linear.hessian, linear.rows
    return Linear(
        Implicit(
            hessian.shape,
            lambda v: basis.into(hessian.apply(basis.back(v))),
            lambda v: basis.into(hessian.vjp(basis.back(v))),
        ),
        Implicit(
            rows.shape, lambda v: rows.apply(basis.back(v)), lambda w: basis.into(rows.vjp(w))
        ),
    )


def _sizes(model: Model, at: Evaluation) -> tuple[Tensor, Tensor]:
    """The typical slope of T, and the distance over which the solution moves."""
    x, slope = at.x, model.smooth_jacobian(at).typical_slope(torch.ones_like(at.x))
    span = first_positive(norm(x), norm(at.force) / slope, geometric_mean(at.rows.abs()))
    return first_positive(torch.maximum(slope, norm(at.force) / span)), span


def _softened(
    model: Model, at: Evaluation, weights: Tensor, stiffness: Tensor, span: Tensor, smoothing: float
) -> Tensor:
    """The rows' compliance on a central path: the same difference, and the product smoothing^2."""
    slopes = first_positive(model.row_jacobian(at).sizes(torch.ones_like(at.x)))
    pressure = ratio(weights * slopes, (stiffness * span)[:, None])
    difference = (pressure - at.rows.abs() / (slopes * span[:, None])) * at.x.shape[-1] ** 0.5
    softness = (-2 * torch.asinh(difference / (2 * smoothing))).exp()
    return (softness * slopes.square() / stiffness[:, None]).masked_fill(model.is_equality, 0)
