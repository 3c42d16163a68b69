"""Batches of textbook convex models, written in plain torch, against cvxpylayers."""

import argparse

import cvxpy as cp
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

import torchfspa as fspa

from .cones import peers
from .harness import GUARDS, Race, races
from .instances import draw

BATCH = 64


def huber_lasso(m: int = 60, n: int = 25) -> Race:
    A, b = draw(m, n) / m**0.5, draw(BATCH, m, seed=1).requires_grad_()
    x, data = cp.Variable(n), cp.Parameter(m)
    objective = cp.sum(cp.huber(A.numpy() @ x - data)) / 2 + 0.3 * cp.norm1(x)

    def cost(x: Tensor) -> Tensor:
        return huber_loss(x @ A.T, b, reduction="none").sum(-1) + 0.3 * x.abs().sum(-1)

    return Race(
        lambda: fspa.minimize(cost, None, b.new_zeros(BATCH, n), **GUARDS).x,
        peers(cp.Problem(cp.Minimize(objective)), x, b),
        [b],
        tol=1e-2,
    )


def portfolio(n: int = 30) -> Race:
    factors, returns = draw(n, n) / n**0.5, (0.1 * draw(BATCH, n, seed=1)).requires_grad_()
    x, mean = cp.Variable(n), cp.Parameter(n)
    objective = cp.norm2(factors.numpy() @ x) - mean @ x
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1])

    def cost(x: Tensor) -> Tensor:
        return (x @ factors.T).norm(dim=-1) - (returns * x).sum(-1)

    return Race(
        lambda: fspa.minimize(cost, fspa.Simplex(), torch.zeros_like(returns), **GUARDS).x,
        peers(problem, x, returns),
        [returns],
        tol=1e-2,
    )


def water_filling(n: int = 30) -> Race:
    noise = (0.05 * draw(BATCH, n).exp()).requires_grad_()
    x, floor = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(floor + x))), [x >= 0, cp.sum(x) == 1])

    def cost(x: Tensor) -> Tensor:
        return -(noise + x).log().sum(-1)

    return Race(
        lambda: fspa.minimize(cost, fspa.Simplex(), torch.zeros_like(noise), **GUARDS).x,
        peers(problem, x, noise),
        [noise],
        tol=1e-2,
    )


def main(options: argparse.Namespace) -> bool:
    rows = {
        "64 Huber regressions with an l1 penalty, 60 x 25": huber_lasso,
        "64 portfolios with a standard deviation as risk, n = 30": portfolio,
        "64 water-filling problems, n = 30": water_filling,
    }
    return races("Convex models", rows, options)
