"""Trial points and weights from the Tikhonov path, found by Newton steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._kinks.treatments import Selection, Treatment
from .._linalg.vectors import choose, norm, ratio
from .._method.oracle import Iterate, Oracle, Proposal
from .._newton.cascade import solve_subproblem
from .._newton.linearise import is_definite
from .._newton.model import Model
from .._newton.multiplier import FIRST_PENALTY
from .._newton.subproblem import Point, Scales, Subproblem
from .._problem.problem import Problem


@dataclass
class _Path:
    model: Model
    scales: Scales
    point: Point
    level: Tensor  # the Tikhonov weight as a share of the operator's stiffness
    unique: Tensor  # these skip the path
    anchored: Tensor  # centred on x0; the others take proximal steps from their last point
    target: Tensor
    penalty: Tensor
    solved: Tensor


class NewtonOracle(Oracle):
    """The default for differentiable problems.

    It proposes the solution y of the problem for T + e (x - x0), with its multipliers, while e
    falls. Where T is shown to be strongly monotone, e is zero from the start.

    Args:
        dense: True forms Jacobians and factors them; False uses GMRES. By default it is chosen
            from the size of the problem.
    """

    max_iter = 100
    patience = 6

    def __init__(self, dense: bool | None = None) -> None:
        self.dense = dense

    def init(self, problem: Problem, state: Iterate) -> _Path:
        if not problem.parts.differentiable or problem.parts.is_selection:
            raise ValueError(
                "NewtonOracle needs an operator that autograd can differentiate. Leave oracle out, "
                "or remove detach(), no_grad() and NumPy from the operator."
            )
        model = Model(problem, self.dense)
        point = _first_point(model, state)
        at = model.evaluate(point.z)
        ones = torch.ones_like(point.error)
        unique = is_definite(model, at)
        # Without strong monotonicity the systems are too ill-conditioned for GMRES to be quick.
        if model.may_be_dense and model.mostly_smooth and not unique[state.running].all():
            model.dense = True
        direct = model.dense and model.mostly_smooth
        return _Path(
            model,
            Scales.near(model, at, state.running),
            point,
            level=ones * (problem.eps**0.25 if direct or state.weights is not None else 0.1),
            unique=unique,
            anchored=state.running & state.nearest,
            # With no interior, nothing corrects the oracle's own violation.
            target=(ones * max(0.1 * state.tol, 8 * problem.eps)).masked_fill(
                problem.thin, 16 * problem.eps
            ),
            penalty=ones * FIRST_PENALTY,
            solved=torch.zeros_like(state.running),
        )

    def propose(self, problem: Problem, state: Iterate, memory: _Path) -> tuple[Proposal, _Path]:
        path, model = memory, memory.model
        if state.k:
            _move_along(path, state)
        self._solve(path, state, state.running)
        # Definite at the start does not mean definite at the solution.
        trusted = path.unique & path.anchored & state.running
        if not problem.parts.modulus and not problem.parts.is_affine and trusted.any():
            doubted = trusted & ~is_definite(model, model.evaluate(path.point.z))
            if doubted.any():
                path.unique = path.unique & ~doubted
                self._solve(path, state, doubted)
        return _proposal(path), path

    def _solve(self, path: _Path, state: Iterate, todo: Tensor) -> None:
        sub = _subproblem(path, state, todo)
        cold = state.k == 0 and state.weights is None
        path.point, solved, path.penalty = solve_subproblem(
            sub, path.point, todo, path.penalty, cold
        )
        path.solved = torch.where(todo, solved, path.solved)


def _first_point(model: Model, state: Iterate) -> Point:
    problem, y = model.problem, state.y
    weights = y.new_zeros(len(y), model.count)
    if state.weights is not None:
        known = [state.weights, state._warm["equality weights"]]
        weights = torch.cat(known, -1)
    elif not torch.equal(problem.anchor, y):
        # x0 is the better start only if it is feasible and nearer to balance.
        inside = (problem.pieces(problem.anchor) <= 0).all(-1)
        if inside.any():
            x0 = choose(inside, problem.anchor, y)
            forces = [problem.strength(problem.operator(point)) for point in (x0, y)]
            y = choose(forces[0] < forces[1], x0, y)
    selection = Selection(state._warm.get("duals", {}))
    return Point(model.to_z(y), weights, selection, torch.full_like(y[:, 0], torch.inf))


def _move_along(path: _Path, state: Iterate) -> None:
    """Lower the weight where its point was found, and ask for more where that was not enough."""
    model, eps = path.model, path.model.eps
    floor = eps**0.45
    finished = path.solved & (path.unique | ~path.anchored)
    short = finished & (path.unique | (path.level < floor))
    tighter = torch.minimum(path.target, path.point.error) * (
        0.1 * state.tol / state.residual
    ).clamp(1e-3, 0.1)
    path.target = torch.where(short, tighter.clamp(min=4 * eps), path.target)
    before = path.scales.stiffness
    path.scales = model.cache["scales"] = Scales(model, model.evaluate(path.point.z), path.scales)
    settled = (path.level <= floor) & (path.scales.stiffness > 0.1 * before)
    path.anchored = path.anchored & ~(settled & ~path.unique)
    fall = 1e-4 if model.dense and model.mostly_smooth else 1e-2
    lowest = torch.full_like(path.level, eps**0.7).masked_fill(path.anchored, floor)
    path.level = torch.maximum(choose(path.solved, fall * path.level, 0.3 * path.level), lowest)


def _subproblem(path: _Path, state: Iterate, todo: Tensor) -> Subproblem:
    model, problem, scales = path.model, path.model.problem, path.scales
    z, on_path = path.point.z, path.anchored & ~path.unique
    if not (todo & ~path.unique).any():
        return Subproblem(model, scales, None, z, path.target, state)
    centre = choose(on_path, model.to_z(problem.anchor), z)
    # From far away x0 pulls hard. Weakening the pull fully would let rounding take over instead.
    nearness = ratio(scales.span, norm(centre - z)).clamp(max=1).sqrt()
    shift = (path.level * nearness * scales.stiffness * ~path.unique)[:, None]
    if problem.metric is not None or problem.unit is not None:
        shape = (1 if problem.metric is None else problem.metric) * model.to_y(
            torch.ones_like(z)
        ) ** 2
        shape = ratio(shape, shape.median(-1, keepdim=True).values).clamp(1e-3, 1e3)
        shift = shift * choose(on_path, shape, 1)
    # An error of r in the equation moves the point by r / e along the solution set.
    exact = model.dense and model.mostly_smooth
    along_path = (path.level.square() * nearness).clamp(min=16 * model.eps)
    target = torch.where(
        on_path, along_path, torch.maximum(path.target, path.level.square() * ~path.unique)
    )
    return Subproblem(
        model, scales, shift, centre, torch.minimum(target, path.target) if exact else target, state
    )


def _proposal(path: _Path) -> Proposal:
    model, point = path.model, path.point
    y, selection = model.to_y(point.z), point.selection
    for part in model.problem.parts.proxes[-1:]:
        # The prox puts the point exactly on its kinks: zeros are zeros.
        treatment = Treatment(selection)
        part.element(y, treatment)
        y = treatment.resolved.get(part.name, y)
    return Proposal(y, point.weights[:, : model.inequalities], _selection=selection)
