"""Tables, and races that time every side in the same way and check that they agree."""

import argparse
import statistics
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# For our side of a race: it cannot hang, and it cannot win with an unconverged answer.
GUARDS = {"time_limit": 30, "on_failure": "raise"}
Side = Callable[[], Tensor]


@dataclass
class Race:
    """With `wrt`, every side also runs backward to those tensors.

    A peer competes only if its answer and gradients are within `tol` of ours, relatively.
    """

    ours: Side
    peers: dict[str, Side]
    wrt: Sequence[Tensor] = ()
    tol: float = 1e-4


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = run()
    return time.perf_counter() - start, value


def distance(x: Tensor, reference: Tensor) -> float:
    return float((x - reference).norm() / reference.norm())


def table(
    title: str,
    columns: Sequence[str],
    rows: dict[str, Callable[[], Sequence[object]]],
    options: argparse.Namespace,
) -> bool:
    """Print each row as it is computed. One that raises says so, and the others still run."""
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n| --- |{' ---: |' * (len(columns) - 1)}")
    complete = True
    for name, row in rows.items():
        if options.rows not in name:
            continue
        try:
            cells = row()
        except Exception as error:
            traceback.print_exc()
            cells, complete = [f"failed: {type(error).__name__}"], False
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
    return complete


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def _cells(race: Race, seconds: float) -> list[str]:
    def run(side: Side) -> list[Tensor]:
        x = side()
        return [x.detach(), *(torch.autograd.grad(x.sin().sum(), race.wrt) if race.wrt else ())]

    ours, first, errors = run(race.ours), {}, {}
    for name, side in race.peers.items():
        first[name], answer = timed(lambda side=side: run(side))
        errors[name] = [distance(*pair) for pair in zip(answer, ours, strict=True)]
    agreeing = [name for name in race.peers if all(e <= race.tol for e in errors[name])]
    # A first call that takes seconds is mostly work, so it can stand for the peer's time.
    sides = {"": race.ours} | {name: race.peers[name] for name in first if first[name] < 3}
    times, end = {name: [] for name in sides}, time.perf_counter() + seconds
    while len(times[""]) < 3 or (time.perf_counter() < end and len(times[""]) < 101):
        for name, side in sides.items():  # in turns, so that a slow spell falls on all of them
            times[name].append(timed(lambda side=side: run(side))[0])
    median = first | {name: statistics.median(own) for name, own in times.items()}
    best = min(agreeing or race.peers, key=median.get)
    labels = {name: name + " (disagrees)" * (name not in agreeing) for name in race.peers}
    return [
        _milliseconds(median[""]),
        labels[best],
        _milliseconds(median[best]),
        f"{median[best] / median['']:.2f}",
        f"{errors[best][0]:.0e}",
        f"{max(errors[best][1:]):.0e}" if race.wrt else "forward only",
        "; ".join(f"{labels[n]} {_milliseconds(median[n])}" for n in race.peers if n != best),
    ]


def races(title: str, builders: dict[str, Callable[[], Race]], options: argparse.Namespace) -> bool:
    columns = ["Work", "Ours, ms", "Fastest peer", "Its ms", "Its time over ours"]
    columns += ["Answers differ by", "Gradients differ by", "Other peers, ms"]
    rows = {
        name: lambda build=build: _cells(build(), options.seconds)
        for name, build in builders.items()
    }
    return table(title, columns, rows, options)
