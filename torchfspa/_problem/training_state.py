"""What a module in training mode updates whenever it is called. A solve counts as one call."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


class TrainingState:
    def __init__(self) -> None:
        self._before: dict[Tensor, Tensor] = {}

    def note(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Keeps the running statistics or the power iteration that the operation will write."""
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

    def rewind(self) -> None:
        """Through `data`, since graphs that have saved these tensors are still good."""
        for tensor, before in self._before.items():
            tensor.data.copy_(before)
