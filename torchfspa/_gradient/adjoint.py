"""The backward solve: the transposed KKT system, refined until its true residual is small."""

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, choose, finite_or, norm, ratio
from .._method.options import Options
from .._newton.linearise import is_definite, linearise
from .._newton.model import Evaluation, Model
from .._newton.subproblem import Scales
from .._newton.system import System, Terms

_MOST_REFINEMENTS = 20


class Adjoint:
    """Built in the forward pass, so that later changes to the user's tensors cannot affect it."""

    def __init__(
        self,
        model: Model,
        at: Evaluation,
        weights: Tensor,
        scales: Scales,
        ok: Tensor,
        options: Options,
    ) -> None:
        self.model, self._scales, self._ok = model, scales, ok
        self.tol = options.backward_tolerance(at.z.dtype)
        if options.gradient == "one_step":
            at, self._definite = _without_jacobian(model, at, scales), ok
        else:
            self._definite = is_definite(model, at)
        self._at, self._weights = at, weights
        self._linear = linearise(model, at, weights)
        self._compliance = self._row_compliance(options)

    def _row_compliance(self, options: Options) -> Tensor:
        """Zero for a row that holds the solution, infinite for one that does not."""
        model, scales = self.model, self._scales
        pressure = ratio(self._weights * scales.slopes, scales.force[:, None])
        distance = self._at.rows.detach().abs() / (scales.slopes * scales.span[:, None])
        if options.gradient != "smoothed":
            active = model.is_equality | (pressure > distance.clamp(min=model.eps**0.6))
            return torch.full_like(distance, torch.inf).masked_fill(active, 0)
        # The pair with the same difference and the product smoothing^2, as on a central path.
        difference = (pressure - distance) * self._at.z.shape[-1] ** 0.5
        softness = (-2 * torch.asinh(difference / (2 * options.smoothing))).exp()
        compliance = softness * scales.slopes.square() * ratio(scales.span, scales.force)[:, None]
        return compliance.masked_fill(model.is_equality, 0)

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The adjoints of the stationarity and of the rows, and the relative residual."""
        finite = all_finite(gradient)
        rhs = choose(self._ok & finite, gradient, 0)
        size = rhs.abs().amax(-1, keepdim=True)
        rhs, todo = ratio(rhs, size), size[:, 0] > 0
        step, dual = torch.zeros_like(rhs), torch.zeros_like(self._compliance)
        error = torch.full_like(size[:, 0], torch.inf).masked_fill(~todo, 0)
        for attempt in ("plain", "singular", "dense"):
            live = todo & self._definite if attempt == "plain" else ~(error <= self.tol)
            if not live.any():
                continue
            if attempt == "dense":
                if self.model.dense or not self.model.may_be_dense:
                    break
                self.model.dense = True
                self._linear = linearise(self.model, self._at, self._weights)
            found = self._attempt(rhs, live, singular=attempt != "plain")
            better = live & (found[2] < error)
            step, dual, error = (
                choose(better, *pair) for pair in zip(found, (step, dual, error), strict=True)
            )
        # An incoming NaN is passed on, as any layer would: loss scalers look for it.
        poison = torch.zeros_like(size).masked_fill((self._ok & ~finite)[:, None], torch.nan)
        return step * size + poison, dual * size + poison, error

    def _attempt(self, rhs: Tensor, live: Tensor, singular: bool) -> tuple[Tensor, Tensor, Tensor]:
        scales, eps = self._scales, self.model.eps
        shift = eps ** (0.6 if self.model.dense else 0.4)
        compliance = self._compliance + scales.compliance(eps**0.75)
        shifts = shift * scales.stiffness[:, None] if singular else None
        terms = Terms(shifts, compliance, scales.stiffness, scales.slopes, live, singular, True)
        system = self._linear.factor(terms)
        step, dual, error, left = self._refine(system, rhs, live)
        stuck = live & ~(error <= self.tol)
        if not singular or not stuck.any():
            return step, dual, error
        # What refinement cannot remove should lie along the set of solutions. If so, drop it.
        flat = choose(stuck, left, 0)
        image = norm(self._linear.hessian(flat, True)) / scales.stiffness
        image = image + norm(self._linear.push(flat) * compliance.isfinite() / scales.slopes)
        step, dual, error, _ = self._refine(system, rhs - flat, live, norm(rhs))
        return step, dual, torch.maximum(error, ratio(image, norm(rhs)))

    def _refine(
        self, system: System, rhs: Tensor, live: Tensor, size: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        linear, scales, used = self._linear, self._scales, self._compliance.isfinite()
        compliance, size = finite_or(self._compliance), norm(rhs) if size is None else size
        step, dual = torch.zeros_like(rhs), torch.zeros_like(compliance)
        top, bottom, error = rhs, dual, torch.full_like(size, torch.inf)
        aim = max(1e-3 * self.tol, 8 * self.model.eps)
        for _ in range(_MOST_REFINEMENTS):
            more_step, more_dual = system.solve(
                top, bottom, size * (1e-5 * error.clamp(max=1)).clamp(min=aim / 2)
            )
            step, dual = step + choose(live, more_step, 0), dual + choose(live, more_dual, 0)
            top = rhs - linear.hessian(step, True) - linear.pull(dual)
            bottom = torch.where(used, compliance * dual - linear.push(step), 0)
            mismatch = norm(top) + scales.stiffness * norm(bottom / scales.slopes)
            error, before = finite_or(ratio(mismatch, size), torch.inf), error
            live = live & (error > aim) & (error < 0.9 * before)
            if not live.any():
                break
        return step, dual, error, top


def _without_jacobian(model: Model, at: Evaluation, scales: Scales) -> Evaluation:
    count = len(model.problem.parts.fields)
    share = scales.stiffness / max(count, 1)
    with torch.enable_grad():
        fields = [share[:, None] * at.field_leaf] * count + at.fields[count:]
    return replace(at, fields=fields, surrogate=share)
