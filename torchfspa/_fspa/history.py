"""The figures of each iteration. Those of the last are worked out only if someone reads them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.vectors import dot, finite_or, largest, norm

_MOST_ROWS = 1024
_MOST_ENTRIES = 2**20


@dataclass
class Iteration:
    """It holds tensors alone, since a result keeps it."""

    k: int
    before: Tensor  # the iterate
    after: Tensor
    outputs: list[Tensor]  # of the constraint's members, before
    y: Tensor
    value: Tensor  # of the operator at y
    metric: Tensor | None
    ran: Tensor
    residual: Tensor
    upper: Tensor | None

    @cached_property
    def figures(self) -> dict[str, Tensor]:
        step, outputs = self.after - self.before, torch.cat([self.y[:, :0], *self.outputs], -1)
        figures = {
            "residual": self.residual,
            "step": norm(step if self.metric is None else step * self.metric.sqrt()),
            "feasibility": finite_or(largest(outputs)).clamp(min=0),
            "minty_gap": finite_or(dot(self.value, self.before - self.y)).clamp(min=0) * self.ran,
        }
        return figures if self.upper is None else figures | {"minty_gap_upper": self.upper}


class History:
    """Traces in bounded memory: when full, every other row goes. The last row always stays."""

    def __init__(self, batch: tuple[int, ...], size: int, device: torch.device) -> None:
        self._batch, self._device = batch, device
        self._capacity = min(_MOST_ROWS, max(16, _MOST_ENTRIES // size))
        self._rows: list[tuple[int, dict[str, Tensor]]] = []
        self._last: Iteration | None = None
        self._stride = 1

    def add(self, iteration: Iteration) -> None:
        last, self._last = self._last, iteration
        if last is not None and not last.k % self._stride:
            self._rows.append((last.k, last.figures))
        if len(self._rows) >= self._capacity:
            self._rows, self._stride = self._rows[::2], 2 * self._stride

    def stacked(self) -> dict[str, Tensor]:
        rows = self._rows + ([] if self._last is None else [(self._last.k, self._last.figures)])
        traces = {"k": torch.tensor([k for k, _ in rows], dtype=torch.long, device=self._device)}
        for name in rows[-1][1] if rows else ():
            traces[name] = torch.stack([row[name] for _, row in rows]).reshape(-1, *self._batch)
        return traces
