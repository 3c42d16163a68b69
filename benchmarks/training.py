"""A training step in float32, on the weights that a real run reaches, against loops by hand.

Each model trains for 30 steps of Adam. At every tenth step both sides are timed on the same
weights and batch, after the loop has been given the best step length from a grid, free of charge.
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, interpolate, mse_loss

import torchfspa as fspa

from .by_hand import Map, fixed_point, onto_simplex
from .harness import GUARDS, distance, table, timed

STEPS, STEPS_FOR_A_TIMING, ROUNDS = 30, 10, 3
LOOP_TOL = 1e-5  # on the change in one step, which leaves about the error of our default
_PATIENCE = 12
Batch = tuple[Tensor, Tensor]
Equilibrium = Callable[[Tensor], Tensor]


class DenseOperator(nn.Module):
    """Winston and Kolter's (m I + A'A + B - B') z - u."""

    def __init__(self, n: int, modulus: float) -> None:
        super().__init__()
        self.diagonal = modulus
        self.A, self.B = (nn.Parameter(w) for w in torch.randn(2, n, n) / (3 * n) ** 0.5)

    def forward(self, z: Tensor, u: Tensor | float) -> Tensor:
        return self.diagonal * z + z @ self.A.T @ self.A + z @ (self.B - self.B.T) - u


class ConvolutionalOperator(nn.Module):
    """The same with convolutions."""

    def __init__(self, channels: int, modulus: float) -> None:
        super().__init__()
        self.diagonal = modulus
        kernels = torch.randn(2, channels, channels, 3, 3) / (9 * channels)
        self.A, self.B = (nn.Parameter(kernel) for kernel in kernels)

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        square = conv_transpose2d(conv2d(z, self.A, padding=1), self.A, padding=1)
        skew = conv2d(z, self.B - self.B.transpose(0, 1).flip(2, 3), padding=1)
        return self.diagonal * z + square + skew - u


def projected_steps(model: "Model", u: Tensor, length: float) -> tuple[Map, Map]:
    """A loop is its step, and the map from its fixed point to the answer."""
    return lambda z: model.project(z - length * model.operator(z, u)), lambda z: z


def peaceman_rachford(model: "Model", u: Tensor, length: float) -> tuple[Map, Map]:
    eye = torch.eye(u.shape[-1])
    inverse = torch.linalg.inv(eye + length * model.operator(eye, 0))
    return lambda v: 2 * (v.abs() + length * u) @ inverse - v.abs(), torch.relu


@dataclass
class Model:
    """decode(the equilibrium of the operator, driven by encode(input))."""

    operator: nn.Module
    encode: nn.Module
    decode: nn.Module
    sample: Callable[[], Batch]
    loop: Callable[["Model", Tensor, float], tuple[Map, Map]] = projected_steps
    constraint: Any = field(default_factory=partial(fspa.Box, 0.0))
    project: Map = torch.relu
    start: Map = torch.zeros_like
    options: dict[str, Any] = field(default_factory=dict)
    loop_tol: float = LOOP_TOL
    rate: float = 3e-3

    def weights(self) -> list[Tensor]:
        return [w for part in (self.operator, self.encode, self.decode) for w in part.parameters()]

    def gradients(self, equilibrium: Equilibrium, batch: Batch) -> tuple[Tensor, ...]:
        loss = mse_loss(self.decode(equilibrium(self.encode(batch[0]))), batch[1])
        return torch.autograd.grad(loss, self.weights())

    def by_hand(self, length: float, u: Tensor) -> Tensor:
        step, answer = self.loop(self, u, length)
        return answer(fixed_point(step, self.start(u), self.loop_tol, every=1))

    @torch.no_grad()
    def best_length(self, batch: Batch) -> float:
        """Of a grid, from the longest until the count of steps rises again."""
        u, best, fewest = self.encode(batch[0]), 0.0, 1000
        for length in (2 ** (2 - k / 2) for k in range(20)):
            step = self.loop(self, u, length)[0]
            count = _steps_needed(step, self.start(u), 1e-4 * min(length, 1), fewest)
            if count is not None:
                best, fewest = length, count
            elif best:
                break
        return best


def _steps_needed(step: Map, z: Tensor, tol: float, most: int) -> int | None:
    """None if that is more than `most`, or if the steps do not shrink."""
    changes: list[float] = []
    for count in range(1, most + 1):
        last, z = z, step(z)
        changes.append(float((z - last).norm()))
        if count > _PATIENCE and not changes[-1] < 0.99 * changes[-_PATIENCE]:
            return None
        if changes[-1] <= tol * z.norm() < torch.inf:
            return count
    return None


def dense(n: int, modulus: float, count: int) -> Model:
    teacher = nn.Sequential(nn.Linear(32, 64), nn.Tanh(), nn.Linear(64, 10)).requires_grad_(False)

    def sample() -> Batch:
        inputs = torch.randn(count, 32)
        return inputs, 3 * teacher(inputs)

    operator = DenseOperator(n, modulus)
    return Model(operator, nn.Linear(32, n), nn.Linear(n, 10), sample, peaceman_rachford)


def convolutional(modulus: float, rate: float, **settings: Any) -> Model:
    def sample() -> Batch:
        clean = interpolate(torch.rand(30, 1, 4, 4), 16)
        return clean + 0.1 * torch.randn_like(clean), clean

    encode, decode = nn.Conv2d(1, 12, 3, padding=1), nn.Conv2d(12, 1, 1)
    return Model(ConvolutionalOperator(12, modulus), encode, decode, sample, rate=rate, **settings)


def game(players: int = 4, moves: int = 5, count: int = 61) -> Model:
    payoffs = 0.2 * torch.randn(6, players * moves)

    def project(z: Tensor) -> Tensor:
        return onto_simplex(z.unflatten(-1, (players, moves))).flatten(-2)

    def sample() -> Batch:
        context = torch.randn(count, 6)
        return context, project(context @ payoffs)

    return Model(
        fspa.MonotoneNetwork(players * moves, context_size=6),
        nn.Identity(),
        nn.Identity(),
        sample,
        constraint=fspa.Simplex([moves] * players),
        project=project,
        start=lambda context: context.new_zeros(count, players * moves),
        rate=1e-2,
    )


def _race(model: Model, ours: Equilibrium) -> tuple[float, float, float]:
    """Our seconds and the loop's on today's weights, and how far their gradients differ."""
    batch = model.sample()
    sides = ours, partial(model.by_hand, model.best_length(batch))
    runs = [partial(model.gradients, side, batch) for side in sides]
    found = [torch.cat([part.flatten() for part in run()]) for run in runs]
    rounds = [[timed(run)[0] for run in runs] for _ in range(ROUNDS)]
    our_time, their_time = map(statistics.median, zip(*rounds, strict=True))
    return our_time, their_time, distance(*found)


def _row(build: Callable[[], Model]) -> list[str]:
    torch.manual_seed(0)
    model, timings = build(), []
    layer = fspa.FSPALayer(
        model.operator, model.constraint, batch_dims=1, **GUARDS, **model.options
    )

    def ours(u: Tensor) -> Tensor:
        return layer(model.start(u), u)

    optimiser = torch.optim.Adam(model.weights(), model.rate)
    for step in range(STEPS + 1):
        if step % STEPS_FOR_A_TIMING == 0:
            timings.append(_race(model, ours))
        gradients = model.gradients(ours, model.sample())
        for weight, gradient in zip(model.weights(), gradients, strict=True):
            weight.grad = gradient
        optimiser.step()
    our_times, their_times, differences = zip(*timings, strict=True)
    return [
        f"{1e3 * statistics.mean(our_times):.0f}",
        f"{1e3 * statistics.mean(their_times):.0f}",
        f"{sum(their_times) / sum(our_times):.2f}",
        f"{min(theirs / own for own, theirs, _ in timings):.2f}",
        f"{max(differences):.0e}",
    ]


def main(options: argparse.Namespace) -> bool:
    given = {"modulus": 1.0}
    models = {
        "Dense, 97 of n = 87": partial(dense, 87, 1.0, 97),
        "Dense, 50 of n = 512": partial(dense, 512, 0.1, 50),
        "Convolutional, 30 of 12 x 16 x 16": partial(convolutional, 1.0, 1e-2),
        "The same with `modulus`": partial(convolutional, 1.0, 1e-2, options=given),
        "The same with `tol=1e-2`, against a loose loop": partial(
            convolutional, 1.0, 1e-2, options=given | {"tol": 1e-2}, loop_tol=1e-3
        ),
        "Convolutional and stiff, a modulus of 0.1": partial(convolutional, 0.1, 1e-2),
        "`MonotoneNetwork` over four simplices, 61 of n = 20": game,
    }
    columns = ["Model", "Ours, ms", "The loop's ms", "Its time over ours", "At the worst step"]
    rows = {name: partial(_row, build) for name, build in models.items()}
    return table("Training", [*columns, "Gradients differ by"], rows, options)
