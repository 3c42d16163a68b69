"""The solver as a module."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Any, Self, Unpack

import torch
from torch import Tensor, nn

from ._blocks.set_valued import Subdifferential
from ._blocks.storage import Block, register
from ._call import solve_again
from ._fspa.options import OptionKeywords, checked_options
from ._prepare.setup import Statement
from ._problem.analysis import Analysis
from ._problem.constraint import Arguments, members_of
from ._result import Result
from ._torch.internals import tree_leaves, tree_map, under_transform, unwrapped
from ._torch.tracers import outside_tracers

_CALL_DEPTH = 6  # frames from here to the module that called the layer
_MOST_KINDS = 8  # of calls whose analyses a layer keeps, such as the last batch of an epoch
_NOTHING_KNOWN = Analysis()
_IN_SEQUENTIAL = (
    "Inside nn.Sequential this layer takes its input as the start x0, so every sample got the same "
    "answer. Call it from a module of your own, as layer(torch.zeros_like(u), u), with an operator "
    "that takes u as its context."
)


class FSPALayer(Block):
    """Maps a start and a context to the solution, with its implicit gradient.

    Args:
        operator: Called as `operator(x, *context)`.
        constraint: Called as `constraint(x, *constraint_args)`; a list or None, as in `solve`.
        slater: As in `solve`. This and the next two become buffers, or parameters if they are,
            so that they follow `.to()` and `state_dict()`.
        equality: As in `solve`.
        inner_product: As in `solve`.
        warm_start: Start each call from the last result, when the shapes agree.
        **options: Any other keyword of `solve`.

    Attributes:
        last_result: The `Result` of the latest call, without its graph.
        last_multipliers: With `multiplier_gradient=True`, that call's multipliers and equality
            multipliers, with their graph.

    Examples:
        >>> layer = fspa.FSPALayer(lambda x, u: 2 * x - u, fspa.Box(0.0))
        >>> layer(torch.zeros(2), torch.tensor([1.0, -1.0]))
        tensor([0.5000, 0.0000])
    """

    slater: Tensor | None
    equality_matrix: Tensor | None
    equality_values: Tensor | None
    inner_product: Tensor | None
    last_multipliers: tuple[Any, Any] | None = None
    _analyses: Mapping[Hashable, Analysis] = MappingProxyType({})  # by the kind of call

    def __init__(
        self,
        operator: Callable[..., Tensor],
        constraint: Any = None,
        *,
        slater: Any = None,
        equality: tuple[Any, Any] | Callable[..., Any] | None = None,
        inner_product: Any = None,
        warm_start: bool = False,
        **options: Unpack[OptionKeywords],
    ) -> None:
        super().__init__()
        checked_options(options)
        if not isinstance(warm_start, bool):
            raise TypeError("A layer's warm_start is True or False. Pass a Result to the call.")
        self.operator, self.options, self.warm_start = operator, options, warm_start
        self.constraint = constraint
        if isinstance(constraint, list | tuple):
            self.constraint = list(members_of(constraint))
            self.members = nn.ModuleList(m for m in self.constraint if isinstance(m, nn.Module))
        if callable(equality):
            self.equality_function = equality
        matrix, values = (None, None) if equality is None or callable(equality) else equality
        register(self, slater=slater, inner_product=inner_product)
        register(self, equality_matrix=matrix, equality_values=values)
        self.last_result: Result | None = None

    @classmethod
    def minimizing(cls, f: Callable[..., Tensor], constraint: Any = None, **options: Any) -> Self:
        """The layer whose output minimises the convex `f(x, *context)` over the set.

        Args:
            f: A function or a module that gives one value for each instance.
            constraint: The set, as in `solve`.
            **options: Any other argument of `FSPALayer`.

        Examples:
            >>> layer = fspa.FSPALayer.minimizing(lambda x, u: (x.exp() - u * x).sum(-1))
            >>> layer(torch.zeros(2), torch.tensor([1.0, 2.0]))
            tensor([0.0000, 0.6931])
        """
        return cls(Subdifferential(f), constraint, **options)

    @outside_tracers
    def forward(
        self,
        x0: Any,
        *context: Any,
        constraint_args: Arguments = (),
        slater: Any = None,
        equality: tuple[Any, Any] | Callable[..., Any] | None = None,
        warm_start: Result | None = None,
        return_result: bool = False,
        equality_args: tuple[Any, ...] = (),
    ) -> Any:
        """Solve, and return x.

        Args:
            x0: The start. It sets the shape, the dtype and the device of the answer.
            *context: Passed to the operator after x.
            constraint_args: Passed to the constraint after x: a tuple for every member that takes
                it, or a dict of tuples by each member's place in the list.
            slater: Replaces the layer's own for this call.
            equality: Replaces the layer's own for this call.
            warm_start: An earlier `Result` to start from.
            return_result: Return this call's `Result`, with its graph, in place of x. Unlike
                `last_result`, that is safe when threads share the layer.
            equality_args: Passed to an equality function after x.
        """
        if not isinstance(constraint_args, tuple | list | Mapping):
            raise TypeError("constraint_args must be a tuple; write one argument as (value,).")
        if equality is None:
            matrix = self.equality_matrix
            equality = (
                getattr(self, "equality_function", None)
                if matrix is None
                else (_beside(matrix, x0), _beside(self.equality_values, x0))
            )
        if not isinstance(equality_args, tuple | list):
            raise TypeError("equality_args must be a tuple; write one argument as (value,).")
        if equality_args and not callable(equality):
            raise TypeError(
                "equality_args goes to an equality function, and this layer has none. Give the "
                "layer equality=function, or pass equality=(A, b) to the call."
            )
        last = self.last_result
        if warm_start is None and self.warm_start and last is not None:
            warm_start = last if _shapes(last.x) == _shapes(x0) else None
        statement = Statement(
            self.operator,
            self.constraint,
            _beside(self.slater, x0) if slater is None else slater,
            equality,
            _beside(self.inner_product, x0),
            context,
            constraint_args if isinstance(constraint_args, Mapping) else tuple(constraint_args),
            tuple(equality_args),
        )
        options = checked_options(self.options)
        kind = _kind_of_call(x0, statement.arguments, self.training)
        known = self._analyses.get(kind, _NOTHING_KNOWN)
        result, analysis = solve_again(statement, x0, options, warm_start, known, self)
        # A new dict, since threads may be reading the old one.
        others = [pair for pair in self._analyses.items() if pair[0] != kind]
        vars(self)["_analyses"] = dict([*others[1 - _MOST_KINDS :], (kind, analysis)])
        if last is None and not context and _ignores_its_input(result, x0):
            warnings.warn(_IN_SEQUENTIAL, stacklevel=2)
        vars(self)["last_result"] = _for_keeping(result)
        vars(self)["last_multipliers"] = (
            (result.multipliers, result.equality_multipliers)
            if options.multiplier_gradient
            else None
        )
        return result if return_result else result.x

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"last_multipliers": None}  # a graph cannot be copied
        return {name: value for name, value in state.items() if name != "_analyses"}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())


def _kind_of_call(x0: Any, arguments: list[Any], is_training: bool) -> Hashable:
    """It only finds the analysis to compare with. The programs say whether that still holds."""
    parts = [x0] if isinstance(x0, Tensor) else tree_leaves(x0)
    forms = [(one.shape, one.dtype, one.device) for one in parts if isinstance(one, Tensor)]
    learned = [one.requires_grad for one in arguments if isinstance(one, Tensor)]
    return *forms, *learned, is_training, torch.is_grad_enabled()


def _for_keeping(result: Result) -> Result:
    """Without its graph, and without torch.func's wrappers, which cannot be copied or saved."""
    result = result.detach()
    if not under_transform():
        return result
    names = ("x", "multipliers", "equality_multipliers")
    return result._with(**{name: tree_map(unwrapped, getattr(result, name)) for name in names})


def _ignores_its_input(result: Result, x0: Any) -> bool:
    """Whether `nn.Sequential` has made this call, and samples that differ have one answer."""
    if not isinstance(x0, Tensor) or x0.dim() < 2:
        return False
    frame = inspect.currentframe()
    for _ in range(_CALL_DEPTH):
        frame = frame and frame.f_back
        if frame and frame.f_code is nn.Sequential.forward.__code__:
            x = result.x.detach()
            return torch.allclose(x, x[:1], atol=1e-3) and not torch.allclose(x0, x0[:1])
    return False


def _shapes(point: Any) -> Any:
    return tree_map(lambda part: getattr(part, "shape", None), point)


def _beside(data: Any, x0: Any) -> Any:
    """The layer's data, which may have been given as lists, follows x0 from the CPU."""
    follows = isinstance(data, Tensor) and isinstance(x0, Tensor) and data.is_cpu and not x0.is_cpu
    return data.to(x0) if follows else data
