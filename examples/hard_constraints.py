"""An output layer that keeps 60 convex quadratics satisfied, beside a penalty-trained network.

Both networks learn, without labels, to minimise a nonconvex cost that depends on their input.
"""

import torch
from common import arguments, mlp, panels, save
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa

N, PIECES, INPUTS = 10, 60, 6


def main() -> None:
    options = arguments("hard_constraints", __doc__)
    torch.manual_seed(0)
    a, factor = (
        torch.randn(PIECES, N).double() / N**0.5,
        torch.randn(PIECES, 3, N).double() / N**0.5,
    )
    constraint = fspa.Quadratics(a, -torch.ones(PIECES).double(), factor=factor)
    prices, test = torch.randn(INPUTS, N).double() / INPUTS**0.5, torch.randn(1000, INPUTS).double()

    def cost(x: Tensor, inputs: Tensor) -> Tensor:
        return (x.square() / 2 + 2 * (inputs @ prices) * x.sin()).sum(-1).mean()

    figure, (curves, violations) = panels(2)
    with SummaryWriter(options.out) as writer, fspa.TensorBoardLogger(writer) as logger:

        def projected(target: Tensor) -> Tensor:
            return fspa.project(target, constraint, callbacks=[logger]).x

        steps = 10 if options.short else 400
        runs = {
            "FSPA layer": (projected, 0.0, steps),
            "penalty 1": (lambda x: x, 1.0, 5 * steps),
            "penalty 10": (lambda x: x, 10.0, 5 * steps),
        }
        for name, (finish, penalty, count) in runs.items():
            net, curve = mlp(INPUTS, N), []
            optimiser = torch.optim.Adam(net.parameters(), 3e-3)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, count)
            for step in range(count):
                inputs = torch.randn(64, INPUTS).double()
                x = finish(net(inputs))
                loss = cost(x, inputs) + penalty * constraint(x).relu().sum(-1).mean()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                schedule.step()
                curve.append(loss.item())
                writer.add_scalar(f"loss/{name}", curve[-1], step)
            with torch.no_grad():
                x = finish(net(test))
                violation = constraint(x).amax(-1).clamp(min=0).abs()
            print(
                f"{name}: held-out cost {cost(x, test):.3f}, worst violation "
                f"{violation.max():.2g}, infeasible {(violation > 0).double().mean():.1%}"
            )
            curves.semilogx(range(1, count + 1), curve, label=name, linewidth=0.6)
            violations.plot(violation.sort().values, label=name)
    curves.set(xlabel="step", ylabel="training loss")
    violations.set(xlabel="test inputs, sorted", ylabel="constraint violation")
    violations.legend()
    save(figure, options.out / "hard_constraints.png")


if __name__ == "__main__":
    main()
