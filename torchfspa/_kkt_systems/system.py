"""What the linear solvers have in common. Each solves

    [ H + diagonal       J'     ] [ step ]   [ top    ]
    [       J       -compliance ] [ dual ] = [ bottom ]

H is the derivative of the operator plus the curvature of the weighted rows, and J that of the rows.
An infinite diagonal entry holds its variable, and an infinite compliance drops its row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


@dataclass(frozen=True)
class Units:
    """Factors under which the entries of H and J are at most about one."""

    columns: Tensor  # (1 or batch, n)
    rows: Tensor


@dataclass(frozen=True)
class Terms:
    diagonal: Tensor  # (batch, n)
    compliance: Tensor  # (batch, rows)
    units: Units
    live: Tensor  # the instances that need an answer; the others get zeros
    metric: Tensor | None = None  # up to a factor; given where the diagonal is a weak pull


class System(Protocol):
    name: str

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """`transpose` puts H' in place of H. An iteration may stop at the relative `accuracy`."""


# From the fixed variables if there are any, the held rows, and the instances that need an answer.
SolverOnFace = Callable[[Tensor | None, Tensor, Tensor], System | None]


class Subset:
    """Takes the live instances out of a batch, and puts their answers back among zeros."""

    def __init__(self, live: Tensor) -> None:
        self._batch = len(live)
        self._index = None if not live.is_cpu or live.all() else live.nonzero()[:, 0]
        self._mask = None if live.is_cpu else live[:, None]  # a GPU would rather not be asked

    def take(self, tensor: Tensor) -> Tensor:
        return tensor if self._index is None or len(tensor) == 1 else tensor[self._index]

    def put(self, tensor: Tensor) -> Tensor:
        if self._mask is not None:
            return tensor.where(self._mask, 0)
        if self._index is None:
            return tensor
        return tensor.new_zeros(self._batch, tensor.shape[-1]).index_copy_(0, self._index, tensor)
