"""The tags and steps of one layer's curves, and the figures that stand for a batch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# TensorBoard draws no line through NaN or infinity, and stores float32.
NOT_FINITE = 1e30
_LEAST_ON_A_LOG_SCALE = 1e-16  # it stands for zero, which has no logarithm
# Each clock, and a tag that is written at each of its ticks.
_CLOCKS = {
    "iteration": "fspa/residual",
    "inner": "fspa_inner/seconds",
    "call": "fspa_calls/seconds",
}


@dataclass
class Curves:
    """Layer 1 has the plain tags. Each later one adds its number, as in fspa/residual/layer2."""

    layer: int
    steps: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_CLOCKS, 0))
    statuses: set[str] = field(default_factory=set)

    def tag(self, name: str) -> str:
        return name if self.layer == 1 else f"{name}/layer{self.layer}"

    def tick(self, clock: str) -> int:
        self.steps[clock] += 1
        return self.steps[clock] - 1

    def continue_after(self, last_steps: Mapping[str, int]) -> None:
        for clock, name in _CLOCKS.items():
            self.steps[clock] = max(self.steps[clock], last_steps.get(self.tag(name), -1) + 1)
        names = {tag.split("/")[1] for tag in last_steps if tag.startswith("fspa_status/")}
        self.statuses |= {name for name in names if self.tag(f"fspa_status/{name}") in last_steps}


def last_steps_in(directory: Path) -> dict[str, int]:
    """By tag, the last step that an earlier logger left in the directory."""
    if not any(directory.glob("*tfevents*")):
        return {}
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(directory), {"scalars": 1}).Reload()
    return {tag: events.Scalars(tag)[-1].step for tag in events.Tags()["scalars"]}


def on_host(figures: Mapping[str, Tensor | float | None]) -> dict[str, NDArray[np.float32]]:
    """Flat arrays of the figures that have entries, fetched from the device in one transfer."""
    tensors = {name: value for name, value in figures.items() if isinstance(value, Tensor)}
    arrays = {
        name: np.array([value], dtype=np.float32)
        for name, value in figures.items()
        if value is not None and name not in tensors
    }
    for device in {tensor.device for tensor in tensors.values()}:
        flat = {name: t.detach().flatten() for name, t in tensors.items() if t.device == device}
        joined = torch.cat([values.float() for values in flat.values()]).cpu()
        parts = joined.split([len(values) for values in flat.values()])
        arrays |= {name: part.numpy() for name, part in zip(flat, parts, strict=True)}
    return {name: values for name, values in arrays.items() if values.size}


def worst(values: NDArray[np.float32]) -> float:
    return _plottable(values.max())


def median(values: NDArray[np.float32]) -> float:
    """The lower median of those that are not NaN, as `torch.nanmedian` has it."""
    numbers = np.sort(values[~np.isnan(values)])
    return _plottable(numbers[(len(numbers) - 1) // 2]) if len(numbers) else NOT_FINITE


def worst_logarithms(group: str, arrays: Mapping[str, NDArray[np.float32]]) -> dict[str, float]:
    """By tag, log10 of the worst finite instance. A figure with no finite instance is left out.

    Runs share a chart's linear axis, where one NaN or one huge value would flatten all the rest.
    """
    finite = {name: values[np.isfinite(values)] for name, values in arrays.items()}
    return {
        f"{group}_log10/{name}": math.log10(max(float(values.max()), _LEAST_ON_A_LOG_SCALE))
        for name, values in finite.items()
        if values.size
    }


def _plottable(value: np.float32) -> float:
    return NOT_FINITE if np.isnan(value) else max(-NOT_FINITE, min(float(value), NOT_FINITE))
