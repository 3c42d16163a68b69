"""Variables in their own shapes, and the semidefinite cone."""

import pytest
import torch
from planted import f64, zeros

import torchfspa as fspa

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@DTYPES
def test_bounds_weights_and_multipliers_follow_an_image(dtype):
    z, upper = (
        torch.randn(2, 3, 4, 4, dtype=dtype),
        torch.rand(3, 1, 1, dtype=dtype).requires_grad_(),
    )
    operator = fspa.Sum(lambda x: x - z, fspa.L1(torch.full((4, 4), 0.1)))
    result = fspa.solve(operator, fspa.Box(upper=upper), 0 * z, batch_dims=1)
    shrunk = torch.nn.functional.softshrink(z, 0.1)
    close = dict(rtol=0, atol=1e-5)
    torch.testing.assert_close(result.x, shrunk.minimum(upper), **close)
    torch.testing.assert_close(result.multipliers, (shrunk - upper).relu(), **close)
    gradients = (torch.autograd.grad(y.sum(), upper) for y in (result.x, shrunk.minimum(upper)))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-3)


@pytest.mark.parametrize("pack", [lambda a, b: {"a": a, "b": b}, lambda a, b: (a, b)])
def test_a_layer_over_named_variables(pack):
    def operator(v, z):
        a, b = v.values() if isinstance(v, dict) else v
        return pack(a - z[:, 0], b - z[:, 1:])

    box = fspa.Box(upper=pack(1.0, f64([2, 3])))
    layer = fspa.FSPALayer(operator, box, batch_dims=1, warm_start=True, slater=pack(0.0, zeros(2)))
    z = f64([[5, 5, 1], [0, 0, 5]]).requires_grad_()
    for _ in range(2):
        x = layer(pack(zeros(2), zeros(2, 2)), z)
    torch.testing.assert_close(x, pack(f64([1, 0]), f64([[2, 1], [0, 3]])))
    torch.testing.assert_close(
        layer.last_result.multipliers, pack(f64([4, 0]), f64([[3, 0], [0, 2]]))
    )
    (gradient,) = torch.autograd.grad(x["b" if isinstance(x, dict) else 1].sum(), z)
    torch.testing.assert_close(gradient, f64([[0, 0, 1], [0, 1, 0]]))


def test_equalities_in_torch_have_multipliers_of_their_shape():
    z = torch.randn(2, 3, 4).double()
    result = fspa.project(z, None, batch_dims=1, equality=lambda X: X.sum(-1) - 1)
    torch.testing.assert_close(result.equality_multipliers, (z.sum(-1) - 1) / 4)


@pytest.mark.parametrize(
    "function", [lambda x: x.square().sum(-1) - 1, torch.abs, lambda x: x * (x > 0)]
)
def test_an_equality_that_is_not_affine_is_refused(function):
    with pytest.raises(ValueError, match="not affine"):
        fspa.project(f64([1, 2]), None, equality=function)


def test_an_operator_of_another_structure_is_refused():
    with pytest.raises(ValueError, match=r"no entry for x\['b'\]"):
        fspa.solve(lambda v: {"a": v["a"]}, None, {"a": zeros(1), "b": zeros(1)}, batch_dims=0)


@pytest.mark.parametrize("values_only", [False, True])
def test_an_operator_that_mixes_rows_is_solved_as_one_problem(values_only):
    M, Y = torch.eye(3).double() + 0.3, torch.rand(3, 2).double().requires_grad_(not values_only)

    def operator(X):
        return M @ (X.detach() if values_only else X) - Y

    with pytest.warns(UserWarning, match="batch_dims"):
        result = fspa.solve(operator, fspa.Simplex(), zeros(3, 2))
    expected = M.inverse() @ (Y - Y.mean(1, True)) + 0.5
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-6)
    assert result.converged.shape == (3,) and result.multipliers.shape == (3, 2)
    if not values_only:
        torch.testing.assert_close(*(torch.autograd.grad(X[0, 0], Y) for X in (result.x, expected)))


def with_spectrum(values):
    turn = torch.linalg.qr(torch.randn(4, 4, generator=torch.Generator().manual_seed(0)).double())[
        0
    ]
    return turn * f64(values) @ turn.T, turn


@DTYPES
def test_the_cone_at_repeated_eigenvalues(dtype):
    (z, turn), direction = with_spectrum([2, 2, -1, -1]), torch.randn(4, 4).double()
    z = z.to(dtype).requires_grad_()
    x = fspa.project(z, fspa.PSDCone(), batch_dims=0).x
    torch.testing.assert_close(x.double(), with_spectrum([2, 2, 0, 0])[0], rtol=0, atol=1e-5)
    slopes = f64([[1, 2 / 3], [2 / 3, 0]]).kron(torch.ones(2, 2).double())
    symmetric = (direction + direction.T) / 2
    expected = turn @ (slopes * (turn.T @ symmetric @ turn)) @ turn.T
    (gradient,) = torch.autograd.grad((x * symmetric).sum(), z)
    torch.testing.assert_close(gradient.double(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "largest",
    [
        lambda X: torch.linalg.eigvalsh((X + X.mT) / 2)[..., -1],
        lambda X: torch.linalg.eigh((X + X.mT) / 2).eigenvalues.amax(-1),
        lambda X: -torch.linalg.eigvalsh(-(X + X.mT) / 2).min(-1).values,
    ],
)
def test_the_largest_eigenvalue_in_a_users_function(largest):
    x = fspa.project(
        with_spectrum([3, 2, 0, -1])[0][None], lambda X: largest(X) - 1, batch_dims=1
    ).x
    torch.testing.assert_close(x[0], with_spectrum([1, 1, 0, -1])[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "top_two",
    [
        lambda x: x.topk(2).values.sum(-1),
        lambda x: 2 * x.sort(-1, descending=True)[0][..., :2].mean(-1),
        lambda x: -(-x).sort().values[:, :2].sum(dim=-1),
    ],
)
def test_the_sum_of_the_largest_entries(top_two):
    z = f64([[3, 2.9, 2.8, 0], [5, 0.5, 0.4, 0]]).requires_grad_()
    x = fspa.project(z, lambda x: top_two(x) - 2).x
    torch.testing.assert_close(x[0], f64([1, 1, 1, 0]), rtol=0, atol=1e-6)
    assert torch.autograd.grad(x[0, 0] + x[0, 3], z)[0][0].tolist() == pytest.approx(
        [0, 0, 0, 1], abs=1e-5
    )


def test_a_bound_for_a_part_that_does_not_exist_is_refused():
    z = {"flow": torch.ones(2), "more": {"price": torch.ones(3)}}
    for lower in ({"flows": 0.0}, {"more": {"prices": 0.0}}):
        with pytest.raises(ValueError, match=r"has an entry '\w+s', but the parts of x0 are"):
            fspa.project(z, fspa.Box(lower), batch_dims=0)
