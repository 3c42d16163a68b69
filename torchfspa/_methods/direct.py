"""Methods that need no start and no tolerance: closed forms, and pivoting."""

import torch
from torch import Tensor

from .._fspa.oracle import Linearisation
from .._kinks.treatments import Selection
from .._kkt_systems.block_pivoting import BlockPivoting
from .._kkt_systems.parts import part_of, parts_of
from .._kkt_systems.pivoting import Pivoting
from .._linalg.compilation import has_kernels_for
from .._linalg.forms import Diagonal
from .._linalg.vectors import total_of
from .._problem.jacobians import Form
from .._problem.problem import Problem
from .attempt import Attempt, Outcome
from .subproblem import Point


def projected_point(
    problem: Problem, z: Tensor, y: Tensor, rate: Tensor, equality_weights: Tensor | None = None
) -> Point:
    """The KKT point of `rate` (x - z) over the simple set, given z's projection y."""
    structure = problem.structure
    assert structure.simple_set is not None
    weights, selection = structure.simple_set.multipliers(z, y)
    force = side = y.new_zeros(()).expand_as(y)
    if structure.bounds:
        force = y - z
        if weights.shape[-1]:
            assert problem.equality is not None
            force = force + problem.equality.vjp(weights, y)
        force = (force * rate).nan_to_num_(0, 0, 0).mul_(structure.bounds.touching(y))
        side = -force.sign()
    weights = weights * rate[:, :1]
    if equality_weights is not None:
        weights = torch.cat([weights, equality_weights], -1)
    return Point(y, weights, weights > 0, side, force, y.new_zeros(len(y)), selection)


def closed_form(attempt: Attempt, start: Point | None, todo: Tensor) -> Outcome | None:
    """A diagonal operator over a simple set is a projection."""
    problem, simple_set = attempt.problem, attempt.problem.structure.simple_set
    model = attempt.model(Form.DENSE, wide=False)
    parts = [model.constant(part) for part in problem.structure.fields]
    slopes = [matrix.values for matrix, _ in parts if isinstance(matrix, Diagonal)]
    slope, offset = total_of(slopes), total_of([part[1] for part in parts])
    low, high = slope.aminmax(dim=-1)
    assert simple_set is not None
    fits = (low > 0) & (simple_set.is_separable | (low == high))
    z = torch.div(offset, slope).neg_()
    point = projected_point(problem, z, simple_set.project(z), slope)
    attempt.took("closed form", None)
    return Outcome(point, fits & todo, Linearisation(model))


def pivoting(attempt: Attempt, start: Point | None, todo: Tensor) -> Outcome | None:
    problem, structure = attempt.problem, attempt.problem.structure
    model = attempt.model(Form.DENSE)
    at = model.origin()
    linear, r = model.constant_linear(), at.rows.shape[-1]
    matrices = linear.hessian.dense(), linear.rows.dense()
    high = -at.rows
    low = torch.full_like(high, -torch.inf)
    if problem.equality is not None:
        low = high.where(model.is_equality, low)
    if structure.bounds:
        limits = (limit.expand_as(at.x) for limit in structure.bounds.limits(at.x))
        low, high = (torch.cat(pair, -1) for pair in zip((low, high), limits, strict=True))
    kind, found = Pivoting if has_kernels_for(at.x) else BlockPivoting, []
    parts = parts_of(len(at.x), kind.entries_for_each(at.x.shape[-1], low.shape[-1]))
    for part in parts:
        data = (*matrices, at.force, low, high)
        hessian, rows, *vectors = (part_of(one, part) for one in data) if parts[1:] else data
        solver = kind(hessian, rows, problem.precision.singular)
        if len(parts) == 1 and solver.is_hopeless():
            return None
        found.append(solver.solve_problem(vectors[0], vectors[1], vectors[2], problem.eps))
    x, weights, sides, solved = (
        found[0] if len(parts) == 1 else map(torch.cat, zip(*found, strict=True))
    )
    side = force = at.x
    if structure.bounds:
        side, force = sides[:, r:], -weights[:, r:]
    point = Point(x, weights[:, :r], sides[:, :r] != 0, side, force, at.x[:, 0], Selection())
    attempt.took(solver.name, None)
    left = Linearisation(model, solver.on_face if len(parts) == 1 else None)
    return Outcome(point, solved & todo, left)
