"""The paper's five problem families, as seeded generators in float64.

The paper gives formulas and sizes but no data, so the data here is our own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._blocks.norms import MixedNorm
from ._blocks.operators import Sum
from ._blocks.polyhedra import Box, Polyhedron
from ._blocks.quadratics import Quadratics
from ._blocks.set_valued import L1

__all__ = ["Instance", "cournot", "max_quadratics", "mixed_norm", "optimal_control", "point_to_set"]


@dataclass(frozen=True)
class Instance:
    """A generated problem. Pass its first five attributes to `solve`, under their own names.

    Attributes:
        operator: The operator.
        constraint: The constraint.
        x0: The start.
        slater: A strictly feasible point.
        inner_product: The weights of the inner product, or None for the plain one.
        solution: The solution, where it has a closed form.
        data: The tensors that define the problem.
    """

    operator: Callable[[Tensor], Tensor]
    constraint: Any
    x0: Tensor
    slater: Tensor
    inner_product: Tensor | None = None
    solution: Tensor | None = None
    data: dict[str, Any] = field(default_factory=dict)


def _converter(device: torch.device | str) -> Callable[[Any], Tensor]:
    return lambda values: torch.as_tensor(values, dtype=torch.float64, device=device)


def _skew(x: Tensor) -> Tensor:
    return x.roll(-1, -1) - x.roll(1, -1)


def max_quadratics(
    n: int = 5000, m: int = 100, seed: int = 0, device: torch.device | str = "cpu"
) -> Instance:
    """A nonsymmetric affine operator over convex quadratics with diagonal Hessians.

    Args:
        n: The number of variables.
        m: The number of quadratics.
        seed: The seed of the data.
        device: Where the tensors are made.

    Examples:
        >>> case = fspa.problems.max_quadratics(n=15, m=5)
        >>> fspa.solve(case.operator, case.constraint, case.x0).converged
        tensor(True)
    """
    r, tensor = np.random.default_rng(seed), _converter(device)
    D, a = tensor(r.uniform(0.5, 1.5, (m, n))), tensor(r.normal(size=(m, n)) / n**0.5)
    b, d = tensor(-r.uniform(0.9, 1.1, m)), tensor(r.uniform(0.1, 1, n))
    L, q = tensor(r.normal(size=(10, n)) / n**0.5), tensor(6 * r.normal(size=n) / n**0.5)
    return Instance(
        lambda x: d * x + (x @ L.T) @ L + 0.5 * _skew(x) + q,
        Quadratics(a, b, diagonal=D),
        x0=tensor(r.normal(size=n) / n**0.5),
        slater=tensor(np.zeros(n)),
        data={"D": D, "a": a, "b": b, "q": q},
    )


def optimal_control(
    n: int = 10000, bound: float = 0.25, grading: float = 1.0, device: torch.device | str = "cpu"
) -> Instance:
    """Track sin(2 pi t) with the integral of a control, in the inner product of L^2(0, 1).

    Args:
        n: The number of intervals in the mesh.
        bound: The most that the state, which is that integral, may differ from zero.
        grading: The mesh points are (i / n)^grading.
        device: Where the tensors are made.

    Examples:
        >>> case = fspa.problems.optimal_control(n=20)
        >>> weights = case.inner_product
        >>> fspa.solve(case.operator, case.constraint, case.x0, inner_product=weights).converged
        tensor(True)
    """
    tensor = _converter(device)
    mesh = tensor(np.arange(n + 1) / n) ** grading
    h, target = mesh.diff(), torch.sin(2 * math.pi * mesh[1:])
    root = h.sqrt()

    def state(u: Tensor) -> Tensor:
        return (h * u).cumsum(-1)

    def operator(u: Tensor) -> Tensor:
        adjoint = (h * (state(u) - target)).flip(-1).cumsum(-1).flip(-1)
        return 0.01 * u + adjoint + 0.01 * _skew(root * u) / root

    def constraint(u: Tensor) -> Tensor:
        y = state(u)
        return torch.cat([y - bound, -y - bound], -1)

    origin = tensor(np.zeros(n))
    return Instance(operator, constraint, origin, origin, inner_product=h, data={"mesh": mesh})


def mixed_norm(
    n: int = 1500, p: int = 400, seed: int = 0, device: torch.device | str = "cpu"
) -> Instance:
    """Recover a sparse signal from measurements, within an l1 plus l-infinity ball.

    Args:
        n: The length of the signal.
        p: The number of measurements.
        seed: The seed of the data.
        device: Where the tensors are made.

    Examples:
        >>> case = fspa.problems.mixed_norm(n=20, p=10)
        >>> fspa.solve(case.operator, case.constraint, case.x0).converged
        tensor(True)
    """
    r, tensor = np.random.default_rng(seed), _converter(device)
    A, signal, support = tensor(r.normal(size=(p, n))), np.zeros(n), min(30, n)
    signal[r.choice(n, support, replace=False)] = r.normal(size=support)
    b = A @ tensor(signal) + tensor(0.01 * r.normal(size=p))
    radius = 0.8 * float(np.abs(signal).sum() + np.abs(signal).max())
    return Instance(
        lambda x: (x @ A.T - b) @ A / p + 0.01 * x + 0.05 * _skew(x),
        MixedNorm(1.0, 1.0, radius).to(device),
        x0=tensor(np.zeros(n)),
        slater=tensor(np.zeros(n)),
        data={"radius": radius},
    )


def cournot(
    firms: int = 60,
    markets: int = 15,
    resources: int = 25,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> Instance:
    """Firms sell in several markets at linear prices, and share limited resources.

    Args:
        firms: The number of firms.
        markets: The number of markets. There is a variable for each firm in each.
        resources: The number of shared limits.
        seed: The seed of the data.
        device: Where the tensors are made.

    Examples:
        >>> case = fspa.problems.cournot(firms=5, markets=4, resources=2)
        >>> fspa.solve(case.operator, case.constraint, case.x0).converged
        tensor(True)
    """
    r, tensor, n = np.random.default_rng(seed), _converter(device), firms * markets
    d, h = tensor(r.uniform(1, 5, (firms, markets))), tensor(r.uniform(0.5, 1.5, (firms, markets)))
    a, b = tensor(r.uniform(15, 25, markets)), tensor(r.uniform(0.2, 0.6, markets))
    B = tensor(r.uniform(0, 1, (resources, n)) * (r.random((resources, n)) < 0.3))
    capacity = B.sum(1) * tensor(r.uniform(0.25, 0.45, resources))

    def operator(x: Tensor) -> Tensor:
        X = x.unflatten(-1, (firms, markets))
        return (d + h * X - a + b * X.sum(-2, keepdim=True) + b * X).flatten(-2) + 0.1 * _skew(x)

    start = tensor(np.full(n, 0.1))
    constraint = [Box(lower=0.0), Polyhedron(B, capacity)]
    return Instance(operator, constraint, start, start, data={"B": B, "capacity": capacity})


def point_to_set(
    n: int = 1200, m: int = 50, seed: int = 0, device: torch.device | str = "cpu"
) -> Instance:
    """0.1 x plus 0.05 times the l1 subdifferential, over a polyhedron. The solution is zero.

    Args:
        n: The number of variables.
        m: The number of the polyhedron's rows.
        seed: The seed of the data.
        device: Where the tensors are made.

    Examples:
        >>> case = fspa.problems.point_to_set(n=3, m=2)
        >>> fspa.solve(case.operator, case.constraint, case.x0).x
        tensor([0., 0., 0.], dtype=torch.float64)
    """
    r, tensor = np.random.default_rng(seed), _converter(device)
    A, b = tensor(r.normal(size=(m, n)) / n**0.5), tensor(r.uniform(0.5, 1.5, m))
    x0, origin = tensor(0.3 * r.normal(size=n)), tensor(np.zeros(n))
    return Instance(Sum(lambda x: 0.1 * x, L1(0.05)), Polyhedron(A, b), x0, origin, solution=origin)
