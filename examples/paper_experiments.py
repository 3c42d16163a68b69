"""Rerun the three tables and the figures of Diaz Millan's paper, on our instances.

Each row adds the distance to the solution. That solution is zero for the l1 example. For the others
it is a solve at tol=1e-11, whose strong-monotonicity certificate is printed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from common import arguments, panels, save
from scipy.optimize import minimize
from torch import Tensor

import torchfspa as fspa
from torchfspa import baselines, problems, sources

DEFAULT, CANDIDATES, PROJECTED = "torchfspa's default", "Candidates", "Projected candidates"
PAPER, RELAXED, RETUNED = "The paper's FSPA", "Relaxed EG", "Relaxed EG, retuned"
OURS = (DEFAULT, CANDIDATES, PROJECTED)
METHODS = {
    DEFAULT: fspa.solve,
    CANDIDATES: partial(fspa.solve, oracle=fspa.CandidateOracle()),
    PROJECTED: partial(fspa.solve, oracle=fspa.CandidateOracle([sources.ProjectedSteps()])),
    PAPER: partial(fspa.solve, oracle=fspa.ForwardOracle()),
    RELAXED: baselines.relaxed_extragradient,
    RETUNED: partial(baselines.relaxed_extragradient, alpha0=0.02, beta=1.0),
}


@dataclass
class Run:
    method: str
    evaluations: int
    status: str
    traces: dict[str, list[float]]

    def row(self, k: int | None = None) -> str:
        k = min(k or 10**9, len(self.traces["step"]))
        figures = " | ".join(f"{trace[k - 1]:.1e}" for trace in self.traces.values())
        return f"{self.method} | {k} | {figures}"


def pieces(case: problems.Instance, x: Tensor) -> Tensor:
    members = case.constraint if isinstance(case.constraint, list) else [case.constraint]
    return torch.cat([member(x) for member in members], -1)


def run(name: str, method: Callable, case: problems.Instance, solution: Tensor, budget: int) -> Run:
    traces = {"violation": [], "step": [], "distance": []}

    def watch(state: fspa.State) -> None:
        # The paper reports its iterate. Our own oracles' answer is their feasible point.
        x = state.y if name in OURS else state.x
        traces["violation"].append(max(0.0, float(pieces(case, x).max())))
        traces["step"].append(float(state.step))
        traces["distance"].append(float((x - solution).norm() / solution.norm().clamp(min=1)))

    # A run that is cut short says TIME_LIMIT in its row.
    limits = {"max_iter": budget, "patience": budget + 1, "time_limit": max(20, budget / 40)}
    if name in (DEFAULT, CANDIDATES):
        limits = {"time_limit": 60}
    elif name == PROJECTED:
        limits["max_iter"] = min(budget, 80)
    result = method(
        case.operator,
        case.constraint,
        case.x0,
        slater=case.slater,
        callbacks=[watch],
        on_failure="ignore",
        **limits,
    )
    done = Run(name, result.evaluations, fspa.Status(int(result.status)).name, traces)
    print(f"  {name}: {done.status}", flush=True)
    return done


def slsqp_projection(case: problems.Instance, point: Tensor) -> Tensor:
    target, inside = (
        point.numpy(),
        {"type": "ineq", "fun": lambda x: -pieces(case, torch.as_tensor(x)).numpy()},
    )
    found = minimize(
        lambda x: ((x - target) ** 2).sum() / 2,
        target,
        jac=lambda x: x - target,
        constraints=inside,
        method="SLSQP",
        tol=1e-14,
    )
    return torch.as_tensor(found.x)


def solution_of(title: str, case: problems.Instance, modulus: float) -> Tensor:
    if case.solution is not None:
        return case.solution
    result = fspa.solve(
        case.operator, case.constraint, case.x0, slater=case.slater, tol=1e-11, modulus=modulus
    )
    print(
        f"{title}: the reference is certified to within "
        f"{result.distance_bound / result.x.norm().clamp(min=1):.0e}"
    )
    return result.x


def plot(axes: list, title: str, runs: list[Run]) -> None:
    for axis, figure in zip(axes, ("violation", "step", "distance"), strict=True):
        for one in runs:
            trace = [max(value, 1e-16) for value in one.traces[figure]]
            axis.loglog(
                range(1, len(trace) + 1),
                trace,
                ".-" if one.method in (DEFAULT, CANDIDATES) else "-",
                color=f"C{[*METHODS, one.method].index(one.method)}",
                label=one.method,
            )
        axis.set(title=title, xlabel="iteration", ylabel=figure)
    axes[-1].legend(fontsize=7)


def main() -> None:
    options = arguments("paper", __doc__)
    shrink, budgets = (50, (5, 10, 20)) if options.short else (1, (80, 640, 5120))
    # Each family with its modulus and the paper's iteration budget.
    families = {
        "Max of quadratics, small": (problems.max_quadratics(15, 5), 0.1, budgets[0] // 2),
        "Max of quadratics, large": (
            problems.max_quadratics(5000 // shrink, 100 // shrink),
            0.1,
            budgets[0],
        ),
        "Optimal control": (problems.optimal_control(10000 // shrink), 0.01, budgets[0]),
        "Mixed norm": (problems.mixed_norm(1500 // shrink, 400 // shrink), 0.01, budgets[0]),
        "Cournot": (problems.cournot(max(2, 60 // shrink)), 0.5, budgets[0]),
        "Point-to-set": (problems.point_to_set(1200 // shrink), 0.1, min(5000, budgets[2])),
    }
    columns, rule = (
        "Method | Iterations | Violation | Last step | Distance",
        " --- | ---: | ---: | ---: | ---: |",
    )
    summary = [f"| Problem | {columns} | Evaluations | Status |", f"| --- |{rule} ---: | --- |"]
    figure, axes = panels(3, len(families) + 1)
    solutions, runs = {}, {}
    for index, (title, (case, modulus, budget)) in enumerate(families.items()):
        methods = {
            name: method for name, method in METHODS.items() if name != RETUNED or "large" in title
        }
        if "small" in title:
            methods["EG with SLSQP"] = partial(
                baselines.subgradient_extragradient,
                projection=partial(slsqp_projection, case),
                alpha0=0.3,
            )
        solutions[title] = solution_of(title, case, modulus)
        runs[title] = [run(*method, case, solutions[title], budget) for method in methods.items()]
        summary += [
            f"| {title} | {one.row()} | {one.evaluations} | {one.status} |" for one in runs[title]
        ]
        plot(axes[3 * index : 3 * index + 3], title, runs[title])

    title = "Max of quadratics, large"
    sweep = [
        run(name, METHODS[name], families[title][0], solutions[title], budgets[2])
        for name in (DEFAULT, PAPER, RELAXED, RETUNED)
    ]
    plot(axes[-3:], "The sweep on the large max of quadratics", sweep)
    header = [f"| {columns} |", f"|{rule}"]
    tables = {
        "Summary": summary,
        "Point-to-set": header + [f"| {one.row()} |" for one in runs["Point-to-set"]],
        "Step-size sweep": header
        + [
            f"| {one.row(k)} |"
            for one in sweep
            for k in (budgets[:1] if one.method == DEFAULT else budgets)
        ],
    }
    text = "\n".join(f"\n### {name}\n\n" + "\n".join(lines) for name, lines in tables.items())
    (options.out / "tables.md").write_text(text + "\n")
    print(text)
    save(figure, options.out / "paper.png")


if __name__ == "__main__":
    main()
