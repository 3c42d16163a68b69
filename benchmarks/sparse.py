"""Sparse problems, against sparse solvers. Every side's time includes its set-up."""

import argparse

import cvxpy as cp
import highspy
import numpy as np
import piqp
import torch
from scipy import sparse
from torch import Tensor

import torchfspa as fspa

from .harness import GUARDS, Race, races
from .instances import F64, grid_incidence, transport


def _linear_programs(costs: Tensor, rows: sparse.csr_matrix, values: Tensor) -> Race:
    """Minimise each row of costs over x >= 0 with rows x = values."""
    n, b = rows.shape[1], values.numpy()

    def highs(solver: str) -> Tensor:
        model, answers = highspy.Highs(), []
        model.setOptionValue("output_flag", False)
        model.setOptionValue("solver", solver)
        model.addVars(n, np.zeros(n), np.full(n, np.inf))
        model.addRows(len(b), b, b, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        for cost in costs.numpy():  # the simplex method starts each from the last one's basis
            model.changeColsCost(n, np.arange(n, dtype=np.int32), cost)
            model.run()
            answers.append(model.getSolution().col_value)
        return torch.tensor(np.array(answers))

    def ours() -> Tensor:
        return fspa.solve(
            lambda x: costs + 0 * x, fspa.Box(0.0), 0 * costs, equality=(rows, values), **GUARDS
        ).x

    peers = {"HiGHS, simplex": lambda: highs("simplex")}
    return Race(ours, peers | {"HiGHS, interior point": lambda: highs("ipm")})


def optimal_transport() -> Race:
    cost, rows, masses = transport(100)
    return _linear_programs(cost[None], rows, masses)


def shortest_paths(side: int = 12) -> Race:
    incidence, balance = grid_incidence(side), torch.zeros(side**2, dtype=F64)
    balance[0], balance[-1] = -1, 1
    costs = np.random.default_rng(0).uniform(0.5, 1.5, (32, incidence.shape[1]))
    return _linear_programs(torch.tensor(costs), incidence, balance)


def predictive_control(steps: int = 200, states: int = 10, controls: int = 3) -> Race:
    """Bring an undamped system to rest from far away, with controls that saturate."""
    r = np.random.default_rng(0)
    turn, push = np.linalg.qr(r.normal(size=(states, states)))[0], r.normal(size=(states, controls))
    dynamics = sparse.eye(steps * states) - sparse.kron(sparse.eye(steps, k=-1), turn)
    E = sparse.hstack([dynamics, -sparse.kron(sparse.eye(steps), 0.1 * push)]).tocsc()
    e = np.r_[5 * r.normal(size=states), np.zeros((steps - 1) * states)]
    upper = np.r_[np.full(steps * states, np.inf), np.ones(steps * controls)]
    weights = np.r_[np.ones(steps * states), np.full(steps * controls, 0.1)]
    P, w, top = sparse.diags(weights, format="csc"), torch.tensor(weights), torch.tensor(upper)

    def peer() -> Tensor:
        solver = piqp.SparseSolver()
        solver.setup(P, 0 * weights, E, e, x_l=-upper, x_u=upper)
        solver.solve()
        return torch.tensor(solver.result.x)

    def ours() -> Tensor:
        return fspa.solve(lambda x: w * x, fspa.Box(-top, top), 0 * w, equality=(E, e), **GUARDS).x

    return Race(ours, {"PIQP": peer})


def traffic(side: int = 7, origins: int = 20) -> Race:
    """A flow for each origin and link. Only the links' totals are unique, so those are compared."""
    r, incidence = np.random.default_rng(0), grid_incidence(side)
    nodes, links = incidence.shape
    starts = r.choice(nodes, origins, replace=False)
    free_time, capacity = r.uniform(2, 8, links), r.uniform(3, 9, links)
    balance = r.uniform(0.05, 0.4, (origins, nodes))
    balance[range(origins), starts] -= balance.sum(1)
    rows = sparse.kron(sparse.eye(origins), incidence).tocsr()
    free, most = torch.tensor(free_time), torch.tensor(capacity)

    def times(x: Tensor) -> Tensor:
        return (free * (1 + 0.15 * (x.view(origins, links).sum(0) / most) ** 4)).repeat(origins)

    def ours() -> Tensor:
        x0, equality = torch.zeros(origins * links, dtype=F64), (rows, balance.ravel())
        flows = fspa.solve(times, fspa.Box(0.0), x0, equality=equality, nearest=False, **GUARDS).x
        return flows.view(origins, links).sum(0)

    flows = cp.Variable((origins, links), nonneg=True)
    load = cp.sum(flows, axis=0) / capacity
    beckmann = (free_time * capacity) @ (load + 0.03 * cp.power(load, 5))
    problem = cp.Problem(cp.Minimize(beckmann), [flows @ incidence.T == balance])
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})

    def peer() -> Tensor:
        problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
        return torch.tensor(flows.value.sum(0))

    return Race(ours, {"Clarabel": peer}, tol=1e-3)


def main(options: argparse.Namespace) -> bool:
    rows = {
        "Transport, 100 x 100": optimal_transport,
        "32 shortest paths on a 12 x 12 grid": shortest_paths,
        "Predictive control over 200 steps": predictive_control,
        "Traffic from 20 origins on a 7 x 7 grid, any solution": traffic,
    }
    return races("Sparse problems", rows, options)
