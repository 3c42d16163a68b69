"""Batched GMRES."""

from collections.abc import Callable

import torch
from torch import Tensor

from .vectors import choose, finite_or, matvec, norm, ratio

LinearMap = Callable[[Tensor], Tensor]
_RESTART = 48
_PRODUCTS_PER_SYNC = 3


def gmres(
    apply: LinearMap,
    rhs: Tensor,
    tolerance: Tensor,
    *,
    precondition: LinearMap | None = None,
    remainder: LinearMap | None = None,
    limit: int = 4 * _RESTART,
) -> tuple[Tensor, Tensor, int]:
    """Solve until |rhs - apply(x)| <= tolerance. Returns x, that norm, and the products spent.

    `remainder` applies the matrix less the one that `precondition` inverts, if that costs less.
    """

    def advance(vector: Tensor) -> tuple[Tensor, Tensor]:
        direction = vector if precondition is None else precondition(vector)
        return direction, apply(direction) if remainder is None else vector + remainder(direction)

    if precondition is None:
        x, residual = torch.zeros_like(rhs), rhs
    else:
        x = precondition(rhs)
        residual = rhs - apply(x)
    size, products = norm(residual), 1
    while products < limit and (size > tolerance).any():
        step, estimate, spent = _cycle(advance, residual, tolerance)
        x, products = x + step, products + spent
        if not (estimate > tolerance).any():
            return x, estimate, products
        residual = rhs - apply(x)
        size, before = norm(residual), size
        # A restart that gained nothing will gain nothing the next time either.
        tolerance = torch.where(size > 0.95 * before, torch.inf, tolerance)
    return x, size, products


def _cycle(
    advance: Callable[[Tensor], tuple[Tensor, Tensor]], residual: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor, int]:
    batch, n = residual.shape
    most = min(_RESTART, n)
    size = norm(residual)
    alive, estimate = size > tolerance, size
    # One pass of Gram-Schmidt loses orthogonality as the square of the residual's fall.
    demanding = bool((tolerance < torch.finfo(size.dtype).eps ** 0.25 * size).any())
    basis = residual.new_empty(batch, most + 1, n)
    # Keeping the preconditioned vectors makes rounding in the preconditioner harmless.
    directions = torch.empty_like(basis)
    hessenberg = residual.new_zeros(batch, most + 1, most)
    # The left null vector of the Hessenberg matrix gives the residual without Givens rotations.
    null = residual.new_ones(batch, most + 1)
    basis[:, 0] = choose(alive, ratio(residual, size[:, None]), 0)
    for used in range(1, most + 1):
        directions[:, used - 1], vector = advance(basis[:, used - 1])
        known = basis[:, :used]
        column = matvec(known, vector)
        vector = vector - matvec(known.mT, column)
        if demanding:
            again = matvec(known, vector)
            vector, column = vector - matvec(known.mT, again), column + again
        length = torch.where(alive, norm(vector), 1)
        hessenberg[:, :used, used - 1], hessenberg[:, used, used - 1] = column, length
        null[:, used] = -ratio((null[:, :used] * column).sum(-1), length)
        estimate = torch.where(alive, size / norm(null[:, : used + 1]), estimate)
        alive = estimate > tolerance
        basis[:, used] = torch.where(alive[:, None], vector / length[:, None], 0)
        if used % _PRODUCTS_PER_SYNC == 0 and not alive.any():
            break
    orthogonal, triangle = torch.linalg.qr(hessenberg[:, : used + 1, :used])
    target = (orthogonal[:, 0] * size[:, None])[..., None]
    coefficients = torch.linalg.solve_triangular(triangle, target, upper=True)[..., 0]
    return finite_or(matvec(directions[:, :used].mT, coefficients)), estimate, used
