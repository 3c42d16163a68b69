"""The sign of the operator's least slope <J d, d> / |d|^2, from products with its Jacobian J.

Above zero it proves a solution unique, and below zero it proves the operator not monotone.

Conjugate gradients solve S u = r for S = (J + J') / 2 and a random r. They cannot remove r's part
along a direction without slope, so a residual far below one entry of r shows that there is none.
As in Steihaug's method, a direction of negative slope shows itself among their search directions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kkt_systems.linear import has_definite_part
from .._linalg.dense import add_diagonal
from .._linalg.forms import Diagonal, Implicit, Matrix
from .._linalg.limits import STEPS_PER_READ
from .._linalg.probing import nearby, probes
from .._linalg.vectors import choose, dot, finite_or, first_positive, norm, ratio
from .._problem.equality import Projector
from .._problem.problem import Problem
from .._problem.products import TrueProducts, operator_products

Restriction = Callable[[Tensor], Tensor]  # an orthogonal projection
# Of the largest slope. A smaller one proves nothing either way: it may be the rounding of a matrix
# that was made in float32, whatever its type is now.
_UNCERTAIN = 1e-4
CHANCE = 1e-3  # that a random vector has too little along a given direction to be noticed
FEW_STEPS = 8  # enough to show a negative slope that stands apart from the rest


@dataclass
class Curvature:
    is_definite: Tensor
    is_negative: Tensor
    lanczos: list[tuple[Tensor, Tensor, Tensor]]  # each step's slope, fall, and who took part

    def least(self) -> Tensor:
        """The least Ritz value of Lanczos's matrix, which is the slope along some direction."""
        slopes, falls, took_part = (
            torch.stack(part, -1) for part in zip(*self.lanczos, strict=True)
        )
        diagonal = slopes + torch.nn.functional.pad((falls * slopes)[:, :-1], (1, 0))
        beside = (falls.sqrt() * slopes)[:, :-1].where(took_part[:, 1:], 0)
        matrix = diagonal.where(took_part, slopes[:, :1]).diag_embed() + beside.diag_embed(-1)
        return torch.linalg.eigvalsh(finite_or(matrix))[:, 0].where(took_part[:, 0], torch.inf)


def curvature(
    jacobian: Matrix,
    restrict: Restriction,
    todo: Tensor,
    floor: Tensor,
    most_steps: int,
    is_shared: bool = False,
    is_symmetric: bool = False,
) -> Curvature:
    """Within the range of `restrict`. `floor` (batch,) is a slope that counts as large.

    Instances that share the Jacobian each try another vector, so each needs far fewer steps.
    """
    batch, n = len(todo), jacobian.shape[0]
    is_pooled = is_shared and batch > 1
    count, enough = (batch, CHANCE ** (2 / batch)) if is_pooled else (1, CHANCE)
    todo = torch.ones_like(todo) if is_pooled else todo
    residual = restrict(probes(1, count * n, floor).view(count, n).expand(batch, n))
    direction, square, steepest = residual, dot(residual, residual), floor
    live, is_negative, lanczos = todo & (square > enough**2), torch.zeros_like(todo), []
    for count in range(1, most_steps + 1):
        image = transposed = finite_or(jacobian.vjp(direction))
        if not is_symmetric:
            image = torch.lerp(transposed, finite_or(jacobian.apply(direction)), 0.5)
            if count == 1 and image.is_cpu:  # the other product can then be saved from here on
                is_symmetric = bool((norm(transposed - image) <= _UNCERTAIN * norm(image)).all())
        image, length = restrict(image), dot(direction, direction)
        steepest = torch.maximum(steepest, ratio(norm(transposed), length.sqrt()))
        energy, uncertain = dot(direction, image), _UNCERTAIN * steepest * length
        is_negative = is_negative | (live & (energy < -uncertain))
        took_part, live = live, live & (energy > uncertain)
        residual = residual.addcmul(torch.where(live, square / energy, 0)[:, None], image, value=-1)
        square, before = dot(residual, residual), square
        lanczos.append((ratio(energy, before), ratio(square, before), took_part))
        live = live & (square > enough**2)
        if (live.is_cpu or count % STEPS_PER_READ == 0) and not live.any():
            break
        direction = choose(live, residual.addcmul(lanczos[-1][1][:, None], direction), 0)
    is_definite = todo & (square <= enough**2)
    if is_shared:
        is_definite, is_negative = is_definite.all().expand(batch), is_negative.any().expand(batch)
    return Curvature(is_definite, is_negative, lanczos)


def is_clearly_definite(matrices: Tensor, floor: Tensor) -> Tensor:
    """What `curvature` would show, by Cholesky's factorisation of a matrix that is at hand."""
    steepest = norm(matrices).amax(-1).maximum(floor)
    return has_definite_part(add_diagonal(matrices, -_UNCERTAIN * steepest[:, None]), 0)


def jacobian_of(problem: Problem, true: TrueProducts) -> Matrix:
    """Of the single-valued parts. For affine ones a difference is the cheaper forward product."""
    x = true.point
    if not all(part.is_affine for part in problem.structure.single_valued):
        return true.linear.hessian
    value = true.force.detach()
    reach = first_positive(torch.maximum(norm(x), norm(problem.start)))[:, None]

    def push(direction: Tensor) -> Tensor:
        scale = ratio(norm(direction)[:, None], reach)
        return (problem.parts.smooth(x + ratio(direction, scale)) - value) * scale

    return Implicit(true.linear.hessian.shape, push, true.linear.hessian.vjp)


def within_hull(problem: Problem) -> Restriction:
    """Onto the directions that keep the equalities and the fixed variables.

    The operator need be monotone only along those. Where there are both kinds, the two projections
    do not make one, so no direction is taken: any other choice could show a false negative slope.
    """
    bounds, x = problem.structure.bounds, problem.start
    is_fixed = bounds.fixed
    if problem.equality is None:
        return (lambda v: v) if is_fixed is None else (lambda v: v.masked_fill(is_fixed, 0))
    is_plain = 1 if is_fixed is None else ~is_fixed.any(-1, keepdim=True)
    projector = Projector(problem.equality, torch.ones_like(x[:1]), len(x))
    return lambda v: projector.tangent(v.to(x.dtype)).to(v.dtype) * is_plain


def slope_floor(problem: Problem, x: Tensor) -> Tensor:
    """Where the Jacobian is all cancellation, its rounding is measured against this."""
    size = first_positive(torch.maximum(norm(x), norm(problem.start))).clamp(min=1)
    return finite_or(_UNCERTAIN * problem.start_force.to(x.dtype) / size)


def falls_somewhere(
    problem: Problem, jacobian: Matrix, x: Tensor, todo: Tensor, steps: int
) -> Tensor:
    """Per instance: whether a direction of negative slope was found."""
    if (
        isinstance(jacobian, Diagonal)
        and jacobian.values.is_cpu
        and not (jacobian.values < 0).any()
    ):
        return torch.zeros_like(todo)
    floor = slope_floor(problem, x)
    found = todo & curvature(jacobian, lambda v: v, todo, floor, steps).is_negative
    if not found.any():
        return found
    return found & curvature(jacobian, within_hull(problem), found, floor, steps).is_negative


def least_slope(problem: Problem, x: Tensor) -> Tensor | None:
    """The least slope that a few steps find at x, or None if no part is single-valued."""
    structure = problem.structure
    if not structure.single_valued:
        return None
    if not all(part.order == 2 for part in structure.single_valued):
        move = problem.correct(nearby(x, 1e-2 * first_positive(norm(x))[:, None])) - x
        return dot(problem.parts.smooth(x + move) - problem.parts.smooth(x), move) / dot(move, move)
    true = operator_products(structure, x)
    jacobian, todo = true.linear.hessian, problem.start_force.isfinite()
    return curvature(
        jacobian, within_hull(problem), todo, slope_floor(problem, x), FEW_STEPS
    ).least()
