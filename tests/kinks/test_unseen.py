"""Kinks that tracing does not know, which the cuts solve; and functions with a domain."""

import pytest
import torch
from planted import f64, zeros
from torch.autograd import grad
from torch.testing import assert_close

import torchfspa as fspa


class Size(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.signs = x.detach().sign()
        return x.abs()

    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.signs


class Length(torch.autograd.Function):
    """The Euclidean norm, with no second derivative to show its curvature."""

    @staticmethod
    def forward(ctx, x):
        ctx.direction = x.detach() / x.detach().norm().clamp(min=1e-300)
        return x.norm()

    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.direction


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_a_constraint(dtype, atol):
    z = torch.tensor([[3, -2.5, 0.5, 0.1], [0.1, 0.2, 0, 0.3]], dtype=dtype, requires_grad=True)
    radius = torch.tensor(2.0, dtype=dtype, requires_grad=True)
    result = fspa.project(z, lambda x: Size.apply(x).sum(-1) - radius)
    level = (z[0, :2].abs().sum() - radius) / 2
    expected = torch.stack([z[0].sign() * (z[0].abs() - level).relu(), z[1]])
    assert "cuts" in result.steps and (result.x.abs().sum(-1) <= 2).all()
    assert_close(result.x, expected, rtol=0, atol=atol)
    found, wanted = (grad(x.sin().sum(), (z, radius)) for x in (result.x, expected))
    assert_close(found, wanted, rtol=0, atol=atol)


def test_an_objective_with_curvature_and_a_learned_weight():
    z, weight = f64([2, 0.3, -0.1]).requires_grad_(), f64(0.5).requires_grad_()
    x = fspa.minimize(
        lambda x: (x.exp() - z.exp() * x + weight * Size.apply(x)).sum(), None, zeros(3)
    ).x
    expected = (z.exp() - weight).log() * f64([1, 0, 0])
    assert_close(x, expected, rtol=0, atol=1e-7)
    assert_close(*(grad(y.sum(), (z, weight)) for y in (x, expected)), rtol=0, atol=1e-4)


@pytest.mark.parametrize("distance", [1, 1.7, 4])
def test_a_gradient_that_fails_its_check_is_withheld(distance):
    z = f64([3 * distance, 4 * distance, 0.1]).requires_grad_()

    def size(x):
        return Length.apply(x[:2]) + Size.apply(x[2]) - 1

    with pytest.warns(fspa.ConvergenceWarning, match="get none"):
        x = fspa.project(z, size).x
    assert_close(x, f64([0.6, 0.8, 0]), rtol=0, atol=1e-4)
    assert not grad(x.sum(), z)[0].any()


@pytest.mark.parametrize("start", [0.0, 5.0])
@pytest.mark.parametrize("constraint", [None, fspa.Box(0.0)])
def test_an_objective_keeps_x_in_its_domain(constraint, start):
    """The gradient has a root at -1 too, where the logarithm is not defined."""
    x = fspa.minimize(lambda x: (x * x / 2 - x.log()).sum(), constraint, zeros(3) + start).x
    assert_close(x, zeros(3) + 1)


def test_a_singular_matrix_is_outside_the_domain_and_no_error():
    cost = f64([[1, 4], [9, 16]])

    def objective(x):
        return x.diag_embed().inverse().sum((-2, -1)) + (cost * x).sum(-1)

    assert_close(fspa.minimize(objective, fspa.Box(0.0), zeros(2, 2)).x, cost.rsqrt())


def test_a_layer_that_minimises():
    layer = fspa.FSPALayer.minimizing(lambda x, u: ((x - u) ** 2).sum(-1), fspa.Box(0.0))
    u = f64([1, -1]).requires_grad_()
    assert_close(grad(layer(zeros(2), u).sum(), u)[0], f64([1, 0]))


def test_a_jump_of_the_gradient_is_no_evidence_against_monotonicity():
    p = torch.tensor([0.3, -0.2, 0.1, 0.5, 0], dtype=torch.float64)

    def cost(x):
        return (x - p).square().sum(-1) / 2 + 9 * x.quantile(1.0, dim=-1)

    result = fspa.minimize(cost, None, torch.zeros_like(p))
    torch.testing.assert_close(result.x, torch.full_like(p, (0.7 - 9) / 5))
    assert not result.notes


@pytest.mark.parametrize("seed", range(4))
def test_a_convex_objective_is_not_accused_for_an_unseen_kink(seed):
    z = torch.randn(3, 6, generator=torch.Generator().manual_seed(seed))
    level = ((z.sort(descending=True).values.cumsum(-1) - 2) / torch.arange(1, 7)).amax(-1, True)

    def cost(x):
        return (x - z).square().sum(-1) / 2 + 2 * x.quantile(1.0, dim=-1)

    assert_close(fspa.minimize(cost, None, 0 * z).x, z.minimum(level), rtol=0, atol=1e-4)
