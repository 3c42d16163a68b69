"""Linear equalities A x = b, and least squares with them."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._linalg.krylov import gmres
from .._linalg.matrices import apply_matrix, as_tensor
from .._linalg.vectors import finite_or, matvec, norm
from .calls import Frame

_MOST_DENSE_WORK = 2e9  # rows^2 x columns, the cost of a pseudo-inverse


class Equality:
    """Blocks of rows, each dense (1 or batch, p, n) or sparse (p, n)."""

    def __init__(self, blocks: list[tuple[Tensor, Tensor]]) -> None:
        self.blocks = blocks
        self.counts = [b.shape[-1] for _, b in blocks]
        self.count = sum(self.counts)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([apply_matrix(A, x) - b for A, b in self.blocks], -1)

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([apply_matrix(A.detach(), x) for A, _ in self.blocks], -1)

    def transpose(self, weights: Tensor) -> Tensor:
        pairs = zip(self.blocks, weights.split(self.counts, -1), strict=True)
        return torch.stack([apply_matrix(A.detach().mT, part) for (A, _), part in pairs]).sum(0)

    def row_norms(self, scale: Tensor) -> Tensor:
        squares = [A.detach().coalesce() if A.is_sparse else A.detach() for A, _ in self.blocks]
        sizes = torch.cat([apply_matrix(A**2, scale.square()) for A in squares], -1).sqrt()
        return torch.where(sizes > 0, sizes, 1)

    @cached_property
    def dense(self) -> Tensor:
        parts = [A.detach().to_dense()[None] if A.is_sparse else A.detach() for A, _ in self.blocks]
        batch = max(map(len, parts))
        return torch.cat([part.expand(batch, -1, -1) for part in parts], 1)


class Projector:
    """Orthogonal projections in the norm |x / scale|. Redundant rows do no harm."""

    def __init__(self, equality: Equality, scale: Tensor) -> None:
        self._equality, self._scale = equality, scale
        self.row_norms = equality.row_norms(scale)
        self._inverse = None
        if equality.count**2 * scale.shape[-1] <= _MOST_DENSE_WORK:
            rows = equality.dense * scale[:, None] / self.row_norms[..., None]
            self._inverse = torch.linalg.pinv(finite_or(rows))

    def onto_set(self, x: Tensor) -> Tensor:
        excess = self._equality(x).detach() / self.row_norms
        if self._inverse is not None:
            return x - self._scale * matvec(self._inverse, excess)
        weights = self._solve_gram(excess, norm(x / self._scale))
        return x - self._scale.square() * self._equality.transpose(weights / self.row_norms)

    def multipliers(self, gradient: Tensor) -> Tensor:
        """The weights that make gradient + A' weights shortest."""
        scaled = self._scale * gradient
        if self._inverse is not None:
            return -matvec(self._inverse.mT, scaled) / self.row_norms
        rhs = self._equality.apply(self._scale * scaled) / self.row_norms
        return -self._solve_gram(rhs, norm(scaled)) / self.row_norms

    def tangent(self, gradient: Tensor) -> Tensor:
        return gradient + self._equality.transpose(self.multipliers(gradient))

    def _solve_gram(self, rhs: Tensor, size: Tensor) -> Tensor:
        def gram(flat: Tensor) -> Tensor:
            step = self._equality.transpose(flat.reshape(rhs.shape) / self.row_norms)
            image = self._equality.apply(self._scale.square() * step) / self.row_norms
            return image.reshape(flat.shape)

        tolerance = 16 * torch.finfo(rhs.dtype).eps * size.flatten()
        return gmres(gram, rhs.flatten(0, -2), tolerance, limit=2000)[0].reshape(rhs.shape)


def checked_block(pair: Any, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("equality must be a pair (A, b), meaning A x = b.")
    for name, data in zip("Ab", pair, strict=True):
        if isinstance(data, Tensor) and data.device != x.device:
            raise ValueError(
                f"equality's {name} is on device {data.device}, but x0 is on {x.device}. Move it "
                "with .to()."
            )
    A, b = (as_tensor(data, x) for data in pair)
    A, b = (data.clone() if data.is_inference() else data for data in (A, b))
    A = A[None] if A.dim() == 1 else A
    if (
        A.dim() < 2
        or A.shape[-1] != x.shape[-1]
        or (b.dim() and b.shape[-1] not in (1, A.shape[-2]))
        or not (frame.admits(A.shape[:-2]) and frame.admits(b.shape[:-1]))
    ):
        raise ValueError(
            f"equality has A of shape {tuple(A.shape)} and b of shape {tuple(b.shape)}. For x0 of "
            f"shape {(*frame.batch, x.shape[-1])} they must be (..., p, {x.shape[-1]}) and (..., "
            "p)."
        )
    if A.is_sparse and A.dim() > 2:
        A = A.to_dense()
    b = b.expand(*frame.batch, A.shape[-2]).reshape(frame.size, A.shape[-2])
    return (A if A.is_sparse else frame.flatten_matrix(A)), b
