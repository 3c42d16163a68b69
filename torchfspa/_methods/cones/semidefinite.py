"""The cone of positive semidefinite matrices.

A vector lists a symmetric matrix's lower triangle, times sqrt(2) off the diagonal, which keeps
inner products. The scaling is computed as by Todd, Toh and Tütüncü, "On the Nesterov-Todd direction
in semidefinite programming".
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..._linalg.projections import eigh
from ..._linalg.vectors import finite_or, ratio
from .cone import ConeFrame, ConeProjection, Scaling


@dataclass(frozen=True)
class Semidefinite:
    order: int

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2

    def _packing(self, like: Tensor) -> "_Packing":
        return _packing(self.order, like.dtype, like.device)

    def identity(self, like: Tensor) -> Tensor:
        return self._packing(like).identity

    def epigraph(self, z: Tensor, t: Tensor) -> Tensor:
        packing = self._packing(z)
        return packing.vector(z.unflatten(-1, (self.order, -1))) - t * packing.identity

    def subgradient(self, multiplier: Tensor) -> Tensor:
        return self._packing(multiplier).matrix(multiplier).flatten(-2)

    def scaling(self, slack: Tensor, dual: Tensor) -> Scaling:
        return _CongruenceScaling(self._packing(slack), torch.stack([slack, dual]))

    def project(self, vector: Tensor) -> ConeProjection:
        """The slopes are relu's divided differences at the eigenvalues (Daleckii and Krein)."""
        packing = self._packing(vector)
        values, vectors = eigh(packing.matrix(vector))
        kept = values.relu()
        point = packing.vector((vectors * kept[..., None, :]) @ vectors.mT)
        slopes = ratio(torch.add(*packing.pairs(kept)), torch.add(*packing.pairs(values.abs())))
        return ConeProjection(point, _EigenFrame(packing, vectors), slopes)


class _Packing:
    """Between symmetric matrices and vectors."""

    def __init__(self, order: int, dtype: torch.dtype, device: torch.device) -> None:
        rows, columns = self._rows, self._columns = torch.tril_indices(order, order, device=device)
        self._order, self._listed = order, rows * order + columns
        self.identity = (rows == columns).to(dtype)
        self._factor = (2 - self.identity).sqrt()
        index = torch.arange(order, device=device)
        row, column = torch.maximum(index, index[:, None]), torch.minimum(index, index[:, None])
        self._places = (row * (row + 1) // 2 + column).flatten()

    def vector(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2)[..., self._listed] * self._factor

    def matrix(self, vector: Tensor) -> Tensor:
        return (vector / self._factor)[..., self._places].unflatten(-1, (self._order, -1))

    def pairs(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For each entry of a vector, the values that belong to its row and to its column."""
        return values[..., self._rows], values[..., self._columns]


@lru_cache(maxsize=64)
def _packing(order: int, dtype: torch.dtype, device: torch.device) -> _Packing:
    with torch.inference_mode(False):  # it outlives the call, and later enters graphs
        return _Packing(order, dtype, device)


class _EigenFrame:
    """M -> Q' M Q."""

    def __init__(self, packing: _Packing, vectors: Tensor) -> None:
        self._packing, self._vectors = packing, vectors

    def into(self, vector: Tensor) -> Tensor:
        return self._packing.vector(self._vectors.mT @ self._packing.matrix(vector) @ self._vectors)

    def back(self, vector: Tensor) -> Tensor:
        return self._packing.vector(self._vectors @ self._packing.matrix(vector) @ self._vectors.mT)


class _CongruenceScaling:
    """W takes M to R' M R, where R' Y R = R^-1 S R^-T is a diagonal matrix, `middle`."""

    def __init__(self, packing: _Packing, pair: Tensor) -> None:
        factors, failures = torch.linalg.cholesky_ex(packing.matrix(pair))
        of_slack, of_dual = factors
        # What is not finite would make the decompositions raise for the whole batch.
        left, middle, right = torch.linalg.svd(finite_or(of_dual.mT @ of_slack))
        root = middle.sqrt()[..., None]
        self._scalers = finite_or(torch.stack([left.mT @ of_dual.mT, right @ of_slack.mT]) / root)
        self._packing, self._middle, self._roots = packing, middle, root * root.mT
        self._has_failed = (failures != 0).any(0)
        vectors, sizes, _ = torch.linalg.svd(self._scalers[1].mT)
        self.frame: ConeFrame = _EigenFrame(packing, vectors)
        self.compliance = torch.mul(*packing.pairs(sizes.square()))

    def _scaled(self, changes: Tensor) -> Tensor:
        """R^-1 dS R^-T and R' dY R."""
        return self._scalers @ self._packing.matrix(changes) @ self._scalers.mT

    def aim(self, centre: Tensor, changes: Tensor) -> Tensor:
        move, change = self._scaled(changes)
        product, middle, transposed = move @ change, self._middle, self._scalers[1]
        u = (centre / middle).diag_embed() - (product + product.mT) / (
            middle[..., None] + middle[..., None, :]
        )
        return self._packing.vector(transposed.mT @ u @ transposed)

    def falls(self, changes: Tensor) -> Tensor:
        least = torch.linalg.eigvalsh(finite_or(self._scaled(changes) / self._roots))[..., 0]
        return (-least).masked_fill(self._has_failed, torch.inf)
