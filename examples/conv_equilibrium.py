"""A convolutional equilibrium network learns to denoise images of rectangles.

Its hidden state z >= 0 is the equilibrium of a convolutional operator that is strongly monotone
for all weights, so training cannot lose the equilibrium or make it ambiguous.
"""

import torch
from common import arguments, fit, panels, save
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, mse_loss

import torchfspa as fspa

SIDE, CHANNELS, NOISE = 12, 8, 0.25


class Convolutions(nn.Module):
    """z + A'A z + (B - B') z - drive, for two convolutions A and B."""

    def __init__(self) -> None:
        super().__init__()
        self.A, self.B = (nn.Parameter(k) for k in 0.2 * torch.randn(2, CHANNELS, CHANNELS, 3, 3))

    def forward(self, z: Tensor, drive: Tensor) -> Tensor:
        # Fixed norms bound the condition number, and with it the cost of a solve.
        A, B = 0.6 * self.A / self.A.norm(), 0.4 * self.B / self.B.norm()
        square = conv_transpose2d(conv2d(z, A, padding=1), A, padding=1)
        skew = conv2d(z, B, padding=1) - conv_transpose2d(z, B, padding=1)
        return z + square + skew - drive


class Denoiser(nn.Module):
    def __init__(self, has_equilibrium: bool = True) -> None:
        super().__init__()
        self.encode, self.decode = nn.Conv2d(1, CHANNELS, 3, padding=1), nn.Conv2d(CHANNELS, 1, 1)
        self.layer = fspa.FSPALayer(Convolutions(), fspa.Box(0.0), batch_dims=1)
        self.has_equilibrium = has_equilibrium

    def forward(self, noisy: Tensor) -> Tensor:
        drive = self.encode(noisy)
        # With A = B = 0 the equilibrium is relu(drive), which makes that the natural baseline.
        z = self.layer(torch.zeros_like(drive), drive) if self.has_equilibrium else drive.relu()
        return self.decode(z)


def images(count: int) -> tuple[Tensor, Tensor]:
    """Noisy and clean images, each the sum of two rectangles."""
    start, length = torch.randint(SIDE - 4, (2, count, 2, 2, 1))
    inside = (torch.arange(SIDE) >= start) & (torch.arange(SIDE) < start + 4 + length)
    rectangles = inside[:, :, 0, :, None] & inside[:, :, 1, None, :]
    clean = (rectangles * (0.3 + 0.4 * torch.rand(count, 2, 1, 1))).sum(1, keepdim=True)
    return clean + NOISE * torch.randn_like(clean), clean


def main() -> None:
    options = arguments("conv_equilibrium", __doc__)
    torch.manual_seed(0)
    noisy, clean = images(16 if options.short else 256)
    print(f"noisy input: held-out RMS error {mse_loss(noisy, clean).sqrt():.4f}")
    figure, (curves, pictures) = panels(2)
    shown = {"clean": clean, "noisy": noisy}
    for name, has_equilibrium in (("ReLU", False), ("equilibrium", True)):
        torch.manual_seed(1)
        model = Denoiser(has_equilibrium)

        def loss(model: nn.Module = model) -> Tensor:
            inputs, targets = images(16)
            return mse_loss(model(inputs), targets)

        curves.semilogy(
            fit(model.parameters(), loss, 25 if options.short else 300, 2e-2), label=name
        )
        with torch.no_grad():
            shown[name] = model(noisy)
        print(f"{name}: held-out RMS error {mse_loss(shown[name], clean).sqrt():.4f}")
    curves.set(xlabel="step", ylabel="training loss")
    curves.legend()
    sheet = torch.cat([torch.cat(list(row[:5, 0]), 1) for row in shown.values()])
    pictures.imshow(sheet.numpy(), cmap="gray", vmin=0, vmax=1.2)
    pictures.set(xticks=[], yticks=SIDE * (torch.arange(4) + 0.5), yticklabels=list(shown))
    save(figure, options.out / "conv_equilibrium.png")


if __name__ == "__main__":
    main()
