"""After the loop: name the broken assumption behind a failure, where there is evidence of one."""

import torch
from torch import Tensor

from .._fspa.record import Record
from .._linalg.probing import probes
from .._linalg.vectors import dot, finite_or, norm, ratio
from .._problem.autodiff import vjp
from .._problem.upstream import leaf
from .._result import Status
from .._solution.convexity import above_a_chord
from .monotonicity import search

_NEARLY = 10  # times tol; so small a residual speaks against a broken assumption


def diagnose(record: Record) -> None:
    problem = record.problem

    def conclude(mask: Tensor, status: Status) -> None:
        record.status = record.status.masked_fill(mask, status)
        record.all_converged = record.all_converged and not mask.any()

    if not problem.structure.has_flat_rows and not problem.constraint.is_known_convex:
        # For a set that is not convex, a small KKT residual does not make a solution.
        conclude(
            (record.status == Status.CONVERGED) & _normal_enters_set(record), Status.NOT_CONVEX
        )
    status = record.status
    if record.all_converged:
        return
    ran = record.iterations > 0
    unexplained = (status == Status.STALLED) | (status == Status.MAX_ITER)
    unexplained |= (status == Status.NOT_FINITE) & ran
    if not problem.structure.has_flat_rows:  # only for convex pieces is a conflict a proof
        unexplained |= status == Status.INFEASIBLE
    if not unexplained.any() or problem.out_of_time():
        return

    floor = 16 * problem.eps
    if record.tol < floor or (record.residual[unexplained] < floor).any():
        problem.findings.notes.append(
            f"tol={record.tol:g} is below what {problem.anchor.dtype} can resolve, about "
            f"{floor:.0e} "
            "at best. Raise tol" + (", or solve in float64." if floor > 1e-10 else ".")
        )
    nearly, start = record.residual < _NEARLY * record.tol, problem.slater
    conclude(
        unexplained & ran & problem.thin & ~nearly & (status == Status.STALLED), Status.NO_INTERIOR
    )
    sizes = norm(start) + norm(problem.anchor) + finite_or(problem.depth)
    spread = torch.where(sizes > 0, sizes, 1)[:, None] / problem.anchor.shape[-1] ** 0.5
    spread = spread.expand_as(problem.anchor)
    for centre in (start, problem.start):
        conclude(unexplained & above_a_chord(problem, centre, sizes), Status.NOT_CONVEX)
    if (unexplained & ran & ~nearly).any():
        operator = problem.parts.smooth if problem.parts.fields else problem.operator
        slope = search(operator, problem.slater, spread, problem.correct, restarts=3, steps=15)[2]
        conclude(unexplained & ran & (slope < 0), Status.NOT_MONOTONE)


def _normal_enters_set(record: Record) -> Tensor:
    """Whether a feasible point lies beyond the tangent plane that the multipliers define."""
    problem, y = record.problem, record.y
    with torch.enable_grad():
        x = leaf(y)
        pieces = problem.constraint.pieces(x, record.treatment())
        normal = vjp([pieces], x, [record.weights])
    length = (norm(y) + norm(y - problem.start))[:, None]
    outward = ratio(normal, norm(normal)[:, None])
    across = probes(2, y.shape[-1], y) / y.shape[-1] ** 0.5
    across = across - dot(across, outward)[..., None] * outward
    moves = [
        0.5 * outward,
        3 * outward,
        *(0.3 * across + 1e-3 * outward),
        *(1e-3 * outward - across),
    ]
    # Those may all leave the domain of a logarithm, which a move in proportion to y does not.
    shares, tilt = 0.4 * probes(2, y.shape[-1], y), outward * y
    shares = shares - ratio(dot(shares, tilt), dot(tilt, tilt))[..., None] * tilt
    moves += [*(ratio(shares * y, length) + 5e-4 * outward)]
    points = torch.stack([y + length * move for move in moves])
    if problem.equality is not None:
        points = problem.projector.onto_set(points)
    points = torch.cat([points, problem.start[None]])
    feasible = problem.pieces(points).amax(-1) < 0
    beyond = dot(normal, points - y) - dot(record.weights, pieces.detach().abs())
    return (feasible & (beyond > 3e-4 * norm(normal) * length[:, 0])).any(0)
