"""The operator of a game, from its players' costs."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.vectors import total_of
from .._problem.conversion import Convert
from .._problem.graph import has_other_leaves
from .._problem.offers import arguments_for
from .._problem.upstream import leaf
from .._torch.internals import under_transform

_Slopes = tuple[Sequence[Tensor], Tensor]  # each player's gradient, and the sum of the costs


class Game(nn.Module):
    """Each player's gradient of its own cost, in its own coordinates.

    The solutions are the Nash equilibria; with a shared constraint, the variational ones.

    Args:
        costs: Player i minimises `costs[i](x, *context)`, which maps the whole x, (..., n), to one
            value for each instance. A cost that takes x alone gets no context.
        sizes: Player i owns the next `sizes[i]` coordinates.

    Examples:
        >>> first = lambda x: x[..., 0] * (x.sum(-1) - 3)  # two firms sell at the price 3 - sum(x)
        >>> second = lambda x: x[..., 1] * (x.sum(-1) - 3)
        >>> fspa.solve(fspa.Game([first, second], [1, 1]), fspa.Box(0.0), torch.zeros(2)).x
        tensor([1., 1.])
    """

    def __init__(self, costs: Sequence[Callable[..., Tensor]], sizes: Sequence[int]) -> None:
        super().__init__()
        self.costs = list(costs) if isinstance(costs, Iterable) else []
        if not self.costs or not all(map(callable, self.costs)):
            raise TypeError("costs must be a list, with one function or module for each player.")
        self.sizes = _checked_sizes(sizes, len(self.costs))
        self.players = nn.ModuleList(cost for cost in self.costs if isinstance(cost, nn.Module))

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}"

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        if x.shape[-1:] != (sum(self.sizes),):
            raise ValueError(
                f"The players' sizes {self.sizes} add up to {sum(self.sizes)}, but x has shape "
                f"{tuple(x.shape)}. Its last dimension must hold every player's coordinates."
            )
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad(), Convert(x.dtype):
                return self.forward(x.clone(), *context)
        # torch.func's transforms forbid plain autograd, which is otherwise the cheaper.
        transformed = under_transform()
        gradients, costs = (self._by_transform if transformed else self._by_autograd)(x, context)
        blocks = zip(gradients, accumulate(self.sizes), self.sizes, strict=True)
        own = torch.cat([whole[..., end - size : end] for whole, end, size in blocks], -1)
        # NaN outside a cost's domain, where its gradient's formula may go on.
        return own.add(costs.detach().clamp(-1, 1), alpha=0)

    def _by_transform(self, x: Tensor, context: tuple[Any, ...]) -> _Slopes:
        return torch.func.grad(self._total_cost, has_aux=True)([x] * len(self.costs), context)

    def _by_autograd(self, x: Tensor, context: tuple[Any, ...]) -> _Slopes:
        wants_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Adding this starts a graph and, unlike detaching x, keeps a forward-mode tangent.
            zero = None if x.requires_grad else leaf(x.new_zeros(()))
            copies = [x.clone() if zero is None else x + zero for _ in self.costs]
            total, costs = self._total_cost(copies, context)
            if not total.requires_grad:
                return [torch.zeros_like(x)] * len(copies), costs
            wants_graph = wants_graph and (zero is None or has_other_leaves(total, zero))
            found = torch.autograd.grad(total, copies, create_graph=wants_graph, allow_unused=True)
        return [torch.zeros_like(x) if gradient is None else gradient for gradient in found], costs

    def _total_cost(self, copies: list[Tensor], context: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """And each instance's. With a copy of x for each player, one backward pass serves all."""
        totals = []
        for player, (cost, x) in enumerate(zip(self.costs, copies, strict=True)):
            value = cost(x, *arguments_for(cost, context))
            _check_cost(player, value, x)
            totals.append(value if value.dim() < x.dim() else value[..., 0])
        return (costs := total_of(totals)).sum(), costs[..., None]


def _checked_sizes(sizes: Any, players: int) -> list[int]:
    listed = sizes.tolist() if hasattr(sizes, "tolist") else sizes
    if not (
        isinstance(listed, Sequence)
        and len(listed) == players
        and all(isinstance(size, Integral) and int(size) > 0 for size in listed)
    ):
        raise ValueError(
            f"sizes needs one positive integer for each of the {players} costs, not {sizes!r}."
        )
    return [int(size) for size in listed]


def _check_cost(player: int, value: Any, x: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"costs[{player}] returned a {type(value).__name__}, not a tensor.")
    batch = tuple(x.shape[:-1])
    if value.shape not in (batch, (*batch, 1)):
        raise ValueError(
            f"costs[{player}] returned shape {tuple(value.shape)} for x of shape {tuple(x.shape)}. "
            f"It must give one value for each instance, of shape {batch}: index x as x[..., i], "
            "and reduce with .sum(-1)."
        )
    if not value.requires_grad:
        warnings.warn(
            f"Autograd sees no dependence of costs[{player}] on x, so its gradient is zero. Write "
            "it in differentiable torch operations, without .detach() or NumPy.",
            stacklevel=1,
        )
