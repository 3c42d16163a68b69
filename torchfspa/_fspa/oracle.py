"""The interface between the loop and an oracle."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .._kinks.treatments import Selection
from .._kkt_systems.system import SolverOnFace
from .._linalg.vectors import choose_fields
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.products import TrueProducts


@dataclass
class KKTPoint:
    """A solution for T + pull (x - x0) with its active set, of which a gradient can be taken."""

    x: Tensor
    weights: Tensor
    equality_weights: Tensor
    held: Tensor  # (batch, m)
    pull: Tensor  # (batch, 1)
    selection: Selection

    def where(self, mask: Tensor, other: "KKTPoint") -> "KKTPoint":
        return choose_fields(mask, self, other)

    def to(self, dtype: torch.dtype) -> "KKTPoint":
        if self.x.dtype == dtype:
            return self
        names = ("x", "weights", "equality_weights", "pull")
        cast = {name: getattr(self, name).to(dtype) for name in names}
        return replace(self, **cast, selection=self.selection.map(lambda part: part.to(dtype)))


# Points on the way to the nearest solution, for the instances with a pull above zero.
Path = tuple[KKTPoint, ...]
# Their pulls, as multiples of the first, and the weights that cancel terms in pull and 1 / pull.
PATH_RULE = ((1, -2), (2, 5), (4, -2))
PATH_RULE_ERROR = 14  # times the term in the pull's square, which the rule leaves


def merge_paths(mask: Tensor, new: Path, old: Path) -> Path:
    if new and old:
        return tuple(one.where(mask, other) for one, other in zip(new, old, strict=True))
    kept = mask if new else ~mask
    return tuple(replace(point, pull=point.pull * kept[:, None]) for point in new or old)


@dataclass(frozen=True)
class Linearisation:
    """What a method has worked out about the derivatives, for the gradient to use again."""

    model: Model | None = None  # with the constant matrices that it has formed
    solver: SolverOnFace | None = None  # of the linear system, if the method ends with one
    step_length: Tensor | None = None  # if first-order steps alone solved every instance
    products: TrueProducts | None = None  # of the operator at the point

    def after(self, earlier: "Linearisation") -> "Linearisation":
        length = None if earlier.step_length is None else self.step_length
        return replace(self, model=self.model or earlier.model, step_length=length)


@dataclass
class Finish:
    """What an oracle adds when it has solved the KKT conditions on an active set."""

    equality_weights: Tensor
    held: Callable[[], Tensor]  # (batch, m): the active set, some of it perhaps with zero weight
    is_nearest: Tensor  # per instance: the only solution, or the one nearest to x0
    is_unique: Tensor
    may_move: bool = True  # False leaves a violation of rounding size uncorrected
    path: Path = ()
    unrounded: Callable[[], KKTPoint] | None = None  # if it was found in a wider type
    linearisation: Linearisation = Linearisation()
    problem: Problem | None = None  # as the oracle has come to read it


@dataclass
class WarmStart:
    y: Tensor
    weights: Tensor
    equality_weights: Tensor
    duals: dict[str, Tensor] = field(default_factory=dict)
    slater: Tensor | None = None


@dataclass
class Proposal:
    """Trial points. They need not be feasible, and no choice can make the verdict wrong.

    Attributes:
        points: (batch, n), or (candidates, batch, n), of which the deepest cut wins.
        weights: Multipliers (..., m) for the pieces at each point, folded into its cut.
        mixture: Convex weights (candidates, batch). The cuts are then combined, not compared.
        gap_bound: An upper bound (batch,) on the Minty gap at the iterate, for the log.
        selection: For the built-in oracles. Leave it out.
        finish: For the built-in oracles. Leave it out.
    """

    points: Tensor
    weights: Tensor | None = None
    mixture: Tensor | None = None
    gap_bound: Tensor | None = None
    selection: Selection | None = None  # this and the next are for the built-in oracles
    finish: Finish | None = None


class StepLog(Protocol):
    """Where the built-in oracles count and time their steps."""

    def timing(self, stage: str) -> AbstractContextManager[None]: ...
    def took(
        self, method: str, current: Callable[[], Proposal] | None = None, **more: Tensor | float
    ) -> None: ...


@dataclass
class Iterate:
    """What the loop tells an oracle. Tensors have one flat batch dimension.

    Attributes:
        k: The iteration, from 0.
        x: The iterate, which may be infeasible.
        y: The last corrected trial point; at first the warm start or the Slater point.
        weights: The multipliers at y, or None at a cold start.
        residual: The KKT residual at y.
        winner: Which of the last candidates gave y, if there were several.
        running: Which instances still need trial points.
        tol: The bound on the residual.
        nearest: Whether the solution nearest to x0 is wanted.
        report: Takes figures of the oracle's inner progress, by keyword, for the log.
    """

    k: int
    x: Tensor
    y: Tensor
    weights: Tensor | None
    residual: Tensor
    winner: Tensor | None
    running: Tensor
    tol: float
    nearest: bool
    report: Callable[..., None]
    deadline: float  # this and the rest are for the built-in oracles
    warm: WarmStart | None
    steps: StepLog

    def out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline


class Oracle(ABC):
    """Proposes trial points. The loop corrects them, cuts, projects and judges.

    Attributes:
        max_iter: The default iteration limit.
        patience: The default number of iterations without progress that count as a stall.
        keep: How many cuts the loop keeps from one iteration to the next.
    """

    max_iter: int = 1000
    patience: int = 200
    keep: int = 0
    _starts_feasible = True  # the Slater point is found first, and x0 is moved onto the equalities

    def init(self, problem: Problem, state: Iterate) -> Any:
        """The memory that the first `propose` receives.

        Args:
            problem: The problem, on flat vectors.
            state: The loop's state before its first iteration.
        """
        return None

    @abstractmethod
    def propose(self, problem: Problem, state: Iterate, memory: Any) -> tuple[Proposal, Any]:
        """Trial points for `state.x`, and the memory for the next call.

        Args:
            problem: The problem, on flat vectors.
            state: The loop's state in this iteration.
            memory: What `init`, or the last call of this method, returned.
        """
