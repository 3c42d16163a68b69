"""Learn a market's operator from observed equilibria, beside an MLP that predicts them directly."""

import market
import torch
from common import arguments, mlp, panels, save
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa


class EquilibriumModel(nn.Module):
    def __init__(self, **options: object) -> None:
        super().__init__()
        net = fspa.MonotoneNetwork(
            market.N, hidden=24, depth=0, modulus=0.5, context_size=market.MARKETS
        )
        with torch.no_grad():  # start inside the set, where every output has a gradient
            for parameter in net.parameters():
                parameter.mul_(0.3)
            net.offset.bias.fill_(-0.4)
        self.layer = market.layer(net.double(), **options)

    def forward(self, demand: Tensor) -> Tensor:
        return self.layer(market.origin(demand), demand - 3)


def observations(count: int, seed: int, high: float = 5.0) -> tuple[Tensor, Tensor]:
    demand = market.demands(count, seed, high=high)
    return demand, market.layer(market.marginal_loss)(market.origin(demand), demand)


def train(
    model: nn.Module,
    data: tuple[Tensor, Tensor],
    steps: int,
    rate: float,
    writer: SummaryWriter | None,
    tag: str,
) -> list[float]:
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule, losses = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), []
    for step in range(steps):
        optimiser.zero_grad()
        loss = (model(data[0]) - data[1]).square().mean()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if writer is not None:
            writer.add_scalar(f"loss/{tag}", losses[-1], step)
    return losses


@torch.no_grad()
def report(name: str, model: nn.Module) -> Tensor:
    """Prints held-out results, and returns the violations on the wider test set."""
    for label, high in (("held out", 5.0), ("higher demand", 7.0)):
        demand, truth = observations(500, seed=2, high=high)
        x = model(demand)
        error, violation = (x - truth).square().mean().sqrt(), market.violation(x)
        print(
            f"{name}, {label}: RMS error {error:.4f}, worst violation {violation.max():.2g}, "
            f"infeasible {(violation > 0).double().mean():.0%}"
        )
    return violation


def main() -> None:
    options = arguments("inverse_game", __doc__)
    torch.manual_seed(0)
    data, steps = observations(64, seed=1), 20 if options.short else 1200
    figure, (curves, violations) = panels(2)
    with SummaryWriter(options.out) as writer, fspa.TensorBoardLogger(writer) as logger:
        runs = {
            "FSPA layer": (EquilibriumModel(warm_start=True, callbacks=[logger]), steps, 2e-2),
            "MLP": (mlp(market.MARKETS, market.N), 5 * steps, 5e-3),
        }
        for name, (model, count, rate) in runs.items():
            curves.loglog(
                range(1, count + 1), train(model, data, count, rate, writer, name), label=name
            )
            violations.plot(report(name, model).sort().values, label=name)
    curves.set(xlabel="step", ylabel="training loss")
    violations.set(xlabel="test markets with higher demand, sorted", ylabel="constraint violation")
    curves.legend()
    save(figure, options.out / "inverse_game.png")


if __name__ == "__main__":
    main()
