"""Saves what release 0.1.0 wrote and offered, for the tests beside this file.

Run it only with that release, commit fe6816e, first on the path:

    PYTHONPATH=<a checkout of fe6816e> python tests/release/make_fixtures.py
"""

import dataclasses
import json
import os
import tempfile

import torch
from released import FIXTURES, answer, layers, public_interface
from torchfspa._options import Options  # fails on any later commit, as it should

import torchfspa as fspa


def main():
    torch.manual_seed(0)
    FIXTURES.mkdir(exist_ok=True)
    made = layers()
    answers = {name: answer(name, layer) for name, layer in made.items()}
    assert all(layer.last_result.converged.all() for name, layer in made.items() if name != "net")
    made["logged"].options["callbacks"][0].close()
    torch.save(made, FIXTURES / "layers.pt")
    torch.save(torch.nn.ModuleDict(made).state_dict(), FIXTURES / "state_dict.pt")
    torch.save(answers, FIXTURES / "answers.pt")

    z = torch.tensor([[3.0, 4.0], [torch.nan, 0.0]], dtype=torch.float64)
    facts = dict(diameter=2.0, modulus=1.0, on_failure="ignore")
    result = fspa.solve(lambda x: x - z, fspa.Ball(), torch.zeros_like(z), **facts)
    records = {
        "result": result,
        "status": fspa.Status.STALLED,
        "error": fspa.ConvergenceError(result.explain(), result),
        "violation": fspa.find_monotonicity_violation(torch.neg, torch.zeros(2), steps=1),
    }
    torch.save(records, FIXTURES / "records.pt")

    interface = public_interface()
    options = [field.name for field in dataclasses.fields(Options)]
    for name in ("solve", "FSPALayer"):
        interface[name]["keywords"] += options
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items()]
    (FIXTURES / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # the logger's directory is relative
        main()
