"""The KKT conditions at the solution, on the active set that the verdict accepted."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._fspa.options import Options
from .._fspa.oracle import KKTPoint
from .._fspa.record import Record
from .._kinks.sets import EIGENVALUE
from .._kinks.treatments import Pinned, Selection, Treatment
from .._kkt_systems.linear import Linear
from .._kkt_systems.richardson import RichardsonSystem
from .._linalg.combine import add
from .._linalg.forms import Diagonal, Implicit, Matrix
from .._linalg.precision import widest_dtype
from .._linalg.projections import Eigenbasis
from .._linalg.vectors import choose, first_positive, geometric_mean, norm, probes, ratio
from .._problem.costs import ALWAYS_DENSE, Costs
from .._problem.jacobians import Form
from .._problem.model import Evaluation, Model
from .._problem.node_matrices import NotSparse
from .._problem.products import TrueProducts
from .._problem.structure import Structure
from .._solution.uniqueness import least_curvature
from .adjoint import Adjoint
from .check import Check
from .inverse import Inverse
from .ties import sharpness_of_ties, slackened

_ORDINARY = 1e-8  # of a kink's width: so narrow a one yields the ordinary subgradient


@dataclass
class Linearised:
    record: Record
    options: Options
    ok: Tensor
    pulled: KKTPoint | None = None  # takes the place of the nearest of many solutions

    def __post_init__(self) -> None:
        record, options, problem = self.record, self.options, self.record.problem
        structure, best = problem.structure, record.best
        # Soft bounds, and bounds whose multipliers are differentiated, are rows like any other.
        as_rows = options.gradient == "smoothed" or options.multiplier_gradient
        self.structure: Structure = (
            structure.cautious() if as_rows and structure.bounds else structure
        )
        self.has_kinks = bool(structure.kinks or structure.has_prox)
        # A tie's stiffness, or a weak pull, would magnify the rounding of a narrow type.
        is_wide = self.has_kinks or self.pulled is not None
        self.dtype = widest_dtype(record.y.device) if is_wide else record.y.dtype
        parts = record.y, record.weights, record.equality_weights
        x, weights, equality_weights = (part.to(self.dtype) for part in parts)
        chosen = best.selection.map(lambda part: part.to(self.dtype))
        point = KKTPoint(x, weights, equality_weights, best.held, x.new_zeros(len(x), 1), chosen)
        self.several = self.shift = None
        if self.pulled is not None:
            point = self.pulled.where(self.pulled.pull[:, 0] > 0, point)
            self.shift = point.pull * (1 if problem.metric is None else problem.metric)
        elif record.has_several and best.is_nearest is not None and best.is_unique is not None:
            self.several = self.ok & best.is_nearest & ~best.is_unique
        self._chosen, self.pull = point.selection, point.pull
        self.x = choose(self.ok, point.x, problem.start)
        self.weights = choose(
            self.ok, self.structure.by_row(point.weights, point.equality_weights), 0
        )
        self.held = self.structure.by_row(
            point.held, torch.ones_like(equality_weights, dtype=torch.bool)
        )
        self.side = self.structure.sides_held(point.held, self.x)

    @property
    def has_several(self) -> bool:
        return self.several is not None or self.shift is not None

    @cached_property
    def _turns(self) -> bool:
        """On the semidefinite cone, the ties' stiffness is diagonal in x's eigenbasis."""
        problem, structure = self.record.problem, self.structure
        is_cone = structure.simple_set is not None and EIGENVALUE in structure.kinks
        is_plain = not self.has_several and problem.metric is None and not problem.parts.potentials
        return is_cone and is_plain and self.x.shape[-1] > ALWAYS_DENSE

    def _eigenbasis(self, x: Tensor) -> Eigenbasis:
        side, (dual,) = math.isqrt(x.shape[-1]), self._selection.duals.values()
        (width,) = self._selection.widths.values()
        return Eigenbasis((x / width[:, None] - dual[:, 0]).unflatten(-1, (side, side)))

    def _models(self) -> list[Model]:
        problem, x = self.record.problem, self.x
        if self._suits_products:
            return [Model(self.structure, x, problem.precision, Form.IMPLICIT)]
        wide = x.to(widest_dtype(x.device))
        forms = Costs.of(self.structure, x).forms(getattr(self.options.oracle, "dense", None))
        if self._turns:
            forms = [Form.IMPLICIT]
        elif (
            self.has_kinks or self.shift is not None
        ) and Form.DENSE in forms:  # ties are too stiff for GMRES
            forms = [form for form in forms if form is not Form.IMPLICIT]
        models = [Model(self.structure, wide, problem.precision, form) for form in forms]
        if problem.models and self.structure is problem.structure:
            used = next(reversed(problem.models.values()))
            is_plain = not self.has_kinks and self.shift is None
            if is_plain and (self.several is None or used.start.dtype == wide.dtype):
                models.insert(0, used)
        return models

    def treatment(self) -> Treatment | None:
        return Pinned(self._selection, self._sharpness) if self.has_kinks else None

    def without_springs(self) -> Treatment | None:
        """The same with no tie held, if there are so many that a chain of them may give way."""
        if not self.has_kinks or self.has_several or self.options.gradient != "exact":
            return None
        functions = (*self.record.problem.constraint.members, *self.record.problem.parts.potentials)
        slack = slackened(
            self._sharpness, functions, self.x, self.options.backward_tolerance(torch.float64)
        )
        return None if slack is None else Pinned(self._selection, slack)

    @cached_property
    def _sharpness(self) -> dict[str, Tensor]:
        problem, x = self.record.problem, self.x
        model = Model(self.structure, x, problem.precision, Form.IMPLICIT)
        potentials = problem.parts.potentials
        return sharpness_of_ties(model, potentials, x, self.weights, self._selection, self.shift)

    @cached_property
    def _selection(self) -> Selection:
        problem, x, chosen = self.record.problem, self.x, self._chosen
        widths = dict(chosen.widths)
        if len(widths) < problem.kink_count:
            span = first_positive(norm(x) / x.shape[-1] ** 0.5)
            found = Model(self.structure, x, problem.precision, Form.IMPLICIT).widths(
                x, span[:, None]
            )
            found |= {
                part.name: span / first_positive(norm(part(x))) for part in problem.parts.proxes
            }
            widths = {site: _ORDINARY * width for site, width in found.items()} | widths
        return Selection(chosen.duals, widths)

    def inverse(self, monitor: Monitor, is_nested: bool) -> Inverse:
        *others, last = self._models()
        for model in others:
            try:
                return self._inverse(model, monitor, is_nested)
            except NotSparse:
                continue
        return self._inverse(last, monitor, is_nested)

    @cached_property
    def fixed(self) -> Tensor:
        """The variables that bounds hold."""
        fixed, bounds = self.side != 0, self.structure.bounds
        fixed = fixed if self.structure.pinned is None else fixed | self.structure.pinned
        return fixed if bounds.fixed is None else fixed | bounds.fixed

    @cached_property
    def _may_hide_flatness(self) -> Tensor | None:
        """The instances with rounded data whose solution was not tested for being the only one."""
        record, is_unique = self.record, self.record.best.is_unique
        if record.y.dtype == torch.float64 or self.shift is not None:
            return None
        if is_unique is None:
            return None if self.structure.is_strictly_monotone else self.ok
        if self.options.nearest and not record.misses_nearest:
            return None
        return unknown if (unknown := self.ok & ~is_unique).any() else None

    def _inverse(self, model: Model, monitor: Monitor, is_nested: bool) -> Inverse:
        problem, options, dtype = self.record.problem, self.options, model.start.dtype
        x, weights = self.x.to(dtype), self.weights.to(dtype)
        if self._suits_products and not self.structure.rows:
            true = problem.products_at(x)
        else:
            true = TrueProducts(self.structure, x, weights, self.treatment())
        is_exact = options.gradient == "exact"
        evaluate = cache(lambda: model.evaluate(x, self.treatment()))
        compliance = torch.full_like(weights, torch.inf).masked_fill_(self.held, 0)
        surrogate = None
        if not is_exact:
            stiffness, span = _sizes(model, evaluate())
            if options.gradient == "one_step":
                surrogate = Diagonal(stiffness[:, None].expand_as(x))
            else:
                compliance = _softened(
                    model, evaluate(), weights, stiffness, span, options.smoothing
                )
        is_true = true.has_hessian and surrogate is None
        # Products need no set-up, and the backward pass forms the matrices if it must.
        is_late = self.record.is_short_of_time and not model.has_matrices
        if is_true and self._suits_products and self._is_small:
            used = true.dense
        elif is_true and (self._suits_products or is_late):
            used = true.linear
        else:
            at = model.origin() if self.structure.is_affine else evaluate()
            used = model.linearise(at, weights, surrogate)
        if self._suits_products and used.is_implicit and not weights.shape[-1]:
            used.shortcut = partial(RichardsonSystem, used.hessian)
        smooth = used
        if self.has_kinks:
            smooth = Linear(surrogate or self._without_ties(model, evaluate()), used.rows)
        basis = self._eigenbasis(x) if self._turns and len(self._selection.duals) == 1 else None

        def as_solved(linear: Linear) -> Linear:
            if self.shift is not None:
                linear = Linear(
                    add([linear.hessian, Diagonal(self.shift.expand_as(x))]), linear.rows
                )
            return linear if basis is None else _turned(linear, basis)

        metric = x.new_ones(1, 1) if problem.metric is None else problem.metric.to(dtype)
        tol, force = options.backward_tolerance(self.record.y.dtype), self.record.best.cut.value
        extent = self.structure.bounds.extent(x)
        adjoint = Adjoint(
            as_solved(used),
            as_solved(smooth),
            self.fixed,
            compliance,
            metric,
            self.ok,
            self.several,
            tol,
            (extent, weights, force.to(dtype)),
            problem.eps,
        )
        adjoint.basis, adjoint.mending = basis, as_solved(true.linear) if is_true else None
        if (unknown := self._may_hide_flatness) is not None:
            adjoint.least_curvature = least_curvature(model, evaluate()) * unknown
        path_error = None
        if self.several is not None:
            # How the Tikhonov path leaves the solution: these are the multipliers of "nearest".
            towards = choose(self.several, metric * (problem.anchor.to(dtype) - x), 0)
            solved = adjoint.solve(towards, torch.zeros_like(weights), transpose=False)
            self.path, path_error = (solved.step, solved.dual), solved.error
            if not self.structure.is_affine:
                moved = model.evaluate(x + adjoint.pull * solved.step, self.treatment())
                adjoint.shift(
                    model.linearise(moved, weights + adjoint.pull * solved.dual, surrogate)
                )
        slack = self.without_springs()
        give = first_positive((norm(x) + norm(problem.start)) / (norm(force) + problem.start_force))
        check = Check(true, self.fixed, compliance == 0, give, is_true, problem.eps, tol)
        return Inverse(
            adjoint,
            used,
            check,
            self.ok,
            self.several,
            path_error,
            options.on_failure,
            monitor,
            is_nested,
            None if slack is None else TrueProducts(self.structure, x, weights, slack),
        )

    @cached_property
    def _suits_products(self) -> bool:
        """What first-order steps solved needs neither a wider type nor a factorisation."""
        problem = self.record.problem
        is_plain = not (self.has_kinks or self.has_several) and self.structure is problem.structure
        # Where the solution may be one of many, matrices that are at hand are the surer way.
        prefers_matrices = bool(problem.models) and self._may_hide_flatness is not None
        return problem.suits_first_order and is_plain and not prefers_matrices

    @property
    def _is_small(self) -> bool:
        """A factorisation then costs less than the dozen products of an iteration."""
        costs = Costs.of(self.structure, self.x)
        return costs.dense_step < 12 * costs.first_order_step * (1 + bool(self.structure.rows))

    def _without_ties(self, model: Model, at: Evaluation) -> Matrix:
        """About the operator's Jacobian between its kinks, from which the units are taken."""
        parts = [model.smooth_jacobian(at)]
        if count := len(self.record.problem.parts.potentials):
            gradients = replace(self.structure, fields=self.structure.fields[-count:], rows=())
            between = TrueProducts(gradients, at.x, at.rows, Treatment(self._selection))
            parts.append(Diagonal(between.linear.hessian.sizes(torch.ones_like(at.x), True)))
        return add(parts)


def _turned(linear: Linear, basis: Eigenbasis) -> Linear:
    hessian, rows = linear.hessian, linear.rows
    return Linear(
        Implicit(
            hessian.shape,
            lambda v: basis.into(hessian.apply(basis.back(v))),
            lambda v: basis.into(hessian.pull(basis.back(v))),
        ),
        Implicit(
            rows.shape, lambda v: rows.apply(basis.back(v)), lambda w: basis.into(rows.pull(w))
        ),
    )


def _sizes(model: Model, at: Evaluation) -> tuple[Tensor, Tensor]:
    """The typical slope of T, and the distance over which the solution moves."""
    x, probe = at.x, probes(1, at.x.shape[-1], at.x)[0].expand_as(at.x)
    slope = norm(model.smooth_jacobian(at).pull(probe)) / norm(probe)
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
