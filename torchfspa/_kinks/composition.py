"""Which of a function's kinks enter it convexly, and ordinary derivatives for the others.

A kink may have a multiplier of its own only if the function rises with the kink's value, at that
value and above it. In `relu(x) + log1p(exp(-|x|))` it falls with |x|. The whole is smooth, yet free
multipliers on its parts would balance forces that it cannot. So such a kink is a *seam* of the
formula, and so is the one of the same argument that it cancels.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.probing import nearby, probes
from .._linalg.vectors import first_positive
from .nodes import Sites, is_same, unscaled
from .sets import DualSet
from .trace import Replace, Trace

Traced = Callable[[Tensor, Replace], Tensor]  # the function's pieces, with its kinks replaced
_RAISE = 10  # times the size of a kink's argument


def seams_among(sites: Sites, trace: Trace, function: Traced, x: Tensor) -> Sites:
    """`trace` is of the function at x. It is tested as it is, and with the kinks' values raised."""
    reach = first_positive(x.abs().amax(-1, True))
    falling: Sites = frozenset()
    for move, raised_by in ((reach, _RAISE), (-reach, _RAISE), (reach / _RAISE, 0)):
        falling |= _falling(function, nearby(x, move), sites, raised_by)
    if not falling:
        return falling
    # One that has no slope at its tie, as under a square, needs no other to cancel it.
    seams, depths = falling, {site: len(trace.found[site].inner) for site in falling}
    for depth in set(depths.values()):  # an outer kink at its tie would hide an inner one's slope
        tied = frozenset(site for site in falling if depths[site] == depth)
        for site in tied & _falling(function, nearby(x, reach / _RAISE), sites, 0, tied):
            if not (twins := _twins(trace, site, sites - falling)):
                return sites  # any of them may be the one, under another spelling
            seams |= twins
    return seams | {site for site in sites if trace.found[site].inner & seams}


def _twins(trace: Trace, site: int, others: Sites) -> Sites:
    """The kinks of that very tensor, or else those of one that was computed in the same way."""
    operands = {
        one: [unscaled(trace, z) for z in trace.found[one].operands] for one in (site, *others)
    }
    pairs = [(one, a, b) for one in others for a in operands[one] for b in operands[site]]
    identical = frozenset(one for one, a, b in pairs if a is b)
    return identical or frozenset(one for one, a, b in pairs if is_same(trace, a, b))


def _falling(
    function: Traced, x: Tensor, sites: Sites, raised_by: float, at_ties: Sites = frozenset()
) -> Sites:
    """The kinks with whose values the function falls. Those `at_ties` get the value zero."""
    rises: dict[int, Tensor] = {}

    def raised(site: int, kind: DualSet, z: Tensor) -> Tensor | None:
        if site not in sites:
            return None
        size = z.detach().abs().nan_to_num(0, 0, 0).amax((1, 2))[:, None]
        rise = raised_by * size * probes(site + 1, z.shape[1], z)[site].abs()
        rises[site] = rise.requires_grad_()
        value = kind.support(z)
        if kind.limits == (0, 1):  # a maximum must not hide the pieces that lose here
            value = value.detach() + (z - z.detach()).nan_to_num(0).mean(-1) / 2
        is_at_tie = site in at_ties and not kind.has_fixed_sum
        return value + rise - value.detach() * is_at_tie

    with torch.enable_grad():
        values = function(x, raised)
    if not (rises and values.requires_grad):
        return frozenset()
    seed = probes(1, values.shape[-1], values)[0].abs().expand_as(values)
    found = torch.autograd.grad(
        values, list(rises.values()), seed, retain_graph=True, materialize_grads=True
    )
    # Each kink is judged on its own scale, since one under an exponential has a tiny slope.
    slopes = [slope.nan_to_num(0, 0, 0) for slope in found]
    rounding = ULPS_OF_FUNCTION * torch.finfo(x.dtype).eps
    falls = torch.stack([one.amin(-1) < -rounding * one.abs().amax(-1) for one in slopes])
    by_site = (falls & ~values.isnan().any(-1)).any(-1).tolist()
    return frozenset(site for site, does in zip(rises, by_site, strict=True) if does)


class OneSide:
    """Breaks each seam's exact ties as a step in one direction would break them.

    Autograd takes the slopes of `relu` and of `abs` at zero from different sides.
    """

    def __init__(self, function: Traced, seams: Sites, x: Tensor) -> None:
        reach = torch.finfo(x.dtype).eps ** 0.5 * first_positive(x.abs().amax(-1, True))
        here, ahead = (_arguments(function, seams, one) for one in (x, nearby(x, reach)))
        least = torch.finfo(x.dtype).tiny ** 0.5
        self.tilts = {
            site: (least * (ahead[site] - z) / reach[..., None]).nan_to_num(0, 0, 0)
            for site, z in here.items()
            if site in ahead
        }

    def value(self, site: int, kind: DualSet, z: Tensor) -> Tensor | None:
        if site not in self.tilts or not kind.is_polyhedral:
            return None
        here = z.detach()
        value = kind.support(kind.centre(here) + self.tilts[site].to(z) + (z - here))
        return kind.support(here) + (value - value.detach())


def _arguments(function: Traced, sites: Sites, x: Tensor) -> dict[int, Tensor]:
    found: dict[int, Tensor] = {}

    def note(site: int, kind: DualSet, z: Tensor) -> None:
        if site in sites:
            found[site] = z.clone()

    with torch.no_grad():
        function(x, note)
    return found
