"""Kuhn poker in sequence form. Its value is -1/18, and the first player has many optimal plans."""

import itertools

import torch
from common import arguments, panels, save
from torch import Tensor

import torchfspa as fspa

CARDS = ("jack", "queen", "king")
# Each player has four sequences for each card.
CHECK, BET, CHECK_FOLD, CHECK_CALL = range(4)
CHECK_BACK, RAISE, FOLD, CALL = range(4)


def game() -> tuple[Tensor, Tensor, Tensor]:
    """The first player's payoffs, and the equalities that make both plans valid."""
    payoff = torch.zeros(3, 4, 3, 4, dtype=torch.float64)
    for mine, theirs in itertools.permutations(range(3), 2):
        sign = 1 if mine > theirs else -1
        endings = {
            (CHECK, CHECK_BACK): sign,
            (CHECK_FOLD, RAISE): -1,
            (CHECK_CALL, RAISE): 2 * sign,
            (BET, FOLD): 1,
            (BET, CALL): 2 * sign,
        }
        for (first, second), winnings in endings.items():
            payoff[mine, first, theirs, second] = winnings / 6
    first_rows, second_rows = torch.tensor(
        [[[1, 1, 0, 0], [-1, 0, 1, 1]], [[1, 1, 0, 0], [0, 0, 1, 1]]]
    )
    rows = torch.block_diag(*[first_rows] * 3, *[second_rows] * 3)
    return payoff.view(12, 12), rows, torch.tensor([1, 0] * 3 + [1, 1] * 3)


def main() -> None:
    options = arguments("kuhn_poker", __doc__)
    payoff, rows, totals = game()

    def winnings(z: Tensor) -> Tensor:
        return (z[..., :12] @ payoff * z[..., 12:]).sum(-1)

    operator = fspa.Game([lambda z: -winnings(z), winnings], sizes=[12, 12])

    # Each start leans more towards betting, and gets the equilibrium nearest to it.
    leanings = torch.linspace(-2, 2, 5 if options.short else 41, dtype=torch.float64)
    x0 = leanings[:, None] * (torch.arange(24) % 4 == BET)
    result = fspa.solve(operator, fspa.Box(lower=0.0), x0, equality=(rows, totals))
    values = winnings(result.x)
    print(
        f"{result}\nValue: {values.mean():.9f}, at most {(values + 1 / 18).abs().max():.0e} from "
        "-1/18"
    )
    figure, (axis,) = panels(1)
    for card, bets in zip(CARDS, result.x[:, BET:12:4].T, strict=True):
        axis.plot(leanings, bets, label=card)
    axis.set(xlabel="the start's leaning towards a bet", ylabel="chance of an opening bet")
    axis.legend()
    save(figure, options.out / "kuhn_poker.png")


if __name__ == "__main__":
    main()
