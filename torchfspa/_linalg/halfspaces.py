"""Projection onto an intersection of half-spaces."""

from functools import lru_cache

import torch
from torch import Tensor

from .dense import take_rows
from .precision import ULPS_OF_SUM
from .vectors import choose, dot, matvec, norm, ratio


def shortest_step(normals: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """The shortest d with normals @ d + excess <= 0, and whether there is one.

    Exact, by trying every set of active half-spaces, so meant for three or fewer. `normals` is
    (batch, count, n). Orthogonalising keeps the digits that a Gram matrix would lose when normals
    are nearly parallel or opposite.
    """
    eps = torch.finfo(normals.dtype).eps
    peak = normals.abs().amax(-1)
    normals = ratio(normals, peak[..., None])
    length = norm(normals)
    normals = ratio(normals, length[..., None])
    impossible = ((peak == 0) & (excess > 0)).any(-1)
    excess = torch.where(peak > 0, excess / (peak * length), 0)

    # Often the most violated half-space is the only one that matters.
    depth, worst = excess.clamp(min=0).max(-1, keepdim=True)
    step = -depth * take_rows(normals, worst)[:, 0]
    if not ((matvec(normals, step) + excess > 16 * eps * depth).any(-1) | impossible).any():
        return step, ~impossible

    basis, triangle = _orthogonalised(normals)
    rows = triangle.mT

    subsets = _subsets(rows.shape[1], rows.device)
    points = rows.new_zeros(len(rows), len(subsets), rows.shape[-1])
    earlier: list[Tensor] = []
    for index in range(rows.shape[1]):
        row = direction = rows[:, None, index]
        for axis in earlier * 2:
            direction = direction - dot(direction, axis)[..., None] * axis
        size = norm(direction)
        inverse = torch.where(subsets[:, index] & (size > ULPS_OF_SUM * eps), 1 / size, 0)
        earlier.append(direction * inverse[..., None])
        move = (excess[:, index, None] + dot(row, points)) * inverse
        points = points - torch.where(inverse > 0, move, 0)[..., None] * earlier[-1]

    # The projection is among these points, so it is the shortest of those that are feasible.
    distance = norm(points)
    feasible = (points @ triangle + excess[:, None]).amax(-1) <= 16 * eps * distance
    best = torch.where(feasible, distance, torch.inf).argmin(-1)
    step = matvec(basis, points.take_along_dim(best[:, None, None], 1)[:, 0])
    exists = feasible.any(-1) & ~impossible
    return choose(exists, step, 0), exists


def _orthogonalised(normals: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R of the transpose, by Gram-Schmidt twice: batched QR is slow on a GPU."""
    eps = torch.finfo(normals.dtype).eps
    axes: list[Tensor] = []
    for vector in normals.unbind(1):
        for axis in axes * 2:
            vector = vector - dot(vector, axis)[:, None] * axis
        size = norm(vector)[:, None]
        axes.append(torch.where(size > eps, vector / size, 0))
    basis = torch.stack(axes, -1)
    return basis, basis.mT @ normals.mT


@lru_cache
def _subsets(count: int, device: torch.device) -> Tensor:
    bits = [[bool(subset >> bit & 1) for bit in range(count)] for subset in range(2**count)]
    return torch.tensor(bits, device=device)
