"""Fine meshes, whose weakest curvature is real, and rounded singular matrices, whose is not."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import nnls
from scipy.sparse.linalg import spsolve

import torchfspa as fspa

pytestmark = pytest.mark.filterwarnings("error::torchfspa.ConvergenceWarning")


def second_differences(n):
    return sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)).tocsr()


def membrane(n=8000):
    t = np.arange(1, n + 1) / (n + 1)
    return second_differences(n), np.full(n, -1 / (n + 1) ** 2), 0.3 - 3 * (t - 0.4) ** 2


def poisson(n=1000):
    return second_differences(n) * (n + 1) ** 2, np.ones(n), np.zeros(n)


def american_put(n=3000):
    s, h = np.linspace(-2, 2, n, retstep=True)
    payoff = np.maximum(100 - 100 * np.exp(s), 0)
    drift = sp.diags([-1.0, 1], [-1, 1], (n, n))
    matrix = 1.001 * sp.eye(n) + 9e-4 / h**2 * second_differences(n) - 5e-5 / h * drift
    return matrix.tocsr(), payoff, payoff


def beam(n=1000):
    return second_differences(n) @ second_differences(n), np.full(n, -100 / n**4), np.full(n, -0.5)


def by_pivoting(matrix, load, lower, free):
    """The solution and the gradient of its sum. The signs prove it, whatever the first guess."""
    for _ in range(50):
        x, block = lower.copy(), matrix[free][:, free].tocsc()
        x[free] = spsolve(block, (load - matrix @ (lower * ~free))[free])
        wrong = np.where(free, x < lower, matrix @ x < load)
        if not wrong.any():
            gradient = np.zeros_like(x)
            gradient[free] = spsolve(block.T.tocsc(), np.ones(free.sum()))
            return x, gradient
        free = free ^ wrong
    raise AssertionError("the guess was far from the active set")


@pytest.mark.parametrize(
    "problem, dtype",
    [(membrane, "float32"), (poisson, "float32"), (american_put, "float32"), (beam, "float64")],
)
def test_an_obstacle_on_a_fine_mesh(problem, dtype):
    matrix, load, lower = (part.astype(dtype) for part in problem())
    f, coo = torch.tensor(load, requires_grad=True), matrix.tocoo()
    M = torch.sparse_coo_tensor(np.array([coo.row, coo.col]), coo.data, check_invariants=True)
    x = fspa.solve(fspa.Affine(M, -f), fspa.Box(torch.tensor(lower)), torch.zeros_like(f)).x
    x.sum().backward()
    x = x.detach().numpy()
    exact, gradient = by_pivoting(
        *(part.astype(float) for part in (matrix, load, lower)), x > lower
    )
    assert abs(x - exact).max() < 1e-5 * abs(exact).max()
    assert abs(f.grad.numpy() - gradient).max() < 1e-3 * abs(gradient).max()


def least_distance(G, h):
    """The shortest z with G z >= h, by Lawson and Hanson's reduction to NNLS."""
    stacked, target = np.vstack([G.T, h]), np.eye(G.shape[1] + 1)[-1]
    rest = stacked @ nnls(stacked, target)[0] - target
    return -rest[:-1] / rest[-1]


@pytest.mark.parametrize("seed", range(4))
def test_normal_equations_formed_in_float32_give_the_nearest_solution(seed):
    r = np.random.default_rng(seed)
    A, inside, x0 = r.random((30, 80)), r.random(80), r.normal(size=80) / 2
    null = np.linalg.svd(A)[2][30:].T
    on_plane = inside + null @ null.T @ (x0 - inside)
    expected = on_plane + null @ least_distance(null, -on_plane)
    A, b, x0 = (torch.tensor(part).float() for part in (A, A @ inside, x0))
    result = fspa.solve(fspa.Affine(A.T @ A, -A.T @ b), fspa.Box(0.0), x0)
    assert np.linalg.norm(result.x.numpy() - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "seed, dtype", [(0, torch.float64), (2, torch.float64), (1, torch.float32)]
)
def test_a_squared_hinge_on_separable_data_gives_the_widest_margin(seed, dtype):
    r = np.random.default_rng(seed)
    X = r.normal(size=(140, 15))
    Z = X * np.sign(X @ r.normal(size=15))[:, None]
    expected, gradient = least_distance(Z, np.ones(140)), np.zeros(140)
    support = Z @ expected < 1 + 1e-8
    gradient[support] = np.linalg.pinv(Z[support])[0]
    b, Z = torch.ones(140, dtype=dtype, requires_grad=True), torch.tensor(Z, dtype=dtype)
    x = fspa.solve(lambda x: -(b - x @ Z.T).relu() @ Z, None, Z.new_zeros(15)).x
    x[0].backward()
    assert abs(x.detach().numpy() - expected).max() < 1e-5 * abs(expected).max()
    assert abs(b.grad.numpy() - gradient).max() < 1e-4 * abs(gradient).max()
