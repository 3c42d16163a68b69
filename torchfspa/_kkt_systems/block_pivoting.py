"""What `pivoting.py` does, in torch: for any device, with few host synchronisations.

Douglas-Rachford steps on the dual guess the active set, and block pivots correct it. Unlike the
kernel it leaves degenerate instances unsolved, for the Newton methods.
"""

import torch
from torch import Tensor

from .._linalg.complementarity import solve_complementarity
from .._linalg.dense import add_diagonal, identity, inverse_of
from .._linalg.limits import MOST_PASSES
from .._linalg.precision import ULPS_OF_OPERATION
from .._linalg.vectors import matvec
from .linear import has_definite_part

_SPLITTING_STEPS = 48
_RELAXATION = 1.85


class BlockPivoting:
    name = "block pivoting"

    def __init__(self, matrices: Tensor, rows: Tensor, margin: float) -> None:
        self._matrices, self._inverse, self._general = matrices, inverse_of(matrices), rows
        self._definite = has_definite_part(matrices, margin**0.5 / 100)
        self._eps = torch.finfo(matrices.dtype).eps

    @staticmethod
    def entries_for_each(n: int, m: int) -> int:
        return 4 * m**2

    def is_hopeless(self) -> bool:
        return self._matrices.is_cpu and not self._definite.any()

    def solve_problem(
        self, offset: Tensor, low: Tensor, high: Tensor, eps: float
    ) -> tuple[Tensor, ...]:
        rows, r = self._general, self._general.shape[1]
        if low.shape[-1] > r:  # the dual has no place for bounds but as rows
            rows = torch.cat([rows, identity(rows).expand(len(rows), -1, -1)], 1)
        self._rows, self._gram = rows, rows @ self._inverse @ rows.mT
        free = -matvec(rows, matvec(self._inverse, offset))
        guess = self._guess(free, low, high)
        found = solve_complementarity(self._gram, free, (low, high), guess, MOST_PASSES)
        weights, sides, self._lu = found.weights, found.sides, found.factors
        self._held, is_equality = sides != 0, low >= high
        limit = torch.where(sides > 0, high, low).where(self._held, 0)
        x = -matvec(self._inverse, offset + matvec(rows.mT, weights))
        # Refine against H itself, and end inside the inequalities by their rounding error.
        inside = (
            sides
            * ~is_equality
            * ULPS_OF_OPERATION
            * eps
            * (matvec(rows.abs(), x.abs()) + limit.abs())
        )
        inside[:, r:] = 0
        for _ in range(2):
            top = -offset - matvec(self._matrices, x) - matvec(rows.mT, weights)
            step, dual = self._solve(top, limit - inside - matvec(rows, x), False)
            x, weights = x + step, weights + dual
        if low.shape[-1] > r:
            x = limit[:, r:].where(self._held[:, r:], x.clamp(low[:, r:], high[:, r:]))
        return x, weights, sides, found.is_solved & self._definite

    def _guess(self, free: Tensor, low: Tensor, high: Tensor) -> Tensor:
        softness = self._gram.diagonal(dim1=-2, dim2=-1).clamp(min=self._eps**4) / 3
        mixing = softness[..., None] * inverse_of(add_diagonal(self._gram, softness))
        t = free
        for _ in range(_SPLITTING_STEPS):
            z = t.clamp(low, high)
            t = t + _RELAXATION * (z - t + matvec(mixing, free - 2 * z + t))
        return (t - t.clamp(low, high)).sign().nan_to_num(0)

    def _solve(self, top: Tensor, bottom: Tensor, transpose: bool) -> tuple[Tensor, Tensor]:
        inverse = self._inverse.mT if transpose else self._inverse
        excess = matvec(self._rows, matvec(inverse, top)) - bottom
        dual = self._lu.solve(excess * self._held, transpose)
        return matvec(inverse, top - matvec(self._rows.mT, dual)), dual

    def on_face(self, fixed: Tensor | None, held: Tensor, live: Tensor) -> "BlockPivoting":
        """If that is another active set, the caller's residual will show it."""
        return self

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        r = bottom.shape[-1]
        padded = torch.nn.functional.pad(bottom, (0, self._held.shape[-1] - r))
        step, dual = self._solve(top, padded, transpose)
        return step * ~self._held[:, r:] if padded.shape[-1] > r else step, dual[:, :r]
