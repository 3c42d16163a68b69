"""The penalty on each kink in the backward pass, as a multiple of its inverse width.

Too low a one needs many updates of the multipliers, and too high a one drowns T's curvature in
rounding. So it is set against the curvature that the kink has to hold.
"""

from functools import cache, partial

import torch
from torch import Tensor

from .._kinks.arguments import KinkArguments
from .._kinks.sets import DualSet
from .._kinks.treatments import ProxMap, Selection
from .._linalg.vectors import finite_or, first_positive
from .._problem.autodiff import gradients
from .._problem.convex import ConvexFunction
from .._problem.model import Model
from .._problem.upstream import leaf
from .kink_multipliers import AtSolution

_ABOVE_OWN = 30
_ALIKE = 5  # a spread of units that changes the penalty too little to matter


class _Unpenalised(AtSolution):
    """The gradient at a kink's handle is the weight with which that kink counts."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection, {})
        self.handles: dict[str, Tensor] = {}

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        self.sharpness[site] = torch.zeros_like(z)
        handle = self.handles[site] = leaf(torch.zeros_like(z[..., 0]))
        return super()._support(site, kind, z, dual, width) + handle

    def _subgradient(
        self, site: str, prox: ProxMap, x: Tensor, dual: Tensor | float, step: Tensor
    ) -> Tensor:
        self.sharpness[site] = torch.zeros_like(x)
        return 0 * x


def kink_penalties(
    model: Model,
    potentials: list[ConvexFunction],
    x: Tensor,
    weights: Tensor,
    selection: Selection,
    shift: Tensor | None,
) -> dict[str, Tensor]:
    """By site. `model` is matrix-free, and `shift` is a diagonal that is added to its Jacobian."""
    at = model.evaluate(x, _Unpenalised(selection))
    curvature = finite_or(model.linearise(at, weights).hessian.sizes(torch.ones_like(x)))
    curvature = curvature if shift is None else curvature + shift
    most, least = curvature.amax(-1), 0 if shift is None else shift.amax(-1)
    usual = torch.full_like(most, model.eps**-0.4)  # two updates then leave only rounding
    # Rounding acts along the softest direction, which may have no more curvature than the shift.
    stiffness = usual * first_positive(least / most).sqrt() * most

    assert isinstance(at.treatment, _Unpenalised)
    shapes, widths = at.treatment.sharpness, selection.widths
    if x.is_cpu and not most.any():  # as in a linear program, the kinks have nothing to outweigh
        return {site: usual[0].expand_as(shape) for site, shape in shapes.items()}

    pairs = zip(model.structure.rows, model.structure.split(weights), strict=True)
    curved = [(part.call, share) for part, share in pairs if not part.is_affine]
    weighted = [*curved, *((function.pieces, x.new_ones(len(x), 1)) for function in potentials)]
    functions = [function for function, _ in weighted]
    with torch.enable_grad():
        here = _Unpenalised(selection)
        outputs = [function(x, here) for function in functions]
    seeds = [seed for _, seed in weighted]
    counts = gradients(outputs, list(here.handles.values()), seeds) if here.handles else ()
    arguments = cache(partial(KinkArguments, functions, x))

    def squared_slopes(unit: Tensor) -> dict[str, Tensor]:
        """Of each kink's argument, with the variables in this unit."""
        if not here.handles:
            return {}
        span = first_positive(x.abs().amax(-1, True)) / unit.amax(-1, True)
        first, second = (arguments().slopes(span * unit, draw) for draw in (0, 1))
        slopes = {site: torch.cat([first[site], second[site]], -1) for site in here.handles}
        return {
            site: (one / span[..., None]).square().mean(-1, True) for site, one in slopes.items()
        }

    # That is all for a prox, whose argument is x itself.
    found = {site: first_positive(stiffness * widths[site], usual)[:, None] for site in shapes}
    # The penalty must outweigh the curvature of the kink's own variables, and need not outweigh
    # the largest curvature by more.
    softness = first_positive(most[:, None] / curvature).sqrt()
    by_own = by_largest = squared_slopes(torch.ones_like(x))
    if not (x.is_cpu and (softness < _ALIKE).all()):
        by_own = squared_slopes(softness)
    for site, count in zip(here.handles, counts, strict=True):
        count = x.new_zeros(()) if count is None else count.abs()[..., None]
        wanted, default = (stiffness * widths[site])[:, None, None], usual[:, None, None]
        needed = first_positive(wanted / (count * by_own[site]), default)
        enough = first_positive(wanted / (count * by_largest[site]), default)
        found[site] = default.minimum(enough).maximum(needed)
        if not here.kinds[site].is_polyhedral:  # its own curvature is about its inverse width
            found[site] = found[site].clamp(min=_ABOVE_OWN)
    return {site: found[site].expand_as(shapes[site]) for site in shapes}
