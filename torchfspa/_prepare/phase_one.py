"""The deepest point of the feasible set, as a variational inequality for the solver itself."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._fspa.loop import run
from .._fspa.monitor import Monitor
from .._fspa.options import Options
from .._linalg.forms import Dense, Matrix
from .._linalg.sparse import Sparse, assemble
from .._linalg.vectors import finite_or, first_positive
from .._oracles.newton import NewtonOracle
from .._problem.equality import Equality
from .._problem.findings import Interior
from .._problem.frame import Frame
from .._problem.problem import Problem
from .._problem.structure import Map
from .._problem.upstream import own_floor
from .._result import Status
from .reading import NoSubgradient
from .setup import Statement, build_problem


def deepest_point(problem: Problem, x: Tensor, aim: Tensor, todo: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise t over c_i(x) / slope_i <= t and t >= -aim.

    Returns x, and the pieces' multipliers where t is shown to be minimal; elsewhere zeros. Taking
    the nearest minimiser keeps x from drifting away in an unbounded set.
    """
    slopes = first_positive(problem.slopes(x))

    def lifted(point: Tensor) -> Tensor:
        t = point[:, -1:]
        return torch.cat([problem.pieces(point[:, :-1]) / slopes - t, -t - aim[:, None]], -1)

    height = (problem.pieces(x) / slopes).amax(-1).clamp(min=0) + aim
    start = finite_or(torch.cat([x, height[:, None]], -1))
    objective = pad(torch.zeros_like(x), (0, 1), value=1)
    frame = Frame((len(x),), x.dtype, unwraps=problem.frame.unwraps)
    equality = problem.equality and _widened(problem.equality)
    statement = Statement(lambda point: objective, lifted, equality=equality, reads_domains=False)
    options, deadline = Options(max_iter=10, patience=3), problem.findings.deadline
    with own_floor():
        try:
            inner = build_problem(
                statement, start, frame, deadline, lambda _: Interior(start, todo)
            )
        except NoSubgradient:  # the constraint passed that test at the start, so x is to blame
            return x, torch.zeros_like(slopes)
        inner.findings.fail(~todo, Status.STOPPED)
        record = run(inner, NewtonOracle(), options, Monitor(options))
    proven = record.status == Status.CONVERGED
    return record.y[:, :-1], record.weights[:, :-1] * proven[:, None]


def _widened(equality: Equality) -> Map:
    def matrix(like: Tensor) -> Matrix:
        narrow = equality.matrix_for(like[:, :-1])
        if isinstance(narrow, Sparse):
            return assemble([(narrow, 0, 0)], (equality.count, like.shape[-1]))
        return Dense(pad(narrow.dense(), (0, 1)))

    return Map(lambda point, _: equality(point[..., :-1]), equality.count, True, jacobian=matrix)
