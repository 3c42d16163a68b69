"""The equalities: a pair (A, b), an affine function, or the sums of a `Simplex`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._blocks.polyhedra import Simplex
from .._linalg.forms import Dense, Matrix
from .._linalg.limits import FEW_ENTRIES
from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.probing import nearby
from .._linalg.sparse import Sparse
from .._linalg.user_data import apply_matrix, as_tensor
from .._problem.analysis import Traits
from .._problem.autodiff import dense_jacobian
from .._problem.calls import UserFunction
from .._problem.constraint import Constraint
from .._problem.equality import Equality
from .._problem.frame import Frame
from .._problem.sparsity import sparse_jacobian
from .._problem.structure import Bounds, Map
from .._problem.upstream import leaf
from .declared import is_exactly, stored_matrix
from .examine import examined, is_proven, probe_point


def equalities(
    given: Any, args: tuple[Any, ...], constraint: Constraint, frame: Frame, x: Tensor
) -> Equality | None:
    blocks = []
    if isinstance(given, Map):
        blocks.append(given)
    elif callable(given):
        blocks.append(_of_function(UserFunction(given, args, frame, "equality"), x))
    elif given is not None:
        blocks.append(_of_pair(given, frame, x))
    for member in constraint.members:
        function = member.function
        if is_exactly(function, Simplex):
            blocks.append(_of_simplex(function, frame, x))
        elif hasattr(function, "equality_rows"):
            with torch.enable_grad():
                pair = member.invoke(function.equality_rows, frame.unflatten(x))
            blocks.append(_of_pair(pair, frame, x))
    blocks = [block for block in blocks if block.count]
    return Equality(blocks, x) if blocks else None


def _with_tape(function: UserFunction, x: Tensor) -> UserFunction:
    if function.frame.wants_gradient:
        function.first_call(function.shaped(x))
    return function


def _of_simplex(simplex: Simplex, frame: Frame, x: Tensor) -> Map:
    n, total, count = x.shape[-1], simplex.total, len(simplex.sizes or [0])
    block = None if simplex.sizes is None else simplex._blocks(n)
    if not frame.admits(total.shape[:-1]) or total.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"Simplex has a total of shape {tuple(total.shape)}, which does not broadcast to "
            f"{(*frame.batch, count)}."
        )

    def sums(y: Tensor) -> Tensor:
        if block is None:
            return y.sum(-1, True) - total.to(y)
        return y.new_zeros(*y.shape[:-1], count).index_add(-1, block.to(y.device), y) - total.to(y)

    def matrix(like: Tensor) -> Matrix:
        if block is None:
            return Dense(like.new_ones(1, 1, n))
        rows = Sparse(block.numpy(), np.arange(n), np.ones((1, n)), (count, n))
        return Dense(rows.dense().to(like)) if count * n <= FEW_ENTRIES else rows

    excess = UserFunction(sums, (), frame, "total", is_ours=True)
    return Map(
        lambda y, _: excess(y),
        count,
        is_affine=True,
        learns_slopes=False,
        function=_with_tape(excess, x),
        jacobian=matrix,
        stored=(),
    )


def _of_pair(pair: Any, frame: Frame, x: Tensor) -> Map:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or any(map(callable, pair)):
        raise TypeError(
            "equality must be a pair (A, b), meaning A x = b, or one affine function. Join the "
            "results of several with torch.cat."
        )
    for name, data in zip("Ab", pair, strict=True):
        if isinstance(data, Tensor) and data.device != x.device and data.dim():
            raise ValueError(
                f"equality's {name} is on device {data.device}, but x0 is on {x.device}. Move it "
                "with .to()."
            )
    with torch.enable_grad():  # conversions must stay differentiable
        A, b = (as_tensor(data, None if isinstance(data, Tensor) else x) for data in pair)
        A = A[None] if A.dim() == 1 else A
        A = A.to_dense() if A.is_sparse and A.dim() > 2 else A
    if (
        A.dim() < 2
        or A.shape[-1] != x.shape[-1]
        or (b.dim() and b.shape[-1] not in (1, A.shape[-2]))
        or not (frame.admits(A.shape[:-2]) and frame.admits(b.shape[:-1]))
    ):
        raise ValueError(
            f"equality has A of shape {tuple(A.shape)} and b of shape {tuple(b.shape)}. For x0 of "
            f"shape {(*frame.batch, x.shape[-1])} they must be (..., p, {x.shape[-1]}) and (..., "
            "p)."
        )
    excess = UserFunction(
        lambda x: apply_matrix(A.to(x.dtype), x) - b.to(x), (), frame, "equality", is_ours=True
    )
    matrix = stored_matrix(A, frame)
    return Map(
        lambda x, _: excess(x),
        A.shape[-2],
        True,
        learns_slopes=A.requires_grad,
        function=_with_tape(excess, x),
        jacobian=matrix,
        stored=(A,),
    )


def _of_function(function: UserFunction, x: Tensor) -> Map:
    origin = torch.zeros_like(x)
    if function.recall(origin) is None:
        value = function.first_call(function.shaped(x))
        if value.shape[: len(function.frame.batch)] != function.frame.batch:
            raise ValueError(
                f"equality returned shape {tuple(value.shape)}. It must start with the batch "
                f"dimensions, {function.frame.batch}."
            )
        with torch.enable_grad():
            function.recording = function(point := leaf(origin)), point
    assert function.recording is not None
    output, point = function.recording
    finding = None
    if function.facts is None:
        finding = examined(function, origin, output.detach(), probe_point(x, Bounds()))
    matrix = _matrix_of(output, point)
    if finding is not None:
        _require_affine(function, matrix(x), output.detach(), x, finding.is_affine)
        function.learn(traits=Traits(learns_slopes=finding.reading.learns_slopes))
        if not (finding.is_affine and is_proven(function)):
            function.learn(program=None)
    return Map(
        lambda x, _: function(x),
        output.shape[-1],
        is_affine=True,
        learns_slopes=function.learn().traits.learns_slopes,
        function=function,
        offset=output.detach(),
        jacobian=matrix,
    )


def _matrix_of(output: Tensor, x: Tensor) -> Callable[[Tensor], Matrix]:
    if output.shape[-1] * x.shape[-1] > FEW_ENTRIES and (found := sparse_jacobian(output, x)):
        return lambda like: found
    values = dense_jacobian(output, x)
    values = values[:1] if (values == values[:1]).all() else values
    return lambda like: Dense(values.to(like))


def _require_affine(
    function: UserFunction, matrix: Matrix, offset: Tensor, x: Tensor, looks_affine: bool
) -> None:
    size = 1 + x.abs().amax(-1, keepdim=True)
    for factor, draw in ((1, 0), (-1, 0), (30, 1)):
        there = nearby(torch.zeros_like(x), factor * size, draw)
        error = function(there) - offset - matrix.apply(there)
        allowed = ULPS_OF_FUNCTION * torch.finfo(x.dtype).eps * (matrix.sizes(there) + offset.abs())
        if (~(error.abs() <= allowed) & offset.isfinite()).any() and (
            not looks_affine or (error.abs() > allowed).any()
        ):
            raise ValueError(
                "equality is not affine in x, or autograd cannot differentiate it. Only "
                "affine equalities keep the set convex; put a convex inequality in the constraint."
            )
