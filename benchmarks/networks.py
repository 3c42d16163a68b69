"""Equilibrium networks and learned operators, against fixed-point loops and torchdeq."""

import argparse
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torchdeq import get_deq

import torchfspa as fspa

from .by_hand import fixed_point
from .harness import GUARDS, Race, races
from .instances import draw


class Network(nn.Module):
    """A nonlinear, nonsymmetric, strongly monotone map."""

    def __init__(self, n: int) -> None:
        super().__init__()
        r = np.random.default_rng(0)
        self.W = nn.Parameter(torch.tensor(r.normal(size=(2 * n, n)) / n**0.5))
        self.S = nn.Parameter(torch.tensor(r.normal(size=(n, n)) / n**0.5 / 2))

    def forward(self, x: Tensor, q: Tensor) -> Tensor:
        return torch.tanh(x @ self.W.T) @ self.W + x @ (self.S - self.S.T) + 0.1 * x + q


def dense_equilibrium(n: int = 256) -> Race:
    root, turn = draw(2, n, n) / (3 * n) ** 0.5
    M = 0.1 * torch.eye(n) + root.T @ root + turn - turn.T
    u = draw(128, n, seed=1).requires_grad_()
    zero = torch.zeros_like(u)

    def peaceman_rachford() -> Tensor:
        V = torch.linalg.inv(torch.eye(n) + M).T
        return fixed_point(lambda v: 2 * (v.abs() + u) @ V - v.abs(), zero).relu()

    return Race(
        lambda: fspa.solve(fspa.Affine(M, -u), fspa.Box(0.0), zero, **GUARDS).x,
        {"a Peaceman-Rachford loop": peaceman_rachford},
        wrt=[u],
    )


def convolutional_equilibrium() -> Race:
    root, turn = draw(2, 16, 16, 3, 3) / (27 * 16) ** 0.5
    u = draw(32, 1024, seed=1).view(32, 16, 8, 8).requires_grad_()
    conv, back = partial(torch.conv2d, padding=1), partial(torch.conv_transpose2d, padding=1)
    zero = torch.zeros_like(u)

    def operator(x: Tensor) -> Tensor:
        return x + back(conv(x, root), root) + conv(x, turn) - back(x, turn) - u

    def loop() -> Tensor:
        return fixed_point(lambda x: (x - 0.3 * operator(x)).relu(), zero)

    return Race(
        lambda: fspa.solve(operator, fspa.Box(0.0), zero, batch_dims=1, **GUARDS).x,
        {"a fixed-point loop": loop},
        wrt=[u],
    )


def learned_operator(by_torchdeq: bool, n: int = 50) -> Race:
    net, q = Network(n), draw(128, n)
    layer, zero = fspa.FSPALayer(net, fspa.Box(-0.5, 0.5), **GUARDS), torch.zeros_like(q)

    def step(x: Tensor) -> Tensor:
        return (x - 0.25 * net(x, q)).clamp(-0.5, 0.5)

    def deq(solver: str) -> Tensor:
        limits = {"f_max_iter": 500, "b_max_iter": 500, "f_tol": 1e-7, "b_tol": 1e-6}
        return get_deq(f_solver=solver, b_solver=solver, ift=True, **limits)(step, zero)[0][-1]

    peers = {"a fixed-point loop": lambda: fixed_point(step, zero)}
    if by_torchdeq:
        peers = {
            "torchdeq, Anderson": partial(deq, "anderson"),
            "torchdeq, plain iteration": partial(deq, "fixed_point_iter"),
        }
    return Race(lambda: layer(zero, q), peers, wrt=list(net.parameters()))


def main(options: argparse.Namespace) -> bool:
    rows = {
        "Dense equilibrium, 128 of n = 256": dense_equilibrium,
        "Convolutional equilibrium, 32 of 16 x 8 x 8": convolutional_equilibrium,
        "Learned operator over a box, 128 of n = 50": partial(learned_operator, False),
        "Learned operator, against torchdeq": partial(learned_operator, True),
    }
    return races("Networks", rows, options)
