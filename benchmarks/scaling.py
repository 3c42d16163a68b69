"""torchfspa on its own: size, the backward pass, host synchronisations and memory over time."""

import statistics
from collections.abc import Callable

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfspa as fspa
from torchfspa import problems

from .harness import kilobytes, loss, timed, with_peak_megabytes
from .instances import network, polyhedral_layer, quadratic_constraints


class InnerSteps:
    count = 0

    def __call__(self, state: fspa.State) -> None:
        pass

    def on_inner(self, figures: dict) -> None:
        self.count += 1


def _solver(case: problems.Instance, **options: object) -> Callable[..., fspa.Result]:
    data = dict(slater=case.slater, inner_product=case.inner_product, **options)
    return lambda **more: fspa.solve(case.operator, case.constraint, case.x0, **data, **more)


def _qps(n: int, batch: int, device: str) -> Callable[..., fspa.Result]:
    M, q, A, b = (tensor.to(device) for tensor in polyhedral_layer(n, n, batch))
    return _solver(
        problems.Instance(fspa.Affine(M, q), fspa.Polyhedron(A, b), 0 * q, q.new_zeros(n))
    )


def sizes(device: str) -> None:
    cases = {
        "Max of quadratics, n = 5,000, m = 100": lambda: _solver(
            problems.max_quadratics(device=device)
        ),
        "Max of quadratics, n = 50,000, m = 100": lambda: _solver(
            problems.max_quadratics(50000, device=device)
        ),
        "Max of quadratics, n = 5,000, m = 1,000": lambda: _solver(
            problems.max_quadratics(m=1000, device=device)
        ),
        "Cournot, n = 900": lambda: _solver(problems.cournot(device=device)),
        "Cournot, n = 9,000": lambda: _solver(problems.cournot(600, device=device)),
        "Mixed norm, n = 1,500": lambda: _solver(problems.mixed_norm(device=device)),
        "The l1 example, n = 1,200": lambda: _solver(problems.point_to_set(device=device)),
        "128 shared QPs, n = m = 50": lambda: _qps(50, 128, device),
        "1,280 shared QPs, n = m = 50": lambda: _qps(50, 1280, device),
    }
    print("\n### Size\n\n| Problem | Seconds | Peak MB | Residual |\n| --- | ---: | ---: | ---: |")
    for title, build in cases.items():
        solve = build()
        solve()
        peak, result = with_peak_megabytes(solve)
        seconds = statistics.median(timed(solve)[0] for _ in range(3))
        print(f"| {title} | {seconds:.3f} | {peak:.0f} | {result.residual.max():.0e} |", flush=True)


def meshes(device: str) -> None:
    print("\n### Optimal control\n")
    print(
        "| Mesh | n | Iterations | Newton steps | Seconds | Peak MB | Residual | L2 norm of the "
        "control |"
    )
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |")
    _solver(problems.optimal_control(500, device=device))()
    for name, grading in (("uniform", 1.0), ("graded", 2.0)):
        for n in (1000, 10000, 100000):
            case, steps = problems.optimal_control(n, grading=grading, device=device), InnerSteps()
            solve = _solver(case, callbacks=[steps], time_limit=120, on_failure="ignore")
            seconds, (peak, result) = timed(lambda solve=solve: with_peak_megabytes(solve))
            size = (case.inner_product * result.x.square()).sum().sqrt()
            print(
                f"| {name} | {n:,} | {result.iterations} | {steps.count} | {seconds:.1f} | "
                f"{peak:.0f} "
                f"| {result.residual:.0e} | {size:.5f} |",
                flush=True,
            )


def backward(device: str) -> None:
    """Backward is all that a gradient adds: its set-up during the call, and the backward pass."""
    M, q, A, b = polyhedral_layer(50, 50)
    _, _, factors, a, c = quadratic_constraints()
    large, origin = problems.max_quadratics(device=device), torch.zeros(50, dtype=torch.float64)
    layers = {
        "128 shared QPs": (fspa.FSPALayer(fspa.Affine(M), fspa.Polyhedron(A, b), slater=origin), q),
        "128 with quadratic constraints": (
            fspa.FSPALayer(fspa.Affine(M), fspa.Quadratics(a, c, factor=factors), slater=origin),
            q,
        ),
        "128 with a neural operator": (
            fspa.FSPALayer(network(), fspa.Polyhedron(A, b), slater=origin),
            q,
        ),
        "128 in an l1 ball": (fspa.FSPALayer(fspa.Affine(M), fspa.L1Ball(3.0), slater=origin), q),
        "Max of quadratics, n = 5,000": (
            fspa.FSPALayer(
                lambda x, q: large.operator(x) + q, large.constraint, slater=large.slater
            ),
            large.slater,
        ),
    }
    print(
        "\n### Backward against forward\n\n| Problem | Forward ms | Backward over forward |\n| "
        "--- | ---: | ---: |"
    )
    for title, (layer, context) in layers.items():
        layer, leaf, pairs = layer.to(device), context.to(device, copy=True).requires_grad_(), []
        for _ in range(8):
            with torch.no_grad():
                forward = timed(lambda f=layer, q=leaf: f(torch.zeros_like(q), q))[0]
            pairs.append(
                (
                    forward,
                    timed(lambda f=layer, q=leaf: loss(f(torch.zeros_like(q), q)).backward())[0],
                )
            )
        ratio = statistics.median(both / forward - 1 for forward, both in pairs[1:])
        print(
            f"| {title} | {1e3 * statistics.median(f for f, _ in pairs[1:]):.1f} | {ratio:.2f} |",
            flush=True,
        )


class Synchronisations(TorchDispatchMode):
    """Counts the operations after which the host would have to wait for a GPU."""

    WAITING = (
        "_local_scalar_dense",
        "nonzero",
        "equal",
        "_unique2",
        "masked_select",
        "_linalg_check_errors",
    )
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in self.WAITING
        return func(*args, **(kwargs or {}))


def synchronisations(device: str) -> None:
    small = problems.max_quadratics(15, 5, device=device)
    cases = {
        "128 shared QPs": _qps(50, 128, device),
        "1,280 shared QPs": _qps(50, 1280, device),
        "Max of quadratics, n = 15": _solver(small),
        "Max of quadratics, n = 5,000": _solver(problems.max_quadratics(device=device)),
        "The same at n = 15, CandidateOracle": _solver(
            small, oracle=fspa.CandidateOracle(), nearest=False, tol=1e-6
        ),
        "The same at n = 15, ForwardOracle": _solver(
            small, oracle=fspa.ForwardOracle(), max_iter=100, on_failure="ignore"
        ),
    }
    print("\n### Host synchronisations\n")
    print(
        "| Problem | In the solve | Iterations | Newton steps | For each iteration or step |\n| "
        "--- | ---: | ---: | ---: | ---: |"
    )
    for title, solve in cases.items():
        steps = InnerSteps()
        with Synchronisations() as waits:
            iterations = int(solve(callbacks=[steps]).iterations.max())
        print(
            f"| {title} | {waits.count} | {iterations} | {steps.count} | "
            f"{waits.count / (iterations + steps.count):.0f} |"
        )


def memory(device: str) -> None:
    layer = fspa.FSPALayer(
        fspa.MonotoneNetwork(10, modulus=0.1, context_size=4), fspa.Ball(), warm_start=True
    ).to(device)
    optimiser, marks = torch.optim.Adam(layer.parameters()), []
    for step in range(1, 1001):
        optimiser.zero_grad()
        loss(
            layer(torch.zeros(32, 10, device=device), torch.randn(32, 4, device=device))
        ).backward()
        optimiser.step()
        if step in (100, 500, 1000):
            marks.append(f"{kilobytes('VmRSS') / 1024:.1f} MB after {step:,}")
    print(f"\n### Memory over training steps\n\nResident: {', '.join(marks)}.")
