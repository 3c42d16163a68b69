"""Starting from an earlier result. It may come from other data, so it is only ever a hint."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._fspa.oracle import WarmStart
from .._linalg.vectors import all_finite, choose, finite_or
from .._problem.problem import Problem
from .._result import Result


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
    return WarmStart(
        _converted(point.reshape(like.shape), like),
        hints.get("weights", none),
        hints.get("equality weights", none),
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
    # The old point suits a changed constraint better uncorrected, if the operator is defined there.
    y = problem.structure.bounds.clip(y)
    y = choose(all_finite(problem.operator(y)), y, problem.start)
    return replace(warm, y=y, weights=weights, equality_weights=equality_weights)
