"""The matrix of one map at one point, in the form that the model asks for."""

from enum import Enum
from functools import cache, partial

import torch
from torch import Tensor

from .._kinks.arguments import Treatable
from .._kinks.treatments import Treatment
from .._linalg.forms import Dense, Diagonal, Implicit, LinearMap, Matrix
from .._linalg.limits import FEW_ENTRIES, MOST_ENTRIES
from .._linalg.precision import ULPS_OF_SUM, precision_of
from .._linalg.probing import single_entries
from .._linalg.sparse import Sparse
from .._linalg.vectors import finite_or, first_positive, norm, ratio
from .autodiff import (
    Pushforward,
    can_push_forward,
    dense_jacobian,
    differences,
    random_vjp,
    tall_jacobian,
    value_and_vjp,
    vjp,
    within_domain,
)
from .node_matrices import NotSparse
from .sparsity import sparse_jacobian
from .structure import Map

_SPARSE_SHARE = 0.15  # of the entries; a fuller matrix is faster as a dense one
FEW_ROWS = 32  # so few may be full, and cause little fill


class Form(Enum):
    DENSE = "dense"
    SPARSE = "sparse"
    IMPLICIT = "matrix-free"


# The regularisation, in balanced units: without pivoting a factorisation needs more.
SOFTNESS = {Form.DENSE: 1e-13, Form.SPARSE: 1e-10, Form.IMPLICIT: 1e-13}


def in_form(matrix: Matrix, form: Form, like: Tensor) -> Matrix:
    """A stored matrix as the form's solver wants it."""
    if form is Form.DENSE and isinstance(matrix, Sparse):
        return Dense(matrix.dense().to(like))
    if form is Form.SPARSE and isinstance(matrix, Dense) and matrix.shape[0] > FEW_ROWS:
        first = matrix.values[0]
        if first.count_nonzero() > _SPARSE_SHARE * first.numel():
            raise NotSparse
        return Sparse.of(matrix)
    if form is Form.IMPLICIT and isinstance(matrix, Dense):
        return Implicit(matrix.shape, matrix.apply, matrix.vjp)
    return matrix


def diagonal_of(output: Tensor, x: Tensor) -> Diagonal | None:
    """The Jacobian, if it is diagonal."""
    if output.shape != x.shape:
        return None
    is_single, column, value = single_entries(
        lambda s: finite_or(vjp([output], x, [s])), x.detach()
    )
    is_own = (column == torch.arange(x.shape[-1], device=x.device)) | (value == 0)
    return Diagonal(value) if (is_single & is_own).all() else None


def diagonal_or_dense(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, Dense):
        return matrix
    diagonal = matrix.values.diagonal(dim1=-2, dim2=-1)
    return (
        Diagonal(diagonal) if diagonal.count_nonzero() == matrix.values.count_nonzero() else matrix
    )


def recorded_jacobian(part: Map, output: Tensor, x: Tensor, form: Form) -> Matrix:
    """From the graph that leads from x to the output."""
    if part.is_entrywise:
        return Diagonal(finite_or(vjp([output], x, [torch.ones_like(output)])))
    if form is Form.SPARSE or (form is Form.IMPLICIT and part.is_affine and not part.is_symmetric):
        matrix = sparse_jacobian(output, x)
        if matrix is not None and _is_sparse(matrix):
            return matrix
        if form is Form.SPARSE and part.count > FEW_ROWS:
            raise NotSparse
    if form is Form.IMPLICIT:
        return products(output, x, part.is_symmetric)
    # To find that the batch shares a small matrix costs more than to read each instance's.
    is_large = len(x) > 1 and part.count * x.numel() > FEW_ENTRIES
    shared = part.is_affine and is_large and has_shared_jacobian(output, x)
    if part.is_shared and not shared and part.count * x.numel() > MOST_ENTRIES:
        raise NotSparse  # this form was chosen for one matrix, and is too large for the batch's
    if not shared and part.count > 2 * x.shape[-1] and part.order == 2:
        return Dense(finite_or(tall_jacobian(output, x)))
    return Dense(finite_or(dense_jacobian(output, x, shared)))


def products(
    output: Tensor, x: Tensor, is_symmetric: bool = False, again: LinearMap | None = None
) -> Implicit:
    """Where autograd has no forward product, it is a difference of the function `again`."""

    def back(seed: Tensor) -> Tensor:
        return vjp([output], x, [seed.expand_as(output)])

    @cache
    def pushforward() -> LinearMap:
        if again is None or can_push_forward(output, x):
            return Pushforward(output, x)
        return partial(difference_along, again, x.detach())

    def forward(step: Tensor) -> Tensor:
        return pushforward()(step.expand_as(x))

    return Implicit((output.shape[-1], x.shape[-1]), back if is_symmetric else forward, back)


def difference_along(function: LinearMap, x: Tensor, step: Tensor) -> Tensor:
    reach = precision_of(x.dtype).difference * first_positive(norm(x))
    scale = ratio(norm(step), reach)[:, None]
    move = ratio(step, scale)
    return (function(x + move) - function(x - move)).detach() * (scale / 2)


def agree(a: Tensor, b: Tensor, eps: float) -> Tensor:
    return ~(norm(a - b) > ULPS_OF_SUM * eps * norm(a))


def has_shared_jacobian(output: Tensor, x: Tensor) -> bool:
    """Whether every instance has the same Jacobian."""
    if len(x) == 1:
        return True
    image = random_vjp(output, x)[1]
    return bool(agree(image, image[:1], torch.finfo(x.dtype).eps).all())


def _is_sparse(matrix: Sparse) -> bool:
    m, n = matrix.shape
    return m <= FEW_ROWS or len(matrix.rows) <= _SPARSE_SHARE * m * n


def weighted_gradient(
    part: Map, x: Tensor, weights: Tensor | None, treatment: Treatment | None
) -> tuple[Tensor, Tensor]:
    """The rows and J' weights, differentiable even if the function's backward pass is not."""
    value, gradient = value_and_vjp(lambda y: part.call(y, treatment), x, weights)
    if part.is_affine or part.order == 2:
        return value, gradient
    share = precision_of(x.dtype).difference
    matrix = differences(lambda y: part.call(y, treatment), x, share)
    estimate = (matrix if weights is None else weights[..., None] * matrix).sum(1)
    return value, gradient.detach() + (estimate - estimate.detach())


def gradient_of(potential: Map) -> Treatable:
    def gradient(x: Tensor, treatment: Treatment | None) -> Tensor:
        value, slope = weighted_gradient(potential, x, None, treatment)
        return within_domain(slope, value)

    return gradient
