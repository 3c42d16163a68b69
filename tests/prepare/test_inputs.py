"""Problems as people bring them."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from planted import error, f64, planted, random_trial, zeros

import torchfspa as fspa


@pytest.mark.parametrize("seed", [*range(60), 466, 588, 1023, 1066, 1206])
def test_random_problems_are_solved_and_pass_an_independent_kkt_check(seed):
    trial = random_trial(seed)
    assert not trial.false, trial
    assert trial.solved, trial


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["operator", "pieces", "variables", "each variable", "start"])
@pytest.mark.parametrize("with_slater", [True, False])
def test_units_do_not_change_the_answer(what, scale, with_slater):
    case = planted()
    spread = scale ** torch.linspace(-1, 1, 12).double()
    unit = {"variables": scale, "each variable": spread}.get(what, 1)
    result = fspa.solve(
        lambda z: (scale if what == "operator" else 1) * case.operator(z / unit) / unit,
        lambda z: (spread[2:10] if what == "pieces" else 1) * case.constraint(z / unit),
        case.x0 * unit * (scale**2 if what == "start" else 1),
        slater=case.slater * unit if with_slater else None,
    )
    assert error(result.x / unit, case.solution) < 1e-6


def test_a_start_at_the_solution():
    case = planted()
    assert error(case.solve(x0=case.solution).x, case.solution) < 1e-8


def test_a_solution_at_the_origin():
    case = planted()
    assert fspa.solve(lambda x: case.operator(x) - case.q, None, case.x0).x.norm() < 1e-12


@pytest.mark.parametrize("dense", [True, False])
def test_a_barely_feasible_slater_point_costs_no_accuracy(dense):
    a = torch.randn(20).double()
    result = fspa.solve(
        lambda x: x - a,
        fspa.Box(0, 1),
        zeros(20),
        slater=zeros(20) + 1 - 1e-14,
        oracle=fspa.NewtonOracle(dense),
    )
    assert error(result.x, a.clamp(0, 1)) < 1e-8


def test_infinite_and_huge_bounds():
    lower, upper = f64([-torch.inf, 0, -1e20]), f64([1, torch.inf, 1e20]).requires_grad_()
    for constraint in (fspa.Box(lower, upper), lambda x: torch.cat([lower - x, x - upper], -1)):
        x = fspa.solve(lambda x: x - f64([2, -2, 5]), constraint, zeros(3)).x
        assert error(x, f64([1, 0, 5])) < 1e-8
        torch.testing.assert_close(torch.autograd.grad(x.sum(), upper)[0], f64([1, 0, 0]))


LAYOUTS = [
    f64,
    np.array,
    lambda A: f64(A).to_sparse(),
    lambda A: f64(A).to_sparse_csr(),
    scipy.sparse.csr_matrix,
]


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_equalities_with_a_redundant_row(layout):
    A = layout([[1, 1, 0], [0, 0, 1], [1, 1, 1]])
    result = fspa.solve(lambda x: x, None, zeros(2, 3), equality=(A, [[1, 2, 3], [4, 0, 4]]))
    assert error(result.x, f64([[0.5, 0.5, 2], [2, 2, 0]])) < 1e-8


def test_inconsistent_rows_are_reported_for_that_instance():
    with pytest.warns(fspa.ConvergenceWarning, match="inconsistent"):
        result = fspa.solve(
            lambda x: x, None, zeros(2, 2), equality=([[1, 1], [2, 2]], [[1, 2], [1, 3]])
        )
    assert result.status.tolist() == [fspa.Status.CONVERGED, fspa.Status.INFEASIBLE]


def test_a_large_product_of_simplices():
    a = torch.randn(1200, 3).double()
    x = fspa.solve(lambda x: x - a.flatten(), fspa.Simplex([3] * 1200), zeros(3600)).x
    level = ((a.sort(descending=True).values.cumsum(-1) - 1) / f64([1, 2, 3])).amax(
        -1, keepdim=True
    )
    assert error(x, (a - level).clamp(min=0).flatten()) < 1e-7


def test_a_zero_sum_game_agrees_with_linear_programming():
    payoff = torch.randn(15, 20).double()
    z = fspa.solve(
        lambda z: torch.cat([-payoff @ z[15:], z[:15] @ payoff]), fspa.Simplex([15, 20]), zeros(35)
    ).x
    reference = scipy.optimize.linprog(-np.ones(20), payoff.numpy() + 10, np.ones(15))
    assert z[:15] @ payoff @ z[15:] == pytest.approx(-1 / reference.fun - 10, abs=1e-7)


def test_a_linear_programme_agrees_with_scipy():
    A, b, cost = (
        torch.randn(60, 15).double(),
        torch.rand(60).double() + 0.1,
        torch.randn(15).double(),
    )
    x = fspa.solve(lambda x: cost, fspa.Polyhedron(A, b), zeros(15)).x
    assert error(x, f64(scipy.optimize.linprog(cost, A, b, bounds=(None, None)).x)) < 1e-7


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_sets_without_an_interior(dtype):
    a, x0, tolerance = (
        torch.tensor([3.0, 1.0], dtype=dtype),
        torch.zeros(2, dtype=dtype),
        torch.finfo(dtype).eps ** 0.5,
    )
    line = fspa.Polyhedron([[1, 1], [-1, -1]], [1, -1])
    assert error(fspa.solve(lambda x: x - a, line, x0).x, f64([1.5, -0.5])) < tolerance
    assert (
        error(fspa.solve(lambda x: x - a, fspa.Box([2, 0], [2, 5]), x0).x, f64([2, 1])) < tolerance
    )


def test_a_small_set_far_from_the_start_is_found():
    centres = f64([[100, 0], [101.99, 0]])
    result = fspa.solve(
        lambda x: x - f64([0, 0]), lambda x: (x - centres).square().sum(-1) - 1, zeros(2)
    )
    assert error(result.x, f64([100.99, 0])) < 1e-8


@pytest.mark.parametrize("start", [-5.0, 0.0, 1e4])
@pytest.mark.parametrize("n", [3, 600])
def test_operators_defined_only_on_the_set(start, n):
    a, x0 = torch.linspace(-2, 3, n).double(), zeros(n) + start
    entropy = fspa.solve(lambda x: x.log() - a, fspa.Simplex(), x0)
    assert error(entropy.x, a.softmax(0)) < 1e-7
    root = fspa.solve(lambda x: x.sqrt() - a, fspa.Box(lower=0.0), x0)
    assert error(root.x, a.clamp(min=0) ** 2) < 1e-6
    queue = fspa.solve(lambda x: 1 / (1 - x) - 5 - a, fspa.Box(0, 1), x0)
    assert error(queue.x, 1 - 1 / (5 + a)) < 1e-7


@pytest.mark.parametrize(
    "x0", [[0, 0], np.zeros(2), torch.zeros(2, dtype=torch.long), np.zeros(2, "float32")]
)
def test_lists_arrays_and_integers_are_converted(x0):
    assert (
        error(fspa.solve(lambda x: x - 2, fspa.Box(upper=[1, 3]), x0, slater=[0, 0]).x, f64([1, 2]))
        < 1e-4
    )


def test_inputs_and_global_state_are_left_alone():
    case = planted(batch=(2,), equalities=1)
    before, random_state = {k: v.clone() for k, v in vars(case).items()}, torch.get_rng_state()
    case.solve(lambda x: case.operator(x.add_(1) - 1))
    case.solve(
        oracle=fspa.CandidateOracle([fspa.sources.RandomSamples()]), max_iter=2, on_failure="ignore"
    )
    assert all(torch.equal(before[name], value) for name, value in vars(case).items())
    assert torch.equal(random_state, torch.get_rng_state()) and torch.is_grad_enabled()
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("rows", [torch.eye(3), torch.eye(3) + 0.1, torch.eye(3).to_sparse()])
def test_an_infinite_right_hand_side_removes_its_row(rows):
    z, b = torch.tensor([[-3.0, 5, -3], [-3, 5, -3]]), torch.tensor([[0, torch.inf, 0], [0, 9, 0]])
    result = fspa.project(z, fspa.Polyhedron(rows, b))
    assert result.converged.all()
    torch.testing.assert_close(result.x, z)


def test_comparisons_and_lists_of_equalities_are_refused_with_the_remedy():
    z = torch.ones(2, 3)
    with pytest.raises(TypeError, match=r"f\(x\) - b stands for"):
        fspa.project(z, lambda x: x.sum(-1) <= 1)
    with pytest.raises(TypeError, match=r"torch\.cat"):
        fspa.project(z, None, equality=[lambda x: x.sum(-1), lambda x: x[..., 0]])
