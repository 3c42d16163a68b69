"""Kinks that the function is flat in, as that of relu(z) is in relu(z)^2 at zero.

Such a kink exerts no force, so its multiplier is arbitrary and it holds nothing. The second
derivative needs the multiplier all the same, and every such kink must give it from the same side.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._fspa.oracle import KKTPoint
from .._kinks.sets import ABS, MAX, RELU
from .._kinks.treatments import Selection
from .._linalg.probing import nearby
from .._linalg.vectors import first_positive
from .._problem.autodiff import gradients
from .._problem.problem import Problem
from .._problem.upstream import leaf
from .ties import lagrangian

_FLAT = 0.1  # of the slope that the function has in a kink once that is raised a little


def off_seams(
    problem: Problem, point: KKTPoint, noise: Tensor
) -> tuple[KKTPoint, dict[str, Tensor]]:
    """The point with those kinks' multipliers from one side; and by site, which they are."""
    selection, rise = point.selection, noise.to(point.x.dtype)[:, None] ** 0.5
    seen = lagrangian(problem, point, point.x, {})[2]
    sites = [site for site in seen.recorded if seen.kinds[site] in (ABS, RELU, MAX)]
    if not sites:
        return point, {}

    def slopes(share: float) -> list[Tensor]:
        levels = (share * rise * selection.widths[site][:, None] for site in sites)
        handles = [
            leaf(level.expand(seen.recorded[site].shape[:2]))
            for site, level in zip(sites, levels, strict=True)
        ]
        with torch.enable_grad():
            total = lagrangian(problem, point, point.x, dict(zip(sites, handles, strict=True)))[1]
        found = gradients([total], handles, [torch.ones_like(total)])
        return [
            0 * handle if one is None else one for one, handle in zip(found, handles, strict=True)
        ]

    pairs = zip(sites, slopes(0), slopes(1), strict=True)
    flat = {site: here.abs() < _FLAT * raised for site, here, raised in pairs}
    if not any(mask.any() for mask in flat.values()):
        return point, {}
    reach = rise.square() * first_positive(point.x.abs().amax(-1, True))
    beside, duals = lagrangian(problem, point, nearby(point.x, reach), {})[2], {}
    for site, mask in flat.items():
        kind = seen.kinds[site]
        z = kind.centre(beside.recorded[site].detach())
        vertex = kind.project(z.sign() * 2) if z.shape[-1] == 1 else _largest_alone(z)
        duals[site] = vertex.where(mask[..., None], selection.duals.get(site, 0.0))
    return replace(point, selection=Selection(selection.duals | duals, selection.widths)), flat


def _largest_alone(z: Tensor) -> Tensor:
    return torch.zeros_like(z).scatter_(-1, z.argmax(-1, keepdim=True), 1)
