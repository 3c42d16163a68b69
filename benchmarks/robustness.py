"""The property test's random problems, over many more seeds."""

import collections
import multiprocessing
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from planted import random_trial

COUNT = 2000


def _outcome(seed: int) -> tuple[int, str, bool, bool]:
    torch.set_num_threads(1)
    trial = random_trial(seed)
    return seed, str(trial.kind["dtype"]), trial.solved, trial.false


def planted(device: str) -> None:
    """Always on the CPU. A problem counts as solved if every instance of its batch converged."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        outcomes = list(pool.imap_unordered(_outcome, range(COUNT), 10))
    counts = collections.Counter(dtype for _, dtype, _, _ in outcomes)
    print(
        "\n### Planted problems\n\n| dtype | Problems | Solved | False CONVERGED |\n| --- | ---: "
        "| ---: | ---: |"
    )
    for dtype, count in sorted(counts.items()):
        solved, false = (sum(o[i] for o in outcomes if o[1] == dtype) for i in (2, 3))
        print(f"| {dtype} | {count:,} | {solved:,} | {false} |")
    print("\nSeeds not solved:", sorted(o[0] for o in outcomes if not o[2]))
    print("Seeds with a false verdict:", sorted(o[0] for o in outcomes if o[3]))
