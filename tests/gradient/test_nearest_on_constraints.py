"""Many solutions, of which a constraint without a multiplier decides the nearest."""

import math

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchfspa as fspa

SINGLE, DOUBLE = torch.float32, torch.float64
LIMIT = {SINGLE: 2e-3, DOUBLE: 1e-5}
both_dtypes = pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])


def randn(*shape):
    return torch.randn(*shape, dtype=DOUBLE)


def assert_agrees(solve, exact, data, dtype):
    """In x and in the gradient to all the data. `exact` is a closed form, or one Newton step."""
    given = [part.detach().to(dtype).requires_grad_() for part in data]
    wide = [part.detach().requires_grad_() for part in data]
    result, expected = solve(*given), exact(*wide)
    assert result.converged and result.nearest
    seed = randn(len(expected))
    gradients = (
        torch.cat([part.flatten() for part in torch.autograd.grad(x @ seed.to(x), inputs)])
        for x, inputs in ((result.x, given), (expected, wide))
    )
    for found, right in ((result.x, expected), gradients):
        assert (found - right).norm() < LIMIT[dtype] * right.norm()


@both_dtypes
@pytest.mark.parametrize("size", [0.7, 1.01])
@pytest.mark.parametrize("kind", ["ball", "equality", "half-space"])
@pytest.mark.parametrize("cost", ["linear", "square", "square at a bound", "l1"])
def test_an_operator_that_ignores_most_variables(cost, kind, size, dtype):
    first = torch.tensor([1.0, 0, 0], dtype=dtype)
    floor = fspa.Box(torch.tensor([0, -math.inf, -math.inf], dtype=dtype))
    operator, bounds = {
        "linear": (lambda x: first + 0 * x, [floor]),
        "square": (lambda x: first * x, []),
        "square at a bound": (lambda x: first * (x + 1), [floor]),
        "l1": (fspa.L1(first), []),
    }[cost]

    def solve(x0, size):
        def excess(x):
            return x.sum(-1) - size

        if kind == "equality":
            return fspa.solve(operator, bounds or None, x0, equality=excess)
        return fspa.solve(operator, [*bounds, fspa.Ball(size) if kind == "ball" else excess], x0)

    def exact(x0, size):
        rest = x0[1:]
        rest = size * rest / rest.norm() if kind == "ball" else rest - (rest.sum() - size) / 2
        return torch.cat([rest.new_zeros(1), rest])

    data = torch.tensor([1.0, 3, 4], dtype=DOUBLE), torch.tensor(size, dtype=DOUBLE)
    assert_agrees(solve, exact, data, dtype)


@both_dtypes
@pytest.mark.parametrize("least", [0.0, 1e-6, 1.0])
def test_tied_costs_on_a_simplex(least, dtype):
    costs = torch.tensor([least, least, 2], dtype=dtype)
    assert_agrees(
        lambda x0, total: fspa.solve(lambda x: costs + 0 * x, fspa.Simplex(total=total), x0),
        lambda x0, total: torch.cat([x0[:2] - (x0[:2].sum() - total) / 2, x0.new_zeros(1)]),
        (torch.tensor([0.3, 0.1, 0.2], dtype=DOUBLE), torch.tensor(1.0, dtype=DOUBLE)),
        dtype,
    )


PIECES = {
    "ball": lambda x: x.square().sum(-1),
    "logsumexp": lambda x: x.logsumexp(-1),
    "bound": lambda x: x[..., 0],
    "l1": lambda x: x.abs().sum(-1),
}


def planted(n, rank, piece, distance, dtype, bend=None, decades=0, unit=1.0):
    """A x = b within c(x) <= level. The start is `distance` outside, from the planted point."""
    c, point = PIECES[piece], randn(n).clamp(-2, 2)
    point = point + 0.2 * point.sign()
    spectrum = torch.logspace(0, -decades, rank, dtype=DOUBLE)
    matrix = spectrum[:, None] * torch.linalg.qr(randn(n, rank)).Q.T
    normal = torch.func.grad(c)(point)
    weight = distance / normal.norm()
    rows = torch.cat([matrix, normal[None]])
    hessian = torch.eye(n) + weight * torch.autograd.functional.hessian(c, point)
    kkt = torch.block_diag(hessian, torch.zeros(rank + 1, rank + 1))
    kkt[n:, :n], kkt[:n, n:] = rows, rows.T
    push = weight * normal + distance * matrix.T @ (randn(rank) / spectrum) / rank**0.5

    def solve(x0, b, level):
        def operator(x):
            excess = x @ matrix.to(x).T - b
            return unit * (excess if bend is None else bend(excess)) @ matrix.to(x)

        return fspa.solve(operator, lambda x: c(x) - level, x0)

    def exact(x0, b, level):
        errors = [point + push - x0, matrix @ point - b, (c(point) - level)[None]]
        return point - torch.linalg.solve(kkt, torch.cat(errors))[:n]

    assert_agrees(solve, exact, (point + push, matrix @ point, c(point)), dtype)


@both_dtypes
@pytest.mark.parametrize("distance", [1e-3, 1.0, 30.0])
@pytest.mark.parametrize("n", [5, 100])
@pytest.mark.parametrize("piece", ["ball", "logsumexp", "bound"])
def test_a_start_just_outside_or_far_outside(piece, n, distance, dtype):
    planted(n, 2, piece, distance, dtype)


@both_dtypes
@pytest.mark.parametrize("piece", ["ball", "bound", "l1"])
@pytest.mark.parametrize("bend", [None, torch.expm1])
def test_with_curvature_not_far_above_the_pull(piece, bend, dtype):
    planted(12, 8, piece, 1.0, dtype, bend, decades=1.5)


@both_dtypes
def test_with_too_many_kinks_to_lift_at_first(dtype):
    planted(120, 50, "l1", 0.1, dtype, lambda excess: excess + excess**3, decades=1, unit=1e-4)


@pytest.mark.parametrize("n", [500, 1000])
def test_weak_modes_of_a_singular_laplacian_are_no_part_of_the_set_of_solutions(n):
    target = (randn(n) + torch.sin(torch.arange(n) * 2 * math.pi / n)).float()

    def operator(x):
        return 2 * (away := x - target) - away.roll(1, -1) - away.roll(-1, -1)

    result = fspa.solve(operator, None, torch.zeros_like(target))
    assert result.nearest
    assert (result.x - (target - target.mean())).abs().max() < 1e-4


@both_dtypes
@pytest.mark.parametrize("n", [2, 20])
@pytest.mark.parametrize("kink", ["l1", "bound"])
def test_a_corner_of_the_set_of_solutions_is_not_taken_for_the_only_one(kink, n, dtype):
    """A regression whose second column repeats the first, and which x0 keeps at zero."""
    for _ in range(12):
        matrix = torch.linalg.qr(randn(n + 2, n)).Q @ (torch.eye(n) + 0.2 * randn(n, n) / n**0.5)
        matrix[:, 1] = matrix[:, 0]
        used = torch.arange(n) != 1
        inverse, point = torch.linalg.pinv(matrix * used), (0.5 + torch.rand(n).double()) * used
        x0 = (point - ~used * (0.05 + torch.rand(()))).to(dtype)
        centre = matrix @ point + 0.25 * inverse.sum(0)

        def solve(b, matrix=matrix.to(dtype), x0=x0):  # noqa: B008
            def fit(x):
                return (x @ matrix.T - b) @ matrix

            if kink == "l1":
                return fspa.solve(fspa.Sum(fit, fspa.L1(0.25)), None, x0)
            # The clamp changes nothing, but keeps the operator from being read as affine.
            return fspa.solve(lambda x: fit(x).clamp(-99, 99) + 0.25, fspa.Box(0.0), x0)

        def exact(b, inverse=inverse):
            return inverse @ (b - 0.25 * inverse.sum(0))

        assert_agrees(solve, exact, [centre], dtype)


@both_dtypes
def test_a_checkpoint_inside_the_operator(dtype):
    rows = torch.linalg.qr(randn(8, 3)).Q.T
    narrow = rows.to(dtype)

    def solve(x0, b):
        def operator(x):
            return (x @ narrow.T - b).tanh() @ narrow

        return fspa.solve(lambda x: checkpoint(operator, x, use_reentrant=False), None, x0)

    assert_agrees(solve, lambda x0, b: x0 + (b - rows @ x0) @ rows, (randn(8), randn(3)), dtype)
