"""The property tests' random problems, on seeds that the tests do not use."""

import argparse
import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import torchfspa as fspa

from .harness import table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def _outcome(module: str, name: str, seed: int) -> tuple[bool, bool]:
    """Whether every instance of the batch converged, and whether any did so wrongly."""
    torch.set_num_threads(1)
    make = getattr(importlib.import_module(module), name)
    try:
        with mock.patch.object(fspa, "solve", partial(fspa.solve, time_limit=10)):
            trial = make(seed)
    except Exception as error:
        print(f"{name}({seed}) raised {error!r}", file=sys.stderr)
        return False, False
    return trial.solved, trial.false


def _row(module: str, name: str, first: int, count: int) -> list[object]:
    seeds = range(first, first + count)
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        found = pool.map(partial(_outcome, module, name), seeds, chunksize=5)
        outcomes = dict(zip(seeds, found, strict=True))
    unsolved = [seed for seed, (solved, _) in outcomes.items() if not solved]
    wrong = [seed for seed, (_, false) in outcomes.items() if false]
    return [
        f"{count:,} from {first:,}",
        f"{1 - len(unsolved) / count:.2%}",
        len(wrong),
        *(" ".join(map(str, some[:12])) + " ..." * (len(some) > 12) for some in (unsolved, wrong)),
    ]


def main(options: argparse.Namespace) -> bool:
    rows = {
        "Planted, in disguised units": partial(_row, "planted", "random_trial", 20_000, 400),
        "Mixed scales, with gradients": partial(
            _row, "mixed", "mixed_trial", 200_000, options.count
        ),
    }
    columns = ["Problems", "Seeds", "Solved", "Wrong CONVERGED", "Seeds unsolved", "Seeds wrong"]
    return table("Robustness", columns, rows, options)
