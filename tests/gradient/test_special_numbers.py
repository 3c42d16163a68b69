"""Gradients where the numbers are special: zeros, identities, corners and kinks that coincide."""

import warnings

import numpy as np
import pytest
import torch
from planted import f64, zeros

import torchfspa as fspa
from torchfspa._gradient.adjoint import Adjoint

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def close(found, true, dtype=torch.float64):
    tol = 1e-6 if dtype == torch.float64 else 2e-3
    torch.testing.assert_close(found.double(), f64(true).expand_as(found), atol=tol, rtol=tol)


def special_matrix(r, m, n):
    """With independent rows."""
    dense = np.eye(m, n) + 0.3 * r.normal(size=(m, n)) / n**0.5
    return [np.eye(m, n), dense * (np.eye(m, n) + (r.random((m, n)) < 0.3) > 0), dense][
        r.integers(3)
    ]


@DTYPES
@pytest.mark.parametrize("seed", range(24))
def test_a_planted_solution_follows_itself_and_no_other_data(seed, dtype):
    """q and b are built from the rest, so x has the derivative one in the plant, and else zero."""
    r = np.random.default_rng(seed)
    n = int(r.integers(2, 7))
    held = int(r.integers(1, n + 1))
    pressure = np.ones(held) if r.random() < 0.5 else r.uniform(0.5, 2, held)
    x = r.normal(size=(3, n)) * (r.random((3, n)) < 0.7)
    data = x, special_matrix(r, n, n), special_matrix(r, held, n), r.normal(size=(2, n)), pressure
    x, root, rows, slack_rows, pressure = data = [
        torch.tensor(part, dtype=dtype, requires_grad=True) for part in data
    ]
    M = root @ root.T + (root - root.T)
    # The sum of the active rows is active too, and the force may lie exactly along it.
    redundant = rows.sum(0, keepdim=True)[: r.integers(2)]
    A = torch.cat([slack_rows, redundant, rows])
    b = x @ A.T + (torch.arange(len(A)) < 2)
    q = -x @ M.T - pressure @ rows
    operator = [fspa.Affine(M, q), lambda y: y @ M.T + q, lambda y: y @ M.T + q + (y - x) ** 3]
    constraint = [fspa.Polyhedron(A, b), lambda y: y @ A.T - b]
    found = fspa.solve(
        operator[r.integers(3)], constraint[r.integers(2)], 0 * x.detach(), on_failure="raise"
    ).x
    seeds = torch.tensor(r.normal(size=x.shape), dtype=dtype)
    of_x, *others = torch.autograd.grad(found, data, seeds)
    close(found.detach(), x.detach(), dtype)
    close(of_x, seeds, dtype)
    for gradient in others:
        close(gradient, 0.0, dtype)


@DTYPES
def test_the_zeros_of_a_learned_row_get_gradients(dtype):
    A = torch.tensor([[1.0, 0.0]], dtype=dtype, requires_grad=True)
    fspa.project(torch.tensor([2.0, 3.0], dtype=dtype), fspa.Polyhedron(A, 1.0)).x.sum().backward()
    close(A.grad, [[-1, -4]], dtype)


@DTYPES
def test_a_force_along_a_redundant_piece_leaves_the_corner_held(dtype):
    z = torch.full((3,), 2.0, dtype=dtype, requires_grad=True)
    fspa.project(z, [fspa.Box(upper=1.0), lambda x: x.sum(-1) - 3]).x[0].backward()
    close(z.grad, 0.0, dtype)


@DTYPES
def test_of_two_kinks_in_one_place_the_stronger_holds_x(dtype):
    c = torch.zeros(1, dtype=dtype, requires_grad=True)

    def cost(x):
        return ((x - 1).square() / 2 + 5 * x.abs() + (x - c).abs()).sum(-1)

    fspa.minimize(cost, None, torch.ones(1, dtype=dtype)).x.sum().backward()
    close(c.grad, 0.0, dtype)


@pytest.mark.parametrize("rare", [-20.0, -50.0, -200.0])
def test_a_rare_choice_leaves_the_gradient_of_the_others_alone(rare):
    scores = f64([1.0, 0.3, -0.5, rare]).requires_grad_()
    x = fspa.solve(lambda x: x.log() - scores, fspa.Simplex(), zeros(4) + 0.25).x
    for loss in (lambda p: p[0], lambda p: p[1].log(), lambda p: p[3].log()):
        found, true = (
            torch.autograd.grad(loss(p), scores, retain_graph=True)[0]
            for p in (x, scores.softmax(0))
        )
        close(found, true)


@DTYPES
def test_hubers_loss_written_with_a_clamp(dtype):
    def cost(x):
        size = (x - target).abs()
        inner = size.clamp(max=1)
        return (inner * inner / 2 + size - inner + x.square() / 2).sum(-1)

    target = torch.tensor([0.0, 1.0, 5.0, -1.5], dtype=dtype, requires_grad=True)
    x = fspa.minimize(cost, None, torch.zeros(4, dtype=dtype)).x
    x.sum().backward()
    close(x.detach(), [0, 0.5, 1, -0.75], dtype)
    close(target.grad, [0.5, 0.5, 0, 0.5], dtype)


@pytest.mark.parametrize("kink", [torch.abs, torch.relu, torch.square])
def test_a_nan_instance_adds_nothing_to_a_shared_gradient(kink):
    weight, z = f64(0.5).requires_grad_(), f64([[2.0, 3.0], [torch.nan, 1.0]])

    def cost(x):
        return ((x - z).square() / 2 + weight * kink(x)).sum(-1)

    fspa.minimize(cost, None, zeros(2, 2), on_failure="ignore").x[0].sum().backward()
    close(weight.grad, -2.5 if kink is torch.square else -2.0)


def test_a_gradient_with_no_correct_digit_is_withheld_for_its_own_instance(monkeypatch):
    solve = Adjoint.solve

    def spoiled(self, *arguments):
        solved = solve(self, *arguments)
        solved.error, solved.is_accurate = solved.error + f64([0, 1]), False
        return solved

    monkeypatch.setattr(Adjoint, "solve", spoiled)
    z = f64([[0.5], [0.2]]).requires_grad_()
    with pytest.warns(fspa.ConvergenceWarning, match="withheld for 1 of 2"):
        fspa.solve(lambda x: 2 * x - z, fspa.Ball(), zeros(2, 1)).x.sum().backward()
    close(z.grad, [[0.5], [0]])


def test_an_infinity_from_the_loss_flows_through():
    z = f64([[0.5], [0.2]]).requires_grad_()
    fspa.project(z, fspa.Ball()).x.backward(f64([[1], [torch.inf]]))
    assert z.grad[0].item() == pytest.approx(1) and not z.grad[1].isfinite()


@pytest.mark.parametrize("fill", [-1e9, -torch.inf])
def test_masked_scores_raise_no_warning(fill):
    scores = torch.tensor([[1.0, 0.5, 9.0], [0.2, 0.1, 0.0]], requires_grad=True)
    mask = torch.tensor([[False, False, True], [False, False, False]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fspa.project(scores.masked_fill(mask, fill), fspa.Simplex()).x[:, 0].sum().backward()
    close(scores.grad, [[0.5, -0.5, 0], [2 / 3, -1 / 3, -1 / 3]], torch.float32)


def test_a_degenerate_instance_leaves_the_face_of_an_ordinary_one_alone():
    z = f64([[2.0, 2.0], [3.0, 0.0]]).requires_grad_()
    fspa.project(z, fspa.Polyhedron([[1, 0], [0, 1], [1, 1]], [1, 1, 2])).x.sum().backward()
    close(z.grad, [[0, 0], [0, 1]])


@DTYPES
@pytest.mark.parametrize("fill", [-1e16, -1e20])
def test_a_huge_mask_leaves_an_ordinary_bound_held(fill, dtype):
    z = torch.tensor([0.3, 0.1, -2.0, fill], dtype=dtype, requires_grad=True)
    rows = fspa.Polyhedron(-torch.eye(4), 0.0)
    fspa.project(z, rows, equality=lambda x: x.sum(-1) - 1).x[0].backward()
    close(z.grad, [0.5, -0.5, 0, 0], dtype)


@DTYPES
def test_softplus_in_its_stable_form(dtype):
    def cost(x):
        return (1.5 * (x.clamp(min=0) + (-x.abs()).exp().log1p()) + (x - z).square() / 2).sum(-1)

    planted = torch.tensor([-0.8, -0.3, 0.2, -2.0], dtype=dtype)
    z = planted + 1.5 * planted.sigmoid()
    close(fspa.minimize(cost, None, 0 * z).x, planted, dtype)


@DTYPES
@pytest.mark.parametrize(
    "square",
    [
        lambda x: x.relu() ** 2 + (-x).relu() ** 2,
        lambda x: x.abs() * x.abs(),
        lambda x: torch.maximum(x, -x) ** 2,
    ],
)
def test_a_solution_on_the_seam_of_a_square(square, dtype):
    z = torch.tensor([0.0, 1e-9, 1.0], dtype=dtype, requires_grad=True)
    x = fspa.minimize(lambda x: (square(x) + (x - z) ** 2).sum(-1), None, 0 * z.detach()).x
    close(torch.autograd.grad(x.sum(), z)[0], 0.5, dtype)


def test_a_solution_on_the_seam_of_an_operator():
    z = f64([0.0]).requires_grad_()
    x = fspa.solve(lambda x: x.clamp(min=0) + x.clamp(max=0).expm1() + x - z, None, zeros(1)).x
    close(torch.autograd.grad(x, z)[0], 0.5)


@pytest.mark.parametrize("entropy", [lambda x: -torch.special.entr(x), lambda x: x * x.log()])
def test_an_entry_that_a_box_masks_puts_no_nan_in_a_temperature(entropy):
    t, z, upper = f64(0.7).requires_grad_(), f64([1, 0, 0.5]), f64([[1, 1, 1], [1, 1, 0]])
    sets = [fspa.Simplex(), fspa.Box(upper=upper)]
    options = dict(on_failure="ignore")
    x = fspa.minimize(lambda x: (t * entropy(x) - z * x).sum(-1), sets, 0 * upper, **options).x
    close(*(torch.autograd.grad(p, t)[0] for p in (x[0, 0], (z / t).softmax(0)[0])))
