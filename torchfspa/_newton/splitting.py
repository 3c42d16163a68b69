"""Douglas-Rachford steps on the linearised problem: a cheap guess at the active set."""

import torch
from torch import Tensor

from .._linalg.vectors import matvec
from .dense import Dense
from .model import Evaluation
from .subproblem import Point, Subproblem

_SHARED_STEPS = 40
_SEPARATE_STEPS = 15
_RELAXATION = 1.7


def guess_by_splitting(
    sub: Subproblem, linear: Dense, at: Evaluation, start: Point, todo: Tensor
) -> Point:
    """The iteration's variable is positive where a row is active, and minus its slack elsewhere."""
    is_equality, rows = sub.model.is_equality, sub.rows(at)
    top = -sub.stationarity(at, torch.zeros_like(rows))

    def reflect(t: Tensor) -> Tensor:
        return (
            t.abs() if sub.model.problem.equality is None else torch.where(is_equality, t, t.abs())
        )

    t = rows
    if (shared := linear.shared) is not None:
        compliance = shared.schur.diagonal().clamp(min=torch.finfo(rows.dtype).tiny) / 2
        resolvent = torch.linalg.inv_ex(shared.schur + compliance.diag()).inverse
        excess = rows + matvec(shared.rows, matvec(shared.inverse, top))
        mixing = _RELAXATION * (compliance[:, None] * resolvent).mT
        constant = excess @ mixing
        mixing.diagonal().sub_(_RELAXATION / 2)
        for _ in range(_SHARED_STEPS):
            t = torch.addmm(constant, reflect(t), mixing).add_(t, alpha=1 - _RELAXATION / 2)
        dual = matvec(resolvent, excess + reflect(t))
        step = matvec(shared.inverse, top - dual @ shared.rows)
    else:
        compliance = sub.scales.compliance(1.0)
        system = linear.factor(sub.terms(compliance, todo, stable=False))
        for _ in range(_SEPARATE_STEPS):
            mirrored = reflect(t)
            step, dual = system.solve(top, -(rows + mirrored), sub.target)
            t = t + _RELAXATION * (compliance * dual - (t + mirrored) / 2)
    weights = torch.where(is_equality | (t > 0), t / compliance, 0)
    usable = todo & step.isfinite().all(-1) & weights.isfinite().all(-1)
    return Point(at.z + step, weights, start.selection, start.error).where(usable, start)
