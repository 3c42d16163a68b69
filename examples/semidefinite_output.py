"""A network predicts a correlation matrix from market conditions, and each output is a valid one.

The true matrices have rank two, so they lie on the boundary of the semidefinite cone, and a plain
network's errors take it outside. Both networks see only sample covariances of 50 draws.
"""

import torch
from common import arguments, fit, mlp, panels, save
from torch import Tensor

import torchfspa as fspa

N, INPUTS, DRAWS = 6, 3, 50


def nearest_correlation(G: Tensor) -> Tensor:
    return fspa.project(
        G, fspa.PSDCone(), equality=lambda X: X.diagonal(0, -2, -1) - 1, batch_dims=1
    ).x


def symmetric(outputs: Tensor) -> Tensor:
    """With a unit diagonal, so that only definiteness is left to get wrong."""
    above = outputs.unflatten(-1, (N, N)).triu(1)
    return above + above.mT + torch.eye(N)


def main() -> None:
    options = arguments("semidefinite_output", __doc__)
    torch.manual_seed(0)
    slopes, offsets = 0.4 * torch.randn(INPUTS, N).double(), 3 * torch.rand(N).double()

    def loadings(conditions: Tensor) -> Tensor:
        angles = conditions @ slopes + offsets
        return torch.stack([angles.cos(), angles.sin()], -1)

    test = torch.randn(32 if options.short else 500, INPUTS).double()
    truth = loadings(test) @ loadings(test).mT
    figure, (curves, spectra) = panels(2)
    for name, finish in (("PSDCone", nearest_correlation), ("plain", lambda G: G)):
        torch.manual_seed(1)
        net = mlp(INPUTS, N * N, width=64)

        def loss(net: torch.nn.Module = net, finish=finish) -> Tensor:
            conditions = torch.randn(32, INPUTS).double()
            returns = loadings(conditions) @ torch.randn(32, 2, DRAWS).double()
            return (
                (finish(symmetric(net(conditions))) - returns @ returns.mT / DRAWS).square().mean()
            )

        curves.semilogy(fit(net.parameters(), loss, 20 if options.short else 300, 1e-2), label=name)
        with torch.no_grad():
            X = finish(symmetric(net(test)))
        least = torch.linalg.eigvalsh(X)[:, 0]
        print(
            f"{name}: held-out RMS error {(X - truth).square().mean().sqrt():.4f}, least "
            f"eigenvalue {least.min():.2g}, indefinite {(least < -1e-8).double().mean():.0%}"
        )
        spectra.plot(least.sort().values, label=name)
    curves.set(xlabel="step", ylabel="training loss")
    spectra.set(xlabel="test inputs, sorted", ylabel="least eigenvalue")
    spectra.legend()
    save(figure, options.out / "semidefinite_output.png")


if __name__ == "__main__":
    main()
