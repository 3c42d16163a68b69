"""Every method tells a listener of each of its steps, and the last is the returned answer."""

import pytest
import torch
from planted import planted, zeros

import torchfspa as fspa

Z = torch.linspace(-2, 2, 120).double()
MIXER = torch.eye(120).double() + 0.3 * torch.eye(120).roll(1, 0)
SOLVES = {
    "active set": lambda **k: planted().solve(**k),
    "interior point": lambda **k: fspa.solve(lambda x: Z + 0 * x, fspa.Simplex(), zeros(120), **k),
    "Anderson": lambda **k: fspa.solve(lambda x: x + x.tanh() - Z, fspa.Ball(), zeros(120), **k),
    "Peaceman": lambda **k: fspa.solve(fspa.Affine(MIXER, Z), fspa.Box(0.0), zeros(8, 120), **k),
    "multipliers": lambda **k: fspa.project(
        Z, lambda x: x.topk(9).values.sum(-1) - 9, oracle=fspa.NewtonOracle(dense=False), **k
    ),
    "closed form": lambda **k: fspa.project(Z, fspa.Ball(), **k),
}


class Listener(list):
    def __call__(self, state):
        pass

    def on_inner(self, figures):
        self.append(figures)


@pytest.mark.parametrize("method", SOLVES)
def test_the_curves_fall_to_the_answer(method):
    heard = Listener()
    result = SOLVES[method](callbacks=[heard])
    assert any(method in name for name in result.steps)
    assert len(heard) >= sum(result.steps.values()) / 2  # tests of uniqueness have no point to show
    assert torch.equal(heard[-1]["residual"].view(result.residual.shape), result.residual)
    assert heard[-1]["feasibility"].max() == 0 and heard[-1]["minty_gap"].max() < 1e-6
    assert method == "closed form" or heard[0]["minty_gap"].max() > 1e-3


def test_the_progress_bar_ends_full(capsys):
    planted().solve(progress=True)
    assert "100%" in capsys.readouterr().err
