"""A convex function as the largest of its own expansions at a few points.

Each cut is f(y) + <g, x - y> + (x - y)' H (x - y) / 2, with autograd's subgradient g and Hessian H
at its point y. Without H it is the paper's constraint cut. With it, a cut is one of the function's
smooth pieces, so the cuts near a solution carry the derivatives too.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.vectors import dot, finite_or, norm
from .._problem.autodiff import dense_jacobian, value_and_vjp
from .._problem.convex import ConvexFunction
from .._problem.upstream import leaf

_SAME = 1e-3  # Hessians within this share are one, as those of one smooth part at nearby points


@dataclass
class Cuts:
    """For each instance and each output of the function, the same number of cuts."""

    points: Tensor  # (batch, outputs, cuts, n)
    values: Tensor  # (batch, outputs, cuts)
    slopes: Tensor
    hessians: Tensor | None  # (batch, outputs, cuts, n, n), or None if all are zero

    @staticmethod
    def at(function: ConvexFunction, points: Tensor, with_graph: bool = False) -> "Cuts":
        """With a graph, the values and the slopes depend on the function's own tensors."""
        outputs, count = points.shape[1:3]
        places = [(output, cut) for output in range(outputs) for cut in range(count)]
        found = [_expansion(function, points[:, j, k], j, with_graph) for j, k in places]
        values, slopes, hessians = zip(*found, strict=True)

        def stacked(parts: tuple[Tensor, ...]) -> Tensor:
            return torch.stack(parts, 1).unflatten(1, (outputs, count))

        if all(part is None for part in hessians):
            return Cuts(points, stacked(values), stacked(slopes), None)
        flat = slopes[0].new_zeros(*slopes[0].shape, points.shape[-1])
        curved = stacked(tuple(flat if part is None else part for part in hessians))
        return Cuts(points, stacked(values), stacked(slopes), curved)

    def joined(self, other: "Cuts") -> "Cuts":
        hessians = None
        if self.hessians is not None or other.hessians is not None:
            hessians = torch.cat([self._hessians_or_zeros(), other._hessians_or_zeros()], 2)
        names = ("points", "values", "slopes")
        points, values, slopes = (
            torch.cat([getattr(self, name), getattr(other, name)], 2) for name in names
        )
        return Cuts(points, values, slopes, hessians)

    def _hessians_or_zeros(self) -> Tensor:
        shape = (*self.slopes.shape, self.slopes.shape[-1])
        return self.slopes.new_zeros(shape) if self.hessians is None else self.hessians

    def taken(self, index: Tensor) -> "Cuts":
        """Those at `index`, which is (batch, outputs, count)."""

        def take(part: Tensor | None) -> Tensor | None:
            return (
                None
                if part is None
                else part.take_along_dim(index.view(*index.shape, *[1] * (part.dim() - 3)), 2)
            )

        return Cuts(*(take(getattr(self, item.name)) for item in fields(self)))  # type: ignore[arg-type]

    def heights(self, x: Tensor) -> Tensor:
        """Of each cut at x, (batch, outputs, cuts)."""
        move = x[:, None, None] - self.points
        linear = self.values + dot(self.slopes, move)
        return (
            linear
            if self.hessians is None
            else linear + dot(move, (self.hessians @ move[..., None])[..., 0]) / 2
        )

    def without_twins(self, x: Tensor) -> "Cuts":
        """Curved cuts with one slope at x are one piece, so the nearest stands in for the others.

        Their tiny differences would leave a problem too nearly degenerate to solve.
        """
        if self.hessians is None:
            return self
        move = x[:, None, None] - self.points
        slopes = self.slopes + (self.hessians @ move[..., None])[..., 0]
        apart = norm(slopes[:, :, None] - slopes[:, :, :, None])
        is_twin = apart <= _SAME * apart.amax((-2, -1), keepdim=True)
        return self.taken(norm(move)[:, :, None].where(is_twin, torch.inf).argmin(-1))

    def hide_curvature(self, function: ConvexFunction, x: Tensor, size: Tensor) -> Tensor:
        """Where the function bends more than autograd's Hessians say, for cuts made beside x.

        Cuts of such a bend meet in a corner that the function does not have. It changes the slope
        on both sides of a cut's point, where a kink close by would change it on one.
        """
        move = _SAME**0.5 * (self.points - x[:, None, None])
        bend = (self._hessians_or_zeros() @ move[..., None])[..., 0]
        outward, inward = (
            norm(Cuts.at(function, self.points + sign * move).slopes - self.slopes - sign * bend)
            for sign in (1, -1)
        )
        missed, steepness = torch.minimum(outward, inward), norm(self.slopes)
        usual = steepness * norm(move) / size[:, None, None]  # of a bend as wide as x is large
        noise = ULPS_OF_FUNCTION * torch.finfo(x.dtype).eps * steepness + _SAME**0.5 * norm(bend)
        # A far tighter bend is a kink, which a point within rounding of x has on both sides.
        is_bend = (missed > _SAME * usual + noise) & (missed < usual / _SAME)
        return is_bend.flatten(1).any(-1)

    def share_their_hessian(self) -> bool:
        if self.hessians is None:
            return True
        last = self.hessians[:, :, -1:].flatten(-2)
        return bool((norm(self.hessians.flatten(-2) - last) <= _SAME * norm(last)).all())

    def model(self, margin: Tensor | float = 0.0) -> Callable[[Tensor], Tensor]:
        """The largest cut of each output, plus the margin, in the form quickest to solve."""
        if not self.share_their_hessian():
            return lambda x: self.heights(x).amax(-1) + margin
        hessians, centre = self.hessians, self.points[:, :, -1:]
        # With one Hessian, the cuts differ only by affine functions.
        shift = centre - self.points
        bend = (
            torch.zeros_like(shift) if hessians is None else (hessians @ shift[..., None])[..., 0]
        )
        values, slopes = self.values + dot(self.slopes + bend / 2, shift), self.slopes + bend
        values = values - dot(slopes, centre)

        def largest_cut(x: Tensor) -> Tensor:
            lines = (x[:, None] @ slopes.flatten(1, 2).mT).view(values.shape) + values
            if hessians is None:
                return lines.amax(-1) + margin
            move = x[:, None] - centre[:, :, 0]
            return lines.amax(-1) + (
                dot(move, (hessians[:, :, -1] @ move[..., None])[..., 0]) / 2 + margin
            )

        return largest_cut


def _expansion(
    function: ConvexFunction, y: Tensor, output: int, with_graph: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    def one(x: Tensor) -> Tensor:
        # Tracing gives a power such as |z|^1.5 a finite curvature at zero.
        return (function(x) if function.opened else function.pieces(x))[:, output]

    value, slope = value_and_vjp(one, y if with_graph else (y := leaf(y)))
    if with_graph:
        return value, slope, None
    try:
        hessian = finite_or(dense_jacobian(slope, y)) if slope.requires_grad else None
    except RuntimeError:  # it has no second derivative; the check of the gradient will tell
        hessian = None
    return (
        value.detach(),
        slope.detach(),
        hessian if hessian is not None and hessian.any() else None,
    )
