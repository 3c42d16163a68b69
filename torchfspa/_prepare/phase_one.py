"""The deepest point of the feasible set, as a variational inequality for the solver itself."""

import torch
from torch import Tensor

from .._method.loop import run
from .._method.monitor import Monitor
from .._method.options import Options
from .._oracles.newton import NewtonOracle
from .._problem.calls import Frame
from .._problem.constraint import Constraint
from .._problem.equality import Equality
from .._problem.operator import Operator
from .._problem.problem import Problem
from .._problem.units import balance
from .._result import Status


def deepest_point(problem: Problem, x: Tensor, aim: Tensor, todo: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise t over c_i(x) / slope_i <= t and t >= -aim. Returns x and whether t is minimal.

    Taking the nearest minimiser keeps x from drifting away in an unbounded set.
    """
    slopes = problem.slopes(x)
    slopes = torch.where(slopes > 0, slopes, 1)

    def lifted(point: Tensor) -> Tensor:
        t = point[:, -1:]
        return torch.cat([problem.pieces(point[:, :-1]) / slopes - t, -t - aim[:, None]], -1)

    height = (problem.pieces(x) / slopes).amax(-1).clamp(min=0) + aim
    start = torch.cat([x, height[:, None]], -1).nan_to_num(0, 0, 0)
    objective = torch.zeros_like(start)
    objective[:, -1] = 1
    frame = Frame((len(x),))
    inner = Problem(
        frame,
        Operator(lambda point: objective, (), frame, start, None),
        Constraint(lifted, (), frame, start),
        problem.equality and Equality([(_widened(A), b) for A, b in problem.equality.blocks]),
        anchor=start,
        slater=start,
        metric=None,
        unit=None,
        status=torch.where(todo, 0, Status.STOPPED),
    )
    inner = inner.with_changes(unit=balance(inner, start))
    options = Options(tol=problem.eps**0.65, max_iter=20, patience=3)
    record = run(inner, NewtonOracle(), options, Monitor(options, frame))
    return record.y[:, :-1], record.residual < problem.eps**0.35


def _widened(matrix: Tensor) -> Tensor:
    zeros = torch.zeros(*matrix.shape[:-1], 1, dtype=matrix.dtype, device=matrix.device)
    return torch.cat([matrix.detach(), zeros.to_sparse() if matrix.is_sparse else zeros], -1)
