"""Peaceman-Rachford steps for a box and a matrix that the batch shares: one product for each step."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.dense import identity, inverse_of
from .._linalg.forms import Dense
from .._linalg.vectors import first_positive, norm
from .._newton.subproblem import Point
from .._problem.jacobians import Form
from .._problem.problem import Problem
from .._systems.system import Terms
from .attempt import Attempt, Outcome
from .direct import projected_point

_STEPS_PER_CHECK = 5
_NARROW_AIM = 3e-6  # what float32 reaches without slowing
_LEAST_FALL = 0.6  # of the residual between checks; below that pace, a factorisation is faster


class Splitting:
    name = "Peaceman-Rachford"

    def __init__(self, matrix: Tensor) -> None:
        self.length = matrix.shape[-1] ** 0.5 / torch.linalg.matrix_norm(matrix)
        eye = identity(matrix)
        self._inverse = inverse_of((eye + self.length * matrix)[None])[0]
        self._cayley = 2 * self._inverse - eye
        self._reflection: Tensor | None = None

    def settle(
        self,
        offset: Tensor,
        reflect: Callable[[Tensor], Tensor],
        v: Tensor,
        aim: float,
        transpose: bool = False,
    ) -> tuple[Tensor, Tensor, int]:
        """The fixed point of v -> Cayley(reflect(v)) less the offset; where it was reached; the steps."""
        inverse, cayley = (m if transpose else m.mT for m in (self._inverse, self._cayley))
        inverse, cayley, offset = inverse.to(v.dtype), cayley.to(v.dtype), offset.to(v.dtype)
        constant, count = (offset @ inverse).mul_(-2 * self.length), 0
        before, eps = torch.full_like(v[:, 0], torch.inf), torch.finfo(v.dtype).eps
        while True:
            for _ in range(_STEPS_PER_CHECK):
                last, v = v, torch.addmm(constant, reflect(v), cayley)
            size, scale, count = norm(v - last), norm(v), count + _STEPS_PER_CHECK
            done, slow = size <= aim * scale, ~(size < _LEAST_FALL * before)
            if (done | slow).all():
                return v, done | (size <= 64 * eps * scale), count
            before = size

    def for_terms(self, terms: Terms) -> "Splitting":
        self._reflection = torch.where(terms.diagonal < torch.inf, 1.0, -1.0).float()
        return self

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        signs = self._reflection
        assert signs is not None
        free = signs > 0
        # In float32, at twice the speed: the caller's refinement supplies the other digits.
        size = first_positive(norm(top))[:, None]
        start, aim = torch.zeros_like(signs), max(accuracy / 3, _NARROW_AIM)
        v, _, _ = self.settle(top / -size * free, signs.mul, start, aim, transpose)
        return v * free * size, bottom


def _reflection(problem: Problem, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    lower, upper = problem.structure.bounds.limits(problem.start.to(dtype))
    if problem.structure.bounds.upper is None and not lower.any():
        return torch.abs
    return lambda v: v.clamp(lower, upper).mul_(2).sub_(v)


def peaceman_rachford(attempt: Attempt, start: Point | None, todo: Tensor) -> Outcome | None:
    problem = attempt.problem
    model, clip = problem.model(Form.DENSE, wide=False), problem.structure.bounds.clip
    at = model.origin()
    linear = model.linearise(at, at.rows)
    if (
        not isinstance(linear.hessian, Dense)
        or len(linear.hessian.values) > 1
        or not model.definite(at)
    ):
        return None
    splitting = Splitting(linear.hessian.values[0])
    v = at.x if start is None else (start.x - splitting.length * start.force).to(at.x)
    aim = max(min(0.03 * attempt.state.tol, 1e-6), 2 * problem.eps)
    count = 0
    for dtype, level in dict.fromkeys([(torch.float32, max(aim, _NARROW_AIM)), (v.dtype, aim)]):
        v, solved, steps = splitting.settle(
            at.force, _reflection(problem, dtype), v.to(dtype), level
        )
        count += steps
    for _ in range(count):
        attempt.took(splitting.name, None)
    linear.shortcut = splitting.for_terms
    point = projected_point(problem, v, clip(v), (1 / splitting.length).expand(1, 1))
    return Outcome(point, solved, solved, solved)
