"""The learned modules keep their promises for any weights."""

import pytest
import torch
from planted import f64, zeros

import torchfspa as fspa

OPERATORS = {
    "linear": lambda **k: fspa.MonotoneLinear(5, **k),
    "low rank": lambda **k: fspa.MonotoneLinear(5, rank=2, **k),
    "convex gradient": lambda **k: fspa.ConvexGradient(5, hidden=7, depth=3, **k),
    "network": lambda **k: fspa.MonotoneNetwork(5, hidden=7, **k),
    "shallow network": lambda **k: fspa.MonotoneNetwork(5, hidden=7, depth=0, **k),
}


def randomised(module, scale):
    for parameter in module.double().parameters():
        parameter.data = scale * torch.randn_like(parameter)
    return module


def jacobians(operator, x, context):
    return torch.func.vmap(torch.func.jacrev(operator))(x, context)


@pytest.mark.parametrize("scale", [0.1, 1, 30])
@pytest.mark.parametrize("modulus", [0.0, 0.5])
@pytest.mark.parametrize("name", OPERATORS)
def test_monotone_with_the_stated_modulus(name, modulus, scale):
    operator = randomised(OPERATORS[name](modulus=modulus, context_size=2), scale)
    (a, b), context = torch.randn(2, 200, 5).double(), torch.randn(200, 2).double()
    change = ((operator(a, context) - operator(b, context)) * (a - b)).sum(-1)
    assert (change >= modulus * (a - b).square().sum(-1) - 1e-8).all()
    J = jacobians(operator, a / scale, context / scale)
    assert torch.linalg.eigvalsh(J + J.mT).min() / 2 >= modulus - 1e-13 * J.abs().max()
    assert torch.allclose(J, J.mT) == (name == "convex gradient")


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "convex gradient"])
def test_offered_jacobians_are_true(name):
    operator = randomised(OPERATORS[name](modulus=0.3, context_size=2), 1)
    x, context = torch.randn(4, 5).double(), torch.randn(4, 2).double()
    expected = jacobians(operator, x, context)
    torch.testing.assert_close(operator.dense_jacobian(x, context).expand_as(expected), expected)


@pytest.mark.parametrize("name", OPERATORS)
def test_each_recovers_a_planted_root_and_trains_every_weight(name):
    operator, root = OPERATORS[name](modulus=0.1).double(), torch.randn(3, 5).double()
    value = operator(root).detach()
    x = fspa.solve(lambda x: operator(x) - value, None, zeros(3, 5)).x
    torch.testing.assert_close(x, root, rtol=0, atol=1e-6)
    x.sum().backward()
    assert all(parameter.grad.any() for parameter in operator.parameters())


@pytest.mark.parametrize("scale", [0.1, 1, 100])
def test_the_learned_constraint_is_convex_and_keeps_its_slater_point(scale):
    slater, context = torch.randn(4).double(), torch.randn(300, 2).double()
    constraint = randomised(fspa.LearnedConstraint(4, slater=slater, context_size=2), scale)
    a, b = torch.randn(2, 300, 4).double()
    assert constraint(slater.expand(300, 4), context).max() < 0
    chord = (constraint(a, context) + constraint(b, context)) / 2
    assert (constraint((a + b) / 2, context) <= chord + 1e-9).all()


def test_the_search_finds_one_bad_direction_among_many():
    slopes = f64([1.0] * 29 + [-0.2])

    def operator(x):
        return slopes * x

    found = fspa.find_monotonicity_violation(operator, zeros(30))
    assert (operator(found.a) - operator(found.b)) @ (found.a - found.b) < 0


def test_the_search_names_the_instance_and_passes_a_monotone_operator():
    found = fspa.find_monotonicity_violation(
        lambda x, sign: sign * x, zeros(2, 3), f64([[1], [-1]]), steps=5
    )
    assert found.instance == (1,) and found.slope == pytest.approx(-1)
    assert (
        fspa.find_monotonicity_violation(
            lambda x: x.roll(1, -1) - x.roll(-1, -1), zeros(6), steps=20
        )
        is None
    )
