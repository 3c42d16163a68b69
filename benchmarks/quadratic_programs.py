"""Small quadratic programs, against the QP layers and DAQP."""

import argparse
from collections.abc import Callable
from functools import partial

import daqp
import moreau.torch
import numpy as np
import torch
from proxsuite.torch.qplayer import QPFunction as ProxLayer
from qpth.qp import QPFunction
from torch import Tensor

import torchfspa as fspa

from .harness import GUARDS, Race, races
from .instances import F64, draw, qp_data


def _moreau(n: int, m: int, batch: int) -> Callable[..., Tensor]:
    settings = moreau.Settings(
        solver="active_set", device="cpu", batch_size=batch, enable_grad=True
    )
    patterns = [
        part
        for rows in (n, m)
        for part in (torch.arange(rows + 1) * n, torch.arange(n).repeat(rows))
    ]
    layer = moreau.torch.Solver(n, m, *patterns, moreau.Cones(num_nonneg_cones=m), settings)
    return lambda M, q, A, b: (
        layer.solve(M.flatten(-2), A.flatten(-2), q, b.expand(batch, m).contiguous()).x
    )


def batch_of_qps(n: int, m: int, separate: bool) -> Race:
    M, q, A, b = qp_data(n, m, separate=separate)
    native, none = _moreau(n, m, len(q)), torch.empty(0, dtype=F64)
    prox, qpth = ProxLayer(eps=1e-7, omp_parallel=True), QPFunction(verbose=-1, check_Q_spd=False)
    return Race(
        lambda: fspa.solve(fspa.Affine(M, q), fspa.Polyhedron(A, b), 0 * q.detach(), **GUARDS).x,
        {
            "Moreau": lambda: native(M, q, A, b),
            "proxsuite": lambda: prox(M, q, none, none, A, torch.full_like(b, -1e20), b)[0],
            "qpth": lambda: qpth(M, q, A, b, none, none),
        },
        wrt=[q],
    )


def single_qp() -> Race:
    M, q, A, b = qp_data(4, 6, batch=1)
    layer, native = (
        fspa.FSPALayer(fspa.Affine(M), fspa.Polyhedron(A, b), **GUARDS),
        _moreau(4, 6, 1),
    )
    return Race(lambda: layer(torch.zeros_like(q), q), {"Moreau": lambda: native(M, q, A, b)}, [q])


def safety_filters(batch: int = 1024) -> Race:
    """The origin is infeasible in most instances."""
    G, wish = draw(batch, 3, 2), 2 * draw(batch, 2, seed=1)
    inside = draw(batch, 2, 1, seed=2).tanh() / 2
    h = (G @ inside)[..., 0] + 0.3 * draw(batch, 3, seed=3).sigmoid()
    data = [(-u.numpy(), g.numpy(), np.r_[1, 1, top]) for u, g, top in zip(wish, G, h, strict=True)]
    eye, lower = np.eye(2), np.r_[-1, -1, [-1e30] * 3]

    def ours() -> Tensor:
        limits = [fspa.Polyhedron(G, h), fspa.Box(-1.0, 1.0)]
        return fspa.solve(lambda x: x - wish, limits, 0 * wish, **GUARDS).x

    def loop() -> Tensor:
        return torch.tensor(np.array([daqp.solve(eye, *row, lower)[0] for row in data]))

    return Race(ours, {"a loop over DAQP": loop})


def main(options: argparse.Namespace) -> bool:
    rows = {
        f"128 QPs, {kind} matrices, n = {n}, m = {m}": partial(batch_of_qps, n, m, separate)
        for kind, separate in (("shared", False), ("separate", True))
        for n, m in ((20, 30), (50, 50), (100, 100))
    }
    rows |= {"One QP, n = 4, m = 6": single_qp, "1,024 safety filters": safety_filters}
    return races("Quadratic programs", rows, options)
