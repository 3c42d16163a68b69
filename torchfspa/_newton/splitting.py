"""Douglas-Rachford steps on the linearised problem: a cheap guess at the active set."""

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, matvec
from .dense import Dense
from .model import Evaluation
from .subproblem import Point, Subproblem

_SHARED_STEPS = 32
_SEPARATE_STEPS = 16
_RELAXATION = 1.85


def guess_by_splitting(
    sub: Subproblem, linear: Dense, at: Evaluation, start: Point, todo: Tensor
) -> Point:
    """The iteration's variable is positive where a row is active, and minus its slack elsewhere."""
    is_equality, rows = sub.model.is_equality, sub.rows(at)
    top = -sub.stationarity(at, start.weights)

    def reflect(t: Tensor) -> Tensor:
        return sub.model.by_kind(t, t.abs())

    t = rows
    if (shared := linear.shared) is not None:
        compliance = shared.schur.diagonal().clamp(min=torch.finfo(rows.dtype).tiny) / 3
        resolvent = torch.linalg.inv_ex(shared.schur + compliance.diag()).inverse
        excess = rows + matvec(shared.rows, matvec(shared.inverse, top))
        mixing = _RELAXATION * (compliance[:, None] * resolvent).mT
        constant = excess @ mixing
        mixing.diagonal().sub_(_RELAXATION / 2)
        for _ in range(_SHARED_STEPS):
            t = torch.add(constant, t, alpha=1 - _RELAXATION / 2).addmm_(reflect(t), mixing)
        dual = matvec(resolvent, excess + reflect(t))
        step = matvec(shared.inverse, top - dual @ shared.rows)
    else:
        compliance = 2 * sub.scales.slopes.square() / sub.scales.lipschitz[:, None]
        system = linear.factor(
            replace(sub.terms(compliance, todo, stable=False), primal_dual=False)
        )
        for _ in range(_SEPARATE_STEPS):
            mirrored = reflect(t)
            step, dual = system.solve(top, -(rows + mirrored), sub.target)
            t = t + _RELAXATION * (compliance * dual - (t + mirrored) / 2)
    weights = torch.where(is_equality | (t > 0), t / compliance, 0)
    usable = todo & all_finite(step) & all_finite(weights)
    return Point(at.z + step, weights, start.selection, start.error).where(usable, start)
