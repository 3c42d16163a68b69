"""Small, strongly monotone affine problems on the CPU, through the compiled kernels."""

import importlib.util
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import inverse_of
from .._linalg.forms import Diagonal, Matrix
from .system import System, Terms

_WORK_PER_THREAD = 1e6  # multiplications; less is not worth starting a thread
_MARGIN = 1  # ulps of its terms by which a held row ends inside, to be feasible as computed


@cache
def is_available() -> bool:
    return importlib.util.find_spec("numba") is not None


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def _in_threads(
    kernel: Callable[..., None], arrays: tuple[Any, ...], batch: int, work: float
) -> None:
    count = max(1, min(torch.get_num_threads(), batch, int(batch * work / _WORK_PER_THREAD)))
    ends = [batch * part // count for part in range(count + 1)]
    threads = [
        threading.Thread(target=kernel, args=(*arrays, *ends[i : i + 2])) for i in range(1, count)
    ]
    for thread in threads:
        thread.start()
    kernel(*arrays, *ends[:2])
    for thread in threads:
        thread.join()


class Pivoting:
    """After `solve_problem`, it also solves the linear system on the active set that it found."""

    name = "compiled pivoting"

    def __init__(self, hessian: Matrix, rows: Tensor, has_bounds: bool) -> None:
        matrix = hessian.dense()
        inverse = (
            (1 / hessian.values).diag_embed()
            if isinstance(hessian, Diagonal)
            else inverse_of(matrix)
        )
        left = rows @ inverse.mT
        columns = left @ rows.mT
        if has_bounds:
            right = (rows @ inverse).mT
            lower = torch.cat([right, inverse.mT.expand(len(right), -1, -1)], -1)
            columns = torch.cat([torch.cat([columns, left], -1), lower], -2)
        self._matrix, self._inverse, self._rows, self._columns = map(
            _array, (matrix, inverse, rows, columns)
        )

    def solve_problem(
        self, offset: Tensor, low: Tensor, high: Tensor, eps: float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x, then for the rows and the bounds the multipliers and the sides held, and success."""
        from .kernels import solve_problems

        (batch, n), m = offset.shape, low.shape[-1]
        x, weights, sides, most = (
            np.zeros((batch, n)),
            np.zeros((batch, m)),
            np.zeros((batch, m)),
            min(m, n),
        )
        self._kept = (
            np.empty((batch, most, most)),
            np.empty((batch, m), np.int64),
            np.empty(batch, np.int64),
        )
        data = (
            self._matrix,
            self._inverse,
            self._rows,
            self._columns,
            *map(_array, (offset, low, high)),
        )
        arrays = *data, _MARGIN * eps, x, weights, sides, *self._kept
        _in_threads(solve_problems, arrays, batch, most**2 * (m + most) / 3 + 10 * n**2 + 2000)
        self._sides = torch.from_numpy(sides)
        return (
            torch.from_numpy(x),
            torch.from_numpy(weights),
            self._sides,
            torch.from_numpy(self._kept[2] >= 0),
        )

    def for_terms(self, terms: Terms) -> System | None:
        """Itself, if the terms hold just the rows and the variables that the solve ended on."""
        held = terms.compliance < torch.inf
        if self._sides.shape[-1] > held.shape[-1]:
            held = torch.cat([held, terms.diagonal == torch.inf], -1)
        return (
            self
            if torch.equal(held & terms.live[:, None], (self._sides != 0) & terms.live[:, None])
            else None
        )

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        from .kernels import solve_systems

        (batch, n), r = top.shape, bottom.shape[-1]
        step, dual = np.zeros((batch, n)), np.zeros(self._sides.shape)
        arrays = (
            self._inverse,
            self._rows,
            *self._kept,
            _array(top),
            _array(bottom),
            transpose,
            step,
            dual,
        )
        _in_threads(solve_systems, arrays, batch, 4 * n**2)
        step *= self._sides.numpy()[:, r:] == 0 if dual.shape[1] > r else 1
        return torch.from_numpy(step), torch.from_numpy(dual[:, :r])
