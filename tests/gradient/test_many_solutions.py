"""Singular and nearly singular operators of known spectrum, through each of the linear solvers."""

import pytest
import torch

import torchfspa as fspa

SINGLE, DOUBLE = torch.float32, torch.float64
LIMIT = {SINGLE: 2e-3, DOUBLE: 1e-6}


@pytest.fixture
def too_large_to_form(monkeypatch):
    """A small problem then takes the path of one whose matrices do not fit in memory."""
    monkeypatch.setattr("torchfspa._problem.costs.MOST_ENTRIES", 0)
    monkeypatch.setattr("torchfspa._gradient.adjoint.MOST_ENTRIES", 0)


def randn(*shape):
    return torch.randn(*shape, dtype=DOUBLE)


def relative(found, expected):
    return float(((found - expected).norm() / expected.norm()).detach())


def rotation(n):
    return torch.linalg.qr(randn(n, n)).Q


def singular(n, decades):
    values = torch.logspace(0, -decades, n - 20, dtype=DOUBLE)
    return torch.cat([values, values.new_zeros(20)]).diag()


def skew(n, decades):
    pairs = singular(n // 2, decades)
    return torch.kron(pairs, torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=DOUBLE))


def weak(n, decades):
    return torch.cat([torch.full((3,), 10.0**-decades), 1 + torch.rand(n - 3)]).double().diag()


def affine_errors(block, dtype, nearest=True):
    """Of the gradients to q and to x0, against the pseudo-inverse and the null space."""
    n, basis = len(block), rotation(len(block))
    matrix = basis @ block @ basis.T
    inverse = basis @ torch.linalg.pinv(block, rtol=1e-14) @ basis.T
    q, x0 = (part.to(dtype).requires_grad_() for part in (matrix @ randn(n), randn(n)))
    seed, rounded = randn(n), matrix.to(dtype)
    x = fspa.solve(lambda x: x @ rounded.T + q, None, x0, nearest=nearest).x
    to_q, to_x0 = torch.autograd.grad(x @ seed.to(dtype), (q, x0), materialize_grads=True)
    flat = (seed - seed @ inverse @ matrix) * nearest
    return relative(to_q, -seed @ inverse), float((to_x0 - flat).norm() / seed.norm())


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize(
    ("spectrum", "decades"), [(singular, 0), (singular, 2), (skew, 1), (weak, 4.5)]
)
class TestTheGradientIsThePseudoInverse:
    def test_beyond_the_size_for_factoring_first(self, spectrum, decades, dtype):
        assert max(affine_errors(spectrum(450, decades), dtype)) < LIMIT[dtype]

    def test_without_matrices(self, spectrum, decades, dtype, too_large_to_form):
        assert max(affine_errors(spectrum(150, decades), dtype)) < LIMIT[dtype]

    def test_for_any_solution(self, spectrum, decades, dtype):
        assert max(affine_errors(spectrum(60, decades), dtype, nearest=False)) < LIMIT[dtype]


@pytest.mark.parametrize(("dtype", "decades"), [(SINGLE, 4.3), (DOUBLE, 7)])
def test_curvature_near_the_pull_is_not_taken_for_none(dtype, decades):
    assert max(affine_errors(singular(100, decades), dtype)) < LIMIT[dtype]


@pytest.mark.parametrize(("dtype", "curvature"), [(SINGLE, 1e-5), (DOUBLE, 1e-8)])
def test_curvature_that_cannot_be_told_from_none_warns(dtype, curvature):
    block = singular(40, 0)
    block[:10] *= curvature
    with pytest.warns(fspa.ConvergenceWarning, match="gradient is inexact"):
        affine_errors(block, dtype)


def projection(x0, rows, b, weights):
    scaled = rows / weights
    return x0 - torch.linalg.solve(scaled @ rows.T, rows @ x0 - b) @ scaled


def underdetermined(n, decades):
    rows = torch.logspace(0, -decades, n - 25, dtype=DOUBLE)[:, None] * rotation(n)[: n - 25]
    solution = 0.3 * randn(n)
    return [part.requires_grad_() for part in (solution + 0.3 * randn(n), rows, rows @ solution)]


def assert_same_with_gradients(x, expected, inputs, limit):
    seed = torch.randn_like(expected)
    found, wanted = (torch.autograd.grad(one.double() @ seed, inputs) for one in (x, expected))
    assert max(map(relative, (x, *found), (expected, *wanted))) < limit


@pytest.mark.parametrize("equalities", [0, 5])
def test_gmres_keeps_to_the_inner_product(equalities, too_large_to_form):
    inputs = x0, rows, b = underdetermined(120, 1)
    weights = 100 ** torch.rand(120, dtype=DOUBLE)
    fitted, target = rows[equalities:], b[equalities:]
    result = fspa.solve(
        lambda x: (x @ fitted.T - target) @ fitted / weights,
        None,
        x0,
        equality=(rows[:equalities], b[:equalities]) if equalities else None,
        inner_product=weights,
    )
    assert "GMRES" in str(result.steps) and "dense" not in str(result.steps)
    assert_same_with_gradients(result.x, projection(x0, rows, b, weights), inputs, 1e-6)


def least_squares_in_a_ball(n, decades, dtype):
    """The ball cuts the plane of exact fits between its centre and the projection of x0."""
    inputs = x0, rows, b = underdetermined(n, decades)
    centre, free = projection(0 * x0, rows, b, 1), projection(x0, rows, b, 1)
    radius = float((centre @ centre + 0.3 * (free - centre).square().sum()).sqrt().detach())
    expected = centre + (free - centre) * (radius**2 - centre @ centre).sqrt() / free.dist(centre)
    x0, rows, b = (part.to(dtype) for part in inputs)
    x = fspa.solve(lambda x: (x @ rows.T - b) @ rows, fspa.Ball(radius=radius), x0).x
    return x, expected, inputs


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("seed", range(12))
def test_the_nearest_solution_stays_on_a_curved_piece_that_does_not_press(seed, dtype):
    torch.manual_seed(seed)
    assert_same_with_gradients(*least_squares_in_a_ball(40, 0.5, dtype), LIMIT[dtype])


def test_a_multiplier_of_mere_noise_does_not_make_a_solution_unique():
    assert_same_with_gradients(*least_squares_in_a_ball(450, 1.25, DOUBLE), 1e-5)


def test_a_split_that_gmres_cannot_finish_warns(too_large_to_form):
    x, expected, _ = least_squares_in_a_ball(250, 1.5, DOUBLE)
    assert relative(x, expected) < 1e-6
    with pytest.warns(fspa.ConvergenceWarning, match="gradient is inexact"):
        x.sum().backward()
