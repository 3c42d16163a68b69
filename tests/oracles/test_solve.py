"""Smooth problems with known answers, and what a result promises."""

import pytest
import torch
from planted import error, f64, planted, zeros
from torch.utils._python_dispatch import TorchDispatchMode

import torchfspa as fspa


@pytest.mark.parametrize("batch", [(), (1,), (5,), (2, 3)])
@pytest.mark.parametrize("dense", [True, False])
def test_planted_solution_and_multipliers(batch, dense):
    case = planted(batch=batch)
    result = case.solve(oracle=fspa.NewtonOracle(dense=dense))
    assert result.status.shape == result.iterations.shape == result.residual.shape == batch
    assert error(result.x, case.solution) < 1e-7
    assert case.constraint(result.x).max() <= 0
    torch.testing.assert_close(result.multipliers, case.multipliers, rtol=0, atol=1e-5)


def face(n=20, rank=5, m=12):
    """The solutions fill a face; returns the problem and the solution nearest to its x0."""
    L, A = torch.randn(rank, n).double() / n**0.5, (torch.randn(m, n).double() + 1.5) / n**0.5
    x, active = 1 + 0.3 * torch.randn(n).double(), f64(torch.arange(m) < 4)
    b = A @ x + 0.3 * (1 - active)
    x0 = x + torch.randn(rank).double() @ L + 0.5 * active @ A
    return (lambda z: (z - x) @ L.T @ L, lambda z: z @ A.T - b, x0), x


@pytest.mark.parametrize("dense", [True, False])
def test_the_solution_nearest_to_the_start_is_returned(dense):
    problem, nearest = face()
    assert (
        error(fspa.solve(*problem, slater=zeros(20), oracle=fspa.NewtonOracle(dense)).x, nearest)
        < 1e-6
    )


def test_a_warm_start_does_not_change_which_solution_is_nearest():
    (operator, constraint, x0), nearest = face()
    other = fspa.solve(operator, constraint, -x0)
    assert error(other.x, nearest) > 0.1
    assert error(fspa.solve(operator, constraint, x0, warm_start=other).x, nearest) < 1e-6


def test_an_operator_that_is_definite_only_at_the_start_still_gives_the_nearest():
    result = fspa.solve(
        lambda x: (x - 1).relu(),
        lambda x: 0.5 - x[..., :1] + x[..., 1:],
        f64([3, 4]),
        slater=f64([5, 2]),
    )
    assert error(result.x, f64([1, 0.5])) < 1e-6


def test_nearest_in_a_weighted_inner_product():
    weights = f64([1, 4])
    result = fspa.solve(
        lambda x: (x.sum(-1, keepdim=True) - 1) / weights, None, zeros(2), inner_product=weights
    )
    assert error(result.x, f64([0.8, 0.2])) < 1e-7


@pytest.mark.parametrize("oracle", [None, fspa.CandidateOracle()])
def test_the_inner_product_defines_the_inequality(oracle):
    weights, a = f64([1, 3]), f64([1, 1])
    result = fspa.solve(
        lambda x: x - a,
        lambda x: x.sum(-1),
        zeros(2),
        inner_product=weights,
        oracle=oracle,
        nearest=False,
        tol=1e-7,
    )
    assert error(result.x, f64([-0.5, 0.5])) < 1e-6


def test_the_control_problem_does_not_depend_on_its_mesh():
    states = []
    for grading in (1.0, 2.0):
        case = fspa.problems.optimal_control(200, grading=grading)
        u = fspa.solve(case.operator, case.constraint, case.x0, inner_product=case.inner_product).x
        states.append(float((case.inner_product * u.square()).sum()))
    assert states[0] == pytest.approx(states[1], rel=0.02)


class LargestTensor(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_a_large_problem_forms_no_matrix_forward_or_backward():
    n = 6000
    target = torch.randn(n).double().requires_grad_()
    with LargestTensor() as watch:
        x = fspa.solve(lambda x: x - target, fspa.Box(-1, 1), zeros(n)).x
        x.sum().backward()
    assert error(x, target.detach().clamp(-1, 1)) < 1e-8
    torch.testing.assert_close(target.grad, f64(target.abs() < 1), rtol=0, atol=1e-6)
    assert watch.largest < 200 * n


def test_more_active_rows_than_the_preconditioner_holds():
    case = planted(200, 160, active=1.0, curved=False)
    assert (case.multipliers > 0).sum() > 100
    assert error(case.solve(oracle=fspa.NewtonOracle(dense=False)).x, case.solution) < 1e-6


def test_finished_instances_freeze():
    case, states = planted(batch=(3,)), []
    x0 = torch.stack([case.solution[0], case.x0[1], 30 * case.x0[2]])
    result = case.solve(
        x0=x0,
        oracle=fspa.CandidateOracle([fspa.sources.ProjectedSteps()]),
        nearest=False,
        tol=1e-5,
        callbacks=[states.append],
    )
    first = int(result.iterations.argmin())
    done = int(result.iterations[first])
    assert done < result.iterations.max()
    assert torch.equal(states[done - 1].x[first], states[-1].x[first])


@pytest.mark.parametrize("form", ["Q", "diagonal", "factor"])
def test_each_form_of_quadratics(form):
    case = planted(batch=(3,))
    data = {"Q": case.D.diag_embed(), "diagonal": case.D, "factor": case.D.sqrt().diag_embed()}
    result = case.solve(constraint=fspa.Quadratics(case.A, -case.b, **{form: data[form]}))
    assert error(result.x, case.solution) < 1e-7


@pytest.mark.parametrize(
    "layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse, lambda M: M.expand(4, -1, -1)]
)
def test_affine_and_polyhedron(layout):
    case = planted(batch=(4,), nonlinear=False, curved=False)
    result = case.solve(
        fspa.Affine(layout(case.M), case.q), fspa.Polyhedron(layout(case.A), case.b)
    )
    assert error(result.x, case.solution) < 1e-8


def test_a_list_intersects_a_ball_and_a_box():
    result = fspa.solve(
        lambda x: x - f64([3, 3]), [fspa.Ball(1.0), fspa.Box(upper=[0.6, torch.inf])], zeros(2)
    )
    assert error(result.x, f64([0.6, 0.8])) < 1e-8
    assert result.multipliers.shape == (3,)


def test_a_subclass_does_not_inherit_a_jacobian_that_it_made_untrue():
    class Doubled(fspa.Affine):
        def forward(self, x):
            return super().forward(2 * x)

    q = f64([1, 2]).requires_grad_()
    fspa.solve(Doubled(torch.eye(2).double(), q), None, zeros(2)).x.sum().backward()
    torch.testing.assert_close(q.grad, f64([-0.5, -0.5]))


def test_a_users_method_named_potential_does_not_replace_forward():
    class Game(torch.nn.Module):
        def potential(self, x):
            return x.square().sum(-1) / 2

        def forward(self, x):
            return x - 1

    assert error(fspa.solve(Game(), None, zeros(2)).x, zeros(2) + 1) < 1e-8


def test_a_balanced_network_keeps_its_units():
    nodes, links = 40, torch.randint(40, (2, 300))
    incidence = f64(torch.eye(nodes)[links[0]] - torch.eye(nodes)[links[1]]).T
    seen = []
    fspa.solve(
        lambda x: seen.append(x.detach().abs().max()) or x**3 + x,
        fspa.Box(lower=0.0),
        zeros(300),
        equality=(incidence, incidence @ torch.rand(300).double()),
    )
    assert max(seen) < 100


def test_code_that_needs_the_exact_shape_and_defeats_vmap():
    case, extra = planted(batch=(2,)), zeros(2, 1)

    def operator(x):
        assert x.shape == (2, 12) and float(x.detach().sum()) < torch.inf
        return case.operator(torch.cat([x, extra], -1)[:, :-1])

    result = case.solve(operator, oracle=fspa.CandidateOracle(), nearest=False, tol=1e-4)
    assert error(result.x, case.solution) < 1e-2


def test_a_result_reads_well():
    result = planted(batch=(3,)).solve()
    assert str(result).startswith("Result(3 CONVERGED, residual <= ")
    assert result.history["residual"].shape == (result.iterations.max(), 3)
    assert all(len(status.explain()) > 20 for status in fspa.Status)
