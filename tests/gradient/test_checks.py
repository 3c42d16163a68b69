"""A gradient is checked against the user's own functions, and is then right, mended or flagged."""

import math

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.autograd import grad
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torchfspa as fspa
from torchfspa._gradient.adjoint import Adjoint
from torchfspa._gradient.split import Split
from torchfspa._kkt_systems.block_pivoting import BlockPivoting
from torchfspa._kkt_systems.pivoting import Pivoting


class WrongJacobian(nn.Module):
    """It offers a matrix that is a tenth off, on which Newton steps still converge."""

    def forward(self, x, q):
        return x + x**3 - q

    def dense_jacobian(self, x, q):
        return 1.1 * (1 + 3 * x**2).diag_embed()


def test_a_wrong_offered_matrix_is_mended():
    q = f64([2, 10]).requires_grad_()
    layer = fspa.FSPALayer(WrongJacobian(), oracle=fspa.NewtonOracle(dense=True))
    assert_close(grad(layer(zeros(2), q).sum(), q)[0], f64([1 / 4, 1 / 13]))


def test_a_step_that_leaves_an_equality_is_refused_and_warns(monkeypatch):
    def own_off_the_row(solver, *args, solve=Pivoting.solve):
        step, dual = solve(solver, *args)
        return step + 0.1, dual

    def off_the_row(adjoint, *args, solve=Adjoint.solve):
        solved = solve(adjoint, *args)
        solved.step = solved.step + f64([0.1, 0])
        return solved

    z = f64([1, 3]).requires_grad_()
    x = fspa.project(z, None, equality=lambda x: x[0] - x[1]).x
    monkeypatch.setattr(Adjoint, "solve", off_the_row)
    monkeypatch.setattr(Pivoting, "solve", own_off_the_row)
    monkeypatch.setattr(BlockPivoting, "on_face", lambda *_: None)
    with pytest.warns(fspa.ConvergenceWarning, match="backward solve"):
        x[0].backward()


def test_a_complex_number_inside_a_sparse_operator():
    q, rate = torch.randn(400).double().requires_grad_(), 2 + 1j

    def turned(x, factor):
        return torch.view_as_real(factor * torch.view_as_complex(x.view(-1, 2))).flatten()

    x = fspa.solve(lambda x: turned(x, rate) - q, lambda x: x.diff() - 99, zeros(400)).x
    assert_close(grad(x[0], q), grad(turned(q, 1 / rate)[0], q))


def test_an_equality_without_a_multiplier_beside_a_kink():
    p = f64([2, 2, 0.1]).requires_grad_()

    def cost(x):
        return (x - p).square().sum() / 2 + x.abs().sum() / 2

    x = fspa.minimize(cost, None, zeros(3), equality=lambda x: x[0] - x[1]).x
    assert_close(grad(x[1], p)[0], f64([0.5, 0.5, 0]))


def test_a_parametrised_total():
    simplex = fspa.Simplex(None, nn.Parameter(f64(0.3)))
    parametrize.register_parametrization(simplex, "total", nn.Sigmoid())
    total = fspa.project(f64([1, 2]), simplex).x.sum()
    assert_close(grad(total, [*simplex.parameters()])[0], f64(1 / (2 + 2 * math.cosh(0.3))))


def test_a_matrix_refilled_before_the_backward_pass_raises():
    matrix, q = f64([[2, 1], [-1, 2]]), f64([1, 1]).requires_grad_()
    x = fspa.solve(fspa.Affine(matrix, q), None, zeros(2)).x
    matrix *= 2
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_a_functional_operator_beside_an_instance_with_nan():
    slope, data = f64(2.0).requires_grad_(), f64([[4.0], [math.nan]])
    operator = torch.func.grad(lambda x: (slope * x * (x / 2 - data) + x * x / 2).sum())
    x = fspa.solve(operator, None, zeros(2, 1), on_failure="ignore").x
    assert_close(grad(x.sum(), slope)[0], f64(4 / 9))


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_jacobian(strategy):
    found = torch.autograd.functional.jacobian(
        lambda z: fspa.project(z, fspa.Ball()).x, f64([3, 4]), vectorize=True, strategy=strategy
    )
    assert_close(found, f64([[16, -12], [-12, 9]]) / 125)


@pytest.mark.parametrize("mode", ["backward", "forward"])
def test_a_long_chain_of_ties_does_not_give_way(mode):
    """Every step of x equals the tilt, so x is the mean of y plus a centred ramp."""
    n = 3000
    y, ramp = 0.01 * torch.randn(n).double(), torch.arange(n) - (n - 1) / 2

    def first(y, tilt):
        def cost(x):
            return (x - y).square().sum() / 2 + 50 * (x.diff() - tilt).abs().sum()

        return fspa.minimize(cost, None, zeros(n)).x[0]

    jacobian = torch.func.jacrev if mode == "backward" else torch.func.jacfwd
    found = jacobian(lambda v: first(y + v[0] * (ramp > 0), v[1]))(zeros(2))
    assert_close(found, f64([0.5, ramp[0]]), rtol=1e-5, atol=0)


def test_many_short_chains_of_ties_give_the_mean_over_each_without_a_warning():
    signal = torch.randn(4, 10).double().repeat_interleave(50, -1) + 0.2 * torch.randn(4, 500)
    kinks = fspa.Subdifferential(lambda x: 0.5 * x.diff().abs().sum(-1))
    operator = fspa.Sum(lambda x: x - signal, kinks)
    x = fspa.solve(operator, None, signal.requires_grad_().detach(), on_failure="raise").x
    seed = torch.randn_like(x) + 1
    is_tied = (x[:, :, None] - x[:, None]).abs() < 1e-7
    means = (is_tied * seed[:, None]).sum(-1) / is_tied.sum(-1)
    assert_close(grad(x, signal, seed)[0], means, rtol=0, atol=1e-4)


def test_a_direction_of_solutions_that_leaves_the_active_rows_is_reported(monkeypatch):
    """Every point of the plane is a solution, so x0's gradient must lie within the plane."""

    def gradient():
        x0 = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64, requires_grad=True)
        x = fspa.solve(lambda x: 0 * x, None, x0, equality=lambda x: x.sum(-1) - 1).x
        return grad(x[0], x0)[0]

    assert torch.allclose(gradient(), torch.tensor([2, -1, -1]).double() / 3)
    flat_part = Split._flat_part

    def off_the_plane(*arguments):
        flat, holding, curvature = flat_part(*arguments)
        return flat + 0.1, holding, curvature

    monkeypatch.setattr(Split, "_flat_part", off_the_plane)
    with pytest.warns(Warning, match="backward"):
        gradient()
