"""SciPy's sparse LU, on the CPU. The live instances are factored as one block-diagonal matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .._linalg.limits import MOST_ENTRIES
from .._linalg.ordering import elimination_order, factor_entries, symmetric_graph
from .._linalg.precision import FULL_ACCURACY
from .._linalg.refinement import Passes, refine
from .._linalg.sparse import Sparse, assemble, from_numpy, to_numpy
from .._linalg.time_limit import is_limited, require_time
from .system import Terms

_FLOPS_PER_SECOND = 4e9  # more than SuperLU reaches on one core
_UNUSABLE = 1e-7  # with a backward error above this, the factors are made again

_NEGLIGIBLE_PIVOT = 2e-10  # in balanced units: no more than the regularisation
_MANY_PIVOTS = 1e-3  # of all of them
_SAFE_PIVOT = 3e-8  # its square is above the rounding of one


class TooMuchFill(MemoryError):
    """The factors would not fit in memory."""


class Analysis:
    """The pattern of the system, and its elimination order. One serves every step and instance."""

    def __init__(self, whole: Sparse, batch: int, earlier: "Analysis | None") -> None:
        self._rows, self._columns = whole.rows, whole.columns
        size = self.size = whole.shape[0] + whole.hidden
        if earlier and earlier.size == size and len(whole.rows) <= 1.05 * earlier.ordered_for:
            self.place: np.ndarray = earlier.place
            self.ordered_for: int = earlier.ordered_for
        else:
            graph = symmetric_graph(whole.rows, whole.columns, size)
            self.place, self.ordered_for = elimination_order(graph), len(whole.rows)
            if batch * size**2 / 2 > MOST_ENTRIES or is_limited():
                entries = batch * factor_entries(graph, self.place)
                if entries > MOST_ENTRIES:
                    raise TooMuchFill(f"The sparse factors would hold {2 * entries:,} numbers.")
                # The work is the sum of the columns' squared lengths, so it is at least this.
                require_time(2 * entries**2 / (batch * size) / _FLOPS_PER_SECOND)
        keys = self.place[whole.columns] * size + self.place[whole.rows]
        keys, slots = np.unique(np.r_[keys, np.arange(size) * (size + 1)], return_inverse=True)
        self.slots, self.diagonal = slots[:-size], slots[-size:]
        self.columns, self.rows = np.divmod(keys, size)
        self.starts = np.searchsorted(self.columns, np.arange(size))
        self.order = self.place.argsort()

    def fits(self, whole: Sparse) -> bool:
        return np.array_equal(whole.rows, self._rows) and np.array_equal(
            whole.columns, self._columns
        )


class SparseMatrices:
    """H and J, assembled in the order of elimination."""

    def __init__(self, hessian: Sparse, rows: Sparse, batch: int, earlier: Analysis | None) -> None:
        n, size = hessian.shape[0], hessian.shape[0] + rows.shape[0]
        whole = assemble([(hessian, 0, 0), (rows, n, 0), (rows.transposed(), 0, n)], (size, size))
        self.analysis = (
            earlier if earlier and earlier.fits(whole) else Analysis(whole, batch, earlier)
        )
        slots, count = self.analysis.slots, len(self.analysis.rows)
        self.values = np.stack([np.bincount(slots, one, count) for one in whole.values])


def _may_cancel(analysis: Analysis, values: np.ndarray) -> bool:
    """Whether many negligible pivots come before two neighbours with negligible pivots.

    The inverse of one fills theirs, and cancels exactly. SuperLU replaces a zero pivot at any cost
    in fill, so that a factorisation of milliseconds takes minutes.
    """
    is_negligible = np.abs(values[:, analysis.diagonal]) < _NEGLIGIBLE_PIVOT
    meet = is_negligible.take(analysis.rows, 1) & is_negligible.take(analysis.columns, 1)
    meet &= (np.abs(values) > _NEGLIGIBLE_PIVOT) & (analysis.rows > analysis.columns)
    neighbours = np.add.reduceat(meet, analysis.starts, 1, dtype=np.int32)
    return bool((neighbours > 1).mean() > _MANY_PIVOTS)


class SparseSystem:
    """Without pivoting, which keeps the order's sparsity but can fail silently: so it checks."""

    name = "sparse LU"

    def __init__(self, matrices: SparseMatrices, terms: Terms) -> None:
        analysis = self._analysis = matrices.analysis
        live = self._live = np.flatnonzero(to_numpy(terms.live))
        batch, n = terms.diagonal.shape
        units = [part.expand(batch, -1) for part in (terms.units.columns, terms.units.rows)]
        unit = torch.cat(units, -1)
        added = torch.cat([terms.diagonal, terms.compliance], -1) * unit.square()
        sign = np.r_[np.ones(n), -np.ones(unit.shape[-1] - n)]
        scale = self._ordered(to_numpy(unit * (1 + added).rsqrt())[live], 1)
        share = self._ordered(to_numpy((added / (1 + added)).nan_to_num(1))[live], 0)
        values = matrices.values if len(matrices.values) == 1 else matrices.values[live]
        values = values * scale.take(analysis.rows, 1) * scale.take(analysis.columns, 1)
        values[:, analysis.diagonal] += self._ordered(sign[None], 0) * share
        broken = ~np.isfinite(values.sum(-1))
        if broken.any():
            values[broken], scale[broken] = analysis.rows == analysis.columns, 0
        self._scale, block = scale, np.arange(len(live))[:, None]
        starts = np.r_[(analysis.starts + values.shape[1] * block).ravel(), values.size]
        index = (analysis.rows + analysis.size * block).ravel()
        self._matrix = sp.csc_array(
            (values.ravel(), index.astype(np.int32), starts.astype(np.int32)), (scale.size,) * 2
        )
        self._matrix.eliminate_zeros()  # held variables and dropped rows then cause no fill
        self._pivots, regular = False, self._matrix
        if _may_cancel(analysis, values):  # refinement is still against the matrix itself
            diagonal = regular.diagonal()
            raised = _SAFE_PIVOT * np.sign(diagonal) * (np.abs(diagonal) < _NEGLIGIBLE_PIVOT)
            regular = (regular + sp.diags_array(raised)).tocsc()
        self._factors = self._factor(regular)

    def _ordered(self, values: np.ndarray, hidden: float) -> np.ndarray:
        whole = np.full((len(values), self._analysis.size), hidden, dtype=float)
        whole[:, : values.shape[1]] = values
        return whole.take(self._analysis.order, 1)

    def _factor(self, matrix: Any) -> Any:
        """None if a pivot is exactly zero."""
        try:
            return splu(
                matrix,
                "COLAMD" if self._pivots else "NATURAL",  # only the first bounds a pivot's fill
                diag_pivot_thresh=0.1 if self._pivots else 0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": not self._pivots, "Equil": False},
            )
        except RuntimeError:
            return None

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        given = to_numpy(torch.cat([top, bottom], -1))
        rhs = self._ordered(given[self._live], 0) * self._scale
        rhs[~np.isfinite(rhs.sum(-1))] = 0
        with np.errstate(all="ignore"):
            solution, error = self._refined(rhs, transpose, max(accuracy, FULL_ACCURACY))
            if not self._pivots and (error > max(accuracy, _UNUSABLE)).any():
                self._pivots = True
                self._factors = self._factor(self._matrix)
                again, lower = self._refined(rhs, transpose, max(accuracy, FULL_ACCURACY))
                solution = np.where((lower < error)[:, None], again, solution)
        answer = np.zeros(given.shape)
        answer[self._live] = (solution * self._scale).take(
            self._analysis.place[: given.shape[1]], 1
        )
        both = from_numpy(answer, top)
        return both[:, : top.shape[-1]], both[:, top.shape[-1] :]

    def _refined(self, rhs: np.ndarray, transpose: bool, aim: float) -> tuple[np.ndarray, Any]:
        matrix = self._matrix.T if transpose else self._matrix
        size = np.abs(rhs).max(-1) + np.finfo(float).tiny
        if self._factors is None:
            return np.zeros_like(rhs), np.abs(rhs).max(-1) / size

        def passes() -> Passes:
            solution, left = np.zeros_like(rhs), rhs
            while True:
                more = self._factors.solve(left.ravel(), "NT"[transpose])
                solution = solution + more.reshape(rhs.shape)
                left = rhs - (matrix @ solution.ravel()).reshape(rhs.shape)
                # The solution's own size excuses only its rounding, or a wild one would pass.
                error = np.abs(left).max(-1) / (size + 1e-4 * np.abs(solution).max(-1))
                yield (torch.from_numpy(solution),), torch.from_numpy(error)

        (best,), error = refine(passes(), torch.from_numpy(size > 0), aim)
        return np.where(error.numpy()[:, None] < 1, best.numpy(), 0), error.numpy()
