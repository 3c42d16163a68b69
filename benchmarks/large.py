"""Single large, dense problems from the paper's families."""

import argparse
from functools import partial

import daqp
import numpy as np
import torch
from torch import Tensor

import torchfspa as fspa
from torchfspa import problems

from .by_hand import onto_quadratics, settle
from .harness import GUARDS, Race, Side, races


def _ours(case: problems.Instance) -> Side:
    return lambda: fspa.solve(case.operator, case.constraint, case.x0, **GUARDS).x


def cournot() -> Race:
    case = problems.cournot()
    B, n = case.data["B"].numpy(), len(case.x0)
    q = case.operator(torch.zeros_like(case.x0))
    M = (case.operator(torch.eye(n, dtype=q.dtype)) - q).T.contiguous().numpy()
    upper = np.r_[np.full(n, 1e30), case.data["capacity"]]
    lower = np.r_[np.zeros(n), np.full(len(B), -1e30)]

    def peer() -> Tensor:
        return torch.tensor(daqp.solve(M, q.numpy(), B, upper, lower, is_avi=True)[0])

    return Race(_ours(case), {"DAQP": peer})


def max_quadratics(m: int) -> Race:
    """No packaged solver takes a nonsymmetric operator over quadratics, so the peer is by hand."""
    case = problems.max_quadratics(m=m)

    def loop() -> Tensor:
        project = onto_quadratics(case)
        return settle(lambda x: project(x - 0.5 * case.operator(x)), case.slater)

    return Race(_ours(case), {"projected steps, by dual Newton": loop})


def main(options: argparse.Namespace) -> bool:
    rows = {"Cournot, n = 900": cournot} | {
        f"Max of quadratics, n = 5,000, {m:,} pieces": partial(max_quadratics, m)
        for m in (100, 1000)
    }
    return races("Large dense problems", rows, options)
