"""What the examples share: their flags, their figures and a plain network."""

import argparse
from pathlib import Path

import matplotlib
from torch import nn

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
