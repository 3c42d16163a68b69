"""Running the compiled kernels, which the `fast` extra provides.

They release the GIL, and need no parallel runtime of Numba's, which would not survive the fork of a
DataLoader's worker.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._torch.internals import openmp_parallel

_RANGES_PER_THREAD = 4
_WORK_TO_WAKE, _WORK_TO_START = 2e5, 4e6  # multiplications that pay for one more thread
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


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
    # Torch's threads spin for milliseconds after any operation, so a new one would find no free
    # core. A forked process has lost them.
    parallel = openmp_parallel() if os.getpid() == _FIRST_PROCESS else None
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
