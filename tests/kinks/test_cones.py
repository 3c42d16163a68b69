"""Second-order and semidefinite programs, against planted solutions and closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import milp
from torch.linalg import eigvalsh, matrix_norm

import torchfspa as fspa
from torchfspa._methods.cones.second_order import SecondOrder
from torchfspa._methods.cones.semidefinite import Semidefinite

DTYPES = [(torch.float64, 1e-8), (torch.float32, 1e-4)]
CONES = [SecondOrder(2), SecondOrder(5), Semidefinite(1), Semidefinite(4)]


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def by_cones(result):
    return any("interior point" in name for name in result.steps) and not any(
        "multipliers" in name for name in result.steps
    )


def inside(cone, seed):
    vector = random(2, 3, cone.size, seed=seed)
    return cone.project(vector).point + 0.1 * cone.identity(vector)


@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_the_scaling_takes_the_multiplier_to_the_slack(cone):
    slack, dual = inside(cone, 0), inside(cone, 1)
    scaling = cone.scaling(slack, dual)
    assert torch.allclose(scaling.frame.back(scaling.compliance * scaling.frame.into(dual)), slack)


@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_the_longest_step_ends_on_the_boundary(cone):
    pair = torch.stack([inside(cone, 0), inside(cone, 1)])
    changes = random(*pair.shape, seed=2) - 5 * cone.identity(pair)
    step = changes / cone.scaling(*pair).falls(changes)[..., None]
    before, after = pair + 0.999 * step, pair + 1.001 * step
    assert torch.allclose(cone.project(before).point, before, atol=1e-12)
    assert ((cone.project(after).point - after).norm(dim=-1) > 1e-6).all()


@pytest.mark.parametrize("cone", CONES, ids=repr)
def test_the_projection_has_its_slopes_in_its_frame(cone):
    vector, move = random(2, 20, cone.size), random(2, 20, cone.size, seed=1)
    _, frame, slopes = cone.project(vector)
    ahead, behind = (cone.project(vector + h * move).point for h in (1e-6, -1e-6))
    assert torch.allclose(frame.back(slopes * frame.into(move)), (ahead - behind) / 2e-6, atol=1e-7)


def planted(blocks, order, count, rank):
    """F, F0, c, x and Y for: minimise c'x with S = sum x_i F_i - F0 >= 0, where S Y = 0."""
    F, x = random(count, blocks, order, order), random(count, seed=1)
    F, Q = F + F.mT, torch.linalg.qr(random(blocks, order, order, seed=2)).Q
    sizes, is_dual = 0.5 + random(blocks, 1, order, seed=3).abs(), torch.arange(order) < rank
    Y, S = ((Q * sizes * mask) @ Q.mT for mask in (is_dual, ~is_dual))
    return F, torch.tensordot(x, F, 1) - S, (F * Y).sum((1, 2, 3)), x, Y


@pytest.mark.parametrize(("dtype", "error"), DTYPES)
@pytest.mark.parametrize("shape", [(1, 8, 12, 3), (40, 3, 70, 1)], ids=["one block", "many"])
def test_a_linear_matrix_inequality(shape, dtype, error):
    F, F0, c, x, Y = (part.to(dtype) for part in planted(*shape))

    def rule(x):
        return -eigvalsh(torch.tensordot(x, F, 1) - F0)[:, 0]

    result = fspa.minimize(lambda x: c @ x, rule, 0 * x, batch_dims=0)
    assert result.converged and by_cones(result) and (rule(result.x) <= 0).all()
    assert torch.allclose(result.x, x, atol=error * x.abs().max())
    assert torch.allclose(result.multipliers, eigvalsh(Y).sum(-1), rtol=100 * error)


@pytest.mark.parametrize(("dtype", "error"), DTYPES)
def test_a_matrix_variable_with_equalities(dtype, error):
    F, F0, c, _, Y = (part.to(dtype) for part in planted(1, 9, 14, 3))

    def equality(Y):
        return torch.cat([F.flatten(1) @ Y.flatten() - c, (Y - Y.T).flatten()])

    def cost(Y):
        return -(F0 * Y).sum()

    result = fspa.minimize(cost, fspa.PSDCone(), 0 * Y[0], equality=equality, batch_dims=0)
    assert result.converged and by_cones(result)
    assert torch.allclose(result.x, Y[0], atol=error)


def test_bounds_on_a_matrix_variable():
    """Schrijver's bound for the cycle of nine, which is Lovász's number of that graph."""
    n = 9

    def equality(X):
        return torch.cat([X.trace()[None] - 1, X.roll(1, 0).diagonal(), (X - X.T).flatten()])

    rules, start = [fspa.PSDCone(), lambda X: -X], torch.zeros(n, n, dtype=torch.float64)
    result = fspa.minimize(lambda X: -X.sum(), rules, start, equality=equality, batch_dims=0)
    cosine = math.cos(math.pi / n)
    assert result.converged and by_cones(result)
    assert result.x.sum().item() == pytest.approx(n * cosine / (1 + cosine), abs=1e-8)


def arrow(x):
    """Semidefinite where x[0] >= |x[1]|, whatever x[2] >= 0 is."""
    zero = 0 * x[..., 0]
    entries = x[..., 0], x[..., 1], zero, x[..., 1], x[..., 0], zero, zero, zero, x[..., 2]
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


@pytest.mark.parametrize(("dtype", "error"), DTYPES)
def test_the_nearest_of_many_solutions(dtype, error):
    """They are (s, s, r) for s, r >= 0."""
    x0 = torch.tensor([[3, 1, 2], [1, 2, -1], [-1, -2, 1]], dtype=dtype)
    result = fspa.minimize(lambda x: x[:, 0] - x[:, 1], fspa.PSDCone(arrow), x0)
    nearest = torch.tensor([[2, 2, 2], [1.5, 1.5, 0], [0, 0, 1]], dtype=dtype)
    assert result.converged.all() and result.nearest.all()
    assert torch.allclose(result.x, nearest, atol=100 * error)


def test_instances_without_a_solution_leave_the_others_alone():
    c = torch.tensor([[1, 0.5, 1], [1, 2, 1], [1, 0.5, 1], [1, math.nan, 1]], dtype=torch.float64)
    most = torch.tensor([[5], [5], [-1], [5]], dtype=torch.float64)
    shift = torch.tensor([1, 2, 3], dtype=torch.float64)
    rules = [fspa.PSDCone(lambda x: arrow(x - shift)), lambda x: x[:, 2:] + x[:, 1:2] * 0 - most]
    result = fspa.minimize(lambda x: (c * x).sum(-1), rules, 0 * most * shift, on_failure="ignore")
    names = [fspa.Status(int(status)).name for status in result.status]
    assert names == ["CONVERGED", "DIVERGED", "INFEASIBLE", "NOT_FINITE"]
    assert torch.allclose(result.x[0], shift, atol=1e-8)


def test_a_spectral_norm_clips_singular_values():
    Z = random(4, 3).requires_grad_()

    def rule(X):
        return matrix_norm(X, 2) - 1

    result = fspa.minimize(lambda X: (X - Z).square().sum(), rule, 0 * Z.detach(), batch_dims=0)
    U, sizes, V = torch.linalg.svd(Z, full_matrices=False)
    clipped, seed = U * sizes.clamp(max=1) @ V, random(4, 3, seed=1)
    assert by_cones(result) and torch.allclose(result.x, clipped, atol=1e-9)
    ours, true = (torch.autograd.grad(X, Z, seed)[0] for X in (result.x, clipped))
    assert torch.allclose(ours, true, atol=1e-6)


def test_many_small_norms_stay_sparse():
    z = random(2, 400, 2).requires_grad_()

    def cost(x):
        return (x - z).square().sum((1, 2)) / 2 + x.norm(dim=-1).sum(-1)

    result = fspa.minimize(cost, None, 0 * z.detach(), batch_dims=1)
    shrunk = z * (1 - 1 / z.norm(dim=-1, keepdim=True)).relu()
    assert "interior point, sparse LU" in result.steps and by_cones(result)
    assert torch.allclose(result.x, shrunk, atol=1e-8)
    ours, true = (torch.autograd.grad(x.sum(), z)[0] for x in (result.x, shrunk))
    assert torch.allclose(ours, true, atol=1e-5)


@pytest.mark.parametrize(("dtype", "error"), DTYPES)
@pytest.mark.parametrize("rank", [4, 2])
def test_the_tip_of_the_root_of_a_quadratic_form(rank, dtype, error):
    """With a large enough weight, z is projected onto the null space of S = B B'."""
    B, z = (part.to(dtype).requires_grad_() for part in (random(4, rank), random(4, seed=1)))

    def cost(x):
        return (x - z).square().sum() / 2 + 20 * (x @ (B @ B.T) @ x).sqrt()

    result = fspa.minimize(cost, None, torch.ones_like(z), batch_dims=0)
    true = z - B @ torch.linalg.solve(B.T @ B, B.T @ z)
    assert result.converged and torch.allclose(result.x, true, atol=error)
    for ours, wanted in zip(
        *(torch.autograd.grad(x.sum(), (B, z)) for x in (result.x, true)), strict=True
    ):
        assert torch.allclose(ours, wanted, atol=100 * error)


@pytest.mark.parametrize("rank", [4, 2])
def test_a_quadratic_form_off_its_tip_has_a_gradient_for_its_matrix(rank):
    """The reference is one Newton step on the formula as it is written."""
    B, z = random(4, rank), 5 * random(4, seed=1)
    S = (B @ B.T).requires_grad_()

    def cost(x):
        return (x - z).square().sum() / 2 + 0.1 * (x @ S @ x).sqrt()

    x = fspa.minimize(cost, None, torch.zeros_like(z), batch_dims=0).x
    at = x.detach()
    step = torch.linalg.solve(torch.func.hessian(cost)(at).detach(), torch.func.grad(cost)(at))
    assert step.norm() < 1e-8
    ours, true = (torch.autograd.grad(y.sum(), S)[0] for y in (x, -step))
    assert torch.allclose(ours, true, atol=1e-7)


def test_a_norm_that_a_branch_skips_at_the_solution():
    z = torch.tensor([0.3, -0.2], dtype=torch.float64)

    def cost(x):
        return (x - z).square().sum() + (x.norm() - 1 if x @ x > 1 else 0)

    result = fspa.minimize(cost, None, 10 * z, batch_dims=0)
    assert result.converged and torch.allclose(result.x, z, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("start", [(2, 1), (4, 2), (-1, 1)])
def test_two_distances_are_least_on_a_segment_of_which_the_nearest_point_is_taken(start, dtype):
    ends = torch.tensor([[1, 0], [5, 0]], dtype=dtype)
    result = fspa.minimize(lambda x: (x - ends).norm(dim=-1).sum(), None, ends.new_tensor(start))
    assert torch.allclose(result.x, ends.new_tensor([max(start[0], 1), 0]), atol=1e-5)


@pytest.mark.parametrize("seed", [0, 2, 11])
def test_two_equal_groups_share_their_sum_as_is_nearest(seed):
    torch.manual_seed(seed)
    x0, z = torch.randn(2, 3).double(), 2 * torch.randn(3).double()
    total = z * (1 - 0.5 / z.norm())
    share = (total @ (x0[0] + total - x0[1]) / (2 * total @ total)).clamp(0, 1)

    def cost(x):
        return (x.sum(0) - z).square().sum() / 2 + x.norm(dim=-1).sum() / 2

    x = fspa.minimize(cost, None, x0, batch_dims=0).x
    assert torch.allclose(x, torch.stack([share * total, (1 - share) * total]), atol=1e-6)


def test_the_nearest_solution_on_a_curved_edge():
    x0, c = torch.tensor([0, 0, 3, 4]).double(), torch.tensor([0.6, 0.8]).double()
    x = fspa.minimize(lambda x: c @ x[:2], [lambda x: x[:2].norm() - 1, fspa.Ball(2**0.5)], x0).x
    assert torch.allclose(x, torch.cat([-c, c]), atol=1e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_phase_retrieval_has_the_gradient_of_its_planted_answer(seed):
    """Its multipliers are not unique, and the antisymmetric part of X is free."""
    torch.manual_seed(seed)
    A, v = (torch.randn(*shape).double().requires_grad_() for shape in ((10, 5), (5,)))
    weights = torch.randn(5, 5).double()

    def measured(X):
        return ((A @ X) * A).sum(-1) - (A @ v) ** 2

    X = fspa.minimize(torch.trace, fspa.PSDCone(), 0 * weights, batch_dims=0, equality=measured).x
    for_rows, for_signal = torch.autograd.grad((X * weights).sum(), (A, v))
    assert for_rows.abs().max() < 1e-4
    assert torch.allclose(for_signal, (weights + weights.T) @ v, atol=1e-4)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_tip_of_a_form_that_is_written_with_columns(batch):
    B, z = (torch.randn(shape).double().requires_grad_() for shape in ((6, 2), (*batch, 6)))

    def cost(x):
        form = (x * (B @ B.T @ x[..., None])[..., 0]).sum(-1)
        return (x - z).square().sum(-1) / 2 + 9 * form.sqrt()

    x, expected = fspa.minimize(cost, None, 0 * z.detach()).x, z - z @ B @ B.pinverse()
    ours, true = (torch.autograd.grad(y.sin().sum(), B)[0] for y in (x, expected))
    assert torch.allclose(x, expected, atol=1e-8) and torch.allclose(ours, true, atol=1e-6)


@pytest.mark.parametrize("seed", [19, 34, 37])
def test_a_ray_of_solutions_whose_nearest_point_is_the_tip(seed):
    torch.manual_seed(seed)
    x0, u = torch.randn(4).double() + torch.eye(4)[3], torch.randn(3).double()
    ray = torch.cat([u / u.norm(), u.new_ones(1)])
    assert x0 @ ray < 0
    x = fspa.minimize(lambda x: x[3] - ray[:3] @ x[:3], fspa.SecondOrderCone(), x0).x
    assert x.abs().max() < 1e-7


@pytest.mark.parametrize(("dtype", "error"), DTYPES)
@pytest.mark.parametrize("seed", [0, 1, 2, 10, 19])
def test_without_an_operator_the_nearest_point_of_a_cone_is_its_projection(seed, dtype, error):
    torch.manual_seed(seed)
    x0 = 2 * torch.randn(4).to(dtype)
    radius, height = x0[:3].norm(), x0[3]
    upper, lower = (height + radius).relu(), (height - radius).relu()
    projection = torch.cat([(upper - lower) * x0[:3] / radius, (upper + lower)[None]]) / 2
    result = fspa.solve(lambda x: 0 * x, fspa.SecondOrderCone(), x0)
    assert result.nearest and torch.allclose(result.x, projection, atol=10 * error)


def test_the_nearest_solution_of_a_degenerate_programme_survives_its_tightening():
    """No feasible x[0] is below the graph's independence number, by Lovász's sandwich theorem."""
    n, generator = 20, np.random.default_rng(0)
    generator.random((n, n))
    pairs = [(i, j) for i in range(n) for j in range(i) if generator.random() < 0.2]
    ends = torch.eye(n, dtype=torch.float64)[torch.tensor(pairs)]
    edges = ends[:, 0, :, None] * ends[:, 1, None]
    basis = torch.cat([torch.eye(n)[None], edges + edges.mT])
    rule = fspa.PSDCone(lambda x: torch.tensordot(x, basis, 1) - 1)
    result = fspa.minimize(lambda x: x[0], rule, basis.new_zeros(len(basis)))
    independent = milp(
        -np.ones(n), integrality=1, bounds=(0, 1), constraints=(ends.sum(1).numpy(), 0, 1)
    )
    assert result.nearest and result.x[0].item() == pytest.approx(-independent.fun)


def test_float32_points_at_the_tips_of_cones_are_feasible_as_computed():
    def cones(x):
        return x.unflatten(-1, (4, 4))[..., 1:].norm(dim=-1) - x[..., ::4]

    assert (cones(fspa.project(torch.randn(50, 16), cones).x) <= 0).all()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("size", [1, 1e3])
def test_the_nearest_point_of_a_face_is_as_accurate_at_any_size(size, dtype, error):
    """The solutions are the semidefinite X with X B = 0."""
    B, Z = random(5, 3), random(5, 5, seed=1)
    x0 = size * (Z @ Z.T - torch.eye(5))
    null = torch.linalg.svd(B).U[:, 3:]
    values, vectors = torch.linalg.eigh(null.T @ x0 @ null)
    nearest = null @ (vectors * values.relu()) @ vectors.T @ null.T
    B, x0 = B.to(dtype), x0.to(dtype)
    result = fspa.minimize(lambda X: (X @ B * B).sum(), fspa.PSDCone(), x0, batch_dims=0)
    assert result.nearest and (result.x - nearest).norm() < error * nearest.norm()


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_nearest_point_of_a_face_has_a_gradient_for_the_start(seed):
    torch.manual_seed(seed)
    B, Z, weights = (torch.randn(5, columns).double() for columns in (3, 5, 5))
    x0 = (Z.requires_grad_() + Z.T + torch.eye(5)) / 2
    null = torch.linalg.svd(B).U[:, 3:]
    values, vectors = torch.linalg.eigh(null.T @ x0 @ null)
    nearest = null @ (vectors * values.relu()) @ vectors.T @ null.T
    X = fspa.minimize(lambda X: (X @ B * B).sum(), fspa.PSDCone(), x0, batch_dims=0).x
    ours, true = (torch.autograd.grad(Y, Z, weights, retain_graph=True)[0] for Y in (X, nearest))
    assert torch.allclose(ours, true, atol=1e-5)


def test_a_point_of_a_ray_without_curvature_is_the_nearest_or_warns():
    """The 3-norm equals the first coordinate on that axis alone, and has no curvature there."""
    found = 0
    for seed in (0, 2, 3, 4, 5, 11):
        torch.manual_seed(seed)
        x0 = torch.randn(3).double() + torch.tensor([2, 0, 0])
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            result = fspa.minimize(lambda x: x.norm(3) - x[0], None, x0)
        is_right = torch.allclose(result.x, x0 * torch.tensor([1, 0, 0]), atol=3e-3)
        assert result.converged and result.x[1:].abs().max() < 1e-3
        assert is_right if result.nearest else heard
        found += int(result.nearest)
    assert found >= 4
