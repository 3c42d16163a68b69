"""The checked problem that the loop, the oracles and the gradient work on."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_SUM, Precision, precision_of
from .._linalg.probing import nearby
from .._linalg.vectors import all_finite, choose, finite_or, for_each, largest, norm
from .autodiff import vjp
from .calls import UserFunction
from .constraint import Constraint
from .convex import ConvexFunction
from .equality import Equality, Projector
from .findings import Findings, Interior
from .frame import Frame
from .operator import Operator
from .structure import Structure
from .upstream import leaf


@dataclass(frozen=True, eq=False)
class Problem:
    """What an oracle may use: `anchor`, `slater`, `operator`, `pieces`, `direction`, `correct`.

    Points are (batch, n), or (candidates, batch, n), whatever the shape of the user's x0.

    Attributes:
        anchor: x0, with one flat batch dimension.
        slater: A strictly feasible point, which is searched for when it is first read.
    """

    frame: Frame
    parts: Operator
    constraint: Constraint
    equality: Equality | None
    structure: Structure
    anchor: Tensor
    start: Tensor  # within the bounds, and the operator is finite there
    metric: Tensor | None  # the weights of the inner product, (1 or batch, n)
    search: Callable[["Problem"], Interior]
    findings: Findings
    given_slater: Tensor | None = None
    start_value: Tensor | None = None  # of the single-valued parts at the start, if it is at hand
    start_sizes: Tensor = None  # type: ignore[assignment]  # of the operator's entries there

    @cached_property
    def precision(self) -> Precision:
        return precision_of(self.anchor.dtype)

    @property
    def eps(self) -> float:
        return self.precision.eps

    @property
    def status(self) -> Tensor:
        return self.findings.status

    @cached_property
    def functions(self) -> tuple[UserFunction, ...]:
        equalities = self.equality.blocks if self.equality else ()
        of_equalities = (block.function for block in equalities if block.function)
        return (*self.parts.functions, *self.constraint.members, *of_equalities)

    @cached_property
    def start_force(self) -> Tensor:
        return self.start_sizes.amax(-1)

    @property
    def kink_count(self) -> int:
        functions = (*self.constraint.members, *self.parts.potentials)
        return len(self.parts.proxes) + sum(len(function.kinks) for function in functions)

    @cached_property
    def unseen_kinks(self) -> list[ConvexFunction]:
        """The functions that may have kinks which tracing does not know."""
        functions = (*self.constraint.members, *self.parts.gradients, *self.parts.potentials)
        return [one for one in functions if not one.is_declared and one.may_hide_kinks(self.start)]

    def out_of_time(self) -> bool:
        return time.monotonic() >= self.findings.deadline

    @property
    def interior(self) -> Interior:
        """Searched for when it is first needed, which for most solves is never."""
        if self.findings.interior is None:
            self.findings.interior = self.search(self)
        return self.findings.interior

    @property
    def slater(self) -> Tensor:
        return self.interior.point

    def operator(self, y: Tensor) -> Tensor:
        """Some v in T(y), in the form for which `<v, d>` is the plain dot product."""
        value, pinned = self.parts.element(y).value, self.structure.pinned
        return value if pinned is None else value.masked_fill(pinned, 0)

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
        y = choose(all_finite(y), y, self.start.expand_as(y))
        if self.equality is None:
            return self.into_set(self.structure.bounds.clip(y))
        return self.into_set(self.projector.onto_set(y))

    def into_set(self, y: Tensor) -> Tensor:
        """`correct`, for a finite point that already satisfies the equalities."""
        if not self.constraint.count or (self.constraint.outputs(y).amax() <= 0):
            return y
        if not self._outside(y).any():
            return y
        interior = self.interior
        room = self._excess(interior.point)
        attempts = math.ceil(math.log(1 / self.eps, 4)) + 2  # until the added share is one
        for attempt in range(attempts):
            outside = self._outside(y)
            if not outside.any():
                return y
            excess = self._excess(y)
            share = torch.where(excess <= 0, 0, excess / (excess - room))
            # The paper's share reaches the boundary only on paper, so each attempt adds to it.
            share = (finite_or(share, 0.5).amax(-1) + self.eps * 4 ** (attempt + 1))[..., None]
            moved = torch.lerp(y, interior.point, share.clamp(0, 1))
            y = choose(outside, moved, y)
        return choose(self._outside(y), interior.point.expand_as(y), y)

    def _excess(self, y: Tensor) -> Tensor:
        allowance = self.interior.allowance
        return self.pieces(y) if allowance is None else self.pieces(y) - allowance

    def _outside(self, y: Tensor) -> Tensor:
        outside = ~(self.constraint.outputs(y).amax(-1) <= 0) & (self.status == 0)
        interior = self.findings.interior
        if interior is None:
            return outside
        if interior.allowance is not None:
            outside &= ~(self.thin & (self._excess(y).amax(-1) <= 0))
        return outside & interior.is_usable

    @property
    def thin(self) -> Tensor:
        """Per instance: whether the set is known to have no interior."""
        interior = self.findings.interior
        if interior is None or interior.allowance is None:
            return torch.zeros_like(self.status, dtype=torch.bool)
        return interior.allowance.amax(-1) > 0

    def slopes(self, y: Tensor) -> Tensor:
        """About the norm of each piece's gradient."""
        size = y.abs().amax(-1, keepdim=True)
        step = self.precision.difference * torch.where(size > 0, size, 1)
        here = self.pieces(y)
        # A large offset would swallow a short step, so the step grows until every piece shows it.
        slopes = torch.zeros_like(here)
        for growth in (1, self.precision.difference**-1, self.precision.difference**-2):
            points = (nearby(y, growth * step, draw) for draw in range(3))
            changes = torch.stack([self.pieces(point) - here for point in points])
            found = finite_or(changes.square().mean(0).sqrt())
            found = found * (found > ULPS_OF_SUM * self.eps * here.abs()) / (growth * step)
            slopes = torch.where(slopes > 0, slopes, found)
            if (slopes > 0).all():
                break
        return slopes

    def gradients(self, y: Tensor, index: Tensor) -> Tensor:
        """Subgradients (batch, k, n) at y of the pieces `index` (batch, k)."""
        with torch.enable_grad():
            x = leaf(y)
            chosen = self.pieces(x).gather(-1, index)
            seeds = torch.eye(index.shape[-1], dtype=y.dtype, device=y.device)[:, None]
            rows = for_each(lambda seed: vjp([chosen], x, [seed]), seeds.expand(-1, len(y), -1))
        return rows.transpose(0, 1)

    def distance(self, x: Tensor) -> Tensor:
        """The norm of the user's inner product."""
        return norm(x if self.metric is None else x * self.metric.sqrt())

    def dual_norm(self, gradient: Tensor) -> Tensor:
        return norm(gradient if self.metric is None else gradient * self.metric.rsqrt())

    @cached_property
    def depth(self) -> Tensor:
        """About the distance from the Slater point to the boundary."""
        room = -self._excess(self.slater) / self.slopes(self.slater)
        return -largest(-room.nan_to_num(torch.inf, torch.inf), -torch.inf)

    @cached_property
    def projector(self) -> Projector:
        """For the equalities, in the user's inner product."""
        assert self.equality is not None
        scale = torch.ones_like(self.anchor[:1]) if self.metric is None else self.metric.rsqrt()
        return Projector(self.equality, scale, len(self.anchor))
