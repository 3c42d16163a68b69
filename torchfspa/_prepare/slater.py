"""Finding a strictly feasible point, or the evidence that there is none."""

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION, ULPS_OF_SUM
from .._linalg.vectors import (
    choose,
    dot,
    finite_or,
    first_positive,
    geometric_mean,
    largest,
    norm,
    ratio,
)
from .._problem.autodiff import vjp
from .._problem.conflicts import check_equalities, note_conflict
from .._problem.findings import Interior
from .._problem.problem import Problem
from .._problem.upstream import leaf
from .._result import Status
from .bounds import well_inside
from .phase_one import deepest_point

_MOST_PUSHES = 30
_SHALLOW = 1e-4  # of the size of a coordinate; corrections towards such a point magnify errors


def _distances(problem: Problem, x: Tensor) -> Tensor:
    """About the signed distance to each piece's boundary: positive outside."""
    pieces = problem.pieces(x)
    return torch.where(pieces == 0, 0, pieces / problem.slopes(x)).nan_to_num(torch.inf)


def _coordinate(x: Tensor) -> Tensor:
    return norm(x) / x.shape[-1] ** 0.5


def find_interior(problem: Problem, guess: Tensor | None, tol: float) -> Interior:
    """It marks the instances whose sets it shows to be empty, or whose data are not finite."""
    if problem.given_slater is not None:
        return Interior(problem.given_slater, problem.status == 0)
    if problem.equality is not None:
        check_equalities(problem, tol)
    x, depth = _best_guess(problem, guess)
    lacking = (depth <= _SHALLOW * _coordinate(x)) & (problem.status == 0)
    if not problem.constraint.count or not lacking.any():
        return Interior(x, problem.status == 0)
    problem.findings.fail(problem.pieces(x).isnan().any(-1), Status.NOT_FINITE)
    aim = torch.maximum(_coordinate(x), finite_or(-depth).clamp(0, problem.eps**-2))
    distances = _distances(problem, x).abs()  # a constant piece is infinitely far
    aim = first_positive(aim, geometric_mean(distances * (distances < problem.eps**-2)))
    x, depth = _push_inward(problem, x, 0.3 * aim, lacking & (problem.status == 0))
    lacking = (depth <= _SHALLOW * _coordinate(x)) & (problem.status == 0)
    if not lacking.any():
        return Interior(x, problem.status == 0)

    found, weights = deepest_point(problem, x, 0.3 * aim, lacking)
    x = choose(lacking & (-_distances(problem, found).amax(-1) > depth), found, x)
    worst, least = _distances(problem, x).amax(-1), torch.maximum(norm(x), 1e-3 * aim)
    accepted = max(0.1 * tol, ULPS_OF_SUM * problem.eps) * least
    lacking = lacking & ~(worst < -ULPS_OF_FUNCTION * problem.eps * _coordinate(x))
    thin = lacking & (worst < accepted)
    empty = lacking & ~thin & weights.any(-1)
    if empty.any():
        note_conflict(problem, empty, "pieces", weights)
    usable = (problem.status == 0) & (thin | ~lacking)
    if not thin.any():
        return Interior(x, usable)
    # Every piece gets the allowance: this point may lie very near the others too.
    return Interior(x, usable, (2 * accepted * thin)[:, None] * first_positive(problem.slopes(x)))


def _best_guess(problem: Problem, guess: Tensor | None) -> tuple[Tensor, Tensor]:
    """The first well inside of a few natural points, or else the one least outside."""
    anchor = problem.anchor
    guesses = [] if guess is None else [guess]
    for member in problem.constraint.members:
        if hasattr(member.function, "interior_point"):
            point = member.invoke(
                member.function.interior_point, member.shaped(anchor), *member.args
            )
            guesses.append(point.detach().reshape(anchor.shape))
    best, depth = anchor, torch.full_like(anchor[:, 0], -torch.inf)
    origin = torch.zeros_like(anchor)
    guesses += [well_inside(problem.structure.bounds, origin), origin, anchor]
    for point in guesses if problem.constraint.count else [anchor]:
        point = finite_or(point if problem.equality is None else problem.projector.onto_set(point))
        inside = -largest(_distances(problem, point), -torch.inf)
        better = (inside > depth) & (depth <= _SHALLOW * _coordinate(best))
        best, depth = choose(better, point, best), torch.where(better, inside, depth)
        if (depth > _SHALLOW * _coordinate(best)).all():
            break
    return best, depth


def _push_inward(problem: Problem, x: Tensor, aim: Tensor, todo: Tensor) -> tuple[Tensor, Tensor]:
    """Extrapolated simultaneous projections onto the pieces, each tightened by `aim`."""
    best, depth = x, torch.full_like(aim, -torch.inf)
    before = torch.full_like(aim, torch.inf)
    for _ in range(_MOST_PUSHES):
        slopes = problem.slopes(x)
        with torch.enable_grad():
            point = leaf(x)
            pieces = problem.pieces(point)
        distances = torch.where(pieces == 0, 0, pieces.detach() / slopes).nan_to_num(torch.inf)
        inside = -distances.amax(-1)
        better = (inside > depth) & (todo | depth.isinf())
        best, depth = choose(better, x, best), torch.where(better, inside, depth)
        todo = todo & (depth < 0.2 * aim)
        if not todo.any() or problem.out_of_time():
            break
        # Little progress suggests that the set is not as deep as the aim.
        shortfall = norm((distances + aim[:, None]).clamp(min=0))
        aim, before = torch.where(shortfall < 0.8 * before, aim, aim / 3), shortfall
        excess = finite_or(distances + aim[:, None]).clamp(min=0)
        gradient = vjp([pieces], point, [finite_or(excess / slopes)])
        if problem.equality is not None:
            gradient = problem.projector.tangent(gradient)
        length = ratio(dot(excess, excess), norm(gradient).square())
        # Extrapolating further would leave the point far out in an unbounded set.
        x = x - length.clamp(max=4)[:, None] * gradient
        x = choose(todo & (inside > -torch.inf), x, best)
    return best, depth
