"""Checking, finding and centring the strictly feasible point."""

import torch
from torch import Tensor

from .._linalg.vectors import choose, dot, finite_or, largest, norm, ratio
from .._problem.autodiff import leaf, pull
from .._problem.problem import Problem
from .._problem.units import balance
from .._result import Status
from .phase_one import deepest_point

_MOST_PUSHES = 30
_SHALLOW = 1e-4  # of the size of a coordinate


def checked_slater(problem: Problem, given: Tensor) -> Problem:
    if problem.equality is not None:
        point = problem.projector.onto_set(given)
        off = (norm(point - given) > 1e-4 * norm(given)) & (problem.status == 0)
        if off.any():
            raise ValueError(
                f"The Slater point does not satisfy the equalities (instance {_first(off)}). Pass "
                "one that does, or leave slater out to have one found."
            )
        problem.slater = choose(problem.status == 0, point, given)
    if not problem.constraint.count:
        return problem
    worst, piece = problem.constraint.outputs(problem.slater).max(-1)
    problem.failing(worst.isnan(), Status.NOT_FINITE)
    false = (worst >= 0) & (problem.status == 0)
    if false.any():
        index = _first(false)
        raise ValueError(
            f"The Slater point is not strictly feasible: piece {int(piece[index])} of instance "
            f"{index} is {float(worst[index]):.3g} there, and every piece must be below zero. Pass "
            "an interior point, or leave slater out to have one found."
        )
    return problem


def _first(mask: Tensor) -> int:
    return int(mask.nonzero()[0])


def _distances(problem: Problem, x: Tensor) -> Tensor:
    """About the signed distance to each piece's boundary: positive outside."""
    pieces = problem.pieces(x)
    return torch.where(pieces == 0, 0, pieces / problem.slopes(x)).nan_to_num(torch.inf)


def _coordinate(problem: Problem, x: Tensor) -> Tensor:
    return problem.size(x) / x.shape[-1] ** 0.5


def deepened(problem: Problem) -> Problem:
    """Move a barely feasible point inward: corrections towards it would magnify every error."""
    if not problem.constraint.count:
        return problem
    y = problem.slater
    if (problem.depth >= _SHALLOW * _coordinate(problem, y.abs() + problem.anchor.abs())).all():
        return problem
    typical = ratio(-problem.pieces(y), problem.slopes(y)).median(-1).values
    scale = torch.minimum(typical, _coordinate(problem, problem.anchor))
    scale = torch.maximum(scale, _coordinate(problem, y))
    shallow = (problem.depth < _SHALLOW * scale) & (problem.status == 0)
    if not shallow.any():
        return problem
    return problem.with_changes(slater=_push_inward(problem, y, 0.1 * scale, shallow)[0])


def with_slater(problem: Problem, guess: Tensor | None, tol: float) -> Problem:
    """Find a strictly feasible point for each instance, or find why there is none."""
    if not problem.constraint.count:
        return problem.with_changes(slater=problem.anchor)
    x, depth = _best_guess(problem, guess)
    lacking = (depth <= _SHALLOW * _coordinate(problem, x)) & (problem.status == 0)
    if not lacking.any():
        return problem.with_changes(slater=x)
    problem.failing(~problem.pieces(x).isfinite().all(-1), Status.NOT_FINITE)
    unit = balance(problem, x, with_operator=False)
    if unit is not None:
        problem = problem.with_changes(unit=unit)
        depth = -_distances(problem, x).amax(-1)
    aim = torch.maximum(_coordinate(problem, x), finite_or(-depth).clamp(0, problem.eps**-2))
    for fallback in (finite_or(_distances(problem, x).abs()).median(-1).values, 1):
        aim = torch.where((aim > 0) & (aim < problem.eps**-1), aim, fallback)
    x, depth = _push_inward(problem, x, 0.3 * aim, lacking & (problem.status == 0))
    lacking = (depth <= _SHALLOW * _coordinate(problem, x)) & (problem.status == 0)
    if not lacking.any():
        return problem.with_changes(slater=x)

    found, proven = deepest_point(problem, x, 0.3 * aim, lacking)
    found = found if problem.equality is None else problem.balanced_projector.onto_set(found)
    distances = _distances(problem, found)
    x = choose(lacking & (-distances.amax(-1) > depth), found, x)
    distances, least = _distances(problem, x), torch.maximum(problem.size(x), 1e-3 * aim)
    worst, accepted = distances.amax(-1), max(0.1 * tol, 32 * problem.eps)
    lacking = lacking & ~(worst < -1e3 * problem.eps * _coordinate(problem, x))
    thin = lacking & (worst < accepted * least)
    problem.failing(lacking & ~thin & proven, Status.INFEASIBLE)
    if (lacking & ~thin & ~proven).any():
        problem.notes.append("The search for a feasible point failed. Pass one as slater.")
        problem.failing(lacking & ~thin, Status.STALLED)
    if not thin.any():
        return problem.with_changes(slater=x)
    slopes = problem.slopes(x)
    # Every piece gets the allowance: this point may lie very near the others too.
    rate = 2 * accepted * thin[:, None] * torch.where(slopes > 0, slopes, 1)
    return problem.with_changes(slater=x, allowance=(rate, least))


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
    for point in (*guesses, torch.zeros_like(anchor), anchor):
        point = finite_or(point if problem.equality is None else problem.projector.onto_set(point))
        inside = -largest(_distances(problem, point))
        better = (inside > depth) & (depth <= _SHALLOW * _coordinate(problem, best))
        best, depth = choose(better, point, best), torch.where(better, inside, depth)
        if (depth > _SHALLOW * _coordinate(problem, best)).all():
            break
    return best, depth


def _push_inward(problem: Problem, x: Tensor, aim: Tensor, todo: Tensor) -> tuple[Tensor, Tensor]:
    """Extrapolated simultaneous projections onto the pieces, each tightened by `aim`."""
    best, depth = x, torch.full_like(aim, -torch.inf)
    unit = 1 if problem.unit is None else problem.unit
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
        if not todo.any():
            break
        # Little progress suggests that the set is not as deep as the aim.
        shortfall = norm((distances + aim[:, None]).clamp(min=0))
        aim, before = torch.where(shortfall < 0.8 * before, aim, aim / 3), shortfall
        excess = finite_or(distances + aim[:, None]).clamp(min=0)
        gradient = pull([pieces], point, [finite_or(excess / slopes)])
        if problem.equality is not None:
            gradient = problem.balanced_projector.tangent(gradient)
        length = ratio(dot(excess, excess), problem.strength(gradient).square())
        # Extrapolating further would leave the point far out in an unbounded set.
        x = x - length.clamp(max=4)[:, None] * unit**2 * gradient
        x = choose(todo & (inside > -torch.inf), x, best)
    return best, depth
