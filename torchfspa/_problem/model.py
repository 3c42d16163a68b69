"""The KKT equations as Newton methods and the gradient see them."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._kinks.arguments import KinkArguments, widths_of
from .._kinks.treatments import Selection, Treatment
from .._kkt_systems.linear import Linear, is_definite
from .._linalg.combine import add, stack
from .._linalg.forms import Dense, Diagonal, Matrix
from .._linalg.limits import FEW_ENTRIES
from .._linalg.precision import ULPS_OF_SUM, Precision, precision_of
from .._linalg.sparse import Sparse
from .._linalg.vectors import concatenate, finite_or, norm, total_of
from .autodiff import differences, random_vjp, vjp
from .jacobians import (
    Form,
    agree,
    diagonal_of,
    diagonal_or_dense,
    in_form,
    products,
    recorded_jacobian,
)
from .structure import Map, Structure
from .upstream import leaf

_DEFINITE = 1e-8  # with less margin, an explicit inverse would have too few digits
_DIFFERENCE_NOISE = 1e-7  # of a Jacobian that is found by finite differences
_CURVATURE = Map(lambda x, treatment: x, 0, is_symmetric=True)


@dataclass
class Evaluation:
    """Everything at one point, with the graphs from which its derivatives come."""

    x: Tensor
    leaf: Tensor
    outputs: dict[Map, Tensor]
    force: Tensor
    rows: Tensor
    treatment: Treatment | None

    @property
    def selection(self) -> Selection:
        return Selection() if self.treatment is None else self.treatment.found


class Model:
    """It works in the type of `start`, which may be wider than the user's.

    `eps` is that of its own type, and `data` the precision of the user's.
    """

    def __init__(
        self,
        structure: Structure,
        start: Tensor,
        data: Precision,
        form: Form,
    ) -> None:
        if any(part.jacobian is None and part.order == 0 for part in structure.fields):
            data = replace(data, singular=max(data.singular, _DIFFERENCE_NOISE))
        self.structure, self.start, self.data, self.form = structure, start, data, form
        self.eps = torch.finfo(start.dtype).eps
        self._counts = [part.count for part in structure.rows]
        self._constant: dict[Map, tuple[Matrix, Tensor]] = {}  # an affine map's matrix and offset
        self._not_diagonal: set[Map] = set()
        self._operator: Matrix | None = None
        self._last_operator: tuple[Tensor, Matrix] | None = None
        self._rows: Matrix | None = None
        self._linear: Linear | None = None
        self._definite: tuple[Matrix, Tensor | None] | None = None

    @property
    def is_widened(self) -> bool:
        """The data has fewer digits than the model, so its rounding shows."""
        return self.data.eps > self.eps

    @property
    def has_matrices(self) -> bool:
        """They are constant, and have been formed."""
        return self.structure.is_affine and self._linear is not None

    def taken_as_exact(self) -> "Model":
        """The same, with narrow data trusted to the last digit of the wide type."""
        model = copy(self)
        model.data = precision_of(self.start.dtype)
        return model

    @cached_property
    def is_equality(self) -> Tensor:
        structure = self.structure
        return torch.arange(structure.row_count, device=self.start.device) >= structure.inequalities

    @cached_property
    def _origin(self) -> Tensor:
        return torch.zeros_like(self.start)

    def constant(self, part: Map) -> tuple[Matrix, Tensor]:
        if part not in self._constant:
            origin, offset = self._origin, part.offset
            if offset is not None and offset.dtype != origin.dtype:
                offset = None
            if part.jacobian is not None:
                matrix = part.jacobian(origin)
                matrix = (
                    matrix if self.form is Form.IMPLICIT else in_form(matrix, self.form, origin)
                )
            elif part.recording is not None and part.recording[1].dtype == origin.dtype:
                matrix = self._recorded(part, *part.recording)
            else:
                with torch.enable_grad():
                    offset = part.call(x := leaf(origin), None)
                matrix = self._recorded(part, offset, x)
            offset = part.call(origin, None) if offset is None else offset
            self._constant[part] = matrix, offset.detach()
        return self._constant[part]

    def evaluate(self, x: Tensor, treatment: Treatment | None = None) -> Evaluation:
        structure, point, outputs = self.structure, leaf(x), {}

        def value(part: Map) -> Tensor:
            if part.is_affine:
                matrix, offset = self.constant(part)
                return matrix.apply(x) + offset
            with torch.set_grad_enabled(self.structure.is_differentiable or part.order > 0):
                outputs[part] = part.call(point, treatment)
            return outputs[part].detach()

        fields = [value(part) for part in structure.fields]
        force = total_of(fields)
        if structure.pinned is not None:
            force = force.masked_fill(structure.pinned, 0)
        rows = concatenate([value(part) for part in structure.rows], x)
        return Evaluation(x, point, outputs, force, rows, treatment)

    def origin(self) -> Evaluation:
        """Of an affine problem, without a product."""
        structure, x = self.structure, self._origin
        offsets = [self.constant(part)[1] for part in structure.fields]
        force = total_of(offsets)
        force = force if structure.pinned is None else force.masked_fill(structure.pinned, 0)
        return Evaluation(
            x,
            x,
            {},
            force,
            concatenate([self.constant(part)[1] for part in structure.rows], x),
            None,
        )

    def constant_linear(self) -> Linear:
        """Of an affine problem."""
        return self._linear or self.linearise(at := self.origin(), at.rows)

    def pushback(self, at: Evaluation, weights: Tensor) -> Tensor | float:
        """J' weights."""
        if not self._counts:
            return 0.0
        if self._rows is not None:
            return self._rows.vjp(weights)
        terms = [
            self.constant(part)[0].vjp(share)
            if part.is_affine
            else vjp([at.outputs[part]], at.leaf, [share])
            for part, share in zip(
                self.structure.rows, weights.split(self._counts, -1), strict=True
            )
        ]
        return total_of(terms)

    def operator_jacobian(self, at: Evaluation) -> Matrix:
        if self._operator is not None:
            return self._operator
        fields, last = self.structure.fields, self._last_operator
        is_plain = at.treatment is None and at.x.is_cpu and self.form is Form.DENSE
        if is_plain and last is not None and torch.equal(last[0], at.x):
            return last[1]  # the method, the proof of uniqueness and the gradient ask at one point
        matrix = add([self._jacobian(part, at) for part in fields])
        matrix = in_form(matrix, self.form, at.x)
        if all(part.is_affine for part in fields):
            self._operator = matrix
        elif is_plain:
            self._last_operator = at.x, matrix
        return matrix

    def smooth_jacobian(self, at: Evaluation) -> Matrix:
        """Of the operator's single-valued parts."""
        fields = self.structure.single_valued
        if len(fields) == len(self.structure.fields):
            return self.operator_jacobian(at)
        return add([self._jacobian(part, at) for part in fields] or [Diagonal(0 * at.x[:1])])

    def definite(self, at: Evaluation) -> Tensor | None:
        """Per instance: whether those are strongly monotone here, which makes a solution unique."""
        matrix = self.smooth_jacobian(at)
        if self._definite is None or self._definite[0] is not matrix:
            verdict = is_definite(matrix, max(self.data.singular, _DEFINITE))
            self._definite = matrix, verdict if verdict is None else verdict.to(at.x.device)
        return self._definite[1]

    def forcing(self, at: Evaluation) -> Tensor:
        """The operator's offset as a share of its terms, or infinity if it has none.

        Where that is small, as on a fine mesh, the solution is made of the weakest modes. They are
        then the user's intent, and not the rounding of a singular matrix. So are those of a
        diagonally dominant one.
        """
        if not self.structure.is_differentiable:  # the error of differences looks like an offset
            return torch.full_like(at.x[:, 0], torch.inf)
        hessian = self.smooth_jacobian(at)
        terms = norm(hessian.sizes(at.x))
        offset = norm(at.force - hessian.apply(at.x))
        share = (offset / terms).masked_fill(~(offset > ULPS_OF_SUM * self.eps * terms), torch.inf)
        if isinstance(hessian, Sparse) and not hessian.hidden:
            is_dominant = hessian.is_dominant(-ULPS_OF_SUM * self.eps)
            share = share.masked_fill(torch.from_numpy(is_dominant).to(share.device), 0)
        return share

    def row_jacobian(self, at: Evaluation) -> Matrix:
        if self._rows is not None:
            return self._rows
        parts = [self._jacobian(part, at) for part in self.structure.rows]
        matrix = stack(parts) if parts else Dense(at.x.new_zeros(1, 0, at.x.shape[-1]))
        if self.structure.has_flat_rows:
            self._rows = matrix
        return matrix

    def linearise(self, at: Evaluation, weights: Tensor, operator: Matrix | None = None) -> Linear:
        """`operator` stands in for the Jacobian of the operator."""
        if self._linear is not None and self.structure.is_affine and operator is None:
            return self._linear
        hessian = add([operator or self.operator_jacobian(at), *self._curvatures(at, weights)])
        linear = Linear(hessian, self.row_jacobian(at), self._linear)
        self._linear = linear if operator is None else self._linear
        return linear

    def confirms(self, x: Tensor) -> Tensor | None:
        """Per instance: whether the maps that were taken for affine have those matrices at x."""
        verdict = None
        for part, (matrix, _) in self._constant.items():
            if part.jacobian is None:
                with torch.enable_grad():
                    output = part.call(point := leaf(x), None)
                seed, true = random_vjp(output, point)
                same = agree(matrix.vjp(seed), true, self.data.eps)
                verdict = same if verdict is None else verdict & same
        return verdict

    def widths(self, x: Tensor, span: Tensor) -> dict[str, Tensor]:
        """For each kink, how much its argument changes as each variable moves by about `span`."""
        parts = (*self.structure.fields, *self.structure.rows)
        functions = [part.call for part in parts if not part.is_affine]
        return widths_of(KinkArguments(functions, x).slopes(span))

    def _jacobian(self, part: Map, at: Evaluation) -> Matrix:
        if part.is_affine:
            return self.constant(part)[0]
        if part.jacobian is not None and self.form is not Form.IMPLICIT:
            return in_form(part.jacobian(at.x), self.form, at.x)
        if part.order == 0:
            with torch.no_grad():
                matrix = differences(lambda x: part.call(x, None), at.x, self.data.difference, True)
            return Dense(finite_or(matrix))
        return self._recorded(part, at.outputs[part], at.leaf)

    def _recorded(self, part: Map, output: Tensor, x: Tensor, key: Map | None = None) -> Matrix:
        key = key or part
        is_square = key is not part or part in self.structure.fields
        is_small = part.is_affine and part.count * x.numel() <= FEW_ENTRIES
        is_small |= part.is_shared and part.count <= 2 * len(x)
        if is_square and self.form is Form.DENSE and is_small:  # quicker than a test for zeros
            return diagonal_or_dense(recorded_jacobian(part, output, x, self.form))
        if is_square and not part.is_entrywise and key not in self._not_diagonal:
            if (matrix := diagonal_of(output, x)) is not None:
                return matrix
            self._not_diagonal.add(key)
        if self.form is Form.IMPLICIT and part in self.structure.fields and not part.is_entrywise:
            again = None if part.order == 2 else lambda y: part.call(y, None)
            return products(output, x, part.is_symmetric, again)
        return recorded_jacobian(part, output, x, self.form)

    def _curvatures(self, at: Evaluation, weights: Tensor) -> list[Matrix]:
        matrices: list[Matrix] = []
        if self.structure.has_flat_rows:
            return matrices
        for part, share in zip(self.structure.rows, self.structure.split(weights), strict=True):
            if part.is_affine:
                continue
            share = share.clamp(min=0)
            if part.hessian is not None and self.form is Form.DENSE:
                matrices.append(part.hessian(at.x, share))
            elif part.order < 2:
                matrices.append(Dense(self._differenced_curvature(part, at, share)))
            elif (gradient := vjp([at.outputs[part]], at.leaf, [share], True)).requires_grad:
                square = replace(_CURVATURE, count=at.x.shape[-1])
                matrices.append(self._recorded(square, gradient, at.leaf, part))
        return matrices

    def _differenced_curvature(self, part: Map, at: Evaluation, share: Tensor) -> Tensor:
        def gradient(x: Tensor) -> Tensor:
            with torch.enable_grad():
                return vjp([part.call(point := leaf(x), at.treatment)], point, [share])

        return finite_or(differences(gradient, at.x, self.data.difference))
