"""Running the compiled kernels, which the `fast` extra provides.

They release the GIL and run from ordinary threads, because a parallel runtime would not survive the
fork of a DataLoader's worker.
"""

import importlib.util
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_RANGES_PER_THREAD = 8
_WORK_PER_THREAD = 4e6  # multiplications; less is not worth starting a thread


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

    `work` is that of one instance. Ranges are taken as threads come free, because torch's idle
    threads keep spinning for a while and slow down whichever thread shares their core.
    """
    count = min(torch.get_num_threads(), batch, int(batch * work / _WORK_PER_THREAD))
    if count < 2:
        return kernel(*arrays, *scratch(), 0, batch)
    size = -(-batch // (_RANGES_PER_THREAD * count))
    starts = iter(range(0, batch, size))

    def work_through() -> None:
        own = scratch()
        for start in starts:
            kernel(*arrays, *own, start, min(start + size, batch))

    threads = [threading.Thread(target=work_through) for _ in range(count - 1)]
    for thread in threads:
        thread.start()
    work_through()
    for thread in threads:
        thread.join()
