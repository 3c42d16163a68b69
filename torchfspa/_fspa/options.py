"""The options of a solve, checked."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import torch

from .._linalg.precision import precision_of
from .oracle import Oracle

_CHOICES = {
    "on_failure": ("warn", "raise", "ignore"),
    "gradient": ("exact", "one_step", "smoothed"),
}


class OptionKeywords(TypedDict, total=False):
    """The options that `solve`, `project` and `FSPALayer` take by keyword."""

    tol: float | None
    max_iter: int | None
    oracle: Oracle | None
    nearest: bool
    callbacks: Sequence[Callable[[Any], object]] | Callable[[Any], object] | None
    on_failure: Literal["warn", "raise", "ignore"]
    progress: bool
    time_limit: float | None
    patience: int | None
    diameter: float | None
    modulus: float | None
    gradient: Literal["exact", "one_step", "smoothed"]
    smoothing: float
    backward_tol: float | None
    multiplier_gradient: bool
    batch_dims: int | None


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
    multiplier_gradient: bool = False
    batch_dims: int | None = None

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or precision_of(dtype).tol

    def backward_tolerance(self, dtype: torch.dtype) -> float:
        """A loose `tol` loosens it too: a gradient is no better than the point it is taken at."""
        with_tol = min(100 * self.tolerance(dtype), 0.1)
        return self.backward_tol or max(precision_of(dtype).backward_tol, with_tol)


_DEFAULTS = Options()


def checked_options(given: Mapping[str, Any]) -> Options:
    if not given:
        return _DEFAULTS
    known = [item.name for item in fields(Options)]
    for name in given.keys() - known:
        every = [*known, "slater", "equality", "warm_start", "inner_product"]
        longer = [option for option in every if name.startswith(option)]  # as in tolerance
        close = longer or difflib.get_close_matches(name, every, n=1, cutoff=0.7)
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
    dims = options.batch_dims
    if dims is not None and not (isinstance(dims, Integral) and int(dims) >= 0):
        raise ValueError(f"batch_dims must be a count of dimensions, or left out; it is {dims!r}.")
    for name, choices in _CHOICES.items():
        if getattr(options, name) not in choices:
            raise ValueError(f"{name} must be one of {choices}; it is {getattr(options, name)!r}.")
    if options.oracle is not None and not isinstance(options.oracle, Oracle):
        raise TypeError(
            f"oracle must be an instance of a subclass of torchfspa.Oracle, such as NewtonOracle() "
            f"with its parentheses; it is {options.oracle!r}."
        )
    return options
