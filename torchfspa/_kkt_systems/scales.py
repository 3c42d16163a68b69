"""The units in which a KKT system is balanced. Every method and the gradient take theirs here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.forms import Diagonal
from .._linalg.vectors import finite_or, first_positive, geometric_mean, largest, ratio
from .linear import Linear
from .system import Units

_MOST_SWEEPS = 12
_BALANCED = 0.05  # every column has at least this share of the largest
_KAPPA_RANGE = 1e3  # by which the ratio of forces to lengths may differ from the size of H


@dataclass
class Scales:
    """Units for the variables and the rows, in which J is about one and H about `stiffness`."""

    units: Units
    stiffness: Tensor

    @staticmethod
    def fresh(linear: Linear, like: Tensor) -> "Scales":
        """A variable without curvature takes its unit from the rows alone.

        Left at one, its coefficients could dwarf the others', which H would make look balanced.
        """
        ones = torch.ones_like(like)
        if linear.is_implicit or not linear.rows.shape[0]:
            return Scales.of(linear, ones)
        is_flat = linear.hessian.sizes(ones, transpose=True) == 0
        if not (is_flat.any(-1) & ~is_flat.all(-1)).any():
            return Scales.of(linear, ones)
        unit = Scales.of(Linear(Diagonal(0 * ones), linear.rows), ones).units.columns
        usual = first_positive(geometric_mean(unit * ~is_flat))[:, None]
        return Scales.of(linear, (unit / usual).where(is_flat, 1))

    @staticmethod
    def of(linear: Linear, start: Tensor) -> "Scales":
        """Ruiz's equilibration, from the units `start`. It leaves the size of H free."""
        hessian, rows, unit = linear.hessian, linear.rows, start
        enough = _BALANCED**2 if linear.is_implicit else _BALANCED  # probes are noisy
        for sweep in range(_MOST_SWEEPS):
            slopes = rows.sizes(unit)
            row_unit = torch.where(slopes > 0, 1 / slopes, 0)
            own = finite_or(unit * hessian.sizes(unit, transpose=True))
            stiffness = own.amax(-1)
            share = ratio(own, stiffness[:, None])
            if slopes.shape[-1]:
                shared = unit * rows.sizes(row_unit, transpose=True)
                share = torch.maximum(share, ratio(shared, shared.amax(-1, True)))
            share = torch.where(share > 0, share, 1)
            uneven = (share < enough).any(-1, keepdim=True)
            if sweep + 1 == _MOST_SWEEPS or not uneven.any():
                break
            unit = unit * torch.where(uneven, share.rsqrt(), 1)
        return Scales(Units(unit, torch.where(slopes > 0, row_unit, 1)), stiffness)

    def length(self, x: Tensor) -> Tensor:
        """The size of a point, in these units."""
        return (x / self.units.columns).abs().amax(-1)

    def distance(self, rows: Tensor) -> Tensor:
        """How far a point would have to move to change the rows by this much."""
        return largest((rows * self.units.rows).abs())

    def push(self, force: Tensor) -> Tensor:
        """The size of a force, in these units."""
        return (force * self.units.columns).abs().amax(-1)

    def pressure(self, weights: Tensor) -> Tensor:
        """The size of the force that these multipliers exert."""
        return largest((weights / self.units.rows).abs())

    def for_ratio(self, force: Tensor, length: Tensor, shift: Tensor | None = None) -> Units:
        """Units in which forces and lengths have one size, so one regularisation suits both."""
        stiffness, kappa = self.stiffness, force / length
        within = kappa.clamp(stiffness / _KAPPA_RANGE, stiffness * _KAPPA_RANGE)
        kappa = first_positive(within * (force > 0), kappa, stiffness)
        if shift is not None:  # the pull must stay far above the regularisation
            pull = first_positive((shift * self.units.columns.square()).amax(-1))
            kappa = torch.where(stiffness > 0, kappa, kappa.clamp(pull, pull * _KAPPA_RANGE**2))
        root = kappa.sqrt()[:, None]
        return Units(self.units.columns / root, self.units.rows * root)
