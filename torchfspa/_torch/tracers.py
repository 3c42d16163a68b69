"""A solve chooses its steps from its data, so no tracer can record it as one graph."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from .internals import run_while_compiling
from .shared_setting import SharedSetting, Undo

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
_CANNOT_TRACE = (
    "torchfspa cannot be captured in one graph, because a solve chooses its steps from its data. "
    "Use torch.compile without fullgraph=True, or export and trace the parts around the solve."
)


def _call(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return function(*args, **kwargs)


_call_uncompiled: Callable[..., Any] = _call


@run_while_compiling
def _hide_from_compiler() -> None:
    """Not at import, since asking for a graph break imports the compiler."""
    global _call_uncompiled
    if _call_uncompiled is _call:
        takes_reason = "reason" in inspect.signature(torch.compiler.disable).parameters
        reason: dict[str, Any] = {"reason": _CANNOT_TRACE} if takes_reason else {}
        _call_uncompiled = torch.compiler.disable(_call, **reason)


def outside_tracers(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """A decorator: the call is a graph break, or an error where there can be none."""

    @wraps(function)
    def untraced(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        if torch.compiler.is_dynamo_compiling():
            _hide_from_compiler()
            return _call_uncompiled(function, args, kwargs)
        if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
            raise RuntimeError(_CANNOT_TRACE)
        return function(*args, **kwargs)

    return untraced


def _run_eagerly() -> Undo | None:
    """Compiled code hides its operations from a trace, and has no second derivatives."""
    if "torch._dynamo" not in sys.modules:  # nothing has been compiled
        return None
    stance = torch.compiler.set_stance("force_eager")
    return lambda: stance.__exit__(None, None, None)


eagerly = SharedSetting(_run_eagerly)
