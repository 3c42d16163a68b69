"""Solutions on kinks and their gradients, against proximal maps with closed forms."""

import pytest
import torch
from torch import linalg
from torch.nn import functional
from torch.testing import assert_close

import torchfspa as fspa
from torchfspa._linalg.norm_ball import onto_norm_ball

SPECTRUM = torch.tensor([3.0, 2.7, 0.4], dtype=torch.float64)


def shrink(z, level):
    return z.sign() * (z.abs() - level).relu()


def of_singular_values(change):
    def prox(Z):
        U, S, Vh = linalg.svd(Z, full_matrices=False)
        return (U * change(S)[..., None, :]) @ Vh

    return prox


def of_eigenvalues(change):
    def prox(Z):
        values, vectors = linalg.eigh((Z + Z.mT) / 2)
        return (vectors * change(values.flip(-1)).flip(-1)[..., None, :]) @ vectors.mT + (
            Z - Z.mT
        ) / 2

    return prox


def pooled(values, weights):
    """Take the weights from the three descending values. The first two then tie."""
    moved = values - values.new_tensor(weights)
    return torch.cat(
        [moved[..., :2].mean(-1, True).expand(*moved.shape[:-1], 2), moved[..., 2:]], -1
    )


def spectrum(X):
    return linalg.eigvalsh((X + X.mT) / 2)


def rotated():
    basis = linalg.qr(torch.randn(2, 3, 3, dtype=torch.float64)).Q
    return (basis * SPECTRUM) @ basis.mT


def oblong():
    return linalg.qr(torch.randn(2, 4, 3, dtype=torch.float64)).Q @ rotated()


def columns():
    return SPECTRUM[:, None] + 0.02 * torch.randn(2, 3, 2, dtype=torch.float64)


# A point, a function, and its proximal map near that point.
ATOMS = {
    "l1_loss": (
        columns,
        lambda X: functional.l1_loss(X, 0 * X.detach(), reduction="none").sum((1, 2)),
        lambda Z: shrink(Z, 1),
    ),
    "where": (columns, lambda X: torch.where(X < 0, -X, X).sum((1, 2)), lambda Z: shrink(Z, 1)),
    "root of squares": (
        columns,
        lambda X: (X[..., 0] ** 2 + X[..., 1] ** 2).sqrt().sum(-1),
        lambda Z: Z * (1 - 1 / Z.norm(dim=-1, keepdim=True)).relu(),
    ),
    "sorted weights": (
        columns,
        lambda X: (X.sort(1).values * X.new_tensor([[0.1], [0.5], [1.5]])).sum((1, 2)),
        lambda Z: pooled(Z.mT, [1.5, 0.5, 0.1]).mT,
    ),
    "nuclear norm": (
        oblong,
        lambda X: linalg.matrix_norm(X, "nuc"),
        of_singular_values(lambda s: shrink(s, 1)),
    ),
    "spectral norm": (
        oblong,
        lambda X: linalg.matrix_norm(X, 2),
        of_singular_values(lambda s: pooled(s, [1, 0, 0])),
    ),
    "two smallest eigenvalues": (
        rotated,
        lambda X: -spectrum(X)[..., :2].sum(-1),
        of_eigenvalues(lambda w: pooled(w, [0, -1, -1])),
    ),
    "sizes of eigenvalues": (
        rotated,
        lambda X: spectrum(X).abs().sum(-1),
        of_eigenvalues(lambda w: shrink(w, 1)),
    ),
}


def check(x, expected, z):
    tol = 1e-6 if x.dtype == torch.float64 else 1e-3
    assert_close(x, expected.to(x.dtype), rtol=0, atol=tol)
    seed = torch.randn_like(x)
    gradients = (torch.autograd.grad((y * seed).sum(), z)[0] for y in (x, expected))
    assert_close(*gradients, rtol=0, atol=10 * tol)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ATOMS)
def test_in_an_objective(name, dtype):
    point, atom, prox = ATOMS[name]
    z = point().to(dtype).requires_grad_()
    x = fspa.minimize(
        lambda X: (X - z).square().sum((1, 2)) / 2 + atom(X), None, z.detach(), batch_dims=1
    ).x
    check(x, prox(z.double()), z)


@pytest.mark.parametrize("name", ATOMS)
def test_in_a_constraint(name):
    """On the epigraph, a price of one for the height gives the proximal map again."""
    point, atom, prox = ATOMS[name]
    z = point().requires_grad_()
    x, _ = fspa.solve(
        lambda v: (v[0] - z, 1 + 0 * v[1]),
        lambda v: atom(v[0]) - v[1],
        (torch.zeros_like(z), z.new_zeros(2)),
        batch_dims=1,
    ).x
    check(x, prox(z), z)


def test_sorted_weights_get_their_gradient():
    weights = torch.tensor([1.5, 0.5, 0.1], dtype=torch.float64, requires_grad=True)
    penalty = fspa.Subdifferential(lambda x: x.sort(descending=True).values @ weights)
    x = fspa.solve(fspa.Sum(lambda x: x - SPECTRUM, penalty), None, 0 * SPECTRUM).x
    check(x, pooled(SPECTRUM - weights, [0, 0, 0]), weights)


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 3, 11, 101])
@pytest.mark.parametrize("distance", [1e-9, 1, 1e12])
def test_the_projection_onto_a_norm_ball(power, distance):
    point = functional.normalize(torch.randn(20, 6, dtype=torch.float64), power)
    point = functional.normalize(point * (torch.arange(6) > 0), power)
    normal = point.sign() * point.abs() ** (power - 1)
    nearest = onto_norm_ball(point + distance * normal, power)
    assert_close(nearest, point, rtol=0, atol=1e-10)


@pytest.mark.parametrize("power", [1.5, 3])
def test_a_p_norm_holds_one_group_at_its_tip(power):
    planted = torch.tensor([1.0, -2, 0.5], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(planted.norm(power), planted, create_graph=True)
    z = torch.stack([planted + slope, 0.1 * planted])
    penalty = fspa.Subdifferential(lambda X: X.norm(power, -1).sum())
    x = fspa.solve(fspa.Sum(lambda X: X - z, penalty), None, z.detach(), batch_dims=0).x
    check(x, torch.stack([planted, 0 * planted]), planted)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("fee", [None, 0.5])
def test_a_power_below_two_holds_its_zero(fee, start, dtype):
    """x + 1.5 sqrt(x) = z - fee, so the slope is 1 / (1 + 0.75 / sqrt(x))."""

    def cost(x):
        total = (x - z) ** 2 / 2 + x.abs() ** 1.5
        return (total + fee * x.abs() if fee else total).sum(-1)

    z = torch.tensor([0, 2.5, -7], dtype=dtype) + (fee or 0) * torch.tensor([0.5, 1, -1])
    x = fspa.minimize(cost, None, torch.full_like(z.requires_grad_(), start)).x
    assert_close(x, x.new_tensor([0, 1, -4]), rtol=0, atol=1e-5)
    slopes = torch.autograd.grad(x.sum(), z)[0]
    assert_close(slopes, x.new_tensor([0, 4 / 7, 8 / 11]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_norm_below_two_holds_a_zero_entry(dtype):
    z = torch.tensor([0, 2.5, -7], dtype=dtype, requires_grad=True)
    x = fspa.project(z, lambda x: x.norm(1.5, -1) - 9 ** (2 / 3)).x
    assert_close(x, x.new_tensor([0, 1, -4]), rtol=0, atol=1e-4)
    assert torch.autograd.grad(x[0], z)[0].abs().max() < 1e-3


def test_the_root_of_a_quadratic_form_from_a_start_at_zero():
    z, S = SPECTRUM.clone().requires_grad_(), 4 * torch.eye(3, dtype=torch.float64)
    check(fspa.project(z, lambda x: (x @ S @ x).sqrt() - 2).x, z / z.norm(), z)


def test_a_p_norm_ball_has_second_derivatives():
    def projection(z):
        return fspa.project(z, lambda x: x.norm(3, -1) - 1).x

    assert torch.autograd.gradgradcheck(projection, SPECTRUM[1:].clone().requires_grad_(), eps=1e-4)
