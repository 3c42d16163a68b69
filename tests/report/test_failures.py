"""Bad input is refused with its cause, and broken assumptions end with a true status."""

import time

import pytest
import torch
from planted import error, f64, planted, zeros

import torchfspa as fspa
from torchfspa import Status

REFUSED = [
    (dict(operator=lambda x: x[..., :1]), ValueError, "shape"),
    (dict(operator=lambda x: x @ zeros(5, 5)), ValueError, "shape"),
    (dict(operator=lambda x: x.float()), TypeError, "dtype"),
    (dict(operator=torch.nn.Linear(3, 3)), TypeError, "dtype"),
    (dict(operator=lambda x: x.tolist()), TypeError, "not a tensor"),
    (dict(operator=zeros(3, 3)), TypeError, "callable"),
    (dict(constraint=lambda x: x.sum() - 1), ValueError, "shape"),
    (dict(constraint=lambda x: x.detach().sum(-1) - 1), ValueError, "cannot differentiate"),
    (dict(constraint=lambda x: f64(x.numpy()) - 1), ValueError, "cannot differentiate"),
    (dict(constraint=lambda x: x + 2 * x.detach() - 1), ValueError, "cannot differentiate"),
    (dict(x0=zeros(2, 3) / 0), ValueError, "x0 is not finite"),
    (dict(x0="zero"), TypeError, "x0 must be"),
    (dict(slater=zeros(3) + 1), ValueError, "Slater point is not strictly feasible"),
    (dict(slater=zeros(4)), ValueError, "slater has shape"),
    (dict(slater=torch.zeros(3, device="meta")), ValueError, "device"),
    (
        dict(slater=zeros(3), equality=([[1, 1, 1]], [1])),
        ValueError,
        "does not satisfy the equalities",
    ),
    (dict(equality=(zeros(1, 4), zeros(1))), ValueError, "shape"),
    (dict(equality=zeros(1, 3)), TypeError, "pair"),
    (dict(inner_product=[1, 0, 1]), ValueError, "positive"),
    (dict(tolerance=1e-3), TypeError, "Unknown option 'tolerance'"),
    (dict(tol=-1), ValueError, "tol must be"),
    (dict(max_iter=0), ValueError, "max_iter must be"),
    (dict(on_failure="quiet"), ValueError, "on_failure must be"),
    (dict(oracle=fspa.NewtonOracle), TypeError, "parentheses"),
    (dict(warm_start=zeros(2, 3)), TypeError, "earlier Result"),
    (dict(x0=zeros(20000), oracle=fspa.NewtonOracle(dense=True)), ValueError, "limit"),
]


@pytest.mark.parametrize(("change", "kind", "cause"), REFUSED)
def test_refused_before_the_loop(change, kind, cause):
    states = []
    arguments = dict(operator=lambda x: x, constraint=lambda x: x - 1, x0=zeros(2, 3)) | change
    with pytest.raises(kind, match=cause):
        fspa.solve(**arguments, callbacks=[states.append])
    assert not states


def ends_with(status, *problem, **options):
    with pytest.warns(fspa.ConvergenceWarning, match=status.name) as caught:
        result = fspa.solve(*problem, **options)
    assert result.status == status and result.x.isfinite().all()
    assert caught[0].filename == __file__
    return result


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_no_solution(dtype):
    x0, singular = torch.zeros(2, dtype=dtype), torch.ones(2, 2, dtype=dtype)
    ends_with(Status.DIVERGED, lambda x: 0 * x - 1, lambda x: -x, x0)
    ends_with(Status.DIVERGED, lambda x: x @ singular + torch.tensor([1, -2]), None, x0)


def test_an_empty_set():
    ends_with(Status.INFEASIBLE, lambda x: x, [fspa.Ball(), fspa.Ball(1.0, 2.0)], zeros(3))
    ends_with(
        Status.INFEASIBLE, lambda x: x, fspa.Box(upper=0.1), zeros(3), equality=([[1, 1, 1]], [1])
    )


def test_a_set_that_is_a_single_point_gives_that_point():
    touching = [fspa.Ball(), fspa.Ball(1.0, [2, 0])]
    result = fspa.solve(lambda x: x - f64([1, 1]), touching, zeros(2), on_failure="ignore")
    assert int(result.status) in (Status.CONVERGED, Status.NO_INTERIOR)
    assert (result.x - f64([1, 0])).abs().max() < 1e-3
    assert "equality=" in Status.NO_INTERIOR.explain()


def test_an_operator_that_is_not_monotone():
    ends_with(Status.NOT_MONOTONE, lambda x: -(x * x + 1), None, zeros(2))


def test_a_kkt_point_of_a_set_that_is_not_convex_is_not_called_a_solution():
    ends_with(
        Status.NOT_CONVEX,
        lambda x: x - f64([0.5, 0]),
        lambda x: 1 - (x * x).sum(-1),
        f64([2, 0]),
        slater=f64([2, 0]),
    )


def test_a_convex_set_may_have_a_description_that_is_not():
    result = fspa.solve(
        lambda x: x,
        [lambda x: 1 - x.prod(-1), fspa.Box(lower=0.0)],
        f64([2, 3]),
        slater=f64([2, 3]),
    )
    assert error(result.x, f64([1, 1])) < 1e-7


def test_dropout_left_on():
    ends_with(Status.NOT_DETERMINISTIC, lambda x: torch.dropout(x + 1, 0.5, True), None, zeros(20))


def test_nan_half_way():
    case, calls = planted(), []

    def operator(x):
        calls.append(1)
        return case.operator(x) * (1 if len(calls) < 14 else torch.nan)

    ends_with(Status.NOT_FINITE, operator, case.constraint, case.x0, slater=case.slater)


@pytest.mark.parametrize(
    "oracle", [fspa.NewtonOracle(True), fspa.NewtonOracle(False), fspa.CandidateOracle()]
)
@pytest.mark.parametrize("poisoned", ["q", "b"])
def test_one_failed_instance_costs_the_others_nothing(poisoned, oracle):
    case = planted(batch=(3,))
    getattr(case, poisoned)[0] = torch.nan
    result = case.solve(oracle=oracle, nearest=False, tol=1e-7, on_failure="ignore")
    assert result.status.tolist() == [Status.NOT_FINITE, Status.CONVERGED, Status.CONVERGED]
    assert result.x.isfinite().all() and error(result.x[1:], case.solution[1:]) < 1e-5


def test_a_tolerance_that_the_dtype_cannot_reach_is_explained():
    with pytest.raises(
        fspa.ConvergenceError, match=r"below what torch\.float32 can resolve"
    ) as caught:
        planted().to(torch.float32).solve(tol=1e-10, on_failure="raise")
    assert error(caught.value.result.x, planted().solution) < 1e-4


def test_a_time_limit_and_a_callback_return_the_best_point_so_far():
    case = planted()
    problem, options = (
        (case.operator, case.constraint, case.x0),
        dict(oracle=fspa.CandidateOracle([fspa.sources.ProjectedSteps()]), slater=case.slater),
    )
    late = ends_with(
        Status.TIME_LIMIT,
        *problem,
        time_limit=0.01,
        callbacks=[lambda _: time.sleep(0.01)],
        **options,
    )
    stopped = ends_with(
        Status.STOPPED, *problem, callbacks=[lambda s: s.k == 6 and s.stop()], **options
    )
    assert late.iterations == 1 and case.constraint(late.x).max() <= 0
    assert stopped.iterations == 7 and stopped.residual == stopped.history["residual"].min()


def test_the_history_is_bounded(monkeypatch):
    monkeypatch.setattr("torchfspa._fspa.history._MOST_ROWS", 16)
    history = (
        planted().solve(oracle=fspa.ForwardOracle(), max_iter=100, on_failure="ignore").history
    )
    assert len(history["k"]) == len(history["step"]) <= 16
    assert (history["k"][0], history["k"][-1]) == (0, 99)
