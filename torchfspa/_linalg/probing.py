"""What fixed pseudo-random vectors can tell about a function or a matrix.

They are the same in every solve, so a solve is deterministic.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from .precision import ULPS_OF_SUM
from .vectors import finite_or


def probes(count: int, size: int, like: Tensor) -> Tensor:
    """Fixed pseudo-random vectors (count, 1, size), with entries of either sign and size near 1."""
    return _probes(count, size, like.dtype, like.device)


@lru_cache(maxsize=64)
def _probes(count: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # A private generator leaves the user's random stream alone.
    generator = torch.Generator().manual_seed(count)
    draws = torch.rand(count, 1, size, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    return (draws * 1.2 + 0.7 * draws.sign()).to(dtype).to(device)


def nearby(x: Tensor, reach: Tensor | float, draw: int = 0) -> Tensor:
    """A point in no special position, about `reach` from x in each coordinate."""
    return x + reach * probes(draw + 1, x.shape[-1], x)[draw]


def single_entries(
    apply: Callable[[Tensor], Tensor], like: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Which rows of a linear map have at most one entry, with that entry's column and value.

    The column is the ratio of the images of the positions and of ones. A third product checks it.
    """
    size = like.shape[-1]
    position = torch.arange(size, dtype=like.dtype, device=like.device).expand_as(like)
    check = probes(1, size, like)[0, 0].expand_as(like)
    value = apply(torch.ones_like(like))
    column = finite_or(apply(position) / value).round().clamp(0, size - 1).long()
    expected = value * check.gather(-1, column)
    rounding = ULPS_OF_SUM * torch.finfo(like.dtype).eps * expected.abs()
    return (apply(check) - expected).abs() <= rounding, column, value
