"""Kinks in constraints and operators, against closed forms."""

import pytest
import torch
from planted import NewtonSteps, error, f64, planted, zeros
from torch.nn import functional

import torchfspa as fspa

MAXIMA = {
    "amax": lambda c: c.amax(-1),
    "values": lambda c: c.max(-1).values,
    "indexed": lambda c: torch.max(c, dim=-1, keepdim=True)[0],
    "shifted": lambda c: 2 * (c + 1).amax(-1) - 2,
    "maximum": lambda c: torch.maximum(c[..., :3].amax(-1), c[..., 3:].amax(-1)),
    "stacked": lambda c: torch.stack(c.unbind(-1)).amax(0),
    "joined": lambda c: torch.cat([c[..., :3], c[..., 3:].amax(-1)[..., None]], -1),
    "min": lambda c: -(-c).amin(-1),
    "subtracted min": lambda c: 1 - (1 - c).min(-1).values,
}


@pytest.mark.parametrize("name", MAXIMA)
def test_a_max_taken_by_the_user_costs_what_its_pieces_would(name):
    case, plain, wrapped = planted(batch=(3,)), NewtonSteps(), NewtonSteps()
    case.solve(callbacks=[plain])
    result = case.solve(constraint=lambda x: MAXIMA[name](case.constraint(x)), callbacks=[wrapped])
    assert error(result.x, case.solution) < 1e-7
    assert MAXIMA[name](case.constraint(result.x)).max() <= 0
    assert wrapped.count <= plain.count + 2
    total = case.multipliers.sum(-1) / (2 if name == "shifted" else 1)
    torch.testing.assert_close(result.multipliers.sum(-1), total, rtol=0, atol=1e-5)


A = f64([3, -2, 0.5, 0])
ON_L1_BALL, ON_L2_BALL = f64([1.5, -0.5, 0, 0]), 2 * A / A.norm()
PROJECTIONS = {
    "abs": (lambda x: x.abs().sum(-1) - 2, ON_L1_BALL),
    "1-norm": (lambda x: torch.linalg.norm(x, 1, dim=-1) - 2, ON_L1_BALL),
    "maximum": (lambda x: torch.maximum(x, -x).sum(-1) - 2, ON_L1_BALL),
    "L1Ball": (fspa.L1Ball(2.0), ON_L1_BALL),
    "L1Ball of a map": (fspa.L1Ball(4.0, A=2 * torch.eye(4).flip(0)), ON_L1_BALL),
    "norm": (lambda x: x.norm(dim=-1) - 2, ON_L2_BALL),
    "squared norm": (lambda x: x.norm(dim=-1) ** 2 - 4, ON_L2_BALL),
    "root of squares": (lambda x: (x * x).sum(-1).sqrt() - 2, ON_L2_BALL),
    "inf-norm": (lambda x: x.norm(torch.inf, dim=-1) - 1, A.clamp(-1, 1)),
    "LinfBall": (fspa.LinfBall(2.0, A=2 * torch.eye(4)), A.clamp(-1, 1)),
    "relu": (lambda x: functional.relu(x).sum(-1) - 2, f64([2, -2, 0, 0])),
    "clamp": (lambda x: x.clamp(min=0).sum(-1) - 2, f64([2, -2, 0, 0])),
    "MixedNorm": (fspa.MixedNorm(1.0, 3.0, 2.5), f64([0.5, -0.5, 0, 0])),
    "groups": (
        lambda x: x.unflatten(-1, (2, 2)).norm(dim=-1).sum(-1) - 1,
        f64([3, -2, 0, 0]) / 13**0.5,
    ),
    "cone": (fspa.SecondOrderCone(), f64([*(A[:3] / 2), A.norm() / 2])),
}


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", PROJECTIONS)
def test_projection_onto_a_set_with_kinks(name, batch):
    constraint, expected = PROJECTIONS[name]
    result = fspa.solve(lambda x: x - A, constraint, zeros(*batch, 4))
    assert error(result.x, expected) < 1e-7
    assert constraint(result.x).max() <= 0


def test_a_solution_at_the_apex_of_a_cone():
    result = fspa.solve(lambda x: x - f64([1, 1, -3]), fspa.SecondOrderCone(), zeros(3))
    assert error(result.x, zeros(3)) < 1e-8


def test_a_linear_objective_finds_a_vertex_of_the_l1_ball():
    assert (
        error(fspa.solve(lambda x: A.expand_as(x), fspa.L1Ball(), zeros(4)).x, f64([-1, 0, 0, 0]))
        < 1e-8
    )


def test_hidden_kinks_without_matrices():
    a = torch.cat([f64([3, -2]), 0.9 * torch.rand(598).double()])
    result = fspa.solve(
        lambda x: x - a, lambda x: x.abs().sum(-1) + x.abs().amax(-1) - 3, zeros(600)
    )
    assert error(result.x, torch.cat([f64([1, -1]), zeros(598)])) < 1e-7


def shrink(z, step):
    return z.sign() * (z.abs() - step).relu()


SHRUNK = f64([2, -1, 0, 0])
SET_VALUED = {
    "L1": (fspa.L1(1.0), SHRUNK),
    "two proxes": (fspa.Sum(fspa.L1(0.25), fspa.L1(0.75)), SHRUNK),
    "own prox": (fspa.Prox(shrink), SHRUNK),
    "own prox and value": (fspa.Prox(shrink, lambda x: x.abs().sum(-1)), SHRUNK),
    "subdifferential": (fspa.Subdifferential(lambda x: x.abs().sum(-1)), SHRUNK),
    "max": (fspa.Subdifferential(lambda x: 3 * x.amax(-1)), f64([0.25, -2, 0.25, 0])),
    "group lasso": (fspa.GroupLasso([0, 0, 1, 1]), f64([3, -2, 0, 0]) * (1 - 13**-0.5)),
}


@pytest.mark.parametrize("name", SET_VALUED)
def test_the_resolvent_of_a_set_valued_part(name):
    part, expected = SET_VALUED[name]
    result = fspa.solve(fspa.Sum(lambda x: x - A, part), fspa.Ball(10.0), zeros(2, 4) + 1)
    assert error(result.x, expected) < 1e-7


def test_a_prox_gives_exact_zeros_beside_active_constraints():
    result = fspa.solve(fspa.Sum(lambda x: x - A, fspa.L1(1.0)), fspa.Box(-0.5, 1.0), zeros(4))
    assert error(result.x, f64([1, -0.5, 0, 0])) < 1e-8
    assert not result.x[2:].any()


def test_a_huge_weight_on_one_variable_hides_no_error_in_another():
    result = fspa.solve(fspa.Sum(lambda x: x - A, fspa.L1([0, 0, 1e5, 1e5])), None, zeros(4) + 1)
    assert error(result.x, f64([3, -2, 0, 0])) < 1e-6


def test_the_papers_l1_example():
    case = fspa.problems.point_to_set()
    assert fspa.solve(case.operator, case.constraint, case.x0).x.norm() < 1e-8


def test_a_median_minimises_absolute_deviations():
    data = torch.randn(21, 3).double()
    operator = fspa.Subdifferential(lambda x: (x[..., None, :] - data).abs().sum((-1, -2)))
    assert error(fspa.solve(operator, None, zeros(3)).x, data.median(0).values) < 1e-7


@pytest.mark.parametrize(
    ("constraint", "expected"), [(None, SHRUNK), (fspa.Box(upper=1.0), f64([1, -1, 0, 0]))]
)
def test_an_operator_known_only_by_a_selection(constraint, expected):
    result = fspa.solve(
        fspa.SetValued(lambda x: x - A + x.sign()), constraint, zeros(2, 4) + 0.3, tol=1e-7
    )
    assert error(result.x, expected) < 1e-3


def test_a_selection_that_is_cut_short_does_not_claim_convergence():
    result = fspa.solve(
        fspa.SetValued(lambda x: x - A + x.sign()),
        None,
        zeros(4) + 5,
        max_iter=2,
        on_failure="ignore",
    )
    assert result.status == fspa.Status.MAX_ITER


def test_tikhonov_regularisation():
    operator = fspa.Tikhonov(fspa.Sum(lambda x: -A.expand_as(x), fspa.L1(1.0)), 0.5)
    assert error(fspa.solve(operator, None, zeros(4)).x, 2 * SHRUNK) < 1e-7


@pytest.mark.parametrize(
    "largest",
    [lambda x: torch.linalg.eigvalsh(x.diag_embed())[..., -1], lambda x: x.topk(1).values],
)
def test_roundabout_ways_to_the_largest_entry(largest):
    z = torch.tensor([0.5, 3, 0.1], dtype=torch.float64)
    result = fspa.project(z, lambda x: largest(x) - 0.25)
    torch.testing.assert_close(result.x, z.clamp(max=0.25))


@pytest.mark.parametrize(
    ("of_spectrum", "lower", "upper"),
    [
        (lambda w: -w, 0, None),
        (lambda w: 0.1 - w, 0.1, None),
        (lambda w: (-w).amax(-1), 0, None),
        (lambda w: (w - 0.3).max(-1).values, None, 0.3),
        (lambda w: torch.cat([-w, w - torch.tensor(0.25)], -1), 0, 0.25),
    ],
)
def test_spellings_of_a_bound_on_the_eigenvalues(of_spectrum, lower, upper):
    root = torch.randn(2, 4, 4, dtype=torch.float64, requires_grad=True)
    values, vectors = torch.linalg.eigh(root + root.mT)
    expected = vectors * values.clamp(lower, upper)[:, None] @ vectors.mT
    x = fspa.project(
        root + root.mT, lambda X: of_spectrum(torch.linalg.eigvalsh((X + X.mT) / 2)), batch_dims=1
    ).x
    torch.testing.assert_close(x, expected, rtol=0, atol=1e-7)
    gradients = (torch.autograd.grad(y.sin().sum(), root)[0] for y in (x, expected))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-5)


def test_a_bound_for_each_eigenvalue_is_not_taken_for_one_on_the_largest():
    z, limits = torch.tensor([[2.0, 0], [0, 3]]).double(), torch.tensor([1.0, 5]).double()
    result = fspa.project(
        z, lambda X: torch.linalg.eigvalsh(X + X.mT) / 2 - limits, batch_dims=0, on_failure="ignore"
    )
    assert (torch.linalg.eigvalsh(result.x) <= limits).all()
