"""The Newton engines that suit a structure, from the fastest to the most general."""

from dataclasses import dataclass
from functools import cached_property, partial

from .._kinks.sets import NORM
from .._kkt_systems.sparse_lu import TooMuchFill
from .._linalg.precision import widest_dtype
from .._problem.calls import offered
from .._problem.convex import ConvexFunction
from .._problem.jacobians import Form
from .._problem.node_matrices import NotSparse
from .._problem.structure import Structure
from .attempt import Attempt
from .engine import Engine
from .form_choice import DENSE_FIRST, choose_forms
from .lifting import Lifting

DOES_NOT_FIT = (NotSparse, TooMuchFill)
_MOST_DENSE_LIFTED = 160  # variables; beyond this, smoothing the kinks is faster than lifting them
_MOST_LIFTED_WORK = 2**30  # instances times the cube of their variables, for the nearest solution


@dataclass(frozen=True)
class Choice:
    form: Form
    lifts: bool = False
    smooths: bool = False


_DENSE_LIFTED = Choice(Form.DENSE, lifts=True)


class Engines:
    def __init__(self, attempt: Attempt, structure: Structure) -> None:
        self._attempt, self._structure = attempt, structure
        self._built: dict[Choice, Engine] = {}
        self._unfit: set[Choice] = set()

    @cached_property
    def choices(self) -> list[Choice]:
        attempt, structure, x = self._attempt, self._structure, self._attempt.problem.start
        forms = choose_forms(x, x.shape[-1], structure.row_count, attempt.dense)
        if not structure.is_differentiable:  # finite differences give only dense Jacobians
            forms = [Form.DENSE] if x.shape[-1] <= DENSE_FIRST else []
        first: list[Choice] = []
        if structure.kinks <= {NORM} and not structure.has_prox:
            first = [Choice(form) for form in forms]
        elif (
            attempt.dense is not False
            and structure.is_differentiable
            and (lifting := self._lifting)
        ):
            first = [
                Choice(form, lifts=True)
                for form in choose_forms(x, lifting.size, lifting.size)
                if form is Form.SPARSE
                or (form is Form.DENSE and lifting.size <= _MOST_DENSE_LIFTED)
            ]
        return [*first, *(Choice(form, smooths=True) for form in forms)]

    def is_useful(self, choice: Choice) -> bool:
        """The forms after the sparse one stand in for it only where it does not fit."""
        sparse = Choice(Form.SPARSE, choice.lifts)
        if Choice(choice.form, choice.lifts) in self._unfit:
            return False
        is_tried = (
            sparse in self.choices
            or Choice(Form.SPARSE, smooths=choice.smooths)
            in self.choices[: 0 if choice.lifts else None]
        )
        return choice.form is Form.SPARSE or not is_tried or sparse in self._unfit

    def has_run(self, choice: Choice) -> bool:
        return choice in self._built

    def engine(self, choice: Choice) -> Engine:
        if choice not in self._built:
            lifting = self._lifting if choice.lifts else None
            # A factorisation tells weak curvature from none far better and faster than GMRES.
            defers = choice == Choice(Form.IMPLICIT) and Choice(Form.DENSE) in self.choices
            exact = partial(self.engine, _DENSE_LIFTED) if self._may_lift_later(choice) else None
            self._built[choice] = Engine(
                self._attempt, self._structure, choice.form, lifting, choice.smooths, defers, exact
            )
        return self._built[choice]

    def _may_lift_later(self, choice: Choice) -> bool:
        """Smoothing is the quicker way to a solution, and lifting to the nearest of many."""
        attempt, structure = self._attempt, self._structure
        if not choice.smooths or attempt.dense is False or not structure.is_differentiable:
            return False
        has_had_turn = any(
            not one.smooths and self.has_run(one) and one not in self._unfit for one in self.choices
        )
        if has_had_turn or (lifting := self._lifting) is None:
            return False
        return len(attempt.problem.start) * lifting.size**3 <= _MOST_LIFTED_WORK

    def discard(self, choice: Choice, error: Exception) -> None:
        problem = self._attempt.problem
        self._unfit.add(Choice(choice.form, choice.lifts))
        problem.models = {
            key: model for key, model in problem.models.items() if key[0] is not choice.form
        }
        if isinstance(error, TooMuchFill):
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
