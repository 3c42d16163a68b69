"""Simplices, l1 balls and total variation: sets and kinks for which special code exists."""

import argparse

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer

import torchfspa as fspa

from .by_hand import fixed_point, onto_l1_ball, onto_simplex
from .harness import GUARDS, Race, races
from .instances import draw, qp_data


def sparsemax() -> Race:
    z = draw(256, 1000).float().requires_grad_()
    return Race(
        lambda: fspa.solve(lambda x: x - z, fspa.Simplex(), torch.zeros_like(z), **GUARDS).x,
        {"sorting": lambda: onto_simplex(z)},
        wrt=[z],
        tol=1e-2,
    )


def l1_ball(n: int = 50, radius: float = 3.0) -> Race:
    M, q, _, _ = qp_data(n, n)
    layer, zero = fspa.FSPALayer(fspa.Affine(M), fspa.L1Ball(radius), **GUARDS), torch.zeros_like(q)
    x, cost = cp.Variable(n), cp.Parameter(n)
    objective = cp.Minimize(cp.quad_form(x, M.numpy()) / 2 + cost @ x)
    peer = CvxpyLayer(cp.Problem(objective, [cp.norm1(x) <= radius]), [cost], [x], solver="MOREAU")
    step = 2 / float(torch.linalg.eigvalsh(M)[[0, -1]].sum())
    peers = {
        "a fixed-point loop": lambda: fixed_point(
            lambda x: onto_l1_ball(x - step * (x @ M + q), radius), zero
        ),
        "cvxpylayers with Moreau": lambda: peer(q)[0],
    }
    return Race(lambda: layer(zero, q), peers, wrt=[q], tol=1e-2)


def total_variation(n: int = 500) -> Race:
    y = (draw(4, 10).repeat_interleave(n // 10, -1) + 0.2 * draw(4, n, seed=1)).requires_grad_()
    x, signal = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + cp.tv(x)))
    scs, moreau = (CvxpyLayer(problem, [signal], [x], solver=s) for s in ("DIFFCP", "MOREAU"))
    kinks = fspa.Subdifferential(lambda x: 0.5 * x.diff().abs().sum(-1))
    operator = fspa.Sum(lambda x: x - y, kinks)
    peers = {
        "cvxpylayers with SCS": lambda: scs(y, solver_args={"eps": 1e-9})[0],
        "cvxpylayers with Moreau": lambda: moreau(y)[0],
    }
    return Race(lambda: fspa.solve(operator, None, y.detach(), **GUARDS).x, peers, [y], tol=1e-2)


def main(options: argparse.Namespace) -> bool:
    rows = {
        "Sparsemax, 256 of 1,000 scores, float32": sparsemax,
        "128 QPs in an l1 ball, n = 50": l1_ball,
        "Total variation, 4 signals of 500": total_variation,
    }
    return races("Projections and kinks", rows, options)
