"""Torch's global modes: those that the caller has set, and those that a solve needs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.nn.utils import parametrize

from .._linalg.precision import autocasting, numerics
from .._problem.calls import Frame
from .._problem.conversion import Unbatchable


class Modes:
    def __init__(self) -> None:
        self._transforms: list[Any] = []
        self.is_transformed = torch._C._are_functorch_transforms_active()
        self.wants_gradient = torch.is_grad_enabled()
        self.has_tangents = self.is_transformed or forward_ad._current_level >= 0
        self.wants_derivatives = self.wants_gradient or self.has_tangents
        self._autocast = autocasting()
        self._inference = torch.is_inference_mode_enabled()

    def frame(self, start: Tensor, x: Tensor) -> Frame:
        converts = self._inference or bool(self._autocast) or x.dtype != start.dtype
        flags = self.wants_gradient, converts, self.is_transformed, self.wants_derivatives
        return Frame(tuple(start.shape[:-1]), x.dtype, *flags)

    @contextmanager
    def solving(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._inference:
                stack.enter_context(torch.inference_mode(False))
            stack.enter_context(numerics())
            # Each weight is then computed once, so that a spectral norm holds still.
            stack.enter_context(parametrize.cached())
            if (
                _has_saved_tensor_hooks()
            ):  # a checkpoint would run the solve again for every product
                stack.enter_context(
                    torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
                )
            if self.is_transformed:
                self._leave_transforms()
                stack.callback(self._enter_transforms)
            if self.has_tangents:
                stack.enter_context(forward_ad._set_fwd_grad_enabled(False))
            yield

    @contextmanager
    def differentiating(self) -> Iterator[None]:
        """Within `solving`: record derivatives as the caller does."""
        with ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(self.wants_gradient))
            if self.has_tangents:
                stack.enter_context(forward_ad._set_fwd_grad_enabled(True))
                parametrize._cache.clear()  # those weights were computed without their tangents
            if self.is_transformed:
                self._enter_transforms()
                stack.callback(self._leave_transforms)
            yield

    def _leave_transforms(self) -> None:
        if any(
            layer.key() == _functorch.TransformType.Functionalize
            for layer in _functorch.get_interpreter_stack()
        ):
            raise Unbatchable
        while _functorch.peek_interpreter_stack() is not None:
            self._transforms.append(_functorch.pop_dynamic_layer_stack())

    def _enter_transforms(self) -> None:
        while self._transforms:
            _functorch.push_dynamic_layer_stack(self._transforms.pop())


def _has_saved_tensor_hooks() -> bool:
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    if top is None:  # older releases of torch cannot say
        return torch._C._autograd._saved_tensors_hooks_is_enabled()  # type: ignore[attr-defined]
    return top(False) is not None
