"""Learn three walkers' costs from noisy observations of their paths.

Each walker chooses its velocities, within limits. It pays for effort, for its distance from its
goal, and for its distance from the next walker, whom it follows. Following is not mutual, so no
single objective has these paths as its minimum.
"""

from collections.abc import Callable

import torch
from common import arguments, panels, save
from torch import Tensor

import torchfspa as fspa

PLAYERS, STEPS, NOISE = 3, 10, 0.05
# For each walker, the weights of its goal and of following.
TRUTH = torch.tensor([[1.0, 0.2], [0.4, 0.8], [0.7, 0.5]], dtype=torch.float64)


def paths(x: Tensor, starts: Tensor) -> Tensor:
    """The positions, as (scenes, players, steps, 2)."""
    return starts + 0.3 * x.unflatten(-1, (PLAYERS, STEPS, 2)).cumsum(-2)


def cost_of(i: int) -> Callable[..., Tensor]:
    def cost(x: Tensor, starts: Tensor, goals: Tensor, weights: Tensor) -> Tensor:
        at = paths(x, starts)
        own, leader = at[..., i, :, :], at[..., (i + 1) % PLAYERS, :, :]
        misses = weights[i, 0] * (own - goals[:, i]).square()
        misses = misses + weights[i, 1] * (own - leader).square()
        return x.chunk(PLAYERS, -1)[i].square().sum(-1) + misses.sum((-1, -2))

    return cost


GAME = fspa.Game([cost_of(i) for i in range(PLAYERS)], sizes=[2 * STEPS] * PLAYERS)
LAYER = fspa.FSPALayer(GAME, fspa.Box(-1.5, 1.5))


def equilibrium(starts: Tensor, goals: Tensor, weights: Tensor) -> Tensor:
    return LAYER(starts.new_zeros(len(starts), PLAYERS * STEPS * 2), starts, goals, weights)


def main() -> None:
    options = arguments("trajectory_game", __doc__)
    torch.manual_seed(0)
    seen, unseen = (2 * torch.randn(2, count, PLAYERS, 1, 2).double() for count in (8, 100))

    def predict(scenes: Tensor, weights: Tensor) -> Tensor:
        return paths(equilibrium(*scenes, weights), scenes[0])

    observed = predict(seen, TRUTH)
    observed = observed + NOISE * torch.randn_like(observed)
    guess = torch.full_like(TRUTH, 0.5)
    logs, history = guess.log().requires_grad_(), []
    # The two weights of a walker nearly trade off, which L-BFGS handles far better than Adam.
    steps = 20 if options.short else 50
    optimiser = torch.optim.LBFGS([logs], max_iter=steps, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        history.append(logs.detach().exp().flatten())
        optimiser.zero_grad()
        value = (predict(seen, logs.exp()) - observed).square().mean()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    learned = logs.detach().exp()
    for name, weights in (("first guess", guess), ("learned", learned)):
        error = (predict(unseen, weights) - predict(unseen, TRUTH)).square().mean().sqrt()
        worst = (weights - TRUTH).abs().max()
        print(f"{name}: worst weight error {worst:.4f}, held-out RMS path error {error:.4f}")

    figure, (left, right) = panels(2)
    for i, trace in enumerate(torch.stack(history).T):
        left.plot(trace, color=f"C{i // 2}", linestyle=("-", "--")[i % 2])
        left.axhline(TRUTH.flatten()[i], color="gray", linewidth=0.5)
    left.set(
        xlabel="solve", ylabel="weight", title="Goal (solid), following (dashed), truth (grey)"
    )
    first, last = predict(seen, guess)[0], predict(seen, learned)[0]
    for i in range(PLAYERS):
        right.plot(*observed[0, i].T, f"C{i}.", *first[i].T, f"C{i}:", *last[i].T, f"C{i}-")
    right.legend(["observed", "first guess", "learned"])
    right.set(title="One scene")
    save(figure, options.out / "trajectory_game.png")


if __name__ == "__main__":
    main()
