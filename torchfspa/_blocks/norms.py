"""Constraints on the norm of an affine map. Their tensors may be batched or parameters."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.user_data import apply_matrix
from .._linalg.vectors import dot
from .storage import Block, like, per_instance, register, require_nonnegative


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
