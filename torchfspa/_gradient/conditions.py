"""The KKT equations, evaluated anew where the verdict's recording cannot serve.

That is so on kinks and learned bounds, among many solutions, beside a failed instance, in forward
mode, and for a function without a tape.
"""

import torch
from torch import Tensor

from .._kinks.treatments import Treatment
from .._linalg.vectors import concatenate, finite_or, total_of
from .._problem.autodiff import value_and_vjp
from .._problem.jacobians import weighted_gradient
from .inverse import Triple
from .linearised import Linearised


class Conditions:
    """The KKT equations as functions of the user's tensors."""

    def __init__(self, point: Linearised, has_tangents: bool) -> None:
        self._point, self._problem, self._structure = point, point.record.problem, point.structure
        problem, x = self._problem, point.off_poles()
        self.x, self.weights, self.options = x, point.weights, point.options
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
        if any(part.order < 2 for part in structure.rows if not part.is_affine):
            return 2
        functions = (*self._problem.parts.gradients, *self._problem.parts.potentials)
        functions += tuple(self._problem.constraint.members)
        if any(function.has_tied_eigenvalues(self.x) for function in functions):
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
