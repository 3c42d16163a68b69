"""A layer that is called again and again: what it may keep, and what a later call may cost."""

import copy
import gc
import pickle
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.func import functional_call
from torch.utils._python_dispatch import TorchDispatchMode

import torchfspa as fspa
from torchfspa._linalg.compilation import has_kernels_for
from torchfspa._problem import autodiff
from torchfspa._torch.internals import tree_leaves

grad = torch.autograd.grad


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


CHOICES = dict(
    term=["none", "quartic", "kink", "own square", "mask", "branch"],
    weight=[0.0, 0.4],
    power=[2, 4],
    rows=["identity", "dense", "each its own", "twins"],
    curvature=["shared", "each its own", "singular"],
    limit=[1.0, 0.3, torch.inf],
    learned=["z", "z A", "z A w b H"],
    batch=[4, 1],
)


class Changing:
    """A problem with switches for its program, and with numbers that are often special."""

    def __init__(self, seed):
        self.random, self.n = random.Random(seed), 3
        self.state = {name: choices[0] for name, choices in CHOICES.items()}

    def change(self):
        name = self.random.choice(list(CHOICES))
        self.state[name] = self.random.choice(CHOICES[name])

    def draw(self):
        state, n, batch = self.state, self.n, self.state["batch"]
        A = torch.eye(n).double().repeat(batch, 1, 1)
        if state["rows"] == "twins":
            A[:, 1] = A[:, 0] * 0.5
        elif state["rows"] != "identity":
            A += 0.3 * randn(batch if state["rows"] == "each its own" else 1, n, n)
        H = torch.ones(batch, n).double()
        H += torch.rand(batch, n) * (state["curvature"] == "each its own")
        H[:, -1] *= state["curvature"] != "singular" or state["weight"] > 0
        b = torch.ones(n).double()
        b[0] = state["limit"]
        self.data = dict(z=2 * randn(batch, n), A=A, w=f64(state["weight"]), b=b, H=H)
        learned = {name: self.data[name].requires_grad_() for name in state["learned"].split()}
        # Among many solutions, w and H would break the tie, and so have no derivative.
        return [one for name, one in learned.items() if H.all() or name not in "wH"]

    def cost(self, x):
        term, (z, w, H) = self.state["term"], (self.data[name] for name in "zwH")
        more = {
            "none": lambda: 0 * w,
            "quartic": lambda: w * x ** self.state["power"],
            "kink": lambda: w * x.abs(),
            "own square": lambda: w * x * x,
            "mask": lambda: w * x * x * (x > 0),
            "branch": lambda: w * x * x if x.sum() < 1e3 else 0 * x,
        }[term]()
        return (H * (x - z).square() / 2 + more).sum(-1)

    def constraint(self, x):
        return (self.data["A"] @ x[..., None])[..., 0] - self.data["b"]


@pytest.mark.filterwarnings("ignore::torchfspa.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(10))
def test_after_any_changes_a_layer_gives_what_a_fresh_solve_gives(seed):
    torch.manual_seed(seed)
    problem = Changing(seed)
    layer = fspa.FSPALayer.minimizing(problem.cost, problem.constraint)
    for _ in range(14):
        problem.change()
        data = problem.draw()
        x0, seeds = zeros(problem.state["batch"], 3), randn(problem.state["batch"], 3)
        used = layer(x0, return_result=True)
        fresh = fspa.minimize(problem.cost, problem.constraint, x0)
        assert fresh.converged.all() and used.converged.all(), problem.state
        found = [
            [one.x, *grad(one.x, data, seeds, materialize_grads=True), one.nearest]
            for one in (used, fresh)
        ]
        torch.testing.assert_close(
            *found, atol=1e-5, rtol=1e-5, msg=lambda why: f"{why} {problem.state}"
        )


def test_a_detach_that_appears_later_is_noticed():
    hides, z = [False], f64([1.0, 2.0]).requires_grad_()
    layer = fspa.FSPALayer(lambda x: x + (x.detach() if hides[0] else x) - z)
    for _ in range(2):
        assert grad(layer(zeros(2)).sum(), z)[0].tolist() == pytest.approx([0.5, 0.5])
    hides[0] = True
    with pytest.raises(RuntimeError, match="operator's derivative"):
        layer(zeros(2)).sum().backward()


def test_dropout_that_begins_later_is_named():
    dropout = nn.Dropout(0.0)
    layer = fspa.FSPALayer(lambda x: x + dropout(x) / 4 - 1, on_failure="ignore")
    for _ in range(2):
        assert layer(zeros(2, 40), return_result=True).converged.all()
    dropout.p = 0.5
    assert (layer(zeros(2, 40), return_result=True).status == fspa.Status.NOT_DETERMINISTIC).all()


@pytest.mark.parametrize("mixed", [lambda x: x.mean(0), lambda x: x.flip(0), lambda x: x.cumsum(0)])
def test_a_gate_that_opens_on_other_instances_is_noticed(mixed):
    gate, q = f64(0.0), randn(4, 2).requires_grad_()

    def step(x):
        return q - (gate * mixed(x)).tanh()

    layer, true = fspa.FSPALayer(lambda x: x - step(x)), zeros(4, 2)
    for _ in range(2):
        layer(true)
    gate += 0.1
    with pytest.warns(UserWarning, match="mixes the leading dimensions"):
        x = layer(true)
    for _ in range(60):
        true = step(true)
    torch.testing.assert_close(grad(x[0, 0], q), grad(true[0, 0], q), atol=1e-6, rtol=0)


def test_a_row_of_padding_gets_no_gradient_in_any_call():
    A = f64([[1, 1], [0, 0]]).requires_grad_()
    layer = fspa.FSPALayer(lambda x: x - 2, lambda x: x @ A.T - f64([1, 0]))
    for _ in range(3):
        assert grad(layer(zeros(2))[0], A)[0][1].tolist() == [0, 0]


def test_a_matrix_of_zeros_gives_a_graph_from_the_first_call():
    A = zeros(2, 2).requires_grad_()
    assert not grad(fspa.project(f64([1, 2]), lambda x: x @ A.T - 1).x.sum(), A)[0].any()


def test_a_call_without_a_solution_spoils_no_later_warm_start():
    row, z = torch.tensor([1.0, 2.0], requires_grad=True), torch.tensor([3.0, -1.0])
    layer = fspa.FSPALayer(lambda x: x - z, warm_start=True, on_failure="ignore")
    for totals in ([0.0, 0.0], [0.0, 1.0], [0.0, 0.0], [0.0, 0.0]):
        x = layer(0 * z, equality=(row.expand(2, 2), torch.tensor(totals)))
    true = z - row * (row @ z) / (row @ row)
    torch.testing.assert_close(grad(x[0], row), grad(true[0], row), atol=1e-4, rtol=0)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_step_length_that_no_longer_fits_costs_only_time(factor):
    W, planted, scale = randn(100, 100) / 30, randn(8, 100).relu(), [1.0]

    def field(x):
        return scale[0] * (x - (x @ W).tanh())

    layer = fspa.FSPALayer(lambda x: field(x) - field(planted) + (planted == 0), fspa.Box(0.0))
    for scale[0] in (1.0, 1.0, factor, factor):
        torch.testing.assert_close(layer(0 * planted), planted, atol=1e-6, rtol=0)


def test_second_derivatives_are_those_of_the_weights_that_the_call_had():
    """By the time that they are asked for, the module has its own weights back."""

    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(f64(7.0))

        def forward(self, x, u):
            return (self.slope * x).exp() - u

    layer, slope, u = fspa.FSPALayer(Scaled(), fspa.Ball(9.0)), f64(2.0), f64([3.0])
    data = [slope.requires_grad_(), u.requires_grad_()]
    for _ in range(3):
        found = []
        for x in (
            functional_call(layer, {"operator.slope": slope}, (zeros(1), u)),
            u.log() / slope,
        ):
            first = grad(x.sin().sum(), data, create_graph=True)
            found.append([grad(one.sum(), data, retain_graph=True) for one in first])
        torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


def test_an_equality_takes_the_arguments_of_the_call():
    layer = fspa.FSPALayer(lambda x, z: x - z, equality=lambda x, total: x.sum(-1, True) - total)
    for z, total in zip(randn(3, 4, 3), randn(3, 4, 1), strict=True):
        x = layer(0 * z, z, equality_args=(total.requires_grad_(),))
        torch.testing.assert_close(x, z + (total - z.sum(-1, True)) / 3)
        torch.testing.assert_close(grad(x.sum(), total)[0], torch.ones_like(total))
    with pytest.raises(TypeError, match="this layer has none"):
        fspa.FSPALayer(lambda x: x)(zeros(2), equality_args=(1.0,))


class Network(nn.Module):
    def __init__(self, n):
        super().__init__()
        self.W, self.calls = nn.Parameter(torch.randn(n, n) / (4 * n**0.5)), 0

    def forward(self, z, u):
        self.calls += 1
        return z - (z @ self.W).tanh() - u


def test_the_analysis_holds_no_tensor_and_is_not_saved():
    layer, u = fspa.FSPALayer(Network(70), fspa.Box(0.0)), torch.randn(4, 70)
    keys = set(layer.state_dict())
    x = [layer(0 * u, u) for _ in range(2)][-1]
    (analysis,) = layer._analyses.values()
    kept = tree_leaves([[*vars(facts).values()] for facts in analysis.functions.values()])
    assert kept and not any(isinstance(item, torch.Tensor) for item in kept)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert not other._analyses and set(other.state_dict()) == keys
        assert other.last_result.history["k"].tolist() == [0]
        torch.testing.assert_close(other(0 * u, u), x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_layer_keeps_no_batch_alive(create_graph):
    layer, seen = fspa.FSPALayer(Network(5), fspa.Polyhedron(torch.randn(2, 5), 0.1)), []
    for _ in range(3):
        u = torch.randn(4, 5, requires_grad=True)
        seen.append(weakref.ref(u))
        grad(layer(0 * u.detach(), 2 * u).sum(), u, create_graph=create_graph)
    del u
    gc.collect()
    assert [one() for one in seen] == [None] * 3


def test_threads_share_a_layer_whose_calls_differ():
    layer = fspa.FSPALayer.minimizing(lambda x, z: (x - z).square().sum(-1), lambda x: x - 1)

    def errors(size):
        for _ in range(8):
            z = (2 * randn(size, 3)).requires_grad_()
            x = layer(0 * z.detach(), z, return_result=True).x
            yield float((x - z.clamp(max=1)).abs().max().detach())
            yield float((grad(x.sum(), z)[0] - 1.0 * (z < 1)).abs().max())

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(lambda size: max(errors(size)), [1, 2, 2, 5])) < 1e-8


def test_a_call_never_enters_the_graph_behind_its_arguments(monkeypatch):
    """Autograd itself skips the nodes that come before all the variables it is asked about."""
    history = f64([[1.0, 2.0]]).requires_grad_()
    for _ in range(5):
        history = history * 1.01
    ask, behind = autodiff.run_backward, []

    def checked(outputs, seeds, inputs, graph):
        for variable in inputs:
            floors = [node for node, _ in variable.grad_fn.next_functions if node is not None]
            nodes = [node for floor in floors for node, _ in floor.next_functions]
            behind.append(history.grad_fn in nodes or variable.grad_fn.name().startswith("View"))
        return ask(outputs, seeds, inputs, graph)

    layer = fspa.FSPALayer(lambda x, u: u * x - 1, lambda x, u: (u * x).sum(-1) - 1)
    monkeypatch.setattr(autodiff, "run_backward", checked)
    for _ in range(2):
        layer(zeros(1, 2), history, constraint_args=(history,))
    assert behind and all(behind)


# What a later call costs. Each bound is a little above today's count.


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x, u):
        self.calls += 1
        return self.function(x, u)


def small_qp():
    A, cost = randn(6, 4).requires_grad_(), Counted(lambda x, z: (x - z).square().sum(-1))
    return fspa.FSPALayer.minimizing(cost, lambda x: x @ A.T - 1), cost, 3 * randn(8, 4)


def blocks():
    layer = fspa.FSPALayer(fspa.Affine(2 * torch.eye(4).double()), fspa.Polyhedron(randn(6, 4), 1))
    return layer, Counted(None), 3 * randn(8, 4)


def projection():
    operator = Counted(lambda x, z: x - z)
    return fspa.FSPALayer(operator, fspa.Simplex()), operator, randn(8, 30)


def network():
    operator = Network(200)
    return fspa.FSPALayer(operator, fspa.Box(0.0), modulus=0.4), operator, torch.randn(16, 200)


def entropy():
    operator = Counted(lambda x, z: x.log() + x.roll(1, -1) - x.roll(-1, -1) - z)
    return fspa.FSPALayer(operator, fspa.Simplex()), operator, 2 * randn(8, 6)


def lasso():
    cost = Counted(lambda x, z: ((x - z).square() + x.abs()).sum(-1))
    return fspa.FSPALayer.minimizing(cost), cost, randn(8, 5)


@pytest.mark.parametrize(
    ("make", "most_calls", "most_operations"),
    [
        (small_qp, 3, 190),
        (blocks, 0, 145),
        (projection, 3, 540),
        (network, 14, 720),
        (entropy, 35, 4850),
        (lasso, 37, 6000),
    ],
)
def test_the_cost_of_a_later_call(make, most_calls, most_operations):
    layer, function, u = make()
    if not has_kernels_for(u):
        pytest.skip("the counts are those with the compiled kernels")
    for _ in range(3):
        function.calls = 0
        with Operations() as operations:
            layer(torch.zeros_like(u), u.requires_grad_()).sum().backward()
    assert layer.last_result.converged.all()
    assert function.calls <= most_calls and operations.count <= most_operations
