"""Checks on a backward solve that do not depend on which matrices or solver it used."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._fspa.oracle import PATH_RULE, PATH_RULE_ERROR
from .._kkt_systems.linear import Linear
from .._linalg.precision import ULPS_OF_SUM
from .._linalg.probing import probes
from .._linalg.vectors import finite_or, largest, norm, ratio
from .._problem.calls import MODIFIED
from .._problem.products import TrueProducts
from .._torch.internals import unwrapped, version_of

_PATH_NOISE = 1e-6  # of a / e, which is only as accurate as the pulled point that it is taken at
_FIRST_ORDER = (1 / 3, -1, 2 / 3)  # the weights that leave only c e of the three steps


class StoredMatrices:
    """Matrices that are the user's own tensors. Only a later write could make them wrong."""

    def __init__(self, tensors: list[Tensor]) -> None:
        plain = map(unwrapped, tensors)
        self._versions = [(one, version_of(one)) for one in plain if not one.is_inference()]

    def require_unchanged(self) -> None:
        if any(version_of(tensor) != version for tensor, version in self._versions):
            raise RuntimeError(MODIFIED)


@dataclass(frozen=True)
class Check:
    """Each error is on the scale of the backward residual."""

    true: TrueProducts | None  # None where every matrix is a stored one
    stored: StoredMatrices
    fixed: Tensor  # (batch, n): the variables that bounds hold
    rigid: Tensor  # (batch, rows): the equalities and the active pieces
    give: Tensor  # (batch,): about how far a unit of force would move x
    compares_hessian: bool  # False where a stand-in was asked for
    eps: float
    tol: float

    def of_matrices(self, used: Linear, top: Tensor, step: Tensor, dual: Tensor) -> Tensor:
        """How far H' step + J' dual is from autograd's product of the user's own functions."""
        self.stored.require_unchanged()
        if self.true is None or self.true.gave(used):
            return torch.zeros_like(self.give)
        step = step if self.compares_hessian else torch.zeros_like(step)
        found = used.hessian.vjp(step)
        if dual.shape[-1]:  # a row must be right even if its own dual is zero
            size = largest(dual.abs()) + largest(top.abs())
            dual = dual + size[:, None] * probes(1, dual.shape[-1], dual)[0] * self.rigid
            found = found + used.rows.vjp(dual)
        found = finite_or(found).masked_fill(self.fixed, 0)
        mismatch = norm(self.true.vjp(step, dual).masked_fill(self.fixed, 0) - found)
        size = norm(top) + norm(found)
        if mismatch.is_cpu and not (mismatch > self.tol * size).any():
            return ratio(mismatch, size)
        # A long step, or a stiff tie, leaves a product that is mostly its own rounding.
        rounding = ULPS_OF_SUM * self.eps * norm(used.hessian.sizes(step, transpose=True))
        return ratio((mismatch - rounding).clamp(min=0), size)

    def of_rows(self, used: Linear, top: Tensor, bottom: Tensor, step: Tensor) -> Tensor:
        """How far the step is from J step = bottom, on the rigid rows."""
        if not bottom.shape[-1]:
            return torch.zeros_like(self.give)
        miss = (used.rows.apply(step) - bottom).abs()
        length = norm(step) + self.give * norm(top)
        terms = used.rows.sizes(length[:, None].expand_as(step)) + bottom.abs()
        return largest(finite_or(ratio(miss, terms)) * self.rigid)


def extrapolation_error(
    weighted_steps: list[Tensor], pulls: list[Tensor], usual: Tensor, noise: Tensor
) -> Tensor:
    """Of a gradient that is extrapolated from the pulls e, 2e and 4e.

    The steps are a / e + b + c e + d e^2, and the rule leaves b - 14 d e^2. The three steps give
    c e, and each term is taken to be smaller than the last by the same factor.

    Each step comes times its weight in the rule. `usual` is the length that one would ordinarily
    have, since b may be zero. `noise` is the error of the matrices' product, and so that of a / e.
    """
    steps = finite_or(torch.stack(weighted_steps))
    pairs = zip(_FIRST_ORDER, PATH_RULE, strict=True)
    shares = steps.new_tensor([wanted / given for wanted, (_, given) in pairs])[:, None, None]
    limit, first_order = norm(steps.sum(0)), norm((shares * steps).sum(0))
    first_order = (first_order - noise.clamp(min=_PATH_NOISE) * norm(steps[0])).clamp(min=0)
    error = PATH_RULE_ERROR * ratio(first_order, limit + usual).square()
    # Where the oracle missed a point, the pulls are not the rule's, and nothing has cancelled.
    return error.masked_fill(pulls[-1] < PATH_RULE[-1][0] * pulls[0], 1)
