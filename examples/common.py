"""What the examples share: their flags, their figures, a plain network and a training loop."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import matplotlib
import torch
from torch import Tensor, nn

matplotlib.use("Agg")
from matplotlib import pyplot


def arguments(name: str, description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--short", action="store_true", help="a quick, small run")
    parser.add_argument(
        "--out", type=Path, default=Path("runs") / name, help="for logs and figures"
    )
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def panels(columns: int, rows: int = 1) -> tuple:
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(4.6 * columns, 3.4 * rows), layout="constrained", squeeze=False
    )
    return figure, axes.flatten()


def save(figure: pyplot.Figure, path: Path) -> None:
    figure.savefig(path, dpi=90)
    pyplot.close(figure)
    print(f"Figure: {path}")


def mlp(inputs: int, outputs: int, width: int = 128) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.SiLU(),
        nn.Linear(width, width),
        nn.SiLU(),
        nn.Linear(width, outputs),
    ).double()


def fit(
    parameters: Iterable[Tensor], loss: Callable[[], Tensor], steps: int, rate: float
) -> list[float]:
    """Adam at a rate that falls to zero. Returns each step's loss."""
    optimiser = torch.optim.Adam(parameters, rate)
    schedule, losses = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), []
    for _ in range(steps):
        optimiser.zero_grad()
        value = loss()
        value.backward()
        optimiser.step()
        schedule.step()
        losses.append(value.item())
    return losses
