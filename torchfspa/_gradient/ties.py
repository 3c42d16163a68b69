"""How sharp each kink must be made for the gradient.

A tie is held by a spring. A soft one gives way to the curvature around it, and a stiff one drowns
that curvature in rounding, so each is set against what it has to hold. What the springs still
give is removed afterwards, by the method of multipliers in `inverse.py`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kinks.sets import DualSet
from .._kinks.treatments import Pinned, ProxMap, Selection, Treatment, complementary
from .._linalg.vectors import finite_or, first_positive, probes, ratio
from .._problem.autodiff import gradients, leaf
from .._problem.convex import ConvexFunction
from .._problem.model import Model

# A spring's stiffness over the curvature around it. Ties in a chain give way together, so it is
# above the square root of 1 / eps.
_EXCESS = {torch.float64: 1e9, torch.float32: 1e3}
_ULPS = 100
_MOVE = 1e-4  # of the point's size, to measure the slopes of the kinks' arguments


class _Untied(Pinned):
    """With no spring at all. The gradient at a handle is the weight with which its kink counts."""

    def __init__(self, selection: Selection, usual: Tensor) -> None:
        super().__init__(selection, {})
        self._usual = usual
        self.handles: dict[str, Tensor] = {}
        self.least: dict[str, Tensor] = {}  # the sharpness that gets a kink's own curvature right

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        # A sum of eigenvalues has a curvature of its own, which a soft spring would round off.
        beyond = complementary(kind, dual + z.detach() / width)[1].abs().amax(-1, True)
        is_curved = kind.is_spectral & (beyond > 0)
        least = self.least[site] = self._usual[:, None, None] * is_curved / beyond.clamp(min=1)
        self.sharpness[site] = torch.zeros_like(least)
        handle = self.handles[site] = leaf(torch.zeros_like(z[..., 0]))
        return super()._support(site, kind, z, dual, width) + handle

    def _subgradient(
        self, site: str, prox: ProxMap, x: Tensor, dual: Tensor | float, step: Tensor
    ) -> Tensor:
        return 0 * x


def sharpness_of_ties(
    model: Model,
    potentials: list[ConvexFunction],
    x: Tensor,
    weights: Tensor,
    selection: Selection,
    shift: Tensor | None,
) -> dict[str, Tensor]:
    """By site. `model` is matrix-free, and `shift` is a diagonal that is added to its Jacobian."""
    usual = torch.full_like(x[:, 0], _EXCESS[x.dtype])
    at = model.evaluate(x, untied := _Untied(selection, usual))
    curvature = finite_or(model.linearise(at, weights).hessian.sizes(torch.ones_like(x)))
    least = 0 if shift is None else shift.amax(-1)
    curvature = curvature if shift is None else curvature + shift
    most = curvature.amax(-1)
    if x.is_cpu and not most.any():  # as in a linear program, the springs have nothing to hold
        of_kinks = {site: own.maximum(usual[:, None, None]) for site, own in untied.least.items()}
        return dict.fromkeys(selection.widths, usual) | of_kinks
    # Giving way and rounding then cause equal errors, the second along the softest direction.
    excess = usual * first_positive(least / most).sqrt()
    give = first_positive(most[:, None] / curvature).sqrt()

    def observe(point: Tensor, treatment: Treatment) -> list[Tensor]:
        rows = [part.call(point, treatment) for part in model.structure.rows if not part.is_affine]
        return rows + [function.pieces(point, treatment) for function in potentials]

    with torch.enable_grad():
        values = observe(x, here := _Untied(selection, usual))
    shares = (
        weights.split([part.count for part in model.structure.rows], -1) if weights.numel() else ()
    )
    seeds = [s for s, part in zip(shares, model.structure.rows, strict=True) if not part.is_affine]
    seeds += [torch.ones_like(value) for value in values[len(seeds) :]]
    counts = gradients(values, list(here.handles.values()), seeds) if here.handles else ()

    def slopes(unit: Tensor) -> dict[str, Tensor]:
        """Squared, for each group, with the variables in this unit."""
        step = _MOVE * first_positive(x.abs().amax(-1, True)) / unit.amax(-1, True)
        moved = [Treatment() for _ in range(2)]
        for treatment, probe in zip(moved, probes(2, x.shape[-1], x), strict=True):
            observe(x + step * unit * probe, treatment)
        return {
            site: sum(
                finite_or(one.arguments[site] - here.arguments[site]).square().mean(-1, True)
                for one in moved
            )
            / (2 * step.square()[..., None])
            for site in here.handles
        }

    # A prox's step is the inverse of its spring.
    found = {
        site: first_positive(excess * most * width, usual)
        for site, width in selection.widths.items()
    }
    plain, yielding = (slopes(unit) if here.handles else {} for unit in (torch.ones_like(x), give))
    for site, count in zip(here.handles, counts, strict=True):
        count = x.new_zeros(()) if count is None else count.abs()[..., None]
        wanted, default = (
            found[site][:, None, None] * (most > 0)[:, None, None],
            usual[:, None, None],
        )
        needed, enough = (
            first_positive(wanted / (count * slope[site]), default) for slope in (yielding, plain)
        )
        least = here.least[site] * ratio(excess, usual)[:, None, None]
        found[site] = default.minimum(enough).maximum(needed).maximum(least)
    return found


def spring_rounding(dtype: torch.dtype) -> float:
    """The share of a step that one solve with the springs in it may get wrong."""
    return _ULPS * _EXCESS[dtype] * torch.finfo(dtype).eps


def slackened(
    sharpness: dict[str, Tensor], functions: Sequence[ConvexFunction], x: Tensor, tol: float
) -> dict[str, Tensor] | None:
    """The sharpness with every spring taken out that holds only a tie, or None if none need be.

    A chain of N springs gives way N^2 times as far as one does.
    """
    kinds = {
        f"{one.name}, kink {site}": kind for one in functions for site, kind in one.kinks.items()
    }
    springs = [site for site, kind in kinds.items() if site in sharpness and not kind.is_spectral]
    longest_chain = sum(sharpness[site].shape[1] for site in springs)
    if longest_chain**2 / _EXCESS[x.dtype] <= tol:
        return None
    return sharpness | {site: torch.zeros_like(sharpness[site]) for site in springs}
