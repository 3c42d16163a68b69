"""Starting from an earlier result. It may come from other data, so it is only ever a hint."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._fspa.oracle import WarmStart
from .._linalg.vectors import all_finite, choose, finite_or
from .._problem.problem import Problem
from .._result import Result, Status

_ON_THE_WAY = (Status.CONVERGED, Status.MAX_ITER, Status.TIME_LIMIT, Status.STOPPED)


def checked_warm_start(result: Result | None, start: Tensor, like: Tensor) -> WarmStart | None:
    if result is None:
        return None
    if not isinstance(result, Result):
        raise TypeError(
            "warm_start must be an earlier Result. To start from a point, pass it as x0."
        )
    point, hints = result._hints()
    if point.shape != start.shape:
        raise ValueError(
            f"warm_start is for shape {tuple(point.shape)}, but x0 has shape "
            f"{tuple(start.shape)}. Leave warm_start out when the shape changes."
        )
    hints, none = _converted(hints, like), like[:, :0]
    # Where there was no solution the multipliers ran away, and dependent rows would keep them.
    status = result.status.reshape(-1, 1).to(like.device)
    were_sound = sum(status == code for code in _ON_THE_WAY)
    return WarmStart(
        _converted(point.reshape(like.shape), like),
        hints.get("weights", none) * were_sound,
        hints.get("equality weights", none) * were_sound,
        hints.get("duals", {}),
        hints.get("slater"),
    )


def _converted(value: Any, like: Tensor) -> Any:
    if isinstance(value, dict):
        return {name: _converted(item, like) for name, item in value.items()}
    return finite_or(value.detach().to(like)) if isinstance(value, Tensor) else value


def fitted(problem: Problem, warm: WarmStart) -> WarmStart:
    y, rows = warm.y, problem.equality.count if problem.equality else 0
    weights, equality_weights = (
        known if known.shape[-1] == count else y.new_zeros(len(y), count)
        for known, count in (
            (warm.weights, problem.constraint.count),
            (warm.equality_weights, rows),
        )
    )
    if problem.equality is not None:  # nothing would correct the multiplier of a row of zeros
        equality_weights = equality_weights * (
            problem.equality.matrix.sizes(torch.ones_like(y)) > 0
        )
    # The old point suits a changed constraint better uncorrected, if the operator is defined there.
    y = problem.structure.bounds.clip(y)
    y = choose(all_finite(problem.operator(y)), y, problem.start)
    return replace(warm, y=y, weights=weights, equality_weights=equality_weights)
