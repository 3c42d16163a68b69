"""Draws FSPA's three half-spaces closing in on a solution, from the iterates of a real solve."""

import numpy as np
import torch
from common import arguments, pyplot, save
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

import torchfspa as fspa

M = torch.tensor([[1.0, 1.0], [-1.0, 1.0]], dtype=torch.float64)
OPERATOR, X0 = fspa.Affine(M, [-2.0, 0.0]), M.new_tensor([-1.9, 1.2])
SHOWN = (0, 1, 2, 4)
CUTS = {"Constraint cut": "tab:blue", "Minty cut": "tab:orange", "Haugazeau's cut": "tab:green"}
GRID = np.stack(np.meshgrid(np.linspace(-2.1, 1.6, 400), np.linspace(-1.5, 2.2, 400)), -1)


def disc(x):
    return x.norm(dim=-1) - 1


def half_spaces(x, y):
    """Each cut at the iterate x and the trial point y, as the normal and bound of n'z <= b."""
    outward, push, back = x / x.norm(), OPERATOR(y), X0 - x
    cuts = [(outward, 1.0), (push, push @ y), (back, back @ x)]
    exists = [disc(x) > 0, True, back.any()]
    return {name: cut for name, cut, there in zip(CUTS, cuts, exists, strict=True) if there}


def draw(axis, k, x, state, solution):
    worst = np.full(GRID.shape[:2], -np.inf)
    for name, (normal, bound) in half_spaces(x, state.y).items():
        # The solver's own next iterate and the solution must lie in what is drawn.
        assert max(normal @ state.x, normal @ solution) <= bound + 1e-6
        excess = (GRID @ normal.numpy() - float(bound)) / float(normal.norm())
        axis.contour(*GRID.transpose(2, 0, 1), excess, [0], colors=CUTS[name])
        worst = np.maximum(worst, excess)
    axis.contourf(*GRID.transpose(2, 0, 1), worst, [-99, 0], colors="#fff3c4")
    axis.add_patch(Circle((0, 0), 1, fill=False, color="0.4", linestyle="--"))
    axis.annotate("", state.x, x, arrowprops={"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0})
    for point, style in ((X0, "ks"), (x, "ko"), (state.y, "C1D")):
        axis.plot(*point, style, markersize=5)
    axis.plot(*solution, "r*", markersize=12)
    title = f"Iteration {k + 1} ends {(state.x - solution).norm():.2f} away"
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])


def legend(figure):
    def marker(shape, colour, label):
        return Line2D([], [], marker=shape, color=colour, linestyle="", label=label)

    handles = [
        *(Line2D([], [], color=colour, label=name) for name, colour in CUTS.items()),
        Patch(color="#fff3c4", label="What the cuts leave"),
        Line2D([], [], color="0.4", linestyle="--", label="The feasible set"),
        marker("s", "k", "x0"),
        marker("o", "k", "The iterate"),
        marker("D", "C1", "The trial point"),
        marker("*", "r", "The solution"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)


def main():
    options, states = arguments("half_spaces", __doc__), []
    solution = fspa.solve(OPERATOR, disc, X0).x
    # The paper's exact oracle takes many short steps, where the default would take a single one.
    fspa.solve(
        OPERATOR,
        disc,
        X0,
        oracle=fspa.AffineOracle(),
        max_iter=max(SHOWN) + 1,
        callbacks=[states.append],
        on_failure="ignore",
    )
    iterates = [X0, *(state.x for state in states)]
    figure, axes = pyplot.subplots(1, len(SHOWN), figsize=(11, 3.6), layout="constrained")
    for axis, k in zip(axes, SHOWN, strict=True):
        draw(axis, k, iterates[k], states[k], solution)
    legend(figure)
    print(f"Distance to the solution: {(iterates[-1] - solution).norm():.3f}")
    save(figure, options.out / "half_spaces.png")


if __name__ == "__main__":
    main()
