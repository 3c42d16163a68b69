"""Bounds and rows on which the operator, or a derivative of it, is not finite."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg.limits import FAR
from .._linalg.vectors import all_finite, finite_or, first_positive, largest, total_of, well_within
from .._problem.autodiff import random_vjp
from .._problem.model import Model
from .line_search import into_domain
from .subproblem import OpenBounds, OpenRows, Point, Subproblem

# Of the default tolerance. Any nearer to a row, a logarithm's curvature would drown all other.
_MARGIN = 0.05
_NEGLIGIBLE = 3e-13  # of the largest coordinate; the verdict takes so little room for none
_FAR_GROWTH = 3  # times the room; a shorter step away from a bound is taken as it is
_NEARLY_LOGARITHM = 1e-3  # a power below this is taken for a logarithm


def with_open_bounds(sub: Subproblem) -> Subproblem:
    """Finds such bounds, and moves them just inside."""
    x = sub.model.start
    odd = torch.arange(x.shape[-1], device=x.device) % 2 == 1
    limits, is_open = [], torch.zeros_like(x, dtype=torch.bool)
    has_finite_force = torch.ones_like(is_open)
    for sign, limit in ((1, sub.lower), (-1, sub.upper)):
        singular, usable = torch.zeros_like(is_open), limit.isfinite() & (sub.lower < sub.upper)
        # Half of the variables at a time, since the origin itself may be singular.
        for half in (odd, ~odd) if usable.any() else ():
            force, slope = _force_and_slope(sub, limit.where(moves := usable & half, x))
            singular |= moves & ~(force + slope).isfinite()
            has_finite_force &= force.isfinite() | ~moves
        room = (sub.model.data.eps * limit.abs()).clamp(min=sub.model.data.least_distance)
        limits.append(torch.where(singular, limit + sign * room, limit))
        is_open |= singular
    if not is_open.any():
        return sub
    edges = OpenBounds(is_open, has_finite_force, sub.lower, sub.upper)
    return replace(sub, lower=limits[0], upper=limits[1], open_bounds=edges)


def _force_and_slope(sub: Subproblem, x: Tensor) -> tuple[Tensor, Tensor | float]:
    """On each variable. The slope is a random sum of the operator's, if the force is finite."""
    at, structure = sub.model.evaluate(x), sub.model.structure
    force = at.force if structure.has_flat_rows else sub.force(at, torch.ones_like(at.rows))
    steep = [one for one in structure.fields if one in at.outputs and one.has_poles]
    if not (steep and force.isfinite().all()):
        return force, 0.0
    slopes = (random_vjp(at.outputs[part], at.leaf)[1] for part in steep if part.order == 2)
    return force, sum(slopes, 0.0)


def off_open_bounds(sub: Subproblem, x: Tensor) -> Tensor:
    """On one, the slopes would say nothing of the problem's scale."""
    if (edges := sub.open_bounds) is None:
        return x
    is_on = edges.mask & ((x <= sub.lower) | (x >= sub.upper))
    if not is_on.any():
        return x
    wanted = well_within(edges.lower, edges.upper, x).where(is_on, x)
    return into_domain(sub.is_finite, x.clamp(sub.lower, sub.upper), wanted)


def held_on_open_bounds(sub: Subproblem, point: Point) -> tuple[Subproblem, Point]:
    """Of the open bounds that an interior point approaches, it keeps those that would hold.

    At the tip of a perspective, others would have to move along. So once the room is mere noise,
    such a variable is fixed where it is.
    """
    if sub.open_bounds is None or not (is_near := sub.open_bounds.mask & (point.side != 0)).any():
        return sub, point
    x = torch.where(point.side < 0, sub.lower, sub.upper).where(is_near, point.x)
    force = sub.force(sub.evaluate(x), point.weights)
    is_refused = is_near & ~(point.side * force <= 0)
    size = first_positive(point.x.abs().amax(-1, True).clamp(max=1))
    stays = is_refused & ((x - point.x).abs() <= _NEGLIGIBLE * size)
    if stays.any():
        lower, upper = (point.x.where(stays, limit) for limit in (sub.lower, sub.upper))
        sub = replace(sub, lower=lower, upper=upper)
    return sub, replace(point, side=point.side.masked_fill(is_refused & ~stays, 0))


def on_stated_bounds(sub: Subproblem, point: Point) -> Point:
    """With held variables right on their bounds, if the force stays as it is: zeros are zeros."""
    if (edges := sub.open_bounds) is None or not (is_held := edges.mask & (point.side != 0)).any():
        return point
    stated = torch.where(point.side < 0, edges.lower, edges.upper)
    for _ in range(2):  # the second time without those that must stay inside
        x = stated.where(is_held, point.x)
        force = sub.force(at := sub.evaluate(x), point.weights)
        holds = (point.side * force <= 0) & force.isfinite()
        is_sound = (holds | ~is_held).all(-1) & all_finite(force) & all_finite(at.rows)
        point = replace(point, x=x, force=force.where(is_held, point.force)).where(is_sound, point)
        is_held = is_held & holds & ~is_sound[:, None]
        if not is_held.any():
            break
    return point


def with_open_rows(sub: Subproblem, whole: Model) -> Subproblem:
    """`whole` is the model before lifting, which leaves its inequalities in their places."""
    n, total, first = whole.start.shape[-1], sub.model.structure.row_count, 0
    mask, blocks = torch.zeros_like(sub.is_equality), []
    for part in whole.structure.rows:
        if part.is_open and part.is_affine:
            mask[:, first : first + part.count] = True
            blocks.append((*whole.constant(part), (first, total - first - part.count)))
        first += part.count
    share = _MARGIN * whole.data.tol

    def margins(x: Tensor) -> Tensor:
        terms = (
            pad(matrix.sizes(x[:, :n]) + offset.abs(), place) for matrix, offset, place in blocks
        )
        return share * total_of(list(terms))

    return replace(sub, open_rows=OpenRows(mask, margins)) if blocks else sub


def share_within_rows(rows: Tensor, rises: Tensor) -> tuple[Tensor, Tensor]:
    """Of a step that raises open rows by so much, and the rows that it then all but reaches.

    The room to the nearest shrinks as it would by Newton's step in its logarithm.
    """
    falls = finite_or(rises / -rows).where(rows < 0, 0).clamp(min=0)
    most = largest(falls)[:, None]
    share = (-(-most).expm1() / most).where(most > 0.5, 1)
    return share, (falls == most) & (most > math.log(FAR))


def moved(sub: Subproblem, x: Tensor, step: Tensor, weights: Tensor) -> Tensor:
    """x + step, but beside such a bound the step is one in a power of the room to it.

    Newton's step in that variable is exact for a force that is such a power. It is the logarithm
    for an entropy, and -1 for a log utility. Three values of the force show which it is.
    """
    plain = x + step
    if (edges := sub.open_bounds) is None:
        return plain
    room = edges.offset(x)
    limit, is_bent = x - room, edges.mask & room.isfinite() & (room != 0)
    growth = (step / room).where(is_bent, 0)
    is_far = (growth < -1) | (growth > _FAR_GROWTH)
    power = torch.zeros_like(x)  # for a short step, all powers give much the same
    if is_far.any():
        span = 1 + growth.abs().clamp(max=FAR)
        points = [(limit + room / span**share).where(is_far, x) for share in (0, 0.5, 1)]
        first, middle, last = (sub.force(sub.evaluate(point), weights) for point in points)
        power = 2 * ((middle - first) / (last - middle)).log() / span.log()
        power = power.nan_to_num(0, 1, 0).clamp(-1, 1).where(is_far, 0)
        power = power.where(edges.has_finite_force, power.clamp(max=0))
    logarithm = (power * growth).clamp(min=-1).log1p() / power
    factor = growth.where(power.abs() < _NEARLY_LOGARITHM, logarithm).exp()
    # Far from the bound the force is no such power, so the room grows only to that of the others.
    most = room.abs().where(is_bent, 0).amax(-1, True) / room.abs()
    factor = factor.minimum(most.maximum(1 + growth))
    return (limit + room * factor).where(is_bent & ((growth < 0) | is_far), plain)
