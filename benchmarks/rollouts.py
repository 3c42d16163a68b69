"""A layer that a simulation calls at every step, with backpropagation through time."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.linalg import solve_banded
from torch import Tensor
from torch.nn.functional import pad

import torchfspa as fspa

from .harness import GUARDS, Race, races
from .instances import draw

Step = Callable[..., Tensor]


def _race(simulate: Callable[[Step], Tensor], ours: Step, loop: Step, *learned: Tensor) -> Race:
    return Race(partial(simulate, ours), {"a loop by hand": partial(simulate, loop)}, learned)


def safety_filter(steps: int) -> Race:
    """32 robots head between two discs. Each disc's barrier bounds the speed towards it."""
    centres = torch.tensor([[0.0, 0.7], [0.0, -0.7]], dtype=torch.float64)
    gain, turn = (1 + 0.1 * draw(2)).requires_grad_(), (0.1 * draw(2, 2, seed=1)).requires_grad_()
    first = 0.3 * draw(32, 2, seed=2) - torch.tensor([2.0, 0.0])

    def rows(position: Tensor) -> tuple[Tensor, Tensor]:
        towards = centres - position[:, None]
        return 2 * towards, gain * (towards.square().sum(-1) - 0.25)

    def barriers(speed: Tensor, position: Tensor) -> Tensor:
        normals, limits = rows(position)
        return (normals * speed[:, None]).sum(-1) - limits

    layer = fspa.FSPALayer(lambda speed, wish: speed - wish, barriers, **GUARDS)

    def ours(wish: Tensor, position: Tensor) -> Tensor:
        return layer(torch.zeros_like(wish), wish, constraint_args=(position,))

    def by_cases(wish: Tensor, position: Tensor) -> Tensor:
        """The multipliers of the two rows: of one alone if that satisfies the other."""
        normals, _ = rows(position)
        gram, excess = normals @ normals.mT, barriers(wish, position)
        alone = excess.relu() / gram.diagonal(dim1=1, dim2=2)
        does = excess.flip(-1) <= gram[:, 0, 1:] * alone
        both = torch.linalg.solve(gram + 1e-14 * torch.eye(2), excess)
        weights = torch.where(does[:, 1:], pad(alone[:, 1:], (1, 0)), both)
        weights = torch.where(does[:, :1], pad(alone[:, :1], (0, 1)), weights)
        return wish - (weights[..., None] * normals).sum(1)

    def simulate(side: Step) -> Tensor:
        path = [first]
        for _ in range(steps):
            wish = torch.tensor([1.0, 0.0]) + (path[-1] @ turn).tanh()
            path.append(path[-1] + 4 / steps * side(wish, path[-1]))
        return torch.stack(path)

    return _race(simulate, ours, by_cases, gain, turn)


def predictive_control(steps: int = 20, horizon: int = 20) -> Race:
    """16 carts with a bounded force. The controller's weights are learned."""
    weights, first = (0.1 + draw(2).sigmoid()).requires_grad_(), 2 * draw(16, 2, seed=1)
    times = 0.2 * torch.arange(1.0, horizon + 1, dtype=torch.float64)
    response = (times - times[:, None] + 0.1).relu() * 0.2  # of each position to each force

    def drift(state: Tensor) -> Tensor:
        return state[:, :1] + state[:, 1:] * times

    def cost(force: Tensor, state: Tensor) -> Tensor:
        positions = drift(state) + force @ response
        return (weights[0] * positions.square() + weights[1] * force.square()).sum(-1)

    layer = fspa.FSPALayer.minimizing(cost, fspa.Box(-1.0, 1.0), **GUARDS)

    def by_pivots(state: Tensor) -> Tensor:
        eye = torch.eye(horizon, dtype=torch.float64)
        matrix = weights[0] * response @ response.T + weights[1] * eye
        slope = weights[0] * drift(state) @ response.T
        side = torch.zeros_like(slope)
        for count in range(1000):
            is_held = side != 0
            force = torch.linalg.solve(
                eye.where(is_held[..., None], matrix), side.where(is_held, -slope)
            )
            is_wrong = (force.abs() > 1 + 1e-12) | (side * (force @ matrix + slope) > 0)
            if not is_wrong.any():
                return force
            is_wrong &= (is_wrong.cumsum(-1) == 1) | (count < 10)  # Murty's rule cannot cycle
            side = (force.detach().sign() * ~is_held).where(is_wrong, side)
        raise RuntimeError("The pivots did not end.")

    def simulate(side: Step) -> Tensor:
        states = [first]
        for _ in range(steps):
            (position, speed), force = states[-1].unbind(-1), side(states[-1])[:, 0]
            states.append(
                torch.stack([position + 0.2 * speed + 0.02 * force, speed + 0.2 * force], -1)
            )
        return torch.stack(states)

    return _race(
        simulate, lambda state: layer(state.new_zeros(16, horizon), state), by_pivots, weights
    )


def american_option(steps: int = 50, n: int = 100) -> Race:
    """Implicit steps of a diffusion that stays above a payoff. Its local rate is learned."""
    payoff = (1 - torch.linspace(-1, 1, n, dtype=torch.float64).exp()).relu() - 1e-3
    rate = (2 + 0.3 * draw(n).tanh()).requires_grad_()

    def operator(value: Tensor, later: Tensor) -> Tensor:
        return 1.002 * value - rate * pad(value, (1, 1)).diff(n=2) - later

    layer = fspa.FSPALayer(operator, lambda value: payoff - value, **GUARDS)

    def by_policies(later: Tensor) -> Tensor:
        spread, is_free = rate.detach().numpy(), (later > payoff).numpy()
        for _ in range(n):
            side, middle = -spread * is_free, np.where(is_free, 1.002 + 2 * spread, 1)
            right = np.where(is_free, later.detach().numpy(), payoff.numpy())
            bands = np.stack([np.roll(side, 1), middle, np.roll(side, -1)])
            value = torch.from_numpy(solve_banded((1, 1), bands, right, check_finite=False))
            force = -operator(value, later)
            is_free, was_free = (value + force > payoff).numpy(), is_free
            if (is_free == was_free).all():
                break

        def adjoint(seed: Tensor) -> Tensor:
            transposed = np.stack([side, middle, side])
            return torch.from_numpy(solve_banded((1, 1), transposed, seed.numpy()) * is_free)

        force.register_hook(adjoint)
        return value + (force - force.detach())

    def simulate(side: Step) -> Tensor:
        value = payoff
        for _ in range(steps):
            value = side(value)
        return value

    return _race(simulate, lambda later: layer(later.detach(), later), by_policies, rate)


def logit_game(steps: int = 10, moves: int = 10) -> Race:
    """64 zero-sum games, each round's payoffs shifted by the play of the last."""
    base = (1.5 * draw(64, moves, moves)).requires_grad_()

    def operator(mix: Tensor, payoffs: Tensor) -> Tensor:
        rows, columns = mix[..., None].chunk(2, 1)
        return torch.cat([payoffs @ columns, -payoffs.mT @ rows], 1)[..., 0] + mix.log()

    layer = fspa.FSPALayer(operator, fspa.Simplex([moves, moves]), **GUARDS)

    def by_newton(payoffs: Tensor) -> Tensor:
        """On the logits, with steps of bounded length. The last one carries the gradient."""
        zero = torch.zeros_like(payoffs)
        skew = torch.cat([torch.cat([zero, payoffs], 2), torch.cat([-payoffs.mT, zero], 2)], 1)
        logits = payoffs.new_zeros(64, 2 * moves)

        def mixes(logits: Tensor) -> Tensor:
            return logits.view(64, 2, moves).softmax(-1)

        for _ in range(100):
            mix = mixes(logits)
            residual = logits + (skew @ mix.view(64, -1, 1))[..., 0]
            blocks = skew.detach().view(64, -1, 2, moves)
            slopes = (blocks - (blocks * mix[:, None]).sum(-1, True)) * mix[:, None]
            step = torch.linalg.solve(torch.eye(2 * moves) + slopes.flatten(2), residual)
            if residual.abs().max() < 1e-9:
                return mixes(logits - step).flatten(1)
            logits = logits - step.detach() / step.detach().abs().amax(-1, True).clamp(min=1)
        raise RuntimeError("Newton's method did not converge.")

    def simulate(side: Step) -> Tensor:
        mix = base.new_zeros(64, 2 * moves)
        for _ in range(steps):
            mix = side(base + mix[:, :moves, None] * mix[:, None, moves:])
        return mix

    start = torch.full((64, 2 * moves), 1 / moves, dtype=torch.float64)
    return _race(simulate, partial(layer, start), by_newton, base)


def main(options: argparse.Namespace) -> bool:
    builders = {
        "Safety filter, 32 robots, 20 steps": partial(safety_filter, 20),
        "The same, 200 steps": partial(safety_filter, 200),
        "Predictive control, 16 of n = 20, 20 steps": predictive_control,
        "American option, n = 100, 50 steps": american_option,
        "Logit games, 64 of n = 20, 10 steps": logit_game,
    }
    return races("Rollouts", builders, options)
