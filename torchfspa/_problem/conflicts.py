"""Reporting an empty set, with the constraints that make it so."""

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, choose, norm, ratio
from .._result import Status
from .problem import Problem

MOST_LISTED = 8  # entries in a note


def note_conflict(problem: Problem, empty: Tensor, kind: str, weights: Tensor) -> None:
    problem.findings.fail(empty, Status.INFEASIBLE)
    instance = int(empty.nonzero()[0])
    bounds = problem.structure.bounds
    if kind == "pieces" and bounds.lower and bounds.upper:
        crossed = (bounds.lower.limit > bounds.upper.limit).expand_as(problem.anchor)[instance]
        if crossed.any():
            variable = int(crossed.nonzero()[0])
            problem.findings.notes.append(
                f"In instance {instance}, the lower bound of x[{variable}] is above "
                "its upper bound. Box takes the lower bound first."
            )
            return
    rows = (weights[instance] > 1e-6 * weights[instance].max()).nonzero()[:, 0].tolist()
    stated = problem.constraint.count - sum(one.count for one in problem.constraint.domains)
    if kind == "pieces" and any(row >= stated for row in rows):
        problem.findings.notes.append(
            f"In instance {instance}, no feasible point is in the domain of every function: the "
            "argument of some logarithm, root or denominator cannot be positive."
        )
        return
    listed = ", ".join(map(str, rows[:MOST_LISTED]))
    more = f" and {len(rows) - MOST_LISTED} more" if len(rows) > MOST_LISTED else ""
    beside = " together with the equalities" if kind == "pieces" and problem.equality else ""
    problem.findings.notes.append(
        f"In instance {instance}, these {kind} are inconsistent{beside}: {listed}{more}. A "
        "weighted sum of them is above zero everywhere."
    )


def check_equalities(problem: Problem, tol: float) -> Tensor | None:
    """Marks the instances whose equalities disagree by more than `tol` of their terms.

    Returns what the others' rows miss at a least-squares point, if any miss more than rounding.
    """
    assert problem.equality is not None
    origin, projector = torch.zeros_like(problem.anchor), problem.projector
    problem.findings.fail(~all_finite(problem.equality(origin)), Status.NOT_FINITE)
    nearest = projector.onto_set(projector.onto_set(origin))
    missed = problem.equality(nearest)
    excess = missed / projector.row_norms
    # At a least-squares point the misses are weights under which the rows add up to 0 = nonzero.
    transposed = problem.equality.matrix.vjp(excess / projector.row_norms)
    disagrees = (norm(transposed) <= 1e-3 * norm(excess)) & (problem.status == 0)
    mismatch = ratio(norm(excess) - problem.eps, norm(nearest)) * disagrees
    if (conflict := mismatch > tol).any():
        note_conflict(problem, conflict, "rows of the equalities", excess.abs())
        size = float(mismatch[conflict].max())
        problem.findings.notes.append(
            f"They disagree by {size:.1e} of their terms. If that is rounding, as of data made in "
            "float32, pass a tol above it."
        )
    is_rounding = (mismatch > 16 * problem.eps) & ~conflict
    return choose(is_rounding, missed, 0) if is_rounding.any() else None
