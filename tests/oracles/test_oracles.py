"""The first-order oracles and the baselines."""

import numpy as np
import pytest
import torch
from planted import error, f64, planted, zeros
from scipy.optimize import minimize

import torchfspa as fspa
from torchfspa import baselines, problems, sources


@pytest.mark.parametrize("keep", [0, 16])
def test_candidates_converge_linearly_when_any_solution_will_do(keep):
    case = planted(batch=(3,), equalities=2)
    result = case.solve(
        oracle=fspa.CandidateOracle(keep=keep), nearest=False, tol=1e-6, max_iter=300
    )
    assert error(result.x, case.solution) < 1e-5


def test_candidates_approach_the_solution_from_a_fixed_anchor():
    case = planted()
    assert (
        error(
            case.solve(oracle=fspa.CandidateOracle(), max_iter=150, on_failure="ignore").x,
            case.solution,
        )
        < 1e-2
    )


@pytest.mark.parametrize(
    "hide", [torch.no_grad(), lambda f: lambda x: f64(f(f64(x.numpy())).numpy())]
)
def test_an_operator_without_derivatives_gets_candidates(hide):
    case = planted(6, 4)
    result = case.solve(hide(case.operator), nearest=False, tol=1e-6)
    assert "CandidateOracle" in result.notes[0]
    assert error(result.x, case.solution) < 1e-5


def test_all_candidates_are_evaluated_in_one_call():
    counts = []
    for lengths in (2, 16):
        case, calls = planted(), []
        oracle = fspa.CandidateOracle([sources.ProjectedSteps(lengths)])
        case.solve(
            lambda x, c=case, n=calls: n.append(1) or c.operator(x),
            oracle=oracle,
            max_iter=3,
            on_failure="ignore",
        )
        counts.append(len(calls))
    assert counts[0] == counts[1]


def test_a_users_points_join_the_pool():
    points = f64([[5, 5], [0.25, -0.5]])
    oracle = fspa.CandidateOracle([sources.RandomSamples(), points])
    result = fspa.solve(lambda x: x - points[1], fspa.Ball(), zeros(2), oracle=oracle)
    assert result.iterations == 1 and torch.equal(result.x, points[1])


def test_relaxed_projections_solve_a_problem_on_a_ball():
    oracle = fspa.CandidateOracle([sources.RelaxedProjections(), sources.EarlierPoints()])
    result = fspa.solve(
        lambda x: x - f64([3, 4]), fspa.Ball(), f64([1, -1]), oracle=oracle, nearest=False, tol=1e-6
    )
    assert error(result.x, f64([0.6, 0.8])) < 1e-5


def test_candidates_use_a_prox():
    a = f64([2, 0.2, -1])
    operator = fspa.Sum(torch.no_grad()(lambda x: x - a), fspa.L1(0.5))
    result = fspa.solve(operator, fspa.Box(upper=1.0), zeros(3) + 0.3, nearest=False, tol=1e-6)
    assert error(result.x, f64([1, 0, -0.5])) < 1e-5


def test_the_forward_oracle_follows_the_papers_formulas():
    case, states = planted(4, 3, seed=3), []
    case.solve(
        oracle=fspa.ForwardOracle(), max_iter=6, callbacks=[states.append], on_failure="ignore"
    )
    x, x0, s = case.x0, case.x0, case.slater
    for k, state in enumerate(states):
        trial = x - (k + 1) ** -0.75 * case.operator(x)
        excess = case.constraint(trial).max().clamp(min=0)
        y = trial + excess / (excess - case.constraint(s).max()) * (s - trial)
        worst, piece = case.constraint(x).max(0)
        g = (case.D[piece] * x + case.A[piece]) * (worst > 0)
        rows = torch.stack([g, case.operator(y), x0 - x]).numpy()
        bounds = np.array([g @ x - worst.clamp(min=0), case.operator(y) @ y, (x0 - x) @ x])
        cuts = {"type": "ineq", "fun": lambda z, rows=rows, bounds=bounds: bounds - rows @ z}
        expected = minimize(
            lambda z: ((z - x0.numpy()) ** 2).sum(), x.numpy(), constraints=cuts, tol=1e-13
        ).x
        assert error(state.y, y) < 1e-12 and error(state.x, f64(expected)) < 1e-6
        x = state.x


def test_a_stall_is_called_a_stall():
    case = problems.cournot(6, 3, 4)
    with pytest.warns(fspa.ConvergenceWarning, match="(?s)STALLED.*default oracle"):
        result = fspa.solve(
            case.operator,
            case.constraint,
            case.x0,
            slater=case.slater,
            oracle=fspa.ForwardOracle(),
            patience=40,
        )
    assert result.residual > 0.01


def test_an_oracle_with_the_wrong_shape_is_told_so():
    class Flat(fspa.Oracle):
        def propose(self, problem, state, memory):
            return fspa.Proposal(state.x[0]), memory

    with pytest.raises(ValueError, match="oracle proposed points of shape"):
        planted().solve(oracle=Flat())


def test_both_baselines_find_a_projection_onto_a_ball():
    problem, states = (lambda x: x - f64([3, 4]), fspa.Ball(), f64([[1, -1], [0, 0]])), []
    exact = baselines.subgradient_extragradient(
        *problem,
        projection=lambda x: x / x.norm(dim=-1, keepdim=True).clamp(min=1),
        alpha0=0.5,
        callbacks=[states.append],
    )
    relaxed = baselines.relaxed_extragradient(
        *problem, alpha0=0.05, beta=0.6, max_iter=200, on_failure="ignore"
    )
    assert error(exact.x, f64([0.6, 0.8])) < 1e-7 and len(states) == exact.iterations.max()
    assert error(relaxed.iterate, f64([0.6, 0.8])) < 0.05


@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.max_quadratics(15, 5),
        lambda: problems.optimal_control(30, grading=2),
        lambda: problems.mixed_norm(40, 20),
        lambda: problems.cournot(4, 3, 2),
        lambda: problems.point_to_set(30, 5),
    ],
)
def test_each_family_is_seeded_and_solved_to_its_definition(build):
    case, again = build(), build()
    assert torch.equal(case.operator(case.x0), again.operator(again.x0))
    x = fspa.solve(
        case.operator,
        case.constraint,
        case.x0,
        slater=case.slater,
        inner_product=case.inner_product,
    ).x
    members = case.constraint if isinstance(case.constraint, list) else [case.constraint]
    others = torch.lerp(x, case.slater, 0.1) + 0.01 * torch.randn(300, len(x))
    others = others[torch.cat([member(others) for member in members], -1).amax(-1) <= 0]
    weights = 1 if case.inner_product is None else case.inner_product
    assert (
        len(others) > 10 and ((weights * case.operator(others) * (others - x)).sum(-1) >= 0).all()
    )


def test_an_entropy_known_by_its_values_is_right_in_the_logarithm():
    z = torch.tensor([20.0, 5, 0, -3, -10, -20], dtype=torch.float64)
    x = fspa.solve(lambda x: x.detach().log() - z, fspa.Simplex(), torch.full_like(z, 1 / 6)).x
    torch.testing.assert_close(x.log(), z.log_softmax(-1), rtol=0, atol=1e-6)
