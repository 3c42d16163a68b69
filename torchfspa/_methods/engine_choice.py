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
from .cones.null_space import free_variables
from .engine import Engine
from .lifting import CONES, Lifting

DOES_NOT_FIT = (NotSparse, TooMuchFill, WouldOverrun)
_SMOOTHING = 2  # the method of multipliers takes about this many times as long as Newton's
_SMALL_CONE = 32  # rows; they all get each other's entries, which a larger one would make dense


@dataclass(frozen=True)
class Choice:
    """A Newton method: the form of its matrices, and what it does about kinks."""

    form: Form
    lifts: bool = False  # they become rows
    smooths: bool = False  # the method of multipliers smooths them, and the constraints too
    has_cones: bool = False  # norms and largest eigenvalues become cones, and the others rows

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
        self._liftings: dict[bool, Lifting | None] = {}  # by whether it has cones

    @cached_property
    def choices(self) -> list[Choice]:
        """In the order to try them."""
        structure, dense = self._structure, self._attempt.dense
        forms = self._costs.forms(dense)
        if not structure.is_differentiable:  # finite differences give only dense Jacobians
            forms = [] if Form.IMPLICIT in forms else [Form.DENSE]
        smoothing = [Choice(form, smooths=True) for form in forms]
        if structure.kinks <= {NORM} and not structure.has_prox:
            return [*self._factorising(has_cones=True), *map(Choice, forms), *smoothing]
        lifted = [*self._factorising(has_cones=True), *self._factorising(lifts=True)]
        # Where smoothing is the quicker way to a solution, lifting still is to the nearest of many.
        slow = [
            choice
            for choice in lifted
            if choice.form is Form.DENSE and self.seconds(choice) > self.seconds(smoothing[-1])
        ]
        return [*(choice for choice in lifted if choice not in slow), *smoothing, *slow]

    def _factorising(self, lifts: bool = False, has_cones: bool = False) -> list[Choice]:
        """The lifted methods of one kind, in each form that applies."""
        choice = Choice(Form.DENSE, lifts, has_cones=has_cones)
        if self._attempt.dense is False or not self._structure.is_differentiable:
            return []
        if (lifting := self._lifting(choice)) is None:
            return []
        forms = [form for form in self._costs_of(choice).forms() if form is not Form.IMPLICIT]
        if any(block.cone.size > _SMALL_CONE for block in lifting.cones.blocks):
            forms = [form for form in forms if form is not Form.SPARSE]
        return [replace(choice, form=form) for form in forms]

    def _costs_of(self, choice: Choice) -> Costs:
        if (lifting := self._lifting(choice)) is None:
            return self._costs
        n, rows = lifting.size, lifting.kink_rows.stop
        equalities = self._structure.row_count - self._structure.inequalities
        if choice.has_cones and (free := free_variables(n, equalities)) < n:
            return replace(self._costs, n=free, rows=rows)
        return replace(self._costs, n=n, rows=rows + equalities)

    def seconds(self, choice: Choice) -> float:
        return self._costs_of(choice).newton(choice.form) * _SMOOTHING**choice.smooths

    def is_useful(self, choice: Choice) -> bool:
        """The forms after the sparse one stand in for it only where it does not fit."""
        if replace(choice, smooths=False) in self._unfit:
            return False
        sparse = replace(choice, form=Form.SPARSE)
        has_sparse_twin = (
            sparse in self.choices and replace(sparse, smooths=False) not in self._unfit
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
                require_time(self._costs_of(choice).dense_step)
            self._built[choice] = Engine(
                self._attempt, self._structure, choice.form, self._lifting(choice), choice.smooths
            )
        return self._built[choice]

    def discard(self, choice: Choice, error: Exception) -> None:
        problem = self._attempt.problem
        self._unfit.add(replace(choice, smooths=False))
        problem.models = {
            key: model for key, model in problem.models.items() if key[0] is not choice.form
        }
        if not isinstance(error, NotSparse):
            problem.notes.append(f"{error} Iterative linear solves were used instead.")

    def _lifting(self, choice: Choice) -> Lifting | None:
        if not (choice.lifts or choice.has_cones):
            return None
        if choice.has_cones not in self._liftings:
            self._liftings[choice.has_cones] = self._lift(choice.has_cones)
        return self._liftings[choice.has_cones]

    def _lift(self, with_cones: bool) -> Lifting | None:
        """Without cones a 2-norm may stay as it is, since it is smooth off its tip."""
        problem, structure = self._attempt.problem, self._structure
        curved = {kind for kind in structure.kinks if not kind.epigraph}
        if not curved <= (CONES.keys() if with_cones else {NORM}) or (with_cones and not curved):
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
        return Lifting(structure, potentials, proxes, x, with_cones)
