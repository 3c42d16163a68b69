"""Whether a function's kinks enter it convexly, and its ordinary derivatives where they do not.

A kink may have a multiplier of its own only if the function rises with the kink's value, at that
value and above it. In `relu(x) + log1p(exp(-|x|))` it falls with |x|. The whole is smooth, yet free
multipliers on its parts would balance forces that it cannot.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.probing import nearby, probes
from .._linalg.vectors import first_positive
from .sets import DualSet
from .trace import Replace

Traced = Callable[[Tensor, Replace], Tensor]  # the function's pieces, with its kinks replaced
_RAISE = 10  # times the size of a kink's argument


def enter_convexly(function: Traced, x: Tensor) -> bool:
    """Tested at a point as it is, and at two with the kinks' values raised at random."""
    reach = first_positive(x.abs().amax(-1, True))
    tests = ((reach, _RAISE), (-reach, _RAISE), (reach / _RAISE, 0))
    return not any(_falls_with_a_kink(function, nearby(x, move), by) for move, by in tests)


def _falls_with_a_kink(function: Traced, x: Tensor, raised_by: float) -> bool:
    rises: list[Tensor] = []

    def raised(site: int, kind: DualSet, z: Tensor) -> Tensor:
        size = z.detach().abs().nan_to_num(0, 0, 0).amax((1, 2))[:, None]
        rise = raised_by * size * probes(site + 1, z.shape[1], z)[site].abs()
        rises.append(rise.requires_grad_())
        value = kind.support(z)
        if kind.limits == (0, 1):  # a maximum must not hide the pieces that lose here
            value = value.detach() + (z - z.detach()).nan_to_num(0).mean(-1) / 2
        return value + rise

    with torch.enable_grad():
        values = function(x, raised)
    if not (rises and values.requires_grad):
        return False
    seed = probes(1, values.shape[-1], values)[0].abs().expand_as(values)
    found = torch.autograd.grad(values, rises, seed, retain_graph=True, materialize_grads=True)
    # Each kink is judged on its own scale, since one under an exponential has a tiny slope.
    slopes = [slope.nan_to_num(0, 0, 0) for slope in found]
    rounding = ULPS_OF_FUNCTION * torch.finfo(x.dtype).eps
    falls = torch.stack([one.amin(-1) < -rounding * one.abs().amax(-1) for one in slopes]).any(0)
    return bool((falls & ~values.isnan().any(-1)).any())


def from_one_side(function: Traced, x: Tensor) -> Tensor:
    """The pieces, with every exact tie broken as a step in one direction would break it.

    Autograd takes the slopes of `relu` and of `abs` at zero from different sides.
    """
    ahead: dict[int, Tensor] = {}

    def note(site: int, kind: DualSet, z: Tensor) -> None:
        ahead[site] = z.clone()

    def tilted(site: int, kind: DualSet, z: Tensor) -> Tensor | None:
        if kind.limits is None or kind.is_smooth_off_tip:
            return None
        here = z.detach()
        tilt = (torch.finfo(z.dtype).tiny ** 0.5 * (ahead[site] - here)).nan_to_num(0, 0, 0)
        value = kind.support(kind.centre(here) + tilt + (z - here))
        return kind.support(here) + (value - value.detach())

    with torch.no_grad():
        reach = first_positive(x.detach().abs().amax(-1, True))
        function(nearby(x.detach(), torch.finfo(x.dtype).eps ** 0.5 * reach), note)
    return function(x, tilted)
