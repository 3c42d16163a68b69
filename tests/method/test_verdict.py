"""Each term of the residual rejects a point that only it can see to be wrong."""

import pytest
import torch
from planted import f64, zeros

import torchfspa as fspa
from torchfspa._kinks.treatments import Selection
from torchfspa._method.oracle import Finish

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


class Claims(fspa.Oracle):
    """Claims to have solved the problem, with the given point and multipliers."""

    max_iter, _starts_feasible = 1, False

    def __init__(self, *values, selection=None):
        self.values, self.selection = values, selection

    def propose(self, problem, state, memory):
        y, weights, of_equalities = (state.x.new_tensor(part)[None] for part in self.values)
        finish = Finish(of_equalities, lambda: weights > 0, state.running, state.running, False)
        return fspa.Proposal(y, weights, selection=self.selection, finish=finish), memory


def accepts(operator, constraint, y, weights=(), of_equalities=(), dtype=torch.float64, **options):
    oracle = Claims(y, weights, of_equalities, selection=options.pop("selection", None))
    x0 = torch.zeros(len(y), dtype=dtype)
    result = fspa.solve(operator, constraint, x0, oracle=oracle, on_failure="ignore", **options)
    return bool(result.converged)


def shifted(*target):
    return lambda x: x - x.new_tensor(target)


@DTYPES
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_stationarity_is_relative_and_as_strict_as_tol(dtype, size):
    tol = 1e-8 if dtype == torch.float64 else 1e-4
    assert accepts(shifted(size), None, [size * (1 + tol / 4)], dtype=dtype)
    assert not accepts(shifted(size), None, [size * (1 + 3 * tol)], dtype=dtype)


@DTYPES
def test_a_force_held_by_a_bound_excuses_no_other_coordinate(dtype):
    problem = shifted(0.9, 0.5, -1e9), fspa.Simplex()
    assert accepts(*problem, [0.7, 0.3, 0], [0, 0, 1e9 + 0.2], [0.2], dtype)
    assert not accepts(*problem, [0.69, 0.31, 0], [0, 0, 1e9 + 0.2], [0.2], dtype)


@DTYPES
def test_a_long_coordinate_excuses_no_short_one(dtype):
    assert accepts(shifted(1e6, 1e-2), None, [1e6, 1e-2], dtype=dtype)
    assert not accepts(shifted(1e6, 1e-2), None, [1e6, 1.001e-2], dtype=dtype)


def test_an_offset_in_every_score_counts_only_for_its_rounding():
    problem = shifted(1000.9, 1000.5), fspa.Simplex()
    assert accepts(*problem, [0.7, 0.3], [0, 0], [1000.2], torch.float32)
    assert not accepts(*problem, [0.69, 0.31], [0, 0], [1000.2], torch.float32)


@pytest.mark.parametrize("size", [1e8, 1e30])
def test_multipliers_that_cancel_excuse_nothing(size):
    twice = dict(equality=([[1.0, 1], [1, 1]], [1, 1]))
    assert accepts(shifted(1, 1), None, [0.5, 0.5], [], [0.25, 0.25], **twice)
    assert not accepts(shifted(1, 1), None, [0.7, 0.3], [], [size, 0.5 - size], **twice)


def test_a_huge_multiplier_on_a_curved_piece_excuses_nothing():
    lens = [fspa.Ball(1.0, [1, 1]), fspa.Ball(1.0, [3, 1])]
    assert not accepts(shifted(0, 5), lens, [2, 1], [1e30, 1e30])


def test_the_equalities_must_hold():
    assert not accepts(shifted(1, 1), None, [1, 1], [], [0], equality=([[1.0, 1]], [1.999]))


def test_the_pieces_must_hold_even_without_an_interior():
    point = fspa.Box([1.0, 1], [1.0, 1])
    assert accepts(shifted(1, 1), point, [1, 1], [0] * 4)
    assert not accepts(shifted(1, 1.001), point, [1, 1.001], [0] * 4)


def test_a_multiplier_needs_its_piece_to_be_active():
    problem = shifted(2), fspa.Box(upper=1.0)
    assert accepts(*problem, [1], [1])
    assert not accepts(*problem, [0.999], [1.001])


def test_a_negligible_multiplier_on_a_slack_piece_is_dropped():
    z = f64([0.5]).requires_grad_()
    oracle = Claims([0.5], [1e-12], [])
    x = fspa.solve(lambda x: x - z, fspa.Box(upper=1.0), zeros(1), oracle=oracle).x
    assert torch.autograd.grad(x, z)[0].item() == pytest.approx(1)


def test_a_subgradient_must_belong_to_the_point():
    """At x = 0.1 the prox yields the subgradient that balances T, but from x = 0."""
    operator = fspa.Sum(lambda x: 0 * x - 0.5, fspa.L1())
    for y, is_right in ((0.0, True), (0.1, False)):
        chosen = Selection({"operator[1]": f64([[0.5 - y]])}, {"operator[1]": f64([1.0])})
        assert accepts(operator, None, [y], selection=chosen) == is_right


def test_a_kinks_subgradient_must_belong_to_the_point():
    operator = fspa.Subdifferential(lambda x: x.abs().sum(-1))
    site = "operator potential, kink 0"
    for y, is_right in ((0.0, True), (0.1, False)):
        chosen = Selection({site: f64([[[-y]]])}, {site: f64([1.0])})
        assert accepts(operator, None, [y], selection=chosen) == is_right


@DTYPES
def test_a_small_probability_must_be_right_in_its_logarithm(dtype):
    def entropy(x):
        return x.log() - x.new_tensor([1, 1e-12]).log()

    assert accepts(entropy, fspa.Box(0.0), [1, 1e-12], [0, 0], dtype=dtype)
    assert not accepts(entropy, fspa.Box(0.0), [1, 1.1e-12], [0, 0], dtype=dtype)


def test_a_point_far_along_a_ray_is_no_solution():
    def unbalanced(x):
        return x.sum(-1, True) + x.new_tensor([1, -1])

    assert not accepts(unbalanced, None, [-1e13, 1e13])


def test_an_infinite_force_must_be_on_its_bound():
    problem = shifted(1, -torch.inf), fspa.Box(0.0)
    assert accepts(*problem, [1, 0], [0, 0])
    assert not accepts(*problem, [1, 0.1], [0, 0])


def test_a_solution_at_the_origin_may_be_missed_by_rounding():
    assert accepts(shifted(1, 0), None, [1, 1e-14])
    assert not accepts(shifted(1, 0), None, [1, 1e-9])


def test_a_coordinate_without_terms_allows_for_noise_in_multipliers():
    def first_only(x):
        return (x - 1) * x.new_tensor([1, 0])

    second = dict(equality=([[0.0, 1]], [3]))
    assert accepts(first_only, None, [1 + 1e-12, 3], [], [1e-17], **second)
    assert not accepts(first_only, None, [1 + 1e-12, 3], [], [1e-7], **second)


def test_a_value_that_is_not_finite_is_never_accepted():
    assert not accepts(lambda x: (1 - x).sqrt() * 0, None, [2])
