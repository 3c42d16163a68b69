"""The null-space method, for the many equalities of a matrix variable that must be symmetric.

With N a basis of the null space of the equalities E, every step is E^+ bottom + N u. Only u and the
inequalities' multipliers are then factored for. Those of the equalities follow by least squares.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._kkt_systems.linear import Linear
from ..._kkt_systems.scales import Scales
from ..._kkt_systems.system import Terms, Units
from ..._linalg.forms import Dense
from ..._linalg.vectors import finite_or, geometric_mean, matvec
from ..._problem.costs import ALWAYS_DENSE
from ..._problem.jacobians import SOFTNESS, Form
from ..._problem.model import Model
from .product import Rotation

# Shares of the largest eigenvalue of E'E. One between them is neither rounding nor safe to invert.
_GAP = 1e-14, 1e-7


def free_variables(n: int, equalities: int) -> int:
    """About how many unknowns are left to factor for. Symmetry states each equality twice."""
    return max(n - equalities, n // 2) if n > ALWAYS_DENSE and 2 * equalities >= n else n


@dataclass
class NullSpace:
    basis: Tensor  # (1 or batch, n, dimension), orthonormal once x is divided by `unit`
    inverse: Tensor  # E^+, (1 or batch, n, equalities)
    unit: Tensor
    _last: tuple[Linear, Tensor, Tensor] | None = field(default=None, repr=False)

    @staticmethod
    def of(model: Model) -> "NullSpace | None":
        """None where it would save little, or where no one rank clearly suits every instance."""
        n, first = model.start.shape[-1], model.structure.inequalities
        equalities = model.structure.row_count - first
        if model.form is not Form.DENSE or free_variables(n, equalities) == n:
            return None
        at = model.evaluate(model.start)
        linear = model.linearise(at, torch.zeros_like(at.rows))
        units = Scales.fresh(linear, at.x).units
        unit, row_unit = units.columns[..., None], units.rows[:, None, first:]
        balanced = finite_or(linear.rows.dense()[:, first:] * row_unit.mT * unit.mT)
        if torch.equal(balanced, balanced[:1].expand_as(balanced)):
            balanced = balanced[:1]
        values, vectors = torch.linalg.eigh(balanced.mT @ balanced)
        counts = torch.cat([(values <= share * values[:, -1:]).sum(-1) for share in _GAP])
        free, *others = counts.unique().tolist()
        if others or not free:
            return None
        across = vectors[..., free:]
        inverse = (across / values[:, None, free:]) @ (balanced @ across).mT
        return NullSpace(unit * vectors[..., :free], unit * inverse * row_unit, units.columns)

    def reduced(self, linear: Linear) -> tuple[Tensor, Tensor]:
        """N' H N and J N."""
        if self._last is None or self._last[0] is not linear:
            hessian = self.basis.mT @ linear.hessian.dense() @ self.basis
            self._last = linear, hessian, linear.rows.dense() @ self.basis
        return self._last[1:]


class ReducedSystem:
    """A `System` for the whole problem. An entry d of its diagonal is a row of compliance 1 / d."""

    def __init__(self, space: NullSpace, linear: Linear, rotation: Rotation, terms: Terms) -> None:
        self._space, self._linear, self._rotation = space, linear, rotation
        batch, columns = len(terms.live), terms.units.columns
        self._count = count = linear.rows.shape[0] - space.inverse.shape[-1]  # of inequalities
        hessian, rows = space.reduced(linear)
        rows = rotation.of_dense(rows, batch)[:, :count]
        rows = torch.cat([space.basis.expand(batch, -1, -1), rows], 1)
        # Equalities may tie variables together that are all held, which makes their rows dependent.
        of_variables = 1 / terms.diagonal + SOFTNESS[Form.DENSE] * columns.square()
        compliance = torch.cat([of_variables, terms.compliance[:, :count]], -1)
        unit = geometric_mean(columns / space.unit)[:, None].expand(batch, rows.shape[-1])
        row_units = (part.expand(batch, -1) for part in (1 / columns, terms.units.rows[:, :count]))
        units = Units(unit, torch.cat(list(row_units), -1))
        own = Terms(torch.zeros_like(unit), compliance, units, terms.live)
        self._system = Linear(Dense(hessian), Dense(rows)).factor(own)
        self._diagonal, self._is_stiff = terms.diagonal, terms.diagonal * columns.square() > 1
        self.name = self._system.name

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        space, rotation, count, n = self._space, self._rotation, self._count, top.shape[-1]
        hessian, rows = self._linear.hessian, self._linear.rows
        step = matvec(space.inverse, bottom[:, count:])
        left = (bottom - rotation.into(rows.apply(step)))[:, :count]
        pushed = matvec(space.basis.mT, top - hessian.apply(step, transpose))
        free, dual = self._system.solve(pushed, torch.cat([-step, left], -1), transpose, accuracy)
        step = step + matvec(space.basis, free)
        of_variables, dual = dual[:, :n], pad(dual[:, n:], (0, bottom.shape[-1] - count))
        force = hessian.apply(step, transpose) + of_variables + rows.vjp(rotation.back(dual))
        dual[:, count:] = matvec(space.inverse.mT, top - force)
        # A stiff variable's step is far below the rounding of the sum that gave it.
        return torch.where(self._is_stiff, of_variables / self._diagonal, step), dual
