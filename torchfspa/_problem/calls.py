"""Calling the user's code in the shape and precision that it was written for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._linalg.linalg_errors import NaNForErrors
from .._torch.internals import outside_function_modes, tensors_of, under_transform, version_of
from .._torch.modes import quiet_vmap
from .analysis import Facts
from .autodiff import vjp
from .conversion import Convert, shares_copies
from .frame import Frame
from .offers import offered
from .program import Tape, Watch
from .training_state import TrainingState
from .upstream import leaf

MODIFIED = (
    "One of the tensors needed for the solution's gradient has been modified by an inplace "
    "operation. Change it after backward(), or give the solve a clone."
)
HALF_PRECISION = (torch.float16, torch.bfloat16)
_SAME = 1e-2  # a function that breaks in a wider type is off by far more than this share


def _is_like(value: Any, x: Tensor) -> bool:
    return isinstance(value, Tensor) and value.dtype == x.dtype


def by_instance(value: Tensor, x: Tensor) -> Tensor:
    count = x.shape[0]
    return value if value.dim() == 2 and value.shape[0] == count else value.reshape(count, -1)


def _untraced(x: Tensor) -> Tensor:
    """A copy that a running trace of x does not follow."""
    with outside_function_modes():
        return x.detach().clone()


class UserFunction:
    """A callable with its arguments bound, taking (batch, n) or (candidates, batch, n)."""

    def __init__(
        self, function: Any, args: tuple[Any, ...], frame: Frame, name: str, is_ours: bool = False
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"The {name} must be callable, but it is a {type(function).__name__}. Pass a "
                "function or an nn.Module; Affine and Polyhedron wrap matrices."
            )
        self.function, self.args, self.frame, self.name = function, args, frame, name
        self.is_affine = bool(offered(function, "is_affine"))
        home = type(function).__module__.partition(".")[0]
        self.is_declared = self.offers("dense_jacobian")
        # Our own code leaves its argument alone, and follows its type.
        self._is_ours = is_ours or (home == "torchfspa" and self.is_declared)
        # Bounds that nothing is learned through take no part in any derivative.
        self.is_inert = self.offers("is_box") and not any(
            tensor.requires_grad for tensor in tensors_of(function)
        )
        self.training_state = TrainingState()
        self._vmap_works = True
        self._widens: bool | None = None
        self._needs_copy = not self._is_ours  # the user's code may write into its argument
        self._replay: partial[Tensor] | None = None
        self.evaluations = 0
        # From the first call:
        self.tape: Tape | None = None
        self.sources: list[Tensor] = []
        self.writes_linearly = False
        self.facts: Facts | None = None  # an earlier call's, if they hold; then this one's
        self.recording: tuple[Tensor, Tensor] | None = None  # its output, and its variable

    def __call__(self, x: Tensor) -> Tensor:
        self.evaluations += len(x) if x.dim() > 2 else 1
        return self.each(self._flat, x)

    def _flat(self, x: Tensor) -> Tensor:
        if self._replay is not None:
            return by_instance(self.invoke(self._replay, self.shaped(x)), x)
        return by_instance(self.invoke(self.function, self.shaped(x), *self.args), x)

    def go_by_tape(self) -> list[Tensor]:
        """For calls after the solve. Returns the variables that stand for its learned data."""
        if self.tape is None:
            return []
        if not self.tape.is_intact:
            raise RuntimeError(MODIFIED)
        if self._replay is None:
            learned = {
                slot: one.detach().requires_grad_() for slot, one in self.tape.learned.items()
            }
            self._replay = partial(self.tape.replay, changed=learned)
        return list(self._replay.keywords["changed"].values())

    def shaped(self, x: Tensor) -> Tensor:
        x = self.frame.unflatten(x)
        return x.clone() if self._needs_copy else x

    def invoke(self, function: Callable[..., Any], x: Tensor, *args: Any) -> Any:
        self.training_state.rewind()
        try:
            return self._invoke(function, x, *args)
        except torch.linalg.LinAlgError:
            with NaNForErrors():
                return self._invoke(function, x, *args)

    def _invoke(self, function: Callable[..., Any], x: Tensor, *args: Any) -> Any:
        frame = self.frame
        is_wide = x.dtype != frame.dtype
        if is_wide and not self._is_ours and not self._can_widen(function, x, args):
            narrow = (a.to(frame.dtype) if _is_like(a, x) else a for a in (x, *args))
            return self.invoke(function, *narrow).to(x.dtype)
        unwraps = frame.unwraps and not under_transform()
        widens = is_wide and (not self._is_ours or self._replay is not None or shares_copies())
        if not (frame.converts or unwraps or widens):
            return function(x, *args)
        with Convert(x.dtype, unwraps):
            return function(x, *args)

    def _can_widen(self, function: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> bool:
        """Whether the function gives the same values in a wider type. It is tried once."""
        if self._widens is None:
            self._widens = False
            with torch.no_grad():
                point = _untraced(x).to(self.frame.dtype)
                args = tuple(a.to(point) if _is_like(a, x) else a for a in args)
                narrow = self.invoke(function, point.clone(), *args)
                try:
                    with Convert(x.dtype, self.frame.unwraps):
                        wide = function(point.to(x.dtype), *args)
                except torch.OutOfMemoryError:
                    raise
                except (RuntimeError, TypeError):
                    return False
                error, size = ((t.nan_to_num(0, 0, 0)).abs().sum() for t in (wide - narrow, narrow))
                is_same = bool(error <= _SAME * (size + point.abs().sum()))
            # A checkpoint, or a custom backward pass, runs later and on the narrow tensors.
            self._widens = is_same and (
                self._has_backward(function, point.to(x.dtype), args)
                or not self._has_backward(function, point, args)
            )
        return self._widens

    def _has_backward(self, function: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> bool:
        try:
            with torch.enable_grad():
                with Convert(x.dtype, self.frame.unwraps):
                    value = function((x := leaf(x)).clone(), *args)
                vjp([value], x, [torch.ones_like(value)])
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError):
            return False
        return True

    def each(self, call: Callable[..., Tensor], x: Tensor, *more: Tensor) -> Tensor:
        """`call` on every candidate: at once if vmap can run it, otherwise one by one."""
        if x.dim() == 2:
            return call(x, *more)
        if self._vmap_works and len(x) > 1:
            try:
                with quiet_vmap():
                    return torch.func.vmap(call)(x, *more)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # an error of the user's own is raised again by the loop
                self._vmap_works = False
        return torch.stack([call(*inputs) for inputs in zip(x, *more, strict=True)])

    @property
    def may_be_partial(self) -> bool:
        """Whether its tape could show a domain."""
        has_poles = self.facts is None or self.facts.traits.has_poles
        return has_poles and self.tape is not None and not self.is_declared

    def offers(self, name: str) -> bool:
        return offered(self.function, name) is not None

    def offered_matrix(self, name: str, x: Tensor, *more: Tensor) -> Tensor:
        method = getattr(self.function, name)
        inputs = map(self.frame.unflatten, (x, *more))
        matrix = self.invoke(method, *inputs, *self.args)
        return self.frame.flatten_matrix(matrix.detach().to(x.dtype))

    def recall(self, x: Tensor) -> Tensor | None:
        """The first call, with its graph, if it shows the program that an earlier one had."""
        known = self.frame.analysis.functions.get(self.name)
        if known is None or known.traced is not None or self.is_declared:
            return None
        self.evaluations += 1
        with suppress(RuntimeError), torch.enable_grad():  # `first_call` explains any error
            value = self._watched(self.shaped(point := leaf(x)))
            if self.facts is not None:
                self.recording = by_instance(value, x), point
                return value
        return None

    def learn(self, **facts: Any) -> Facts:
        known = self.facts or Facts(self.tape.program if self.tape else None)
        self.facts = replace(known, **facts) if facts else known
        return self.facts

    def lasting_facts(self) -> Facts | None:
        if self.facts is None or self.facts.program is None:
            return None
        return self.facts if self.facts.widens == self._widens else self.learn(widens=self._widens)

    def first_call(self, x: Tensor) -> Tensor:
        """Call with the user's shapes, and explain what is wrong with the call or its result."""
        self.evaluations += 1
        try:
            value = self._call_keeping_graphs(x)
        except (torch.OutOfMemoryError, NotImplementedError):
            raise
        except RuntimeError as error:
            self._explain(error, x)
            raise
        if not isinstance(value, Tensor):
            raise TypeError(
                f"The {self.name} returned a {type(value).__name__}, not a tensor. Return one "
                "tensor; use torch.as_tensor or torch.cat, or pass several constraints as a list."
            )
        if value.dtype == torch.bool:
            raise TypeError(
                f"The {self.name} returned booleans. Return the difference of the two sides: "
                "f(x) - b stands for f(x) <= b in a constraint, and for f(x) == b in an equality."
            )
        if value.dtype != x.dtype:
            raise TypeError(
                f"The {self.name} returned dtype {value.dtype} for an input of {x.dtype}. Give x0 "
                "and the problem's tensors one floating dtype, say with .double() or .float()."
            )
        if value.device != x.device:
            raise ValueError(
                f"The {self.name} returned a tensor on device {value.device}, but x0 is on "
                f"{x.device}. Move them to one device with .to()."
            )
        return value

    def _call_keeping_graphs(self, x: Tensor) -> Any:
        """What the function caches on its first call, such as a weight, must have a graph."""
        if self.is_inert:
            return self.invoke(self.function, x, *self.args)
        try:
            with torch.enable_grad():
                return self._watched(x)
        except RuntimeError as error:
            if "requires grad" not in str(error):  # NumPy refuses such tensors
                raise
        return self._watched(x)

    def _watched(self, x: Tensor) -> Any:
        self.tape = self.facts = self.recording = None
        self.training_state.rewind()
        version = version_of(x)
        with Watch(x, self.training_state.note) as watch:
            value = self.invoke(self.function, x, *self.args)
        self.sources, self.writes_linearly = list(watch.sources.values()), watch.writes_linearly
        if (tape := watch.tape(value)) is None or (self.is_declared and not self._is_ours):
            return value
        known, self.tape = self.frame.analysis.functions.get(self.name), tape
        if known is not None and known.program == tape.program:
            self.facts, self._widens = known, known.widens
            self._needs_copy &= version != version_of(x) or value is x
        return value

    def _explain(self, error: RuntimeError, x: Tensor) -> None:
        text = str(error).lower()
        if "does not require grad" in text:
            raise TypeError(
                f"The {self.name} calls autograd, but it is evaluated without a graph. To minimise "
                "a function, pass that function to minimize or Subdifferential; for a game, use "
                f"Game. Otherwise take the gradient with torch.func.grad. Torch said: {error}"
            ) from error
        if "dtype" in text or "scalar type" in text:
            raise TypeError(
                f"The {self.name} does not accept x0's dtype, {x.dtype}. Give x0 and the problem's "
                f"tensors one dtype, say with .double() or .float(). Torch said: {error}"
            ) from error
        if "device" in text:
            raise ValueError(
                f"The {self.name} does not accept x0's device, {x.device}. Move x0 and the "
                f"problem's tensors to one device with .to(). Torch said: {error}"
            ) from error
        if "size" in text or "shape" in text:
            raise ValueError(
                f"The {self.name} does not accept x0's shape, {tuple(x.shape)}. It must act on the "
                f"last dimension, with the batch in x0; or pass batch_dims. Torch said: {error}"
            ) from error
