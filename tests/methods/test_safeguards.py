"""A problem for each safeguard and shortcut, which fails or takes the slow way without it."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from mixed import mixed_trial
from planted import error, f64, zeros
from torch.autograd import grad
from torch.testing import assert_close

import torchfspa as fspa
from torchfspa._kkt_systems import krylov
from torchfspa._kkt_systems.linear import Linear
from torchfspa._solution import stage

DENSE = fspa.NewtonOracle(dense=True)


def calls_of(monkeypatch, owner, name):
    """A list that gets the result of each later call."""
    results, original = [], getattr(owner, name)

    def recorded(*args, **kwargs):
        results.append(original(*args, **kwargs))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


def rectified(n, batch):
    level = torch.randn(batch, n).double()
    root = torch.randn(n, n).double() / (3 * n) ** 0.5
    return level.relu(), (-level).relu(), 0.5 * torch.eye(n) + root.T @ root


@pytest.mark.parametrize("bend", [0, 0.5])
def test_first_order_steps_need_no_factors_for_their_gradient(bend, monkeypatch):
    solution, force, M = rectified(300, 32)

    def layer(x):
        return x @ M + bend * x.tanh() if bend else x @ M

    drive = (layer(solution) - force).requires_grad_()
    factored = calls_of(monkeypatch, Linear, "factor")
    x = fspa.solve(lambda x: layer(x) - drive, fspa.Box(0.0), 0 * solution).x
    free = solution[0] > 0
    H = (M + (bend / solution[0].cosh() ** 2).diag())[free][:, free]
    assert_close(grad(x[0].sum(), drive)[0][0, free], H.inverse().sum(0), rtol=0, atol=1e-6)
    assert not factored


def test_the_gradient_on_a_large_semidefinite_cone_needs_no_dense_matrix(monkeypatch):
    Z = torch.randn(12, 12).double().requires_grad_()
    values, vectors = torch.linalg.eigh(Z + Z.T)
    expected = (vectors * values.relu()) @ vectors.T
    X = fspa.project(Z + Z.T, fspa.PSDCone(), batch_dims=0).x
    factored = calls_of(monkeypatch, Linear, "factor")
    assert_close(*(grad(Y[0].sum(), Z) for Y in (X, expected)), rtol=0, atol=1e-6)
    assert {system.name for system in factored} == {"GMRES"}


def test_a_spoilt_nearest_solution_gives_way_to_the_one_first_found(monkeypatch):
    find = stage.find_nearest

    def spoilt(problem, todo):
        nearest = find(problem, todo)
        nearest.point = stage.replace(nearest.point, x=nearest.point.x + 0.1)
        return nearest

    monkeypatch.setattr(stage, "find_nearest", spoilt)
    with pytest.warns(fspa.ConvergenceWarning, match="nearest"):
        result = fspa.solve(lambda x: (x.sum() - 1).expand(3), fspa.Box(0.0), f64([3, 2, 1]))
    assert result.converged and not result.nearest and abs(result.x.sum() - 1) < 1e-8


def test_more_active_rows_than_the_preconditioner_can_hold(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_ENTRIES", 0)
    A, z = torch.randn(5, 30).double(), torch.randn(30).double()
    oracle = fspa.NewtonOracle(dense=False)
    result = fspa.solve(
        lambda x: x + x.mean() - z, None, 0 * z, equality=lambda x: x @ A.T, oracle=oracle
    )
    free = torch.linalg.svd(A).Vh[5:]
    M = free @ (torch.eye(30).double() + 1 / 30) @ free.T
    assert error(result.x, torch.linalg.solve(M, free @ z) @ free) < 1e-7
    assert list(result.steps) == ["active set, GMRES"]


def test_pressed_bounds_prove_uniqueness_without_a_factorisation():
    solution, force, M = rectified(300, 1)
    M = M * (solution > 0) * (solution > 0).T  # flat in every variable that is held
    drive = solution @ M + (solution > 0) * solution.tanh() - force - (force > 0).double()

    def operator(x):
        return x @ M + (solution > 0) * x.tanh() - drive

    result = fspa.solve(operator, fspa.Box(0.0), zeros(16, 300))
    assert list(result.steps) == ["Anderson steps"] and result.nearest.all()
    assert error(result.x, solution) < 1e-7


def test_a_shallow_slater_point_does_not_spoil_the_answer():
    solution = torch.randn(16, 5).double()
    solution = solution / solution.norm(3, -1, keepdim=True)
    z, slater = solution + solution * solution.abs(), f64([1 - 1e-13, 0, 0, 0, 0])
    result = fspa.solve(lambda x: x - z, lambda x: x.norm(3, -1) - 1, 0 * z, slater=slater)
    assert error(result.x, solution) < 1e-7 and result.iterations.max() <= 2


def test_a_start_far_up_an_exponential():
    result = fspa.solve(
        lambda x: x.exp() - 2, lambda x: x.square().sum(-1) - 1e5, zeros(3) + f64([90, 60, 30])
    )
    assert error(result.x, (zeros(3) + 2).log()) < 1e-7 and sum(result.steps.values()) < 20


def test_a_dominant_sparse_matrix_is_not_taken_for_a_singular_one():
    n = 3000
    M = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), dtype="float32").tocsr()
    result = fspa.solve(fspa.Affine(M), fspa.Box(-2.0, 2.0), torch.ones(n))
    assert result.nearest and result.x.abs().max() < 1e-3


def test_a_first_order_step_that_proves_too_long_is_halved():
    solution = 3 + 0.3 * torch.rand(64, 300).double()

    def operator(x):
        return x.sinh() - solution.sinh() + 0.1 * (x - solution).roll(1, -1)

    result = fspa.solve(operator, fspa.Box(0.0), 0 * solution, modulus=0.9)
    assert list(result.steps) == ["Anderson steps"] and error(result.x, solution) < 1e-7


def test_a_variable_in_neither_matrix_takes_its_unit_from_its_range():
    trial = mixed_trial(892)
    assert trial.solved and not trial.false and sum(trial.result.steps.values()) < 40


def test_nearly_parallel_rows_enter_without_the_method_of_multipliers():
    case = fspa.problems.max_quadratics(n=5000, m=1000)
    result = fspa.solve(case.operator, case.constraint, case.x0)
    assert result.converged and "multipliers" not in str(result.steps)


def test_an_equality_without_a_multiplier_still_shapes_the_gradient():
    z = f64([1.5, 1.5, -2]).requires_grad_()

    def cost(x):
        return (x - z).square().sum(-1) / 2 + 0.3 * x.abs().sum(-1)

    x = fspa.solve(fspa.Subdifferential(cost), None, zeros(3), equality=lambda x: x[0] - x[1]).x
    assert_close(grad(x[0], z)[0], f64([0.5, 0.5, 0]), rtol=0, atol=1e-6)


def test_multipliers_that_show_a_conflict_end_the_solve():
    A = torch.randn(10, 6).double()
    rows = fspa.Polyhedron(torch.cat([A, -A[:1]]), torch.cat([zeros(10) + 1, f64([-2])]))
    result = fspa.solve(lambda x: x + x.tanh(), rows, zeros(6), on_failure="ignore")
    assert result.status == fspa.Status.INFEASIBLE and len(result.steps) == 1


def test_a_ray_is_looked_for_before_the_interior_point_method():
    operator, push = fspa.ConvexGradient(16, context_size=16), 1.5 * torch.randn(64, 16)
    limits = fspa.Polyhedron(torch.randn(10, 16), torch.ones(10))
    result = fspa.solve(lambda x: operator(x, push), limits, 0 * push, on_failure="ignore")
    assert (result.status == fspa.Status.DIVERGED).any() and "interior" not in str(result.steps)


def test_first_order_steps_go_on_in_a_wider_type_where_the_verdict_wants_more():
    solution, force, M = (part.float() for part in rectified(300, 32))
    drive = solution @ M + solution.tanh() - force
    result = fspa.solve(lambda x: x @ M + x.tanh() - drive, fspa.Box(0.0), 0 * drive, tol=1e-6)
    assert list(result.steps) == ["Anderson steps"] and error(result.x, solution) < 1e-5


def test_a_constraint_that_only_looks_like_a_bound_where_it_was_examined():
    x = fspa.project(f64([30, 1]), lambda x: x - 20 + 4 * (x - 10) * (x.detach() > 10).double()).x
    assert_close(x, f64([12, 1]))


def test_an_operator_that_has_the_inferred_slope_at_the_answer_but_another_offset():
    def operator(x):
        ramp = (x - 10) * (x.detach() > 10) - (x - 11) * (x.detach() > 11)
        return x + x.flip(-1) / 5 - 35 + 5 * ramp

    assert_close(fspa.solve(operator, None, zeros(2), oracle=DENSE).x, f64([25, 25]))


def test_an_operator_with_another_slope_at_the_answer_is_read_again_at_once():
    def operator(x):
        return x + x.flip(-1) / 5 - 33 + 3 * (x - 10) * (x.detach() > 10)

    result = fspa.solve(operator, None, zeros(2), oracle=DENSE)
    assert_close(result.x, f64([15, 15]))
    assert result.iterations == 1


def test_values_alone_do_not_take_a_corner_of_the_solutions_for_the_only_one():
    def simulator(x):
        return torch.from_numpy((x - x.clamp(-1, 1)).numpy()) + 0.0

    x0 = 3 * torch.randn(16, 3).double()
    assert error(fspa.solve(simulator, None, x0).x, x0.clamp(-1, 1)) < 1e-6


def test_a_degenerate_sparse_answer_costs_no_search_for_a_slater_point():
    n = 1000
    difference = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    rows = fspa.Polyhedron(sp.vstack([difference, -3 * difference]).tocsr(), zeros(2 * n - 2))
    z = torch.randn(n).double()
    result = fspa.solve(lambda x: x + x.tanh() - z - z.mean().tanh(), rows, 0 * z)
    assert error(result.x, z.mean().expand(n)) < 1e-7 and "slater" not in result._warm


def degenerate_sparse_programme(seed):
    torch.manual_seed(seed)
    n, random = 300, np.random.default_rng(seed)

    def entries(count):
        return random.normal(size=count) * 10 ** random.uniform(-1, 1, count)

    A = sp.random(n // 2, n, 0.015, random_state=seed, data_rvs=entries).tocsr()
    rows, solution = f64(A.toarray()), torch.randn(n).double().relu()
    cost = torch.randn(n // 2).double() @ rows + (solution == 0) * torch.rand(n)
    x0 = solution + 0.1 * torch.randn(n // 2).double() @ rows
    operator = fspa.Affine(sp.csr_array((n, n)), cost)
    return fspa.solve(operator, fspa.Box(0.0), x0, equality=(A, rows @ solution)), solution


@pytest.mark.parametrize("seed", [2, 8, 10, 26, 78])
def test_a_degenerate_sparse_programme_ends_at_its_nearest_solution(seed):
    """Its factors are poor without pivoting, and its active set needs less regularisation."""
    result, solution = degenerate_sparse_programme(seed)
    assert result.nearest and error(result.x, solution) < 1e-4
    assert sum(result.steps.values()) < 50


@pytest.mark.parametrize("seed", [1, 32])
def test_a_multiplier_of_rounding_size_does_not_hold_its_bound(seed):
    result, solution = degenerate_sparse_programme(seed)
    assert result.nearest and error(result.x, solution) < 1e-4


def test_far_from_the_tikhonov_path_newton_steps_get_a_line_search():
    torch.manual_seed(4)
    A, solution = torch.randn(2, 8).double(), torch.randn(8).double()
    x0 = solution + torch.rand(2).double() @ A
    result = fspa.solve(lambda x: ((x - solution) @ A.T).expm1() @ A, None, x0)
    assert result.nearest and error(result.x, solution) < 1e-6


def test_first_order_steps_lengthen_where_the_steep_variables_are_all_held():
    solution, force, M = rectified(300, 1)
    slopes = torch.where(solution > 0, torch.logspace(-2, 0, 300), 30)

    def operator(x):
        return slopes * (x - solution) + 0.01 * (x - solution).tanh() @ M + 30 * force

    result = fspa.solve(operator, fspa.Box(0.0), zeros(64, 300), modulus=0.01)
    assert list(result.steps) == ["Anderson steps"] and result.steps["Anderson steps"] < 200
    assert error(result.x, solution) < 1e-6


@pytest.mark.parametrize("power", [3, 5])
def test_newton_steps_go_on_at_a_multiple_root(power):
    root = torch.randn(32, 3).double()
    result = fspa.solve(lambda x: (x - root) ** power, None, 0 * root, nearest=False)
    assert error(result.x, root) < 1e-3


def test_one_large_norm_is_not_made_a_dense_cone():
    z = torch.randn(1000).double()
    result = fspa.solve(
        lambda x: x + x.tanh() - z - (z / z.norm()).tanh(), lambda x: x.norm() - 1, 0 * z
    )
    assert error(result.x, z / z.norm()) < 1e-7 and "dense LU" not in str(result.steps)
