"""What all the functions of one call have in common."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._torch.modes import Modes
from .analysis import Analysis


@dataclass(frozen=True)
class Frame:
    """The user's leading dimensions, which the solver flattens into one."""

    batch: tuple[int, ...]
    dtype: torch.dtype  # in which the verdict is given
    wants_gradient: bool = False
    converts: bool = False  # the user's tensors may be of half precision, or made for inference
    unwraps: bool = False  # they may be tracked by a transform of torch.func
    wants_derivatives: bool = False  # in either mode
    has_tangents: bool = False
    analysis: Analysis = field(default_factory=Analysis)  # of an earlier call

    @staticmethod
    def of(start: Tensor, dtype: torch.dtype, modes: Modes, analysis: Analysis) -> "Frame":
        return Frame(
            batch=tuple(start.shape[:-1]),
            dtype=dtype,
            wants_gradient=modes.wants_gradient,
            converts=modes.is_inference or modes.autocasts or dtype != start.dtype,
            unwraps=modes.is_transformed,
            wants_derivatives=modes.wants_derivatives,
            has_tangents=modes.has_tangents,
            analysis=analysis,
        )

    @property
    def size(self) -> int:
        return math.prod(self.batch)

    def admits(self, leading: tuple[int, ...]) -> bool:
        """Whether these leading dimensions broadcast to the batch."""
        pairs = zip(leading[::-1], self.batch[::-1], strict=False)
        return len(leading) <= len(self.batch) and all(size in (1, full) for size, full in pairs)

    def unflatten(self, tensor: Tensor) -> Tensor:
        return tensor if len(self.batch) == 1 else tensor.reshape(self.batch + tensor.shape[1:])

    def flatten_matrix(self, matrix: Tensor) -> Tensor:
        """(1, m, n) if the batch shares the matrix, otherwise (batch, m, n)."""
        rows = matrix.shape[-2:]
        if math.prod(matrix.shape[:-2]) == 1:
            return matrix.reshape(1, *rows)
        return matrix.expand(*self.batch, *rows).reshape(self.size, *rows)
