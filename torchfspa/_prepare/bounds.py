"""Find the pieces that bound a single variable, and hold them as vectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.vectors import finite_or, well_within
from .._problem.structure import Bounds, Side

Function = Callable[[Tensor], Tensor]


def declared_bounds(lower: Tensor | None, upper: Tensor | None, first: int) -> Bounds:
    """A box whose pieces start at `first`: the lower bounds, then the upper ones."""
    sides: list[Side | None] = []
    for limit in (lower, upper):
        if limit is None:
            sides.append(None)
        else:
            n = limit.shape[-1]
            pieces = torch.arange(first, first + n, device=limit.device)[None]
            sides.append(Side(limit, pieces, span=slice(first, first + n)))
            first += n
    return Bounds(*sides)


def bounds_of_pieces(
    pieces: Function, index: Tensor, column: Tensor, slope: Tensor, first: int, like: Tensor
) -> Bounds:
    """From the pieces `index`, each of which is slope * x[column] plus a constant."""
    limit = -pieces(torch.zeros_like(like))[:, index] / slope + 0.0
    sides: list[Side | None] = []
    for sign in (-1, 1):
        here = (sign * slope > 0) & ~limit.isnan()
        if not here.any():
            sides.append(None)
            continue
        # In these terms every bound is an upper one, and the least is the tightest.
        own = torch.where(here, sign * limit, torch.inf)
        tightest = torch.full_like(like, torch.inf).scatter_reduce(1, column, own, "amin")
        place = torch.arange(len(index), device=like.device) * (
            here & (own == tightest.gather(1, column))
        )
        place = torch.zeros_like(like, dtype=torch.long).scatter_reduce(1, column, place, "amax")
        rate = torch.where(tightest < torch.inf, slope.gather(1, place).abs(), torch.inf)
        value, piece = sign * tightest, index[place]
        if ((rate != 1) & (rate < torch.inf)).any():
            # The division may have rounded the bound to just outside the set.
            outside = (pieces(finite_or(value)).gather(1, piece) > 0) & (rate < torch.inf)
            value = torch.where(
                outside, value.nextafter(value.new_full((), -sign * torch.inf)), value
            )
        sides.append(Side(value, first + piece, rate))
    return Bounds(*sides)


def tighter(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(
        _tighter(a.lower, b.lower, -1),
        _tighter(a.upper, b.upper, 1),
        learn_slopes=a.learn_slopes or b.learn_slopes,
    )


def _tighter(a: Side | None, b: Side | None, sign: int) -> Side | None:
    if a is None or b is None:
        return a or b
    wins = sign * b.limit < sign * a.limit
    new, old = (
        torch.as_tensor(side.rate, dtype=side.limit.dtype, device=wins.device) for side in (b, a)
    )
    return Side(
        b.limit.where(wins, a.limit), b.piece.where(wins, a.piece), torch.where(wins, new, old)
    )


def well_inside(bounds: Bounds, x: Tensor) -> Tensor:
    return well_within(*bounds.limits(x), x)
