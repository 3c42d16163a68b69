"""A game's operator against closed forms, in each of torch's modes."""

import contextlib
import pickle

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchfspa as fspa


def game(weight):
    def first(x, price):
        return (weight * x[..., :2] ** 3).sum(-1) + price * x[..., 0] * x[..., 2]

    def second(x):
        return x[..., 2:].exp() * x[..., 1:2]

    return fspa.Game([first, second], [2, 1])


def closed_form(x, price, weight):
    a, b, c = x.unbind(-1)
    return torch.stack([3 * weight[0] * a**2 + price * c, 3 * weight[1] * b**2, c.exp() * b], -1)


def data(*batch):
    return [torch.randn(shape).double() for shape in ((*batch, 3), batch, (2,))]


@pytest.mark.parametrize("vmapped", [False, True])
@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_values_in_every_mode(mode, vmapped):
    with mode():
        x, price, weight = data(4, 5)
        value = (torch.func.vmap(game(weight)) if vmapped else game(weight))(x, price)
        assert_close(value, closed_form(x, price, weight))
    assert not value.requires_grad


def test_no_graph_is_kept_under_no_grad():
    x, price, weight = (tensor.requires_grad_() for tensor in data())
    with torch.no_grad():
        assert not game(weight)(x, price).requires_grad


@pytest.mark.parametrize("asked", [(0,), (1,), (2,), (0, 1, 2)])
def test_first_and_second_derivatives(asked):
    inputs = [tensor.requires_grad_(i in asked) for i, tensor in enumerate(data(2))]

    def operator(x, price, weight):
        return game(weight)(x, price)

    assert torch.autograd.gradcheck(operator, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(operator, inputs)


def test_transforms_and_tangents():
    x, price, weight = data()
    for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        assert_close(transform(game(weight))(x, price), transform(closed_form)(x, price, weight))
    with forward_ad.dual_level(), torch.no_grad():
        dual = forward_ad.make_dual(x, torch.ones_like(x))
        values = game(weight)(dual, price), closed_form(dual, price, weight)
        assert_close(*(forward_ad.unpack_dual(value).tangent for value in values))


def test_a_context_made_from_x_is_not_the_players_choice():
    x = f64([3]).requires_grad_()
    value = fspa.Game([lambda x, rival: (x * rival).sum(-1)], [1])(x, x.square())
    assert value.item() == 9 and torch.autograd.grad(value, x)[0].item() == 6


def test_costs_may_share_the_callers_graph():
    weight = f64([2]).requires_grad_()
    scale = weight.square()
    with torch.no_grad():
        assert fspa.Game([lambda x: scale * x], [1])(f64([1])).item() == 4
    assert torch.autograd.grad(scale, weight)[0].item() == 4


def test_under_checkpointing():
    x, price, weight = (tensor.requires_grad_() for tensor in data())
    values = checkpoint(game(weight), x, price, use_reentrant=False), closed_form(x, price, weight)
    assert_close(*(torch.autograd.grad(value.sum(), (x, price, weight)) for value in values))


def test_inference_tensors_inside_a_list():
    with torch.inference_mode():
        c = f64([2, 3])
        operator = fspa.Game([lambda x: torch.einsum("i,i", [c, x])], [2])
        assert operator(zeros(2)).tolist() == [2, 3]


class Firm(nn.Module):
    def __init__(self, index, cost):
        super().__init__()
        self.index, self.cost = index, nn.Parameter(f64(cost))

    def forward(self, x):
        return (self.cost - 10 + x.sum(-1)) * x[..., self.index]


def test_a_cournot_duopoly_and_its_gradient():
    """Firm i makes (10 - 2 c_i + c_j) / 3."""
    duopoly = pickle.loads(pickle.dumps(fspa.Game([Firm(0, 1), Firm(1, 2)], torch.tensor([1, 1]))))
    assert duopoly.sizes == [1, 1] and [firm.index for firm in duopoly.costs] == [0, 1]
    x = fspa.solve(duopoly, fspa.Box(0.0), zeros(2)).x
    assert_close(x, f64([10 / 3, 7 / 3]))
    x[0].backward()
    assert_close([cost.grad for cost in duopoly.parameters()], [f64(-2 / 3), f64(1 / 3)])
    with torch.inference_mode():
        assert_close(fspa.solve(duopoly, fspa.Box(0.0), zeros(2)).x, x)


@pytest.mark.parametrize("others, expected", [([], [0]), ([lambda x: 2 * x.sum(-1)], [0, 2])])
def test_a_cost_that_autograd_cannot_follow_warns(others, expected):
    operator = fspa.Game([lambda x: x.detach().sum(-1), *others], [1] * len(expected))
    with pytest.warns(UserWarning, match=r"costs\[0\]"):
        assert operator(zeros(len(expected))).tolist() == expected


@pytest.mark.parametrize(
    "costs, sizes, error, message",
    [
        (abs, [3], TypeError, "must be a list"),
        ([1.0], [3], TypeError, "must be a list"),
        ([abs], 3, ValueError, "one positive integer"),
        ([abs], [1, 2], ValueError, "each of the 1 costs"),
        ([abs, abs], [3], ValueError, "each of the 2 costs"),
        ([abs, abs], [3, 0], ValueError, "one positive integer"),
        ([abs, abs], [1.5, 1.5], ValueError, "one positive integer"),
        ([abs], [2], ValueError, r"add up to 2, but x has shape \(4, 3\)"),
        ([abs], [4], ValueError, "add up to 4"),
        ([abs], [3], ValueError, r"costs\[0\] returned shape \(4, 3\)"),
        ([lambda x: x[..., 0], lambda x: x.sum()], [1, 2], ValueError, r"costs\[1\].*shape \(\)"),
        ([lambda x: 1.0], [3], TypeError, "returned a float"),
    ],
)
def test_mistakes_are_named(costs, sizes, error, message):
    with pytest.raises(error, match=message):
        fspa.Game(costs, sizes)(zeros(4, 3))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("batch_dims", [None, 1])
def test_a_cost_of_adjustment_keeps_a_firm_where_it_was(batch_dims, dtype):
    """The first firm stays at 1, and the second makes its best reply, (price - 1 - 0.5) / 2."""

    def firm(i, fee):
        return lambda x, price: x[..., i] * (x.sum(-1) - price) + fee * (x[..., i] - 1).abs()

    price = torch.tensor([5.0, 6.0], dtype=dtype, requires_grad=True)
    layer = fspa.FSPALayer(fspa.Game([firm(0, 3.0), firm(1, 0.5)], [1, 1]), batch_dims=batch_dims)
    x = layer(torch.zeros(2, 2, dtype=dtype), price)
    assert_close(x, torch.stack([torch.ones_like(price), (price - 1.5) / 2], -1))
    slopes = [torch.autograd.grad(x[:, i].sum(), price, retain_graph=True)[0] for i in (0, 1)]
    assert_close(torch.stack(slopes).double(), f64([[0, 0], [0.5, 0.5]]), rtol=0, atol=1e-5)
    with torch.inference_mode():
        assert_close(layer(torch.zeros(2, 2, dtype=dtype), price), x)


def test_a_kink_that_depends_on_a_rival_keeps_its_slopes():
    """Off the kink, 2 x0 - 6 a + x1 = 0 and x1 = a."""
    a = f64(1.0).requires_grad_()
    costs = [
        lambda x: (x[..., 0] - 3 * a) ** 2 + x[..., 1] * x[..., 0].abs(),
        lambda x: (x[..., 1] - a) ** 2,
    ]
    x = fspa.solve(fspa.Game(costs, [1, 1]), None, zeros(2) + 1).x
    assert_close(x, f64([2.5, 1]))
    assert_close(torch.autograd.grad(x[0], a)[0], f64(2.5))
