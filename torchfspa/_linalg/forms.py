"""A batch of matrices in the form that suits it: diagonal, dense, or known by its products.

`sparse.py` adds a fourth form. Values that the batch shares have a leading dimension of 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .probing import probes
from .vectors import finite_or, matvec, norm

LinearMap = Callable[[Tensor], Tensor]


class Matrix(ABC):
    shape: tuple[int, int]

    @abstractmethod
    def apply(self, vector: Tensor, transpose: bool = False) -> Tensor: ...

    def vjp(self, vector: Tensor) -> Tensor:
        return self.apply(vector, transpose=True)

    def sizes(self, vector: Tensor, transpose: bool = False) -> Tensor:
        """For each entry of the product, about the Euclidean norm of the terms that it sums."""
        signs = probes(3, vector.shape[-1], vector)
        squares = [self.apply(sign * vector, transpose).square() for sign in signs]
        return finite_or(torch.stack(squares).mean(0).sqrt())

    def typical_slope(self, unit: Tensor) -> Tensor:
        """Of a square matrix along a random direction, with the variables in this unit."""
        direction = probes(1, unit.shape[-1], unit)[0]
        return norm(unit * self.vjp(unit * direction)) / norm(direction)

    def dense(self) -> Tensor:
        """(1 or batch, rows, columns)."""
        raise NotImplementedError


class Diagonal(Matrix):
    def __init__(self, values: Tensor) -> None:
        self.values, self.shape = values, (values.shape[-1],) * 2

    def apply(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return self.values * vector

    def sizes(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return (self.values * vector).abs()

    def dense(self) -> Tensor:
        return self.values.diag_embed()


class Dense(Matrix):
    def __init__(self, values: Tensor) -> None:
        self.values, self.shape = values, (values.shape[1], values.shape[2])

    def apply(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return matvec(self.values.mT if transpose else self.values, vector)

    @cached_property
    def _squares(self) -> Tensor:
        return self.values.square()

    def sizes(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return matvec(self._squares.mT if transpose else self._squares, vector.square()).sqrt()

    def dense(self) -> Tensor:
        return self.values


class Implicit(Matrix):
    """Known only by its products, which also work under vmap."""

    def __init__(self, shape: tuple[int, int], push: LinearMap, vjp: LinearMap) -> None:
        self.shape, self._push, self._vjp = shape, push, vjp

    def apply(self, vector: Tensor, transpose: bool = False) -> Tensor:
        return self._vjp(vector) if transpose else self._push(vector)
