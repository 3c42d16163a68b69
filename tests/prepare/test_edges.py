"""Starts outside a function's domain, and solutions on its edge."""

import math

import pytest
import torch
from planted import f64, zeros
from torch.autograd import forward_ad

import torchfspa as fspa

both = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def assert_near(found, true, tol=1e-6):
    tol = tol if found.dtype == torch.float64 else 1e-3
    assert torch.allclose(found.double(), torch.as_tensor(true).double(), atol=tol, rtol=0)


@both
def test_a_logarithm_beside_a_kink(dtype):
    def cost(x):
        return ((x + 3).square() / 2 - x.log() + x.abs()).sum()

    assert_near(fspa.minimize(cost, None, torch.zeros(1, dtype=dtype)).x, [5**0.5 - 2])


@both
def test_an_entropy_in_a_constraint(dtype):
    result = fspa.project(torch.full((2,), 3, dtype=dtype), lambda x: (x * x.log()).sum())
    assert_near(result.x, [1, 1])
    assert_near(result.multipliers, [2])


def test_a_start_outside_a_narrow_wedge():
    rows, shift = f64([[1, -1], [-1, 1.01]]), f64([5, 1])

    def cost(x):
        return (rows @ x - shift - (rows @ x - shift).log()).sum()

    assert_near(rows @ fspa.minimize(cost, None, zeros(2)).x - shift, [1, 1])


def test_a_start_outside_a_curved_and_a_nested_domain():
    def cost(x):
        return -(1 - (x[:2] - 5).square().sum()).log() + x[2] / math.e - x[2].log().log()

    assert_near(fspa.minimize(cost, None, zeros(3)).x, [5, 5, math.e])


def test_a_start_outside_a_matrix_inequality():
    def matrix(x):
        return torch.diag(x - f64([2, 3])) + f64([[0, 1], [1, 0]])

    def cost(x):
        return x.sum() - 2 * torch.linalg.cholesky(matrix(x)).diagonal().log().sum()

    golden = (1 + 5**0.5) / 2
    assert_near(fspa.minimize(cost, None, zeros(2)).x, [2 + golden, 3 + golden])


def on_an_edge(target, row):
    """(row . x)^1.5 keeps row . x at or above zero, and has no slope there."""

    def cost(x):
        return (x - target).square().sum(-1) / 2 + (x @ row.tanh()) ** 1.5

    return fspa.minimize(cost, None, torch.zeros_like(target.detach())).x


def onto_half_space(target, row):
    row = row.tanh()
    return target - row * (target @ row) / (row @ row)


@both
def test_an_edge_holds_as_a_constraint_does(dtype):
    data = [torch.tensor(one, dtype=dtype, requires_grad=True) for one in ([-3.0, 1], [1.0, 0.5])]
    found, true = on_an_edge(*data), onto_half_space(*data)
    assert_near(found, true)
    pairs = zip(*(torch.autograd.grad(x[0] + 2 * x[1], data) for x in (found, true)), strict=True)
    for ours, known in pairs:
        assert_near(ours, known, 1e-4)


def test_an_edge_moves_with_its_data_in_every_mode():
    target, row, turn = f64([-3, 1]), f64([1, 0.5]), f64([0.3, -1])
    true = torch.func.jacrev(onto_half_space, 1)(target, row)
    assert_near(torch.func.jacrev(on_an_edge, 1)(target, row), true, 1e-4)
    assert_near(torch.func.jacfwd(on_an_edge, 1)(target, row), true, 1e-4)
    with forward_ad.dual_level():
        x = on_an_edge(target, forward_ad.make_dual(row, turn))
        assert_near(forward_ad.unpack_dual(x).tangent, true @ turn, 1e-4)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: torch.where(x > 0, x.clamp(min=1e-9) ** 1.5, 0),
        lambda x: torch.cat([x[:1] ** 1.5, 0 * x[1:]]),
        lambda x: (torch.stack([x[0], x[1].square()]) ** 1.5)[:1],
        lambda x: -f64([1e-30, 0]).xlogy(x),
    ],
)
def test_an_argument_whose_nan_never_shows_bounds_nothing(term):
    target = f64([4, -2])
    x = fspa.minimize(lambda x: (x - target).square().sum() + term(x).sum(), None, f64([1, 1])).x
    assert_near(x[1], -2)


def test_the_costs_of_a_game_have_domains():
    def first(x):
        return x[..., 0] - (x[..., 0] - x[..., 1] - 3).log()

    def second(x):
        return x[..., 1] + (x[..., 1] - 2) ** 1.5 + x[..., 0] * x[..., 1] / 100

    assert_near(fspa.solve(fspa.Game([first, second], [1, 1]), None, zeros(2)).x, [6, 2])


@both
@pytest.mark.parametrize("order", [1.1, 1.25])
def test_entmax_near_softmax(dtype, order):
    shares = torch.tensor([0.7, 0.3, 1e-12, 1e-25, 0, 0], dtype=torch.float64)
    scores = shares ** (order - 1) / (order - 1) - f64([0, 0, 0, 0, 0.5, 3])
    scores = scores.to(dtype).requires_grad_()

    def cost(p):
        return (p**order / (order * (order - 1)) - p * scores).sum()

    p = fspa.minimize(cost, fspa.Simplex(), torch.zeros_like(scores)).x
    assert_near(p, shares)
    assert not p[4:].any()
    slopes = shares ** (2 - order)
    true = slopes * (f64([1, 0, 0, 0, 0, 0]) - slopes[0] / slopes.sum())
    assert_near(torch.autograd.grad(p[0], scores)[0], true)


@both
def test_a_perspective_at_its_tip(dtype):
    """The second pair is planted at (1, 1), where the Hessian is [[3, -2], [-2, 3]]."""
    target = torch.tensor([-1, -0.5, 3, 0], dtype=dtype, requires_grad=True)

    def cost(x):
        return (x - target).square().sum() / 2 + (x[::2].square() / x[1::2]).sum()

    x = fspa.minimize(cost, None, torch.zeros(4, dtype=dtype)).x
    assert_near(x, [0, 0, 1, 1])
    assert_near(torch.autograd.grad(x[:3].sum(), target)[0], [0, 0, 0.6, 0.4])


@both
def test_a_function_of_equal_eigenvalues_has_its_curvature(dtype):
    covariance = (2 * torch.eye(3, dtype=dtype)).requires_grad_()

    def symmetric(X):
        return (X + X.mT) / 2

    def cost(X):
        return (covariance * X).sum() - torch.linalg.eigvalsh(symmetric(X)).log().sum()

    start = torch.zeros(3, 3, dtype=dtype)
    X = fspa.minimize(cost, None, start, batch_dims=0, equality=lambda X: X - X.mT).x
    true = torch.linalg.inv(symmetric(covariance))
    assert_near(X, true)
    assert_near(*(torch.autograd.grad(one[0, 1] + one[2, 2], covariance)[0] for one in (X, true)))


def test_a_layer_follows_a_domain_that_moves_and_spares_the_batch_a_bad_instance():
    def cost(x, floor):
        return (x - (x - floor).log() + (x - floor).abs()).sum(-1)

    layer = fspa.FSPALayer.minimizing(cost, None, on_failure="ignore")
    for floors in ([0, 1], [40, -7], [math.nan, 3], [2, 2]):
        floor = f64(floors)[:, None].requires_grad_()
        x, is_sound = layer(zeros(2, 1), floor), ~floor[:, 0].isnan()
        assert torch.equal(layer.last_result.converged, is_sound)
        assert_near(x[is_sound], floor[is_sound] + 0.5)
        assert_near(torch.autograd.grad(x.sum(), floor)[0], is_sound[:, None])


def test_a_domain_that_misses_the_set_is_named():
    def cost(x):
        return -(x.sum() - 5).log() + x.abs().sum()

    result = fspa.minimize(cost, fspa.Box(0.0, 1.0), zeros(2), on_failure="ignore")
    assert result.status == fspa.Status.INFEASIBLE
    assert "domain" in result.explain()


def test_a_domain_beside_a_kink_that_tracing_does_not_know():
    def cost(x):
        return (x - f64([1, 1.2, -3])).square().sum() + x.quantile(0.75) + (x[2] ** 1.5)

    result = fspa.minimize(cost, lambda x: x[0] - 9, zeros(3))
    assert_near(result.x, [0.75, 0.95, 0], 1e-5)
    assert result.multipliers.shape == (1,)
