"""Learn a toll on each firm and market by descending through the equilibrium.

The regulator wants surplus, less the damage from emissions, which differ between plants.
"""

import market
import torch
from common import arguments, panels, save
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa

DAMAGE = torch.linspace(0, 2, market.N, dtype=torch.float64)


def welfare(x: Tensor, demand: Tensor) -> Tensor:
    output = x.unflatten(-1, (market.FIRMS, market.MARKETS))
    total = output.sum(-2)
    cost = market.COST * output + market.CURVATURE * (output**2 / 2 + output**4 / 4)
    return ((demand * total - total**2 / 4).sum(-1) - cost.sum((-1, -2)) - x @ DAMAGE).mean()


def tolled(x: Tensor, demand: Tensor, tolls: Tensor) -> Tensor:
    return market.marginal_loss(x, demand) + tolls


def main() -> None:
    options = arguments("market_design", __doc__)
    train, test = market.demands(64, seed=1), market.demands(500, seed=2)
    tolls, curve = torch.zeros(market.N, dtype=torch.float64, requires_grad=True), []
    optimiser = torch.optim.Adam([tolls], 0.03)
    with SummaryWriter(options.out) as writer, fspa.TensorBoardLogger(writer) as logger:
        layer = market.layer(tolled, warm_start=True, callbacks=[logger])
        for step in range(25 if options.short else 200):
            optimiser.zero_grad()
            value = welfare(layer(market.origin(train), train, tolls), train)
            (-value).backward()
            optimiser.step()
            curve.append(value.item())
            writer.add_scalar("welfare", curve[-1], step)

    def outcome(demand: Tensor, tolls: Tensor | float) -> float:
        return float(welfare(market.layer(tolled)(market.origin(demand), demand, tolls), demand))

    uniform = max(torch.linspace(0, 1.5, 7).tolist(), key=lambda toll: outcome(train, toll))
    designs = {
        "no toll": 0.0,
        "best uniform toll": uniform,
        "toll equal to damage": DAMAGE,
        "learned tolls": tolls.detach(),
    }
    results = {name: outcome(test, design) for name, design in designs.items()}
    for name, value in results.items():
        print(f"{name}: held-out welfare {value:.3f}")
    figure, (left, right) = panels(2)
    left.plot(curve)
    left.set(xlabel="step", ylabel="welfare in training")
    right.barh(list(results), list(results.values()))
    right.set(xlabel="held-out welfare")
    save(figure, options.out / "market_design.png")


if __name__ == "__main__":
    main()
