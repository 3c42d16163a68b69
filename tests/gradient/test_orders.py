"""Forward mode, second derivatives, multipliers and torch.func, against finite differences."""

import pytest
import torch
from planted import f64, zeros
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck

import torchfspa as fspa

Z, A = [2.0, -1.5, 0.3], [1.0, 0.5, 0.6]


def solve(operator, constraint, **options):
    return fspa.solve(operator, constraint, zeros(3) + 0.1, tol=1e-11, **options)


def turning(z):
    return lambda x: x + x**3 + x.roll(1) - x.roll(-1) - z


PROBLEMS = {
    "ball": lambda z, a: solve(turning(z), fspa.Ball(0.5, a)).x,
    "box": lambda z, a: solve(turning(z), fspa.Box(-a, a / 2)).x,
    "scaled bounds": lambda z, a: solve(lambda x: x - z, lambda x: a * x - 1).x,
    "polyhedron": lambda z, a: solve(lambda x: x - z, fspa.Polyhedron(a[None], 0.1)).x,
    "norm": lambda z, a: solve(lambda x: x - z, lambda x: (a * x).norm() - 1).x,
    "prox": lambda z, a: solve(fspa.Sum(lambda x: x.sinh() - z, fspa.L1(a)), None).x,
    "entropy": lambda z, a: solve(lambda x: a * x.log() - z, fspa.Simplex()).x,
    "equality": lambda z, a: solve(lambda x: x - z, None, equality=lambda x: a @ x - 1).x,
    "inner product": lambda z, a: solve(lambda x: x - z, fspa.Ball(), inner_product=a).x,
    "multipliers": lambda z, a: (
        solve(
            turning(z), [fspa.Box(upper=a / 4), fspa.Ball(0.5)], multiplier_gradient=True
        ).multipliers
    ),
    "prices": lambda z, a: (
        solve(
            lambda x: a * x - z / 4, fspa.Simplex(), multiplier_gradient=True
        ).equality_multipliers
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_two_orders_in_both_modes(name):
    inputs = [f64(data).requires_grad_() for data in (Z, A)]
    settings = dict(eps=1e-5, atol=1e-5, fast_mode=True, check_undefined_grad=False)
    assert gradcheck(PROBLEMS[name], inputs, check_forward_ad=True, **settings)
    assert gradgradcheck(PROBLEMS[name], inputs, check_fwd_over_rev=True, **settings)


def differentiate(value, z, times):
    for _ in range(times):
        value = torch.autograd.grad(value, z, create_graph=True)[0].flatten()[0]


def test_a_third_derivative_raises():
    z = f64(Z).requires_grad_()
    with pytest.raises(RuntimeError, match="no third derivatives"):
        differentiate(PROBLEMS["ball"](z, f64(A))[0], z, 3)


def test_a_second_derivative_on_the_semidefinite_cone_raises():
    z = f64([[1, 2], [2, -1]]).requires_grad_()
    with pytest.raises(RuntimeError, match="no second derivatives"):
        differentiate(fspa.project(z, fspa.PSDCone(), batch_dims=0).x[0, 0], z, 2)


def test_multipliers_have_no_graph_unless_asked():
    assert not fspa.project(f64(Z).requires_grad_(), fspa.Ball()).multipliers.requires_grad


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(f64(2.0))

    def forward(self, x, z):
        return self.weight * x - z


def through_layer(weight, z):
    layer = fspa.FSPALayer(Scaled(), fspa.Ball(3.0))
    return func.functional_call(layer, {"operator.weight": weight}, (zeros(2, 3), z))


def closed_form(weight, z):
    return z / weight / (z.norm(dim=-1, keepdim=True) / (3 * weight)).clamp(min=1)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: func.grad(lambda *inputs: f(*inputs).sin().sum(), (0, 1)),
        lambda f: func.jacrev(f, (0, 1)),
        lambda f: func.jacfwd(f, (0, 1)),
        lambda f: lambda *inputs: func.jvp(f, inputs, inputs),
        lambda f: func.hessian(lambda *inputs: f(*inputs).sin().sum(), (0, 1)),
    ],
    ids=["grad", "jacrev", "jacfwd", "jvp", "hessian"],
)
def test_function_transforms(transform):
    inputs = f64(0.5), f64([Z, A])
    torch.testing.assert_close(*(transform(f)(*inputs) for f in (through_layer, closed_form)))


def test_vmap_names_the_alternative():
    with pytest.raises(RuntimeError, match="leading batch dimension"):
        func.vmap(lambda z: fspa.project(z, fspa.Ball()).x)(f64([Z, A]))
