"""Turning off TF32, whose products have three digits. Torch has the switch only for a process."""

from typing import Any

import torch

from .shared_setting import SharedSetting, Undo

_BACKENDS: Any = torch.backends
_LOSSY = ("tf32", "bf16")
_HAS_LEVELS = hasattr(_BACKENDS.cuda.matmul, "fp32_precision")


def _is_lossy(with_convolutions: bool) -> bool:
    if not _HAS_LEVELS:
        is_rounded = torch.get_float32_matmul_precision() != "highest"
        return is_rounded or (with_convolutions and _BACKENDS.cudnn.allow_tf32)
    homes = [_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul]
    homes += [_BACKENDS.cudnn.conv] * with_convolutions
    return any(home.fp32_precision in _LOSSY for home in homes)


def _clear_levels(with_convolutions: bool) -> list[tuple[Any, str]]:
    """Each level's own value. An inherited one shows as "none" once its parents are cleared."""
    if not _HAS_LEVELS:
        return []
    homes = [_BACKENDS, _BACKENDS.cudnn, _BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul]
    homes += [_BACKENDS.cudnn.conv, _BACKENDS.cudnn.rnn] * with_convolutions
    own = []
    for home in homes:
        own.append((home, home.fp32_precision))
        home.fp32_precision = "none"
    return own


def _allows_in_convolutions() -> bool:
    try:
        return bool(_BACKENDS.cudnn.allow_tf32)
    except RuntimeError:  # the older flag is on, and so disagrees with the cleared levels
        return True


def _turn_off() -> Undo | None:
    """Through the older flags too, since reading those raises if the two kinds disagree."""
    # Convolutions use TF32 by default, which matters only where there is a GPU.
    has_gpu = torch.cuda.is_initialized()
    if not _is_lossy(has_gpu):
        return None
    levels = _clear_levels(has_gpu)
    precision = torch.get_float32_matmul_precision()
    convolutions = has_gpu and _allows_in_convolutions()
    torch.set_float32_matmul_precision("highest")
    if convolutions:
        _BACKENDS.cudnn.allow_tf32 = False

    def undo() -> None:
        torch.set_float32_matmul_precision(precision)
        if convolutions:
            _BACKENDS.cudnn.allow_tf32 = True
        for home, value in levels:
            home.fp32_precision = value

    return undo


without_tf32 = SharedSetting(_turn_off)
