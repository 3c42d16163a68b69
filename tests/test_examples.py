"""The examples, in short form."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_example(name):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, "--short", "--out", str(tmp_path)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert name == "demo" or list(tmp_path.glob("*.png"))
        return capsys.readouterr().out

    return run_example


def number(text, before):
    return float(re.search(re.escape(before) + r" ([-+.\de]+)", text)[1])


def test_demo(run, tmp_path):
    assert run("demo").count("CONVERGED") == 3
    assert len(list(tmp_path.glob("*/*tfevents*"))) == 3


def test_inverse_game(run):
    line = run("inverse_game").splitlines()[0]
    assert number(line, "worst violation") == 0 and number(line, "RMS error") < 0.25


def test_market_design(run):
    text = run("market_design")
    assert number(text, "learned tolls: held-out welfare") > number(
        text, "best uniform toll: held-out welfare"
    )


def test_hard_constraints(run):
    line = run("hard_constraints").splitlines()[0]
    assert number(line, "worst violation") == 0 and number(line, "cost") < 0


def test_traffic_matches_braess_and_shortest_paths(run):
    text = run("traffic")
    assert number(text, "without the shortcut: travel time") == 83
    assert number(text, "with the shortcut: travel time") == 92
    assert abs(number(text, "shortest paths:")) < 1e-7


def test_kuhn_poker_has_its_published_value(run):
    assert number(run("kuhn_poker"), "Value:") == pytest.approx(-1 / 18, abs=1e-8)


def test_the_convolutional_network_denoises_at_its_fixed_point(run):
    text = run("conv_equilibrium")
    errors = [
        number(text, f"{name}: held-out RMS error") for name in ("equilibrium", "noisy input")
    ]
    assert errors[0] < 0.7 * errors[1]

    layer, drive = (
        importlib.import_module("conv_equilibrium").Denoiser().layer,
        torch.randn(2, 8, 5, 5),
    )
    z = torch.zeros_like(drive)
    for _ in range(100):
        z = (z - 0.3 * layer.operator(z, drive)).relu().detach()
    torch.testing.assert_close(layer(0 * z, drive), z, atol=1e-3, rtol=0)


def test_the_layer_and_the_loop_learn_the_digits_alike(run):
    pytest.importorskip("sklearn")
    layer, loop = (number(line, "accuracy") for line in run("digits").splitlines()[:2])
    assert layer > 0.6 and layer == pytest.approx(loop, abs=0.03)


def test_the_loop_by_hand_gives_the_layers_scores_and_gradients(monkeypatch):
    pytest.importorskip("sklearn")
    monkeypatch.syspath_prepend(ROOT / "examples")
    digits, found = importlib.import_module("digits"), []
    (images, _), _ = digits.digits(4, 1)
    for by_hand in (False, True):
        torch.manual_seed(0)
        model = digits.Classifier(by_hand)
        scores = model(images)
        found.append([scores, *torch.autograd.grad(scores.square().sum(), model.parameters())])
    for ours, loops in zip(*found, strict=True):
        assert (ours - loops).norm() < 1e-2 * loops.norm()


def test_the_trajectory_game_recovers_the_planted_weights(run):
    text = run("trajectory_game")
    assert number(text, "first guess: worst weight error") == 0.5
    assert number(text, "learned: worst weight error") < 0.1


def test_only_the_semidefinite_output_is_a_correlation_matrix(run):
    layer, plain = run("semidefinite_output").splitlines()[:2]
    assert number(layer, "least eigenvalue") > -1e-8 and number(plain, "least eigenvalue") < -1e-2
    assert number(layer, "RMS error") < number(plain, "RMS error")


def test_paper_experiments(run):
    rows = [line.split(" | ") for line in run("paper_experiments").splitlines()]
    ours = [r for r in rows if len(r) == 8 and r[1] in ("torchfspa's default", "Candidates")]
    assert len(ours) == 12 and all(float(row[5]) < 1e-6 for row in ours)
    assert all("CONVERGED" in row[7] for row in ours)


def test_the_half_spaces_close_in_on_the_solution(run):
    assert number(run("half_spaces"), "Distance to the solution:") < 0.3
