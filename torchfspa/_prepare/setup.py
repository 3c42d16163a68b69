"""Build the problem, and check what can be checked before the loop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._linalg.vectors import all_finite, choose, finite_or, norm, probes
from .._problem.autodiff import gradient_is_wrong
from .._problem.calls import Frame, offered
from .._problem.constraint import Constraint, members_of
from .._problem.equality import Equality, checked_block
from .._problem.inputs import checked_vector
from .._problem.operator import Operator
from .._problem.problem import Problem
from .._problem.units import balance
from .._result import Status
from .slater import checked_slater, deepened, with_slater


def build_problem(
    operator: Any,
    constraint: Any,
    x0: Tensor,
    frame: Frame,
    *,
    slater: Any,
    equality: Any,
    inner_product: Any,
    context: tuple[Any, ...],
    constraint_args: tuple[Any, ...],
    tol: float,
    guess: Tensor | None,
) -> Problem:
    metric = None
    if inner_product is not None:
        metric = checked_vector("inner_product", inner_product, frame, x0)
        if not (metric > 0).all():
            raise ValueError("inner_product must hold one positive weight for each variable.")
    given = None if slater is None else checked_vector("slater", slater, frame, x0).expand_as(x0)
    first = x0 if given is None else given
    problem = Problem(
        frame,
        Operator(operator, context, frame, first, metric),
        Constraint(constraint, constraint_args, frame, first),
        _equalities(equality, constraint, constraint_args, frame, x0),
        anchor=x0,
        slater=first,
        metric=metric,
        unit=None,
        status=torch.zeros(len(x0), dtype=torch.long, device=x0.device),
    )
    _check_convex_functions(problem)
    if problem.equality is not None:
        _enter_affine_set(problem)
    problem = with_slater(problem, guess, tol) if given is None else checked_slater(problem, given)
    _check_operator(problem)
    unit = balance(problem, problem.slater) if problem.parts.differentiable else None
    if unit is not problem.unit:
        problem = problem.with_changes(unit=unit)
    return problem if given is None else deepened(problem)


def _equalities(
    equality: Any, constraint: Any, args: tuple[Any, ...], frame: Frame, x0: Tensor
) -> Equality | None:
    pairs = [] if equality is None else [equality]
    with torch.enable_grad():  # conversions must stay differentiable
        for member in members_of(constraint):
            if hasattr(member, "equality_rows"):
                pairs.append(member.equality_rows(frame.unflatten(x0)))
        blocks = [checked_block(pair, frame, x0) for pair in pairs]
    blocks = [block for block in blocks if block[1].shape[-1]]
    return Equality(blocks) if blocks else None


def _enter_affine_set(problem: Problem) -> None:
    """The solution nearest to x0 is also the one nearest to x0's projection onto A x = b."""
    assert problem.equality is not None
    origin = torch.zeros_like(problem.anchor)
    problem.failing(~problem.equality(origin).isfinite().all(-1), Status.NOT_FINITE)
    projector = problem.projector
    nearest = projector.onto_set(projector.onto_set(origin))
    excess = norm(problem.equality(nearest) / projector.row_norms)
    inconsistent = excess > problem.eps**0.6 * problem.distance(nearest)
    if inconsistent.any():
        problem.notes.append("The equalities are inconsistent: no x satisfies all rows of A x = b.")
        problem.failing(inconsistent, Status.INFEASIBLE)
    anchor = projector.onto_set(projector.onto_set(problem.anchor))
    problem.anchor = choose(problem.status == 0, anchor, problem.anchor)


def _probe_segment(problem: Problem, room: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A short step from a point near the Slater point, in no special position."""
    y, n = problem.slater, problem.slater.shape[-1]
    size = norm(y) + norm(y - problem.anchor).clamp(max=1)
    size = 0.1 * torch.where(size > 0, size, 1) / n**0.5
    size = size if room is None else (0.3 * room / n**0.5).clamp(0.03 * size, size)
    offset, step = probes(2, n, y) * size[:, None]
    return y + offset, problem.eps**0.25 * step


def _is_random(problem: Problem, call: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    first, second = finite_or(call(y)), finite_or(call(y))
    return norm(first - second) > 1e3 * problem.eps * norm(first)


def _check_convex_functions(problem: Problem) -> None:
    for function in (*problem.constraint.members, *problem.parts.potentials):
        if function.offers("dense_jacobian"):
            continue
        start, step = _probe_segment(problem)
        random = _is_random(problem, function, start)
        problem.failing(random, Status.NOT_DETERMINISTIC)
        if not _is_differentiable(function.pieces, start, step, ~random):
            raise ValueError(
                f"Autograd cannot differentiate the {function.name}, and the solver needs its "
                "subgradients. "
                "Write it in torch operations, without detach(), no_grad(), item() or NumPy."
            )


def _check_operator(problem: Problem) -> None:
    parts = problem.parts
    value = parts.checked_value(problem.slater)
    problem.failing(~all_finite(value), Status.NOT_FINITE)
    for part in parts.fields:
        if not part.is_affine:
            start, step = _probe_segment(problem, problem.depth)
            random = _is_random(problem, part, start)
            problem.failing(random, Status.NOT_DETERMINISTIC)
            if not (part.offers("dense_jacobian") or offered(part.function, "is_selection")):
                parts.differentiable &= _is_differentiable(part, start, step, ~random)


def _is_differentiable(
    function: Callable[[Tensor], Tensor], start: Tensor, step: Tensor, among: Tensor
) -> bool:
    """One instance may sit badly for the test, so it takes most of those that can tell."""
    try:
        wrong, telling = gradient_is_wrong(function, start, step)
    except RuntimeError:  # NumPy on a tensor that requires a gradient, or a missing derivative
        return False
    return bool(2 * (wrong & among).sum() <= (telling & among).sum())
