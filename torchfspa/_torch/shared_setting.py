"""A change to the whole process that several solves may need at once."""

import threading
from collections.abc import Callable

Undo = Callable[[], None]


class SharedSetting:
    """A context: the first to enter makes the change, and the last to leave undoes it."""

    def __init__(self, change: Callable[[], Undo | None]) -> None:
        self._change, self._lock, self._users = change, threading.Lock(), 0
        self._undo: Undo | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._undo = self._undo or self._change()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._undo is not None:
                self._undo()
                self._undo = None
