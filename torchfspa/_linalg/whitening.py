"""A banded approximation to the inverse square root of a covariance matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .dense import identity
from .vectors import finite_or

_BAND = 2


class Whitener:
    """G, with G (S S' + diag(noise)) G' near the identity, for samples S (batch, count, r).

    Each entry is regressed on the few before it, as in Vecchia's approximation. For unrelated
    entries that is a diagonal scaling. For the states of a discretised differential equation it
    undoes the integration, which is what makes their covariance ill-conditioned.
    """

    def __init__(self, samples: Tensor, noise: Tensor) -> None:
        windows = pad(samples, (0, 0, _BAND, 0)).unfold(1, _BAND + 1, 1)
        gram = windows.mT @ windows
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + 64 * torch.finfo(gram.dtype).eps)
        diagonal.add_(pad(noise, (_BAND, 0), value=1).unfold(1, _BAND + 1, 1))
        root = torch.linalg.cholesky_ex(gram).L
        last = torch.linalg.solve_triangular(root.mT, identity(root)[:, -1:], upper=True)
        self._bands = finite_or(last[..., 0]).permute(2, 0, 1).contiguous()

    def __call__(self, vector: Tensor) -> Tensor:
        windows = pad(vector, (_BAND, 0)).unfold(1, vector.shape[1], 1)
        return (self._bands * windows.transpose(0, 1)).sum(0)

    def transposed(self, vector: Tensor) -> Tensor:
        terms = self._bands * vector
        total = terms[_BAND]
        for lag in range(1, _BAND + 1):
            total[:, :-lag] += terms[_BAND - lag, :, lag:]
        return total
