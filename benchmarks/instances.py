"""Seeded data that several sections share."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

F64 = torch.float64


def draw(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


def qp_data(n: int, m: int, batch: int = 128, separate: bool = False) -> tuple[Tensor, ...]:
    """M, q, A and b of: minimise x'Mx / 2 + q'x subject to A x <= b. q requires a gradient."""
    each = (batch,) * separate
    root, q = draw(*each, n, n) / n**0.5, draw(batch, n, seed=1).requires_grad_()
    M = root.mT @ root + 0.1 * torch.eye(n)
    return M, q, draw(*each, m, n, seed=2) / n**0.5, 0.1 + 0.5 * draw(*each, m, seed=3).sigmoid()


def transport(k: int) -> tuple[Tensor, sparse.csr_matrix, Tensor]:
    """The costs, equality rows and masses of transport between two sets of k points."""
    r, ones = np.random.default_rng(0), np.ones((1, k))
    cost = ((r.random((k, 1, 2)) - r.random((1, k, 2))) ** 2).sum(-1).ravel()
    masses = r.uniform(0.5, 1.5, (2, k))
    rows = sparse.vstack([sparse.kron(sparse.eye(k), ones), sparse.kron(ones, sparse.eye(k))])
    masses /= masses.sum(1, keepdims=True)
    return torch.tensor(cost), rows.tocsr(), torch.tensor(masses.ravel())


def grid_incidence(side: int) -> sparse.csr_matrix:
    """Nodes by links, for a square grid with a link each way between neighbours."""
    grid, nodes = np.arange(side**2).reshape(side, side), sparse.eye(side**2, format="csc")
    a = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()]
    b = np.r_[grid[1:].ravel(), grid[:, 1:].ravel()]
    return (nodes[:, np.r_[b, a]] - nodes[:, np.r_[a, b]]).tocsr()
