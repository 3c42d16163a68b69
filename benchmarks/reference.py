"""Answers that owe nothing to torchfspa: Newton steps on the KKT equations from a peer's point."""

from collections.abc import Callable

import daqp
import numpy as np
import torch
from torch import Tensor

from .harness import Answer, loss

Map = Callable[[Tensor], Tensor]


def refined(operator: Map, pieces: Map, x: Tensor, near: float = 1e-5) -> Answer:
    """One instance's exact solution, and the loss's gradient for a vector added to the operator.

    It raises unless the answer satisfies every KKT condition.
    """
    n, active = len(x), pieces(x) > -near
    for _ in range(10):

        def kkt(z: Tensor, active: Tensor = active) -> Tensor:
            values, pull = torch.func.vjp(lambda y: pieces(y)[active], z[:n])
            return torch.cat([operator(z[:n]) + pull(z[n:])[0], values])

        rows = torch.func.jacrev(lambda y, active=active: pieces(y)[active])(x)
        z = torch.cat([x, torch.linalg.lstsq(rows.T, -operator(x)[:, None]).solution[:, 0]])
        for _ in range(6):
            matrix = torch.func.jacrev(kkt)(z)
            if kkt(z).norm() < 1e-12:
                break
            z = z - torch.linalg.solve(matrix, kkt(z))
        weights = torch.zeros_like(pieces(x)).masked_scatter(active, z[n:])
        wrong = (weights < 0) | (pieces(z[:n]) > 1e-11)
        if not wrong.any() and kkt(z).norm() < 1e-9:
            seed = torch.cat([torch.func.grad(loss)(z[:n]), torch.zeros_like(z[n:])])
            return z[:n], -torch.linalg.solve(matrix.T, seed)[:n]
        active = active ^ wrong
    raise RuntimeError("The reference did not reach a KKT point.")


def stacked(answers: list[Answer]) -> Answer:
    solutions, gradients = zip(*answers, strict=True)
    return torch.stack(solutions), torch.stack(gradients)


def by_daqp(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
    """The solution for M x + q over A x <= b."""
    arrays = (np.ascontiguousarray(tensor.detach().numpy()) for tensor in (M, q, A, b))
    return torch.as_tensor(daqp.solve(*arrays, is_avi=not torch.equal(M, M.T))[0])


def by_linearisation(operator: Map, A: Tensor, b: Tensor) -> Tensor:
    """Damped Josephy-Newton steps for a batch, each an affine problem for DAQP."""
    x = torch.zeros_like(operator(A.new_zeros(A.shape[-1])))
    for damping in (0.5,) * 6 + (1.0,) * 5:
        M = torch.func.jacrev(lambda z: operator(z).sum(0))(x).transpose(0, 1)
        q = operator(x) - (M @ x[..., None])[..., 0]
        x = x.lerp(torch.stack([by_daqp(*pair, A, b) for pair in zip(M, q, strict=True)]), damping)
    return x


def by_extragradient(operator: Map, project: Map, x: Tensor, step: float, count: int) -> Tensor:
    for _ in range(count):
        x = project(x - step * operator(project(x - step * operator(x))))
    return x
