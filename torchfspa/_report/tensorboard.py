"""Traces and summaries in TensorBoard."""

import itertools
import os
import time
import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, distributed

from .._fspa.monitor import State
from .._result import Result, Status
from .curves import Curves, last_steps_in, median, on_host, worst, worst_logarithms
from .dashboard import layout

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_FIGURES = ("residual", "step", "feasibility", "minty_gap", "minty_gap_upper")
_ERRORS = ("residual", "feasibility", "minty_gap")  # of a step's point, or of a call's answer
# An operator may itself call a layer. A call that raises never finishes, so the stack is bounded.
_DEEPEST_NESTING = 16
_LAYER_PERIOD = 100  # calls from one trace to the next
_MOST_EARLIER_ZEROS = 200  # written when a cause of failure first occurs
# These belong to one process. A loaded logger opens its directory, and meets its layers, again.
_NOT_SAVED = {
    "_writer",
    "_owned",
    "_has_layout",  # in the files of earlier releases
    "_charted",
    "_is_broken",
    "_layers",
    "_running",
    "_unannounced",
    "_backward",
}


@dataclass(frozen=True)
class _Call:
    curves: Curves
    number: int
    tracing: bool
    started: float = field(default_factory=time.monotonic)
    backward_tol: float | None = None


class TensorBoardLogger:
    """A callback and context manager. Successive solves continue the same curves.

    Layers that share a logger get their own curves and steps.

    Args:
        writer: A directory, or your own `SummaryWriter`, which is flushed but never closed. In a
            distributed run each rank but the first writes to the subdirectory `rank1`, `rank2`...
        trace_every: Every solve gets a summary, and every this many get full traces. The default
            is 1 for `solve` and 100 for a layer.

    Examples:
        >>> with fspa.TensorBoardLogger("runs/first") as logger:
        ...     result = fspa.project(torch.ones(3), fspa.Ball(), callbacks=[logger])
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
        self._is_broken = False  # until the next call, which opens the directory again
        self._curves = {1: Curves(1)}
        self._layers: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._last_steps: dict[str, int] = {}
        self._charted: tuple[set[str], bool] | None = None  # what the last layout was made for
        self._traced_failures: dict[int, int] = {}  # by layer, the last such call
        # For a caller that passes on states and figures, but not the start of a call.
        self._unannounced = self._backward = _Call(self._curves[1], 0, tracing=True)
        self._running: deque[_Call] = deque(maxlen=_DEEPEST_NESTING)

    @property
    def _call(self) -> _Call:
        return self._running[-1] if self._running else self._unannounced

    @property
    def _tracing(self) -> bool:
        return self._call.tracing

    def _on_start(self, source: object) -> _Call:
        layer = 1 if source is None else self._number_of(source)
        self._is_broken = False
        self._open()
        if layer not in self._curves:
            self._curves[layer] = Curves(layer)
            self._curves[layer].continue_after(self._last_steps)
        number = self._curves[layer].steps["call"]
        period = self.trace_every or (1 if source is None else _LAYER_PERIOD)
        self._running.append(_Call(self._curves[layer], number, tracing=number % period == 0))
        return self._call

    def _traces_failure(self) -> bool:
        """Whether to trace the running call after all: the first failure, then one in a period."""
        call = self._call
        last = self._traced_failures.get(call.curves.layer)
        if last is not None and call.number - last < (self.trace_every or _LAYER_PERIOD):
            return False
        self._traced_failures[call.curves.layer] = call.number
        if call.tracing or not self._running:
            return False
        self._running[-1] = replace(call, tracing=True, started=time.monotonic())
        return True

    def _number_of(self, layer: object) -> int:
        """A layer that is gone frees its number, so one built anew each step keeps its curves."""
        for number, known in self._layers.items():
            if known is layer:
                return number
        number = next(number for number in itertools.count(1) if number not in self._layers)
        self._layers[number] = layer
        return number

    def __call__(self, state: State) -> None:
        if not self._tracing:
            return
        arrays = on_host({name: getattr(state, name) for name in ("converged", *_FIGURES)})
        figures = {"fspa/converged": arrays.pop("converged").mean()} if arrays else {}
        for name, values in arrays.items():
            figures[f"fspa/{name}"] = worst(values)
            if values.size > 1:
                figures[f"fspa_median/{name}"] = median(values)
        self._write_next(figures | worst_logarithms("fspa", arrays), "iteration")

    def on_inner(self, figures: dict[str, Tensor | float]) -> None:
        if self._tracing:
            arrays = on_host(figures | {"seconds": time.monotonic() - self._call.started})
            named = {f"fspa_inner/{name}": worst(values) for name, values in arrays.items()}
            self._write_next(named | worst_logarithms("fspa_inner", _errors(arrays)), "inner")

    def _on_finish(
        self, result: Result, seconds: float, answer: Mapping[str, Tensor] | None = None
    ) -> None:
        call = self._running.pop() if self._running else self._unannounced
        step = call.curves.tick("call")
        outcome = {name: getattr(result, name) for name in ("status", "residual", "iterations")}
        arrays = on_host({**outcome, **(answer or {})})
        figures = {"fspa_calls/seconds": seconds}
        if arrays:  # the batch may be empty
            figures |= self._shares(arrays.pop("status"), call.curves, step)
            figures |= _summary(result, arrays)
        if call.tracing:
            for group in ("steps", "seconds"):
                parts = getattr(result, group, {})
                figures |= {f"fspa_{group}/{name}": value for name, value in parts.items()}
        self._write(call.curves, figures, step)
        if figures.get("fspa_calls/converged", 1) < 1:
            paragraphs = result.explain().replace("\n", "\n\n")  # the text is read as Markdown
            self._send("add_text", call.curves.tag("fspa_failures"), paragraphs, step)

    def _shares(self, status: NDArray[np.float32], curves: Curves, step: int) -> dict[str, float]:
        """The share of the batch with each status. A new cause of failure also gets its chart."""
        new = {Status(int(code)).name for code in set(status.tolist())} - curves.statuses
        curves.statuses |= new
        # Zeros for the calls so far make a first failure a rise in a line, and not a dot.
        zeros = {f"fspa_failed/{name}": 0 for name in new - {"CONVERGED"}}
        if zeros:
            for earlier in range(step - 1, -1, -1 - step // _MOST_EARLIER_ZEROS)[::-1]:
                self._write(curves, zeros, earlier)
        self._renew_layout()
        # A status that is gone still gets its zero, or its curve would stay up.
        shares = {name: (status == Status[name]).mean() for name in curves.statuses}
        figures = {f"fspa_status/{name}": share for name, share in shares.items()}
        converged = shares.pop("CONVERGED", 0.0)
        figures |= {f"fspa_failed/{name}": share for name, share in shares.items()}
        return figures | {"fspa_calls/converged": converged, "fspa_failed/any": 1 - converged}

    def _renew_layout(self) -> None:
        """TensorBoard shows the last layout that a run has written."""
        everyone = self._curves.values()
        statuses = {name for curves in everyone for name in curves.statuses} - {"CONVERGED"}
        calls = sum(curves.steps["call"] for curves in everyone)
        has_many_calls = bool(self._layers) or calls > 1
        if (statuses, has_many_calls) != self._charted:
            self._charted = statuses, has_many_calls
            self._send("add_custom_scalars", layout(statuses, has_many_calls))

    def _before_backward(self, call: _Call, tol: float) -> None:
        self._backward = replace(call, backward_tol=tol)

    def on_backward(self, residual: Tensor) -> None:
        arrays = on_host({"backward_residual": residual})
        figures = {f"fspa_calls/{name}": worst(values) for name, values in arrays.items()}
        figures |= worst_logarithms("fspa_calls", arrays)
        if arrays and (tol := self._backward.backward_tol) is not None:
            figures["fspa_calls/gradients_failed"] = 1 - (arrays["backward_residual"] <= tol).mean()
        self._write(self._backward.curves, figures, self._backward.number)

    def _write_next(self, figures: Mapping[str, Any], clock: str) -> None:
        self._open()  # which may move the clock past an earlier logger's steps
        self._write(self._call.curves, figures, self._call.curves.tick(clock))

    def _write(self, curves: Curves, figures: Mapping[str, Any], step: int) -> None:
        self._open()
        for name, value in figures.items():
            self._send("add_scalar", curves.tag(name), float(value), step)

    def _send(self, method: str, *details: object) -> None:
        if self._writer is not None:
            try:
                getattr(self._writer, method)(*details)
            except OSError as error:
                self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        """A log that cannot be written must not stop training. A writer that failed is dead."""
        warnings.warn(
            f"TensorBoardLogger could not write to {self._directory} ({error.strerror}), so some "
            "figures are lost. It opens the directory again at the next call.",
            stacklevel=1,
        )
        self._writer, self._charted, self._owned, self._is_broken = None, None, True, True

    def _open(self) -> None:
        if self._writer is None and not self._is_broken:
            from torch.utils.tensorboard import SummaryWriter

            directory = _for_this_rank(str(self._directory))
            self._last_steps = last_steps_in(Path(directory))
            for curves in self._curves.values():
                curves.continue_after(self._last_steps)
            try:
                self._writer = SummaryWriter(directory)
            except OSError as error:
                if not any(curves.steps["call"] for curves in self._curves.values()):
                    raise  # a path that never worked is a mistake
                self._give_up(error)
        if self._charted is None and self._writer is not None:
            self._renew_layout()

    def close(self) -> None:
        self._send("flush")
        if self._owned:
            self._send("close")
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a copied layer logs to the same place

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in _NOT_SAVED}
        return state | {"_curves": [asdict(curves) for curves in self._curves.values()]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TensorBoardLogger.__init__(self, state["_directory"])
        # Release 0.1.0 saved one set of steps.
        saved = state.get("_curves") or [{"layer": 1, "steps": state["_steps"]}]
        vars(self).update({name: state[name] for name in state.keys() - _NOT_SAVED})
        self._curves = {fields["layer"]: Curves(**fields) for fields in saved}
        self._unannounced = self._backward = _Call(self._curves[1], 0, tracing=True)


def _errors(arrays: Mapping[str, NDArray[np.float32]]) -> dict[str, NDArray[np.float32]]:
    return {name: arrays[name] for name in _ERRORS if name in arrays}


def _summary(result: Result, arrays: Mapping[str, NDArray[np.float32]]) -> dict[str, float]:
    figures = {f"fspa_calls/{name}": worst(values) for name, values in arrays.items()}
    steps = getattr(result, "steps", None)
    total = figures["fspa_calls/iterations"] if steps is None else sum(steps.values())
    return figures | {"fspa_calls/steps": total} | worst_logarithms("fspa_calls", _errors(arrays))


def _for_this_rank(directory: str) -> str:
    in_group = distributed.is_available() and distributed.is_initialized()
    rank = distributed.get_rank() if in_group else 0
    return os.path.join(directory, f"rank{rank}") if rank else directory
