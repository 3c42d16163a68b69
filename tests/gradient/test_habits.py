"""Torch's habits: no derivative is dropped, and no mode breaks a solve."""

import math

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import torchfspa as fspa


class StoredSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 2 * x.detach()
        return x.square().sum(-1)

    @staticmethod
    def backward(ctx, seed):
        return ctx.slope * seed[..., None]


class Once(StoredSlope):
    backward = staticmethod(torch.autograd.function.once_differentiable(StoredSlope.backward))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "squares",
    [
        StoredSlope.apply,
        Once.apply,
        lambda x: torch.cdist(x[None], 0 * x.detach()[None]).sum() ** 2,
        lambda x: x.abs().pow(2).sum(),
    ],
    ids=["stored slope", "once", "cdist", "square of abs"],
)
def test_a_ball_without_an_honest_second_derivative(squares, dtype):
    z, centre = (
        torch.tensor(v, dtype=dtype, requires_grad=True) for v in ([3.0, 0, 5], [0.0, 0, 1])
    )
    x = fspa.solve(lambda x: x - z, lambda x: squares(x - centre) - 1, torch.zeros_like(z)).x
    expected = centre + (z - centre) / (z - centre).norm()
    gradients = (torch.autograd.grad(y.sum(), (z, centre)) for y in (x, expected))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-6 if dtype == torch.float64 else 2e-3)


@pytest.mark.parametrize("wrap", [parametrizations.weight_norm, parametrizations.spectral_norm])
@pytest.mark.parametrize("cached", [False, True])
def test_parametrised_weights_in_training_mode(wrap, cached):
    linear, q = wrap(nn.Linear(6, 6, bias=False).double()), torch.randn(6).double()
    with parametrize.cached() if cached else torch.enable_grad():
        x = fspa.solve(lambda x: 3 * x + linear(x) - q, None, zeros(6)).x
    expected = torch.linalg.solve(3 * torch.eye(6) + linear.eval().weight, q)
    gradients = (torch.autograd.grad(y[0], list(linear.parameters())) for y in (x, expected))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-6)


def test_a_failed_neighbour_leaves_an_infinite_cap_alone():
    z, cap = f64([[4, 4], [math.nan, 0]]).requires_grad_(), f64([math.inf, 1])
    result = fspa.solve(lambda x: x + x.minimum(cap) - z, None, zeros(2, 2), on_failure="ignore")
    torch.testing.assert_close(torch.autograd.grad(result.x.sum(), z)[0], f64([[0.5, 1], [0, 0]]))


def test_a_checkpoint_runs_its_block_at_most_twice():
    z, calls = f64([0.5, 3]).requires_grad_(), []

    def block(z):
        calls.append(1)
        return fspa.solve(lambda x: x.sinh() - z, fspa.Box(upper=1.0), zeros(2)).x

    checkpoint(block, z, use_reentrant=False).sum().backward()
    torch.testing.assert_close(z.grad, f64([1.25**-0.5, 0]))
    assert len(calls) <= 2


@pytest.mark.filterwarnings("ignore:Anomaly")
def test_anomaly_detection_with_a_root_on_its_bound():
    z, weight = f64([-1, 2]).requires_grad_(), f64(1.0).requires_grad_()
    with torch.autograd.detect_anomaly():
        fspa.solve(lambda x: (weight * x).sqrt() - z, fspa.Box(0.0), zeros(2)).x.sum().backward()
    torch.testing.assert_close((z.grad, weight.grad), (f64([0, 4]), f64(-4.0)))


def test_a_backward_solve_without_an_answer_warns():
    """The multipliers of a repeated row can be split in any way, so neither has a derivative."""
    z, twice = f64([1, 1]).requires_grad_(), ([[1.0, 1], [1, 1]], [1, 1])
    result = fspa.project(z, None, equality=twice, multiplier_gradient=True)
    with pytest.warns(fspa.ConvergenceWarning, match="backward solve"):
        result.equality_multipliers[0].backward()


def test_running_out_of_memory_reaches_the_user():
    def operator(x):
        if x.requires_grad:
            raise torch.OutOfMemoryError("no room for this size")
        return x

    with pytest.raises(torch.OutOfMemoryError):
        fspa.solve(operator, None, zeros(2))


def test_an_empty_batch():
    result = fspa.FSPALayer(lambda x: x, fspa.Ball())(zeros(0, 3))
    assert result.shape == (0, 3)


def test_arguments_can_be_given_to_one_member():
    members = [fspa.Polyhedron([[1.0, 1]], 5.0), lambda x, cap: x - cap]
    layer = fspa.FSPALayer(lambda x: x - 9, members)
    x = layer(zeros(2), constraint_args={1: (f64([1, 9]),)})
    torch.testing.assert_close(x, f64([1, 4]))
    with pytest.warns(UserWarning, match="replaces b"):
        torch.testing.assert_close(layer(zeros(2), constraint_args=(f64([1.0]),)), f64([0.5, 0.5]))
