"""Operators that jump: subdifferentials, and maps known by one element."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.vectors import norm
from .._problem.offers import arguments_for
from .storage import Block, like, register, require_nonnegative


class L1(Block):
    """The subdifferential of `sum(weight * |x|)`, which draws small entries to exactly zero.

    Args:
        weight: It is nonnegative, and broadcasts against x.

    Examples:
        >>> z = torch.tensor([3.0, 0.5])
        >>> fspa.solve(fspa.Sum(lambda x: x - z, fspa.L1(1.0)), None, torch.zeros(2)).x
        tensor([2., 0.])
    """

    weight: Tensor

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        register(self, weight=weight)
        require_nonnegative("weight", self.weight)

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return like(self.weight, x) * x.sign()

    def potential(self, x: Tensor, *context: Any) -> Tensor:
        return (like(self.weight, x) * x.abs()).sum(-1)

    def prox(self, z: Tensor, step: Tensor, *context: Any) -> Tensor:
        threshold = step * like(self.weight, z)
        # With no weight this is the identity, whose slope is 1 at zero too.
        removed = (z.abs() <= threshold) & (threshold > 0)
        return torch.where(removed, 0, z - z.sign() * threshold)


class GroupLasso(Block):
    """The subdifferential of `sum(weight * |x_g|)` over groups g, which zeroes whole groups.

    Args:
        groups: Each variable's group, as integers from 0.
        weight: It is nonnegative, and broadcasts against (..., groups).

    Examples:
        >>> z, lasso = torch.tensor([3.0, 4.0, 0.5]), fspa.GroupLasso([0, 0, 1])
        >>> fspa.solve(fspa.Sum(lambda x: x - z, lasso), None, torch.zeros(3)).x
        tensor([2.4000, 3.2000, 0.0000])
    """

    groups: Tensor
    weight: Tensor

    def __init__(self, groups: Any, weight: Any = 1.0) -> None:
        super().__init__()
        register(self, groups=groups, weight=weight)
        require_nonnegative("weight", self.weight)
        if self.groups.dim() != 1 or self.groups.is_floating_point() or (self.groups < 0).any():
            raise ValueError("groups must list one integer label, from 0, for each variable.")
        self._count = int(self.groups.max()) + 1

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._count = int(self.groups.max()) + 1

    def _norms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Which groups are not zero, and their norms, with ones in place of zeros."""
        zeros = x.new_zeros(*x.shape[:-1], self._count)
        squares = zeros.index_add(-1, self.groups.to(x.device), x.square())
        return squares > 0, torch.where(squares > 0, squares, 1).sqrt()

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return x * (like(self.weight, x) / self._norms(x)[1])[..., self.groups.to(x.device)]

    def potential(self, x: Tensor, *context: Any) -> Tensor:
        nonzero, norms = self._norms(x)
        return (like(self.weight, x) * norms * nonzero).sum(-1)

    def prox(self, z: Tensor, step: Tensor, *context: Any) -> Tensor:
        nonzero, norms = self._norms(z)
        threshold = step * like(self.weight, z)
        # With no weight this is the identity, whose slope is 1 at a zero group too.
        kept = (1 - threshold / norms).relu() * (nonzero | (threshold == 0))
        return z * kept[..., self.groups.to(z.device)]


class Prox(nn.Module):
    """The subdifferential of a convex f that is finite everywhere, given by its proximal map.

    Args:
        prox: `prox(z, step)` minimises f(u) + |u - z|^2 / (2 step), where `step` has shape
            (..., 1). It may also take the context.
        value: f itself, which may also take the context. Without it, cuts are made only at exact
            graph points, which slows `CandidateOracle`.

    Examples:
        >>> shrink = fspa.Prox(lambda z, step: z.sign() * (z.abs() - step).relu())
        >>> fspa.solve(fspa.Sum(lambda x: x - 3, shrink), None, torch.zeros(1)).x
        tensor([2.])
    """

    def __init__(
        self, prox: Callable[..., Tensor], value: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__()
        self.map, self.value = prox, value

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        """The Yosida approximation with a very small step."""
        size = norm(x.detach())[..., None]
        step = torch.finfo(x.dtype).eps ** 0.5 * torch.where(size > 0, size, 1)
        return (x - self.prox(x, step, *context)) / step

    def prox(self, z: Tensor, step: Tensor, *context: Any) -> Tensor:
        return self.map(z, *(arguments_for(self.map, (step, *context)) or (step,)))

    @property
    def potential(self) -> Callable[..., Tensor] | None:
        value = self.value
        return value and (lambda x, *context: value(x, *arguments_for(value, context)))


class Subdifferential(nn.Module):
    """The gradient of a convex function, and at a kink the set of all its slopes.

    Args:
        f: A convex function in torch, (..., n) -> (...). It may also take the context.

    Examples:
        >>> hinge = fspa.Subdifferential(lambda x: 5 * (x - 1).relu().sum(-1))
        >>> fspa.solve(fspa.Sum(lambda x: x - 3, hinge), None, torch.zeros(1)).x
        tensor([1.])
    """

    def __init__(self, f: Callable[..., Tensor]) -> None:
        super().__init__()
        self.f = f

    def potential(self, x: Tensor, *context: Any) -> Tensor:
        return self.f(x, *arguments_for(self.f, context))

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return torch.func.grad(lambda z: self.potential(z, *context).sum())(x)


class SetValued(nn.Module):
    """An operator that jumps, of which only one value at each point is known.

    It is slower than `Subdifferential`, and its solution has no gradient.

    Args:
        selection: `selection(x)` is one element of T(x). It may also take the context.

    Examples:
        >>> jumps = fspa.SetValued(lambda x: x - 3 + x.sign())
        >>> fspa.solve(jumps, None, torch.zeros(1), nearest=False).x
        tensor([2.])
    """

    is_selection = True

    def __init__(self, selection: Callable[..., Tensor]) -> None:
        super().__init__()
        self.selection = selection

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return self.selection(x, *arguments_for(self.selection, context))
