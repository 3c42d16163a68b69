"""`CandidateOracle` against extragradient with exact projections, from operator values alone.

The baseline is given the Lipschitz constant, and is stopped as soon as it is as near to the
solution as our answer, or within 1e-9. Our side has neither. The point-to-set family is out, since
extragradient needs a continuous operator.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchfspa as fspa
from torchfspa import problems

from . import by_hand
from .harness import GUARDS, distance, table, timed
from .instances import draw

BASELINE_SECONDS, OUR_SECONDS = 10, 20
FINEST = 1e-9  # the reference and the projections are not much better


def _lipschitz(case: problems.Instance) -> float:
    """By power iteration. Every family's operator is affine."""
    offset, transposed = torch.func.vjp(case.operator, torch.zeros_like(case.x0))
    v = draw(len(offset))
    for _ in range(100):
        (v,) = transposed(case.operator(v / v.norm()) - offset)
    return float(v.norm().sqrt())


def _extragradient(
    case: problems.Instance, project: by_hand.Map, step: float, is_done: Callable[[Tensor], bool]
) -> tuple[Tensor, int]:
    x, evaluations, end = case.x0, 0, time.perf_counter() + BASELINE_SECONDS
    while not is_done(x) and time.perf_counter() < end:
        x = project(x - step * case.operator(project(x - step * case.operator(x))))
        evaluations += 2
    return x, evaluations


def _row(case: problems.Instance, projection: Callable[..., by_hand.Map]) -> list[str]:
    solve = partial(fspa.solve, constraint=case.constraint, x0=case.x0)
    solution = solve(case.operator, tol=1e-10, **GUARDS).x
    ours = partial(
        solve, torch.no_grad()(case.operator), oracle=fspa.CandidateOracle(), on_failure="ignore"
    )
    ours(max_iter=2, time_limit=2)  # loads the code that a first call would
    seconds, result = timed(lambda: ours(time_limit=OUR_SECONDS))
    error, status = distance(result.x, solution), fspa.Status(int(result.status))
    wanted = max(error, FINEST) if result.converged else 1e-8

    def is_done(x: Tensor) -> bool:
        return distance(x, solution) <= wanted

    step = 0.7 / _lipschitz(case)
    its_seconds, (x, count) = timed(lambda: _extragradient(case, projection(case), step, is_done))
    return [
        f"{result.evaluations:,}",
        f"{seconds:.2f}" + f" ({status.name})" * (not result.converged),
        f"{error:.0e}",
        f"{count:,}",
        f"{its_seconds:.2f}" + " (capped)" * (not is_done(x)),
        f"{distance(x, solution):.0e}",
    ]


def main(options: argparse.Namespace) -> bool:
    families = {
        "Max of quadratics, n = 15": (problems.max_quadratics(15, 5), by_hand.onto_quadratics),
        "Max of quadratics, n = 5,000": (problems.max_quadratics(), by_hand.onto_quadratics),
        "Optimal control, n = 10,000": (problems.optimal_control(), by_hand.onto_bounded_states),
        "Mixed norm, n = 1,500": (problems.mixed_norm(), by_hand.onto_mixed_norm),
        "Cournot, n = 900": (problems.cournot(), by_hand.onto_capacities),
    }
    columns = ["Problem", "Our evaluations", "Seconds", "Error"]
    columns += ["Extragradient's evaluations", "Seconds", "Error"]
    rows = {title: partial(_row, *family) for title, family in families.items()}
    return table("Operator values only", columns, rows, options)
