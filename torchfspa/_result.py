"""What a solve returns, and how it reports failure."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from ._torch.internals import tree_map


class Status(IntEnum):
    """How one instance ended. `explain()` says what it means and what to try.

    Examples:
        >>> result = fspa.project(torch.zeros(1), fspa.Box(1.0, 0.0), on_failure="ignore")
        >>> fspa.Status(int(result.status)).name
        'INFEASIBLE'
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    INFEASIBLE = 3
    NOT_FINITE = 4
    DIVERGED = 5
    NOT_MONOTONE = 6
    NOT_CONVEX = 7
    NOT_DETERMINISTIC = 8
    NO_INTERIOR = 9
    TIME_LIMIT = 10
    STOPPED = 11

    def explain(self) -> str:
        """What this status means, and what to try."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "The KKT residual is at most tol.",
    Status.MAX_ITER: (
        "The iteration limit came before the tolerance. Raise max_iter, "
        "or use nearest=False if any solution will do."
    ),
    Status.STALLED: (
        "The residual stopped falling while above tol. Check that the operator is monotone and the "
        "functions convex, or raise tol. If the operator jumps, wrap it in Subdifferential or "
        "SetValued."
    ),
    Status.INFEASIBLE: (
        "No point satisfies the constraints. Check their signs (feasible means <= 0), the bounds, "
        "and that the equalities agree with each other."
    ),
    Status.NOT_FINITE: (
        "The operator or the constraint returned NaN or infinity at a feasible point. Check its "
        "inputs and weights, start inside its domain, and add constraints that keep x there."
    ),
    Status.DIVERGED: (
        "The operator keeps pushing along a feasible ray, so there is no solution. Bound the set, "
        "or regularise the operator with Tikhonov. ConvexGradient is bounded unless it is given a "
        "modulus above zero."
    ),
    Status.NOT_MONOTONE: (
        "The operator is not monotone: two feasible points have <T(a) - T(b), a - b> < 0. Check "
        "its sign, find such a pair with find_monotonicity_violation, or use a monotone network."
    ),
    Status.NOT_CONVEX: (
        "The constraint is not convex: a piece bends the wrong way. Check its sign, or "
        "describe the set with convex pieces."
    ),
    Status.NOT_DETERMINISTIC: (
        "The operator or the constraint gave two answers at one point. Turn off dropout with "
        ".eval(), and draw any noise before the solve."
    ),
    Status.NO_INTERIOR: (
        "The feasible set has no interior and the solve did not converge. Pass equalities, such as "
        "a pair of opposite inequalities or lower == upper, as equality=(A, b)."
    ),
    Status.TIME_LIMIT: "The time limit came first. Raise it, or pass this result as warm_start.",
    Status.STOPPED: "A callback stopped the solve. Pass this result as warm_start to go on.",
}


class ConvergenceWarning(RuntimeWarning):
    """Some instance, or the backward solve, missed its tolerance."""


class ConvergenceError(RuntimeError):
    """Raised in place of the warning by on_failure="raise".

    Args:
        message: What failed, and what to try.
        result: The outcome of the forward solve, kept as the attribute `result`. It is None if
            the backward solve failed.
    """

    def __init__(self, message: str, result: "Result | None" = None) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. Every tensor starts with x0's leading dimensions, except `history`.

    Attributes:
        x: The feasible point with the smallest residual. It carries the gradient, and its active
            bounds hold exactly. It is finite for a failed instance too.
        status: A `Status` code for each instance.
        residual: The scaled KKT residual at `x`.
        multipliers: One for each output of the constraint, in the user's units. A max that you
            took gets the sum over its pieces.
        equality_multipliers: One for each row of `equality`, then those of each `Simplex`.
        iterations: How many iterations each instance took.
        history: By name, the figures of each iteration, as (iterations, ...), with their
            iteration numbers under "k". It has at most 1,024 rows, thinned evenly.
        iterate: The last iterate of the main loop. It need not be feasible.
        gap_bound: An upper bound on the Minty gap at `x`, given a diameter; otherwise None.
        distance_bound: An upper bound on the distance to the solution, given a modulus.
        notes: What the solver saw that may explain a failure.
        nearest: Per instance, whether `x` was shown to be the only or the nearest solution. It is
            None for an oracle that does not test this.
        steps: The methods that ran, each with its linear solver, and how many steps each took.
        seconds: Where the time went: the set-up, each method, the loop and the gradient's set-up.
        evaluations: How often the operator was evaluated on the batch, up to the verdict.

    Examples:
        >>> result = fspa.project(torch.tensor([[2.0], [0.5]]), fspa.Box(upper=1.0))
        >>> result.x.flatten(), result.multipliers.flatten()
        (tensor([1.0000, 0.5000]), tensor([1., 0.]))
        >>> result.explain()
        '2 of 2 instances converged.'
    """

    x: Any  # a tensor, unless x0 is a tuple or a dict
    status: Tensor
    residual: Tensor
    multipliers: Any
    equality_multipliers: Any
    iterations: Tensor
    history: dict[str, Tensor]
    iterate: Any
    gap_bound: Tensor | None = None
    distance_bound: Tensor | None = None
    notes: tuple[str, ...] = ()
    _warm: dict[str, Any] = field(default_factory=dict)  # hints only; any of them may be absent
    nearest: Tensor | None = None
    steps: Mapping[str, int] = field(default_factory=dict)
    seconds: Mapping[str, float] = field(default_factory=dict)
    evaluations: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"history": self.history}

    def _with(self, **changes: Any) -> "Result":
        """As `dataclasses.replace`, which would read the history."""
        other = object.__new__(Result)
        vars(other).update(vars(self), **changes)
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"steps": {}, "seconds": {}} | state)  # format 1 lacks these

    def _hints(self) -> tuple[Tensor, dict[str, Any]]:
        """For a warm start: the point with its variables in one dimension, and the rest."""
        return self._warm.get("point", self.x), self._warm

    @property
    def converged(self) -> Tensor:
        """For each instance, whether its status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def detach(self) -> "Result":
        """The same result without the autograd graph."""
        names = ("x", "multipliers", "equality_multipliers")
        return self._with(**{name: _detached(getattr(self, name)) for name in names})

    def explain(self) -> str:
        """Which instances failed, why, and what to try."""
        status, residual = self.status.flatten(), self.residual.flatten()
        lines = [f"{int(self.converged.sum())} of {len(status)} instances converged."]
        for code in status[status != 0].unique().tolist():
            failed = (status == code).nonzero()[:, 0]
            listed = ", ".join(map(str, failed[:5].tolist())) + (", ..." if len(failed) > 5 else "")
            lines.append(
                f"{Status(code).name} (instances {listed}; residual "
                f"{float(residual[failed].max()):.1e}): {Status(code).explain()}"
            )
            if code == Status.STALLED and residual.dtype != torch.float64:
                lines[-1] += " Solving in float64 often helps."
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        codes, counts = self.status.unique(return_counts=True)
        names = [Status(code).name for code in codes.tolist()]
        if self.status.dim():
            names = [f"{count} {name}" for count, name in zip(counts.tolist(), names, strict=True)]
        if not self.status.numel():
            return "Result(no instances)"
        shape = tree_map(lambda part: str(tuple(part.shape)), self.x)
        worst = "<=" if self.status.dim() else "="
        return (
            f"Result({', '.join(names)}, residual {worst} {float(self.residual.max()):.1e}, "
            f"iterations {worst} {int(self.iterations.max())}, x of shape {shape})"
        )


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else tree_map(Tensor.detach, value)


def _history(result: Result) -> dict[str, Tensor]:
    """A solve leaves a function in its place, since few callers read it."""
    if callable(stored := vars(result)["history"]):
        with torch.no_grad():
            stored = vars(result)["history"] = stored()
    return stored


Result.history = property(_history, lambda result, value: vars(result).update(history=value))  # type: ignore[assignment]


def empty_result(start: Tensor) -> Result:
    """For a batch of no instances."""
    numbers, none = start.new_zeros(start.shape[:-1]), start[..., :0]
    counts = numbers.long()
    return Result(start.clone(), counts, numbers, none, none, counts, {}, start.clone())
