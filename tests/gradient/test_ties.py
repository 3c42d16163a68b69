"""A kink's tie is held in the gradient, however its weight compares with the rest."""

import pytest
import torch

import torchfspa as fspa

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@DTYPES
@pytest.mark.parametrize("weight", [1e-7, 1e-3, 1e4, 1e7])
def test_in_the_operator(weight, dtype):
    small = min(weight, 1)
    z = torch.tensor([small / 2, 0, 100, small / 2], dtype=dtype, requires_grad=True)

    def loss(x):
        kinks = weight * (x[..., 0] - x[..., 1]).abs() + small * x[..., 3].abs()
        return (x - z).square().sum(-1) / 2 + kinks

    x = fspa.solve(fspa.Subdifferential(loss), None, torch.zeros_like(z)).x
    (gradient,) = torch.autograd.grad(x[0] + x[3], z)
    torch.testing.assert_close(gradient, z.new_tensor([0.5, 0.5, 0, 0]), rtol=0, atol=1e-6)


@DTYPES
@pytest.mark.parametrize("radius", [1e-6, 1e-3, 1])
def test_in_the_constraint(radius, dtype):
    z = torch.tensor([4 * radius, radius, 100], dtype=dtype, requires_grad=True)
    x = fspa.project(z, lambda x: x[..., :2].abs().sum(-1) - radius).x
    (gradient,) = torch.autograd.grad(x.sum() + x[1], z)
    torch.testing.assert_close(gradient, z.new_tensor([0, 0, 1]), rtol=0, atol=1e-6)


@DTYPES
@pytest.mark.filterwarnings("error::torchfspa.ConvergenceWarning")
def test_at_the_tip_of_the_semidefinite_cone_only_the_skew_part_moves(dtype):
    B, seed = torch.randn(2, 4, 5, 5, dtype=dtype)
    z = (-B @ B.mT - torch.eye(5)).requires_grad_()
    x = fspa.project(z, fspa.PSDCone(), batch_dims=1).x
    (gradient,) = torch.autograd.grad(x, z, seed)
    torch.testing.assert_close(gradient, (seed - seed.mT) / 2, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_a_large_semidefinite_projection_has_the_gradient_of_clipped_eigenvalues(dtype, tolerance):
    raw, seed = torch.randn(2, 2, 10, 10, dtype=torch.float64)
    raw.requires_grad_()
    values, vectors = torch.linalg.eigh(raw + raw.mT)
    clipped = (vectors * values.relu()[:, None]) @ vectors.mT
    x = fspa.project((raw + raw.mT).to(dtype), fspa.PSDCone(), batch_dims=1).x
    found, expected = (torch.autograd.grad((y * seed).sum(), raw)[0] for y in (x, clipped))
    assert (found - expected).norm() <= tolerance * expected.norm()
