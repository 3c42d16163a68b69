"""Torch's modes: those that the caller has set, and those that a solve needs."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from . import internals
from .tf32 import without_tf32
from .tracers import eagerly
from .weight_cache import WeightCache


class Modes:
    """The caller's, as they were when this was made."""

    def __init__(self) -> None:
        self.is_transformed = internals.under_transform()
        self.wants_gradient = torch.is_grad_enabled()
        self.has_tangents = self.is_transformed or internals.in_forward_mode()
        self.wants_derivatives = self.wants_gradient or self.has_tangents
        self.is_inference = torch.is_inference_mode_enabled()
        self.autocasts = bool(_autocasting())
        self._suspended: list[Any] = []
        self._weights = WeightCache(self.wants_gradient)

    @contextmanager
    def solving(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.is_inference:
                stack.enter_context(torch.inference_mode(False))
            stack.enter_context(numerics())
            stack.enter_context(eagerly)
            stack.enter_context(self._weights.in_use())
            if _has_saved_tensor_hooks():
                # A checkpoint would run the solve again for every product.
                hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
                stack.enter_context(hooks)
            if self.is_transformed:
                self._leave_transforms()
                stack.callback(self._enter_transforms)
            if self.has_tangents:
                stack.enter_context(internals.tangents_enabled(False))
            yield

    @contextmanager
    def differentiating(self) -> Iterator[None]:
        """Within `solving`: record derivatives as the caller does."""
        with ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(self.wants_gradient))
            if self.has_tangents:
                stack.enter_context(internals.tangents_enabled(True))
                self._weights.clear()  # those were computed without their tangents
            if self.is_transformed:
                self._enter_transforms()
                stack.callback(self._leave_transforms)
            yield

    def _leave_transforms(self) -> None:
        self._suspended = internals.leave_transforms()

    def _enter_transforms(self) -> None:
        internals.enter_transforms(self._suspended)


@contextmanager
def numerics() -> Iterator[None]:
    """The modes for the solver's own arithmetic."""
    with ExitStack() as stack:
        for name in _autocasting():
            stack.enter_context(torch.autocast(name, enabled=False))
        if torch.is_anomaly_enabled():  # steps probe outside the operator's domain on purpose
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
        with torch.no_grad(), without_tf32:
            yield


def _autocasting() -> list[str]:
    return [name for name in ("cpu", "cuda", "mps", "xpu") if torch.is_autocast_enabled(name)]


def _has_saved_tensor_hooks() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


class _InThisThread:
    """A warning filter's pattern that matches only in the thread that made it."""

    def __init__(self, start: str) -> None:
        self.pattern, self._thread = start, threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self._thread and bool(re.match(self.pattern, text))


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """Without vmap's warning of a slow operation, for which the user did not ask.

    `catch_warnings` is not safe in threads, and makes every warning that was shown show again.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _InThisThread("There is a performance drop"), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user's code has reset the filters
            filters.remove(entry)
