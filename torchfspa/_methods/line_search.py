"""Batched searches along a line."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._linalg.limits import MOST_PASSES
from .._linalg.vectors import choose

Payload = TypeVar("Payload")
# A step that is too long is halved a few times. After that it has probably left the domain.
HALVINGS = 4
SHORTENINGS = (*[2] * HALVINGS, *[8] * 6)


def into_domain(is_inside: Callable[[Tensor], Tensor], safe: Tensor, wanted: Tensor) -> Tensor:
    """`wanted`, moved back towards `safe` for as long as it is outside."""
    for factor in SHORTENINGS:
        if (inside := is_inside(wanted)).all():
            break
        wanted = choose(inside, wanted, torch.lerp(safe, wanted, 1 / factor))
    return wanted


def find_root(
    function: Callable[[Tensor], tuple[Tensor, Tensor, Payload]], at_zero: Tensor
) -> Payload:
    """Of an increasing function on (0, 1], by safeguarded secants. Returns the payload there.

    `function(t)` gives its value, whether t is good enough anyway, and a payload.
    The function bends sharply upward where a piece becomes active, so secants through two points
    on the right of the root do better than ones across it. A NaN counts as too far.
    """
    t = high = torch.ones_like(at_zero)
    low, at_low = torch.zeros_like(t), at_zero
    at_high, done = torch.full_like(t, torch.nan), torch.zeros_like(t, dtype=torch.bool)
    for _ in range(MOST_PASSES):
        value, good, payload = function(t)
        close = (value.abs() <= -0.2 * at_zero) | ((value <= 0) & (t == 1))
        narrow = (high - low < 0.02 * high) & (value > 0)
        done = done | good | close | narrow
        if done.all():
            return payload
        beyond = ~(value <= 0)
        from_right = t - value * (high - t) / (at_high - value)
        low, at_low = torch.where(beyond, low, t), torch.where(beyond, at_low, value)
        high, at_high = torch.where(beyond, t, high), torch.where(beyond, value, at_high)
        across = (at_low / (at_low - at_high)).nan_to_num(0.3).clamp(0.25, 0.75)
        trusted = beyond & (from_right > low) & (from_right < high)
        t = torch.where(done, t, torch.where(trusted, from_right, torch.lerp(low, high, across)))
    return function(torch.where(done, t, torch.where(at_high.isfinite(), high, low)))[2]
