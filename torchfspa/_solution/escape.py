"""Evidence that there is no solution: a feasible ray along which the operator keeps pushing."""

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.vectors import dot, first_positive, largest, norm, ratio
from .._methods.subproblem import Point, Solver, Subproblem
from .nearest import pull_scale

_ESCAPE_PULL = 1e-8
_ON_RAY = 1e-6  # the share of a move by which a direction of escape may leave the set


def escape_direction(
    sub: Subproblem, solver: Solver, start: Point, todo: Tensor, metric: Tensor
) -> tuple[Tensor, Tensor]:
    """Where a hundredth of the pull lets the point go a hundred times as far, and which way."""
    at = sub.evaluate(start.x)
    linear = sub.model.linearise(at, start.weights)
    scales = sub.scales(linear, start.x)
    length = torch.maximum(
        scales.length(start.x), scales.pressure(at.rows * scales.units.rows.square())
    )
    scale = pull_scale(
        linear,
        scales,
        metric,
        (at.force * scales.units.columns).abs().amax(-1),
        first_positive(length),
    )
    point, points = start, []
    weakest = max(_ESCAPE_PULL, sub.model.data.singular)
    # Each point is the start for the next. From the origin, the far ones would be out of reach.
    for level in (1e6 * weakest, 1e4 * weakest, 100 * weakest, weakest):
        pulled = replace(sub, shift=level * scale * metric, centre=start.x)
        point = solver.solve(pulled, point, todo, True)
        todo = todo & (point.error <= 1e3 * sub.acceptable)
        points.append(point.x - start.x)
        if not todo.any():
            return todo, start.x
    near, far = points[-2:]
    direction = ratio(far - near, norm(far - near)[:, None])
    # A distant solution looks the same from here, so follow the ray very much farther.
    reach = torch.maximum(norm(far - near), first_positive(length) / weakest)[:, None] / _ON_RAY
    here, there = (sub.evaluate(start.x + far + step * direction) for step in (0, reach))
    pushed = dot(there.force, direction) < 0.5 * dot(here.force, direction).clamp(max=0)
    move = there.x - here.x
    leaves = ((move > 0) & sub.upper.isfinite()) | ((move < 0) & sub.lower.isfinite())
    rise = there.rows - here.rows
    rise = torch.where(sub.is_equality, rise.abs(), rise) * scales.units.rows
    drift = torch.maximum(largest(rise), scales.length(move * leaves))
    stays = drift <= _ON_RAY * scales.length(move)
    return todo & pushed & stays & (norm(far) > 80 * norm(near)), direction
