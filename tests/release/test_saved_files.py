"""Files that each release saved still open, and new ones name no path that may move."""

import copy
import pickle
import pickletools

import pytest
import torch
from released import FIXTURES, FORMATS, answer, f64, layers
from torch import nn
from torch.testing import assert_close

import torchfspa as fspa

ANSWERS = {v: torch.load(FIXTURES / f"format{v}" / "answers.pt") for v in FORMATS}
SAVED = [(version, name) for version in FORMATS for name in ANSWERS[version]]
# These stop at a loose tolerance, or at the net's spacing.
ACCURACY = {
    "forward oracle": 0.1,
    "affine oracle": 0.1,
    "net": 0.3,
    "candidates": 1e-4,
    "set-valued": 1e-4,
}
RELEASED_PRIVATE_PATHS = {
    "torchfspa._learned:_Offset",
    "torchfspa._monotonicity:Violation",
    "torchfspa._operators:_Pull",
    "torchfspa._oracles.sources:FixedPoints",
}


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the saved logger writes to ./logs


def load(name, version=2):
    return torch.load(FIXTURES / f"format{version}" / f"{name}.pt", weights_only=False)


def assert_same_answer(name, layer, version=2):
    assert_close(answer(name, layer), ANSWERS[version][name], rtol=0, atol=ACCURACY.get(name, 1e-5))
    for logger in layer.options.get("callbacks", ()):
        logger.close()


@pytest.mark.parametrize(("version", "name"), SAVED)
def test_a_saved_layer_gives_the_same_answer(version, name):
    layer = load("layers", version)[name]
    assert_close(layer.last_result.x, ANSWERS[version][name]["x"])
    assert "FSPALayer" in repr(layer) and "Result" in repr(layer.last_result)
    assert not any(data.is_sparse for part in layer.children() for data in part.buffers())
    assert_same_answer(name, layer, version)


@pytest.mark.parametrize(("version", "name"), SAVED)
def test_a_saved_state_dict_gives_the_same_answer(version, name):
    torch.manual_seed(1)  # other weights than those that were saved
    model, saved = nn.ModuleDict(layers(version)), load("state_dict", version)
    model.load_state_dict(saved)
    assert model.state_dict().keys() == saved.keys()
    assert_same_answer(name, model[name], version)


@pytest.mark.parametrize("version", FORMATS)
def test_a_saved_logger_continues_its_steps(version, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert_same_answer("logged", load("layers", version)["logged"], version)
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    assert [event.step for event in events.Scalars("fspa_calls/seconds")] == [1]


@pytest.mark.parametrize("version", FORMATS)
def test_a_saved_result_reads_and_starts_a_solve(version):
    result = load("records", version)["result"]
    assert result.status.tolist() == [fspa.Status.CONVERGED, fspa.Status.NOT_FINITE]
    assert "NOT_FINITE" in result.detach().explain() and "1 CONVERGED" in repr(result)
    z = f64([[3, 4], [0, 2]])
    again = fspa.solve(lambda x: x - z, fspa.Ball(), 0 * z, warm_start=result)
    assert_close(again.x, f64([[0.6, 0.8], [0, 1]]), rtol=0, atol=1e-6)


@pytest.mark.parametrize("version", FORMATS)
def test_other_saved_records_open(version):
    records = load("records", version)
    assert records["status"] is fspa.Status.STALLED
    assert isinstance(records["error"], fspa.ConvergenceError)
    assert records["error"].result is records["result"]
    assert records["violation"].slope == pytest.approx(-1, abs=1e-3)


def test_new_pickles_name_only_paths_that_stay():
    fresh = layers(2)["simplex"]
    answer("simplex", fresh)
    data = pickle.dumps([load("layers"), load("records"), fresh, fspa.Game([abs], [1])])
    words = {str(argument) for _, argument, _ in pickletools.genops(data)}
    private = {word.removesuffix(".__new__") for word in words if word.startswith("torchfspa._")}
    assert private == RELEASED_PRIVATE_PATHS
    assert_same_answer("learned", pickle.loads(data)[0]["learned"])


class UnitBox(fspa.Box):
    def __init__(self):
        super().__init__(0, 1)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
def test_copies_keep_their_class_and_content(duplicate):
    for value in (fspa.Box(0, 1), UnitBox(), *load("records").values()):
        twin = duplicate(value)
        assert type(twin) is type(value) and repr(twin) == repr(value)
