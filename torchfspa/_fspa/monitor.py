"""Telling callbacks and the progress bar what the loop does. With no listener it does nothing."""

import math
import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._problem.frame import Frame
from .._result import Result, Status
from .history import Iteration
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
        minty_gap: The separation `<v, x - y>` at the previous iterate: a lower bound on its gap.
        converged: Which instances have converged.
        minty_gap_upper: An upper bound on the gap, where one is known.

    Examples:
        >>> states = []
        >>> result = fspa.project(torch.tensor([3.0, 4.0]), fspa.Ball(), callbacks=[states.append])
        >>> states[-1].y
        tensor([0.6000, 0.8000])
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
    def __init__(self, options: Options, source: object = None) -> None:
        """`source` is the layer that is being called, if any."""
        self.started = time.monotonic()
        self.deadline = self.started + (options.time_limit or math.inf)
        self.reshape: Callable[[Tensor], Any] = lambda point: point  # to the variable's own shape
        self.frame = Frame((), torch.float64)  # the problem's, once that is known
        self._callbacks, self.has_source = options.callbacks, source is not None
        loggers: list[Any] = [
            callback for callback in self._callbacks if hasattr(callback, "_on_start")
        ]
        self._tickets = [(logger, logger._on_start(source)) for logger in loggers]
        self.hears_steps = any(
            hasattr(callback, "on_inner") and getattr(callback, "_tracing", True)
            for callback in self._callbacks
        )
        self.hears_margin = bool(loggers)
        self.figures: dict[str, Tensor] = {}  # on the answer, for those loggers
        self.may_cut = True  # False in the solves that the cuts themselves make
        self.all_converged = False  # known without asking the device again
        self._bar: Any = None
        if options.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="fspa", postfix="setting up")

    def for_tracing_a_failure(self) -> "Monitor | None":
        """A monitor for solving again, if some logger missed this call and wants to see it."""
        loggers = [logger for logger, _ in self._tickets if logger._traces_failure()]
        if not loggers or time.monotonic() >= self.deadline:
            return None
        again = copy(self)
        again._callbacks, again._bar, again.hears_steps, again.hears_margin = (
            loggers,
            None,
            True,
            False,
        )
        return again

    def start(self, max_iter: int) -> None:
        if self._bar is not None:
            self._bar.total = max_iter

    def step(self, method: str, count: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{method}, step {count}", refresh=False)
            self._bar.update(0)

    def inner(self, **figures: Tensor | float) -> None:
        self._tell("on_inner", figures)

    def iteration(self, iteration: Iteration, y: Tensor, status: Tensor) -> bool:
        """Returns whether a callback asked to stop."""
        if self._bar is not None:
            self._bar.set_postfix(residual=f"{float(iteration.residual.max()):.1e}", refresh=False)
            self._bar.update()
        if not self._callbacks:
            return False
        converged = status == Status.CONVERGED
        tensors = iteration.figures | {"x": iteration.after, "y": y, "converged": converged}
        # Copies, so that a callback can neither change the solve nor see its own data change.
        shaped: dict[str, Any] = {
            name: self.frame.unflatten(tensor).clone() for name, tensor in tensors.items()
        }
        state = State(iteration.k, **shaped | {name: self.reshape(shaped[name]) for name in "xy"})
        for callback in self._callbacks:
            callback(state)
        return state._stop

    def finish(self, result: Result) -> None:
        if self._bar is not None and result.converged.all():
            self._bar.total = self._bar.n
        self._tell("_on_finish", result, time.monotonic() - self.started, self.figures)

    def backward(self, residual: Tensor, tol: float) -> None:
        for logger, ticket in self._tickets:
            logger._before_backward(ticket, tol)
        self._tell("on_backward", self.frame.unflatten(residual))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _tell(self, event: str, *details: object) -> None:
        for callback in self._callbacks:
            if hasattr(callback, event):
                getattr(callback, event)(*details)
