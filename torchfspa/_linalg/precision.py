"""What each floating type can be asked for."""

from dataclasses import dataclass
from functools import lru_cache

import torch

LEAST_LENGTH = 1e-4  # of the largest coordinate, or of one: what a zero coordinate is compared with
SOLVER_NOISE = 1e-14  # of the largest coordinate: what a solve in float64 leaves in a zero one
FULL_ACCURACY = 1e-11  # an error at which a solve in float64 has no more to gain

# Three allowances for rounding, in units in the last place of the terms.
ULPS_OF_OPERATION = 4  # a point ends inside by this much, so that it is feasible as computed
ULPS_OF_SUM = 32  # by which two ways to compute one sum or product may differ
ULPS_OF_FUNCTION = 1e3  # of the user's own code, whose inner terms cannot be seen


@dataclass(frozen=True)
class Precision:
    eps: float
    tol: float  # the default bound on the residual
    backward_tol: float
    # A term counts at this share where only its rounding matters: 4,500 or 17 ulps at `tol`.
    rounding_share: float
    difference: float  # the relative step of a finite difference
    singular: float  # an eigenvalue below this share of the largest may be the data's rounding
    dependence: float  # rows within this angle of depending on each other are taken to
    tikhonov_level: float  # a pull that is small against T, and large against `singular`
    least_distance: float  # from a bound at which the operator is not finite
    most_cancellation: float  # multipliers beyond this times the largest force excuse no more


DOUBLE = Precision(
    eps=2.0**-52,
    tol=1e-8,
    backward_tol=1e-6,
    rounding_share=1e-4,
    difference=1e-5,
    singular=1e-12,
    dependence=1e-9,
    tikhonov_level=1e-6,
    least_distance=1e-100,
    most_cancellation=1e7,
)
SINGLE = Precision(
    eps=2.0**-23,
    tol=1e-4,
    backward_tol=1e-2,
    rounding_share=2e-2,
    difference=1e-3,
    singular=1e-6,
    dependence=4e-6,
    tikhonov_level=1e-4,
    least_distance=1e-35,
    most_cancellation=1e2,
)


def precision_of(dtype: torch.dtype) -> Precision:
    return DOUBLE if dtype == torch.float64 else SINGLE


@lru_cache
def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
