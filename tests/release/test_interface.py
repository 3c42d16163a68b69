"""Every name, argument and position of each release still exists."""

import inspect
import json
from functools import reduce

import pytest
import torch
from released import FIXTURES, FORMATS, public_interface

import torchfspa as fspa

# An oracle is handed a Problem. No release documented its constructor, or any other member.
SHOWN_OF_PROBLEM = ("anchor", "slater", "operator", "pieces", "correct", "direction")


def released(version):
    listed = json.loads((FIXTURES / f"format{version}" / "interface.json").read_text())
    shown = {f"Problem.{name}" for name in SHOWN_OF_PROBLEM}
    kept = {
        name: entry
        for name, entry in listed.items()
        if name in shown or not name.startswith("Problem.")
    }
    return kept | {"Problem": {}}


RELEASES = {version: released(version) for version in FORMATS}
RELEASED = {name: entry for release in RELEASES.values() for name, entry in release.items()}
CURRENT = public_interface()
# A signature cannot show what **options takes, so calls with these values do.
OPTIONS = dict(
    tol=1e-6,
    max_iter=50,
    oracle=fspa.NewtonOracle(),
    nearest=False,
    callbacks=[id],
    on_failure="raise",
    progress=False,
    time_limit=60.0,
    patience=10,
    diameter=2.0,
    modulus=1.0,
    gradient="exact",
    smoothing=0.1,
    backward_tol=1e-4,
    multiplier_gradient=True,
    batch_dims=0,
)


def test_every_name_exists():
    assert RELEASED.keys() - CURRENT.keys() == set()


def test_every_status_keeps_its_code():
    codes = {name: entry for name, entry in RELEASED.items() if "value" in entry}
    assert len(codes) == 12 and codes == {name: CURRENT[name] for name in codes}


CALLS = [(v, name) for v in FORMATS for name, entry in RELEASES[v].items() if "positions" in entry]


@pytest.mark.parametrize(("version", "name"), CALLS)
def test_every_released_call_still_binds(version, name):
    old, new = RELEASES[version][name], CURRENT[name]
    assert new["positions"][: len(old["positions"])] == old["positions"]
    missing = set(old["keywords"]) - {*new["positions"], *new["keywords"]}
    assert missing <= (OPTIONS.keys() if new["more keywords"] else set())
    assert set(new["required"]) <= set(old["required"])
    assert new["more positions"] or not old["more positions"]


def test_every_released_option_is_taken():
    assert OPTIONS.keys() <= set(RELEASED["solve"]["keywords"])
    z = torch.tensor([3.0, 4.0], dtype=torch.float64)
    solved = fspa.solve(lambda x: x - z, fspa.Ball(), 0 * z, **OPTIONS).x
    layered = fspa.FSPALayer(lambda x: x - z, fspa.Ball(), **OPTIONS)(0 * z)
    torch.testing.assert_close([solved, layered], [z / 5] * 2, rtol=0, atol=1e-5)


def test_public_classes_show_their_source():
    names = [*fspa.__all__, *(f"sources.{name}" for name in fspa.sources.__all__)]
    classes = [reduce(getattr, name.split("."), fspa) for name in names]
    for kind in filter(inspect.isclass, classes):
        assert f"class {kind.__name__}" in inspect.getsource(kind)
