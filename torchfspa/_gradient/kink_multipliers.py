"""The kinks' multipliers as unknowns of the KKT equations, so that their derivative is exact.

A kink is max <p, z> over a set, and its multiplier solves p = Proj(p + z / w) for any w > 0. That
is the update of the method of multipliers, which the solve uses too. With q for the change of p,
the linearised equations are

    K step + J' dual + B q = top        K holds the penalty's curvature, Proj' / w
    J step                 = bottom
    G step           + R q = wanted     R = Proj' - I

The first two rows are solved with q held, and q is then updated by the error of the third. The
penalty 1 / w sets how fast that converges, and has no effect on the answer.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._kinks.sets import DualSet
from .._kinks.treatments import ProxMap, Selection, Treatment, complementary
from .._kkt_systems.equations import Solved
from .._linalg.anderson import DEPTH, Anderson
from .._linalg.refinement import Passes, refine
from .._linalg.vectors import dot, finite_or, norm, ratio
from .._problem.jacobians import products
from .._problem.products import TrueProducts
from .adjoint import Adjoint

_KEPT_ON_PATH = 1e-3  # of a step; a tolerance on less than this would be below its rounding
_SETTLED_DIGITS = 0.7  # the share of a type's digits to settle; the rest may be rounding
_NOISE = 3


class AtSolution(Treatment):
    """The envelopes of the method of multipliers, at a point where its update changes nothing.

    `sharpness` is by site, and has the shape of that site's multiplier. `change` is zero, and
    carries the derivatives of all the multipliers, side by side.
    """

    def __init__(
        self, selection: Selection, sharpness: dict[str, Tensor], change: Tensor | None = None
    ) -> None:
        super().__init__(selection)
        self.sharpness, self._updates = sharpness, dict[str, Tensor]()
        self._changes: dict[str, Tensor] = {}
        if change is not None:
            parts = change.split([one[0].numel() for one in sharpness.values()], -1)
            pairs = zip(sharpness.items(), parts, strict=True)
            self._changes = {site: part.reshape(one.shape) for (site, one), part in pairs}

    def updates(self) -> Tensor:
        """Proj(p + z / w) - p, up to a constant, for each site that was evaluated."""
        parts = (self._updates.get(site, 0 * one) for site, one in self.sharpness.items())
        return torch.cat([part.flatten(1) for part in parts], -1)

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        # The penalty would magnify the solve's error in z, so z is first put exactly on its ties.
        chosen, exact = complementary(kind, dual + z.detach() / width)
        move, change = z - z.detach(), self._changes.get(site)
        point = (chosen + (exact + move / width) * self.sharpness[site]).nan_to_num(0)
        p = kind.project(point if change is None else point + change)
        self._updates.setdefault(site, p if change is None else p - change)
        if change is not None:  # the product below passes on only half of the change
            p = kind.project(point + 2 * change)
        envelope = dot(chosen, z) + dot(p - p.detach(), move) / 2
        if not kind.is_smooth_off_tip:
            return envelope
        # Away from its tip a norm has no tie to hold, and its own derivatives are exact.
        is_smooth = exact.any(-1, True) & z.detach().any(-1, True)
        return kind.support(z.where(is_smooth, 1)).where(is_smooth[..., 0], envelope)

    def _subgradient(
        self, site: str, prox: ProxMap, x: Tensor, dual: Tensor | float, step: Tensor
    ) -> Tensor:
        with torch.no_grad():
            chosen = super()._subgradient(site, prox, x, dual, step)
        exact, change = self.resolved[site] + (x - x.detach()), self._changes.get(site, 0.0)
        short = step / self.sharpness[site][:, :1]
        p = super()._subgradient(site, prox, exact, chosen + change, short)
        self._updates.setdefault(site, p - change)
        return p


class KinkEquations:
    """B, G and R, as autograd's products. `true` was recorded with the leaf `change`.

    On the Tikhonov path a backward step is mostly a part as long as 1 / pull, which later cancels.
    """

    def __init__(self, true: TrueProducts, updates: Tensor, change: Tensor, on_path: bool) -> None:
        self._on_path = on_path
        self._load = products(true.force, change)
        self._gap, self._own = products(updates, true.x), products(updates, change)

    def solve(
        self, adjoint: Adjoint, top: Tensor, bottom: Tensor, wanted: Tensor, transpose: bool
    ) -> tuple[Solved, Tensor]:
        """The answer, and q. Long chains of ties converge slowly, so Anderson's method helps."""
        load, gap = (self._gap, self._load) if transpose else (self._load, self._gap)
        kept_share = _KEPT_ON_PATH if self._on_path and transpose else 1.0
        first = adjoint.solve(top, bottom, transpose)
        negligible = torch.finfo(top.dtype).eps ** _SETTLED_DIGITS

        def passes(solved: Solved) -> Passes:
            q, size = torch.zeros_like(wanted), norm(solved.step)
            mixer, change = Anderson(q, DEPTH), torch.ones_like(size)
            error = finite_or(gap.apply(solved.step, transpose)) - wanted
            while True:
                q, last = mixer.next_point(q + error, error), solved.step
                solved = adjoint.solve(top - finite_or(load.apply(q, transpose)), bottom, transpose)
                size, before = size.maximum(norm(solved.step)), change
                change = finite_or(ratio(norm(solved.step - last), kept_share * size))
                is_last = change * ratio(change, before) <= negligible  # as the next would be
                yield (solved.step, solved.dual, q, solved.error), change * ~is_last
                error = gap.apply(solved.step, transpose) + self._own.apply(q, transpose)
                error = finite_or(error) - wanted

        everyone = torch.ones_like(first.error, dtype=torch.bool)
        (step, dual, q, error), change = refine(passes(first), everyone, 0, DEPTH, adjoint.tol)
        # No update can remove what the linear solve's own error makes of the step.
        error = error.maximum(change - _NOISE * error / kept_share)
        is_accurate = bool((error <= adjoint.tol).all())
        return replace(first, step=step, dual=dual, error=error, is_accurate=is_accurate), q
