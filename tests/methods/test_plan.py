"""Each method runs where it should, and gives the planted answer with and without Numba."""

import multiprocessing
import os
import threading

import pytest
import torch
from planted import error, f64, planted, zeros

import torchfspa as fspa
from torchfspa._kkt_systems.pivoting import Pivoting
from torchfspa._linalg import compilation, threads


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    if request.param == "compiled":
        pytest.importorskip("numba")
        compilation.kernels().compile()
    else:
        monkeypatch.setattr(compilation, "kernels", lambda: None)
    return request.param


def affine_case(seed=0, **options):
    return planted(8, 12, (16,), seed, nonlinear=False, curved=False, active=0.3, **options)


def solve_affine(case, box=None):
    constraint = [fspa.Polyhedron(case.A, case.b), *([box] if box else [])]
    return case.solve(fspa.Affine(case.M, case.q), constraint, slater=None)


@pytest.mark.parametrize("skew", [0, 3])
@pytest.mark.parametrize("equalities", [0, 1])
def test_small_affine_problems(backend, skew, equalities):
    case = affine_case(skew=skew, equalities=equalities)
    case.q.requires_grad_()
    result = solve_affine(case, fspa.Box(-20.0, 20.0))
    assert next(iter(result.steps)) == {"compiled": "compiled pivoting"}.get(
        backend, "block pivoting"
    )
    assert error(result.x, case.solution) < 1e-9 and case.constraint(result.x).max() <= 0
    (gradient,) = torch.autograd.grad(result.x[0].sum(), case.q)
    J = torch.cat([case.A[case.multipliers[0] > 0], case.E[0]])
    K = torch.cat([torch.cat([case.M, J.T], 1), torch.cat([J, zeros(len(J), len(J))], 1)])
    torch.testing.assert_close(gradient[0], -K.inverse()[:8, :8].sum(0))


def test_repeated_rows(backend):
    case = affine_case(repeats=4)
    assert error(solve_affine(case).x, case.solution) < 1e-8


def test_the_kernel_is_safe_in_threads():
    cases, errors = [affine_case(seed) for seed in range(4)], []
    workers = [
        threading.Thread(target=lambda c=c: errors.append(error(solve_affine(c).x, c.solution)))
        for c in cases
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert len(errors) == 4 and max(errors) < 1e-8


def solved_in_worker(seeds):
    case = affine_case(seeds[0])
    return error(solve_affine(case).x, case.solution)


def test_the_kernel_is_safe_in_a_data_loaders_workers():
    solved_in_worker([0])
    loader = torch.utils.data.DataLoader(
        range(2), num_workers=1, collate_fn=solved_in_worker, timeout=120
    )
    assert max(loader) < 1e-8


@pytest.fixture(params=["_WORK_TO_WAKE", "_WORK_TO_START"])
def three_threads(request, monkeypatch):
    """Torch's own, or new ones."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, request.param, 1)


def test_work_shared_among_threads_covers_every_instance(three_threads):
    case = affine_case()
    result = solve_affine(case)
    assert error(result.x, case.solution) < 1e-9 and len(result.steps) == 1


def test_an_error_in_any_thread_reaches_the_caller(three_threads):
    all_arrived, caller = threading.Barrier(3, timeout=60), threading.get_ident()

    def kernel(start, stop):
        all_arrived.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.in_threads(kernel, (), 3, 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_wait_for_the_threads_that_it_has_lost(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)

    def share_work():
        done = []
        threads.in_threads(lambda start, stop: done.extend(range(start, stop)), (), 8, 1e7)
        assert sorted(done) == list(range(8))

    share_work()
    child = multiprocessing.get_context("fork").Process(target=share_work, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("n", range(1, 10))
@pytest.mark.parametrize("skew", [0, 1])
def test_the_kernels_blocks_of_four_fit_every_size(n, skew):
    pytest.importorskip("numba")
    root, turn = torch.randn(2, 3, n, n).double()
    M, rows = root.mT @ root + torch.eye(n) + skew * (turn - turn.mT), zeros(1, 0, n)
    solver, top, none = Pivoting(M, rows, 1e-12), torch.randn(3, n).double(), zeros(3, 0)
    x = solver.solve_problem(-top, none, none, 1e-16)[0]
    torch.testing.assert_close(x, torch.linalg.solve(M, top))
    for transpose, matrix in ((False, M), (True, M.mT)):  # unlike x, these are not refined
        step = solver.solve(top, none, transpose)[0]
        torch.testing.assert_close(step, torch.linalg.solve(matrix, top))


def rectified(n, batch):
    level = torch.randn(batch, n).double()
    root, turn = torch.randn(2, n, n).double() / (3 * n) ** 0.5
    return level.relu(), (-level).relu(), 0.5 * torch.eye(n) + root.T @ root + turn - turn.T


@pytest.mark.parametrize(("bend", "method"), [(0, "Peaceman-Rachford"), (0.5, "Anderson steps")])
def test_equilibrium_networks_take_first_order_steps(backend, bend, method):
    solution, force, M = rectified(120, 8)

    def layer(x):
        return x @ M.T + bend * x.tanh() if bend else x @ M.T

    drive = (layer(solution) - force).requires_grad_()
    result = fspa.solve(lambda x: layer(x) - drive, fspa.Box(0.0), zeros(8, 120))
    assert list(result.steps) == [method] and result.nearest.all()
    assert error(result.x, solution) < 1e-7 and torch.equal(result.x == 0, solution == 0)
    free = solution[0] > 0
    H = (M + (bend / solution[0].cosh() ** 2).diag())[free][:, free]
    (gradient,) = torch.autograd.grad(result.x[0].sum(), drive)
    torch.testing.assert_close(gradient[0, free], H.inverse().sum(0), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (fspa.Box(0, 1), [1, 0, 0]),
        (lambda x: torch.cat([-x, 3 * x - 1], -1), [1 / 3, 0, 0]),
        (fspa.Simplex([1, 2], [2, 1]), [2, 0, 1]),
        (fspa.Ball(), [0.6, -0.8, 0]),
        (fspa.L1Ball(2.0), [0.5, -1.5, 0]),
    ],
)
def test_projections_have_closed_forms(constraint, expected):
    result = fspa.project(f64([3, -4, 0]), constraint)
    assert result.steps == {"closed form": 1} and constraint(result.x).max() <= 0
    assert result.seconds.keys() == {"set-up", "closed form", "loop", "gradient"}
    torch.testing.assert_close(result.x, f64(expected))


@pytest.mark.parametrize("kind", ["many pieces", "many solutions"])
def test_values_alone_reach_the_nearest_solution(kind):
    calls, n = [], 150 if kind == "many pieces" else 10
    target = torch.linspace(-1, 2, n).double()
    weights = torch.ones(n).double() if kind == "many pieces" else (torch.arange(n) % 2).double()

    def simulator(x):
        calls.append(len(x) if x.dim() > 1 else 1)
        return torch.from_numpy((weights * (x - target)).numpy())

    def pairs(x):
        return x + x.roll(1, -1) * 1e-9 - 0.5

    result = fspa.solve(
        simulator, pairs if kind == "many pieces" else fspa.Box(upper=0.5), zeros(n) + 0.2
    )
    expected = torch.where(weights > 0, target.clamp(max=0.5), 0.2)
    assert error(result.x, expected) < 1e-6 and result.nearest
    assert kind == "many solutions" or (
        abs(result.evaluations - sum(calls)) <= 2 and sum(calls) < 60
    )


def test_a_shared_matrix_is_found_at_any_batch_size():
    solution, force, M = rectified(256, 49)
    drive = solution @ M.T - force
    result = fspa.solve(lambda x: x @ M.T - drive, fspa.Box(0.0), zeros(49, 256))
    assert list(result.steps) == ["Peaceman-Rachford"] and error(result.x, solution) < 1e-7


@pytest.mark.parametrize("oracle", [None, fspa.NewtonOracle(dense=True)])
def test_a_batch_worked_in_parts(backend, oracle, monkeypatch):
    monkeypatch.setattr("torchfspa._kkt_systems.parts.MOST_ENTRIES", 200)
    case = affine_case()
    constraint = fspa.Polyhedron(case.A, case.b)
    result = case.solve(fspa.Affine(case.M, case.q), constraint, slater=None, oracle=oracle)
    assert error(result.x, case.solution) < 1e-9
    assert oracle is None or "in parts" in str(result.steps)


class Counted(torch.nn.Module):
    def __init__(self, matrix, drive):
        super().__init__()
        self.matrix, self.drive, self.products = matrix, drive, 0

    def forward(self, x):
        value = x @ self.matrix.T + x.tanh() - self.drive
        if value.requires_grad:
            value.register_hook(lambda _: setattr(self, "products", self.products + 1))
        return value


def counted_solve(modulus=None, **options):
    torch.manual_seed(0)
    solution, force, M = (part.float() for part in rectified(300, 64))
    operator = Counted(M, solution @ M.T + solution.tanh() - force)
    operator.modulus = modulus
    result = fspa.solve(operator, fspa.Box(0.0), 0 * solution, **options)
    assert list(result.steps) == ["Anderson steps"] and result.nearest.all()
    assert error(result.x, solution) < options.get("tol", 1e-4)
    return result.steps["Anderson steps"], operator.products


def test_a_modulus_skips_the_test_for_uniqueness_and_a_loose_tol_saves_steps():
    steps, products = counted_solve()
    assert counted_solve(modulus=0.5)[1] < products
    assert counted_solve(tol=1e-2)[0] < steps


def test_a_row_that_restates_an_equality_but_for_its_rounding(backend):
    z, E, e = torch.randn(50, 3), torch.randn(50, 1, 3), torch.randn(50, 1)
    excess = ((E[:, 0] * z).sum(-1, True) - e) / E.square().sum(-1)
    x = fspa.project(z, fspa.Polyhedron(0.1 * E, 0.1 * e), equality=(E, e)).x
    assert error(x, z - excess * E[:, 0]) < 1e-5
