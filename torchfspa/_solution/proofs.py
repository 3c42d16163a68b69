"""The proofs of uniqueness that each kind of method can afford, from the cheapest.

An operator that is not smooth is tested on both sides of the solution, since only one side shows
that the solution is on the edge of a flat region. A direction of negative slope, met on the way,
is evidence against monotonicity. That is looked for even if the nearest solution is not wanted.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.limits import MOST_STEPS
from .._linalg.vectors import any_of, choose, largest
from .._methods.attempt import Attempt
from .._methods.engine import Engine
from .._methods.forward_backward import ForwardBackward
from .._methods.subproblem import Point
from .._problem.costs import Costs
from .._problem.jacobians import has_shared_jacobian
from .._problem.products import TrueProducts, operator_products
from .._problem.recording import Recording, can_record
from .curvature import (
    FEW_STEPS,
    curvature,
    falls_somewhere,
    is_clearly_definite,
    jacobian_of,
    slope_floor,
)
from .displacement import comes_back
from .uniqueness import Solution, evaluation_at, evaluations_around, points_around


class Proof(NamedTuple):
    is_unique: Tensor
    is_not_monotone: Tensor
    solution: Solution | None = None  # the linearisation, if the test needed one
    products: TrueProducts | None = None  # or these, if they are at the solution itself


def proof_by_products(
    attempt: Attempt, steps: ForwardBackward, point: Point, solved: Tensor
) -> Proof:
    """After first-order steps: whether the Jacobian is definite, on the free variables at least."""
    problem, x, structure = attempt.problem, point.x, attempt.problem.structure
    fields, none = structure.single_valued, torch.zeros_like(solved)
    if not all(part.order == 2 for part in fields):
        return Proof(comes_back(problem, steps, solved) if attempt.wants_nearest else none, none)
    if not fields:
        return Proof(none, none)

    floor, here = slope_floor(problem, x), None
    if all(part.is_smooth or part.is_affine for part in fields):
        is_answer = can_record(problem) and x.dtype == problem.start.dtype
        here = Recording(problem, x) if is_answer else operator_products(structure, x)
        if attempt.wants_nearest and Costs.of(structure, x).is_dense_cheaper:
            matrices = here.dense.hessian.dense()  # the backward pass needs them too
            if not any_of(solved & ~is_clearly_definite(matrices, floor)):
                return Proof(solved, none, products=here)
        sides: Iterable[TrueProducts] = [here]
    else:
        around = points_around(structure, x, problem.anchor, problem.precision.difference)
        sides = (operator_products(structure, side) for side in around)

    is_shared = all(part.is_shared for part in fields)
    is_shared = is_shared and here is not None and has_shared_jacobian(here.force, here.x)
    is_symmetric = all(part.is_symmetric for part in fields)
    unique, falls, count = solved, none, MOST_STEPS if attempt.wants_nearest else 1
    for side in sides:
        jacobian = jacobian_of(problem, side)
        whole = curvature(jacobian, lambda v: v, unique, floor, count, is_shared, is_symmetric)
        if not (left := unique & ~whole.is_definite).any():
            continue
        if (suspect := solved & whole.is_negative).any():
            exact = side.linear.hessian
            falls = problem.findings.note_not_monotone(
                falls_somewhere(problem, exact, x, suspect, MOST_STEPS)
            )
        if attempt.wants_nearest and structure.bounds:
            # Every solution keeps the bounds that press on this one by more than its error.
            weak = attempt.tol**0.5 * largest(x.abs())[:, None] / steps.length
            is_free = point.force.abs() <= weak
            left = left & ~curvature(jacobian, is_free.mul, left & ~falls, floor, count).is_definite
        unique = unique & ~left
    return Proof(unique, falls, products=here)


def proof_by_matrices(attempt: Attempt, engine: Engine, solved: Tensor) -> Proof:
    """After a Newton method: whether the Jacobian is definite, or else the KKT system regular."""
    problem, sub, point = attempt.problem, engine.sub, engine.point
    assert point is not None
    unique, falls, solution = solved, torch.zeros_like(solved), None
    model, n = engine.view.whole, problem.start.shape[-1]
    around = evaluations_around(sub, point, engine.widened(problem.anchor))
    sides: list[tuple[Tensor, Tensor]] = []  # those tested, with the instances found flat on each
    for at in around if attempt.wants_nearest else around[:1]:
        unknown = unique
        if model.structure.single_valued:
            here = at if engine.view.lifting is None else model.evaluate(at.x[:, :n])
            if (is_definite := model.definite(here)) is not None:
                unknown = unique & ~is_definite
            if not unknown.any():
                continue
            count = n if n <= 3 * FEW_STEPS else FEW_STEPS
            found = falls_somewhere(problem, model.smooth_jacobian(here), here.x, unknown, count)
            if found.any() and problem.unseen_kinks:  # a matrix from across one shows nothing
                found = torch.zeros_like(found)
            falls = problem.findings.note_not_monotone(found)
        unique = unique & ~unknown
        if attempt.wants_nearest and (is_tested := unknown & ~falls).any():
            solution = Solution(sub, point, at)
            unique = unique | (is_tested & solution.is_unique(is_tested, n))
            sides.append((is_tested & ~unique, at.x))
    if any(is_flat.any() for is_flat, _ in sides[:-1]):
        # Each instance is linearised on the side that showed it to be flat, whatever the others do.
        x = sides[-1][1]
        for is_flat, side in sides[:-1]:
            x = choose(is_flat, side, x)
        solution = Solution(sub, point, evaluation_at(sub, point, x))
    return Proof(unique, falls, solution)
