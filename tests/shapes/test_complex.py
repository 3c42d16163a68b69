"""Complex variables, against closed forms and their gradients."""

import pytest
import torch
from torch.testing import assert_close

import torchfspa as fspa

C64, C128 = torch.complex64, torch.complex128


def randn(*shape, dtype=C128):
    return torch.randn(*shape, dtype=C128).to(dtype).requires_grad_()


def check(x, expected, *data):
    tol = 1e-6 if x.dtype == C128 else 2e-3
    assert_close(x, expected, rtol=0, atol=tol)
    seed = torch.randn_like(expected)
    gradients = (torch.autograd.grad(y, data, seed, retain_graph=True) for y in (x, expected))
    assert_close(*gradients, rtol=0, atol=10 * tol)


@pytest.mark.parametrize("dtype", [C128, C64])
@pytest.mark.parametrize("spelling", ["minimize", "L1", "GroupLasso"])
def test_a_lasso_shrinks_the_moduli(spelling, dtype):
    z = randn(3, 5, dtype=dtype)
    x0 = torch.zeros_like(z)
    if spelling == "minimize":
        result = fspa.minimize(lambda x: ((x - z).abs() ** 2 / 2 + x.abs()).sum(-1), None, x0)
    else:
        block = fspa.L1(1.0) if spelling == "L1" else fspa.GroupLasso(range(5))
        result = fspa.solve(fspa.Sum(lambda x: x - z, block), None, x0)
    check(result.x, z * (1 - 1 / z.abs()).relu(), z)


@pytest.mark.parametrize("dtype", [C128, C64])
@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
def test_complex_equalities(form, dtype):
    z, A, b = randn(3, 5, dtype=dtype), randn(2, 5, dtype=dtype), randn(2, dtype=dtype)
    data = (z, b) if form == "sparse" else (z, A, b)
    equality = {
        "dense": (A, b),
        "sparse": (A.detach().to_sparse(), b),
        "function": lambda x: x @ A.T - b,
    }[form]
    result = fspa.project(z, None, equality=equality)
    multipliers = torch.linalg.solve(A @ A.mH, (z @ A.T - b).T).T
    check(result.x, z - multipliers @ A.conj(), *data)
    assert_close(result.equality_multipliers, multipliers, rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", [C128, C64])
@pytest.mark.parametrize("is_block", [True, False])
def test_a_layer_with_a_complex_matrix(is_block, dtype):
    root, q = randn(4, 4, dtype=dtype), randn(2, 4, dtype=dtype)
    M = root @ root.mH + (1 + 1j) * torch.eye(4)
    operator = fspa.Affine(M) if is_block else lambda x, q: x @ M.T + q
    layer = fspa.FSPALayer(operator, warm_start=True)
    for _ in range(2):
        check(layer(torch.zeros_like(q), q), -torch.linalg.solve(M, q.T).T, q, root)


@pytest.mark.parametrize("is_block", [True, False])
def test_a_ball_with_a_complex_centre(is_block):
    z, centre = randn(2, 3), randn(3)
    ball = fspa.Ball(0.5, centre) if is_block else lambda x: (x - centre).norm(dim=-1) - 0.5
    expected = centre + 0.5 * (z - centre) / (z - centre).norm(dim=-1, keepdim=True)
    check(fspa.project(z, ball, slater=centre.detach()).x, expected, z, centre)


@pytest.mark.parametrize("constraint", [fspa.LinfBall(0.8), lambda x: x.abs() - 0.8])
def test_bounds_on_the_moduli_in_a_weighted_inner_product(constraint):
    z = randn(2, 4)
    x = fspa.project(z, constraint, inner_product=[1.0, 2, 3, 4]).x
    check(x, z * (0.8 / z.abs()).clamp(max=1), z)


@pytest.mark.parametrize("dtype", [C128, C64])
def test_the_nearest_hermitian_semidefinite_matrix(dtype):
    root = randn(2, 3, 3, dtype=dtype)
    values, vectors = torch.linalg.eigh(z := root + root.mH)
    x = fspa.project(z, fspa.PSDCone(), batch_dims=1).x
    check(x, (vectors * values.relu()[:, None]) @ vectors.mH, root)


def test_a_ground_state():
    root = randn(3, 3)
    H = root + root.mH
    x = fspa.solve(
        lambda X: H + 0 * X,
        fspa.PSDCone(),
        torch.zeros_like(H),
        equality=lambda X: (X - X.mH, X.trace().real - 1),
        batch_dims=0,
    ).x
    state = torch.linalg.eigh(H).eigenvectors[:, :1]
    check(x, state @ state.mH, root)


def test_the_nuclear_norm_of_a_complex_matrix():
    z = randn(3, 2)
    U, S, Vh = torch.linalg.svd(z, full_matrices=False)
    weight = float(S.detach().mean())
    norm = fspa.Subdifferential(lambda X: weight * torch.linalg.matrix_norm(X, "nuc"))
    x = fspa.solve(fspa.Sum(lambda X: X - z, norm), None, torch.zeros_like(z), batch_dims=0).x
    check(x, (U * (S - weight).relu()) @ Vh, z)


def test_real_and_complex_parts_in_one_variable():
    z = {"level": torch.tensor([-1.0, 2, 3]).double(), "wave": randn(2)}
    constraint = [fspa.Box({"level": 0.0}), lambda x: x["wave"].abs() - 0.1]
    x = fspa.project(z, constraint, batch_dims=0).x
    assert_close(x["level"], z["level"].relu())
    check(x["wave"], 0.1 * z["wave"].sgn(), z["wave"])


def test_a_game_with_complex_strategies():
    a = randn(2)
    costs = [
        lambda x: (x[..., 0] - a[0] - x[..., 1] / 2).abs() ** 2,
        lambda x: (x[..., 1] - a[1]).abs() ** 2,
    ]
    x = fspa.solve(fspa.Game(costs, [1, 1]), None, torch.zeros_like(a)).x
    check(x, torch.stack([a[0] + a[1] / 2, a[1]]), a)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (fspa.Box(0.0), "no order"),
        (lambda x: x - 1, "no order"),
        (fspa.Simplex(), "for real variables"),
        (fspa.Polyhedron(torch.eye(2)), "for real variables"),
    ],
)
def test_what_needs_an_order_is_refused(constraint, message):
    with pytest.raises(TypeError, match=message):
        fspa.project(randn(2), constraint)


def test_a_complex_objective_is_refused():
    with pytest.raises(TypeError, match="objective returned complex"):
        fspa.minimize(lambda x: (x.conj() * x).sum(-1), None, randn(2))
