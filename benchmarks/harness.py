"""Timing, memory and accuracy, measured the same way for every side."""

import ctypes
import gc
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

ACCURACY = 1e-6
Answer = tuple[Tensor, Tensor | None]  # the solution, and the gradient of `loss` if there is one


@dataclass
class Side:
    name: str
    run: Callable[[], Answer]


@dataclass
class Row:
    """`peers` holds each peer's settings, loosest first. The fastest accurate one competes."""

    title: str
    target: str
    ours: Side
    peers: list[list[Side]]
    reference: Answer
    peer_reference: Answer | None = None  # if the peers solve something else
    once: bool = False  # for a peer that takes minutes, and has been warmed up already


def loss(x: Tensor) -> Tensor:
    return x.sin().sum()


def differentiated(solve: Callable[[], Tensor], *leaves: Tensor) -> Callable[[], Answer]:
    """Forward, then backward to every leaf. The first leaf's gradient is the one compared."""

    def run() -> Answer:
        x = solve()
        return x.detach(), torch.autograd.grad(loss(x), leaves)[0]

    return run


def errors(answer: Answer, reference: Answer) -> tuple[float, float | None]:
    """The worst distance relative to max(1, the solution's norm); the gradient's relative error."""
    x, exact = answer[0].cpu(), reference[0].cpu()
    distance = float(((x - exact).norm(dim=-1) / exact.norm(dim=-1).clamp(min=1)).max())
    if answer[1] is None or reference[1] is None:
        return distance, None
    return distance, float((answer[1].cpu() - reference[1].cpu()).norm() / reference[1].norm())


def timed(run: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    value = run()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start, value


def kilobytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def with_peak_megabytes(run: Callable[[], object]) -> tuple[float, object]:
    """How far resident memory rises during the call, on the host. NaN outside Linux."""
    try:
        gc.collect()
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = kilobytes("VmRSS")
    except OSError:
        return float("nan"), run()
    value = run()
    return (kilobytes("VmHWM") - before) / 1024, value


def _best_setting(settings: list[Side], reference: Answer) -> tuple[Side, float]:
    tried = []
    for side in settings:
        seconds, answer = timed(side.run)
        if seconds < 1:
            seconds = min(timed(side.run)[0] for _ in range(2))
        tried.append((max(errors(answer, reference)[0], ACCURACY), seconds, side))
    _, seconds, side = min(tried, key=lambda item: item[:2])
    return side, seconds


def _times(sides: list[Side], rounds: int) -> list[list[float]]:
    times = [[] for _ in sides]
    for _ in range(rounds):
        for side, own in zip(sides, times, strict=True):
            time.sleep(0.02)  # lets the last side's worker threads stop spinning
            own.append(timed(side.run)[0])
    return times


def compare(row: Row, seconds: float) -> None:
    """Print one table row for each side. The sides take turns for about `seconds` in all."""
    peer_reference = row.peer_reference or row.reference
    chosen = [_best_setting([row.ours], row.reference)]
    if row.once:
        sides, rounds = [row.ours, *(settings[0] for settings in row.peers)], 0
    else:
        chosen += [_best_setting(settings, peer_reference) for settings in row.peers]
        sides = [side for side, _ in chosen]
        rounds = min(25, max(3, int(seconds / sum(cost for _, cost in chosen))))
    times = _times(sides, rounds)
    print(f"\n### {row.title}\n\nTarget: {row.target}. Rounds: {rounds or 1}.\n")
    print("| Side | ms | Its time over ours | Peak MB | Solution error | Gradient error |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for side, own in zip(sides, times, strict=True):
        peak, (elapsed, answer) = with_peak_megabytes(lambda side=side: timed(side.run))
        if row.once:
            own.append(elapsed)
        solution, gradient = errors(answer, row.reference if side is row.ours else peer_reference)
        ratio = statistics.median(a / b for a, b in zip(own, times[0], strict=True))
        print(
            f"| {side.name} | {1e3 * statistics.median(own):,.1f} | {ratio:.2f} | {peak:.0f} "
            f"| {solution:.0e} | {'' if gradient is None else f'{gradient:.0e}'} |",
            flush=True,
        )
