"""Peaceman-Rachford steps for a box and a matrix that the batch shares: one product each."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._fspa.oracle import Linearisation
from .._linalg.dense import identity, inverse_of
from .._linalg.forms import Dense
from .._linalg.limits import STEPS_PER_READ
from .._linalg.precision import ULPS_OF_SUM
from .._linalg.refinement import FALLING
from .._linalg.vectors import first_positive, norm, typical_norm
from .._problem.jacobians import Form
from .._problem.problem import Problem
from .attempt import Attempt, Outcome
from .direct import projected_point
from .subproblem import Point

_NARROW_AIM = 3e-6  # what float32 reaches without slowing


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
        after_step: Callable[[Tensor], None] = lambda v: None,
    ) -> tuple[Tensor, Tensor]:
        """The fixed point of v -> Cayley(reflect(v)) - offset, and where it is reached."""
        inverse, cayley = (m if transpose else m.mT for m in (self._inverse, self._cayley))
        inverse, cayley, offset = inverse.to(v.dtype), cayley.to(v.dtype), offset.to(v.dtype)
        constant = (offset @ inverse).mul_(-2 * self.length)
        before, eps = torch.full_like(v[:, 0], torch.inf), torch.finfo(v.dtype).eps
        while True:
            for _ in range(STEPS_PER_READ):
                last, v = v, torch.addmm(constant, reflect(v), cayley)
                after_step(v)
            size, scale = norm(v - last), norm(v)
            # Below that pace, a factorisation is faster.
            done, slow = size <= aim * scale, ~(size < FALLING * before)
            if (done | slow).all() and not transpose:  # a large force must not excuse the rest
                done = size <= aim * typical_norm(v)
            if (done | slow).all():
                return v, done | (size <= ULPS_OF_SUM * eps * scale)
            before = size

    def on_face(self, fixed: Tensor | None, held: Tensor, live: Tensor) -> "Splitting":
        assert fixed is not None
        self._reflection = 1 - 2 * fixed.float()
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
        v, _ = self.settle(top / -size * free, signs.mul, start, aim, transpose)
        return v * free * size, bottom


def _reflection(problem: Problem, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    lower, upper = problem.structure.bounds.limits(problem.start.to(dtype))
    if problem.structure.bounds.upper is None and not lower.any():
        return torch.abs
    return lambda v: v.clamp(lower, upper).mul_(2).sub_(v)


def peaceman_rachford(attempt: Attempt, start: Point | None, todo: Tensor) -> Outcome | None:
    problem = attempt.problem
    model, clip = attempt.model(Form.DENSE, wide=False), problem.structure.bounds.clip
    at = model.origin()
    linear = model.constant_linear()
    if (
        not isinstance(linear.hessian, Dense)
        or len(linear.hessian.values) > 1
        or not model.definite(at)
    ):
        return None
    splitting = Splitting(linear.hessian.values[0])
    v = at.x if start is None else (start.x - splitting.length * start.force).to(at.x)
    aim = max(min(0.03 * attempt.tol, _NARROW_AIM), 2 * problem.eps)

    def point(v: Tensor) -> Point:
        v = v.to(at.x.dtype)
        return projected_point(problem, v, clip(v), (1 / splitting.length).expand(1, 1))

    def report(v: Tensor) -> None:
        attempt.took(splitting.name, lambda: point(v))

    for dtype, level in dict.fromkeys([(torch.float32, max(aim, _NARROW_AIM)), (v.dtype, aim)]):
        reflect = _reflection(problem, dtype)
        v, solved = splitting.settle(at.force, reflect, v.to(dtype), level, after_step=report)
    solver = splitting.on_face if (solved | ~todo).all() else None
    return Outcome(point(v), solved & todo, Linearisation(model, solver))
