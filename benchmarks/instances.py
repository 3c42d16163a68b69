"""Seeded data for the batched benchmarks."""

import numpy as np
import torch
from torch import Tensor

import torchfspa as fspa

BATCH = 128


def polyhedral_layer(n: int, m: int, batch: int = BATCH, shared: bool = True) -> tuple[Tensor, ...]:
    """M, q, A and b of the QPs: minimise x'Mx / 2 + q'x subject to A x <= b."""
    r, lead = np.random.default_rng(0), () if shared else (batch,)
    L = torch.as_tensor(r.normal(size=(*lead, n, n)) / n**0.5)
    M = L.mT @ L + 0.1 * torch.eye(n, dtype=torch.float64)
    q, A, b = (
        r.normal(size=(batch, n)),
        r.normal(size=(*lead, m, n)) / n**0.5,
        r.uniform(0.1, 0.6, m),
    )
    return (M + M.mT) / 2, *map(torch.as_tensor, (q, A, b))


def quadratic_constraints(n: int = 50, m: int = 20, rank: int = 10) -> tuple[Tensor, ...]:
    """M and q as above, then F, a and b of the pieces |F_i x|^2 / 2 + a_i'x + b_i."""
    M, q, a, b = polyhedral_layer(n, m)
    factors = np.random.default_rng(1).normal(size=(m, rank, n)) / n**0.5
    return M, q, torch.as_tensor(factors), a, -1 - b


def network(n: int = 50) -> fspa.MonotoneNetwork:
    """x -> W'tanh(W x) + (S - S') x + 0.1 x + context, with 2n hidden units."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = fspa.MonotoneNetwork(n, hidden=2 * n, depth=0, modulus=0.1, context_size=n).double()
    net.offset.weight.data = torch.eye(n, dtype=torch.float64)
    net.feature_offset.weight.data.zero_()
    return net
