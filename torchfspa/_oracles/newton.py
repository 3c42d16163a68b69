"""The default oracle: trial points that solve the KKT conditions, with their multipliers."""

from .._fspa.oracle import Iterate, Oracle, Proposal
from .._methods.attempt import Attempt
from .._problem.problem import Problem
from .plan import Plan


class NewtonOracle(Oracle):
    """The default for differentiable problems.

    It takes the cheapest method that fits the problem's structure, from a closed form to Newton
    steps. Where the solution is not unique, it proposes the limit of those for T + e (x - x0). An
    instance that the loop rejects goes on to the next method.

    Args:
        dense: True asks for Newton steps with dense factorisations, and False for GMRES.

    Examples:
        >>> oracle = fspa.NewtonOracle(dense=False)
        >>> fspa.solve(lambda x: x**3 + x - 2, None, torch.zeros(1), oracle=oracle).x
        tensor([1.])
    """

    max_iter = 100
    patience = 8
    _starts_feasible = False

    def __init__(self, dense: bool | None = None) -> None:
        self.dense = dense

    def init(self, problem: Problem, state: Iterate) -> Plan:
        if not problem.structure.is_differentiable or problem.parts.is_selection:
            raise ValueError(
                "NewtonOracle needs an operator that autograd can differentiate. Leave oracle out, "
                "or remove detach(), no_grad() and NumPy from the operator."
            )
        return Plan(Attempt(problem, state, self.dense))

    def propose(self, problem: Problem, state: Iterate, memory: Plan) -> tuple[Proposal, Plan]:
        return memory.propose(state.running), memory
