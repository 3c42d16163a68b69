"""Each term of the residual rejects a point that only it can see to be wrong."""

import pytest
import torch
from planted import f64, zeros

import torchfspa as fspa
from torchfspa._fspa.oracle import Finish, KKTPoint
from torchfspa._kinks.treatments import Selection

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


class Claims(fspa.Oracle):
    """Claims to have solved the problem, with the given point and multipliers."""

    max_iter, _starts_feasible = 1, False

    def __init__(self, *values, selection=None, unrounded=None):
        self.values, self.selection, self.unrounded = values, selection, unrounded

    def propose(self, problem, state, memory):
        y, weights, of_equalities = (
            state.x.new_tensor(part).expand(len(state.x), -1).clone() for part in self.values
        )
        finish = Finish(of_equalities, lambda: weights > 0, state.running, state.running, False)
        if self.unrounded is not None:
            rest = weights.double(), of_equalities.double(), weights > 0, 0 * y[:, :1], Selection()
            finish.unrounded = lambda: KKTPoint(f64(self.unrounded), *rest)
        return fspa.Proposal(y, weights, selection=self.selection, finish=finish), memory


def judged(operator, constraint, y, weights=(), of_equalities=(), dtype=torch.float64, **options):
    more = {name: options.pop(name, None) for name in ("selection", "unrounded")}
    oracle, x0 = Claims(y, weights, of_equalities, **more), torch.zeros(f64(y).shape, dtype=dtype)
    return fspa.solve(operator, constraint, x0, oracle=oracle, on_failure="ignore", **options)


def accepts(*claim, **options):
    return judged(*claim, **options).converged.tolist()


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
    assert accepts(shifted(0.5, 2), fspa.Box(upper=1.0), [0.5, 1], [1e-12, 1])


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


def is_about(result, ratio):
    """The moves that measure the terms have random sizes, from 0.7 to 1.3."""
    return ratio / 1.35 < result.residual < ratio / 0.65


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_residual_is_each_equations_error_over_its_terms(unit):
    y, limit = 2 * unit, 2.002 * unit
    assert is_about(judged(shifted(limit), None, [y]), 1e-3)
    assert is_about(judged(shifted(y), None, [y], [], [0], equality=([[5.0]], [5 * limit])), 1e-3)
    assert is_about(judged(shifted(y), fspa.Box(limit, limit), [y], [0, 0]), 1e-3)
    assert is_about(judged(shifted(y + unit), fspa.Box(upper=limit), [y], [unit]), 1e-3)


def test_curvature_is_a_term():
    """At x = 1 on x^2 <= 1 the multiplier 100 bends by 200, and the operator not at all."""
    result = judged(lambda x: 0 * x - 200.2, lambda x: x.square() - 1, [1], [100])
    assert is_about(result, 1e-3)


def test_an_offset_far_beyond_a_variables_range_is_no_term():
    problem = shifted(1e6), fspa.Box(1e6 - 1, 1e6 + 1)
    assert accepts(*problem, [1e6 + 1e-7], [0, 0])
    assert not accepts(*problem, [1e6 + 1e-5], [0, 0])


@pytest.mark.parametrize("neighbour", [2.001, 1e30, torch.nan])
def test_each_instance_has_its_own_verdict(neighbour):
    assert accepts(shifted(1, 2), None, [[1, 2], [1, neighbour], [1, 2]]) == [True, False, True]


def test_a_float32_point_passes_as_the_rounding_of_a_wider_one_and_no_other_way():
    def steep(x):  # flat but for a ramp, whose root no float32 number is near
        return ((x - 1) * 2.0**30 - 3).clamp(-8, 8)

    root = 1 + 3 * 2.0**-30
    claims = [[1], [1], [1.0001]]
    assert accepts(steep, None, claims, dtype=torch.float32) == [False] * 3
    result = judged(steep, None, claims, dtype=torch.float32, unrounded=[[root], [1], [root]])
    assert result.converged.tolist() == [True, False, False]
    assert result.residual.dtype == torch.float32 and result.residual[0] == 2.0**-23


def test_a_near_miss_takes_the_cheap_moves_first_and_a_far_one_is_given_up_early():
    counts = [judged(shifted(1), None, [y]).evaluations for y in (1, 2, 1 + 1e-6)]
    assert [count - counts[0] for count in counts[1:]] == [1, 7]


@pytest.mark.parametrize(("dtype", "slope"), [(torch.float32, 1e6), (torch.float64, 1e10)])
def test_a_steep_wall_on_the_far_side_excuses_no_force(dtype, slope):
    def operator(x):
        return slope * (x - 4).relu() + x - 1

    assert not accepts(operator, None, [4 - 16 * torch.finfo(dtype).eps], dtype=dtype)
    result = fspa.solve(operator, None, torch.tensor([10], dtype=dtype))
    assert result.x.item() == pytest.approx(1, abs=1e-5)


def test_a_steep_slope_that_leads_down_to_a_solution_does_count():
    assert accepts(lambda x: 1e10 * (x - 4).relu(), None, [4 + 1e-12])
