"""Quadratic and semidefinite constraints, against cvxpylayers."""

import argparse
from functools import partial

import cvxpy as cp
import moreau
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import torchfspa as fspa

from .harness import GUARDS, Race, Side, races
from .instances import draw, qp_data


def peers(problem: cp.Problem, x: cp.Variable, value: Tensor) -> dict[str, Side]:
    tight = moreau.IPMSettings(tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    settings = {"SCS": ("DIFFCP", {"eps": 1e-8})}
    if not x.is_symmetric():
        settings["Moreau"] = ("MOREAU", {"ipm_settings": tight})
    layers = {
        name: CvxpyLayer(problem, problem.parameters(), [x], solver=solver, solver_args=arguments)
        for name, (solver, arguments) in settings.items()
    }
    return {f"cvxpylayers with {name}": lambda f=f: f(value)[0] for name, f in layers.items()}


def quadratic_constraints(n: int = 50, m: int = 20, rank: int = 10) -> Race:
    M, q, a, b = qp_data(n, m)
    factors, b = draw(m, rank, n, seed=4) / n**0.5, -1 - b
    x, cost = cp.Variable(n), cp.Parameter(n)
    pieces = [
        cp.sum_squares(F @ x) / 2 + row @ x + c <= 0
        for F, row, c in zip(factors.numpy(), a.numpy(), b.numpy(), strict=True)
    ]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, M.numpy()) / 2 + cost @ x), pieces)
    layer = fspa.FSPALayer(fspa.Affine(M), fspa.Quadratics(a, b, factor=factors), **GUARDS)
    return Race(lambda: layer(torch.zeros_like(q), q), peers(problem, x, q), [q], tol=1e-2)


def correlation_matrices(batch: int, n: int) -> Race:
    noise = draw(batch, n, n) / 3
    G = (noise + noise.mT).requires_grad_()
    X, given = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    # Expanding the square leaves a quadratic objective, which is cheaper than one more cone.
    objective = cp.Minimize(cp.sum_squares(X) / 2 - cp.sum(cp.multiply(given, X)))
    problem = cp.Problem(objective, [X >> 0, cp.diag(X) == 1])

    def ours() -> Tensor:
        return fspa.project(
            (G + G.mT) / 2,  # as the peer's symmetric variable implies
            fspa.PSDCone(),
            equality=lambda X: X.diagonal(0, -2, -1) - 1,
            batch_dims=1,
            **GUARDS,
        ).x

    return Race(ours, peers(problem, X, G), [G], tol=1e-2)


def main(options: argparse.Namespace) -> bool:
    rows = {
        "128 QPs with 20 quadratic constraints, n = 50": quadratic_constraints,
        "16 nearest correlation matrices, 10 x 10": partial(correlation_matrices, 16, 10),
        "4 nearest correlation matrices, 30 x 30": partial(correlation_matrices, 4, 30),
    }
    return races("Curved constraints", rows, options)
