"""The backward half of a forward-backward step: the constraint, and the set-valued parts."""

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from .._blocks.set_valued import L1
from .._kinks.treatments import Selection
from .._linalg.forms import Diagonal
from .._linalg.vectors import choose, first_positive, norm, probes
from .._problem.problem import Problem
from .._problem.structure import Map
from .attempt import Attempt
from .direct import projected_point
from .engine_choice import DOES_NOT_FIT, Engines
from .subproblem import Point


class Resolvent(Protocol):
    """Its state is the point, followed by any multipliers that it iterates on."""

    def state(self, y: Tensor, start: Point | None, length: Tensor) -> Tensor: ...
    def step(self, state: Tensor, value: Tensor, length: Tensor, live: Tensor) -> Tensor: ...
    def point(self) -> Point:
        """Of the last step."""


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


class Projection:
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
            vector = probes(1, self._equality.count, x)[0].abs().expand_as(self._norms)
            for _ in range(4):
                vector = (
                    matrix.apply(matrix.pull(vector / norm(vector)[:, None] / self._norms))
                    / self._norms
                )
            self._rate = 1 / first_positive(norm(vector))[:, None]

    def state(self, y: Tensor, start: Point | None, length: Tensor) -> Tensor:
        if self._equality is None:
            return y
        if start is None:
            return torch.cat([y, torch.zeros_like(self._norms)], -1)
        return torch.cat(
            [y, start.weights[:, -self._equality.count :].to(y) * length * self._norms], -1
        )

    def step(self, state: Tensor, value: Tensor, length: Tensor, live: Tensor) -> Tensor:
        n, metric = value.shape[-1], self._problem.metric
        self._length = length = length if metric is None else length / metric
        z = torch.addcmul(
            state if self._equality is None else state[:, :n], length, value, value=-1
        )
        if self._equality is not None:
            self._duals = state[:, n:] / self._norms
            z = z - self._equality.pull(self._duals, z)
        self._before = z
        self._z = z if self._prox is None else self._prox.prox(z, length)
        self._y = y = self._project(self._z)
        if self._equality is None:
            return y
        return torch.cat([y, state[:, n:] + self._rate * self._equality(y) / self._norms], -1)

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
        self._choices, self._metric = list(self._engines.choices), attempt.problem.metric
        self._last: Point | None = None

    def state(self, y: Tensor, start: Point | None, length: Tensor) -> Tensor:
        return y

    def step(self, state: Tensor, value: Tensor, length: Tensor, live: Tensor) -> Tensor:
        rate = (1 if self._metric is None else self._metric) / length.expand_as(state)
        while True:
            choice, is_last = self._choices[0], len(self._choices) == 1
            try:
                if is_last or self._engines.is_useful(choice):
                    self._engine = engine = self._engines.engine(choice)
                    shift, centre, offset = map(engine.widened, (rate, state, value))
                    sub = replace(
                        engine.sub,
                        shift=shift,
                        centre=centre,
                        offset=offset,
                        aim=min(engine.sub.aim, 1e-12),
                    )
                    start, is_near = (self._last, True) if self._last else engine.first_point(None)
                    point = engine.solver.solve(sub, start, live, is_near or not choice.lifts)
                    self._live = live & (point.error <= sub.acceptable)
                    if is_last or choice.smooths or not (live & ~self._live).any():
                        self._last = point.where(live, start)
                        return choose(
                            live, self._last.x[:, : state.shape[-1]].to(state.dtype), state
                        )
            except DOES_NOT_FIT as error:
                if is_last:
                    raise
                self._engines.discard(choice, error)
            self._choices, self._last = self._choices[1:], None

    def point(self) -> Point:
        assert self._last is not None
        return self._engine.finished(self._last, self._live)
