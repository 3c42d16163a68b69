"""Bounds that turn what a solve computed into a guarantee. All assume a monotone operator.

`solve(..., diameter=, modulus=)` applies the first two for you. The others are the paper's.
"""

from ._fspa.error_bounds import (
    RateBounds,
    distance_bound,
    gap_bound,
    oracle_check,
    rate_bounds,
    slater_loss,
)

__all__ = [
    "RateBounds",
    "distance_bound",
    "gap_bound",
    "oracle_check",
    "rate_bounds",
    "slater_loss",
]
