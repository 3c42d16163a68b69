"""What a callable says of itself, and which arguments it takes."""

import inspect
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

# Other names, such as `potential`, may mean something else in a user's class.
_PUBLIC_OFFERS = ("is_affine", "dense_jacobian", "weighted_hessian")
# Whether a function takes so many arguments. Reading its signature costs more than most calls.
_TAKES: WeakKeyDictionary[FunctionType, dict[tuple[int, bool], bool]] = WeakKeyDictionary()


def offered(function: Any, name: str) -> Any:
    """The structure that `function` offers under `name`, or None.

    A subclass that overrides `forward`, or a hook, may have made an inherited offer untrue.
    """
    if getattr(function, "_forward_hooks", None) or getattr(function, "_forward_pre_hooks", None):
        return None
    for kind in type(function).__mro__:
        if name in vars(kind):
            ours = kind.__module__.partition(".")[0] == "torchfspa"
            return getattr(function, name) if ours or name in _PUBLIC_OFFERS else None
        if "forward" in vars(kind):
            break
    return None


def arguments_for(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The extra arguments, or none for a part of a sum or a list that takes x alone."""
    if not arguments:
        return arguments
    target = getattr(function, "forward", function)
    plain = getattr(target, "__func__", target)
    known = _TAKES.setdefault(plain, {}) if isinstance(plain, FunctionType) else {}
    key = len(arguments), plain is target
    if key not in known:
        try:
            known[key] = bool(inspect.signature(target).bind(None, *arguments))
        except (TypeError, ValueError):
            known[key] = False
    return arguments if known[key] else ()


def with_arguments(function: Any, arguments: tuple[Any, ...]) -> Any:
    """As a function of x alone. Without arguments it is itself, and keeps what it offers."""
    return (lambda x: function(x, *arguments)) if arguments else function
