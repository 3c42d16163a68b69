"""What the building blocks say of themselves. One changed by a subclass or hook says nothing."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor

from .._blocks.learned import ConvexGradient, MonotoneLinear, MonotoneNetwork
from .._blocks.norms import L1Ball, LinfBall, MixedNorm, SecondOrderCone
from .._blocks.operators import Affine
from .._blocks.polyhedra import Box, Polyhedron, Simplex
from .._blocks.psd_cone import PSDCone
from .._blocks.quadratics import Ball
from .._blocks.set_valued import L1, GroupLasso, Prox, Subdifferential
from .._linalg.forms import Dense, Matrix
from .._linalg.sparse import Sparse
from .._problem.calls import UserFunction
from .._problem.convex import ConvexFunction
from .._problem.frame import Frame
from .._problem.offers import offered
from .._problem.structure import Bounds, SimpleSet
from .._torch.internals import unwrapped
from .bounds import declared_bounds
from .simple_sets import BallSet, L1BallSet, SemidefiniteSet, Simplices

_MONOTONE_BLOCKS = (
    MonotoneLinear,
    ConvexGradient,
    MonotoneNetwork,
    L1,
    GroupLasso,
    Prox,
    Subdifferential,
)
_MOST_OFFERED_VARIABLES = 2000  # beyond this, a Jacobian that must be computed is not asked for


def is_exactly(function: Any, kind: Any) -> bool:
    return isinstance(function, kind) and offered(function, "forward") is not None


def plain(data: Tensor) -> Tensor:
    data = unwrapped(data).detach()
    return data.clone() if data.is_inference() else data


def vectors(data: Tensor, frame: Frame, x: Tensor, count: int) -> Tensor:
    """Data that broadcasts against (..., count), as (1 or batch, count)."""
    data = plain(data).to(x)
    if data.numel() == (data.shape[-1] if data.dim() else 1):
        return data.reshape(1, -1).expand(1, count)
    return data.expand(*frame.batch, count).reshape(frame.size, count)


def numbers(data: Tensor, frame: Frame, x: Tensor) -> Tensor:
    """One number for each instance, as (1 or batch, 1)."""
    data = plain(data)
    return vectors(data if data.dim() > len(frame.batch) else data[..., None], frame, x, 1)


def stored_matrix(data: Tensor, frame: Frame) -> Callable[[Tensor], Matrix]:
    data = plain(data)
    kept: dict[object, Matrix] = {}  # by dtype

    def matrix(x: Tensor) -> Matrix:
        key = None if data.is_sparse and data.dim() == 2 else x.dtype
        if key not in kept:
            kept[key] = (
                Dense(frame.flatten_matrix(data.to_dense().to(x)))
                if key
                else Sparse.of_tensor(data)
            )
        return kept[key]

    return matrix


def jacobian_of(part: UserFunction, n: int) -> Callable[[Tensor], Matrix] | None:
    if not part.is_declared:
        return None
    if (stored := stored_by(part)) is not None:
        return stored_matrix(stored[0], part.frame)
    if n > _MOST_OFFERED_VARIABLES:
        return None
    return lambda x: Dense(part.offered_matrix("dense_jacobian", x))


def stored_by(part: UserFunction) -> tuple[Tensor, ...] | None:
    function = part.function
    if is_exactly(function, Affine | Polyhedron):
        return (function.M if isinstance(function, Affine) else function.A,)
    return None


def learns_slopes(part: UserFunction) -> bool:
    stored = stored_by(part)
    return stored is None or stored[0].requires_grad


def is_shared(part: UserFunction) -> bool:
    """Whether the block is affine, with one matrix for the whole batch."""
    if (stored := stored_by(part)) is not None:
        return math.prod(stored[0].shape[:-2]) == 1
    return is_exactly(part.function, MonotoneLinear)


def is_strictly_monotone(operator: Any) -> bool:
    """By its `modulus`, or by construction. In a sum, no other part may be of unknown kind."""
    parts = offered(operator, "summands")
    if parts is not None:
        known = [part for part in parts() if is_strictly_monotone(part) or _is_monotone(part)]
        return len(known) == len(parts()) and any(map(is_strictly_monotone, known))
    if is_exactly(operator, MonotoneNetwork) and operator.gain is not None:
        return True  # tanh is strictly nonexpansive, so x + N(x) is strictly monotone
    is_inherited = isinstance(operator, _MONOTONE_BLOCKS) and not is_exactly(operator, object)
    modulus = None if is_inherited else getattr(operator, "modulus", None)
    is_number = isinstance(modulus, Real) or (isinstance(modulus, Tensor) and modulus.numel() == 1)
    return is_number and bool(modulus > 0)  # type: ignore[operator]


def _is_monotone(operator: Any) -> bool:
    return is_exactly(operator, _MONOTONE_BLOCKS)


def is_built_in(part: UserFunction) -> bool:
    """A block with none of the user's code in it, which therefore needs no checks."""
    function = part.function
    if is_exactly(function, PSDCone):
        return function.function is None
    return is_exactly(function, L1Ball | LinfBall | MixedNorm | SecondOrderCone) and bool(
        getattr(part, "kinks", None)
    )


def hessian_of(member: ConvexFunction) -> Callable[[Tensor, Tensor], Matrix] | None:
    if not member.offers("weighted_hessian") or is_exactly(member.function, Ball):
        return None
    return lambda x, weights: Dense(member.offered_matrix("weighted_hessian", x, weights))


def bounds_of(member: ConvexFunction, first: int, x: Tensor) -> Bounds | None:
    function, n = member.function, x.shape[-1]
    if is_exactly(function, Simplex):
        return declared_bounds(x.new_zeros(1, n), None, first)
    if not is_exactly(function, Box):
        return None
    lower, upper = (
        None if side is None else vectors(side, member.frame, x, n)
        for side in (function.lower, function.upper)
    )
    return declared_bounds(lower, upper, first)


def simple_set_of(member: ConvexFunction, x: Tensor, has_equalities: bool) -> SimpleSet | None:
    function, frame, site = member.function, member.frame, f"{member.name}, kink 0"
    if is_exactly(function, PSDCone) and function.function is None:
        return SemidefiniteSet(site) if member.kinks else None
    if has_equalities:
        return None
    if is_exactly(function, Simplex):
        return Simplices(
            function.sizes, vectors(function.total, frame, x, len(function.sizes or [0]))
        )
    if is_exactly(function, Ball):
        centre = vectors(function.centre, frame, x, x.shape[-1])
        return BallSet(numbers(function.radius, frame, x), centre)
    if is_exactly(function, L1Ball) and function.A is None and function.b is None and member.kinks:
        return L1BallSet(numbers(function.radius, frame, x), site)
    return None
