"""The checked problem that the loop, the oracles and the gradient work on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, choose, finite_or, largest, norm
from .autodiff import for_each, leaf, pull, row_norms
from .calls import Frame
from .constraint import Constraint, concatenate
from .equality import Equality, Projector
from .operator import Operator

MOST_EXACT_SLOPES = 200  # variables; beyond this, probes cost less than the Jacobian


@dataclass(eq=False)
class Problem:
    """What an oracle may use: `anchor`, `slater`, `operator`, `pieces`, `direction`, `correct`.

    Points are (batch, n), or (candidates, batch, n), whatever the shape of the user's x0.
    """

    frame: Frame
    parts: Operator
    constraint: Constraint
    equality: Equality | None
    anchor: Tensor
    slater: Tensor
    metric: Tensor | None  # the weights of the inner product, (1 or batch, n)
    unit: Tensor | None  # a size for each variable that balances the problem; None means ones
    status: Tensor  # nonzero for an instance that failed before the loop
    # For a set with no interior: the violation accepted per unit length, and a least length.
    allowance: tuple[Tensor, Tensor] | None = None
    notes: list[str] = field(default_factory=list)
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def eps(self) -> float:
        return torch.finfo(self.anchor.dtype).eps

    def with_changes(self, **changes: Any) -> "Problem":
        """A copy that forgets what it had worked out."""
        return replace(self, cache={}, **changes)

    def failing(self, mask: Tensor, status: int) -> None:
        self.status = self.status.masked_fill(mask & (self.status == 0), status)

    def operator(self, y: Tensor) -> Tensor:
        """Some v in T(y), in the form for which <v, d> is the plain dot product."""
        return self.parts.element(y).value

    def pieces(self, y: Tensor) -> Tensor:
        """The pieces of the constraint, (..., m)."""
        return self.constraint.pieces(y)

    def direction(self, gradient: Tensor) -> Tensor:
        """The vector that represents `gradient` in the inner product, within the equalities."""
        if self.equality is not None:
            gradient = self.projector.tangent(gradient)
        return gradient if self.metric is None else gradient / self.metric

    def correct(self, y: Tensor) -> Tensor:
        """Move y towards the Slater point until the user's own function calls it feasible."""
        y = choose(all_finite(y), y, self.slater.expand_as(y))
        if self.equality is not None:
            y = self.balanced_projector.onto_set(y)
        if not self.constraint.count:
            return y
        for attempt in range(28):
            outside = self._outside(y)
            if not outside.any():
                return y
            excess = self._excess(y)
            share = torch.where(excess <= 0, 0, excess / (excess - self._slater_excess))
            # The paper's share reaches the boundary only on paper, so each attempt adds to it.
            share = finite_or(share, 0.5).amax(-1) + self.eps * 4 ** (attempt + 1)
            y = choose(outside, torch.lerp(y, self.slater, share.clamp(0, 1)[..., None]), y)
        return choose(self._outside(y), self.slater.expand_as(y), y)

    def _excess(self, y: Tensor) -> Tensor:
        if self.allowance is None:
            return self.pieces(y)
        rate, least = self.allowance
        return self.pieces(y) - rate * torch.maximum(self.size(y), least)[..., None]

    def _outside(self, y: Tensor) -> Tensor:
        inside = self.constraint.outputs(y).amax(-1) <= 0
        if self.allowance is not None:
            inside |= self.thin & (self._excess(y).amax(-1) <= 0)
        return ~inside & (self.status == 0)

    @cached_property
    def _slater_excess(self) -> Tensor:
        return self._excess(self.slater)

    @cached_property
    def thin(self) -> Tensor:
        """Per instance: whether the set has no interior."""
        if self.allowance is None:
            return torch.zeros_like(self.status, dtype=torch.bool)
        return self.allowance[0].amax(-1) > 0

    def slopes(self, y: Tensor) -> Tensor:
        """About the norm of each piece's gradient, in balanced units."""
        if not self.constraint.count:
            return y.new_zeros(len(y), 0)
        if "slopes" in self.cache:
            return self.cache["slopes"]
        members = self.constraint.members
        if y.shape[-1] <= MOST_EXACT_SLOPES and all(m.offers("dense_jacobian") for m in members):
            unit = 1 if self.unit is None else self.unit[:, None]
            rows = [norm(member.offered_matrix("dense_jacobian", y) * unit) for member in members]
            slopes = finite_or(concatenate([part.expand(len(y), -1) for part in rows], y))
        else:
            with torch.enable_grad():
                x = leaf(y)
                slopes = finite_or(row_norms(self.pieces(x), x, self.unit))
        if self.constraint.is_affine:
            self.cache["slopes"] = slopes
        return slopes

    def gradients(self, y: Tensor, index: Tensor) -> Tensor:
        """Subgradients (batch, k, n) at y of the pieces `index` (batch, k)."""
        with torch.enable_grad():
            x = leaf(y)
            chosen = self.pieces(x).gather(-1, index)
            seeds = torch.eye(index.shape[-1], dtype=y.dtype, device=y.device)[:, None]
            rows = for_each(lambda seed: pull([chosen], x, [seed]), seeds.expand(-1, len(y), -1))
        return rows.transpose(0, 1)

    def size(self, x: Tensor) -> Tensor:
        """The length of a point or a step, in balanced units."""
        return norm(x if self.unit is None else x / self.unit)

    def strength(self, gradient: Tensor) -> Tensor:
        """The length of a gradient, in balanced units."""
        return norm(gradient if self.unit is None else gradient * self.unit)

    def distance(self, x: Tensor) -> Tensor:
        """The norm of the user's inner product."""
        return norm(x if self.metric is None else x * self.metric.sqrt())

    def dual_norm(self, gradient: Tensor) -> Tensor:
        return norm(gradient if self.metric is None else gradient * self.metric.rsqrt())

    @cached_property
    def depth(self) -> Tensor:
        """About the distance from the Slater point to the boundary."""
        room = -self._slater_excess / self.slopes(self.slater)
        return -largest(-room.nan_to_num(torch.inf, torch.inf), -torch.inf)

    @cached_property
    def projector(self) -> Projector:
        """For the equalities, in the user's inner product."""
        assert self.equality is not None
        scale = torch.ones_like(self.anchor[:1]) if self.metric is None else self.metric.rsqrt()
        return Projector(self.equality, scale)

    @cached_property
    def balanced_projector(self) -> Projector:
        assert self.equality is not None
        return self.projector if self.unit is None else Projector(self.equality, self.unit)
