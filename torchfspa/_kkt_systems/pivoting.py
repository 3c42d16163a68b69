"""Small, strongly monotone affine problems on the CPU, through the compiled kernels."""

import numpy as np
import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.threads import array, in_threads
from .system import System


class Pivoting:
    """After `solve_problem`, it also solves the linear system on the active set that it found."""

    name = "compiled pivoting"

    def __init__(self, matrices: Tensor, rows: Tensor, margin: float) -> None:
        from .kernels import factor_matrices

        self._matrices, self._rows = array(matrices), array(rows)
        self._factors, self._definite = np.empty_like(self._matrices), np.ones(len(matrices), bool)
        arrays = self._matrices, margin, self._factors, self._definite
        in_threads(factor_matrices, arrays, len(matrices), matrices.shape[-1] ** 3 / 3)

    @staticmethod
    def entries_for_each(n: int, m: int) -> int:
        return min(m, n) ** 2

    def is_hopeless(self) -> bool:
        return not self._definite.any()

    def solve_problem(
        self, offset: Tensor, low: Tensor, high: Tensor, eps: float
    ) -> tuple[Tensor, ...]:
        """x, then for the rows and the bounds the multipliers and the sides held, and success."""
        from .kernels import solve_problems

        (batch, n), m = offset.shape, low.shape[-1]
        most, (weights, self._sides) = min(m, n), np.zeros((2, batch, m))
        x, counts = np.zeros((batch, n)), np.empty(batch, np.int64)
        self._kept = np.empty((batch, most, most)), np.empty((batch, m), np.int64), counts
        data = self._matrices, self._factors, self._definite, self._rows
        arrays = (
            *data,
            *map(array, (offset, low, high)),
            ULPS_OF_OPERATION * eps,
            x,
            weights,
            self._sides,
        )
        work = most**2 * (m + most) / 3 + 20 * n**2 + 2000
        in_threads(
            solve_problems,
            (*arrays, *self._kept),
            batch,
            work,
            lambda: (np.empty((m, m)), np.zeros(m, bool)),
        )
        return tuple(map(torch.from_numpy, (x, weights, self._sides, counts >= 0)))

    def on_face(self, fixed: Tensor | None, rows: Tensor, live: Tensor) -> System | None:
        """Itself, if the solve ended on just those variables and rows."""
        held = rows.numpy() if fixed is None else np.hstack([rows.numpy(), fixed.numpy()])
        return None if (held != (self._sides != 0))[live.numpy()].any() else self

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        from .kernels import solve_systems

        (batch, n), r = top.shape, bottom.shape[-1]
        step, dual = np.zeros((batch, n)), np.zeros(self._sides.shape)
        arrays = self._factors, self._rows, *self._kept, array(top), array(bottom), transpose
        in_threads(solve_systems, (*arrays, step, dual), batch, 6 * n**2)
        return torch.from_numpy(step), torch.from_numpy(dual[:, :r])
