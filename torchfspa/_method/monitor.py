"""Telling callbacks and the progress bar what the loop does. With no listener it does nothing."""

import time
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._problem.calls import Frame
from .._result import Result, Status
from .options import Options


@dataclass
class State:
    """What a callback receives after each iteration. Tensors have x0's leading dimensions.

    Attributes:
        k: The iteration, from 0.
        x: The new iterate.
        y: The feasible point at which the cut was made.
        residual: The scaled KKT residual at y.
        step: The distance from the previous iterate to x.
        feasibility: The previous iterate's constraint violation.
        minty_gap: The separation <v, x - y> at the previous iterate: a lower bound on its gap.
        converged: Which instances have converged.
        minty_gap_upper: An upper bound on the gap, where one is known.
    """

    k: int
    x: Tensor
    y: Tensor
    converged: Tensor
    residual: Tensor
    step: Tensor
    feasibility: Tensor
    minty_gap: Tensor
    minty_gap_upper: Tensor | None = None
    _stop: bool = False

    def stop(self) -> None:
        """End the solve after this iteration, with the best points so far."""
        self._stop = True


class Monitor:
    def __init__(self, options: Options, frame: Frame, source: object = None) -> None:
        self.started = time.monotonic()
        self._callbacks, self._progress = options.callbacks, options.progress
        self._frame, self._source = frame, source
        self._tickets: list[tuple[Any, object]] = []
        self._bar: Any = None

    def start(self, max_iter: int) -> None:
        if self._progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=max_iter, desc="fspa")
        loggers = [callback for callback in self._callbacks if hasattr(callback, "_on_start")]
        self._tickets = [(logger, logger._on_start(self._source)) for logger in loggers]

    def inner(self, **figures: Tensor | float) -> None:
        self._tell("on_inner", figures)

    def iteration(
        self, k: int, x: Tensor, y: Tensor, figures: dict[str, Tensor], status: Tensor
    ) -> bool:
        """Returns whether a callback asked to stop."""
        if self._bar is not None:
            self._bar.set_postfix(residual=f"{float(figures['residual'].max()):.1e}", refresh=False)
            self._bar.update()
        if not self._callbacks:
            return False
        tensors = figures | {"x": x, "y": y, "converged": status == Status.CONVERGED}
        # Copies, so that a callback can neither change the solve nor see its own data change.
        shaped: dict[str, Any] = {
            name: self._frame.unflatten(tensor).clone() for name, tensor in tensors.items()
        }
        state = State(k, **shaped)
        for callback in self._callbacks:
            callback(state)
        return state._stop

    def finish(self, result: Result) -> None:
        self._tell("_on_finish", result, time.monotonic() - self.started)

    def backward(self, residual: Tensor) -> None:
        for logger, ticket in self._tickets:
            logger._before_backward(ticket)
        self._tell("on_backward", self._frame.unflatten(residual))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _tell(self, event: str, *details: object) -> None:
        for callback in self._callbacks:
            if hasattr(callback, event):
                getattr(callback, event)(*details)
