"""Peaceman-Rachford steps for a box and a matrix that the batch shares: one product for each step."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.dense import identity, inverse_of
from .._linalg.forms import Dense
from .._linalg.vectors import norm
from .._newton.subproblem import Point
from .._problem.jacobians import Form
from .._systems.system import Terms
from .attempt import Attempt, Outcome
from .direct import projected_point

_STEPS_PER_CHECK = 6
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
        self._reflection = torch.where(terms.diagonal < torch.inf, 1.0, -1.0).to(terms.diagonal)
        return self

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        signs = self._reflection
        assert signs is not None
        free = signs > 0
        v, _, _ = self.settle(
            -top * free, signs.mul, torch.zeros_like(top), accuracy / 10, transpose
        )
        return v * free, bottom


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
    v, solved, count = splitting.settle(at.force, lambda v: v.lerp(clip(v), 2), v, aim)
    for _ in range(count):
        attempt.took(splitting.name, None)
    linear.shortcut = splitting.for_terms
    point = projected_point(problem, v, clip(v), (1 / splitting.length).expand(1, 1))
    return Outcome(point, solved, solved, solved)
