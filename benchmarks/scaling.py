"""Time and peak memory at one size and at ten times it."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchfspa as fspa

from .harness import table, timed
from .instances import F64, transport

Solve = Callable[..., fspa.Result]


def control(n: int) -> Solve:
    case = fspa.problems.optimal_control(n)
    return partial(
        fspa.solve, case.operator, case.constraint, case.x0, inner_product=case.inner_product
    )


def optimal_transport(k: int) -> Solve:
    cost, rows, masses = transport(k)
    return partial(
        fspa.solve, lambda x: cost + 0 * x, fspa.Box(0.0), 0 * cost, equality=(rows, masses)
    )


def obstacle(side: int) -> Solve:
    """Diffusion, wind and a cubic reaction, as a plain function that does not show its sparsity."""
    axis = torch.linspace(-1, 1, side, dtype=F64)
    level = axis[:, None] ** 2 + axis**2 - 0.3

    def pde(x: Tensor) -> Tensor:
        u = torch.nn.functional.pad(x, (1, 1, 1, 1))
        west, others = u[1:-1, :-2], u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, 2:]
        return side**2 * (4 * x - west - others) + 20 * side * (x - west) + x**3

    load = pde(level.relu()) - 50 * (-level).relu()
    return partial(fspa.solve, lambda x: pde(x) - load, fspa.Box(0.0), 0 * level, batch_dims=0)


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _measure(build: Callable[[int], Solve], size: int) -> list[str]:
    """Memory is how far the resident size rises during the solve. It needs Linux."""
    build(40)(time_limit=10, on_failure="ignore")  # loads the code that a first call would
    solve = build(size)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    seconds, result = timed(lambda: solve(time_limit=45, on_failure="ignore"))
    return [
        f"{result.x.numel():,}",
        f"{seconds:.2f}",
        f"{_megabytes('VmHWM') - before:,.0f}",
        f"{result.residual:.0e}",
        fspa.Status(int(result.status)).name,
        "; ".join(f"{name} {count}" for name, count in result.steps.items()),
    ]


def _in_fresh_process(build: Callable[[int], Solve], size: int) -> list[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, build, size).result()


def main(options: argparse.Namespace) -> bool:
    families = {
        "The paper's control problem, {0:,} steps": (control, (10_000, 100_000)),
        "Transport, {0} x {0}": (optimal_transport, (100, 316)),
        "A PDE above an obstacle, {0} x {0}": (obstacle, (100, 316)),
    }
    rows = {
        title.format(size): partial(_in_fresh_process, build, size)
        for title, (build, sizes) in families.items()
        for size in sizes
    }
    columns = ["Problem", "Unknowns", "Seconds", "Peak MB", "Residual", "Status", "Steps"]
    return table("Ten times the size", columns, rows, options)
