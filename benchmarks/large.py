"""Single large problems against solvers for the whole problem, or for one projection."""

from collections.abc import Iterator

import cvxpy
import daqp
import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

import torchfspa as fspa
from torchfspa import problems

from .harness import Answer, Row, Side
from .reference import refined


def _ours(case: problems.Instance) -> Side:
    return Side(
        "torchfspa",
        lambda: (fspa.solve(case.operator, case.constraint, case.x0, slater=case.slater).x, None),
    )


def cournot(device: str) -> Iterator[Row]:
    case = problems.cournot()
    B, capacity, origin = case.data["B"], case.data["capacity"], torch.zeros_like(case.x0)
    M, q = (
        torch.func.jacrev(case.operator)(origin).contiguous().numpy(),
        case.operator(origin).numpy(),
    )
    upper = np.concatenate([np.full(len(q), 1e30), capacity.numpy()])
    lower = np.concatenate([np.zeros(len(q)), np.full(len(B), -1e30)])

    def peer() -> Answer:
        return torch.as_tensor(daqp.solve(M, q, B.numpy(), upper, lower, is_avi=True)[0]), None

    solution = refined(case.operator, lambda x: torch.cat([-x, B @ x - capacity]), peer()[0])[0]
    ours = _ours(problems.cournot(device=device))
    yield Row("Cournot, n = 900", "10 times", ours, [[Side("DAQP", peer)]], (solution, None))


def _projection(case: problems.Instance, point: Tensor) -> Tensor:
    """Onto the diagonal quadratics, by Newton's method on the dual."""
    D, a, b = (case.data[name] for name in "Dab")
    weights = torch.zeros_like(b)
    for _ in range(200):
        x = (point - weights @ a) / (1 + weights @ D)
        values, rows = case.constraint(x), D * x + a
        if torch.minimum(weights, -values).abs().max() < 1e-12:
            return x
        curvature = rows / (1 + weights @ D) @ rows.T
        root = torch.linalg.cholesky(curvature)
        weights = torch.as_tensor(
            nnls(root.T, torch.linalg.solve(root, values + curvature @ weights))[0]
        )
    raise RuntimeError("The reference projection did not converge.")


def max_quadratics(device: str) -> Iterator[Row]:
    case = problems.max_quadratics()
    D, a, b = (case.data[name].numpy() for name in "Dab")
    point = case.x0 - case.operator(case.x0)
    # Bounding each square once is far smaller than a cone for each piece.
    x, squares = cvxpy.Variable(len(point)), cvxpy.Variable(len(point))
    constraints = [cvxpy.square(x) <= squares, D @ squares / 2 + a @ x + b <= 0]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - point.numpy())), constraints)
    data, chain, inverse = problem.get_problem_data(cvxpy.CLARABEL, solver_opts={})

    def peer() -> Answer:
        problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
        return torch.as_tensor(x.value), None

    solution = case.slater
    for _ in range(400):
        solution, before = _projection(case, solution - 0.3 * case.operator(solution)), solution
        if (solution - before).norm() < 1e-11:
            break
    yield Row(
        "Max of quadratics, n = 5,000, m = 100",
        "30 times",
        _ours(problems.max_quadratics(device=device)),
        [[Side("Clarabel, one projection", peer)]],
        (solution, None),
        peer_reference=(_projection(case, point), None),
    )
