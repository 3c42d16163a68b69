"""Powers of sizes, and the projection onto the unit ball of a p-norm."""

import torch
from torch import Tensor

from .limits import MOST_STEPS
from .vectors import ratio

_RESOLUTION = torch.finfo(torch.float64).eps


def size_to_power(z: Tensor, power: float) -> Tensor:
    """|z|^power for power > 1, with a second derivative at zero.

    Below power 2 the curvature there is infinite, and autograd would give zero or NaN. So within
    rounding of zero this is the parabola with the same slope at the joint.
    """
    # Constant masks, since `abs` or `where` in the graph would pass for a kink.
    sizes = z * z.detach().sign()
    if power >= 2:
        return sizes**power
    is_zero = sizes.detach() < _RESOLUTION
    parabola = power / 2 * _RESOLUTION ** (power - 2) * (z * is_zero).square()
    return parabola + (sizes + is_zero) ** power * ~is_zero


def onto_norm_ball(z: Tensor, power: float) -> Tensor:
    """The nearest p with sum(|p|^power) <= 1. Autograd gets one derivative.

    From outside, the sizes s = |p| and one multiplier m solve
    s + m s^(power - 1) = |z| and sum(s^power) = 1.
    """
    sizes = z.detach().abs()
    is_outside = (sizes**power).sum(-1, True) > 1
    # A point inside is replaced by one outside, so that every equation has a root.
    targets = sizes.where(is_outside, 2).clamp(min=torch.finfo(z.dtype).tiny).log()
    logs, slopes = _log_sizes_on_sphere(targets, power)
    normal = z.detach().sign() * ((power - 1) * logs).exp()
    change = z - z.detach()
    bent = slopes * normal
    along = slopes * change - bent * ratio(
        (bent * change).sum(-1, True), (bent * normal).sum(-1, True)
    )
    return torch.where(is_outside, z.detach().sign() * logs.exp() + along, z)


def _log_sizes_on_sphere(targets: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """log s and ds / d|z| at the right multiplier, given log |z|.

    Newton's method on |s|^(1 - power) = 1, which is nearly linear in m, as the secular equation of
    a trust region is. It starts from the dual norm of z, which m cannot exceed.
    """
    dual_power = power / (power - 1)
    multiplier = ((dual_power * targets).logsumexp(-1, True) / dual_power).exp()
    accuracy, is_last = torch.finfo(targets.dtype).eps ** 0.5, False
    for _ in range(MOST_STEPS):
        logs, own, pushed = _log_sizes(targets, multiplier.log(), power)
        rate = own + (power - 1) * pushed
        if is_last:
            break
        gauge = (-(power * logs).logsumexp(-1, True) / dual_power).exp()
        elasticity = (power - 1) * ((power * logs).softmax(-1) * pushed / rate).sum(-1, True)
        share = ratio(1 / gauge - 1, elasticity)
        multiplier = multiplier * (1 + share).clamp(min=accuracy**0.25)
        is_last = not ((gauge - 1).abs() > accuracy * elasticity.clamp(min=accuracy**0.5)).any()
    return logs, own / rate


def _log_sizes(targets: Tensor, log_multiplier: Tensor, power: float) -> tuple[Tensor, ...]:
    """log s for s + m s^(power - 1) = |z|, and the two terms' shares of |z|.

    In logarithms the equation is convex, so Newton's method descends to the root from above.
    """
    logs = torch.minimum(targets, (targets - log_multiplier) / (power - 1))
    accuracy, is_last = torch.finfo(targets.dtype).eps ** 0.5, False
    for _ in range(MOST_STEPS):
        own = (logs - targets).exp()
        pushed = (log_multiplier + (power - 1) * logs - targets).exp()
        if is_last:
            break
        total = own + pushed
        step = total.log() * total / (own + (power - 1) * pushed)
        logs, is_last = logs - step, not (step.abs() > accuracy).any()
    return logs, own, pushed
