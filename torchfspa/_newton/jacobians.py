"""Dense Jacobians: offered by the function, reused while they stay true, or taken by autograd."""

import torch
from torch import Tensor

from .._linalg.dense import identity
from .._linalg.vectors import finite_or, matvec, norm, probes
from .._problem.autodiff import Pushforward, for_each, gradients, pull
from .._problem.calls import UserFunction
from .model import Evaluation, Model


def operator_jacobian(model: Model, at: Evaluation, smooth_only: bool = False) -> Tensor:
    parts, metric = model.problem.parts, model.problem.metric
    left = model.unit if metric is None else metric if model.unit is None else model.unit * metric
    matrices = [
        _jacobian(model, part, value, at.field_leaf, left)
        if at.surrogate is None
        else at.surrogate[:, None, None] * identity(at.z)
        for part, value in zip(parts.fields, at.fields, strict=False)
    ]
    if not smooth_only:
        matrices += [by_autograd(value, at.field_leaf) for value in at.fields[len(matrices) :]]
    n = at.z.shape[-1]
    return _combined(model, "operator", matrices or [at.z.new_zeros(1, n, n)], stack=False)


def row_jacobian(model: Model, at: Evaluation) -> Tensor:
    members, equality = model.problem.constraint.members, model.problem.equality
    matrices = [
        _jacobian(model, member, value, at.row_leaf, None)
        for member, value in zip(members, at.blocks, strict=False)
    ]
    if equality is not None:
        if "equality rows" not in model.cache:
            model.cache["equality rows"] = _scaled(equality.dense, None, model.unit)
        matrices.append(model.cache["equality rows"])
    return _combined(model, "rows", matrices or [at.z.new_zeros(1, 0, at.z.shape[-1])], stack=True)


def curvature(model: Model, at: Evaluation, weights: Tensor) -> Tensor | None:
    """The Hessian of the potentials and the weighted pieces, or None where it vanishes."""
    constraint, total = model.problem.constraint, None
    outputs, seeds = list(at.potentials), [torch.ones_like(value) for value in at.potentials]
    shares = weights[:, : constraint.count].split(constraint.counts or 1, -1)
    for member, value, share in zip(constraint.members, at.blocks, shares, strict=False):
        if member.is_affine:
            continue
        if not member.offers("weighted_hessian"):
            outputs, seeds = [*outputs, value], [*seeds, share]
        else:
            matrix = member.offered_matrix("weighted_hessian", model.to_y(at.z), share)
            matrix = _scaled(matrix, model.unit, model.unit)
            total = matrix if total is None else total + matrix
    if outputs and _varies(gradient := pull(outputs, at.row_leaf, seeds, graph=True), at.row_leaf):
        matrix = by_autograd(gradient, at.row_leaf)
        total = matrix if total is None else total + matrix
    return total


def rows_are_flat(model: Model, at: Evaluation) -> bool:
    if model.problem.constraint.is_affine:
        return True
    return not _varies(at.gradient(_probe(at.rows), graph=True), at.row_leaf)


def _varies(output: Tensor, x: Tensor) -> bool:
    (change,) = gradients([output], [x], [_probe(output)])
    return change is not None and bool(finite_or(change).any())


def _probe(like: Tensor) -> Tensor:
    return probes(1, like.shape[-1], like)[0].expand_as(like)


def _scaled(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left[..., None] * matrix
    return matrix if right is None else matrix * right[:, None]


def _jacobian(
    model: Model, function: UserFunction, output: Tensor, x: Tensor, left: Tensor | None
) -> Tensor:
    key = f"jacobian of {function.name}"
    known = model.cache.get(key)
    if known is not None and function.is_affine:
        return known
    if function.offers("dense_jacobian"):
        matrix = function.offered_matrix("dense_jacobian", model.to_y(x.detach()))
        matrix = _scaled(matrix, left, model.unit)
    else:
        # One product with a random vector shows whether the last matrix still holds.
        probe = _probe(output)
        image = pull([output], x, [probe])
        if known is not None and _agree(model, image, matvec(known.mT, probe)):
            return known
        matrix = by_autograd(output, x, shared=len(x) > 1 and _agree(model, image, image[:1]))
    model.cache[key] = matrix
    return matrix


def _agree(model: Model, a: Tensor, b: Tensor) -> bool:
    return bool((norm(a - b) <= 32 * model.eps * norm(a)).all())


def by_autograd(output: Tensor, x: Tensor, shared: bool = False) -> Tensor:
    batch, m = output.shape
    if shared:
        # The instances have one Jacobian, so each can work out different rows of it.
        seeds = torch.eye(m + -m % batch, m, dtype=x.dtype, device=x.device).view(-1, batch, m)
        return for_each(lambda seed: pull([output], x, [seed]), seeds).flatten(0, 1)[None, :m]
    if m > 2 * x.shape[-1]:
        seeds = identity(x)[:, None].expand(-1, batch, -1)
        return for_each(Pushforward(output, x), seeds).permute(1, 2, 0).contiguous()
    seeds = identity(output)[:, None].expand(-1, batch, -1)
    return for_each(lambda seed: pull([output], x, [seed]), seeds).transpose(0, 1).contiguous()


def _combined(model: Model, key: str, matrices: list[Tensor], stack: bool) -> Tensor:
    """The same object as last time if the parts are, so that work cached on it is found again."""
    if len(matrices) == 1:
        return matrices[0]
    parts, whole = model.cache.get(key, ([], None))
    if list(map(id, parts)) != list(map(id, matrices)):
        batch = max(map(len, matrices))
        if stack:
            whole = torch.cat([matrix.expand(batch, -1, -1) for matrix in matrices], 1)
        else:
            whole = sum(matrices[1:], matrices[0])
        model.cache[key] = matrices, whole
    return whole
