"""Attach the implicit derivatives to a solution, from the KKT conditions alone.

At the nearest of many solutions those conditions are singular. There are two ways on:

- For an affine operator without kinks, a third equation says that x - x0 is at right angles to the
  set of solutions. `Linearised.several` marks those instances, and `split.py` solves with it.
- Otherwise the derivatives jump at that solution, so the oracle has kept three points of the
  Tikhonov path. Each is a regular problem, and `PATH_RULE` extrapolates their derivatives.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._fspa.options import Options
from .._fspa.oracle import PATH_RULE
from .._fspa.record import Record
from .._kinks.treatments import Treatment
from .._linalg.vectors import concatenate, finite_or, total_of
from .._problem.autodiff import value_and_vjp
from .._problem.conversion import sharing_copies
from .._problem.jacobians import weighted_gradient
from .._result import Result, Status
from .._torch.internals import repacking
from .._torch.modes import Modes
from .assembly import inverse_at
from .functions import Refuse, newton_step
from .inverse import Inverse, Triple
from .linearised import Linearised

_NO_DERIVATIVE = (
    "The solution's gradient needs the operator's derivative, which autograd cannot take. Write "
    "it in differentiable torch operations; for one that jumps use Subdifferential or Prox in "
    "place of SetValued."
)
_NO_THIRD = (
    "torchfspa has no third derivatives of the solution. Take finite differences of the second."
)
_NO_SECOND = (
    "torchfspa has no second derivatives of a solution that is not unique, that lies on an "
    "eigenvalue constraint or on a function without them, or with gradient= other than 'exact'. "
    "Take finite differences of the gradient."
)


def attach_gradient(
    record: Record, result: Result, x0: Any, options: Options, monitor: Monitor, modes: Modes
) -> Result:
    """The result with its graph, or as it is if nothing in the problem asks for a derivative."""
    attach = partial(_attach, record, result, x0, options, monitor, modes)
    # Each point of a path has a gradient as large as 1 / pull, and only their sum is small.
    with sharing_copies() if record.best.path else nullcontext():
        return attach() if record.all_converged else beside_nan(attach, modes)


def beside_nan(attach: Callable[[], Result], modes: Modes) -> Result:
    """A failed instance gets a zero seed, but zero times its NaN would reach shared parameters."""
    if modes.is_transformed:
        return attach()
    try:
        with torch.autograd.graph.saved_tensors_hooks(_without_nan, lambda tensor: tensor):
            return attach()
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):  # torch.func, in the user's code, forbids them
            raise
    with repacking(_without_nan) as outputs:
        attached = attach()
        outputs.append(attached.x)
    return attached


def _attach(
    record: Record, result: Result, x0: Any, options: Options, monitor: Monitor, modes: Modes
) -> Result:
    problem, ok = record.problem, record.status == Status.CONVERGED
    parts, shaped = problem.parts, problem.frame.unflatten
    path = record.best.path
    rule = [weight for _, weight in PATH_RULE] if path else [1]
    points = [Linearised(record, options, ok, pulled) for pulled in path or [None]]
    anchor, is_wanted = problem.anchor, False
    with modes.differentiating():
        systems = [_Conditions(point, modes.has_tangents) for point in points]
        if isinstance(x0, Tensor) and points[0].has_several:
            anchor, is_wanted = x0.reshape(anchor.shape).to(anchor.dtype), x0.requires_grad
        if not (systems[0].depend_on_data or is_wanted):
            return result
        if parts.is_selection or not problem.structure.is_differentiable:
            source = sum(value.sum() for value in systems[0].values) + anchor.sum()
            return replace(result, x=result.x + Refuse.apply(source, 1, _NO_DERIVATIVE))
    inverses, pulls = [inverse_at(point) for point in points], [one.pull[:, 0] for one in path]
    inverse = Inverse(inverses, pulls, options.on_failure, monitor, modes.has_tangents)
    with modes.differentiating():
        found = _solutions(systems, inverse, anchor)
        x = _with_derivatives(record.y, [x for x, _ in found], rule)
        result = replace(result, x=shaped(x))
        if not options.multiplier_gradient:
            return result
        weights = torch.cat([record.weights, record.equality_weights], -1)
        weights = _with_derivatives(weights, [weights for _, weights in found], rule)
        count = problem.constraint.count
        pieces = shaped(problem.constraint.by_output(weights[:, :count]))
        return replace(result, multipliers=pieces, equality_multipliers=shaped(weights[:, count:]))


def _solutions(
    systems: list["_Conditions"], inverse: Inverse, anchor: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """One Newton step has the right first derivatives, and two have the second ones too."""
    order = systems[0].refused_order()
    count = 2 if order == 3 else 1
    for taken in range(count):
        equations = [system.equations(anchor, not taken) for system in systems]
        sides = (concatenate(list(parts), anchor) for parts in zip(*equations, strict=True))
        changes = newton_step(*sides, inverse, taken == count - 1)[:2]
        parts = (one.tensor_split(len(systems), -1) if systems[1:] else [one] for one in changes)
        for system, step, dual in zip(systems, *parts, strict=True):
            system.advance(step, dual)
    return [system.refusing(order) for system in systems]


def _with_derivatives(value: Tensor, points: list[Tensor], rule: list[int]) -> Tensor:
    """The value, with the derivatives of a weighted sum of the points."""
    total = points[0]
    if len(points) > 1:
        total = torch.stack([w * point for w, point in zip(rule, points, strict=True)]).sum(0)
    return value + (total - total.detach()).to(value.dtype)


def _without_nan(tensor: Tensor) -> Tensor:
    """An infinity becomes the largest number, so that a healthy instance's comparisons stand."""
    tensor = tensor.detach()
    is_plain = tensor.is_floating_point() and tensor.layout == torch.strided
    return tensor.nan_to_num(1) if is_plain else tensor


class _Conditions:
    """The KKT equations as functions of the user's tensors."""

    def __init__(self, point: Linearised, has_tangents: bool) -> None:
        self._point, self._problem, self._structure = point, point.record.problem, point.structure
        problem, x = self._problem, point.x
        if point.structure.bounds and not point.structure.is_affine:
            # A root's derivative is infinite on a bound at zero, and a zero seed would make it NaN.
            x = x - point.side * (x == 0) * torch.finfo(problem.anchor.dtype).tiny ** 0.4
        self.x, self.weights = x, point.weights
        self._change: Tensor | None = None  # of the kinks' multipliers
        parts = problem.parts
        self._fields = [parts.field(part, x) for part in parts.fields]
        others = [part(x) for part in (*parts.gradients, *parts.potentials)] + [
            part.prox(x, x.new_ones(1, 1)) for part in parts.proxes
        ]
        rows = [member(x) for member in problem.constraint.members] + (
            [problem.equality(x)] if problem.equality else []
        )
        self.values = [*self._fields, *others, *rows]
        self._has_tangents = has_tangents
        self._rows_learn = has_tangents or any(value.requires_grad for value in rows)
        self.depend_on_data = self._rows_learn or any(value.requires_grad for value in self.values)

    def _at(
        self, x: Tensor, weights: Tensor, is_at_start: bool, treatment: Treatment | None = None
    ) -> tuple[Tensor, Tensor]:
        """Stationarity and the rows.

        At the start the operator's values are known, and what depends on nothing is left out.
        """
        structure, treatment = self._structure, treatment or self._point.treatment()
        known = len(self._fields) if is_at_start else 0
        terms = [
            *self._fields[:known],
            *(part.call(x, treatment) for part in structure.fields[known:]),
        ]
        rows = []
        if structure.rows and (self._rows_learn or not is_at_start):
            for part, share in zip(structure.rows, structure.split(weights), strict=True):
                if (
                    is_at_start
                    and part.is_affine
                    and not (part.learns_slopes or self._has_tangents)
                ):
                    rows.append(part.call(x, treatment))
                else:
                    value, gradient = weighted_gradient(part, x, share, treatment)
                    rows.append(value)
                    terms.append(gradient)
        force = total_of(terms)
        force = force if structure.pinned is None else force.masked_fill(structure.pinned, 0)
        return force, concatenate(rows, x) if rows else torch.zeros_like(weights)

    def _on_bounds(self, x: Tensor) -> Tensor:
        """x, with each held variable following its bound."""
        structure, side = self._structure, self._point.side
        if not (self._rows_learn and structure.bounds):
            return x
        pieces = self._problem.pieces(x)
        for sign, bound in structure.bounds.sides:
            held = (side == sign) | (
                self._point.fixed & (side == 0) & (sign < 0) & (x == bound.limit)
            )
            excess = pieces.gather(1, bound.piece.expand_as(x)).where(held, 0)
            x = x - sign * (excess - excess.detach()) / bound.rate
        return x

    def refused_order(self) -> int | None:
        """The lowest order of derivative that would be wrong. None if one step gets all right."""
        point, structure = self._point, self._structure
        parts = (*structure.fields, *structure.rows)
        is_spectral = any(kind.is_spectral for kind in structure.kinks)
        if point.has_several or point.options.gradient != "exact" or is_spectral:
            return 2
        if any(part.order() < 2 for part in structure.rows if not part.is_affine):
            return 2
        learns = self._has_tangents or any(part.learns_slopes for part in parts)
        learns |= (
            self._rows_learn
            and bool(structure.bounds)
            and not self._problem.constraint.is_known_convex
        )
        return None if structure.is_affine and not learns else 3

    def equations(self, anchor: Tensor, is_first: bool) -> Triple:
        """Their errors at the point that the Newton steps have reached."""
        point, start = self._point, self.x
        self.x = x = self._on_bounds(start)
        if is_first and x is not start:
            self._fields, is_first = [], False
        force, rows = self._at(
            x, self.weights, is_first, treatment := point.treatment(self._change)
        )
        rows = rows if treatment is None else torch.cat([rows, treatment.updates()], -1)
        if point.shift is not None:
            force = force + point.pull * self._away(x, anchor)
        if point.several is None:
            return force, rows, x.new_zeros(len(x), 0)
        return force, rows, self._nearest(x, self.weights, anchor)

    def advance(self, step: Tensor, dual: Tensor) -> None:
        if self._point.has_kinks:
            dual, self._change = dual.tensor_split([self.weights.shape[-1]], -1)
        self.x, self.weights = self.x + step, self.weights + dual

    def refusing(self, order: int | None) -> tuple[Tensor, Tensor]:
        """x and the rows' multipliers, whose derivatives of that order raise."""
        x, weights = self.x, self.weights
        if order is None:
            return x, weights
        reason = _NO_THIRD if order == 3 else _NO_SECOND
        if not self._point.options.multiplier_gradient:
            return x + Refuse.apply(x, order, reason), weights
        both = torch.cat([x, weights], -1)
        x, weights = (both + Refuse.apply(both, order, reason)).tensor_split([x.shape[-1]], -1)
        return x, weights

    def _away(self, x: Tensor, anchor: Tensor) -> Tensor:
        away, weigh = x - anchor.to(x.dtype), self._problem.parts.weigh
        return away if weigh is None else weigh(away)

    def _nearest(self, x: Tensor, weights: Tensor, anchor: Tensor) -> Tensor:
        """W (x - x0) + H x'(0) + J' weights'(0), which is zero.

        It is the derivative in e, at zero, of the pulled problem's stationarity.
        """
        point, total = self._point, self._away(x, anchor)
        assert point.tangent is not None
        step, dual = (part.to(x.dtype) for part in point.tangent)
        treatment = point.treatment()
        for part, share in zip(self._structure.rows, self._structure.split(dual), strict=True):
            total = total + weighted_gradient(part, x, share, treatment)[1]
        if step.any() and not self._structure.has_prox and not self._structure.kinks:

            def transposed(seed: Tensor) -> Tensor:
                return value_and_vjp(lambda y: self._at(y, weights, False)[0], x, seed)[1]

            # H' seed is linear in the seed, so its own transpose is the product with H.
            total = total + value_and_vjp(transposed, torch.zeros_like(x), finite_or(step))[1]
        return total
