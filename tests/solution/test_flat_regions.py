"""Operators that are flat in places, whose nearest solution lies on the edge of such a region."""

import pytest
import torch

import torchfspa as fspa
from torchfspa._solution.pulled_problem import PulledProblem

pytestmark = pytest.mark.filterwarnings("error::torchfspa.ConvergenceWarning")
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
sub = fspa.Subdifferential


def dead_zone(c, strength=1):
    return lambda x: strength * ((x - c - 1).relu() - (c - 1 - x).relu())


def into_zone(x0, c):
    return x0.clamp(c - 1, c + 1)


def onto_margin(x0, c):
    return x0 + (1 - (x0 * c).sum(-1, True)).relu() * c / c.square().sum(-1, True)


def into_ball(x0, c):
    return c + (x0 - c) / (x0 - c).norm(dim=-1, keepdim=True).clamp(min=1)


def hinge_prox(c):
    return fspa.Prox(lambda z, s: z - (z - c).relu().minimum(s), lambda x: (x - c).relu().sum(-1))


# For each: the operator and the constraint as functions of c, and the answer in closed form.
CASES = {
    "dead zone": (lambda c: (dead_zone(c), None), into_zone),
    "weak dead zone": (lambda c: (dead_zone(c, 1e-6), None), into_zone),
    "strong dead zone": (lambda c: (dead_zone(c, 1e6), None), into_zone),
    "dead zone and a row": (lambda c: (dead_zone(c), lambda x: x.sum(-1) - 99), into_zone),
    "insensitive loss": (
        lambda c: (sub(lambda x: ((x - c).abs() - 1).relu().sum(-1)), None),
        into_zone,
    ),
    "hinge": (lambda c: (sub(lambda x: (1 - (x * c).sum(-1)).relu()), None), onto_margin),
    "smooth hinge": (
        lambda c: (lambda x: -c * (1 - (x * c).sum(-1, True)).relu(), None),
        onto_margin,
    ),
    "hinge of a max": (lambda c: (sub(lambda x: (x - c).amax(-1).relu()), None), torch.minimum),
    "hinge of a norm": (
        lambda c: (sub(lambda x: ((x - c).norm(dim=-1) - 1).relu()), None),
        into_ball,
    ),
    "squared hinge": (
        lambda c: (sub(lambda x: (x - c).relu().square().sum(-1)), None),
        torch.minimum,
    ),
    "prox": (lambda c: (hinge_prox(c), None), torch.minimum),
    "groups in a box": (
        lambda c: (fspa.GroupLasso([0, 0, 1], [1.0, 0.0]), fspa.Box(None, c)),
        lambda x0, c: (x0 * x0.new_tensor([0, 0, 1])).minimum(c),
    ),
    "l1 against a slope": (
        lambda c: (fspa.Sum(lambda x: 0 * x - 1, fspa.L1([1, 1, 2.0])), fspa.Box(None, c + 2)),
        lambda x0, c: (x0.relu() * x0.new_tensor([1, 1, 0])).minimum(c + 2),
    ),
}


@DTYPES
@pytest.mark.parametrize("centre", [[0.1, 0.2, 0.3], [2.0, -3.0, 1.5]])
@pytest.mark.parametrize("name", CASES)
def test_the_nearest_solution_and_its_gradient(name, centre, dtype):
    problem, answer = CASES[name]
    x0 = torch.tensor([[-2, 0.5, 3], [9, -7, 0.7]], dtype=dtype, requires_grad=True)
    c = torch.tensor(centre, dtype=dtype, requires_grad=True)
    result, expected = fspa.solve(*problem(c), x0), answer(x0, c)
    allowed = dict(rtol=0, atol=1e-5 if dtype == torch.float64 else 1e-3)
    assert result.nearest.all()
    torch.testing.assert_close(result.x, expected, **allowed)
    seed = torch.randn_like(x0)
    found, wanted = (
        torch.autograd.grad(x, (x0, c), seed, True, materialize_grads=True)
        for x in (result.x, expected)
    )
    torch.testing.assert_close(found, wanted, rtol=0, atol=10 * allowed["atol"])


@DTYPES
def test_a_tie_that_the_data_could_break_gives_no_huge_gradient(dtype):
    x0, q = torch.tensor([3.0, 1], dtype=dtype), torch.zeros(2, dtype=dtype, requires_grad=True)
    x = fspa.solve(lambda x: x.sum(-1, True).tanh() - q, None, x0).x
    torch.testing.assert_close(x, x.new_tensor([1, -1]))
    (gradient,) = torch.autograd.grad(x[0], q)
    assert abs(gradient.sum() - 0.5) < 1e-2 and gradient.abs().max() < 2


@DTYPES
def test_l1_on_a_hyperplane(dtype):
    x0 = torch.tensor([-2, 0.5, 3], dtype=dtype)
    result = fspa.solve(fspa.L1(), None, x0, equality=lambda x: x.sum(-1) - 6)
    torch.testing.assert_close(result.x, x0.new_tensor([0, 1.75, 4.25]))


@DTYPES
@pytest.mark.parametrize("x0", [[0, 0, 5.0], [1e3, 0, 0]])
@pytest.mark.parametrize("values_only", [False, True])
def test_a_corner_of_the_set_of_solutions_is_not_taken_for_the_only_one(values_only, x0, dtype):
    M = torch.tensor([[0, 1, -2], [-1, 0, 3], [2, -3, 0]], dtype=dtype)
    x0, ray = torch.tensor(x0, dtype=dtype), torch.tensor([3, 2, 1], dtype=dtype)
    result = fspa.solve(lambda x: (x.detach() if values_only else x) @ M.T, fspa.Box(0.0), x0)
    assert result.nearest
    torch.testing.assert_close(result.x, ray * (x0 @ ray) / 14, rtol=1e-3, atol=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_pull_on_an_instance_does_not_depend_on_the_rest_of_its_batch(sign, monkeypatch):
    """The first ends on the edge of a flat region. The second is unique, which takes more tests."""
    pulls, pull_at = [], PulledProblem.pull_at

    def recorded(problem, level, x):
        pulls[-1].append(pull_at(problem, level, x)[0].item())
        return pull_at(problem, level, x)

    monkeypatch.setattr(PulledProblem, "pull_at", recorded)
    for batch in (1, 2):
        pulls.append([])
        is_second = torch.arange(batch, dtype=torch.float64)[:, None]

        def operator(x, is_second=is_second):
            excess = (sign * x - 1).clamp(min=0)
            return sign * (excess + excess**2) * (1 - is_second) + is_second

        x0, oracle = 0 * is_second + 3 * sign, fspa.NewtonOracle(dense=True)
        x = fspa.solve(operator, fspa.Box(-5.0, 5.0), x0, oracle=oracle).x
        assert x[0].item() == pytest.approx(sign)
    assert pulls[0][0] == pytest.approx(pulls[1][0])
