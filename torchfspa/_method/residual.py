"""The scaled KKT residual, which alone decides convergence.

Its scales are measured at the point itself, so that neither the problem's units nor a distant start
can make a wrong point look right.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, choose, dot, finite_or, largest, norm, probes, ratio
from .._problem.problem import Problem
from .cuts import Cut
from .options import default_tolerance

_FAR = 30


@dataclass
class Gauge:
    length: Tensor  # the size of the point
    force: Tensor  # the size of the terms that cancel in the stationarity condition
    terms: Tensor  # those terms, by coordinate
    spread: Tensor  # the size of a subgradient near the point, if T has any


def gauge(problem: Problem, y: Tensor, smooth: Tensor, sizes: Tensor) -> Gauge:
    """Scales at y, given T's single-valued part there and the sizes of the terms already known."""
    if "ruler" not in problem.cache:
        problem.cache["ruler"] = _Ruler(problem)
    return problem.cache["ruler"].measure(problem, y, smooth, sizes)


class _Ruler:
    def __init__(self, problem: Problem) -> None:
        y, eps = problem.slater, problem.eps
        anchor, slater = problem.size(problem.anchor), problem.size(y)
        sizes = torch.stack([anchor, slater, problem.depth])
        # Below this length a point counts as the origin, where no relative accuracy exists.
        self._least = 8 * eps**0.5 * torch.where(sizes > 0, sizes, 1).amin(0).clamp(eps, 1)
        self._given, self._far = 1e2 * (anchor + slater), _FAR * slater
        # The share of a term against which its own rounding error still meets the default tol.
        self._rounding = 30 * eps / default_tolerance(y.dtype)
        scatter = probes(1, y.shape[-1], y)[0] / y.shape[-1] ** 0.5
        self._scatter = scatter if problem.unit is None else scatter * problem.unit
        self._ceiling: Tensor | None = None

    def measure(self, problem: Problem, y: Tensor, smooth: Tensor, sizes: Tensor) -> Gauge:
        scales = self._local(problem, y, smooth, sizes)
        if y is problem.slater:
            self._ceiling = _FAR * (scales.force + scales.spread)
        elif (scales.length > self._far).any():
            # Far out along a ray, T can be large and nearly balanced with no solution nearby. So
            # the force may not exceed that at the Slater point by much, unless rounding demands it.
            if self._ceiling is None:
                value = problem.parts.smooth(problem.slater)
                self.measure(problem, problem.slater, value, value.abs())
            assert self._ceiling is not None
            share = finite_or(self._ceiling / scales.force, 1).clamp(self._rounding, 1)
            share = share.masked_fill(scales.length <= self._far, 1)
            scales.force, scales.terms = scales.force * share, scales.terms * share[:, None]
        return scales

    def _local(self, problem: Problem, y: Tensor, smooth: Tensor, sizes: Tensor) -> Gauge:
        parts, inward = problem.parts, problem.slater - y
        length = torch.maximum(problem.size(y), self._least)
        # T(y) can vanish at a solution, so its terms are sized by how it responds to shrinking y.
        # A random direction would also see directions in which y can run away at no cost. It gets
        # only the weight that rounding needs, and none of it from a point that has run away.
        reach = torch.add(self._least, torch.minimum(length, self._given), alpha=self._rounding)
        direction = reach[:, None] * self._scatter.copysign(inward) - y
        step = 0.1 if parts.is_selection else 1e-3  # a jump must not be magnified much
        response = parts.smooth(y.add(direction, alpha=step)) - smooth
        if not all_finite(response).all():
            share = (step * ratio(length, problem.size(inward))).clamp(max=0.5)
            again = parts.smooth(y + share[:, None] * inward) - smooth
            response = finite_or(choose(all_finite(response), response, again))
        terms = torch.maximum(sizes, response.abs() / step)
        spread = torch.zeros_like(length)
        if parts.proxes or parts.potentials:
            # Subgradients near y may be far steeper than the chosen one, so they count for little.
            nearby = finite_or(problem.operator(y + 0.1 * direction)).abs()
            terms, spread = (
                torch.maximum(terms, problem.eps**0.2 * nearby),
                problem.strength(nearby),
            )
        return Gauge(length, problem.strength(terms), terms, spread)


def kkt_residual(problem: Problem, cut: Cut) -> Tensor:
    """The worst of stationarity, complementarity and feasibility; infinity if not finite."""
    scales = gauge(problem, cut.y, cut.smooth, cut.sizes)
    length, force = scales.length, scales.force
    normal = (
        cut.normal if problem.equality is None else problem.balanced_projector.tangent(cut.normal)
    )
    errors = [
        ratio(problem.strength(normal), force),
        ratio(cut.gap, force * length),
        ratio(problem.size(cut.drift), length),
    ]
    # Weighing each coordinate by its own size needs no units, so it sees what balancing missed.
    sizes = cut.y.abs()
    errors.append(ratio(dot(normal.abs(), sizes), dot(scales.terms, sizes) + 0.1 * force * length))
    if problem.unit is not None:
        errors.append(ratio(problem.dual_norm(normal), problem.dual_norm(scales.terms)))
    if problem.constraint.count:
        slack, slopes = cut.pieces.abs(), problem.slopes(cut.y)
        errors.append(ratio(dot(cut.weights, slack), force * length))
        # A product of two errors of 1e-4 passes for 1e-8. The smaller of the two does not.
        pressure = ratio(cut.weights * slopes, force[:, None])
        errors.append(largest(torch.minimum(pressure, ratio(slack, slopes * length[:, None]))))
        if problem.allowance is not None:
            errors.append(largest(ratio(cut.pieces, slopes * length[:, None])))
    if problem.equality is not None:
        excess = problem.equality(cut.y) / problem.balanced_projector.row_norms
        errors.append(ratio(norm(excess), length))
    residual = torch.stack(errors).amax(0).clamp(max=1 / problem.eps)
    return torch.where(force.isfinite(), finite_or(residual, torch.inf), torch.inf)
