"""What TensorBoard and the progress bar show."""

import copy
import gc
import math
import pickle
import re
import weakref
from types import SimpleNamespace

import pytest
import torch
from planted import f64, planted, zeros
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa

ERRORS = ("residual", "feasibility", "minty_gap")


def read(directory):
    return EventAccumulator(str(directory)).Reload()


def curve(directory, tag):
    return [(event.step, event.value) for event in read(directory).Scalars(tag)]


def steps(directory, tag):
    return [step for step, _ in curve(directory, tag)]


def projection(logger):
    return fspa.FSPALayer(
        fspa.Affine(torch.eye(2)), fspa.Ball(), callbacks=[logger], on_failure="ignore"
    )


def call(layer, *first_entries):
    q = f64([[entry, 1.0] for entry in first_entries or [2.0]]).requires_grad_()
    return layer(torch.zeros_like(q), q)


def test_the_traces_are_the_worst_and_the_median_of_the_history(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        result = planted(batch=(5,), rank=3).solve(callbacks=[logger], diameter=50.0)
    events = read(tmp_path)
    for name in ("residual", "step", "feasibility", "minty_gap", "minty_gap_upper"):
        trace = result.history[name]
        for group, expected in (("fspa", trace.amax(-1)), ("fspa_median", trace.median(-1).values)):
            assert [e.value for e in events.Scalars(f"{group}/{name}")] == pytest.approx(
                expected.tolist()
            )
    assert events.Scalars("fspa/converged")[-1].value == 1
    assert len(events.Scalars("fspa_inner/seconds")) > result.iterations.max()
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_later_solves_and_later_loggers_continue_the_curves(tmp_path):
    total = 0
    for _ in range(2):
        with fspa.TensorBoardLogger(tmp_path) as logger:
            total += sum(int(planted().solve(callbacks=[logger]).iterations) for _ in range(2))
    assert sorted(event.step for event in read(tmp_path).Scalars("fspa/residual")) == list(
        range(total)
    )


def test_training_writes_one_summary_a_call_into_the_users_writer(tmp_path):
    writer, q = SummaryWriter(tmp_path), torch.ones(2, 3).double().requires_grad_()
    with fspa.TensorBoardLogger(writer, trace_every=3) as logger:
        layer = fspa.FSPALayer(lambda x, q: x + q, fspa.Ball(), callbacks=[logger])
        for _ in range(5):
            layer(zeros(2, 3), q).sum().backward()
    assert writer.all_writers is not None
    writer.close()
    events = read(tmp_path)
    for name in ("iterations", "residual", "converged", "backward_residual"):
        assert [event.step for event in events.Scalars(f"fspa_calls/{name}")] == list(range(5))
    assert len(events.Scalars("fspa/residual")) == 2 * layer.last_result.iterations.max()


def test_a_failure_is_named_and_its_share_returns_to_zero(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        layer = projection(logger)
        call(layer)
        call(layer, 1.0, math.nan, 2.0, 3.0)
        explanation = layer.last_result.explain()
        call(layer)
    with fspa.TensorBoardLogger(tmp_path) as logger:
        call(projection(logger))
    assert curve(tmp_path, "fspa_status/NOT_FINITE") == [(1, 0.25), (2, 0), (3, 0)]
    assert curve(tmp_path, "fspa_status/CONVERGED") == [(0, 1), (1, 0.75), (2, 1), (3, 1)]
    assert curve(tmp_path, "fspa_calls/residual")[1] == (1, pytest.approx(1e30))
    assert "fspa_status/STALLED" not in read(tmp_path).Tags()["scalars"]
    (text,) = read(tmp_path).Tensors("fspa_failures/text_summary")
    assert (
        text.step == 1 and text.tensor_proto.string_val[0].decode().split() == explanation.split()
    )


@pytest.mark.parametrize(
    "gaps, expected",
    [([1e-9, 0.5], 0.5), ([1e-9, math.nan], 1e30), ([math.inf, 1], 1e30), ([1e300, -1], 1e30)],
)
def test_the_worst_hides_no_instance(gaps, expected, tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        logger.on_inner({"minty_gap": f64(gaps), "krylov_products": 7})
    assert curve(tmp_path, "fspa_inner/minty_gap") == [(0, pytest.approx(expected))]
    assert curve(tmp_path, "fspa_inner/krylov_products") == [(0, 7)]


def test_each_call_logs_the_steps_of_all_its_methods(tmp_path):
    result = SimpleNamespace(
        status=torch.tensor(0),
        residual=f64(0),
        iterations=torch.tensor(1),
        steps={"interior": 9, "active set": 2},
        seconds={"set-up": 0.25},
    )
    with fspa.TensorBoardLogger(tmp_path) as logger:
        logger._on_start(None)
        logger._on_finish(result, 1.0)
    assert curve(tmp_path, "fspa_calls/steps") == [(0, 11)]
    assert curve(tmp_path, "fspa_steps/interior") == [(0, 9)]
    assert curve(tmp_path, "fspa_seconds/set-up") == [(0, 0.25)]


def charts(directory):
    """For each group of the latest layout, and each chart in it, the tags that it draws."""
    events = read(directory)
    # Files of one second are read in the order of their names, in which 10 comes before 9.
    latest = max(events.Tensors("custom_scalars__config__"), key=lambda event: event.wall_time)
    return [
        [
            [tag for tag in events.Tags()["scalars"] if re.match(chart.multiline.tag[0], tag)]
            for chart in group.chart
        ]
        for group in Layout.FromString(latest.tensor_proto.string_val[0]).category
    ]


def values(directory, tag):
    return [value for _, value in curve(directory, tag)]


def drift(directory, margins, **options):
    """Calls a layer whose operator has these least eigenvalues. Below 0 it has no solution."""
    turn = torch.randn(4, 4, generator=torch.Generator().manual_seed(0)).double() / 10
    u = f64([[1, 2, 3, 4], [2, 1, -1, 1]])
    with fspa.TensorBoardLogger(directory, **options) as logger:
        layer = fspa.FSPALayer(
            lambda z, W: z - z @ W.T - u, fspa.Box(0.0), callbacks=[logger], on_failure="ignore"
        )
        for margin in margins:
            layer(0 * u, (1 - margin) / 4 + turn - turn.T)


def test_training_leads_with_failures_margin_cost_and_answers(tmp_path):
    margins = [0.8, 0.4, 0.1, -0.5]
    drift(tmp_path, margins)
    failures, costs, answers, *_ = charts(tmp_path)
    *failures, of_gradients = failures
    assert failures == [["fspa_failed/any"], ["fspa_failed/NOT_MONOTONE"]] and not of_gradients
    assert costs == [[f"fspa_calls/{name}"] for name in ("monotonicity", "steps", "seconds")]
    assert answers == [[f"fspa_calls_log10/{name}"] for name in ERRORS]
    for (tag,) in failures + costs + answers:
        assert steps(tmp_path, tag) == [0, 1, 2, 3]
    assert values(tmp_path, "fspa_failed/NOT_MONOTONE") == [0, 0, 0, 1]
    assert values(tmp_path, "fspa_calls/monotonicity") == pytest.approx(margins, abs=0.02)


def test_a_lone_solve_leads_with_its_steps_until_there_is_another(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        planted().solve(callbacks=[logger])
    assert charts(tmp_path)[0] == [[f"fspa_inner_log10/{name}"] for name in ERRORS]
    assert len(steps(tmp_path, "fspa_inner_log10/residual")) > 1
    with logger:
        planted().solve(callbacks=[logger])
    assert charts(tmp_path)[0] == [["fspa_failed/any"], []]


@pytest.mark.filterwarnings("ignore")
def test_failed_gradients_are_charted_beside_the_failed_share(tmp_path):
    u = torch.randn(3, 50).double().requires_grad_()
    with fspa.TensorBoardLogger(tmp_path) as logger:
        for tol in (1e-6, 1e-30):
            options = dict(callbacks=[logger], backward_tol=tol)

            def operator(x):
                return x + (x.roll(1, -1) / 3).tanh() - u

            fspa.solve(operator, None, zeros(3, 50), **options).x.sin().sum().backward()
    assert charts(tmp_path)[0] == [["fspa_failed/any"], ["fspa_calls/gradients_failed"]]
    assert values(tmp_path, "fspa_calls/gradients_failed") == [0, 1]


def test_each_cause_has_its_chart_and_nan_stays_off_all_charts(tmp_path):
    with fspa.TensorBoardLogger(tmp_path, trace_every=1) as logger:
        options = dict(callbacks=[logger], on_failure="ignore")
        for target, upper in ((2, 1), (math.nan, 1), (2, -1)):
            targets, box = f64([[2], [target]]), fspa.Box(0.0, f64([[1], [upper]]))
            fspa.solve(fspa.Affine(f64([[1]]), -targets), box, zeros(2, 1), **options)
    groups = charts(tmp_path)
    assert {tag: values(tmp_path, tag) for (tag,) in groups[0][:-1]} == {
        "fspa_failed/any": [0, 0.5, 0.5],
        "fspa_failed/NOT_FINITE": [0, 0.5, 0],
        "fspa_failed/INFEASIBLE": [0, 0, 0.5],
    }
    drawn = [tag for group in groups for chart in group for tag in chart]
    assert all(abs(value) < 1e3 for tag in drawn for value in values(tmp_path, tag))
    assert values(tmp_path, "fspa_calls/residual")[1] == pytest.approx(1e30)


@pytest.mark.parametrize(
    "residuals, expected",
    [([1e-9, 1e-3, math.nan], [-3]), ([0, 0], [-16]), ([math.inf, 10], [1]), ([math.nan], None)],
)
def test_the_logarithms_are_of_the_worst_finite_instance(residuals, expected, tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        logger.on_inner({"residual": f64(residuals)})
    if expected is None:
        assert "fspa_inner_log10/residual" not in read(tmp_path).Tags()["scalars"]
    else:
        assert values(tmp_path, "fspa_inner_log10/residual") == pytest.approx(expected)


def test_each_call_has_its_answers_violation_and_a_bound_on_its_gap(tmp_path):
    options = dict(on_failure="ignore", diameter=2.0)
    with fspa.TensorBoardLogger(tmp_path, trace_every=100) as logger:
        operator, box = lambda x: 0.1 * (x - 0.3), fspa.Box(-1.0, 1.0)
        fspa.solve(operator, box, f64([1]), callbacks=[logger], **options)
        early = dict(oracle=fspa.ForwardOracle(), max_iter=1)
        x = fspa.solve(operator, box, f64([1]), callbacks=[logger], **early, **options).x.item()
        disjoint = [fspa.Ball(1.0, [3.0]), box]
        y = fspa.solve(operator, disjoint, f64([1]), callbacks=[logger], **options).x
    exact, stopped = values(tmp_path, "fspa_calls/minty_gap")[:2]
    # The greatest 0.1 (z - 0.3) (x - z) lies halfway between the two roots.
    assert exact < 1e-7 and stopped >= 0.1 * (x - 0.3) ** 2 / 4 > 1e-4
    violation = max(float(member(y).max()) for member in disjoint)
    assert values(tmp_path, "fspa_calls/feasibility") == pytest.approx([0, 0, violation])


def test_the_first_failure_is_traced_and_then_one_in_a_period(tmp_path):
    drift(tmp_path, [0.8, 0.8, -0.5, -0.5, 0.8, 0.8, -0.5, -0.5], trace_every=5)
    assert steps(tmp_path, "fspa_seconds/set-up") == [0, 2, 5, 7]
    assert steps(tmp_path, "fspa_calls/seconds") == list(range(8))
    assert values(tmp_path, "fspa_inner/residual")[-1] > 1e-4


def test_layers_that_share_a_logger_have_their_own_curves(tmp_path):
    for _ in range(2):
        with fspa.TensorBoardLogger(tmp_path, trace_every=2) as logger:
            first = projection(logger)
            second = copy.deepcopy(first)
            (call(first) + call(second) + call(second)).sum().backward()
    for name in ("fspa_calls/steps", "fspa_calls/backward_residual", "fspa_status/CONVERGED"):
        assert sorted(steps(tmp_path, name)) == [0, 1]
        assert sorted(steps(tmp_path, f"{name}/layer2")) == [0, 1, 2, 3]
    assert len(steps(tmp_path, "fspa/step/layer2")) == 2 * len(steps(tmp_path, "fspa/step")) > 0


def test_a_logger_keeps_no_layer_alive_and_its_successor_continues(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        for _ in range(3):
            layer = projection(logger)
            call(layer)
            reference = weakref.ref(layer)
            del layer
            gc.collect()
            assert reference() is None
    assert steps(tmp_path, "fspa_calls/seconds") == [0, 1, 2]


def test_pickled_layers_keep_their_curves_apart(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        layers = [projection(logger), projection(logger)]
        for index in (0, 1, 1):
            call(layers[index])
        loaded = pickle.loads(pickle.dumps(layers))
    with loaded[0].options["callbacks"][0]:
        for layer in loaded:
            call(layer)
    assert sorted(steps(tmp_path, "fspa_calls/seconds")) == [0, 1]
    assert sorted(steps(tmp_path, "fspa_calls/seconds/layer2")) == [0, 1, 2]


def test_a_layer_called_during_another_call_keeps_to_its_curves(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        inner = projection(logger)
        outer = fspa.FSPALayer(torch.add, callbacks=[lambda state: call(inner), logger])
        call(outer)
    assert steps(tmp_path, "fspa_calls/seconds") == [0]
    iterations = int(outer.last_result.iterations)
    assert len(steps(tmp_path, "fspa_calls/seconds/layer2")) == iterations
    assert len(steps(tmp_path, "fspa/residual")) == iterations


def test_the_progress_bar(capsys):
    planted().solve(progress=True)
    assert "residual" in capsys.readouterr().err
