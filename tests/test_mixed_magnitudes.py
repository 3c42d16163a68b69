"""Converged means right, in every coordinate of x and of its gradient."""

import math

import pytest
import torch
from mixed import mixed_trial
from planted import f64, zeros

import torchfspa as fspa

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@pytest.mark.filterwarnings("ignore::torchfspa.ConvergenceWarning")
@pytest.mark.parametrize("first", range(0, 150, 25))
def test_planted_problems_over_many_decades(first):
    for seed in range(first, first + 25):
        trial = mixed_trial(seed)
        assert trial.solved and not trial.false, (seed, trial.kind, trial.errors)


@DTYPES
@pytest.mark.parametrize("mask", [-1e4, -1e9, -math.inf])
@pytest.mark.parametrize("by_hand", [False, True])
def test_masked_scores(dtype, mask, by_hand):
    z = torch.tensor([[0.8, mask, 0.4, -1], [mask, 2, 0, mask]], dtype=dtype, requires_grad=True)
    simplex = dict(constraint=lambda x: -x, equality=lambda x: x.sum(-1) - 1)
    x = fspa.project(z, **simplex if by_hand else dict(constraint=fspa.Simplex())).x
    torch.testing.assert_close(x, x.new_tensor([[0.7, 0, 0.3, 0], [0, 1, 0, 0]]))
    assert (x == 0).sum() == 5
    (gradient,) = torch.autograd.grad(x[0, 0], z)
    torch.testing.assert_close(gradient, x.new_tensor([[0.5, 0, -0.5, 0], [0] * 4]))


@DTYPES
def test_softmax_as_an_entropy_with_masks(dtype):
    z = torch.tensor([0.0, 1, -30, -1e9, -math.inf], dtype=dtype, requires_grad=True)
    x = fspa.solve(lambda x: x.log() - z, fspa.Simplex(), torch.zeros(5, dtype=dtype)).x
    expected = z.log_softmax(-1)
    torch.testing.assert_close(x[:3].log(), expected[:3], rtol=1e-5, atol=1e-5)
    assert x[3] < 1e-30 and x[4] == 0
    gradients = (torch.autograd.grad(value, z)[0] for value in (x[2].log(), expected[2]))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-4)


@DTYPES
@pytest.mark.parametrize("decades", [2, 12])
def test_proportional_fairness_is_right_in_every_share(decades, dtype):
    weights = torch.logspace(-decades / 2, decades / 2, 9, dtype=dtype)
    x = fspa.solve(lambda x: -weights / x, fspa.Simplex(), torch.full_like(weights, 1 / 9)).x
    torch.testing.assert_close(x, weights / weights.sum(), rtol=1e-5, atol=0)


@DTYPES
def test_an_assignment_with_forbidden_pairs(dtype):
    cost = torch.tensor([[1e9, 0.2, 0.3], [0.1, 0.5, 1e9], [0.4, 0.1, 0.6]], dtype=dtype)
    result = fspa.solve(
        lambda X: cost + 0 * X,
        fspa.Box(0.0),
        torch.zeros_like(cost),
        batch_dims=0,
        equality=lambda X: torch.cat([X.sum(0), X.sum(1)]) - 1,
    )
    torch.testing.assert_close(result.x, cost.new_tensor([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))


def test_a_function_that_only_looks_affine_where_it_was_examined():
    z = f64([2, -2]).requires_grad_()
    x = fspa.solve(lambda x: x + x * (x > 0.5) - z, fspa.Box(-5.0), zeros(2)).x
    torch.testing.assert_close(x, f64([1, -2]))
    torch.testing.assert_close(torch.autograd.grad(x.sum(), z)[0], f64([0.5, 1]))
