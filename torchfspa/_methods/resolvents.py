"""The backward half of a forward-backward step: the constraint, and the set-valued parts."""

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from .._blocks.set_valued import L1
from .._kinks.treatments import Selection
from .._linalg.forms import Diagonal
from .._linalg.probing import probes
from .._linalg.vectors import first_positive, norm
from .._problem.problem import Problem
from .._problem.structure import Map
from .attempt import Attempt
from .direct import projected_point
from .engine import Engine
from .engine_choice import DOES_NOT_FIT, Engines
from .subproblem import Point


class Resolvent(Protocol):
    """Its state is z, followed by any multipliers that it iterates on, times the length."""

    def duals(self, start: Point | None, length: Tensor) -> Tensor: ...
    def forward(self, y: Tensor, value: Tensor, length: Tensor, duals: Tensor) -> Tensor:
        """The state after the step from y against T's value."""

    def backward(self, state: Tensor, length: Tensor, live: Tensor) -> Tensor:
        """y = P(z)."""

    def point(self) -> Point:
        """Of the last `backward`."""


def _by_coordinate(problem: Problem, length: Tensor) -> Tensor:
    return length if problem.metric is None else length / problem.metric


def has_closed_form(problem: Problem) -> bool:
    structure, parts = problem.structure, problem.parts
    if structure.simple_set is None or parts.potentials or len(parts.proxes) > 1:
        return False
    separable = structure.simple_set.is_separable
    if problem.metric is not None and (parts.proxes or not separable):
        return False
    return not parts.proxes or (
        separable and (not structure.bounds or type(parts.proxes[0].function) is L1)
    )


class ClosedFormResolvent:
    """In closed form. The user's equalities, which that form leaves out, get dual steps."""

    def __init__(self, problem: Problem) -> None:
        self._problem, structure = problem, problem.structure
        assert structure.simple_set is not None
        self._project = structure.simple_set.project
        self._prox = problem.parts.proxes[0] if problem.parts.proxes else None
        self._equality = problem.equality if structure.inequalities else None
        if self._equality is not None:
            matrix, x = self._equality.matrix, problem.start
            self._norms = first_positive(matrix.sizes(torch.ones_like(x)))
            # The dual step must stay below 1 / |A|^2, which a few power iterations estimate.
            vector = probes(1, self._equality.count, x)[0].abs().expand_as(self._norms)
            for _ in range(4):
                transposed = matrix.vjp(vector / norm(vector)[:, None] / self._norms)
                vector = matrix.apply(transposed) / self._norms
            self._rate = 1 / first_positive(norm(vector))[:, None]

    def duals(self, start: Point | None, length: Tensor) -> Tensor:
        if self._equality is None:
            return self._problem.start[:, :0]
        if start is None:
            return torch.zeros_like(self._norms)
        return start.weights[:, -self._equality.count :].to(length) * length * self._norms

    def forward(self, y: Tensor, value: Tensor, length: Tensor, duals: Tensor) -> Tensor:
        z = torch.addcmul(y, _by_coordinate(self._problem, length), value, value=-1)
        if self._equality is None:
            return z
        duals = duals + self._rate * self._equality(y) / self._norms
        return torch.cat([z - self._equality.vjp(duals / self._norms, z), duals], -1)

    def backward(self, state: Tensor, length: Tensor, live: Tensor) -> Tensor:
        n, pinned = self._problem.start.shape[-1], self._problem.structure.pinned
        z, self._length = state, _by_coordinate(self._problem, length)
        if self._equality is not None:
            z, self._duals = state[:, :n], state[:, n:] / self._norms
        if pinned is not None:  # a box has closed on them, and a simplex has only lower bounds
            z = z.masked_fill(pinned, -(torch.finfo(z.dtype).max ** 0.25))
        self._before = z
        self._z = z if self._prox is None else self._prox.prox(z, self._length)
        self._y = self._project(self._z)
        return self._y

    def point(self) -> Point:
        z, y, length, selection = self._z, self._y, self._length, Selection()
        if self._prox is not None:
            # On a bound, the subgradient is the one there, and the bound takes the rest.
            subgradient = (self._before - z) / length
            if self._problem.structure.bounds:
                subgradient = torch.where((y != z) & (y != 0), self._prox(y), subgradient)
            z = self._before - length * subgradient
            selection = Selection({self._prox.name: subgradient}, {self._prox.name: length[:, 0]})
        duals = None if self._equality is None else self._duals / length
        point = projected_point(self._problem, z, y, 1 / length, duals)
        return replace(point, selection=selection) if selection else point


class NewtonResolvent:
    """By a Newton method, which evaluates the constraint and never the single-valued operator."""

    def __init__(self, attempt: Attempt) -> None:
        structure, n = attempt.problem.structure, attempt.problem.start.shape[-1]
        zero = Map(
            lambda x, _: 0 * x, n, True, True, jacobian=lambda x: Diagonal(x.new_zeros(1, n))
        )
        fields = (zero, *(part for part in structure.fields if part.is_set_valued))
        self._engines = Engines(attempt, replace(structure, fields=fields, is_differentiable=True))
        self._choices, self._problem = list(self._engines.choices), attempt.problem
        self._last: Point | None = None

    def duals(self, start: Point | None, length: Tensor) -> Tensor:
        return self._problem.start[:, :0]

    def forward(self, y: Tensor, value: Tensor, length: Tensor, duals: Tensor) -> Tensor:
        return y - _by_coordinate(self._problem, length) * value

    def backward(self, state: Tensor, length: Tensor, live: Tensor) -> Tensor:
        """An engine that fails is not asked again. The last one's answer stands in any case."""
        while True:
            choice, is_last = self._choices[0], len(self._choices) == 1
            try:
                if is_last or self._engines.is_useful(choice):
                    point = self._project(self._engines.engine(choice), state, length, live)
                    if is_last or choice.smooths or not (live & ~self._solved).any():
                        return point.x[:, : state.shape[-1]].to(state.dtype)
            except DOES_NOT_FIT as error:
                if is_last:
                    raise
                self._engines.discard(choice, error)
            self._choices, self._last = self._choices[1:], None

    def _project(self, engine: Engine, z: Tensor, length: Tensor, live: Tensor) -> Point:
        """Solves for the operator (x - z) / length, from the last projection."""
        rate = 1 / _by_coordinate(self._problem, length).expand_as(z)
        shift, centre = engine.widened(rate), engine.widened(z)
        sub = replace(engine.sub, shift=shift, centre=centre, aim=min(engine.sub.aim, 1e-12))
        start, is_near = (self._last, True) if self._last else engine.first_point(None)
        point = engine.solver.solve(sub, start, live, is_near or engine.view.lifting is None)
        self._engine, self._solved = engine, live & (point.error <= sub.acceptable)
        self._last = point.where(live, start)
        return self._last

    def point(self) -> Point:
        assert self._last is not None
        return self._engine.finished(self._last, self._solved)
