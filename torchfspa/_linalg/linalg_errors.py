"""A matrix that cannot be inverted or factored puts its instance outside the function's domain."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WITH_STATUS: dict[Any, Any] = {
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), torch.linalg.inv_ex),
    **dict.fromkeys((torch.linalg.cholesky, Tensor.cholesky), torch.linalg.cholesky_ex),
    torch.linalg.solve: torch.linalg.solve_ex,
}


def with_nan_for_errors(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The call, with NaN for the matrices that fail where torch would raise for the whole batch."""
    try:
        return func(*args, **kwargs)
    except torch.linalg.LinAlgError:
        matrix, *rest = args
    if func in _WITH_STATUS:
        failed = _WITH_STATUS[func](*args, **kwargs)[1] != 0
    else:  # a decomposition, which fails only on NaN or infinity
        failed = ~matrix.isfinite().flatten(-2).all(-1)
    eye = torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)
    result = func(torch.where(failed[..., None, None], eye, matrix), *rest, **kwargs)
    return spoiled(result, failed)


class NaNForErrors(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        return with_nan_for_errors(func, args, kwargs or {})


def spoiled(result: Any, failed: Tensor) -> Any:
    """A tensor or a tuple of them, with NaN for the matrices that `failed`."""
    if not isinstance(result, Tensor):
        return type(result)([spoiled(part, failed) for part in result])
    failed = failed.reshape(failed.shape + (1,) * (result.dim() - failed.dim()))
    return result + torch.where(failed, torch.nan, 0).to(result)
