"""A convolutional equilibrium network classifies handwritten digits, beside a loop by hand.

The same network is trained twice, from the same weights on the same batches. Once its hidden state
comes from an `FSPALayer`, and once from a fixed-point loop whose step length is tuned as it trains.

The data is "Optical Recognition of Handwritten Digits" by E. Alpaydin and C. Kaynak, from the UCI
Machine Learning Repository: the 1,797 images of 8 x 8 pixels that scikit-learn ships.
"""

import time
from collections.abc import Callable

import torch
from common import arguments, panels, save
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, cross_entropy

import torchfspa as fspa

CHANNELS, BATCH, MODULUS, TOL = 16, 64, 0.5, 1e-4
BATCHES_FOR_A_TUNING = 5

Data = tuple[Tensor, Tensor]  # images and labels


class Convolutions(nn.Module):
    """MODULUS z + A'A z + (B - B') z - drive, which is strongly monotone for all A and B."""

    def __init__(self) -> None:
        super().__init__()
        self.A, self.B = (nn.Parameter(k) for k in 0.03 * torch.randn(2, CHANNELS, CHANNELS, 3, 3))

    def forward(self, z: Tensor, drive: Tensor) -> Tensor:
        square = conv_transpose2d(conv2d(z, self.A, padding=1), self.A, padding=1)
        skew = conv2d(z, self.B - self.B.transpose(0, 1).flip(2, 3), padding=1)
        return MODULUS * z + square + skew - drive


def fixed_point(
    step: Callable[[Tensor], Tensor], z: Tensor, tol: float, most: int = 2000
) -> tuple[Tensor, int]:
    """The last iterate and the count of steps, which is `most` if they did not settle."""
    for count in range(1, most):
        z, previous = step(z), z
        change = (z - previous).norm()
        if not change.isfinite():
            break
        if change <= tol * z.norm():
            return z, count
    return z, most


class LoopByHand(nn.Module):
    """Projected steps to the equilibrium, and the same iteration transposed for its gradient."""

    def __init__(self, operator: nn.Module) -> None:
        super().__init__()
        self.operator, self.length = operator, 0.25

    def settle(self, start: Tensor, drive: Tensor, length: float, most: int) -> tuple[Tensor, int]:
        def step(z: Tensor) -> Tensor:
            return (z - length * self.operator(z, drive)).relu()

        # A step moves z by its length times the residual.
        with torch.no_grad():
            return fixed_point(step, start, TOL * length, most)

    def tune(self, drive: Tensor) -> None:
        """Takes the length that needs the fewest steps, less a tenth for the drift to come."""
        fewest = 2000
        for length in [self.length * 2 ** (power / 4) for power in (0, 1, 2, 4, 6, -1, -2, -4)]:
            _, count = self.settle(torch.zeros_like(drive), drive, length, fewest)
            if count < fewest:
                fewest, self.length = count, length
        self.length *= 0.9

    def forward(self, start: Tensor, drive: Tensor) -> Tensor:
        most = 500
        z, count = self.settle(start, drive, self.length, most)
        while count == most and self.length > 1e-3:  # the weights have outgrown the length
            self.length /= 2
            z, count = self.settle(start, drive, self.length, most)
        if not torch.is_grad_enabled():
            return z
        stepped = (z.requires_grad_() - self.length * self.operator(z, drive)).relu()

        def adjoint(gradient: Tensor) -> Tensor:
            def step(v: Tensor) -> Tensor:
                return gradient + torch.autograd.grad(stepped, z, v, retain_graph=True)[0]

            return fixed_point(step, gradient, TOL * self.length)[0]

        output = stepped.clone()  # a hook on `stepped` would call itself
        output.register_hook(adjoint)
        return output


class Classifier(nn.Module):
    def __init__(self, by_hand: bool) -> None:
        super().__init__()
        self.encode = nn.Conv2d(1, CHANNELS, 3, padding=1)
        self.decode = nn.Sequential(nn.AvgPool2d(2), nn.Flatten(), nn.Linear(16 * CHANNELS, 10))
        self.layer = (
            LoopByHand(Convolutions())
            if by_hand
            else fspa.FSPALayer(
                Convolutions(), fspa.Box(0.0), batch_dims=1, modulus=MODULUS, tol=TOL
            )
        )

    def forward(self, images: Tensor) -> Tensor:
        drive = self.encode(images)
        return self.decode(self.layer(torch.zeros_like(drive), drive))


def digits(training: int, held_out: int) -> tuple[Data, Data]:
    pixels, labels = (torch.as_tensor(part) for part in load_digits(return_X_y=True))
    images = pixels.float().reshape(-1, 1, 8, 8) / 8 - 1
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    first, last = order[:training], order[-held_out:]
    return (images[first], labels[first]), (images[last], labels[last])


def epoch(model: Classifier, optimiser: torch.optim.Optimizer, data: Data) -> float:
    """Trains on each image once. Returns the seconds taken, without those for tuning the loop."""
    (images, labels), seconds = data, 0.0
    for number, batch in enumerate(torch.randperm(len(labels)).split(BATCH)):
        if isinstance(model.layer, LoopByHand) and number % BATCHES_FOR_A_TUNING == 0:
            model.layer.tune(model.encode(images[batch]))
        started = time.perf_counter()
        optimiser.zero_grad()
        cross_entropy(model(images[batch]), labels[batch]).backward()
        optimiser.step()
        seconds += time.perf_counter() - started
    return seconds


@torch.no_grad()
def accuracy(model: Classifier, data: Data) -> float:
    images, labels = data
    return float((model(images).argmax(-1) == labels).float().mean())


def main() -> None:
    options = arguments("digits", __doc__)
    training, held_out = digits(320, 100) if options.short else digits(1437, 360)
    epochs = 2 if options.short else 8
    figure, (axes,) = panels(1)
    for name, by_hand in (("FSPA layer", False), ("loop by hand", True)):
        torch.manual_seed(0)
        model = Classifier(by_hand)
        optimiser = torch.optim.Adam(model.parameters(), 5e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
        seconds, accuracies = [0.0], [accuracy(model, held_out)]
        for _ in range(epochs):
            seconds.append(seconds[-1] + epoch(model, optimiser, training))
            accuracies.append(accuracy(model, held_out))
            schedule.step()
        print(
            f"{name}: held-out accuracy {accuracies[-1]:.3f}, "
            f"seconds for an epoch {seconds[-1] / epochs:.2f}"
        )
        axes.plot(seconds, accuracies, marker="o", label=name)
    axes.set(xlabel="seconds of training", ylabel="held-out accuracy")
    axes.legend()
    save(figure, options.out / "digits.png")


if __name__ == "__main__":
    main()
