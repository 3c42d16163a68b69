"""Starting from an earlier result. It may come from other data, so it is only ever a hint."""

from typing import Any

from torch import Tensor

from .._linalg.vectors import choose, finite_or
from .._method.options import Options
from .._problem.problem import Problem
from .._result import Result


def checked_warm_start(result: Result | None, start: Tensor, like: Tensor) -> dict[str, Any]:
    if result is None:
        return {}
    if not isinstance(result, Result):
        raise TypeError(
            "warm_start must be an earlier Result. To start from a point, pass it as x0."
        )
    if result.x.shape != start.shape:
        raise ValueError(
            f"warm_start is for shape {tuple(result.x.shape)}, but x0 has shape "
            f"{tuple(start.shape)}. Leave warm_start out when the shape changes."
        )
    return _converted(result._warm | {"y": result.x.reshape(like.shape)}, like)


def _converted(value: Any, like: Tensor) -> Any:
    if isinstance(value, dict):
        return {name: _converted(item, like) for name, item in value.items()}
    return finite_or(value.detach().to(like))


def fitting_hints(problem: Problem, warm: dict[str, Any], options: Options) -> dict[str, Any]:
    if not warm:
        return {}
    y, rows = warm["y"], problem.equality.count if problem.equality else 0
    hints = {"y": y, "duals": warm.get("duals", {})}
    for name, count in (("weights", problem.constraint.count), ("equality weights", rows)):
        fits = name in warm and warm[name].shape[-1] == count
        hints[name] = warm[name] if fits else y.new_zeros(len(y), count)
    # The old point suits a changed constraint better uncorrected, if the operator is defined there.
    if not problem.operator(y).isfinite().all():
        y = problem.correct(y)
        hints["y"] = choose(problem.operator(y).isfinite().all(-1), y, problem.slater)
    # W_k holds the solutions only of the problem that made it, so a fixed anchor starts afresh.
    return hints if options.nearest else hints | {"x": hints["y"]}
