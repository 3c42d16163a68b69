"""Operators that lose their monotonicity or their solution, and starts that mislead."""

import math

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.testing import assert_close

import torchfspa as fspa
from torchfspa import Status

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@DTYPES
def test_an_overflow_at_the_start_is_no_mask(dtype):
    x0 = torch.tensor([2000.0, 0], dtype=dtype)
    assert_close(fspa.solve(lambda x: x.exp() - 3, fspa.Box(0.0), x0).x, 0 * x0 + math.log(3))


def test_huge_prices_excuse_no_market():
    """Mathiesen's economy, with its second price fixed."""

    def excess(x):
        y, a, b, c = x.unbind(-1)
        income = b + 2 * c
        return torch.stack([b + c - a, y - 0.75 * income / a, 1 - y - 0.25 * income / b, 2 - y], -1)

    box = fspa.Box([0, 0, 1, 0], [math.inf, math.inf, 1, math.inf])
    result = fspa.solve(excess, box, zeros(4) + 1, nearest=False, on_failure="ignore")
    assert result.converged
    assert_close(result.x, f64([0.75, 1, 1, 0]))


@DTYPES
def test_a_bounded_operator_diverges_at_once_and_returns_a_usable_point(dtype):
    u = torch.tensor([[0.5, 0.2], [0.3, -1.5]], dtype=dtype)
    result = fspa.solve(lambda x: x.tanh() - u, fspa.Box(upper=1.0), 0 * u, on_failure="ignore")
    assert result.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert_close(result.x, torch.stack([u[0].atanh(), 0 * u[1]]))
    assert "modulus" in result.explain() and "multipliers" not in str(result.steps)


@DTYPES
def test_a_drifted_operator_fails_without_the_slowest_method(dtype):
    u = torch.tensor([[1.0, 2, 3], [-1, -2, -3]], dtype=dtype)
    result = fspa.solve(
        lambda z: z - z.sum(-1, True) / 2 - u, fspa.Box(0.0), 0 * u, on_failure="ignore"
    )
    assert result.status.tolist() == [Status.NOT_MONOTONE, Status.CONVERGED]
    assert 0 <= result.x.min() <= result.x.max() <= 10 and "multipliers" not in str(result.steps)


def test_pivoting_shows_an_empty_set_by_itself():
    pytest.importorskip("numba")
    rows = fspa.Polyhedron([[1.0, 1], [-1, 0], [0, -1], [1, -1]], [[1, 0, 0, 5], [-1, 0, 0, 5]])
    result = fspa.project(zeros(2, 2) + 1, rows, on_failure="ignore")
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert "inconsistent: 0, 1, 2." in result.explain()


@pytest.mark.parametrize("nearest", [True, False])
@pytest.mark.parametrize("constraint", [fspa.Box(-1.0, 1.0), fspa.Polyhedron([[1.0, 1]], 9.0)])
def test_a_sign_error_converges_with_a_warning(constraint, nearest):
    with pytest.warns(fspa.ConvergenceWarning, match="not monotone"):
        result = fspa.solve(lambda x: 0.5 - x, constraint, zeros(2), nearest=nearest)
    assert result.converged and not result.nearest


def test_an_operator_that_is_monotone_only_on_its_equality_is_not_accused():
    def operator(x):
        return x - 5 * x.sum(-1, True) - f64([0.2, 0, 0])

    assert_close(fspa.solve(operator, fspa.Simplex(), zeros(3)).x, f64([7, 4, 4]) / 15)


@pytest.mark.parametrize("seed", range(5))
def test_the_rounding_of_a_singular_matrix_is_no_evidence(seed):
    rows = torch.randn(3, 9, generator=torch.Generator().manual_seed(seed))
    result = fspa.solve(
        fspa.Affine((rows.T @ rows).double()), fspa.Box(1.0, 2.0), zeros(9), on_failure="ignore"
    )
    assert result.converged and "monotone" not in result.explain()


@pytest.mark.parametrize("constraint", [fspa.Box(-1.0, 1.0), fspa.LinfBall(1.0, A=torch.eye(2))])
def test_a_start_that_is_a_solution_is_kept(constraint):
    x0 = f64([[1, -1], [0, 0], [-1, 0]])
    result = fspa.solve(lambda x: -x, constraint, x0, on_failure="ignore")
    assert_close(result.x, x0)
    assert result.nearest.all()


def test_equalities_that_differ_by_rounding():
    def attempt(tol):
        pair = ([[1.0, 1], [2, 2]], [1, 2 + 1e-6])
        return fspa.solve(
            lambda x: 0 * x + f64([1, 2]),
            fspa.Box(0.0),
            zeros(2),
            equality=pair,
            tol=tol,
            on_failure="ignore",
        )

    assert_close(attempt(1e-5).x, f64([1, 0]), rtol=0, atol=1e-5)
    assert attempt(1e-5).converged and "disagree by 3.5e-07" in attempt(1e-8).explain()


@pytest.mark.parametrize("start", [0.0, 1.0, 100.0])
def test_kojima_and_shindo(start):
    def operator(x):
        a, b, c, d = x.unbind(-1)
        quadratic = f64([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]]) @ torch.stack(
            [a * a, a * b, b * b]
        )
        linear = f64([[0, 1, 3], [1, 10, 2], [0, 2, 9], [0, 2, 3]]) @ torch.stack([a, c, d])
        return quadratic + linear - f64([6, 2, 9, 3])

    x = fspa.solve(operator, fspa.Box(0.0), zeros(4) + start, on_failure="ignore").x
    assert (x - f64([[1.5**0.5, 0, 0, 0.5], [1, 0, 3, 0]])).norm(dim=-1).min() < 1e-4


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        (lambda: fspa.project(zeros(2), None, tolerance=1), "Did you mean 'tol'"),
        (lambda: fspa.Simplex(8), r"write Simplex\(\)"),
        (lambda: fspa.solve(lambda x: x.square().sum(-1), None, zeros(2, 3)), "call minimize"),
        (lambda: fspa.solve(lambda x: torch.autograd.grad(x.sum(), x)[0], None, zeros(2)), "func"),
        (lambda: fspa.project(zeros(8), fspa.Box(1, 0), on_failure="raise"), "lower bound first"),
    ],
)
def test_first_mistakes_get_the_right_hint(mistake, hint):
    with pytest.raises((TypeError, ValueError, fspa.ConvergenceError), match=hint):
        mistake()


def test_batch_normalisation_is_told_about_eval_and_updated_once():
    norm, u = nn.BatchNorm1d(2).double(), torch.randn(5, 2).double()
    with pytest.warns(UserWarning, match=r"\.eval\(\)"):
        fspa.solve(lambda x: x + 0.1 * norm(x) - u, None, u)
    assert norm.num_batches_tracked == 1


def test_the_older_spectral_norm_holds_still():
    linear, q = nn.utils.spectral_norm(nn.Linear(4, 4, bias=False).double()), zeros(4) + 1
    x = fspa.solve(lambda x: 3 * x + linear(x) - q, None, zeros(4)).x
    assert_close(3 * x + linear.eval()(x), q)


def test_a_layer_inside_sequential_warns():
    model = nn.Sequential(nn.Linear(3, 3), fspa.FSPALayer(fspa.MonotoneLinear(3, modulus=1.0)))
    with pytest.warns(UserWarning, match="Sequential"):
        model(torch.randn(4, 3))


@pytest.mark.parametrize("seed", range(3))
def test_a_bimatrix_game_is_not_given_up_for_its_rays(seed):
    A, B = 0.1 + torch.rand(2, 5, 5, generator=torch.Generator().manual_seed(seed)).double()
    M = torch.block_diag(A, B.T).roll(5, 1)
    x = fspa.solve(fspa.Affine(M, -1.0), fspa.Box(0.0), zeros(10) + 1, on_failure="ignore").x
    assert torch.minimum(x, M @ x - 1).abs().max() < 1e-7


def test_a_pure_equilibrium_of_a_coordination_game_is_kept():
    costs = [
        lambda z, payoffs=payoffs: -(z[..., :2] * payoffs * z[..., 2:]).sum(-1)
        for payoffs in f64([[3, 2], [2, 5]])
    ]
    x0 = f64([[1, 0, 1, 0], [0, 1, 0, 1]])
    result = fspa.solve(fspa.Game(costs, [2, 2]), fspa.Simplex([2, 2]), x0, on_failure="ignore")
    assert_close(result.x, x0)
