"""The solver as a module."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ._blocks.storage import register
from ._method.options import checked_options
from ._problem.constraint import members_of
from ._result import Result
from ._solve import outside_compiler, solve_with


class FSPALayer(nn.Module):
    """Maps a start and a context to the solution, with its implicit gradient.

    Args:
        operator: Called as `operator(x, *context)`.
        constraint: Called as `constraint(x, *constraint_args)`; a list or None, as in `solve`.
        slater, equality, inner_product: As in `solve`. They become buffers, or parameters if they
            are, so that they follow `.to()` and `state_dict()`.
        warm_start: Start each call from the last result, when the shapes agree.
        options: Any other keyword of `solve`.

    Attributes:
        last_result: The `Result` of the latest call, without its graph.
    """

    slater: Tensor | None
    equality_matrix: Tensor | None
    equality_values: Tensor | None
    inner_product: Tensor | None

    def __init__(
        self,
        operator: Callable[..., Tensor],
        constraint: Any = None,
        *,
        slater: Any = None,
        equality: tuple[Any, Any] | None = None,
        inner_product: Any = None,
        warm_start: bool = False,
        **options: Any,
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
        matrix, values = (None, None) if equality is None else equality
        register(self, slater=slater, inner_product=inner_product)
        register(self, equality_matrix=matrix, equality_values=values)
        self.last_result: Result | None = None

    def forward(
        self,
        x0: Tensor,
        *context: Any,
        constraint_args: tuple[Any, ...] = (),
        slater: Any = None,
        equality: tuple[Any, Any] | None = None,
        warm_start: Result | None = None,
    ) -> Tensor:
        """`slater`, `equality` and `warm_start` replace the layer's own for this call."""
        if not isinstance(constraint_args, tuple | list):
            raise TypeError("constraint_args must be a tuple; write one argument as (value,).")
        if equality is None and self.equality_matrix is not None:
            equality = self.equality_matrix, self.equality_values
        last = self.last_result
        if warm_start is None and self.warm_start and last is not None:
            warm_start = last if last.x.shape == getattr(x0, "shape", None) else None
        result = outside_compiler(solve_with)(
            self.operator,
            self.constraint,
            x0,
            checked_options(self.options),
            warm_start,
            slater=self.slater if slater is None else slater,
            equality=equality,
            inner_product=self.inner_product,
            context=context,
            constraint_args=tuple(constraint_args),
            source=self,
        )
        self.last_result = result.detach()
        return result.x

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())
