"""Bounds on which the operator, or a slope of the constraint, is not finite."""

from dataclasses import replace

import torch
from torch import Tensor

from .subproblem import Subproblem

_STEEPER = 1.2  # a logarithm changes equally over equal ratios, and a power by more than this


def with_open_bounds(sub: Subproblem) -> Subproblem:
    """Finds such bounds, and moves them just inside."""
    x = sub.model.start
    odd = torch.arange(x.shape[-1], device=x.device) % 2 == 1
    limits, is_open = [], torch.zeros_like(x, dtype=torch.bool)
    for sign, limit in ((1, sub.lower), (-1, sub.upper)):
        singular, usable = torch.zeros_like(is_open), limit.isfinite() & (sub.lower < sub.upper)
        # Half of the variables at a time, since the origin itself may be singular.
        for half in (odd, ~odd) if usable.any() else ():
            at = sub.model.evaluate(limit.where(usable & half, x))
            is_curved = not sub.model.structure.has_flat_rows
            force = sub.force(at, torch.ones_like(at.rows)) if is_curved else at.force
            singular |= usable & half & ~force.isfinite()
        room = (sub.model.data.eps * limit.abs()).clamp(min=sub.model.data.least_distance)
        limits.append(torch.where(singular, limit + sign * room, limit))
        is_open |= singular
    return replace(sub, lower=limits[0], upper=limits[1], is_open=is_open) if is_open.any() else sub


def moved(sub: Subproblem, x: Tensor, step: Tensor) -> Tensor:
    """x + step, but towards such a bound the step is one in the logarithm or in the reciprocal.

    The first is exact for an entropy, and the second for a log utility.
    """
    plain = x + step
    if sub.is_open is None:
        return plain
    limit = torch.where(step < 0, sub.lower, sub.upper)
    room = x - limit
    is_bent, share = sub.is_open & room.isfinite() & (room != 0), -step / room
    shrunk = limit + room * (-share).exp()
    # Once nothing is left of the room, the plain step shows that the bound is reached.
    shrunk = shrunk.where(is_bent & (shrunk != limit), plain)
    if not (is_far := is_bent & (share > 1)).any():  # the two then differ little
        return shrunk
    points = [(limit + room / (1 + share) ** power).where(is_far, x) for power in (0, 0.5, 1)]
    first, middle, last = (sub.evaluate(point).force for point in points)
    is_power = (last - middle).abs() > _STEEPER * (middle - first).abs()
    return points[-1].where(is_far & is_power, shrunk)
