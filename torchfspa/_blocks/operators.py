"""Building blocks for operators. Their tensors may be batched or parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._linalg.matrices import apply_matrix
from .._linalg.vectors import norm
from .._problem.calls import arguments_for
from .storage import like, per_instance, register, require_nonnegative


class Affine(nn.Module):
    """M x + q, with M dense (..., n, n) or sparse. A context, if given, is added to q."""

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
        return self.M.to_dense()


class Sum(nn.Module):
    """The sum of operators. Each part gets the context, unless it takes x alone."""

    def __init__(self, *operators: Callable[..., Tensor]) -> None:
        super().__init__()
        if not operators or not all(map(callable, operators)):
            raise TypeError("Sum takes one or more operators, as separate arguments.")
        self._parts = list(operators)
        self.operators = nn.ModuleList(part for part in operators if isinstance(part, nn.Module))

    def summands(self) -> list[Callable[..., Tensor]]:
        return self._parts

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        values = [part(x, *arguments_for(part, context)) for part in self._parts]
        return sum(values[1:], values[0])


class _Pull(nn.Module):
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
    """T + epsilon (x - centre), which is strongly monotone with modulus epsilon."""

    def __init__(self, operator: Callable[..., Tensor], epsilon: Any, centre: Any = 0.0) -> None:
        super().__init__(operator, _Pull(epsilon, centre))


class L1(nn.Module):
    """The subdifferential of sum(weight * |x|). `weight` broadcasts against x."""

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
        return z.sign() * (z.abs() - step * like(self.weight, z)).relu()


class GroupLasso(nn.Module):
    """The subdifferential of sum(weight * |x_g|) over groups g.

    `groups` gives each variable's group, from 0. `weight` broadcasts against (..., groups).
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

    def _norms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Which groups are not zero, and their norms, with ones in place of zeros."""
        zeros = x.new_zeros(*x.shape[:-1], self._count)
        squares = zeros.index_add(-1, self.groups, x.square())
        return squares > 0, torch.where(squares > 0, squares, 1).sqrt()

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return x * (like(self.weight, x) / self._norms(x)[1])[..., self.groups]

    def potential(self, x: Tensor, *context: Any) -> Tensor:
        nonzero, norms = self._norms(x)
        return (like(self.weight, x) * norms * nonzero).sum(-1)

    def prox(self, z: Tensor, step: Tensor, *context: Any) -> Tensor:
        nonzero, norms = self._norms(z)
        kept = (1 - step * like(self.weight, z) / norms).relu() * nonzero
        return z * kept[..., self.groups]


class Prox(nn.Module):
    """The subdifferential of a convex f that is finite everywhere, given by its proximal map.

    `prox(z, step)` minimises f(u) + |u - z|^2 / (2 step); `step` has shape (..., 1). `value` is f
    itself. Without it, cuts are made only at exact graph points, which slows `CandidateOracle`.
    Either function may also take the context.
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
    """The subdifferential of a convex `f`, (..., n) -> (...), written in torch."""

    def __init__(self, f: Callable[..., Tensor]) -> None:
        super().__init__()
        self.f = f

    def potential(self, x: Tensor, *context: Any) -> Tensor:
        return self.f(x, *arguments_for(self.f, context))

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return torch.func.grad(lambda z: self.potential(z, *context).sum())(x)


class SetValued(nn.Module):
    """A point-to-set operator of which only `selection(x)`, one element of T(x), is known."""

    is_selection = True

    def __init__(self, selection: Callable[..., Tensor]) -> None:
        super().__init__()
        self.selection = selection

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        return self.selection(x, *arguments_for(self.selection, context))
