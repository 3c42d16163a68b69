"""Ordinary torch code in and around a solve."""

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import torchfspa as fspa


def unrolled(step, x, count=200):
    for _ in range(count):
        x = step(x)
    return x


def assert_same_with_gradients(found, true, data, tol=1e-6):
    torch.testing.assert_close(found, true, atol=tol, rtol=tol)
    gradients = [torch.autograd.grad(x.sin().sum(), data) for x in (found, true)]
    torch.testing.assert_close(*gradients, atol=10 * tol, rtol=10 * tol)


def test_learned_filters_in_a_cost():
    filters, y = f64([[[1.0, -0.8]]]).requires_grad_(), torch.randn(2, 1, 7).double()

    def cost(x):
        return (x - y).square().sum((1, 2)) / 2 + 0.3 * F.conv1d(x, filters).abs().sum((1, 2))

    found = fspa.minimize(cost, None, 0 * y, batch_dims=1, on_failure="raise").x

    def primal(p):
        return y - F.conv_transpose1d(p, filters)

    def dual_step(p):
        return (p + F.conv1d(primal(p), filters) / 2).clamp(-0.3, 0.3)

    assert_same_with_gradients(found, primal(unrolled(dual_step, zeros(2, 1, 6), 500)), filters)


def test_attention_in_an_operator():
    u = torch.randn(2, 1, 3, 4, requires_grad=True)

    def step(z):
        return u + 0.1 * F.scaled_dot_product_attention(z, z, z)

    found = fspa.solve(lambda z: z - step(z), None, 0 * u.detach(), batch_dims=1).x
    assert_same_with_gradients(found, unrolled(step, 0 * u, 30), u, 1e-3)


def test_a_compiled_cost_keeps_its_kinks():
    z = f64([2.0, 0.3]).requires_grad_()
    cost = torch.compile(lambda x: ((x - z).square() / 2 + x.abs()).sum(-1), backend="aot_eager")
    assert_same_with_gradients(fspa.minimize(cost, None, zeros(2)).x, F.softshrink(z, 1), z)


def test_a_parametrised_weight_inside_a_checkpoint():
    linear = nn.utils.parametrizations.weight_norm(nn.Linear(3, 3).double())

    def step(z):
        return 0.3 * linear(z).tanh() + 1

    def operator(z):
        return z - checkpoint(step, z, use_reentrant=False)

    found = fspa.solve(operator, None, zeros(2, 3)).x
    assert_same_with_gradients(found, unrolled(step, zeros(2, 3), 40), [*linear.parameters()])


def test_an_empty_batch_gives_every_weight_a_gradient_of_zero():
    layer = fspa.FSPALayer(fspa.MonotoneLinear(3, context_size=2), fspa.Box(0.0))
    layer(torch.zeros(0, 3), torch.zeros(0, 2)).sum().backward()
    assert all(not weight.grad.any() for weight in layer.parameters())


def test_a_row_of_padding_costs_only_itself():
    scores = f64([[1.0, 0.5], [-torch.inf, -torch.inf]])
    result = fspa.project(scores, fspa.Simplex(), on_failure="ignore")
    assert result.status.tolist() == [fspa.Status.CONVERGED, fspa.Status.INFEASIBLE]
    assert result.x[0].tolist() == pytest.approx([0.75, 0.25]) and result.x.isfinite().all()


def test_a_bad_radius_costs_only_its_own_instance():
    result = fspa.project(f64([[3, 4], [3, 4]]), fspa.Ball(f64([1, -1])), on_failure="ignore")
    assert result.converged.tolist() == [True, False]
    assert result.x[0].tolist() == pytest.approx([0.6, 0.8])


@pytest.mark.filterwarnings("ignore")
def test_training_outlives_its_log_directory(tmp_path):
    with fspa.TensorBoardLogger(tmp_path / "run") as logger:
        layer = fspa.FSPALayer(lambda x, u: x - u, fspa.Box(0.0), callbacks=[logger])
        layer(zeros(2), f64([1, -1]))
        (tmp_path / "run").rename(tmp_path / "gone")  # in one step, since a thread writes there
        (tmp_path / "run").touch()  # so that it cannot be made again
        for _ in range(3):
            assert layer(zeros(2), f64([2, -1])).tolist() == [2, 0]
