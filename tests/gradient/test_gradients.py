"""Implicit gradients, against finite differences and closed forms."""

import pytest
import torch
from planted import f64, planted, zeros

import torchfspa as fspa
from torchfspa._kkt_systems.krylov import KrylovSystem

TARGET = f64([[2.0, -1.3, 0.2], [0.6, 1.9, -1.1]])
MIX = f64([[1.0, 0.4, 0.0], [-0.3, 1.2, 0.2], [0.1, -0.2, 0.9]])

# Each takes one tensor of two numbers near one, which the gradient must reach.
OPERATORS = {
    "affine": lambda p: fspa.Affine(p[0] * MIX, -p[1] * TARGET),
    "nonlinear": lambda p: lambda x: x @ MIX + torch.tanh(p[0] * x) - p[1] * TARGET,
    "l1": lambda p: fspa.Sum(lambda x: x @ MIX - p[1] * TARGET, fspa.L1(0.5 * p[0])),
    "group": lambda p: fspa.Sum(
        lambda x: x - p[1] * TARGET, fspa.GroupLasso([0, 1, 1], 0.7 * p[0])
    ),
    "max": lambda p: fspa.Sum(
        lambda x: x - p[1] * TARGET, fspa.Subdifferential(lambda x: 2 * p[0] * x.amax(-1))
    ),
}
CONSTRAINTS = {
    "none": lambda p: None,
    "box": lambda p: fspa.Box(-0.7 * p[0], 0.6 * p[1]),
    "ball": lambda p: fspa.Ball(0.6 * p[0], 0.1 * p[1]),
    "user max": lambda p: lambda x: (p[0] * x * x + x @ MIX - 0.5 * p[1]).amax(-1),
    "l1 ball": lambda p: fspa.L1Ball(0.9 * p[0], b=0.05 * p[1]),
    "mixed norm": lambda p: fspa.MixedNorm(p[0], 3.0, 1.1 * p[1]),
    "cone": lambda p: fspa.SecondOrderCone(d=0.2 * p[0] * p[1]),
    "simplex": lambda p: fspa.Simplex(total=p[:1] * p[1]),
}
GRID = [("affine", c) for c in CONSTRAINTS] + [
    (o, c) for o in list(OPERATORS)[1:] for c in ("box", "ball", "user max", "l1 ball")
]


@pytest.mark.parametrize(("operator", "constraint"), GRID)
def test_gradcheck(operator, constraint):
    def solution(p):
        return fspa.solve(
            OPERATORS[operator](p[:2]), CONSTRAINTS[constraint](p[2:]), zeros(2, 3), tol=1e-11
        ).x

    parameters = f64([1.05, 0.95, 1.1, 0.9]).requires_grad_()
    assert torch.autograd.gradcheck(solution, parameters, eps=1e-5, atol=1e-5, fast_mode=True)


def reference(case):
    """The planted solutions, made differentiable by one Newton step on each exact KKT system."""
    rows, n = [], case.solution.shape[-1]
    for i, active in enumerate(case.multipliers > 0):

        def kkt(z, i=i, active=active):
            x, weights, free = z.split([n, int(active.sum()), case.E.shape[-2]])
            gradients = (case.D * x + case.A)[active]
            balance = case.operator(x)[i] + weights @ gradients + free @ case.E[i]
            return torch.cat([balance, case.constraint(x)[i, active], case.E[i] @ x - case.e[i]])

        z = torch.cat([case.solution[i], case.multipliers[i, active], zeros(case.E.shape[-2])])
        z = (z - torch.linalg.solve(torch.autograd.functional.jacobian(kkt, z), kkt(z))).detach()
        rows.append(
            (z - torch.linalg.solve(torch.autograd.functional.jacobian(kkt, z), kkt(z)))[:n]
        )
    return torch.stack(rows)


def assert_same_gradients(x, expected, tensors, tolerance=1e-6):
    ours, theirs = (torch.autograd.grad(z.sin().sum(), tensors) for z in (x, expected))
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).norm() <= tolerance * b.norm()


def leaves(case, names="M W q D A b"):
    return [getattr(case, name).requires_grad_() for name in names.split()]


@pytest.mark.parametrize("dense", [True, False])
def test_gradients_reach_every_tensor(dense):
    case = planted(batch=(3,), equalities=2)
    tensors = leaves(case, "M W q D A b E e")
    assert_same_gradients(case.solve(oracle=fspa.NewtonOracle(dense)).x, reference(case), tensors)


def test_shared_factors_give_the_same_gradients():
    case = planted(batch=(6,), nonlinear=False, curved=False)
    tensors = leaves(case, "M q A b")
    x = case.solve(fspa.Affine(case.M, case.q), fspa.Polyhedron(case.A, case.b)).x
    assert_same_gradients(x, reference(case), tensors)


def test_many_active_rows_without_matrices():
    case = planted(150, 110, (1,), active=1.0, curved=False)
    tensors = leaves(case, "q b")
    assert_same_gradients(
        case.solve(oracle=fspa.NewtonOracle(False)).x, reference(case), tensors, 1e-5
    )


def test_the_gradient_does_not_depend_on_the_oracle():
    case = planted(6, 4, (2,))
    tensors = leaves(case)
    x = case.solve(oracle=fspa.CandidateOracle(), nearest=False, tol=1e-7).x
    assert_same_gradients(x, reference(case), tensors, 1e-4)


def test_repeated_constraints_change_no_gradient():
    case = planted(batch=(3,))
    tensors = leaves(case)
    assert_same_gradients(case.solve(constraint=[case.constraint] * 2).x, reference(case), tensors)


def test_a_weakly_active_piece_gives_one_of_its_one_sided_derivatives():
    a = f64([0.0, 1.0]).requires_grad_()
    fspa.solve(lambda x: x - a, fspa.Box(lower=0.0), zeros(2)).x.sum().backward()
    assert round(float(a.grad[0]), 6) in (0, 1) and a.grad[1] == pytest.approx(1)


@pytest.mark.parametrize("dense", [True, False])
def test_directions_along_a_set_of_solutions_are_held_fixed(dense):
    total = f64(2.0).requires_grad_()
    oracle = fspa.NewtonOracle(dense)
    x = fspa.solve(
        lambda x: (x.sum(-1, keepdim=True) - total).expand_as(x), None, zeros(2), oracle=oracle
    ).x
    x[0].backward()
    assert total.grad == pytest.approx(0.5, abs=1e-5)


def test_a_nan_context_harms_no_shared_parameter():
    def gradient(context):
        weight = f64(0.7).requires_grad_()
        operator = lambda x: x + torch.tanh(weight * (x + context))  # noqa: E731
        fspa.solve(
            operator, fspa.Ball(), zeros(len(context), 2), on_failure="ignore"
        ).x.sum().backward()
        return weight.grad

    assert gradient(f64([[torch.nan], [1.0]])) == pytest.approx(gradient(f64([[1.0]])))


def test_a_closure_that_changes_before_backward_does_not_matter():
    q, scale = f64([1.0]).requires_grad_(), [2.0]
    x = fspa.solve(lambda x: scale[0] * x - q, None, zeros(1)).x
    scale[0] = 100.0
    x.backward()
    assert q.grad == pytest.approx(0.5)


def test_a_selection_has_no_gradient_and_says_so():
    q = f64([1.0]).requires_grad_()
    x = fspa.solve(fspa.SetValued(lambda x: x - q), None, zeros(1), on_failure="ignore").x
    with pytest.raises(RuntimeError, match="needs the operator's derivative"):
        x.backward()


def test_a_missed_backward_tolerance_warns_or_raises():
    case = planted()
    leaves(case)
    with pytest.warns(fspa.ConvergenceWarning, match="backward"):
        case.solve(backward_tol=1e-30).x.sum().backward()
    assert case.q.grad.any()
    with pytest.raises(fspa.ConvergenceError, match="backward"):
        case.solve(backward_tol=1e-30, on_failure="raise").x.sum().backward()


@pytest.mark.parametrize("dense", [True, False])
def test_the_one_step_gradient_is_the_projected_one_up_to_scale(dense):
    q = f64([-9, -0.3, 0.2]).requires_grad_()
    x = fspa.solve(
        fspa.Affine(MIX, q),
        fspa.Box(-1, 1),
        zeros(3),
        gradient="one_step",
        oracle=fspa.NewtonOracle(dense),
    ).x
    (x @ f64([1, 2, 3])).backward()
    torch.testing.assert_close(q.grad / -q.grad[1], f64([0, -1, -1.5]), rtol=0, atol=1e-6)


def test_only_the_smoothed_gradient_moves_a_linear_programme():
    def learned_choice(gradient):
        cost = f64([1.0, 1.5, 2.0]).requires_grad_()
        optimiser = torch.optim.SGD([cost], lr=3.0)
        for _ in range(12):
            optimiser.zero_grad()
            x = fspa.solve(
                lambda x: cost.expand_as(x), fspa.Simplex(), zeros(3), gradient=gradient
            ).x
            (-x[2]).backward()
            optimiser.step()
        return int(x.argmax())

    assert (learned_choice("exact"), learned_choice("smoothed")) == (0, 2)


@pytest.mark.parametrize(("length", "force", "row"), [(1e3, 1, 1), (1, 1e3, 1), (1, 1, 1e3)])
def test_the_smoothed_gradient_has_no_units_and_keeps_equalities(length, force, row):
    def jacobian(length, force, row, **options):
        def solution(target):
            return fspa.solve(
                lambda x: force * (x / length - target) @ MIX,
                fspa.Polyhedron(row * f64([[1, 0, 0], [0, 1, -1]]), row * length * f64([1, 0.2])),
                zeros(3),
                equality=(f64([[1, 1, 1]]), f64([length])),
                **options,
            ).x

        return torch.autograd.functional.jacobian(solution, TARGET[0]) / length

    smoothed = jacobian(length, force, row, gradient="smoothed", smoothing=0.3)
    plain = jacobian(1, 1, 1, gradient="smoothed", smoothing=0.3)
    torch.testing.assert_close(smoothed, plain, rtol=0, atol=1e-6)
    torch.testing.assert_close(smoothed.sum(0), zeros(3), rtol=0, atol=1e-8)
    assert smoothed[0, 0] > 1e-3  # the first row holds x[0], so its exact derivative is zero


def test_slight_smoothing_gives_the_exact_gradient():
    target = f64([2.0, 0.3]).requires_grad_()
    x = fspa.solve(
        lambda x: x - target, fspa.Box(-1, 1), zeros(2), gradient="smoothed", smoothing=1e-4
    ).x
    x.sum().backward()
    torch.testing.assert_close(target.grad, f64([0, 1]), rtol=0, atol=1e-6)


def test_a_failed_krylov_solve_is_redone_with_matrices(monkeypatch):
    case = planted(batch=(2,))
    tensors = leaves(case)
    expected = reference(case)
    x = case.solve(oracle=fspa.NewtonOracle(False)).x
    monkeypatch.setattr(KrylovSystem, "solve", lambda _, top, bottom, *rest: (0 * top, 0 * bottom))
    assert_same_gradients(x, expected, tensors)


def test_an_incoming_nan_reaches_its_own_instance_alone():
    target = TARGET.clone().requires_grad_()
    x = fspa.solve(lambda x: 2 * x - target, None, zeros(2, 3)).x
    x.backward(f64([[torch.nan, 1, 1], [1, 1, 1]]))
    assert target.grad[0].isnan().all()
    torch.testing.assert_close(target.grad[1], f64([0.5, 0.5, 0.5]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_a_large_bilinear_game_on_which_gmres_stalls(dtype, tolerance):
    left, right = torch.linalg.qr(torch.randn(2, 300, 300, dtype=torch.float64)).Q
    payoff = left * torch.cat([1 + torch.rand(280), torch.logspace(-1, -3, 20)]) @ right
    skew = torch.kron(f64([[0, 1], [0, 0]]), payoff)
    skew = (skew - skew.T).to(dtype)
    solution, seed = torch.randn(2, 600, dtype=dtype)
    q = (skew @ solution).requires_grad_()
    fspa.solve(lambda x: x @ skew.T - q, None, solution, nearest=False).x.backward(seed)
    expected = torch.linalg.solve(skew.T.double(), seed.double())
    assert (q.grad - expected).norm() <= tolerance * expected.norm()


def test_a_large_singular_problem_with_weights_has_the_gradient_of_the_pseudoinverse():
    A = torch.randn(300, 600, dtype=torch.float64) / 600**0.5
    b = torch.randn(300, dtype=torch.float64, requires_grad=True)
    weights, seed = 1 + 9 * torch.rand_like(A[0]), torch.randn_like(A[0])
    fspa.solve(
        lambda x: (x @ A.T - b) @ A / weights,
        None,
        zeros(600),
        inner_product=weights,
        nearest=False,
    ).x.backward(seed)
    expected = torch.linalg.solve(A / weights @ A.T, A / weights @ seed)
    assert (b.grad - expected).norm() <= 1e-5 * expected.norm()
