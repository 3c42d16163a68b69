"""The solution nearest to x0, and its gradient."""

import pytest
import torch
from planted import f64, zeros
from torch.autograd import gradcheck

import torchfspa as fspa
from torchfspa._solution.pulled_problem import PulledProblem


def nothing(x):
    return 0 * x


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("spread", [1, 1e3])
def test_least_squares_with_uneven_columns(dtype, spread):
    A = (torch.randn(3, 8) * torch.logspace(0, 1, 8, base=spread)).to(dtype)
    b, x0 = torch.randn(4, 3).to(dtype), torch.randn(4, 8).to(dtype)
    result = fspa.solve(lambda x: (x @ A.T - b) @ A, None, x0)
    A, b, x0 = A.double(), b.double(), x0.double()
    expected = x0 + (b - x0 @ A.T) @ torch.linalg.pinv(A).T
    assert result.nearest.all()
    assert (result.x - expected).abs().max() < (1e-6 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("distance", [1, 1e3])
@pytest.mark.parametrize(
    ("constraint", "x0", "expected"),
    [
        (fspa.Ball(), [3, 4], [0.6, 0.8]),
        (fspa.L1Ball(), [3, 0.5], [1, 0]),
        (lambda x: x.abs().sum(-1) - 1, [2, -2], [0.5, -0.5]),
        (fspa.SecondOrderCone(d=1.0), [0, -3], [0, -1]),
    ],
)
def test_without_an_operator_it_is_the_projection(constraint, x0, expected, distance):
    result = fspa.solve(nothing, constraint, distance * f64(x0))
    assert result.nearest and (result.x - f64(expected)).abs().max() < 1e-5


def test_a_face_of_a_linear_programme():
    x = fspa.solve(lambda x: f64([0, 0, 1]) + 0 * x, fspa.Simplex(), f64([1, 0.5, 3])).x
    torch.testing.assert_close(x, f64([0.75, 0.25, 0]))


def test_a_game_with_a_repeated_strategy():
    payoff = f64([[1, -1], [-1, 1], [-1, 1]])

    def operator(z):
        return torch.cat([payoff @ z[3:], -z[:3] @ payoff])

    x = fspa.solve(operator, fspa.Simplex([3, 2]), f64([0, 0.3, 0.1, 0, 0])).x
    torch.testing.assert_close(x, f64([0.5, 0.35, 0.15, 0.5, 0.5]), rtol=0, atol=1e-6)


def test_derivatives_reach_the_data_and_x0_in_both_modes():
    def nearest(A, b, x0):
        return fspa.solve(lambda x: (x @ A.T - b) @ A, fspa.Box(upper=0.3), x0, tol=1e-11).x

    inputs = [f64(data).requires_grad_() for data in ([[1, 2, 3, -1]], [0.5], [2, 0, 0.1, 0])]
    assert gradcheck(nearest, inputs, eps=1e-4, atol=1e-4, check_forward_ad=True)


def test_the_gradient_of_a_projection_onto_a_kinked_set():
    x0 = f64([2, 1.5, 0.1]).requires_grad_()
    x = fspa.solve(nothing, fspa.L1Ball(), x0).x
    torch.testing.assert_close(
        torch.autograd.grad(x[0], x0)[0], f64([0.5, -0.5, 0]), rtol=0, atol=1e-5
    )


def test_a_unique_solution_gives_x0_no_graph():
    assert not fspa.solve(lambda x: x - 1, None, zeros(2).requires_grad_()).x.requires_grad


def test_the_result_says_when_the_nearest_was_not_reached(monkeypatch):
    monkeypatch.setattr(
        PulledProblem, "on_path", lambda _, pull, start, todo: (start, todo & False)
    )
    with pytest.warns(fspa.ConvergenceWarning, match="nearest"):
        result = fspa.solve(lambda x: x.sum(-1, True).expand(2) - 1, None, f64([5, 0]))
    assert result.converged and not result.nearest


@pytest.mark.filterwarnings("error::torchfspa.ConvergenceWarning")
@pytest.mark.parametrize("distance", [1, 1e4])
@pytest.mark.parametrize("decades", [0, 2])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_float32_with_uneven_weights_and_a_matrix_singular_but_for_rounding(
    is_rounded, decades, distance
):
    A, b = torch.randn(3, 7), torch.randn(3, requires_grad=True)
    x0, W = (distance * torch.randn(2, 7)).requires_grad_(), torch.logspace(-decades, decades, 7)
    M, q = A.T @ A, -b @ A
    operator = (lambda x: (x @ M + q) / W) if is_rounded else (lambda x: (x @ A.T - b) @ A / W)
    x = fspa.solve(operator, None, x0, inner_product=W).x
    rows, z = A.double() / W, x0.double()
    expected = z - torch.linalg.solve(rows @ A.double().T, (z @ A.double().T - b).T).T @ rows
    assert (x - expected).norm() < 3e-4 * expected.norm()
    gradients = (torch.autograd.grad(y[:, 3].sum(), (x0, b)) for y in (x, expected))
    for found, wanted in zip(*gradients, strict=True):
        assert (found - wanted).norm() < 1e-2 * wanted.norm()
