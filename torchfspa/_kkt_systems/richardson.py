"""Accelerated Richardson steps, for a well-conditioned H with bounds as the only constraints.

They are step <- step + length (top - H step) in the free variables, with Anderson's acceleration.
They cost one product each and little else, which GMRES cannot match when products are cheap.
"""

import torch
from torch import Tensor

from .._linalg.anderson import DEPTH, Anderson, steps_per_read
from .._linalg.forms import Matrix
from .._linalg.refinement import Passes, refine
from .._linalg.vectors import finite_or, first_positive, norm

_LAST_STEP = 1.5  # by which one step is expected to lessen the residual


class RichardsonSystem:
    name = "Anderson steps"

    def __init__(self, hessian: Matrix, fixed: Tensor | None, held: Tensor, live: Tensor) -> None:
        self._hessian, self._live = hessian, live
        self._free = live[:, None] if fixed is None else ~fixed & live[:, None]

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        image = finite_or(self._hessian.apply(top, transpose)) * self._free
        length = first_positive(norm(top) / norm(image))[:, None]
        rate, stride = length * self._free, steps_per_read(top)
        wanted = rate * top

        mixer = Anderson(top, DEPTH)

        def passes() -> Passes:
            step, residual = mixer.next_point(wanted, wanted), wanted - rate * length * image
            following = mixer.next_point(step + residual, residual)
            while True:
                for _ in range(stride):
                    step, product = following, finite_or(self._hessian.apply(following, transpose))
                    residual = torch.addcmul(wanted, rate, product, value=-1)
                    following = mixer.next_point(step + residual, residual)
                yield (following,), norm(residual)

        # The caller's own product judges the answer, so it is one step beyond those seen here.
        aim, patience = _LAST_STEP * accuracy * norm(wanted), 4 * DEPTH // stride
        (step,), _ = refine(passes(), self._live, aim, patience)
        return step, bottom
