"""Constraints with quadratic pieces. Their tensors may be batched or parameters."""

from typing import Any

import torch
from torch import Tensor

from .._linalg.dense import identity
from .._linalg.user_data import apply_matrix
from .._linalg.vectors import dot
from .storage import Block, like, per_instance, register, require_nonnegative


class Ball(Block):
    """|x - centre| <= radius, as the smooth piece (|x - centre|^2 - radius^2) / (2 radius).

    Args:
        radius: A positive number, or one for each instance. An instance with any other ends
            `NOT_FINITE`.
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
        if self.radius.numel() and (self.radius <= 0).all():
            raise ValueError("A ball's radius must be positive.")

    def forward(self, x: Tensor) -> Tensor:
        radius, offset = per_instance(self.radius, x), x - like(self.centre, x)
        radius = radius.where(radius > 0, torch.nan)  # the formula would turn the ball inside out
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
