"""What a careful user would write without a solver: fixed-point loops and exact projections."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solve_banded
from scipy.optimize import brentq, nnls
from torch import Tensor

from torchfspa.problems import Instance

Map = Callable[[Tensor], Tensor]


def settle(step: Map, z: Tensor, tol: float = 1e-9, most: int = 5000, every: int = 5) -> Tensor:
    """It tests only once in `every` steps, since a test costs about as much as a cheap step."""
    for _ in range(most // every):
        for _ in range(every):
            last, z = z, step(z)
        size = float(z.norm())
        if not math.isfinite(size):
            break
        if (z - last).norm() <= tol * size:
            return z
    raise RuntimeError("The fixed-point loop did not converge.")


def fixed_point(step: Map, z: Tensor, tol: float = 1e-9, every: int = 5) -> Tensor:
    """Iterate, and in the backward pass iterate the adjoint."""
    with torch.no_grad():
        z = settle(step, z, tol, every=every)
    image = step(leaf := z.clone().requires_grad_())

    def adjoint(seed: Tensor) -> Tensor:
        def back(u: Tensor) -> Tensor:
            return seed + torch.autograd.grad(image, leaf, u, retain_graph=True)[0]

        return settle(back, seed, tol, every=every)

    out = image.clone()  # a hook on the image would call itself
    out.register_hook(adjoint)
    return out


def _level(z: Tensor, total: float) -> Tensor:
    """The level above which z's entries add up to the total, by sorting."""
    ordered = z.sort(-1, descending=True).values
    excess = ordered.cumsum(-1) - total
    count = (ordered * torch.arange(1, z.shape[-1] + 1) > excess).sum(-1, keepdim=True)
    return excess.gather(-1, count.clamp(min=1) - 1) / count.clamp(min=1)


def onto_simplex(z: Tensor) -> Tensor:
    return (z - _level(z, 1)).relu()


def onto_l1_ball(z: Tensor, radius: float) -> Tensor:
    return z.sign() * (z.abs() - _level(z.abs(), radius).relu()).relu()


def onto_mixed_norm(case: Instance) -> Map:
    """The prox of the norm, at the weight that lands on the boundary."""

    def project(z: Tensor) -> Tensor:
        def sizes(weight: float) -> Tensor:
            shrunk = (ordered - weight).relu()
            return shrunk.minimum(_level(shrunk, weight).relu())

        def excess(weight: float) -> float:
            kept = sizes(weight)
            return float(kept.sum() + kept[0]) - case.data["radius"]

        ordered, order = z.abs().sort(descending=True)
        if excess(0) <= 0:
            return z
        weight = brentq(excess, 0, float(ordered[0]), xtol=1e-15)
        return z.sign() * z.scatter(0, order, sizes(weight))

    return project


def _by_dual_newton(lagrangian: Callable, count: int) -> Map:
    """Newton steps on the multipliers, which start from those of the last projection.

    `lagrangian(z, weights)` gives its minimiser, the pieces there, and a function from some pieces
    to the dual's curvature in them.
    """
    weights = torch.zeros(count, dtype=torch.float64)

    def project(z: Tensor) -> Tensor:
        nonlocal weights
        x, values, curvature = lagrangian(z, weights)
        for _ in range(200):
            if torch.minimum(weights, -values).abs().max() < 1e-11:
                return x
            used = (weights > 0) | (values > 0)
            H = curvature(used) + 1e-12 * torch.eye(int(used.sum()))
            root, target = torch.linalg.cholesky(H), torch.zeros_like(weights)
            pull = (values[used] + H @ weights[used])[:, None]
            pull = torch.linalg.solve_triangular(root, pull, upper=False)[:, 0]
            target[used] = torch.as_tensor(nnls(root.T, pull)[0])
            before = (x - z).square().sum() / 2 + weights @ values
            for halvings in range(40):
                trial = weights.lerp(target, 0.5**halvings)
                x, values, curvature = lagrangian(z, trial)
                if (x - z).square().sum() / 2 + trial @ values >= before - 1e-10 * before.abs():
                    break
            weights = trial
        raise RuntimeError("The projection did not converge.")

    return project


def onto_quadratics(case: Instance) -> Map:
    D, a, b = (case.data[name] for name in "Dab")

    def lagrangian(z: Tensor, weights: Tensor) -> tuple:
        diagonal = 1 + weights @ D
        x = (z - weights @ a) / diagonal

        def curvature(used: Tensor) -> Tensor:
            rows = D[used] * x + a[used]
            return rows / diagonal @ rows.T

        return x, D @ x.square() / 2 + a @ x + b, curvature

    return _by_dual_newton(lagrangian, len(b))


def onto_capacities(case: Instance) -> Map:
    """Cournot's set: x >= 0 and B x <= capacity."""
    B, capacity = case.data["B"], case.data["capacity"]

    def lagrangian(z: Tensor, weights: Tensor) -> tuple:
        x = (z - weights @ B).relu()
        return x, B @ x - capacity, lambda used: B[used] * (x > 0) @ B[used].T

    return _by_dual_newton(lagrangian, len(B))


def onto_bounded_states(case: Instance, bound: float = 0.25) -> Map:
    """In the states this is a tridiagonal obstacle problem, whose active set outlives the call."""
    n = len(case.x0)
    sides, diagonal = np.zeros(n), np.r_[np.full(n - 1, 2.0), 1.0]

    def project(u: Tensor) -> Tensor:
        nonlocal sides
        load = -np.diff(u.numpy() / n, append=0)
        for _ in range(10 * n):
            free = sides == 0
            bands = [np.r_[0, -1.0 * free[:-1]], np.where(free, diagonal, 1)]
            bands.append(np.r_[-1.0 * free[1:], 0])
            y = solve_banded((1, 1), bands, np.where(free, load, bound * sides))
            rises = np.diff(y, prepend=0)
            force = load + np.diff(rises, append=0)
            outside = np.sign(y) * (np.abs(y) > bound + 1e-13)
            last, sides = sides, np.where(free, outside, sides * (sides * force > -1e-15))
            if (last == sides).all():
                return torch.tensor(n * rises)
        raise RuntimeError("The projection did not converge.")

    return project
