"""The derivatives at one point as autograd gives them, with nothing inferred or declared."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._kinks.treatments import Treatment
from .._kkt_systems.linear import Linear
from .._linalg.forms import Dense, LinearMap
from .._linalg.vectors import concatenate, finite_or, total_of
from .autodiff import dense_jacobian, vjp
from .jacobians import products, weighted_gradient
from .structure import Structure
from .upstream import leaf


class TrueProducts:
    """One recorded evaluation of the user's functions. Every matrix can be checked against it.

    H is the derivative of `force`, which is T(x) + J(x)' weights, and J is that of `rows`.
    """

    force: Tensor
    _force_at: LinearMap | None = None  # for differences, where there is no forward product

    def __init__(
        self, structure: Structure, x: Tensor, weights: Tensor, treatment: Treatment | None
    ) -> None:
        self.point, self.x = x, leaf(x)
        self.has_hessian = all(part.is_affine or part.order == 2 for part in structure.rows)
        if any(part.order < 2 for part in structure.fields):
            self._force_at = lambda y: TrueProducts(structure, y, weights, treatment).force
        rows = []
        with torch.enable_grad():
            terms = [part.call(self.x, treatment) for part in structure.fields]
            for part, share in zip(structure.rows, structure.split(weights), strict=True):
                if part.is_affine or not self.has_hessian:
                    rows.append(part.call(self.x, treatment))
                else:
                    value, gradient = weighted_gradient(part, self.x, share.clamp(min=0), treatment)
                    rows.append(value)
                    terms.append(gradient)
            self.force, self.rows = total_of(terms), concatenate(rows, x)

    def vjp(self, step: Tensor, dual: Tensor) -> Tensor:
        """H' step + J' dual."""
        return finite_or(vjp([self.force, self.rows], self.x, [step, dual]))

    def transposed(self, step: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """H' step and J step, if there are no rows."""
        return vjp([self.force], self.x, [step]), dual

    @cached_property
    def linear(self) -> Linear:
        n, count = self.x.shape[-1], self.rows.shape[-1]
        no_rows = Dense(self.x.new_zeros(1, 0, n))
        rows = products(self.rows, self.x) if count else no_rows
        return Linear(products(self.force, self.x, again=self._force_at), rows)

    @cached_property
    def dense(self) -> Linear:
        """The same, with the products stacked into matrices."""
        n = self.x.shape[-1]
        with torch.enable_grad():
            outputs = torch.cat([self.force, self.rows], -1)
        matrix = finite_or(dense_jacobian(outputs, self.x))
        return Linear(Dense(matrix[:, :n]), Dense(matrix[:, n:]))

    def gave(self, linear: Linear) -> bool:
        """Whether those are these very products, so that a comparison could show nothing."""
        return linear is vars(self).get("linear")


def operator_products(structure: Structure, x: Tensor) -> TrueProducts:
    """Of the operator's single-valued parts."""
    smooth = replace(structure, fields=structure.single_valued, rows=())
    return TrueProducts(smooth, x, x[:, :0], None)
