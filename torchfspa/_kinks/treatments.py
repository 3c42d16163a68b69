"""Ways to pick an element of a set-valued map: at a kink, or from a prox.

A `Selection` names the element wanted. A treatment evaluates the problem with it, either
exactly or smoothed for the method of multipliers. `_gradient/kink_multipliers.py` differentiates
the exact one's equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.vectors import choose, dot
from .sets import MAX, DualSet

ProxMap = Callable[[Tensor, Tensor], Tensor]
_FAR_BELOW = -1e18  # stands in for a piece at minus infinity, so that 0 * piece is 0


@dataclass
class Selection:
    """By site: the dual element, and the change of the argument that moves it by one."""

    duals: dict[str, Tensor] = field(default_factory=dict)
    widths: dict[str, Tensor] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.widths)

    def where(self, mask: Tensor, other: "Selection") -> "Selection":
        """Per instance: this selection where `mask` holds, and `other` elsewhere."""
        return Selection(
            _merge(mask, self.duals, other.duals), _merge(mask, self.widths, other.widths)
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Selection":
        return Selection(
            {site: function(dual) for site, dual in self.duals.items()},
            {site: function(width) for site, width in self.widths.items()},
        )


def _merge(mask: Tensor, new: dict[str, Tensor], old: dict[str, Tensor]) -> dict[str, Tensor]:
    return old | {site: choose(mask, value, old.get(site, 0.0)) for site, value in new.items()}


class Treatment:
    """Leaves every kink as it is, and records the arguments."""

    def __init__(self, selection: Selection | None = None) -> None:
        self.selection = selection or Selection()
        self.arguments: dict[str, Tensor] = {}
        self.kinds: dict[str, DualSet] = {}
        self.found = Selection(widths=self.selection.widths)
        self.resolved: dict[str, Tensor] = {}  # by prox: the point whose subgradient was found

    def kink(self, site: str, kind: DualSet, z: Tensor) -> Tensor | None:
        self.arguments[site] = z.detach()
        self.kinds[site] = kind
        if site not in self.selection.widths:
            return None
        if kind is MAX:
            z = z.clamp(min=_FAR_BELOW)
        width = self.selection.widths[site][:, None, None]
        return self._support(site, kind, z, self.selection.duals.get(site, 0.0), width)

    def prox(self, site: str, prox: ProxMap, x: Tensor) -> Tensor | None:
        if site not in self.selection.widths:
            return None
        step = self.selection.widths[site][..., None]
        return self._subgradient(site, prox, x, self.selection.duals.get(site, 0.0), step)

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        """<p, z> for a p in the set: a linear minorant, so its gradient gives a valid cut."""
        p = self.found.duals[site] = kind.project(dual + z.detach() / width)
        return dot(p, z)

    def _subgradient(
        self, site: str, prox: ProxMap, x: Tensor, dual: Tensor | float, step: Tensor
    ) -> Tensor:
        point = prox(x + step * dual, step)
        value = dual + (x - point) / step
        self.found.duals[site], self.resolved[site] = value.detach(), point.detach()
        return value


class Smoothed(Treatment):
    """Moreau envelopes centred on the selection, as in the method of multipliers."""

    def __init__(self, selection: Selection, sharpness: Tensor) -> None:
        super().__init__(selection)
        self._sharpness = sharpness

    def _support(
        self, site: str, kind: DualSet, z: Tensor, dual: Tensor | float, width: Tensor
    ) -> Tensor:
        width = width / self._sharpness[:, None, None]
        p = kind.project(dual + z / width)
        chosen = self.found.duals[site] = p.detach()
        envelope = dot(chosen, z) - (width * (chosen - dual).square()).sum(-1) / 2
        return envelope + _curvature(p, z)

    def _subgradient(
        self, site: str, prox: ProxMap, x: Tensor, dual: Tensor | float, step: Tensor
    ) -> Tensor:
        return super()._subgradient(site, prox, x, dual, step / self._sharpness[:, None])


def complementary(kind: DualSet, point: Tensor) -> tuple[Tensor, Tensor]:
    """The point as an element of the set plus an argument that selects it, zero along its ties."""
    point = kind.centre(point)
    chosen = kind.project(point)
    exact = kind.centre(point - chosen)
    return chosen, exact.masked_fill(
        exact.abs() < ULPS_OF_FUNCTION * torch.finfo(point.dtype).eps, 0
    )


def _curvature(p: Tensor, z: Tensor) -> Tensor:
    """Zero, with zero gradient, and with the derivative of p as its Hessian."""
    return dot(p - p.detach(), z - z.detach()) / 2
