"""The paper's lemmas and our certificates, on random problems with known solutions."""

import pytest
import torch
from planted import f64, planted, zeros

import torchfspa as fspa
from torchfspa import certificates, sources
from torchfspa._fspa import loop

ORACLES = {
    "forward": fspa.ForwardOracle(),
    "candidates": fspa.CandidateOracle(),
    "projected": fspa.CandidateOracle([sources.ProjectedSteps()]),
    "random": fspa.CandidateOracle([sources.RandomSamples(), sources.EarlierPoints()], keep=0),
    "relaxed": fspa.CandidateOracle([sources.RelaxedProjections()]),
    "bundle": fspa.BundleOracle(),
    "newton": fspa.NewtonOracle(),
}


class Reckless(fspa.Oracle):
    """Wild points and weights, of either sign."""

    def propose(self, problem, state, memory):
        points = 10 * torch.randn(3, *state.x.shape).double()
        return fspa.Proposal(points, torch.randn_like(problem.pieces(points))), memory


def trace(case, oracle, **options):
    states = []
    result = case.solve(
        oracle=oracle, max_iter=25, callbacks=[states.append], on_failure="ignore", **options
    )
    return states, result


@pytest.mark.parametrize("equalities", [0, 2])
@pytest.mark.parametrize("oracle", [*ORACLES.values(), Reckless()], ids=[*ORACLES, "reckless"])
def test_every_cut_keeps_the_solution(oracle, equalities, monkeypatch):
    case, excesses = planted(6, 5, (8,), equalities=equalities), []
    project = loop.Projection.__call__

    def spy(self, x, cut, boundary):
        minty, outer = loop.as_halfspace(self._problem, cut, x), (boundary.normal, boundary.excess)
        excesses.extend(
            (normal * (case.solution - x)).sum(-1) + excess for normal, excess in (minty, outer)
        )
        return project(self, x, cut, boundary)

    monkeypatch.setattr(loop.Projection, "__call__", spy)
    # A tolerance out of reach, or an exact oracle would end the solve before any projection.
    states, _ = trace(case, oracle, tol=1e-20, patience=2 if oracle.patience < 10 else 25)
    assert torch.stack(excesses).max() <= 1e-12
    assert case.constraint(states[0].y).max() <= 0


@pytest.mark.parametrize("name", ORACLES)
def test_iterates_recede_from_the_start_within_the_ball_at_the_stated_rate(name):
    case = planted(6, 5, (8,), seed=1)
    states, _ = trace(case, ORACLES[name])
    x, steps = (torch.stack([getattr(state, key) for state in states]) for key in ("x", "step"))
    rho = (case.solution - case.x0).norm(dim=-1)
    assert ((x - case.x0).norm(dim=-1).diff(dim=0) >= -1e-9).all()
    assert ((x - (case.x0 + case.solution) / 2).norm(dim=-1) <= rho / 2 + 1e-9).all()
    counts = torch.arange(1, len(steps) + 1)[:, None]
    assert (steps.cummin(0).values <= rho / counts.sqrt() + 1e-9).all()


def test_a_reckless_oracle_cannot_cause_convergence():
    assert not trace(planted(6, 5, (8,)), Reckless())[1].converged.any()


# T(y) = y - a over the unit ball: the gap at x is attained at the projection of (x + a) / 2.
A = f64([1.5, 1.0])


def true_gap(x):
    y = (x + A) / 2
    y = y / y.norm().clamp(min=1)
    return ((y - A) @ (x - y)).clamp(min=0)


def on_the_disc(oracle, iterations, **options):
    states, x0 = [], f64([-2, 0.5])
    result = fspa.solve(
        lambda y: y - A,
        fspa.Ball(),
        x0,
        oracle=oracle,
        max_iter=iterations,
        callbacks=[states.append],
        on_failure="ignore",
        **options,
    )
    gaps = [true_gap(x) for x in (x0, *(state.x for state in states[:-1]))]
    return states, gaps, result


@pytest.mark.parametrize("iterations", [1, 3, 10, 30])
@pytest.mark.parametrize("name", ["forward", "candidates", "bundle"])
def test_the_bounds_on_gap_and_distance_hold(name, iterations):
    _, _, result = on_the_disc(ORACLES[name], iterations, diameter=2.0, modulus=1.0)
    assert true_gap(result.x) <= result.gap_bound + 1e-14 < 10
    assert (result.x - A / A.norm()).norm() <= result.distance_bound + 1e-14 < 10


def test_the_distance_bound_holds_on_planted_problems():
    case = planted(batch=(32,))
    _, result = trace(case, ORACLES["candidates"], modulus=0.1)
    assert ((result.x - case.solution).norm(dim=-1) <= result.distance_bound).all()


def test_the_exact_oracle_attains_the_gap_and_obeys_the_rates():
    states, gaps, _ = on_the_disc(fspa.AffineOracle(diameter=2.0), 12)
    for state, gap in zip(states, gaps, strict=True):
        assert state.minty_gap - 1e-12 <= gap <= state.minty_gap_upper + 1e-12
        assert certificates.oracle_check(state.minty_gap, state.minty_gap_upper, error=1e-7)
    rho = float((f64([-2, 0.5]) - A / A.norm()).norm())
    bounds = certificates.rate_bounds(
        12, rho, subgradient_bound=2.1, operator_bound=1 + float(A.norm())
    )
    assert min(gaps) <= bounds.minty_gap
    assert min(state.step for state in states) <= bounds.step
    assert min(state.feasibility for state in states) <= bounds.feasibility


def test_the_oracle_check_fails_for_the_forward_variant():
    states, gaps, _ = on_the_disc(fspa.ForwardOracle(), 3)
    assert not certificates.oracle_check(states[0].minty_gap, gaps[0], sigma=0.99)


def test_the_net_brackets_the_gap_ever_more_tightly():
    widths = []
    for spacing in (0.2, 0.02):
        states, gaps, _ = on_the_disc(fspa.NetOracle(-1.0, 1.0, spacing, lipschitz=1.0), 8)
        assert all(
            s.minty_gap <= gap <= s.minty_gap_upper for s, gap in zip(states, gaps, strict=True)
        )
        widths.append(states[0].minty_gap_upper - states[0].minty_gap)
    assert widths[1] < widths[0] / 5


def test_the_slater_loss_bound_holds():
    x, trial = torch.randn(2, 500, 2).double() * 2
    y = trial / trial.norm(dim=-1, keepdim=True).clamp(min=1)
    loss = (((trial - A) * (x - trial)).sum(-1) - ((y - A) * (x - y)).sum(-1)).abs()
    radius = torch.maximum((x - y).norm(dim=-1), (x - trial).norm(dim=-1))
    size = torch.maximum((y - A).norm(dim=-1), (trial - A).norm(dim=-1))
    assert (loss <= certificates.slater_loss((trial - y).norm(dim=-1), 1.0, radius, size)).all()


def test_a_huge_net_and_a_curved_operator_are_refused():
    with pytest.raises(ValueError, match="at most"):
        fspa.solve(lambda x: x, fspa.Ball(), zeros(30), oracle=fspa.NetOracle(-1, 1, 0.1))
    with pytest.raises(ValueError, match="affine"):
        planted().solve(oracle=fspa.AffineOracle())
