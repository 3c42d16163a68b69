"""Blocks keep their data through printing, moving, saving and loading."""

import copy
import pickle

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchfspa as fspa

M = [[2.0, 1.0], [0.0, 4.0]]


def sparse(scale=1.0):
    return (scale * f64(M)).to_sparse()


@pytest.mark.parametrize(
    "make, text",
    [
        (lambda: fspa.Box(0, [1.0, 2.0]), "Box(lower=0, upper=(2,))"),
        (lambda: fspa.Ball(nn.Parameter(f64(0.25))), "Ball(radius=0.25, centre=0)"),
        (lambda: fspa.Box(0.5).to("meta"), "Box(lower=())"),
        (lambda: fspa.Affine(sparse()), "Affine(M=sparse(2, 2))"),
        (lambda: fspa.Polyhedron(zeros(5, 3, 2), zeros(3)), "Polyhedron(A=(5, 3, 2), b=(3,))"),
        (lambda: fspa.Simplex(), "Simplex(total=1)"),
        (lambda: fspa.Simplex([2, 3]), "Simplex(sizes=[2, 3], total=1)"),
        (lambda: fspa.Sum(abs, abs), "parts=2\n"),
        (lambda: fspa.Sum(abs, abs, context_for=[1]), "parts=2, context_for=[1]"),
        (lambda: fspa.Game([abs, abs], [2, 3]), "sizes=[2, 3]"),
        (lambda: fspa.MonotoneLinear(4), "n=4, rank=None, modulus=0, context_size=0"),
        (
            lambda: fspa.MonotoneLinear(4, rank=2, modulus=0.5),
            "n=4, rank=2, modulus=0.5, context_size=0",
        ),
        (
            lambda: fspa.ConvexGradient(4, context_size=3),
            "hidden=64, depth=2, modulus=0, context_size=3",
        ),
        (lambda: fspa.MonotoneNetwork(4), "n=4, hidden=64, depth=2, modulus=0, context_size=0"),
        (lambda: fspa.LearnedConstraint(4), "n=4, pieces=8, hidden=32, context_size=0"),
    ],
)
def test_blocks_print_their_sizes(make, text):
    assert text in repr(make())


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse float64, as MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("This device doesn't support float64.")
        return result


def test_python_floats_narrow_only_on_a_device_without_float64():
    with WithoutFloat64():
        moved = nn.Sequential(fspa.Box(0.1, [1.0, 2.0])).to("meta")[0]
        with torch.device("meta"):
            made = fspa.Box(0.1, [1.0, 2.0])
        assert fspa.Box(0.1, [1.0, 2.0])(torch.empty(2, device="meta")).is_meta
    for box in (moved, made):
        assert all(side.is_meta and side.dtype == torch.float32 for side in box.buffers())
    assert fspa.Box(0.1).to("meta").lower.dtype == torch.float64
    assert fspa.Box(0.1).to("cpu")(zeros(1)).item() == 0.1


def test_a_float32_problem_under_a_default_of_float64():
    torch.set_default_dtype(torch.float64)
    try:
        operator = fspa.Sum(fspa.MonotoneNetwork(2, modulus=1), fspa.Affine(M, [9.0, 9.0]))
        constraint = [fspa.Box(0.1), fspa.Ball(5.0)]
        x = fspa.solve(operator, constraint, torch.zeros(2, dtype=torch.float32)).x
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(x, torch.tensor([0.1, 0.1]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda v: fspa.Box(v, [v, v]),
        lambda v: fspa.Ball(v, [v, v]),
        lambda v: fspa.Simplex(total=v),
        lambda v: fspa.Polyhedron([[v, v]], v),
        lambda v: fspa.Affine(torch.tensor([[v, 0], [0, v]]).to_sparse(), v),
        lambda v: fspa.Quadratics([[v, v]], [v], diagonal=[[v, v]]),
        lambda v: fspa.MixedNorm(v, v, v),
        lambda v: fspa.SecondOrderCone(c=[v, v], d=v),
        lambda v: fspa.Tikhonov(fspa.L1(v), v, v),
        lambda v: fspa.GroupLasso([0, 1], v),
        lambda v: fspa.LearnedConstraint(2, slater=[v, v]),
    ],
)
def test_whole_numbers_load_fractions(make):
    block, saved = make(1), make(0.1).state_dict()
    block.load_state_dict(saved)
    assert_close(block.state_dict(), saved, rtol=0, atol=0)


def test_loading_keeps_a_floating_dtype_and_takes_new_groups():
    lasso = fspa.GroupLasso([0, 0], torch.tensor(1.0))
    lasso.load_state_dict(fspa.GroupLasso([0, 1], 0.5).state_dict())
    assert lasso.weight.dtype == torch.float32 and lasso(f64([3, -4])).tolist() == [0.5, -0.5]


def test_a_sparse_matrix_is_saved_and_moved_but_is_no_buffer():
    model = nn.Sequential(fspa.Affine(sparse(), [0.0, 0.0]))
    assert set(model.state_dict()) == {"0.M", "0.q"}
    for assign, scale in ((False, 2), (True, 3)):
        model.load_state_dict({"0.M": sparse(scale), "0.q": zeros(2)}, assign=assign)
        assert model(f64([1, 1])).tolist() == [3 * scale, 4 * scale]
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.float()):
        assert twin[0].M.is_sparse and not any(data.is_sparse for data in twin.buffers())
        assert twin(f64([1, 1])).tolist() == [9, 12]
    assert model[0].M.dtype == torch.float32
    with pytest.raises(RuntimeError, match=r'Missing key.*"0\.M"'):
        model.load_state_dict({"0.q": zeros(2)})


@pytest.mark.parametrize("matrix", [sparse(2), 2 * f64(M), nn.Parameter(2 * f64(M))])
def test_a_sparse_matrix_can_be_replaced(matrix):
    operator = fspa.Affine(sparse())
    operator.M = matrix
    assert_close(operator.state_dict()["M"], matrix.detach())
    assert operator(f64([1, 1])).tolist() == [6, 8]


def test_a_list_takes_the_dtype_of_a_sparse_matrix():
    assert fspa.solve(fspa.Affine(sparse()), None, [1, 1]).x.dtype == torch.float64


def with_values(values):
    return torch.sparse_coo_tensor([[0, 0, 1], [0, 1, 1]], values, check_invariants=True)


def test_gradients_reach_a_sparse_operators_values():
    """x = M^-1 (4, 8) = (1, 2), and the gradient of its sum is -M'^-1 1 x'."""
    values = f64([2, 1, 4]).requires_grad_()
    fspa.solve(fspa.Affine(with_values(values), [-4, -8]), None, zeros(2)).x.sum().backward()
    assert_close(values.grad, f64([-0.5, -1, -0.25]))


def test_gradients_reach_a_sparse_polyhedrons_values():
    """The same x, as the vertex at which both rows are active."""
    values = f64([2, 1, 4]).requires_grad_()
    corner = fspa.Polyhedron(with_values(values), [4, 8])
    fspa.solve(lambda x: x - f64([3, 7]), corner, zeros(2)).x.sum().backward()
    assert_close(values.grad, f64([-0.5, -1, -0.25]), rtol=0, atol=1e-6)


def test_a_sparse_parameter_is_trained():
    operator = fspa.Affine(nn.Parameter(sparse()))
    operator(f64([1, 2])).sum().backward()
    (matrix,) = operator.parameters()
    assert matrix.grad.to_dense().tolist() == [[1, 2], [0, 2]]
