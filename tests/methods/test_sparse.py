"""The sparse path: its answers, its gradients, and its evidence when there is no answer."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from planted import error, f64, zeros
from scipy.optimize import isotonic_regression, linprog
from scipy.sparse.linalg import splu

import torchfspa as fspa
from torchfspa._kkt_systems import sparse_lu as sparse
from torchfspa._linalg import ordering


def ran_sparse(result):
    return all("sparse LU" in name or "Anderson" in name for name in result.steps)


def transport(k, batch=()):
    r, ones = np.random.default_rng(0), np.ones((1, k))
    rows = sp.vstack([sp.kron(sp.eye(k), ones), sp.kron(ones, sp.eye(k))]).tocsr()
    masses = r.uniform(1, 2, (2, k))
    return r.random((*batch, k * k)), rows, (masses / masses.sum(1, keepdims=True)).ravel()


def solve_transport(cost, rows, masses, box=None, dtype=torch.float64):
    c, box = torch.tensor(cost, dtype=dtype), box or fspa.Box(0.0)
    equality = rows, torch.tensor(masses, dtype=dtype)
    return fspa.solve(
        lambda x: c + 0 * x, box, torch.zeros_like(c), equality=equality, on_failure="ignore"
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_batch_of_transport_problems_with_one_that_is_not_finite(dtype):
    cost, rows, masses = transport(20, (3,))
    cost[1, 5] = np.nan
    result = solve_transport(cost, rows, masses, dtype=dtype)
    assert result.status.tolist() == [0, fspa.Status.NOT_FINITE, 0] and ran_sparse(result)
    for i in (0, 2):
        expected = f64(linprog(cost[i], A_eq=rows, b_eq=masses).x)
        assert (result.x[i] - expected).abs().max() < 1e-6
        assert torch.equal(result.x[i] == 0, expected == 0)


def test_an_empty_set_comes_with_its_conflicting_pieces():
    cost, rows, masses = transport(20)
    upper = torch.ones(400).double()
    upper[:20] = 1e-4
    result = solve_transport(cost, rows, masses, fspa.Box(0.0, upper))
    assert result.status == fspa.Status.INFEASIBLE and "400, 401, 402" in result.explain()


def test_a_network_with_a_negative_cycle_diverges():
    r, nodes, arcs = np.random.default_rng(0), 60, 300
    tails, heads = r.integers(nodes, size=(2, arcs))
    incidence = (sp.eye(nodes).tocsc()[:, tails] - sp.eye(nodes).tocsc()[:, heads]).tocsr()
    cost, supply = r.uniform(-2, 7, arcs) + 9 * (tails == heads), incidence @ r.random(arcs)
    assert linprog(cost, A_eq=incidence, b_eq=supply).status == 3
    assert solve_transport(cost, incidence, supply).status == fspa.Status.DIVERGED


def test_an_unbounded_problem_comes_with_its_direction():
    steps = sp.diags([1.0, -1.0], [0, 1], (199, 200)).tocsr()
    result = fspa.solve(
        lambda x: 0 * x - 1, fspa.Polyhedron(steps), zeros(200), on_failure="ignore"
    )
    assert result.status == fspa.Status.DIVERGED and "direction of escape" in result.explain()


def test_a_very_distant_solution_is_not_an_escape():
    result = fspa.solve(lambda x: 0 * x - 1, lambda x: x.cumsum(-1) - 1e12, zeros(100))
    assert float(result.x.sum()) == pytest.approx(1e12)


@pytest.mark.parametrize("form", ["sparse", "dense", "function"])
def test_isotonic_regression_in_three_spellings(form):
    y = torch.linspace(0, 3, 300).double() + torch.randn(300)
    steps = f64(sp.diags([1.0, -1.0], [0, 1], (299, 300)).toarray())
    spelled = {"sparse": fspa.Polyhedron(steps.to_sparse()), "dense": fspa.Polyhedron(steps)}
    result = fspa.project(y, spelled.get(form, lambda x: -x.diff()), oracle=None)
    assert error(result.x, f64(isotonic_regression(y.numpy()).x)) < 1e-9
    assert form == "dense" or "pivoting" in str(result.steps) or ran_sparse(result)


def test_the_gradient_reaches_a_sparse_matrixs_values():
    n = 500
    index = torch.stack(
        [torch.arange(n).repeat(2), torch.cat([torch.arange(n), torch.arange(n).roll(1)])]
    )
    values = torch.cat([1 + torch.rand(n), -torch.rand(n) / 2]).double().requires_grad_()
    matrix, q = (
        torch.sparse_coo_tensor(index, values, (n, n), check_invariants=True),
        torch.randn(n).double(),
    )
    x = fspa.solve(fspa.Affine(matrix, q), lambda x: x.diff() - 100, zeros(n)).x
    expected = -torch.linalg.solve(zeros(n, n).index_put(tuple(index), values), q)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.sin().sum(), values)[0] for y in (x, expected))
    )


def test_total_variation_is_rows_and_its_gradient_averages_each_piece():
    y = torch.cat([zeros(100), zeros(100) + 1]).requires_grad_()
    operator = fspa.Sum(lambda x: x - y, fspa.Subdifferential(lambda x: 5 * x.diff().abs().sum(-1)))
    result = fspa.solve(operator, None, zeros(200))
    assert ran_sparse(result)
    torch.testing.assert_close(result.x, 0.05 + 0.9 * y)
    torch.testing.assert_close(
        torch.autograd.grad(result.x[0], y)[0], (1 - y) / 100, rtol=0, atol=1e-6
    )


def test_the_time_limit_stops_the_interior_point_method():
    cost, rows, masses = transport(20)
    c, seen = f64(cost), []

    class Slow:
        __call__ = print

        def on_inner(self, figures):
            seen.append(time.sleep(0.6))

    options = dict(time_limit=0.5, callbacks=[Slow()], on_failure="ignore")
    result = fspa.solve(
        lambda x: c + 0 * x, fspa.Box(0.0), 0 * c, equality=(rows, f64(masses)), **options
    )
    assert result.status == fspa.Status.TIME_LIMIT and len(seen) <= 2


def test_the_size_of_the_factors_is_known_beforehand():
    pattern = sp.random(600, 600, 0.004, format="coo", random_state=0)
    graph = ordering.symmetric_graph(pattern.row, pattern.col, 600)
    place = ordering.elimination_order(graph)
    matrix = (graph + 1e3 * sp.eye_array(600)).tocsr()[place.argsort()][:, place.argsort()]
    factors = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    assert ordering.factor_entries(graph, place) == factors.L.nnz - 600


def test_factors_that_would_not_fit_are_avoided(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_ENTRIES", 10)
    z = torch.linspace(1, -1, 1500).double().requires_grad_()
    result = fspa.solve(
        lambda x: 3 * x + x.roll(1) - 4 * z.mean() - 4, lambda x: x.diff() - 1, zeros(1500)
    )
    assert error(result.x, zeros(1500) + 1) < 1e-7 and "factors would hold" in result.explain()
    torch.testing.assert_close(torch.autograd.grad(result.x.sum(), z)[0], zeros(1500) + 1)


@pytest.mark.parametrize("n", [3000, 30_000])
def test_an_obstacle_under_a_long_string(n):
    laplacian = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)).tocsr() * (n + 1) ** 2
    load = torch.full((n,), 8.0, dtype=torch.float64)
    result = fspa.solve(fspa.Affine(laplacian, load), fspa.Box(-0.25), 0 * load)
    t = torch.arange(1, n + 1, dtype=torch.float64) / (n + 1)
    expected = 4 * (0.25 - t.minimum(1 - t)).relu().square() - 0.25
    assert result.converged and (result.x - expected).abs().max() < 10 / n**2
