"""The Newton engines that suit a structure, from the fastest to the most general."""

from dataclasses import dataclass, replace
from functools import cached_property

from .._kinks.sets import NORM
from .._kkt_systems.sparse_lu import TooMuchFill
from .._linalg.precision import widest_dtype
from .._linalg.time_limit import WouldOverrun, require_time
from .._problem.calls import offered
from .._problem.convex import ConvexFunction
from .._problem.costs import Costs
from .._problem.jacobians import Form
from .._problem.node_matrices import NotSparse
from .._problem.structure import Structure
from .attempt import Attempt
from .engine import Engine
from .lifting import Lifting

DOES_NOT_FIT = (NotSparse, TooMuchFill, WouldOverrun)
_SMOOTHING = 2  # the method of multipliers takes about this many times as long as Newton's


@dataclass(frozen=True)
class Choice:
    """A Newton method: the form of its matrices, and what it does about kinks."""

    form: Form
    lifts: bool = False  # they become rows
    smooths: bool = False  # the method of multipliers smooths them, and the constraints too

    @property
    def is_exact(self) -> bool:
        """It factorises the true equations, so it can tell weak curvature from none."""
        return self.form is not Form.IMPLICIT and not self.smooths


class Engines:
    def __init__(self, attempt: Attempt, structure: Structure) -> None:
        self._attempt, self._structure = attempt, structure
        self._costs = Costs.of(structure, attempt.problem.start)
        self._built: dict[Choice, Engine] = {}
        self._unfit: set[Choice] = set()

    @cached_property
    def choices(self) -> list[Choice]:
        """In the order to try them."""
        structure, dense = self._structure, self._attempt.dense
        forms = self._costs.forms(dense)
        if not structure.is_differentiable:  # finite differences give only dense Jacobians
            forms = [] if Form.IMPLICIT in forms else [Form.DENSE]
        smoothing = [Choice(form, smooths=True) for form in forms]
        if structure.kinks <= {NORM} and not structure.has_prox:
            return [*map(Choice, forms), *smoothing]
        if dense is False or not structure.is_differentiable or self._lifting is None:
            return smoothing
        lifted_forms = self._costs_of(lifts=True).forms()
        lifted = [Choice(form, lifts=True) for form in lifted_forms if form is not Form.IMPLICIT]
        last = lifted[-1]
        if last.form is Form.DENSE and self.seconds(last) > self.seconds(smoothing[-1]):
            # Smoothing is then the quicker way to a solution, and lifting to the nearest of many.
            return [*lifted[:-1], *smoothing, last]
        return [*lifted, *smoothing]

    def _costs_of(self, lifts: bool) -> Costs:
        if not lifts or self._lifting is None:
            return self._costs
        extra = self._lifting.size - self._costs.n
        return replace(self._costs, n=self._lifting.size, rows=self._costs.rows + 2 * extra)

    def seconds(self, choice: Choice) -> float:
        return self._costs_of(choice.lifts).newton(choice.form) * _SMOOTHING**choice.smooths

    def is_useful(self, choice: Choice) -> bool:
        """The forms after the sparse one stand in for it only where it does not fit."""
        if Choice(choice.form, choice.lifts) in self._unfit:
            return False
        sparse = replace(choice, form=Form.SPARSE)
        has_sparse_twin = (
            sparse in self.choices and Choice(Form.SPARSE, choice.lifts) not in self._unfit
        )
        return choice == sparse or not has_sparse_twin

    def has_exact_after(self, choice: Choice) -> bool:
        later = self.choices[self.choices.index(choice) + 1 :]
        return any(one.is_exact and self.is_useful(one) for one in later)

    @property
    def last_exact(self) -> Engine | None:
        """The last exact method that fitted the problem. No other form is needed after one."""
        fitted = [one for one in self._built if one.is_exact and self.is_useful(one)]
        return self._built[fitted[-1]] if fitted else None

    def engine(self, choice: Choice) -> Engine:
        if choice not in self._built:
            if choice.form is Form.DENSE:
                require_time(self._costs_of(choice.lifts).dense_step)
            lifting = self._lifting if choice.lifts else None
            self._built[choice] = Engine(
                self._attempt, self._structure, choice.form, lifting, choice.smooths
            )
        return self._built[choice]

    def discard(self, choice: Choice, error: Exception) -> None:
        problem = self._attempt.problem
        self._unfit.add(Choice(choice.form, choice.lifts))
        problem.models = {
            key: model for key, model in problem.models.items() if key[0] is not choice.form
        }
        if not isinstance(error, NotSparse):
            problem.notes.append(f"{error} Iterative linear solves were used instead.")

    @cached_property
    def _lifting(self) -> Lifting | None:
        problem, structure = self._attempt.problem, self._structure
        if not all(kind.epigraph or kind is NORM for kind in structure.kinks):
            return None
        proxes = {}
        for part in problem.parts.proxes:
            if (potential := offered(part.function, "potential")) is None:
                return None
            name = f"{part.name} potential"
            function = ConvexFunction(
                potential, part.args, problem.frame, name, problem.start, False
            )
            if not function.kinks or not all(kind.epigraph for kind in function.kinks.values()):
                return None
            proxes[part.name] = function.pieces
        potentials = [function.pieces for function in problem.parts.potentials]
        x = problem.start.to(widest_dtype(problem.start.device))
        return Lifting(structure, potentials, proxes, x)
