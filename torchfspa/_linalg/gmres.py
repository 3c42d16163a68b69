"""Batched GMRES."""

import torch
from torch import Tensor

from .forms import LinearMap
from .limits import STEPS_PER_READ
from .vectors import choose, finite_or, matvec, norm, ratio

_RESTART = 48


def gmres(
    apply: LinearMap,
    rhs: Tensor,
    tolerance: Tensor,
    limit: int = 4 * _RESTART,
) -> tuple[Tensor, Tensor, int]:
    """Solve until |rhs - apply(x)| <= tolerance. Returns x, that norm, and the products spent."""
    x, residual = torch.zeros_like(rhs), rhs
    size, products = norm(residual), 1
    while products < limit and (size > tolerance).any():
        step, estimate, spent = _cycle(apply, residual, tolerance)
        x, products = x + step, products + spent
        if not (estimate > tolerance).any():
            return x, estimate, products
        residual = rhs - apply(x)
        size, before = norm(residual), size
        # A restart that gained nothing will gain nothing the next time either.
        tolerance = torch.where(size > 0.95 * before, torch.inf, tolerance)
    return x, size, products


def _cycle(apply: LinearMap, residual: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor, int]:
    batch, n = residual.shape
    most = min(_RESTART, n)
    size = norm(residual)
    alive, estimate = size > tolerance, size
    # One pass of Gram-Schmidt loses orthogonality as the square of the residual's fall.
    demanding = bool((tolerance < torch.finfo(size.dtype).eps ** 0.25 * size).any())
    basis = residual.new_empty(batch, most + 1, n)
    hessenberg = residual.new_zeros(batch, most + 1, most)
    # The left null vector of the Hessenberg matrix gives the residual without Givens rotations.
    null = residual.new_ones(batch, most + 1)
    basis[:, 0] = choose(alive, ratio(residual, size[:, None]), 0)
    for used in range(1, most + 1):
        vector = apply(basis[:, used - 1])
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
        if used % STEPS_PER_READ == 0 and not alive.any():
            break
    # With that null vector as one more column, the least-squares problem is a square system.
    extra = null[:, : used + 1].nan_to_num(0)
    extra = extra / extra.abs().amax(-1, keepdim=True)
    square = torch.cat([hessenberg[:, : used + 1, :used], extra[..., None]], -1)
    target = torch.nn.functional.pad(size[:, None], (0, used))
    coefficients = torch.linalg.solve_ex(square, target).result[:, :used]
    return finite_or(matvec(basis[:, :used].mT, coefficients)), estimate, used
