"""Choose between dense and matrix-free derivatives, and test the operator for uniqueness."""

import torch
from torch import Tensor

from .._linalg.krylov import gmres
from .._linalg.vectors import finite_or, norm, probes, ratio
from .._problem.autodiff import Pushforward, pull
from .dense import Dense, Rows
from .jacobians import curvature, operator_jacobian, row_jacobian
from .matrix_free import MatrixFree
from .model import Evaluation, Model
from .system import Linearisation


def linearise(model: Model, at: Evaluation, weights: Tensor) -> Linearisation:
    weights = model.by_kind(weights, weights.clamp(min=0))
    return dense(model, at, weights) if model.dense else MatrixFree(model, at, weights)


def dense(model: Model, at: Evaluation, weights: Tensor) -> Dense:
    matrix, bent = operator_jacobian(model, at), curvature(model, at, weights)
    matrix, rows = matrix if bent is None else matrix + bent, row_jacobian(model, at)
    last = model.cache.get("linearisation")
    if last is None or last.rows.matrix is not rows:
        last = Dense(matrix, Rows(rows))
    elif last.matrix is not matrix:
        last = Dense(matrix, last.rows)
    model.cache["linearisation"] = last
    return last


def is_definite(model: Model, at: Evaluation) -> Tensor:
    """Per instance: whether the single-valued part is strongly monotone near the point.

    At a solution this proves that there is no other, because the solution set is convex.
    """
    problem, count = model.problem, len(model.problem.parts.fields)
    everywhere = torch.ones_like(problem.status, dtype=torch.bool)
    if problem.parts.modulus or not count:
        return everywhere & bool(count)
    floor = model.eps**0.6
    if model.dense:
        matrix = operator_jacobian(model, at, smooth_only=True)
        tested, verdict = model.cache.get("definite", (None, None))
        if tested is not matrix:
            size = finite_or(norm(matrix).amax(-1, keepdim=True))
            symmetric = matrix + matrix.mT
            symmetric.diagonal(dim1=-2, dim2=-1).sub_(2 * floor * size)
            verdict = torch.linalg.cholesky_ex(symmetric, upper=True).info == 0
            model.cache["definite"] = matrix, verdict
        return everywhere & verdict

    with torch.enable_grad():
        field = sum(at.fields[1:count], at.fields[0])
    probe = probes(1, at.z.shape[-1], at.z)[0].expand_as(at.z)
    image = pull([field], at.field_leaf, [probe])
    tested, verdict = model.cache.get("definite by probe", (None, None))
    if tested is None or not torch.equal(tested, image):
        # A random vector has a part in any null space, which no iteration can remove.
        push = Pushforward(field, at.field_leaf)
        tolerance = torch.full_like(norm(probe), 1e-3)
        solution, residual, _ = gmres(
            lambda v: push(v) + pull([field], at.field_leaf, [v]), probe, tolerance, limit=96
        )
        verdict = (residual <= tolerance) & (
            floor * norm(solution) < ratio(norm(probe), norm(image))
        )
        model.cache["definite by probe"] = image, verdict
    return verdict
