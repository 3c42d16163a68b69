"""Objectives that are convex only on part of the space, against their closed forms."""

import pytest
import torch

import torchfspa as fspa

DTYPES = [(torch.float64, 1e-6), (torch.float32, 2e-3)]


def symmetric(X):
    return (X + X.mT) / 2


def covariances(dtype):
    B = torch.randn(2, 4, 4, dtype=dtype, generator=torch.Generator().manual_seed(1))
    return B @ B.mT + torch.eye(4)


@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
@pytest.mark.parametrize("start", [0.0, 0.1, 100.0])
@pytest.mark.parametrize("inverse", [lambda x: 1 / x, torch.reciprocal, lambda x: x**-1])
def test_a_reciprocal_stays_on_the_side_of_its_start(inverse, start, dtype, atol):
    c = torch.tensor([30.0, 4, 0.25], dtype=dtype, requires_grad=True)
    x = fspa.minimize(lambda x: (c * x + inverse(x)).sum(-1), None, torch.full_like(c, start)).x
    torch.testing.assert_close(x, c**-0.5, atol=atol, rtol=0)
    slope = torch.autograd.grad(x.sum(), c)[0]
    torch.testing.assert_close(slope, -(c**-1.5) / 2, atol=0, rtol=10 * atol)


def test_a_better_point_beyond_the_pole_is_not_taken():
    def cost(x):
        return (1 / (1 - x) + (x - 4.5) ** 2 / 2).sum(-1)

    x = fspa.minimize(cost, fspa.Box(0.0), torch.zeros(1, dtype=torch.float64)).x
    assert x.item() == pytest.approx(0.5, abs=1e-7)


def test_a_denominator_that_starts_below_zero_is_left_alone():
    x = fspa.minimize(lambda x: (-4 * x - 1 / x).sum(-1), fspa.Box(upper=-0.1), -torch.ones(1)).x
    assert x.item() == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize(("dtype", "atol"), DTYPES)
@pytest.mark.parametrize("constraint", [None, fspa.PSDCone()])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_matrices_stay_definite(start, constraint, dtype, atol):
    C = covariances(dtype)
    values, vectors = torch.linalg.eigh(C)
    barriers = {
        -1: lambda X: -X.logdet(),
        -0.5: lambda X: X.inverse().diagonal(0, 1, 2).sum(-1),
    }
    for power, barrier in barriers.items():
        result = fspa.minimize(
            lambda X, barrier=barrier: (C * X).sum((1, 2)) + barrier(symmetric(X)),
            constraint,
            start * torch.eye(4, dtype=dtype).expand(2, 4, 4),
            batch_dims=1,
            equality=lambda X: X - X.mT,
        )
        expected = vectors @ (values**power).diag_embed() @ vectors.mT
        torch.testing.assert_close(result.x, expected, atol=atol, rtol=0)


def test_a_domain_with_two_sides_is_found_from_zero():
    p = torch.tensor([1.0, -2, 0.5], dtype=torch.float64)

    def entropy(x):
        return (x * x.log() + (1 - x) * (1 - x).log() - p * x).sum(-1)

    torch.testing.assert_close(fspa.minimize(entropy, None, 0 * p).x, p.sigmoid())


def test_the_gradient_in_float32_where_the_skew_part_is_free():
    factor, seed = torch.randn(2, 3, 6, requires_grad=True), torch.randn(2, 3, 3)
    C = factor @ factor.mT / 6

    def cost(X):
        return (C * X).sum((1, 2)) - symmetric(X).logdet()

    X = fspa.minimize(cost, None, torch.eye(3).expand(2, 3, 3), batch_dims=1).x
    found, right = (
        torch.autograd.grad((one * seed).sum(), factor, retain_graph=True)[0]
        for one in (X, C.double().inverse())
    )
    assert (found - right).norm() < 1e-4 * right.norm()
