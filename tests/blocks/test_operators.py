"""Each operator's values, worked by hand, and who in a sum gets the context."""

import warnings

import pytest
import scipy.sparse
import torch
from planted import f64
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import torchfspa as fspa

X, CONTEXT = [3.0, -4.0, 0.0], [10.0, 20.0, 30.0]
M = [[1.0, 2.0, 0.0], [-2.0, 1.0, 0.0], [1.0, 0.0, 3.0]]  # M x = (-5, -10, 3)

CASES = {
    "linear": (lambda: fspa.Affine(M), [-5, -10, 3]),
    "affine": (lambda: fspa.Affine(M, [1, 2, 3]), [-4, -8, 6]),
    "sparse": (lambda: fspa.Affine(scipy.sparse.csc_matrix(M), 1.0), [-4, -9, 4]),
    "sum": (lambda: fspa.Sum(fspa.Affine(M), torch.square, fspa.L1()), [5, 5, 3]),
    "tikhonov": (lambda: fspa.Tikhonov(fspa.Affine(M), 0.5), [-3.5, -12, 3]),
    "centred tikhonov": (lambda: fspa.Tikhonov(fspa.Affine(M), 2, [1, 1, 1]), [-1, -20, 1]),
    "l1": (lambda: fspa.L1([2.0, 3.0, 4.0]), [2, -3, 0]),
    "group lasso": (lambda: fspa.GroupLasso([0, 0, 1], [10.0, 2.0]), [6, -8, 0]),
    "unit group lasso": (lambda: fspa.GroupLasso([1, 1, 0]), [0.6, -0.8, 0]),
    "subdifferential": (lambda: fspa.Subdifferential(lambda x: x.pow(4).sum(-1)), [108, -256, 0]),
    "set-valued": (lambda: fspa.SetValued(torch.sign), [1, -1, 0]),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2, 4)])
@pytest.mark.parametrize("name", CASES)
def test_values(name, batch, dtype):
    make, expected = CASES[name]
    x = torch.tensor(X, dtype=dtype).expand(*batch, 3)
    assert_close(make()(x), x.new_tensor(expected).expand_as(x))


@pytest.mark.parametrize("name", CASES)
def test_lists_follow_x_to_its_device(name):
    value = CASES[name][0]()(torch.empty(2, 3, device="meta"))
    assert value.is_meta and value.shape == (2, 3)


@pytest.mark.parametrize("name", ["affine", "sparse"])
def test_an_affine_operator_offers_its_matrix(name):
    operator = CASES[name][0]()
    assert operator.is_affine
    assert_close(operator.dense_jacobian(torch.tensor(X)), torch.tensor(M))


def test_each_instance_may_have_its_own_matrix():
    assert fspa.Affine([[[2.0]], [[3.0]]])(f64([[1], [1]])).tolist() == [[2], [3]]
    assert fspa.Affine(torch.ones(4, 2, 3, 3))(f64(X)).shape == (4, 2, 3)


def test_a_sum_holds_the_parameters_of_its_parts():
    q = torch.nn.Parameter(f64(X))
    assert dict(fspa.Sum(abs, fspa.Affine(M, q)).named_parameters()) == {"operators.0.q": q}


def test_l1_shrinks_each_coordinate():
    l1 = fspa.L1([2.0, 3.0, 4.0])
    assert l1.potential(f64([[X]])).tolist() == [[18]]
    assert l1.prox(f64([3, -4, 1]), f64([0.5])).tolist() == [2, -2.5, 0]
    assert l1.prox(f64([torch.nan, 0, 0]), f64([0.5]))[0].isnan()


def test_group_lasso_shrinks_each_group():
    lasso, z = fspa.GroupLasso([0, 0, 1, 2], [4.0, 2.0, 1.0]), f64([[3, -4, 0.5, 0]])
    assert lasso.potential(z[None]).tolist() == [[21]]
    assert_close(lasso.prox(z, f64([[0.5]])), f64([[1.8, -2.4, 0, 0]]))


@pytest.mark.parametrize(
    "part", [fspa.L1([0, 0, 0.5, 0.5]), fspa.GroupLasso([0, 0, 1, 2], [0, 0.5, 0.5])]
)
def test_a_prox_with_no_weight_has_slope_one_at_zero(part):
    slopes = jacobian(lambda z: part.prox(z, f64([1])), f64([0, 0, 0, 2]))
    assert_close(slopes, f64([1, 1, 0, 1]).diag())


@pytest.mark.parametrize("scale", [0, 1e-12, 1, 1e12])
def test_a_users_prox_gives_the_gradient(scale):
    halved_square = fspa.Prox(lambda z, step: z / (1 + step / (scale or 1)))
    x = scale * f64([X])
    assert_close(halved_square(x), x / (scale or 1), rtol=1e-6, atol=0)
    assert halved_square.potential is None


def test_wrapped_functions_get_the_context_if_they_take_it():
    x, c, step = f64(X), f64(CONTEXT), f64([0.5])
    linear = fspa.Prox(lambda z, step, c: z - step * c, lambda x, c: x @ c)
    assert linear.prox(x, step, c).tolist() == [-2, -14, -15] and linear.potential(x, c) == -50
    assert_close(linear(x, c), c)
    plain = fspa.Prox(lambda z, step: z - step, lambda x: x.sum(-1))
    assert plain.prox(x, step, c).tolist() == [2.5, -4.5, -0.5] and plain.potential(x, c) == -1
    assert fspa.Subdifferential(lambda x, c: x @ c)(x, c).tolist() == CONTEXT
    assert fspa.SetValued(lambda x, c: x + c)(x, c).tolist() == [13, 16, 30]


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: fspa.Affine([1.0]), ValueError, "square"),
        (lambda: fspa.Affine(M[:2]), ValueError, "square"),
        (lambda: fspa.Affine([[1.0], [2.0]]), ValueError, "square"),
        (fspa.Sum, TypeError, "one or more"),
        (lambda: fspa.Sum([torch.neg]), TypeError, "separate"),
        (lambda: fspa.Sum(torch.neg, context_for=[1]), ValueError, "from 0 to 0"),
        (lambda: fspa.Sum(torch.neg, context_for=0), ValueError, "must list"),
        (lambda: fspa.Tikhonov(torch.neg, -0.5), ValueError, "epsilon"),
        (lambda: fspa.L1([1, -0.5]), ValueError, "weight"),
        (lambda: fspa.GroupLasso([0], -0.5), ValueError, "weight"),
        (lambda: fspa.GroupLasso([0.5]), ValueError, "integer label"),
        (lambda: fspa.GroupLasso([0, -1]), ValueError, "integer label"),
        (lambda: fspa.GroupLasso([[0]]), ValueError, "integer label"),
    ],
)
def test_bad_data_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def scaled(x, context):
    return context * x


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "context_for, expected",
    [([1], [25, -90, 3]), ([-1], [25, -90, 3]), ([0, 1], [35, -70, 33])],
)
def test_context_for_names_the_parts_that_get_the_context(context_for, expected):
    total = fspa.Sum(fspa.Affine(M), scaled, context_for=context_for)
    assert total(f64(X), f64(CONTEXT)).tolist() == expected


def test_bound_summands_pairs_each_part_with_its_arguments():
    affine = fspa.Affine(M)
    assert fspa.Sum(affine, scaled, context_for=[]).bound_summands((7,)) == [
        (affine, ()),
        (scaled, ()),
    ]
    assert fspa.Sum(affine, abs).bound_summands((7,)) == [(affine, (7,)), (abs, ())]


@pytest.mark.parametrize("nested", [False, True])
def test_a_context_that_an_affine_shares_is_still_added_but_warns_once(nested):
    total = fspa.Sum(fspa.Tikhonov(fspa.Affine(M), 0) if nested else fspa.Affine(M), scaled)
    with pytest.warns(UserWarning, match=r"context_for=\[1\]") as caught:
        values = [total(f64(X), f64(CONTEXT)).tolist() for _ in range(2)]
    assert len(caught) == 1 and values == [[35, -70, 33]] * 2


@pytest.mark.parametrize(
    "other, warns",
    [
        (fspa.Affine(M), True),
        (fspa.Prox(lambda z, step, c: z), True),
        (fspa.Subdifferential(scaled), True),
        (fspa.SetValued(scaled), True),
        (fspa.Game([scaled], [3]), True),
        (fspa.Sum(abs, scaled), True),
        (abs, False),
        (fspa.L1(), False),
        (fspa.GroupLasso([0, 0, 1]), False),
        (fspa.Prox(lambda z, step: z), False),
        (fspa.Subdifferential(abs), False),
        (fspa.SetValued(abs), False),
        (fspa.Game([abs], [3]), False),
        (fspa.Sum(abs, fspa.L1()), False),
    ],
)
def test_only_a_part_that_reads_the_context_causes_the_warning(other, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fspa.Sum(fspa.Affine(M), other).bound_summands((f64(CONTEXT),))
        fspa.Sum(fspa.Sum(fspa.Affine(M), context_for=[0]), scaled).bound_summands((1,))
    assert len(caught) == warns
