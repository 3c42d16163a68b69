"""A neural operator in a layer, forward and backward to its input and its weights."""

import copy
import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torchdeq import get_deq

import torchfspa as fspa

from .harness import ACCURACY, Answer, Row, Side, differentiated, errors
from .instances import network, polyhedral_layer
from .quadratic_programs import peer_layers
from .reference import by_extragradient, by_linearisation, refined, stacked

N = 50


def _reference(net: torch.nn.Module, q: Tensor, A: Tensor, b: Tensor) -> Answer:
    frozen = copy.deepcopy(net).requires_grad_(False)
    pairs = zip(q, by_linearisation(lambda x: frozen(x, q), A, b), strict=True)
    return stacked(
        [refined(lambda x, qi=qi: frozen(x, qi), lambda x: A @ x - b, start) for qi, start in pairs]
    )


def _ours(net: torch.nn.Module, constraint: torch.nn.Module, q: Tensor, device: str) -> Side:
    layer = copy.deepcopy(fspa.FSPALayer(net, constraint, slater=q.new_zeros(N))).to(device)
    leaf = q.to(device, copy=True).requires_grad_()
    return Side(
        "torchfspa",
        differentiated(lambda: layer(torch.zeros_like(leaf), leaf), leaf, *layer.parameters()),
    )


def _fewest_steps(advance: Callable[[Tensor], Tensor], solution: Tensor, most: int) -> int:
    x = torch.zeros_like(solution)
    with torch.no_grad():
        for count in range(1, most):
            x = advance(x)
            distance = errors((x, None), (solution, None))[0]
            if distance < ACCURACY:
                return count
            if count == 60 and distance > 0.1:
                break
    return most


def polyhedron(device: str) -> Iterator[Row]:
    net, (_, q, A, b) = network(), polyhedral_layer(N, N)
    identity, projection = (
        torch.eye(N, dtype=torch.float64),
        peer_layers(N, N)[0]["Moreau, active set"],
    )
    leaf = q.clone().requires_grad_()

    def unrolled(x: Tensor, step: float, count: int) -> Tensor:
        return by_extragradient(
            lambda z: net(z, leaf), lambda z: projection(identity, -z, A, b), x, step, count
        )

    reference = _reference(net, q, A, b)
    counts = {
        step: _fewest_steps(lambda x, s=step: unrolled(x, s, 1), reference[0], 1000)
        for step in (0.15,)
    }
    step = min(counts, key=counts.get)
    run = differentiated(
        lambda: unrolled(torch.zeros_like(q), step, counts[step]), leaf, *net.parameters()
    )
    peer = Side(f"extragradient around Moreau, {counts[step]} steps of {step}", run)
    ours = _ours(net, fspa.Polyhedron(A, b), q, device)
    yield Row(
        "A neural operator over a polyhedron, n = m = 50",
        "20 times",
        ours,
        [[peer]],
        reference,
        once=True,
    )


def box(device: str) -> Iterator[Row]:
    net, q, constraint = network(), polyhedral_layer(N, N)[1], fspa.Box(-0.5, 0.5)
    leaf = q.clone().requires_grad_()

    def peer(step: float, tol: float) -> Side:
        deq = get_deq(
            f_solver="anderson",
            b_solver="anderson",
            ift=True,
            f_max_iter=500,
            b_max_iter=500,
            f_tol=tol,
            b_tol=1e-6,
        )

        def solve() -> Tensor:
            return deq(lambda x: (x - step * net(x, leaf)).clamp(-0.5, 0.5), torch.zeros_like(q))[
                0
            ][-1]

        return Side(
            f"torchdeq, Anderson, step {step}, {tol:g}",
            differentiated(solve, leaf, *net.parameters()),
        )

    peers = [peer(step, tol) for step in (0.2, 0.3, 0.4) for tol in (3e-7, 1e-7)]
    reference = _reference(net, q, constraint.dense_jacobian(q[0]), q.new_full((2 * N,), 0.5))
    yield Row(
        "A neural operator over a box, n = 50",
        "as fast",
        _ours(net, constraint, q, device),
        [peers],
        reference,
    )


def warm_start(device: str) -> Iterator[Row]:
    """Full-batch training with Adam at its default rate. Both sides repeat the same steps."""
    net, (_, q, A, b) = network(), polyhedral_layer(N, N)

    def trainer(name: str, warm: bool) -> Side:
        layer = copy.deepcopy(
            fspa.FSPALayer(net, fspa.Polyhedron(A, b), slater=q.new_zeros(N), warm_start=warm)
        ).to(device)
        leaf = q.to(device, copy=True).requires_grad_()
        step = differentiated(
            lambda: layer(torch.zeros_like(leaf), leaf), leaf, *layer.parameters()
        )
        turns = itertools.cycle(states)

        def run() -> Answer:
            state, reference = next(turns)
            layer.operator.load_state_dict(state)
            x, gradient = step()
            # The weights alternate, so each answer is restated as its distance from its reference.
            return x.cpu() - reference[0] + states[0][1][0], gradient.cpu() - reference[1] + states[
                0
            ][1][1]

        return Side(name, run)

    trained, states = copy.deepcopy(net), []
    # The context's weights stay fixed: the reference gradient is for a vector added to T.
    optimiser = torch.optim.Adam([trained.features, trained.skew, trained.offset.bias])
    layer = fspa.FSPALayer(trained, fspa.Polyhedron(A, b))
    for index in range(22):
        if index >= 20:
            states.append((copy.deepcopy(trained.state_dict()), _reference(trained, q, A, b)))
        optimiser.zero_grad()
        (layer(torch.zeros_like(q), q) - 0.3 * q.roll(1, 0)).square().mean().backward()
        optimiser.step()
    sides = trainer("torchfspa, warm", True), trainer("torchfspa, cold", False)
    yield Row("A training step with a warm start", "2 times", sides[0], [[sides[1]]], states[0][1])
