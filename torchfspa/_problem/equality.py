"""Linear equalities, and least squares with them."""

from functools import cached_property

import torch
from torch import Tensor

from .._kkt_systems.linear import Linear
from .._kkt_systems.system import System, Terms, Units
from .._linalg.combine import stack
from .._linalg.forms import Dense, Diagonal, Matrix
from .._linalg.precision import widest_dtype
from .._linalg.sparse import Sparse
from .._linalg.vectors import concatenate, finite_or, matvec
from .autodiff import vjp
from .structure import Map
from .upstream import leaf

_MOST_DENSE_WORK = 2e6  # rows^2 x columns, up to which a sparse matrix gets a pseudo-inverse
_SOFTNESS = 1e-14  # lets a factorisation pass redundant rows; refinement removes its effect


class Equality:
    """Affine maps that must be zero. Each declares its matrix."""

    def __init__(self, blocks: list[Map], like: Tensor) -> None:
        self.blocks, self._like = blocks, like
        self.has_functions = all(block.function for block in blocks)
        self.count = sum(block.count for block in blocks)

    def __call__(self, x: Tensor) -> Tensor:
        return concatenate([block.call(x, None) for block in self.blocks], x)

    def vjp(self, weights: Tensor, y: Tensor) -> Tensor:
        """A' weights, on y's own device and in its type."""
        is_usual = y.dtype == self._like.dtype
        if is_usual and (y.is_cpu or isinstance(self.matrix, Dense)):
            return self.matrix.vjp(weights)
        with torch.enable_grad():
            return vjp([self(x := leaf(y))], x, [weights])

    @cached_property
    def matrix(self) -> Matrix:
        return self.matrix_for(self._like)

    def matrix_for(self, like: Tensor) -> Matrix:
        return stack([block.jacobian(like) for block in self.blocks if block.jacobian])


class Projector:
    """Orthogonal projections in the norm |x / scale|. Redundant rows do no harm."""

    def __init__(self, equality: Equality, scale: Tensor, batch: int) -> None:
        self._equality, self._batch = equality, batch
        self._scale = scale.to(widest_dtype(scale.device))
        self._matrix = equality.matrix_for(self._scale.expand(batch, -1))
        sizes = self._matrix.sizes(self._scale.expand(batch, -1))
        self._norms = torch.where(sizes > 0, sizes, 1)
        self.row_norms = self._norms.to(scale.dtype)
        self._inverse = None
        if (
            isinstance(self._matrix, Dense)
            or equality.count**2 * scale.shape[-1] <= _MOST_DENSE_WORK
        ):
            rows = self._matrix.dense().to(self._scale) * self._scale[:, None]
            rows = rows / self._norms[: len(rows), :, None]
            cutoff = torch.finfo(scale.dtype).eps * max(rows.shape[1:]) ** 0.5
            self._inverse = torch.linalg.pinv(finite_or(rows), rtol=4 * cutoff)

    @cached_property
    def _system(self) -> System:
        metric = self._scale.pow(-2).expand(self._batch, -1)
        live = torch.ones_like(metric[:, 0], dtype=torch.bool)
        units = Units(self._scale, 1 / self._norms)
        terms = Terms(torch.zeros_like(metric), _SOFTNESS * self._norms.square(), units, live)
        return Linear(Diagonal(metric), Sparse.of(self._matrix)).factor(terms)

    def onto_set(self, x: Tensor) -> Tensor:
        if x.dim() > 2:
            return torch.stack([self.onto_set(one) for one in x])
        excess = self._equality(x).detach().to(self._scale.dtype)
        if self._inverse is not None:
            return x - (self._scale * matvec(self._inverse, excess / self._norms)).to(x.dtype)
        return x - self._system.solve(excess.new_zeros(x.shape), excess)[0].to(x.dtype)

    def multipliers(self, gradient: Tensor) -> Tensor:
        """The weights that make gradient + A' weights shortest."""
        wide = gradient.to(self._scale.dtype)
        if self._inverse is not None:
            return (-matvec(self._inverse.mT, self._scale * wide) / self._norms).to(gradient.dtype)
        return self._system.solve(-wide, torch.zeros_like(self._norms))[1].to(gradient.dtype)

    def tangent(self, gradient: Tensor) -> Tensor:
        if gradient.dim() > 2:
            return torch.stack([self.tangent(one) for one in gradient])
        return gradient + self._equality.matrix.vjp(self.multipliers(gradient))
