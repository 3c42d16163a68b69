"""Building blocks for constraints. Their tensors may be batched or parameters."""

import math
import reprlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._linalg.dense import identity
from .._linalg.user_data import apply_matrix
from .._linalg.vectors import dot
from .storage import Block, like, per_instance, register, require_nonnegative


class Polyhedron(Block):
    """The set A x <= b.

    Args:
        A: A dense (..., m, n) or a sparse matrix.
        b: The bounds, which broadcast against (..., m). A constraint argument replaces them.

    Examples:
        >>> fspa.project(torch.tensor([2.0, 1.0]), fspa.Polyhedron([[1.0, 1.0]], 1.0)).x
        tensor([1., 0.])
    """

    is_convex = True
    is_affine = True
    A: Tensor
    b: Tensor

    def __init__(self, A: Any, b: Any = 0.0) -> None:
        super().__init__()
        register(self, A=A, b=b)
        if self.A.dim() < 2 or (self.b.dim() and self.b.shape[-1] not in (1, self.A.shape[-2])):
            raise ValueError(
                f"A has shape {tuple(self.A.shape)} and b has shape {tuple(self.b.shape)}. They "
                "must be (..., m, n) and (..., m)."
            )

    def forward(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        return apply_matrix(like(self.A, x), x) - like(self.b if b is None else b, x)

    def dense_jacobian(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        return like(self.A, x).to_dense()


class Box(Block):
    """The set lower <= x <= upper. The pieces are the lower bounds, then the upper ones.

    Args:
        lower: The lower bounds, which broadcast against x and may be infinite. None omits them.
        upper: The upper bounds, in the same form.

    Examples:
        >>> fspa.project(torch.tensor([-1.0, 0.5, 2.0]), fspa.Box(0.0, 1.0)).x
        tensor([0.0000, 0.5000, 1.0000])
    """

    is_convex = True
    is_affine = True
    lower: Tensor | None
    upper: Tensor | None

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        if lower is None and upper is None:
            raise ValueError("Box needs a lower or an upper bound. For no constraint pass None.")
        register(self, lower=lower, upper=upper)

    def _sides(self) -> list[tuple[int, Tensor]]:
        return [
            (sign, side) for sign, side in ((-1, self.lower), (1, self.upper)) if side is not None
        ]

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([sign * (x - like(side, x)) for sign, side in self._sides()], -1)

    def dense_jacobian(self, x: Tensor) -> Tensor:
        rows = []
        for sign, side in self._sides():
            rows.append(sign * identity(x) * like(side, x).isfinite()[..., None])
        return torch.cat(torch.broadcast_tensors(*rows), -2)

    def interior_point(self, x: Tensor) -> Tensor:
        lower = torch.full_like(x, -math.inf) if self.lower is None else like(self.lower, x)
        upper = torch.full_like(x, math.inf) if self.upper is None else like(self.upper, x)
        # As near to the origin as a fair margin allows, since a bound may be huge.
        size = torch.minimum(lower.abs(), upper.abs()).nan_to_num(posinf=0)
        margin = torch.minimum((upper - lower) / 2, torch.where(size > 0, size, 1))
        return torch.zeros_like(x).clamp(lower + margin, upper - margin)


class Simplex(Block):
    """The set x >= 0 and sum(x) = total, or a product of such sets.

    Args:
        sizes: The lengths of consecutive blocks of x, each with its own sum. None is one block.
        total: The sums, which broadcast against (..., blocks).

    Examples:
        >>> fspa.project(torch.tensor([1.0, 0.5, -1.0]), fspa.Simplex()).x
        tensor([0.7500, 0.2500, 0.0000])
    """

    is_convex = True
    is_affine = True
    total: Tensor

    def __init__(self, sizes: Sequence[int] | None = None, total: Any = 1.0) -> None:
        super().__init__()
        if isinstance(sizes, Real):
            raise TypeError(
                "Simplex takes its size from x, so write Simplex(). For several simplices, list "
                f"their sizes, as in Simplex([{sizes}, {sizes}]). For another sum, pass total=."
            )
        self.sizes = None if sizes is None else [int(size) for size in sizes]
        register(self, total=total)

    def extra_repr(self) -> str:
        sizes = "" if self.sizes is None else f"sizes={reprlib.repr(self.sizes)}, "
        return sizes + super().extra_repr()

    def forward(self, x: Tensor) -> Tensor:
        return -x

    def dense_jacobian(self, x: Tensor) -> Tensor:
        return -identity(x)

    def _blocks(self, n: int) -> Tensor:
        """The block of each variable, on the CPU."""
        sizes = self.sizes or [n]
        if sum(sizes) != n or min(sizes) < 1:
            raise ValueError(f"Simplex sizes must be positive and add up to n = {n}: {sizes}.")
        return torch.repeat_interleave(torch.tensor(sizes, device="cpu"))

    def equality_rows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        n = x.shape[-1]
        sizes, block = self.sizes or [n], self._blocks(n).to(x.device)
        index = torch.stack([block, torch.arange(n, device=x.device)])
        shape = (len(sizes), n)
        A = torch.sparse_coo_tensor(
            index, x.new_ones(n), shape, device=x.device, check_invariants=False
        )
        return A, like(self.total, x)


class Ball(Block):
    """|x - centre| <= radius, as the smooth piece (|x - centre|^2 - radius^2) / (2 radius).

    Args:
        radius: A positive number, or one for each instance.
        centre: It broadcasts against x.

    Examples:
        >>> fspa.project(torch.tensor([6.0, 8.0]), fspa.Ball(5.0)).x
        tensor([3., 4.])
    """

    is_convex = True
    radius: Tensor
    centre: Tensor

    def __init__(self, radius: Any = 1.0, centre: Any = 0.0) -> None:
        super().__init__()
        register(self, radius=radius, centre=centre)
        if (self.radius <= 0).any():
            raise ValueError("A ball's radius must be positive.")

    def forward(self, x: Tensor) -> Tensor:
        radius, offset = per_instance(self.radius, x), x - like(self.centre, x)
        return (dot(offset, offset)[..., None] / radius - radius) / 2

    def dense_jacobian(self, x: Tensor) -> Tensor:
        return ((x - like(self.centre, x)) / per_instance(self.radius, x))[..., None, :]

    def weighted_hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        return (weights / per_instance(self.radius, x))[..., None] * identity(x)

    def interior_point(self, x: Tensor) -> Tensor:
        return like(self.centre, x).expand_as(x)


class Quadratics(Block):
    """The pieces x'Q_i x / 2 + a_i'x + b_i <= 0.

    Give the positive semidefinite Q_i as exactly one of `Q`, `diagonal` and `factor`.

    Args:
        a: The linear terms, (..., m, n).
        b: The constants, (..., m).
        Q: The matrices, (..., m, n, n).
        diagonal: Their diagonals, (..., m, n).
        factor: Factors (..., m, r, n), with Q_i = F_i'F_i.

    Examples:
        >>> ellipse = fspa.Quadratics([[0.0, 0.0]], [-2.0], diagonal=[[1.0, 4.0]])
        >>> fspa.project(torch.tensor([0.0, 3.0]), ellipse).x
        tensor([0., 1.])
    """

    a: Tensor
    b: Tensor
    Q: Tensor | None
    diagonal: Tensor | None
    factor: Tensor | None

    def __init__(
        self, a: Any, b: Any, *, Q: Any = None, diagonal: Any = None, factor: Any = None
    ) -> None:
        super().__init__()
        if sum(form is not None for form in (Q, diagonal, factor)) != 1:
            raise ValueError("Quadratics needs exactly one of Q, diagonal and factor.")
        register(self, a=a, b=b, Q=Q, diagonal=diagonal, factor=factor)
        if self.diagonal is not None:
            require_nonnegative("diagonal", self.diagonal)

    def _images(self, matrices: Tensor, x: Tensor) -> Tensor:
        images = apply_matrix(like(matrices, x).flatten(-3, -2), x)
        return images.unflatten(-1, matrices.shape[-3:-1])

    def forward(self, x: Tensor) -> Tensor:
        if self.Q is not None:
            squares = apply_matrix(self._images(self.Q, x), x)
        elif self.factor is not None:
            squares = self._images(self.factor, x).square().sum(-1)
        else:
            assert self.diagonal is not None
            squares = apply_matrix(like(self.diagonal, x), x * x)
        return squares / 2 + apply_matrix(like(self.a, x), x) + like(self.b, x)

    def dense_jacobian(self, x: Tensor) -> Tensor:
        if self.Q is not None:
            bent = self._images(_symmetric_part(like(self.Q, x)), x)
        elif self.factor is not None:
            images = self._images(self.factor, x)
            bent = torch.einsum("...mr,...mrn->...mn", images, like(self.factor, x))
        else:
            assert self.diagonal is not None
            bent = like(self.diagonal, x) * x[..., None, :]
        return bent + like(self.a, x)

    def weighted_hessian(self, x: Tensor, weights: Tensor) -> Tensor:
        if self.diagonal is not None:
            return apply_matrix(like(self.diagonal, x).mT, weights).diag_embed()
        if self.factor is not None:
            factor = like(self.factor, x)
            if factor.shape[:-3].numel() > 1 or factor.shape[-2] * len(weights) < x.shape[-1]:
                scaled = (weights[..., None, None] * factor).flatten(-3, -2)
                return scaled.mT @ factor.flatten(-3, -2)
            Q = factor.mT @ factor
        else:
            assert self.Q is not None
            Q = _symmetric_part(like(self.Q, x))
        return apply_matrix(Q.flatten(-2).mT, weights).unflatten(-1, Q.shape[-2:])


def _symmetric_part(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


class _OfAffineMap(Block):
    A: Tensor | None
    b: Tensor | None

    def _argument(self, x: Tensor) -> Tensor:
        z = x if self.A is None else apply_matrix(like(self.A, x), x)
        return z if self.b is None else z - like(self.b, x)


class MixedNorm(_OfAffineMap):
    """The set l1 |z|_1 + linf |z|_inf <= radius, for z = A x - b.

    Args:
        l1: The nonnegative weight of the 1-norm: a number, or one for each instance.
        linf: Likewise for the infinity-norm.
        radius: A number, or one for each instance.
        A: A matrix (..., m, n). None is the identity.
        b: It broadcasts against A x. None is zero.

    Examples:
        >>> fspa.project(torch.tensor([3.0, 0.5]), fspa.MixedNorm(1.0, 1.0, 2.0)).x
        tensor([1., 0.])
    """

    is_convex = True
    l1: Tensor
    linf: Tensor
    radius: Tensor

    def __init__(self, l1: Any, linf: Any, radius: Any, *, A: Any = None, b: Any = None) -> None:
        super().__init__()
        register(self, l1=l1, linf=linf, radius=radius, A=A, b=b)
        require_nonnegative("l1", self.l1)
        require_nonnegative("linf", self.linf)

    def forward(self, x: Tensor) -> Tensor:
        sizes = self._argument(x).abs()
        total = per_instance(self.l1, x) * sizes.sum(-1, keepdim=True)
        total = total + per_instance(self.linf, x) * sizes.amax(-1, keepdim=True)
        return total - per_instance(self.radius, x)


class _NormBall(_OfAffineMap):
    radius: Tensor

    def __init__(self, radius: Any = 1.0, *, A: Any = None, b: Any = None) -> None:
        super().__init__()
        register(self, radius=radius, A=A, b=b)


class L1Ball(_NormBall):
    """The set |A x - b|_1 <= radius.

    Args:
        radius: A number, or one for each instance.
        A: A matrix (..., m, n). None is the identity.
        b: It broadcasts against A x. None is zero.

    Examples:
        >>> fspa.project(torch.tensor([3.0, -2.0, 0.5]), fspa.L1Ball(2.0)).x
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    is_convex = True

    def forward(self, x: Tensor) -> Tensor:
        return self._argument(x).abs().sum(-1, keepdim=True) - per_instance(self.radius, x)


class LinfBall(_NormBall):
    """The set |A x - b|_inf <= radius.

    Args:
        radius: A number, or one for each instance.
        A: A matrix (..., m, n). None is the identity.
        b: It broadcasts against A x. None is zero.

    Examples:
        >>> fspa.project(torch.tensor([3.0, 0.0]), fspa.LinfBall(1.0, A=[[1.0, -1.0]])).x
        tensor([2., 1.])
    """

    is_convex = True

    def forward(self, x: Tensor) -> Tensor:
        return self._argument(x).abs().amax(-1, keepdim=True) - per_instance(self.radius, x)


class SecondOrderCone(_OfAffineMap):
    """The set |A x - b| <= c'x + d. With no arguments, `|x[:-1]| <= x[-1]`.

    Args:
        A: A matrix (..., m, n). None is the identity.
        b: It broadcasts against A x. None is zero.
        c: A vector (..., n). None is zero, but without A too the last coordinate is the height.
        d: A number, or one for each instance.

    Examples:
        >>> fspa.project(torch.tensor([2.0, 0.0, 0.0]), fspa.SecondOrderCone()).x
        tensor([1., 0., 1.])
    """

    is_convex = True
    c: Tensor | None
    d: Tensor

    def __init__(self, A: Any = None, b: Any = None, c: Any = None, d: Any = 0.0) -> None:
        super().__init__()
        register(self, A=A, b=b, c=c, d=d)

    def forward(self, x: Tensor) -> Tensor:
        if self.A is None and self.c is None:
            z, height = self._argument(x[..., :-1]), x[..., -1:]
        else:
            z = self._argument(x)
            height = x.new_zeros(()) if self.c is None else dot(like(self.c, x), x)[..., None]
        return torch.linalg.vector_norm(z, dim=-1, keepdim=True) - height - per_instance(self.d, x)
