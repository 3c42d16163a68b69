"""One point of the Tikhonov path as a problem of its own, with the scales to measure it by."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Smoothed, Treatment
from .._linalg.vectors import choose, finite_or, norm, probes, ratio
from .._method.oracle import Iterate
from .._method.residual import gauge
from .model import Evaluation, Model
from .system import System, Terms


@dataclass
class Point:
    z: Tensor
    weights: Tensor
    selection: Selection
    error: Tensor

    def where(self, mask: Tensor, other: "Point") -> "Point":
        return Point(
            choose(mask, self.z, other.z),
            choose(mask, self.weights, other.weights),
            self.selection.where(mask, other.selection),
            torch.where(mask, self.error, other.error),
        )

    def or_better(self, other: "Point", among: Tensor) -> "Point":
        return other.where(among & (other.error < self.error), self)


class Scales:
    """The sizes that make thresholds independent of units, measured at one point."""

    lipschitz: Tensor  # the typical size of the single-valued part's derivative
    reach: Tensor

    def __init__(self, model: Model, at: Evaluation, earlier: "Scales | None" = None) -> None:
        problem, self.z = model.problem, at.z
        count = len(problem.parts.fields)
        smooth = (
            sum(at.fields[:count], torch.zeros_like(at.z)) if problem.parts.proxes else at.field
        ).detach()
        smooth = smooth if model.unit is None else smooth / model.unit
        sizes = gauge(problem, model.to_y(at.z), smooth, smooth.abs())
        self.length, self.force = sizes.length, sizes.force
        known = problem.parts.is_affine
        slope = self.lipschitz = earlier.lipschitz if earlier and known else at.stiffness(count)
        push = finite_or(torch.maximum(sizes.force, sizes.spread))
        self.push = push  # the force, with subgradients at their full size
        # How far the solution may be, for as long as the point is too near the origin to tell.
        self.reach = _reach(model, push, slope) if earlier is None else earlier.reach
        self.span = torch.maximum(self.length, self.reach)
        stiffness = torch.maximum(slope, push / self.span)
        self.stiffness = torch.where(stiffness > 0, stiffness, 1)
        slopes = model.slopes(at.z + self._nudge(0.01) if model.has_kinks else at.z)
        # A piece that is flat here, as a ball is at its centre, still has to reach zero somewhere.
        slopes = torch.maximum(
            slopes, finite_or(at.rows.detach().abs() / (1e3 * self.span[:, None]))
        )
        self.slopes = torch.where(slopes > 0, slopes, 1)
        self.lengths = (
            self.slopes * self.length[:, None]
        )  # the change of each row over the point's length
        inequality = (
            ~(model.is_equality | problem.thin[:, None])
            if problem.equality or problem.allowance
            else 1
        )
        self.margin = self.lengths * inequality * (4 * model.eps)

    @staticmethod
    def near(model: Model, at: Evaluation, live: Tensor) -> "Scales":
        """The latest scales, measured again if the point has moved far since."""
        scales = model.cache.get("scales")
        if scales is None or ((norm(at.z - scales.z) > 0.5 * scales.length) & live).any():
            scales = model.cache["scales"] = Scales(model, at, scales)
        return scales

    def _nudge(self, share: float) -> Tensor:
        n = self.z.shape[-1]
        return probes(1, n, self.z)[0] * (share * self.span[:, None] / n**0.5)

    def widths(self, model: Model) -> dict[str, Tensor]:
        """For each kink, how much its argument changes over a move as long as the point."""
        widths = {}
        here, there = Treatment(), Treatment()
        if model.has_kinks:
            model.evaluate(self.z, here)
            model.evaluate(self.z + self._nudge(1e-2), there)
        for site, argument in here.arguments.items():
            change = finite_or(there.arguments.get(site, argument) - argument).flatten(1)
            width = 1e2 * norm(change) / change.shape[-1] ** 0.5
            widths[site] = torch.where(width > 0, width, 1)
        step = 1 / self.stiffness
        step = step if model.unit is None else step * model.unit.log().mean(-1).exp().square()
        return widths | {part.name: step for part in model.problem.parts.proxes}

    def compliance(self, softness: Tensor | float) -> Tensor:
        return softness * self.slopes.square() / self.stiffness[:, None]


def _reach(model: Model, push: Tensor, slope: Tensor) -> Tensor:
    problem = model.problem
    room = (problem.depth * problem.anchor.shape[-1] ** 0.5).masked_fill(problem.thin, torch.inf)
    reach = torch.minimum(push / slope, room)
    for fallback in (room, problem.size(problem.slater), problem.size(problem.anchor), 1):
        usable = (reach > 0) & (reach < model.eps**-2)
        if usable.all():
            break
        reach = torch.where(usable, reach, fallback)
    return reach


class Subproblem:
    """The variational inequality for T + shift (z - centre), to be solved to `target`."""

    def __init__(
        self,
        model: Model,
        scales: Scales,
        shift: Tensor | None,
        centre: Tensor,
        target: Tensor,
        state: Iterate,
    ) -> None:
        self.model, self.scales, self.shift, self.centre = model, scales, shift, centre
        self.target, self.state = target, state
        self._widths = scales.widths(model) if model.mostly_smooth and model.has_kinks else {}

    def evaluate(self, z: Tensor) -> tuple[Evaluation, Selection]:
        """Without smoothing, but for what keeps a norm's derivatives finite at zero."""
        if not self._widths:
            return self.model.evaluate(z), Selection()
        treatment = Smoothed(
            Selection(widths=self._widths), torch.full_like(z[:, 0], 1 / self.model.eps)
        )
        return self.model.evaluate(z, treatment), treatment.found

    def follow(self, at: Evaluation, live: Tensor) -> None:
        self.scales = Scales.near(self.model, at, live)

    def stationarity(self, at: Evaluation, weights: Tensor) -> Tensor:
        total = at.field.detach() + self.model.gradient(at, weights)
        return total if self.shift is None else total + self.shift * (at.z - self.centre)

    def rows(self, at: Evaluation) -> Tensor:
        """Tightened by their rounding error, so that a solution needs no Slater correction."""
        return at.rows.detach() + self.scales.margin

    def error(self, stationarity: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        scales = self.scales
        distance = rows / scales.lengths
        pressure = ratio(weights * scales.slopes, scales.force[:, None])
        mismatch = self.model.by_kind(distance, torch.maximum(distance, -pressure))
        error = torch.maximum(ratio(norm(stationarity), scales.force), norm(mismatch))
        return finite_or(error, torch.inf)

    def terms(
        self, compliance: Tensor, live: Tensor, stable: bool, damping: Tensor | None = None
    ) -> Terms:
        shift = self.shift
        if damping is not None:
            shift = damping[:, None] if shift is None else shift + damping[:, None]
        return Terms(shift, compliance, self.scales.stiffness, self.scales.slopes, live, stable)

    def report(self, error: Tensor, live: Tensor, system: System, **figures: Tensor) -> None:
        self.state.report(
            residual=choose(live, error, 0), krylov_products=system.products, **figures
        )
        if system.struggled and self.model.may_be_dense:
            self.model.dense = True
