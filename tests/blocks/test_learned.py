"""The learned modules keep their promises for any weights."""

import pytest
import torch
from planted import f64, zeros
from torch.nn.functional import softplus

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


MODULES = OPERATORS | {"constraint": lambda **k: fspa.LearnedConstraint(5, **k)}


@pytest.mark.parametrize("context_size", [0, 2])
@pytest.mark.parametrize("held", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODULES)
def test_each_follows_the_dtype_of_x(name, held, context_size):
    module = MODULES[name](context_size=context_size).to(held)
    x, context = torch.randn(4, 5), [torch.randn(4, 2).to(held)] if context_size else []
    for method in (module.forward, getattr(module, "dense_jacobian", module.forward)):
        single, double = method(x, *context), method(x.double(), *context)
        assert double.dtype == torch.float64
        torch.testing.assert_close(single, double.float(), rtol=1e-4, atol=1e-4)


def offset(module, context):
    return module.bias + module.weight @ context


def test_the_linear_module_is_its_formula():
    x, context = torch.randn(5).double(), torch.randn(2).double()
    for name in ("linear", "low rank"):
        net = randomised(OPERATORS[name](modulus=0.3, context_size=2), 1)
        S = net.left if name == "linear" else net.left.T @ net.right
        expected = (net.factor.T @ net.factor + S - S.T) @ x + 0.3 * x + offset(net.offset, context)
        torch.testing.assert_close(net(x, context), expected)
        assert net.is_affine and net.modulus == 0.3


def test_the_convex_gradient_is_that_of_its_network():
    net = randomised(OPERATORS["convex gradient"](modulus=0.3, context_size=2), 1)
    x, context = torch.randn(5).double(), torch.randn(2).double()

    def potential(x):
        state = softplus(net.inputs[0] @ x + offset(net.offsets[0], context))
        for link, weight, shift in zip(net.links, net.inputs[1:], net.offsets[1:], strict=True):
            state = softplus(softplus(link) @ state / 7 + weight @ x + offset(shift, context))
        return softplus(net.output) @ state + (0.15 * x + offset(net.offset, context)) @ x

    torch.testing.assert_close(net(x, context), torch.func.grad(potential)(x))


def test_the_network_is_its_formula():
    net = randomised(fspa.MonotoneNetwork(5, hidden=7, depth=1, modulus=0.3, context_size=2), 1)
    x, context = torch.randn(5).double(), torch.randn(2).double()
    inner, outer = (w / (w.T @ w).abs().sum(0).sqrt() for w in net.layers)
    expected = (
        (net.skew - net.skew.T) @ x
        + net.features.T @ (net.features @ x + offset(net.feature_offset, context)).tanh()
        + softplus(net.gain) * (x + outer @ (inner @ x + offset(net.offsets[0], context)).tanh())
        + 0.3 * x
        + offset(net.offset, context)
    )
    torch.testing.assert_close(net(x, context), expected)


def test_the_learned_constraint_is_its_formula():
    slater, x, context = (torch.randn(size).double() for size in (5, 5, 2))
    net = randomised(fspa.LearnedConstraint(5, 3, hidden=7, slater=slater, context_size=2), 1)
    shift, step = offset(net.feature_offset, context), x - slater
    rise = softplus(net.features @ step + shift) - softplus(shift)
    margin = softplus(offset(net.margin, context)) + 1e-3
    expected = net.linear @ step + softplus(net.mixing) @ rise / 7 - margin
    torch.testing.assert_close(net(x, context), expected)
    torch.testing.assert_close(net.interior_point(x), slater)


def test_a_wrong_context_or_modulus_is_refused():
    with pytest.raises(ValueError, match="context_size"):
        fspa.MonotoneLinear(2)(zeros(2), zeros(2))
    with pytest.raises(ValueError, match="context_size"):
        fspa.MonotoneLinear(2, context_size=2)(zeros(2))
    with pytest.raises(ValueError, match="modulus"):
        fspa.MonotoneLinear(2, modulus=-0.5)


def test_first_weights_scale_with_their_fan_in():
    linear, network = fspa.MonotoneLinear(400, rank=100), fspa.MonotoneNetwork(400)
    weights = linear.factor, linear.left, linear.right, network.skew, network.features
    spreads = [20 * weight.std().item() for weight in weights]
    assert spreads == pytest.approx([1, 0.5, 0.5, 0.5, 1], rel=0.05)
