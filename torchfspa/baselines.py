"""The paper's two baselines. They take `solve`'s options and return its `Result`.

Their points are corrected and judged as FSPA's are, so the statuses compare. `Result.iterate` is
the method's own last iterate.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._call import solve_with
from ._fspa.cuts import ConstraintCut, Cut, constraint_halfspace
from ._fspa.options import checked_options
from ._fspa.oracle import Iterate, Oracle, Proposal
from ._linalg.vectors import dot, ratio
from ._prepare.setup import Statement
from ._problem.problem import Problem
from ._result import Result

__all__ = ["relaxed_extragradient", "subgradient_extragradient"]


def subgradient_extragradient(
    operator: Callable[[Tensor], Tensor],
    constraint: Any,
    x0: Any,
    *,
    projection: Callable[[Tensor], Tensor],
    alpha0: float,
    beta: float = 0.0,
    slater: Any = None,
    **options: Any,
) -> Result:
    """Censor, Gibali and Reich's method, with steps alpha0 (k + 1)^-beta.

    Args:
        operator: As in `solve`.
        constraint: As in `solve`.
        x0: As in `solve`.
        projection: The metric projection onto C, on x0's shape.
        alpha0: The first step length. With beta = 0 the method converges if this is below the
            inverse of the operator's Lipschitz constant.
        beta: The power at which the step lengths fall.
        slater: As in `solve`.
        **options: Those of `solve`, except `oracle`, `nearest`, `equality` and `inner_product`.

    Examples:
        >>> fspa.baselines.subgradient_extragradient(
        ...     lambda x: x - 0.5, fspa.Box(0.0), torch.zeros(1), projection=torch.relu, alpha0=0.5
        ... ).x
        tensor([0.5000])
    """
    return _run(_Extragradient(alpha0, beta, projection), operator, constraint, x0, slater, options)


def relaxed_extragradient(
    operator: Callable[[Tensor], Tensor],
    constraint: Any,
    x0: Any,
    *,
    alpha0: float = 0.15,
    beta: float = 0.25,
    slater: Any = None,
    **options: Any,
) -> Result:
    """The extragradient method, with a projection onto a subgradient half-space in place of C.

    Args:
        operator: As in `solve`.
        constraint: As in `solve`.
        x0: As in `solve`.
        alpha0: The first step length.
        beta: The power at which the step lengths fall.
        slater: As in `solve`.
        **options: Those of `solve`, except `oracle`, `nearest`, `equality` and `inner_product`.

    Examples:
        >>> fspa.baselines.relaxed_extragradient(
        ...     lambda x: x - 0.5, fspa.Box(0.0), torch.zeros(1), alpha0=0.5, beta=0.0
        ... ).x
        tensor([0.5000])
    """
    return _run(_Extragradient(alpha0, beta, None), operator, constraint, x0, slater, options)


class _Extragradient(Oracle):
    def __init__(
        self, alpha0: float, beta: float, projection: Callable[[Tensor], Tensor] | None
    ) -> None:
        if not (alpha0 > 0 and beta >= 0):
            raise ValueError("The step size needs alpha0 > 0 and beta >= 0.")
        self._alpha0, self._beta, self._projection = alpha0, beta, projection

    def propose(self, problem: Problem, state: Iterate, memory: Any) -> tuple[Proposal, Any]:
        x, length = state.x, self._alpha0 * (state.k + 1) ** -self._beta
        forward = x - length * problem.operator(x)
        if self._projection is None:
            cut = constraint_halfspace(problem, forward)
            y = _onto_halfspace(forward, cut.normal, cut.excess)
        else:
            y = self._projection(problem.frame.unflatten(forward)).reshape(x.shape)
        second = x - length * problem.operator(y)
        self._next = _onto_halfspace(second, forward - y, dot(forward - y, second - y))
        return Proposal(y), memory

    def step(self, x: Tensor, cut: Cut, boundary: ConstraintCut) -> Tensor:
        return self._next


def _onto_halfspace(x: Tensor, normal: Tensor, excess: Tensor) -> Tensor:
    return x - ratio(excess.clamp(min=0), dot(normal, normal))[:, None] * normal


def _run(
    method: _Extragradient,
    operator: Any,
    constraint: Any,
    x0: Any,
    slater: Any,
    options: dict[str, Any],
) -> Result:
    for name in options.keys() & {"oracle", "nearest", "equality", "inner_product"}:
        raise TypeError(f"The baselines do not take {name!r}. Use torchfspa.solve for it.")
    warm_start = options.pop("warm_start", None)
    checked = checked_options(options | {"oracle": method, "nearest": False})
    return solve_with(
        Statement(operator, constraint, slater), x0, checked, warm_start, step=method.step
    )
