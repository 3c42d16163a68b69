"""The bounds that `torchfspa.certificates` exports."""

from typing import NamedTuple

from torch import Tensor


def gap_bound(normal: Tensor, offset: Tensor, diameter: Tensor | float) -> Tensor:
    """An upper bound on the Minty gap at a feasible y.

    Args:
        normal: |v + sum l_i g_i|, for v in T(y), multipliers l and the pieces' subgradients g.
        offset: -sum l_i c_i(y).
        diameter: A bound on the diameter of C.

    Examples:
        >>> fspa.certificates.gap_bound(torch.tensor(0.1), torch.tensor(0.05), diameter=2.0)
        tensor(0.2500)
    """
    return normal * diameter + offset


def distance_bound(normal: Tensor, offset: Tensor, modulus: float) -> Tensor:
    """An upper bound on the distance from y to the solution, for a strongly monotone operator.

    Args:
        normal: As for `gap_bound`.
        offset: As for `gap_bound`.
        modulus: The operator's modulus of strong monotonicity.

    Examples:
        >>> fspa.certificates.distance_bound(torch.tensor(0.1), torch.tensor(0.0), modulus=2.0)
        tensor(0.0500)
    """
    return (normal + (normal.square() + 4 * modulus * offset).sqrt()) / (2 * modulus)


def oracle_check(
    separation: Tensor, upper: Tensor, sigma: float = 1.0, error: Tensor | float = 0.0
) -> Tensor:
    """Whether r_k >= sigma U_k - e_k, which certifies the paper's oracle condition at a step.

    Args:
        separation: r_k, which a callback sees as `minty_gap`.
        upper: U_k, which a callback sees as `minty_gap_upper`.
        sigma: The share of the gap that the oracle must reach.
        error: e_k, by which it may fall short.

    Examples:
        >>> fspa.certificates.oracle_check(torch.tensor(0.6), torch.tensor(1.0), sigma=0.5)
        tensor(True)
    """
    return separation >= sigma * upper - error


def slater_loss(
    correction: Tensor, lipschitz: float, radius: Tensor | float, operator_bound: Tensor | float
) -> Tensor:
    """The most that moving a trial point towards the Slater point changes its separation.

    Args:
        correction: The distance that the point is moved.
        lipschitz: T's Lipschitz constant.
        radius: A bound on the distance from the iterate to both points.
        operator_bound: A bound on |T|.

    Examples:
        >>> fspa.certificates.slater_loss(torch.tensor(0.1), 2.0, radius=1.0, operator_bound=3.0)
        tensor(0.5000)
    """
    return (lipschitz * radius + operator_bound) * correction


class RateBounds(NamedTuple):
    """Bounds on the smallest value of each figure among the first N iterations.

    Attributes:
        step: On the distance between successive iterates.
        feasibility: On an iterate's constraint violation.
        minty_gap: On an iterate's Minty gap.
    """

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
    """The paper's O(N^-1/2) bounds.

    Args:
        iterations: N.
        rho: The distance from x0 to the set of solutions.
        subgradient_bound: A bound on the length of the constraint's subgradients.
        operator_bound: A bound on |T|.
        sigma: The bound on the gap needs an oracle that passes `oracle_check` with this share.
        error: The error with which it passes that check.

    Examples:
        >>> fspa.certificates.rate_bounds(100, rho=1.0, subgradient_bound=2.0, operator_bound=5.0)
        RateBounds(step=0.1, feasibility=0.2, minty_gap=0.5)
    """
    step = rho / iterations**0.5
    return RateBounds(step, subgradient_bound * step, (operator_bound * step + error) / sigma)
