"""Traces and summaries in TensorBoard."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .._method.monitor import State
from .._result import Result

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_FIGURES = ("residual", "step", "feasibility", "minty_gap", "minty_gap_upper")
_CLOCKS = {
    "iteration": "fspa/residual",
    "inner": "fspa_inner/seconds",
    "call": "fspa_calls/seconds",
}
_LAYOUT = {
    "FSPA": {
        "Residual, worst and median": ["Multiline", ["fspa/residual$", "fspa_median/residual$"]],
        "Minty gap, lower and upper bounds": ["Multiline", ["fspa/minty_gap"]],
        "Step and feasibility": ["Multiline", ["fspa/step", "fspa/feasibility"]],
        "Inner Newton residual": ["Multiline", ["fspa_inner/residual"]],
        "Forward and backward residual by call": ["Multiline", ["fspa_calls/.*residual"]],
        "Share converged by call": ["Multiline", ["fspa_calls/converged"]],
    }
}


class TensorBoardLogger:
    """A callback and context manager. Successive solves continue the same curves.

    Args:
        writer: A directory, or your own `SummaryWriter`, which is flushed but never closed.
        trace_every: Every solve gets a summary, and every this many get full traces. The default
            is 1 for `solve` and 100 for a layer.
    """

    def __init__(
        self,
        writer: "str | os.PathLike[str] | SummaryWriter" = "runs/fspa",
        trace_every: int | None = None,
    ) -> None:
        if trace_every is not None and trace_every < 1:
            raise ValueError("trace_every must be a positive integer.")
        self.trace_every = trace_every
        self._owned = isinstance(writer, str | os.PathLike)
        self._writer: Any = None if self._owned else writer
        self._directory = writer if self._owned else getattr(writer, "log_dir", "runs/fspa")
        self._steps = dict.fromkeys(_CLOCKS, 0)
        self._tracing, self._started, self._has_layout = True, time.monotonic(), False

    def __call__(self, state: State) -> None:
        if not self._tracing:
            return
        figures: dict[str, Any] = {"fspa/converged": state.converged.float().mean()}
        for name in _FIGURES:
            if (values := getattr(state, name)) is not None:
                figures[f"fspa/{name}"] = _worst(values)
                if values.numel() > 1:
                    figures[f"fspa_median/{name}"] = values.nanmedian()
        self._write(figures, self._tick("iteration"))

    def _on_start(self, source: object) -> int:
        self._open()
        self._tracing = self._steps["call"] % (self.trace_every or (100 if source else 1)) == 0
        self._started = time.monotonic()
        return self._steps["call"]

    def _before_backward(self, call: int) -> None:
        self._backward_call = call

    def on_inner(self, figures: dict[str, Tensor | float]) -> None:
        if self._tracing:
            figures = figures | {"seconds": time.monotonic() - self._started}
            named = {f"fspa_inner/{name}": _worst(value) for name, value in figures.items()}
            self._write(named, self._tick("inner"))

    def _on_finish(self, result: Result, seconds: float) -> None:
        summary = {
            "fspa_calls/iterations": result.iterations.max(),
            "fspa_calls/residual": _worst(result.residual),
            "fspa_calls/converged": result.converged.float().mean(),
            "fspa_calls/seconds": seconds,
        }
        self._write(summary, self._tick("call"))

    def on_backward(self, residual: Tensor) -> None:
        self._write({"fspa_calls/backward_residual": _worst(residual)}, self._backward_call)

    def _tick(self, clock: str) -> int:
        self._open()
        self._steps[clock] += 1
        return self._steps[clock] - 1

    def _write(self, figures: dict[str, Any], step: int) -> None:
        self._open()
        for tag, value in figures.items():
            self._writer.add_scalar(tag, float(value), step)

    def _open(self) -> None:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._resume()
            self._writer = SummaryWriter(str(self._directory))
        if not self._has_layout:
            self._writer.add_custom_scalars(_LAYOUT)
            self._has_layout = True

    def _resume(self) -> None:
        """Continue after what an earlier logger left in the directory."""
        if any(Path(str(self._directory)).glob("*tfevents*")):
            from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

            events = EventAccumulator(str(self._directory), {"scalars": 1}).Reload()
            for clock, tag in _CLOCKS.items():
                if tag in events.Tags()["scalars"]:
                    self._steps[clock] = max(self._steps[clock], events.Scalars(tag)[-1].step + 1)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.flush()
            if self._owned:
                self._writer.close()
                self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a copied layer logs to the same place

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_writer": None, "_owned": True}


def _worst(values: Tensor | float) -> Tensor | float:
    """Instances that are not finite would hide the rest; the share converged accounts for them."""
    if not isinstance(values, Tensor):
        return values
    return torch.where(values.isfinite() | ~values.isfinite().any(), values, 0).max()
