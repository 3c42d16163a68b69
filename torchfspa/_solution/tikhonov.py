"""The Tikhonov path: the solutions x(e) for T + e W (x - x0), as the pull e falls to zero.

For a monotone T it tends to the solution nearest to x0, and runs off to infinity if there is none
(Browder, 1967). A pull is given as a `level`, which is its share of T's own curvature.
"""

import math

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.scales import Scales
from .._linalg.forms import Matrix
from .._linalg.limits import FAR
from .._linalg.vectors import finite_or, first_positive, ratio

FLAT = 1e-2  # of the pull; a direction with more curvature is not along the set of solutions
_SPREAD = 1e-8  # the least share of the largest curvature that the pull is made small against


def falling(strongest: float, weakest: float) -> list[float]:
    """The levels from one to the other, each a tenth of the last."""
    first, last = (round(math.log10(level)) for level in (strongest, weakest))
    return [10.0**exponent for exponent in range(first, last - 1, -1)]


def matching_pull(scales: Scales, metric: Tensor, force: Tensor, length: Tensor) -> Tensor:
    """(batch, 1): the pull that matches the `force` at the distance `length`."""
    return ratio(force, length * (metric * scales.units.columns.square()).amax(-1))[:, None]


def pull_scale(
    linear: Linear,
    scales: Scales,
    metric: Tensor,
    force: Tensor,
    length: Tensor,
    ordinary: Matrix | None = None,
) -> Tensor:
    """The pull at level one: the geometric mean of T's least and largest curvature.

    Where T has no curvature, it is the matching pull. One far above T's `ordinary` slopes belongs
    to a pole, and does not count.
    """
    unit = scales.units.columns
    weight = torch.where(metric > 0, metric, metric.amax(-1, True))  # a lifted variable has none
    curvatures = finite_or(linear.hessian.sizes(unit, transpose=True) / (unit * weight))
    if ordinary is not None:
        usual = finite_or(ordinary.sizes(torch.ones_like(unit)) / weight).amax(-1, True)
        curvatures = curvatures.minimum(usual.masked_fill(usual == 0, torch.inf) * FAR)
    most = curvatures.amax(-1)
    least = curvatures.masked_fill(curvatures == 0, torch.inf).amin(-1).maximum(_SPREAD * most)
    typical = matching_pull(scales, metric, force, length)[:, 0]
    # Where a kink's curvature cancels exactly, only the square of its rounding is left.
    most = most * ~((most < torch.finfo(most.dtype).eps * typical) & (length > 0))
    return first_positive((most * least).sqrt(), typical * (length > 0))[:, None]
