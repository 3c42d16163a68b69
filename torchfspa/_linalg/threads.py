"""Running the compiled kernels, which the `fast` extra provides.

They release the GIL, and need no parallel runtime of Numba's, which would not survive the fork of a
DataLoader's worker.
"""

import ctypes
import importlib.util
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_RANGES_PER_THREAD = 4
_WORK_TO_WAKE, _WORK_TO_START = 2e5, 4e6  # multiplications that pay for one more thread
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@cache
def has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None


def can_compile_for(x: Tensor) -> bool:
    return x.is_cpu and has_numba()


def array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def in_threads(
    kernel: Callable[..., None],
    arrays: tuple[Any, ...],
    batch: int,
    work: float,
    scratch: Callable[[], tuple[Any, ...]] = tuple,
) -> None:
    """The kernel takes the arrays, a thread's scratch space, and a range of instances.

    `work` is that of one instance. Ranges are taken as threads come free.
    """
    count, total = torch.get_num_threads(), batch * work
    parallel = _torch_parallel() if os.getpid() == _FIRST_PROCESS else None
    # Torch's threads are woken all together, since a smaller team would end the others.
    if parallel is None or total < count * _WORK_TO_WAKE:
        count, parallel = min(count, int(total / _WORK_TO_START)), None
    if min(count, batch) < 2:
        return kernel(*arrays, *scratch(), 0, batch)
    size = -(-batch // (_RANGES_PER_THREAD * count))
    starts, errors = iter(range(0, batch, size)), []

    def work_through(_: object = None) -> None:
        try:
            own = scratch()
            for start in starts:
                kernel(*arrays, *own, start, min(start + size, batch))
        except BaseException as error:  # neither kind of thread would pass it on
            errors.append(error)

    if parallel is not None:
        parallel(_TASK(work_through), None, count, 0)
    else:
        threads = [threading.Thread(target=work_through) for _ in range(count - 1)]
        for thread in threads:
            thread.start()
        work_through()
        for thread in threads:
            thread.join()
    if errors:
        raise errors[0]


@cache
def _torch_parallel() -> Callable[..., None] | None:
    """Runs a task on each of torch's OpenMP threads, which a forked process has lost.

    After any operation they spin for milliseconds, so a new thread would find no free core.
    """
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
