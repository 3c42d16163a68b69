"""After the loop: name the broken assumption behind a failure, where there is evidence of one."""

import torch
from torch import Tensor

from .._linalg.vectors import dot, finite_or, norm, probes, ratio
from .._method.record import Record
from .._problem.autodiff import leaf, pull
from .._problem.problem import Problem
from .._result import Status
from .monotonicity import search


def diagnose(record: Record) -> None:
    problem = record.problem

    def conclude(mask: Tensor, status: Status) -> None:
        record.status = record.status.masked_fill(mask, status)

    if not problem.constraint.is_affine:
        # For a set that is not convex, a small KKT residual does not make a solution.
        conclude(
            (record.status == Status.CONVERGED) & _normal_enters_set(record), Status.NOT_CONVEX
        )
    status = record.status
    ran = record.iterations > 0
    unexplained = (status == Status.STALLED) | (status == Status.MAX_ITER)
    unexplained |= (status == Status.INFEASIBLE) | ((status == Status.NOT_FINITE) & ran)
    if not unexplained.any():
        return

    floor = 16 * problem.eps
    if record.tol < floor or (record.residual[unexplained] < floor).any():
        problem.notes.append(
            f"tol={record.tol:g} is below what {problem.anchor.dtype} can resolve, about "
            f"{floor:.0e} "
            "at best. Raise tol, or solve in float64."
        )
    nearly = record.residual < problem.eps**0.5
    conclude(
        unexplained & ran & problem.thin & ~nearly & (status == Status.STALLED), Status.NO_INTERIOR
    )
    sizes = problem.size(problem.slater) + problem.size(problem.anchor) + finite_or(problem.depth)
    ran_away = record.farthest > problem.eps**-0.4 * torch.where(sizes > 0, sizes, 1)
    conclude(unexplained & ran_away & (record.residual > 1e-3), Status.DIVERGED)

    spread = torch.where(sizes > 0, sizes, 1)[:, None] / problem.anchor.shape[-1] ** 0.5
    spread = spread * (torch.ones_like(problem.anchor) if problem.unit is None else problem.unit)
    if not problem.constraint.is_affine:
        conclude(unexplained & _above_a_chord(problem, spread), Status.NOT_CONVEX)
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
        normal = pull([pieces], x, [record.weights])
    unit = 1 if problem.unit is None else problem.unit
    length = (problem.size(y) + problem.size(y - problem.slater))[:, None]
    outward = ratio(normal * unit, problem.strength(normal)[:, None])
    across = probes(2, y.shape[-1], y) / y.shape[-1] ** 0.5
    across = across - dot(across, outward)[..., None] * outward
    moves = [
        0.5 * outward,
        3 * outward,
        *(0.3 * across + 1e-3 * outward),
        *(1e-3 * outward - across),
    ]
    points = torch.stack([y + length * unit * move for move in moves])
    if problem.equality is not None:
        points = problem.balanced_projector.onto_set(points)
    points = torch.cat([points, problem.slater[None]])
    feasible = problem.pieces(points).amax(-1) < 0
    beyond = dot(normal, points - y) - dot(record.weights, pieces.detach().abs())
    return (feasible & (beyond > 3e-4 * problem.strength(normal) * length[:, 0])).any(0)


def _above_a_chord(problem: Problem, spread: Tensor) -> Tensor:
    y = problem.slater
    steps = probes(6, y.shape[-1], y) * spread
    steps = steps * torch.logspace(-1, 1, 6, dtype=y.dtype, device=y.device)[:, None, None]
    left, middle, right = (problem.pieces(y + share * steps) for share in (-0.7, 0.15, 1.0))
    rounding = problem.eps**0.5 * norm(left.abs() + right.abs())[..., None]
    return (middle > (left + right) / 2 + rounding).any(-1).any(0)
