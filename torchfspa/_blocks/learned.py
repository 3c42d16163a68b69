"""Networks that are monotone, or convex, for every value of their weights."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._linalg.dense import identity, weighted_gram
from .._torch.weight_cache import once_per_solve
from .storage import Block, like, register


def _weights(*shape: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(*shape) * gain / shape[-1] ** 0.5)


class _Offset(nn.Module):
    """A bias, plus a linear function of the context if there is one."""

    def __init__(self, size: int, context_size: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(size))
        self.weight = _weights(size, context_size) if context_size else None

    @property
    def context_size(self) -> int:
        return 0 if self.weight is None else self.weight.shape[1]

    def extra_repr(self) -> str:
        return f"size={len(self.bias)}, context_size={self.context_size}"

    def forward(self, x: Tensor, context: Tensor | None) -> Tensor:
        """x gives only the dtype."""
        if (context is None) != (self.weight is None):
            raise ValueError("Pass a context if, and only if, the module was given a context_size.")
        if context is None or self.weight is None:
            return like(self.bias, x)
        return functional.linear(like(context, x), like(self.weight, x), like(self.bias, x))


class _Monotone(nn.Module):
    is_smooth = True

    def __init__(self, n: int, modulus: float, context_size: int) -> None:
        super().__init__()
        if modulus < 0:
            raise ValueError("modulus must not be negative.")
        self._modulus = float(modulus)
        self.offset = _Offset(n, context_size)

    def _prepared(self, x: Tensor) -> list[Tensor]:
        """What depends on the weights alone, in x's type."""
        is_own_type = x.dtype == self.offset.bias.dtype and x.device == self.offset.bias.device
        if not is_own_type:  # rounded products would not keep the module monotone
            return self._from_weights(x)
        return once_per_solve(self, lambda _: self._from_weights(x))

    def _from_weights(self, x: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def _describe(self, **sizes: int | None) -> str:
        named = "".join(f"{name}={size}, " for name, size in sizes.items())
        return (
            f"n={len(self.offset.bias)}, {named}modulus={self._modulus:g}, "
            f"context_size={self.offset.context_size}"
        )


class MonotoneLinear(_Monotone):
    """A learned affine operator, (F'F + S - S' + modulus I) x + q(context).

    Args:
        n: The number of variables.
        rank: The rank of F and of S. None is full rank.
        modulus: The least slope. Above zero, there is exactly one solution.
        context_size: The length of the context, or 0 if there is none.

    Examples:
        >>> layer = fspa.FSPALayer(fspa.MonotoneLinear(4, context_size=3), fspa.Simplex())
        >>> layer(torch.zeros(2, 4), torch.randn(2, 3)).sum(-1).detach()
        tensor([1., 1.])
    """

    is_affine = True

    def __init__(
        self, n: int, *, rank: int | None = None, modulus: float = 0.0, context_size: int = 0
    ) -> None:
        super().__init__(n, modulus, context_size)
        self.factor = _weights(rank or n, n)
        self.left = _weights(rank or n, n, gain=0.5)
        self.right = None if rank is None else _weights(rank, n, gain=0.5)

    @property
    def modulus(self) -> float:
        return self._modulus

    def extra_repr(self) -> str:
        return self._describe(rank=None if self.right is None else len(self.right))

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        factor, left = like(self.factor, x), like(self.left, x)
        if self.right is None:
            skew = x @ (left.T - left)
        else:
            right = like(self.right, x)
            skew = (x @ right.T) @ left - (x @ left.T) @ right
        return (x @ factor.T) @ factor + skew + self._modulus * x + self.offset(x, context)

    def dense_jacobian(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        factor, left = like(self.factor, x), like(self.left, x)
        half = left if self.right is None else left.T @ like(self.right, x)
        return factor.T @ factor + half - half.T + self._modulus * identity(x)


class ConvexGradient(_Monotone):
    """The gradient of a learned input-convex network (Amos, Xu and Kolter), plus modulus x.

    At the default modulus of 0 this map is bounded, so over an unbounded set there is often no
    solution. Give it a modulus, or bound the set. For a function of your own, use `minimize`.

    Args:
        n: The number of variables.
        hidden: The width of each layer.
        depth: The number of layers.
        modulus: The least slope. Above zero, there is exactly one solution.
        context_size: The length of the context, or 0 if there is none.

    Examples:
        >>> layer = fspa.FSPALayer(fspa.ConvexGradient(4, modulus=0.1, context_size=3))
        >>> layer(torch.zeros(2, 4), torch.randn(2, 3), return_result=True).converged
        tensor([True, True])
    """

    def __init__(
        self,
        n: int,
        *,
        hidden: int = 64,
        depth: int = 2,
        modulus: float = 0.0,
        context_size: int = 0,
    ) -> None:
        super().__init__(n, modulus, context_size)
        self.inputs = nn.ParameterList(_weights(hidden, n) for _ in range(depth))
        self.offsets = nn.ModuleList(_Offset(hidden, context_size) for _ in range(depth))
        self.links = nn.ParameterList(_weights(hidden, hidden) for _ in range(depth - 1))
        self.output = nn.Parameter(torch.zeros(hidden))

    @property
    def modulus(self) -> float:
        return self._modulus

    def extra_repr(self) -> str:
        return self._describe(hidden=len(self.output), depth=len(self.inputs))

    def _from_weights(self, x: Tensor) -> list[Tensor]:
        """The links and the output's weights, which convexity needs to be nonnegative."""
        links = [functional.softplus(like(link, x)) / len(link) for link in self.links]
        return [*links, functional.softplus(like(self.output, x))]

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        # The chain rule is written out, so that it also works under vmap and inference_mode.
        *links, seed = self._prepared(x)
        inputs = [like(weight, x) for weight in self.inputs]
        slopes, state = [], x
        for layer, (weight, offset) in enumerate(zip(inputs, self.offsets, strict=True)):
            argument = x @ weight.T + offset(x, context)
            argument = argument + state @ links[layer - 1].T if layer else argument
            slopes.append(argument.sigmoid())
            state = -functional.logsigmoid(-argument)
        total = self._modulus * x + self.offset(x, context)
        for layer in reversed(range(len(slopes))):
            seed = seed * slopes[layer]
            total = total + seed @ inputs[layer]
            seed = seed @ links[layer - 1] if layer else seed
        return total


class MonotoneNetwork(_Monotone):
    """A learned monotone map that is deep, nonlinear and nonsymmetric.

    It is S x + W'tanh(W x + b) + g (x + N(x)) + modulus x + q(context), with S skew and g > 0. N is
    a tanh network, scaled to be nonexpansive, which makes the map strictly monotone.

    Args:
        n: The number of variables.
        hidden: The number of rows of W, and the width of N.
        depth: The number of N's layers. With 0, the term g (x + N(x)) is left out.
        modulus: The least slope. Above zero, there is exactly one solution.
        context_size: The length of the context, or 0 if there is none.

    Examples:
        >>> layer = fspa.FSPALayer(fspa.MonotoneNetwork(4, context_size=3), fspa.Box(0.0))
        >>> layer(torch.zeros(2, 4), torch.randn(2, 3), return_result=True).converged
        tensor([True, True])
    """

    is_smooth = True  # again, since an offer does not outlast a new `forward`

    def __init__(
        self,
        n: int,
        *,
        hidden: int = 64,
        depth: int = 2,
        modulus: float = 0.0,
        context_size: int = 0,
    ) -> None:
        super().__init__(n, modulus, context_size)
        self.skew = _weights(n, n, gain=0.5)
        self.features, self.feature_offset = _weights(hidden, n), _Offset(hidden, context_size)
        sizes = [n, *[hidden] * depth, n] if depth else []
        self.layers = nn.ParameterList(_weights(out, size) for size, out in pairwise(sizes))
        self.offsets = nn.ModuleList(_Offset(hidden, context_size) for _ in range(depth))
        # Not a scalar, which FSDP could not shard.
        self.gain = nn.Parameter(torch.zeros(1)) if depth else None

    @property
    def modulus(self) -> float:
        return self._modulus

    def extra_repr(self) -> str:
        return self._describe(hidden=len(self.features), depth=len(self.offsets))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        gain = state_dict.get(prefix + "gain")
        if self.gain is not None and gain is not None and gain.dim() != self.gain.dim():
            state_dict[prefix + "gain"] = gain.reshape(self.gain.shape)  # formats 1 and 2: a scalar
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _from_weights(self, x: Tensor) -> list[Tensor]:
        """The matrix of all the linear terms, then N's layers, with g in the last of them."""
        skew = like(self.skew, x)
        if self.gain is None:
            return [skew - skew.T + self._modulus * identity(x)]
        # Prach and Lampert's rescaling bounds each spectral norm by one, with no iteration.
        layers = (like(layer, x) for layer in self.layers)
        *inner, last = (w * ((w.T @ w).abs().sum(0) + 1e-12).rsqrt() for w in layers)
        gain = functional.softplus(like(self.gain, x))
        return [skew - skew.T + (self._modulus + gain) * identity(x), *inner, gain * last]

    def _activations(self, x: Tensor, features: Tensor, context: Tensor | None) -> Tensor:
        return torch.tanh(functional.linear(x, features) + self.feature_offset(x, context))

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        (linear, *layers), features = self._prepared(x), like(self.features, x)
        total = functional.linear(x, linear) + self._activations(x, features, context) @ features
        total, state = total + self.offset(x, context), x
        for weight, offset in zip(layers, self.offsets, strict=False):
            state = torch.tanh(functional.linear(state, weight) + offset(x, context))
        return total + functional.linear(state, layers[-1]) if layers else total

    def dense_jacobian(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        (linear, *layers), features = self._prepared(x), like(self.features, x)
        slopes = 1 - self._activations(x, features, context).square()
        total = weighted_gram(features, slopes) + linear
        if not layers:
            return total
        state, transposed = x, layers[0].T
        for layer, offset in enumerate(self.offsets):
            state = torch.tanh(functional.linear(state, layers[layer]) + offset(x, context))
            transposed = (transposed * (1 - state.square())[..., None, :]) @ layers[layer + 1].T
        return total + transposed.mT


class LearnedConstraint(Block):
    """Learned smooth convex functions that are negative at `slater`, whatever the weights.

    Each is an affine function plus a nonnegative combination of softplus features, less its value
    at the Slater point and a positive margin.

    Args:
        n: The number of variables.
        pieces: The number of functions.
        hidden: The number of features.
        slater: The point that is always inside the set. None is the origin.
        context_size: The length of the context, which a layer passes in `constraint_args`.

    Examples:
        >>> region = fspa.LearnedConstraint(2)
        >>> x = fspa.project(torch.tensor([5.0, 5.0]), region).x
        >>> (region(x) <= 0).all()
        tensor(True)
    """

    slater: Tensor

    def __init__(
        self,
        n: int,
        pieces: int = 8,
        *,
        hidden: int = 32,
        slater: Any = None,
        context_size: int = 0,
    ) -> None:
        super().__init__()
        register(self, slater=torch.zeros(n) if slater is None else slater)
        self.linear, self.features = _weights(pieces, n), _weights(hidden, n)
        self.mixing = _weights(pieces, hidden)
        self.feature_offset, self.margin = (
            _Offset(hidden, context_size),
            _Offset(pieces, context_size),
        )

    def extra_repr(self) -> str:
        (pieces, n), hidden = self.linear.shape, len(self.features)
        return f"n={n}, pieces={pieces}, hidden={hidden}, context_size={self.margin.context_size}"

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        step, offset = x - like(self.slater, x), self.feature_offset(x, context)
        rise = functional.logsigmoid(-offset) - functional.logsigmoid(
            -(step @ like(self.features, x).T + offset)
        )
        mixing = functional.softplus(like(self.mixing, x)) / self.mixing.shape[-1]
        return (
            step @ like(self.linear, x).T
            + rise @ mixing.T
            - functional.softplus(self.margin(x, context))
            - 1e-3
        )

    def interior_point(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return like(self.slater, x).expand_as(x)
