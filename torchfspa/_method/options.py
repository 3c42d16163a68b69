"""The options of a solve, checked."""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import torch

from .oracle import Oracle

_CHOICES = {
    "on_failure": ("warn", "raise", "ignore"),
    "gradient": ("exact", "one_step", "smoothed"),
}


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-8 if dtype == torch.float64 else 1e-4


@dataclass(frozen=True)
class Options:
    """See `solve` for the meaning of each."""

    tol: float | None = None
    max_iter: int | None = None
    oracle: Oracle | None = None
    nearest: bool = True
    callbacks: Sequence[Callable[[Any], object]] = ()
    on_failure: str = "warn"
    progress: bool = False
    time_limit: float | None = None
    patience: int | None = None
    diameter: float | None = None
    modulus: float | None = None
    gradient: str = "exact"
    smoothing: float = 0.1
    backward_tol: float | None = None

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or default_tolerance(dtype)

    def backward_tolerance(self, dtype: torch.dtype) -> float:
        return self.backward_tol or (1e-6 if dtype == torch.float64 else 1e-2)


def checked_options(given: dict[str, Any]) -> Options:
    known = [item.name for item in fields(Options)]
    for name in given.keys() - known:
        every = [*known, "slater", "equality", "warm_start", "inner_product"]
        close = difflib.get_close_matches(name, every, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(every)}."
        raise TypeError(f"Unknown option {name!r}. {hint}")
    callbacks = given.get("callbacks") or ()
    callbacks = (callbacks,) if callable(callbacks) else tuple(callbacks)
    if not all(map(callable, callbacks)):
        raise TypeError("Each of callbacks must be callable with the iteration's state.")
    options = replace(Options(**given), callbacks=callbacks)
    for name in ("tol", "backward_tol", "time_limit", "diameter", "modulus", "smoothing"):
        value = getattr(options, name)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) <= math.inf):
            raise ValueError(f"{name} must be a positive number, or left out; it is {value!r}.")
    for name in ("max_iter", "patience"):
        value = getattr(options, name)
        if value is not None and not (isinstance(value, Integral) and int(value) > 0):
            raise ValueError(f"{name} must be a positive integer, or left out; it is {value!r}.")
    for name, choices in _CHOICES.items():
        if getattr(options, name) not in choices:
            raise ValueError(f"{name} must be one of {choices}; it is {getattr(options, name)!r}.")
    if options.oracle is not None and not isinstance(options.oracle, Oracle):
        raise TypeError(
            f"oracle must be an instance of a subclass of torchfspa.Oracle, such as NewtonOracle() "
            f"with its parentheses; it is {options.oracle!r}."
        )
    return options
