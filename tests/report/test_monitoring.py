"""What TensorBoard and the progress bar show."""

import pytest
import torch
from planted import planted, zeros
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa


def read(directory):
    return EventAccumulator(str(directory)).Reload()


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


def test_the_progress_bar(capsys):
    planted().solve(progress=True)
    assert "residual" in capsys.readouterr().err
