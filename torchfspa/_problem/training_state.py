"""What a module in training mode updates whenever it is called. A solve counts as one call."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode


class TrainingState(TorchFunctionMode):
    """While active, it notes the running statistics and the power iterations that are written."""

    def __init__(self) -> None:
        super().__init__()
        self._before: dict[Tensor, Tensor] = {}

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        written: tuple[Any, ...] = ()
        if func is functional.batch_norm and kwargs.get("training"):
            written = args[1:3]
        elif func is functional.normalize:  # as in torch.nn.utils.spectral_norm
            written = (kwargs.get("out"),)
        elif func is Tensor.add_ and args[0].dtype == torch.long and not args[0].dim():
            written = args[:1]  # a count of batches
        for tensor in written:
            if tensor is not None and tensor not in self._before:
                self._before[tensor] = tensor.detach().clone()
        return func(*args, **kwargs)

    def rewind(self) -> None:
        """Through `data`, since graphs that have saved these tensors are still good."""
        for tensor, before in self._before.items():
            tensor.data.copy_(before)
