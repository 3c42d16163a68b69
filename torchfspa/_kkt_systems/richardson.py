"""Accelerated Richardson steps, for a well-conditioned H with bounds as the only constraints.

They cost one product each and little else, which GMRES cannot match when products are cheap.
"""

import torch
from torch import Tensor

from .._linalg.anderson import DEPTH, Anderson
from .._linalg.forms import Matrix
from .._linalg.vectors import first_positive, norm
from .system import Terms

_STEPS_PER_CHECK = 3
_LARGE = 2**13  # numbers in the batch
_LEAST_FALL = 0.976  # of the residual in a step, on average; below that, GMRES takes over


class RichardsonSystem:
    name = "Anderson steps"

    def __init__(self, hessian: Matrix, terms: Terms) -> None:
        self._hessian, self._free = hessian, (terms.diagonal < torch.inf) & terms.live[:, None]

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        image, size = (
            self._hessian.apply(top, transpose).nan_to_num(0, 0, 0) * self._free,
            norm(top),
        )
        length = first_positive(size / norm(image))[:, None]
        rate, step = length * self._free, length * top
        wanted, mixer = rate * top, Anderson(top, DEPTH)
        mixer.next_point(wanted, wanted)
        residual, enough, before = (
            wanted - rate * length * image,
            accuracy * norm(wanted),
            norm(wanted),
        )
        # On the CPU a check waits for nothing, and costs less than a large product too many.
        steps_per_check = 1 if top.is_cpu and top.numel() > _LARGE else _STEPS_PER_CHECK
        while True:
            for _ in range(steps_per_check):
                step = mixer.next_point(step + residual, residual)
                image = self._hessian.apply(step, transpose).nan_to_num(0, 0, 0)
                residual = torch.addcmul(wanted, rate, image, value=-1)
            size = norm(residual)
            if not ((size > enough) & (size < 2 * before)).any():
                return step, bottom
            before = _LEAST_FALL**steps_per_check * torch.minimum(before, 3 * size)
