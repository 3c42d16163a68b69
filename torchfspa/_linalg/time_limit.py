"""Refusing work that cannot end before the time limit, since a factorisation cannot be stopped."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class WouldOverrun(Exception):
    """The work is known to take longer than the time that is left."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_limited() -> bool:
    return _DEADLINE.get() < math.inf


def require_time(seconds: float) -> None:
    if time.monotonic() + seconds > _DEADLINE.get():
        raise WouldOverrun(f"One factorisation would take about {seconds:.2g} s, past time_limit.")
