"""Saves what a release wrote and offered, for the tests beside this file.

Run it with that release's commit, which `released.FORMATS` names, first on the path:

    PYTHONPATH=<a checkout of ffdf65c> python tests/release/make_fixtures.py 2
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from released import FIXTURES, FORMATS, answer, layers, public_interface

import torchfspa as fspa


def main(version):
    checkout = Path(fspa.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True)
    assert commit.startswith(FORMATS[version]), f"Format {version} is {FORMATS[version]}'s."
    torch.manual_seed(0)
    folder = FIXTURES / f"format{version}"
    folder.mkdir(exist_ok=True)
    made = layers(version)
    answers = {name: answer(name, layer) for name, layer in made.items()}
    assert all(layer.last_result.converged.all() for name, layer in made.items() if name != "net")
    made["logged"].options["callbacks"][0].close()
    torch.save(made, folder / "layers.pt")
    torch.save(torch.nn.ModuleDict(made).state_dict(), folder / "state_dict.pt")
    torch.save(answers, folder / "answers.pt")

    z = torch.tensor([[3.0, 4.0], [torch.nan, 0.0]], dtype=torch.float64)
    facts = dict(diameter=2.0, modulus=1.0, on_failure="ignore")
    result = fspa.solve(lambda x: x - z, fspa.Ball(), torch.zeros_like(z), **facts)
    records = {
        "result": result,
        "status": fspa.Status.STALLED,
        "error": fspa.ConvergenceError(result.explain(), result),
        "violation": fspa.find_monotonicity_violation(torch.neg, torch.zeros(2), steps=1),
    }
    torch.save(records, folder / "records.pt")

    interface = public_interface()
    options = [field.name for field in dataclasses.fields(sys.modules["torchfspa._solve"].Options)]
    for name in ("solve", "FSPALayer"):
        interface[name]["keywords"] += options
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface.items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # the logger's directory is relative
        main(int(sys.argv[1]))
