"""The Newton engines that suit a structure, from the fastest to the most general."""

from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from .._kinks.arguments import Treatable
from .._kkt_systems.sparse_lu import TooMuchFill
from .._linalg.precision import widest_dtype
from .._linalg.time_limit import require_time
from .._problem.convex import ConvexFunction
from .._problem.costs import Costs
from .._problem.jacobians import FEW_ROWS, Form
from .._problem.node_matrices import NotSparse
from .._problem.offers import offered
from .._problem.structure import Structure
from .attempt import Attempt
from .cones.null_space import free_variables
from .engine import Engine
from .epigraphs import has_cones, is_tower
from .lifting import Lifting

DOES_NOT_FIT = (NotSparse, TooMuchFill)
_SMOOTHING = 2  # the method of multipliers takes about this many times as long as Newton's


class Handling(Enum):
    """What a Newton method does about kinks."""

    CONES = auto()  # norms and largest eigenvalues become cones, and polyhedral kinks rows
    ROWS = auto()  # any polyhedral kinks become rows; a norm stays, as it is smooth off its tip
    SMOOTHED = auto()  # by the method of multipliers, along with the constraints


class Choice(NamedTuple):
    form: Form
    handling: Handling

    @property
    def smooths(self) -> bool:
        return self.handling is Handling.SMOOTHED

    @property
    def is_exact(self) -> bool:
        """It factorises the true equations, so it can tell weak curvature from none."""
        return self.form is not Form.IMPLICIT and not self.smooths


class Engines:
    """It builds each engine when the plan first asks for it."""

    def __init__(self, attempt: Attempt, structure: Structure) -> None:
        self._attempt, self._structure = attempt, structure
        self._costs = Costs.of(structure, attempt.problem.start)
        self._built: dict[Choice, Engine] = {}
        self._unfit: set[Choice] = set()
        self._liftings: dict[Handling, Lifting] = {}

    @cached_property
    def choices(self) -> list[Choice]:
        """In the order to try them."""
        every = [Choice(form, handling) for handling in Handling for form in self._forms(handling)]
        # Where smoothing is the quicker way to a solution, lifting still is to the nearest of many.
        slow = [choice for choice in every if self._is_slow_lifting(choice, every)]
        return [*(choice for choice in every if choice not in slow), *slow]

    def _is_slow_lifting(self, choice: Choice, every: list[Choice]) -> bool:
        if choice.smooths:
            return False
        if any(map(is_tower, self._structure.kinks)) and Handling.CONES in self._liftings:
            # Each entry of a p-norm gets several cones, which a long one cannot afford.
            lifted = (self.seconds(one) for one in every if one.handling is Handling.CONES)
            smoothed = min(self.seconds(one) for one in every if one.smooths)
            if min(lifted, default=0) > _SMOOTHING * smoothed:
                return True
        is_dense_lifting = choice.form is Form.DENSE and choice.handling in self._liftings
        return is_dense_lifting and self.seconds(choice) > self.seconds(every[-1])

    def _forms(self, handling: Handling) -> list[Form]:
        """Those in which the handling applies. It lifts the kinks, if that is needed."""
        structure, dense = self._structure, self._attempt.dense
        curved = {kind for kind in structure.kinks if not kind.is_polyhedral}
        has_polyhedral = structure.has_prox or curved != structure.kinks
        if handling is Handling.CONES and not (curved and all(map(has_cones, curved))):
            return []
        if handling is Handling.ROWS and not all(kind.is_smooth_off_tip for kind in curved):
            return []
        if handling is Handling.SMOOTHED or (handling is Handling.ROWS and not has_polyhedral):
            forms = self._costs.forms(dense)
            if structure.is_differentiable:
                return forms
            return [] if Form.IMPLICIT in forms else [Form.DENSE]  # differences fill a matrix

        if dense is False or not structure.is_differentiable or self._prox_potentials is None:
            return []
        problem = self._attempt.problem
        potentials = [function.pieces for function in problem.parts.potentials]
        x, with_cones = (
            problem.start.to(widest_dtype(problem.start.device)),
            handling is Handling.CONES,
        )
        lifting = Lifting(structure, potentials, self._prox_potentials, x, with_cones)
        self._liftings[handling] = lifting
        # The rows of a cone all get each other's entries.
        is_full = any(block.cone.size > FEW_ROWS for block in lifting.cones.blocks)
        allowed = (Form.DENSE,) if is_full else (Form.DENSE, Form.SPARSE)
        return [form for form in self._costs_of(handling).forms() if form in allowed]

    @cached_property
    def _prox_potentials(self) -> dict[str, Treatable] | None:
        """The function behind each prox, or None unless all are known and polyhedral."""
        problem, found = self._attempt.problem, dict[str, Treatable]()
        for part in problem.parts.proxes:
            if (potential := offered(part.function, "potential")) is None:
                return None
            name = f"{part.name} potential"
            function = ConvexFunction(
                potential, part.args, problem.frame, name, problem.start, False
            )
            if not function.kinks or not all(
                kind.is_polyhedral for kind in function.kinks.values()
            ):
                return None
            found[part.name] = function.pieces
        return found

    def _costs_of(self, handling: Handling) -> Costs:
        if (lifting := self._liftings.get(handling)) is None:
            return self._costs
        n, rows = lifting.size, lifting.kink_rows.stop
        equalities = self._structure.row_count - self._structure.inequalities
        if lifting.cones and (free := free_variables(n, equalities)) < n:
            return replace(self._costs, n=free, rows=rows)
        return replace(self._costs, n=n, rows=rows + equalities)

    def seconds(self, choice: Choice) -> float:
        return self._costs_of(choice.handling).newton(choice.form) * _SMOOTHING**choice.smooths

    def is_useful(self, choice: Choice) -> bool:
        """The forms after the sparse one stand in for it only where it does not fit."""
        sparse = Choice(Form.SPARSE, choice.handling)
        has_sparse_twin = sparse in self.choices and sparse not in self._unfit
        return choice not in self._unfit and (choice == sparse or not has_sparse_twin)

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
                require_time(self._costs_of(choice.handling).dense_step)
            lifting = self._liftings.get(choice.handling)
            self._built[choice] = Engine(
                self._attempt, self._structure, choice.form, lifting, choice.smooths
            )
        return self._built[choice]

    def discard(self, choice: Choice, error: Exception) -> None:
        """The choice did not fit, and neither will any other with the same matrices."""
        problem, lifting = self._attempt.problem, self._liftings.get(choice.handling)
        alike = (one for one in Handling if self._liftings.get(one) is lifting)
        self._unfit.update(Choice(choice.form, handling) for handling in alike)
        if not isinstance(error, NotSparse):
            problem.findings.notes.append(f"{error} Iterative linear solves were used instead.")
