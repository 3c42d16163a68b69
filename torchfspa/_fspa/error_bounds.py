"""The bounds that `torchfspa.certificates` exports."""

from typing import NamedTuple

from torch import Tensor


def gap_bound(normal: Tensor, offset: Tensor, diameter: Tensor | float) -> Tensor:
    """An upper bound on the Minty gap at a feasible y.

    `normal` is |v + sum l_i g_i|, `offset` is -sum l_i c_i(y), and `diameter` bounds that of C.
    """
    return normal * diameter + offset


def distance_bound(normal: Tensor, offset: Tensor, modulus: float) -> Tensor:
    """An upper bound on the distance from y to the solution, for a strongly monotone operator."""
    return (normal + (normal.square() + 4 * modulus * offset).sqrt()) / (2 * modulus)


def oracle_check(
    separation: Tensor, upper: Tensor, sigma: float = 1.0, error: Tensor | float = 0.0
) -> Tensor:
    """Whether r_k >= sigma U_k - e_k, which certifies the paper's oracle condition at a step."""
    return separation >= sigma * upper - error


def slater_loss(
    correction: Tensor, lipschitz: float, radius: Tensor | float, operator_bound: Tensor | float
) -> Tensor:
    """The most that moving a trial point by the distance `correction` changes its separation.

    `radius` bounds the distance from the iterate to both points, and `operator_bound` bounds |T|.
    """
    return (lipschitz * radius + operator_bound) * correction


class RateBounds(NamedTuple):
    """Bounds on the smallest value of each figure among the first N iterations."""

    step: float
    feasibility: float
    minty_gap: float


def rate_bounds(
    iterations: int,
    rho: float,
    subgradient_bound: float,
    operator_bound: float,
    sigma: float = 1.0,
    error: float = 0.0,
) -> RateBounds:
    """The O(N^-1/2) bounds, where `rho` is the distance from x0 to the solution set.

    The bound on the gap needs an oracle that passes `oracle_check` with this `sigma` and `error`.
    """
    step = rho / iterations**0.5
    return RateBounds(step, subgradient_bound * step, (operator_bound * step + error) / sigma)
