"""A nonlinear Cournot market with shared capacity, used by several examples."""

import torch
from torch import Tensor

import torchfspa as fspa

FIRMS, MARKETS = 4, 3
N = FIRMS * MARKETS
_draws = torch.rand(
    2 * FIRMS + 2 * FIRMS, MARKETS, generator=torch.Generator().manual_seed(0)
).double()
COST, CURVATURE = 0.5 + _draws[:FIRMS], 0.3 + 0.5 * _draws[FIRMS : 2 * FIRMS]
USAGE = (0.3 + _draws[2 * FIRMS :]).reshape(2, N)  # of two shared resources, by each unit made
CAPACITY = torch.tensor([6.0, 6.5], dtype=torch.float64)


def marginal_loss(x: Tensor, demand: Tensor) -> Tensor:
    """Marginal cost less marginal revenue, at the price demand - Q / 2 in each market."""
    output = x.unflatten(-1, (FIRMS, MARKETS))
    price = demand[..., None, :] - output.sum(-2, keepdim=True) / 2
    return (COST + CURVATURE * (output + output**3) - price + output / 2).flatten(-2)


def limits() -> list[torch.nn.Module]:
    return [fspa.Box(lower=0.0), fspa.Polyhedron(USAGE, CAPACITY)]


def layer(operator: object, **options: object) -> fspa.FSPALayer:
    return fspa.FSPALayer(operator, limits(), **options)


def origin(demand: Tensor) -> Tensor:
    return demand.new_zeros(len(demand), N)


def demands(count: int, seed: int, low: float = 1.0, high: float = 5.0) -> Tensor:
    draws = torch.rand(
        count, MARKETS, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    return low + (high - low) * draws


def violation(x: Tensor) -> Tensor:
    # On a bound the piece is -0.0, which the clamp keeps and a report would print as "-0".
    return torch.cat([limit(x) for limit in limits()], -1).amax(-1).clamp(min=0).abs()
