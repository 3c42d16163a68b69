"""Affine operators and sums. Their tensors may be batched or parameters."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn

from .._linalg.user_data import apply_matrix
from .._linalg.vectors import total_of
from .._problem.offers import arguments_for
from .game import Game
from .set_valued import L1, GroupLasso, Prox, SetValued, Subdifferential
from .storage import Block, like, per_instance, register, require_nonnegative


class Affine(Block):
    """The operator M x + q. It is monotone if M + M' is positive semidefinite.

    Args:
        M: A dense (..., n, n) or a sparse matrix. It need not be symmetric.
        q: It broadcasts against x, and None is zero. A context, if given, is added to it.

    Examples:
        >>> operator = fspa.Affine([[1.0, 1.0], [-1.0, 1.0]], [-3.0, -1.0])
        >>> fspa.solve(operator, None, torch.zeros(2)).x
        tensor([1., 2.])
    """

    is_affine = True
    M: Tensor
    q: Tensor | None

    def __init__(self, M: Any, q: Any = None) -> None:
        super().__init__()
        register(self, M=M, q=q)
        if self.M.dim() < 2 or self.M.shape[-1] != self.M.shape[-2]:
            raise ValueError(f"M must be square, but its shape is {tuple(self.M.shape)}.")

    def forward(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        value = apply_matrix(like(self.M, x), x)
        value = value if self.q is None else value + like(self.q, x)
        return value if q is None else value + q

    def dense_jacobian(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        return like(self.M, x).to_dense()


class Sum(nn.Module):
    """The sum of operators. The solver sees each part, and so can use its structure.

    Args:
        *operators: Modules or callables. Each gets the context, unless it takes x alone. An
            `Affine` that gets it adds it to q.
        context_for: The positions of the parts that get the context. The others then get none.

    Examples:
        >>> operator = fspa.Sum(lambda x: x - 3, fspa.L1(1.0))
        >>> fspa.solve(operator, None, torch.zeros(1)).x
        tensor([2.])
    """

    context_for: tuple[int, ...] | None = None
    _context_checked = False

    def __init__(
        self, *operators: Callable[..., Tensor], context_for: Iterable[int] | None = None
    ) -> None:
        super().__init__()
        if not operators or not all(map(callable, operators)):
            raise TypeError("Sum takes one or more operators, as separate arguments.")
        self._parts = list(operators)
        self.operators = nn.ModuleList(part for part in operators if isinstance(part, nn.Module))
        if context_for is not None:
            self.context_for = _checked_positions(context_for, len(operators))

    def extra_repr(self) -> str:
        chosen = "" if self.context_for is None else f", context_for={list(self.context_for)}"
        return f"parts={len(self._parts)}{chosen}"

    def summands(self) -> list[Callable[..., Tensor]]:
        return self._parts

    def bound_summands(
        self, context: tuple[Any, ...]
    ) -> list[tuple[Callable[..., Tensor], tuple[Any, ...]]]:
        """Each part, with the arguments that it takes after x."""
        if context and not self._context_checked:
            self._warn_of_a_shared_context(context)
            self._context_checked = True
        return self._bound(context)

    def _bound(
        self, context: tuple[Any, ...]
    ) -> list[tuple[Callable[..., Tensor], tuple[Any, ...]]]:
        parts, chosen = self.summands(), self.context_for
        if chosen is None:
            return [(part, arguments_for(part, context)) for part in parts]
        return [(part, context if index in chosen else ()) for index, part in enumerate(parts)]

    def _warn_of_a_shared_context(self, context: tuple[Any, ...]) -> None:
        readers = [i for i, bound in enumerate(self._bound(context)) if _reads_context(*bound)]
        shifted = [i for i in readers if _shifts_by_default(self.summands()[i], context)]
        if self.context_for is None and shifted and len(readers) > 1:
            others = [i for i in readers if i not in shifted] or readers[:1]
            warnings.warn(
                f"Parts {readers} of this Sum all take the context, and the Affine in part "
                f"{shifted[-1]} adds it to its q. Name the parts that should get it, as in "
                f"Sum(..., context_for={others}), or context_for={readers} if all should.",
                UserWarning,
                stacklevel=3,
            )

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        values = [part(x, *args) for part, args in self.bound_summands(context)]
        return total_of(values)


def _checked_positions(positions: Any, count: int) -> tuple[int, ...]:
    try:
        return tuple(sorted({range(count)[position] for position in positions}))
    except (TypeError, IndexError):
        raise ValueError(
            f"context_for must list positions of the Sum's parts, from 0 to {count - 1}; it is "
            f"{positions!r}."
        ) from None


def _reads_context(part: Any, context: tuple[Any, ...]) -> bool:
    """Some blocks accept any context only to ignore it, or to offer it to what they wrap."""
    if not context or type(part) in (L1, GroupLasso):
        return False
    if isinstance(part, Sum):
        return any(_reads_context(*bound) for bound in part._bound(context))
    if isinstance(part, Prox):
        return bool(arguments_for(part.map, (None, *context)))
    if isinstance(part, Game):
        return any(arguments_for(cost, context) for cost in part.costs)
    if isinstance(part, Subdifferential):
        return bool(arguments_for(part.f, context))
    if isinstance(part, SetValued):
        return bool(arguments_for(part.selection, context))
    return True


def _shifts_by_default(part: Any, context: tuple[Any, ...]) -> bool:
    """Whether the context reaches an `Affine` here that no `context_for` named."""
    if isinstance(part, Sum) and part.context_for is None:
        return any(_shifts_by_default(*bound) for bound in part._bound(context))
    return bool(context) and isinstance(part, Affine)


class _Pull(Block):
    is_affine = True
    epsilon: Tensor
    centre: Tensor

    def __init__(self, epsilon: Any, centre: Any) -> None:
        super().__init__()
        register(self, epsilon=epsilon, centre=centre)
        require_nonnegative("epsilon", self.epsilon)

    def forward(self, x: Tensor) -> Tensor:
        return per_instance(self.epsilon, x) * (x - like(self.centre, x))


class Tikhonov(Sum):
    """T + epsilon (x - centre), which is strongly monotone with modulus epsilon.

    Args:
        operator: The monotone operator T.
        epsilon: The strength of the pull: a nonnegative number, or one for each instance.
        centre: The point that it pulls towards, which broadcasts against x.

    Examples:
        >>> fspa.solve(fspa.Tikhonov(lambda x: x - 3, 0.5), None, torch.zeros(1)).x
        tensor([2.])
    """

    def __init__(self, operator: Callable[..., Tensor], epsilon: Any, centre: Any = 0.0) -> None:
        super().__init__(operator, _Pull(epsilon, centre))
