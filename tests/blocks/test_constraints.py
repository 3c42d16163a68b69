"""Each constraint's values, worked by hand, and the derivatives that it offers."""

import math

import pytest
import scipy.sparse
import torch
from planted import f64
from torch.testing import assert_close

import torchfspa as fspa

X = [3.0, -4.0, 1.0]
A, B = [[1.0, 2.0, 0.0], [0.0, -1.0, 3.0]], [1.0, -1.0]  # A x = (-5, 7), A x - b = (-6, 8)
Q = [[[2.0, 3.0, 0.0], [-1.0, 2.0, 0.0], [0.0, 0.0, 4.0]], [[1.0, 0, 0], [0, 0, 0], [0, 0, 0]]]
FACTOR = [[[1.0, 1.0, 0.0], [0.0, 0.0, 2.0]], [[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]]]

CASES = {
    "polyhedron": (lambda: fspa.Polyhedron(A, B), [-6, 8]),
    "cone of a polyhedron": (lambda: fspa.Polyhedron(A), [-5, 7]),
    "one bound for all rows": (lambda: fspa.Polyhedron(A, [2.0]), [-7, 5]),
    "sparse polyhedron": (lambda: fspa.Polyhedron(scipy.sparse.csr_matrix(A), B), [-6, 8]),
    "box": (lambda: fspa.Box(-1, [2, 5, 4]), [-4, 3, -2, 1, -9, -3]),
    "lower bounds": (lambda: fspa.Box([1.0, 2.0, 3.0]), [-2, 6, 2]),
    "upper bounds": (lambda: fspa.Box(upper=0.5), [2.5, -4.5, 0.5]),
    "simplex": (fspa.Simplex, [-3, 4, -1]),
    "unit ball": (fspa.Ball, [12.5]),
    "ball": (lambda: fspa.Ball(2.0, [1.0, -1.0, 0.0]), [2.5]),
    "quadratics": (lambda: fspa.Quadratics(A, B, Q=Q), [11, 10.5]),
    "factors": (lambda: fspa.Quadratics(A, B, factor=FACTOR), [-1.5, 15]),
    "diagonals": (lambda: fspa.Quadratics(A, B, diagonal=[[2, 0, 4], [0, 1, 0]]), [7, 14]),
    "unit l1 ball": (fspa.L1Ball, [7]),
    "l1 ball": (lambda: fspa.L1Ball(3.0, A=A, b=B), [11]),
    "shifted l1 ball": (lambda: fspa.L1Ball(3.0, b=[1.0, 1.0, 1.0]), [4]),
    "unit linf ball": (fspa.LinfBall, [3]),
    "linf ball": (lambda: fspa.LinfBall(3.0, A=A, b=B), [5]),
    "mixed norm": (lambda: fspa.MixedNorm(2.0, 3.0, 5.0), [23]),
    "mixed norm of a map": (lambda: fspa.MixedNorm(2.0, 3.0, 5.0, A=A, b=B), [47]),
    "standard cone": (fspa.SecondOrderCone, [4]),
    "cone": (lambda: fspa.SecondOrderCone(A, B, [2.0, 1.0, 1.0], 0.5), [6.5]),
    "cone without c": (lambda: fspa.SecondOrderCone(A, B, d=4.0), [6]),
    "cone without A": (lambda: fspa.SecondOrderCone(b=[0, 0, 1], c=[1, 0, 0]), [2]),
}
WITH_JACOBIAN = [name for name, (make, _) in CASES.items() if hasattr(make(), "dense_jacobian")]
WITH_HESSIAN = [name for name, (make, _) in CASES.items() if hasattr(make(), "weighted_hessian")]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2, 4)])
@pytest.mark.parametrize("name", CASES)
def test_values(name, batch, dtype):
    make, expected = CASES[name]
    x = torch.tensor(X, dtype=dtype).expand(*batch, 3)
    assert_close(make()(x), x.new_tensor(expected).expand(*batch, -1))


@pytest.mark.parametrize("name", CASES)
def test_lists_follow_x_to_its_device(name):
    make, expected = CASES[name]
    value = make()(torch.empty(2, 3, device="meta"))
    assert value.is_meta and value.shape == (2, len(expected))


@pytest.mark.parametrize("name", CASES)
def test_instances_do_not_mix(name):
    constraint, x = CASES[name][0](), torch.randn(2, 4, 3).double()
    alone = torch.stack([constraint(row) for row in x.flatten(0, 1)])
    assert_close(constraint(x).flatten(0, 1), alone)
    if name in WITH_JACOBIAN:
        assert constraint.dense_jacobian(x).shape[-2:] == (alone.shape[-1], 3)


@pytest.mark.parametrize("name", WITH_JACOBIAN)
def test_offered_jacobians_are_autograds(name):
    constraint, x = CASES[name][0](), torch.randn(4, 3).double()
    expected = torch.stack([torch.autograd.functional.jacobian(constraint, row) for row in x])
    assert_close(constraint.dense_jacobian(x).expand_as(expected), expected)
    assert getattr(constraint, "is_affine", False) == torch.equal(expected[0], expected[1])


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("name", WITH_HESSIAN)
def test_offered_hessians_are_autograds(name, batch):
    constraint, x = CASES[name][0](), torch.randn(batch, 3).double()
    weights = torch.rand_like(constraint(x))
    hessian = torch.func.hessian(lambda x, weights: constraint(x) @ weights)
    assert_close(constraint.weighted_hessian(x, weights), torch.func.vmap(hessian)(x, weights))


@pytest.mark.parametrize("batch", [(2,), (4, 2)])
@pytest.mark.parametrize("shared", [False, True])
def test_factors_may_be_shared_or_batched(batch, shared):
    x, weights = torch.randn(*batch, 3).double(), torch.rand(*batch, 2).double()
    factor = torch.randn(*(() if shared else batch), 2, 5, 3).double()
    quadratics, Q = fspa.Quadratics(A, B, factor=factor), factor.mT @ factor
    squares = torch.einsum("...i,...mij,...j->...m", x, Q, x)
    assert_close(quadratics(x), squares / 2 + x @ f64(A).T + f64(B))
    assert_close(quadratics.weighted_hessian(x, weights), (weights[..., None, None] * Q).sum(-3))


@pytest.mark.parametrize("radius", [[1.0, 2.0], [[1.0], [2.0]]])
def test_each_instance_may_have_its_own_radius(radius):
    assert fspa.L1Ball(radius)(f64([X, X])).tolist() == [[7], [6]]


def test_an_argument_replaces_a_polyhedrons_b():
    assert fspa.Polyhedron(A, B)(f64(X), f64([2, 3])).tolist() == [-7, 4]


def test_each_instance_may_have_its_own_bounds():
    jacobian = fspa.Box([[0.0], [-math.inf]], 1).dense_jacobian(f64([[0.5], [0.5]]))
    assert jacobian.tolist() == [[[-1], [1]], [[0], [1]]]


def test_an_infinite_bound_has_no_slope():
    jacobian = fspa.Box([-math.inf, 0], [1, math.inf]).dense_jacobian(f64([0.5, 0.5]))
    assert jacobian.tolist() == [[0, 0], [0, -1], [1, 0], [0, 0]]


@pytest.mark.parametrize(
    "constraint, expected",
    [
        (fspa.Box([1, -1, 2, 0], [2, 3, 1e30, 1e30]), [1.5, 0, 4, 1]),
        (fspa.Box([0, 0.25, -5, -math.inf]), [1, 0.5, 0, 0]),
        (fspa.Box(upper=[0, -3, 5, math.inf]), [-1, -6, 0, 0]),
        (fspa.Ball(0.5, 2.0), [2, 2, 2, 2]),
    ],
)
def test_interior_points_stay_near_the_origin(constraint, expected):
    assert constraint.interior_point(f64([[9, 9, 9, 9]])).tolist() == [expected]


def test_the_rows_of_simplices():
    rows, total = fspa.Simplex([1, 2], [3, 4]).equality_rows(f64(X))
    assert rows.to_dense().tolist() == [[1, 0, 0], [0, 1, 1]] and total.tolist() == [3, 4]
    rows, total = fspa.Simplex().equality_rows(f64(X))
    assert rows.to_dense().tolist() == [[1, 1, 1]] and total == 1
    x = f64(X)
    with torch.device("meta"):
        rows, _ = fspa.Simplex(total=x[0]).equality_rows(x)
    assert rows.to_dense().tolist() == [[1, 1, 1]]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: fspa.Polyhedron([1.0, 2.0]), "must be"),
        (lambda: fspa.Polyhedron(A, [1.0, 2.0, 3.0]), "must be"),
        (fspa.Box, "lower or an upper"),
        (lambda: fspa.Simplex([1, 1]).equality_rows(f64(X)), "add up"),
        (lambda: fspa.Simplex([2, 2]).equality_rows(f64(X)), "add up"),
        (lambda: fspa.Simplex([0, 3]).equality_rows(f64(X)), "positive"),
        (lambda: fspa.Ball([-1.0, 0.0]), "positive"),
        (lambda: fspa.Quadratics(A, B), "exactly one"),
        (lambda: fspa.Quadratics(A, B, Q=Q, factor=FACTOR), "exactly one"),
        (lambda: fspa.Quadratics(A, B, diagonal=A), "diagonal must not be negative"),
        (lambda: fspa.MixedNorm(-0.5, 1, 1), "l1 must not be negative"),
        (lambda: fspa.MixedNorm(1, -0.5, 1), "linf must not be negative"),
    ],
)
def test_bad_data_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
