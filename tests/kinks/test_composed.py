"""Random sums and limits of ordinary convex functions, around planted solutions.

The data are built from the solution by differentiable formulas. The solver then maps them back to
that solution, so its derivative through them must be the identity.
"""

import pytest
import torch
from torch.nn import functional as F

import torchfspa as fspa


def huber_by_clamp(r):
    inner = r.abs().clamp(max=1)
    return (inner * inner / 2 + r.abs() - inner).sum()


# Each has the argument's form at the solution: anywhere, positive, with zeros, or with ties.
FUNCTIONS = {
    "abs": (lambda r: r.abs().sum(), "zeros"),
    "hinge": (lambda r: r.relu().sum(), "zeros"),
    "max": (lambda r: r.amax(), "ties"),
    "top-k": (lambda r: r.topk(2).values.sum(), "any"),
    "2-norm": (lambda r: r.norm(), "any"),
    "3-norm": (lambda r: r.norm(3), "zeros"),
    "1.5-norm": (lambda r: r.norm(1.5), "any"),
    "power": (lambda r: (r.abs() ** 1.5).sum(), "any"),
    "logsumexp": (lambda r: r.logsumexp(0), "any"),
    "huber": (lambda r: F.huber_loss(r, 0 * r.detach(), reduction="sum"), "zeros"),
    "huber by where": (
        lambda r: torch.where(r.abs() <= 1, r * r / 2, r.abs() - 0.5).sum(),
        "zeros",
    ),
    "huber by clamp": (huber_by_clamp, "any"),
    "softplus": (lambda r: (r.relu() + (-r.abs()).exp().log1p()).sum(), "any"),
    "-log": (lambda r: -r.log().sum(), "positive"),
    "entropy": (lambda r: (r * r.log()).sum(), "positive"),
    "root": (lambda r: -r.sqrt().sum(), "positive"),
}
SIZE, ROWS = 9, 3


def slope_of(name, r):
    """A subgradient that lies strictly inside the set of them."""
    if name == "hinge":
        return (1 + r.detach().sign()) / 2
    point = r if r.requires_grad else r.clone().requires_grad_()
    return torch.autograd.grad(FUNCTIONS[name][0](point), point, create_graph=True)[0]


def planted(seed, solution, stretch):
    """The cost and the limit. `stretch` scales each function's argument, which keeps its ties."""
    draws = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=draws, dtype=torch.float64)

    names = [list(FUNCTIONS)[k] for k in torch.randperm(len(FUNCTIONS), generator=draws)[:3]]
    target, parts = solution, []
    for name, factor in zip(names, stretch, strict=True):
        form, A, r = FUNCTIONS[name][1], normal(ROWS, SIZE), normal(ROWS)
        if form == "positive":
            r = r.abs() + 0.05
        elif form != "any":
            r[0] = 0 if form == "zeros" else r[1:].max()
        r = factor * r
        weight = 0.5 + normal(()).abs()
        target = target + weight * slope_of(name, r) @ A
        parts.append((FUNCTIONS[name][0], A, r - A @ solution, weight, FUNCTIONS[name][0](r)))

    def problem(dtype):
        def value(part, x):
            return part[0](part[1].to(dtype) @ x + part[2].to(dtype))

        def cost(x):
            terms = (part[3].to(dtype) * value(part, x) for part in parts[:2])
            return (x - target.to(dtype)).square().sum() / 2 + sum(terms)

        return cost, lambda x: value(parts[2], x) - parts[2][4].to(dtype)

    return problem


@pytest.mark.parametrize("seed", range(24))
def test_terms_and_a_limit_work_together(seed):
    dtype, tol = (torch.float64, 1e-6) if seed % 2 else (torch.float32, 3e-3)
    draws = torch.Generator().manual_seed(1000 + seed)
    solution, upstream = torch.randn(2, SIZE, generator=draws, dtype=torch.float64)
    solution, stretch = solution.requires_grad_(), torch.ones(3).double().requires_grad_()
    cost, limit = planted(seed, solution, stretch)(dtype)
    result = fspa.minimize(cost, limit, torch.zeros(SIZE, dtype=dtype))
    assert (result.x - solution).abs().max() < tol
    assert not any("multipliers" in name or "cuts" in name for name in result.steps)
    by_solution, by_stretch = torch.autograd.grad(result.x.double() @ upstream, [solution, stretch])
    assert (by_solution - upstream).abs().max() < 10 * tol
    assert by_stretch.abs().max() < 10 * tol


@pytest.mark.parametrize("power", [1.2, 1.5, 1.37, 3, 4, torch.pi])
def test_a_norm_of_any_power_holds_its_tip_and_lets_go_of_it(power):
    """The prox of a norm is zero within the dual ball, and else moves along the norm's slope."""
    solution = torch.tensor([[0.0, 0, 0], [1, -2, 0.5]], dtype=torch.float64)
    slope = solution[1].sign() * (solution[1].abs() / solution[1].norm(power)) ** (power - 1)
    target = (solution + torch.stack([0.8 * slope, slope])).requires_grad_()

    def cost(x):
        return (x - target).square().sum(-1) / 2 + x.norm(power, -1)

    x = fspa.minimize(cost, None, torch.zeros_like(solution)).x
    assert torch.allclose(x, solution, atol=1e-7)
    assert torch.autograd.grad(x.sum(), target)[0][0].abs().max() < 1e-6


@pytest.mark.parametrize(
    "huber",
    [
        lambda r: r * r / 2 - (r.abs() - 1).relu() ** 2 / 2,
        lambda r: (k := (r.abs() < 1).to(r)) * r * r / 2 + (1 - k) * (r.abs() - 0.5),
        lambda r: torch.where(r * r < 1, r * r / 2, r.abs() - 0.5),
        lambda r: (q := r.abs().clamp(max=1)) * q / 2 + r.abs() - q,
    ],
)
def test_a_smooth_formula_in_pieces_leaves_a_true_kink_alone(huber):
    target = torch.tensor([0.3, 1.5, -4, 0.8], dtype=torch.float64, requires_grad=True)

    def cost(x):
        return ((x - target) ** 2 / 2 + huber(x + 0) + x.abs() / 2).sum()

    result = fspa.minimize(cost, None, torch.zeros(4).double())
    assert torch.allclose(result.x, torch.tensor([0, 0.5, -2.5, 0.15]).double(), atol=1e-8)
    assert sum(result.steps.values()) < 25
    (slopes,) = torch.autograd.grad(result.x.sum(), target)
    assert torch.allclose(slopes, torch.tensor([0, 0.5, 1, 0.5]).double(), atol=1e-7)


def test_a_formula_in_pieces_is_seen_from_outside_a_domain():
    """Its parts must get no free multipliers, although the cost is NaN wherever it is probed."""

    def cost(x):
        return huber_by_clamp(x[:1]) + (x[0] - 0.5) ** 2 / 2 + x[1] - (x[1] - 50).log()

    x = fspa.minimize(cost, None, torch.zeros(2).double()).x
    assert torch.allclose(x, torch.tensor([0.25, 51]).double(), atol=1e-7)


def test_a_solution_at_a_tip_on_the_origin_is_exact_and_quick():
    push = torch.tensor([[-1.0, 0.3, 0.2], [-2, -1, 1], [-0.5, 0, 0]], dtype=torch.float64)

    def cone(f):
        return f[..., 1:].norm(dim=-1) - 0.5 * f[..., 0]

    result = fspa.solve(lambda f: f + f.roll(1, -1) / 4 - push, cone, 0 * push)
    assert not result.x.any()
    assert sum(result.steps.values()) < 20


@pytest.mark.parametrize(
    "concave",
    [
        lambda x: 3 - x.logsumexp(-1),
        lambda x: (x + 3).log().sum(-1) - 3,
        lambda x: x.sqrt().sum(-1) - 0.1,
    ],
)
def test_a_concave_constraint_is_named_before_the_slow_method_runs(concave):
    target = torch.linspace(-0.3, 0.4, 5).double()

    def cost(x):
        return (x - target).square().sum(-1) + x.abs().sum(-1) / 10

    result = fspa.minimize(cost, concave, 0 * target, on_failure="ignore")
    assert result.status == fspa.Status.NOT_CONVEX
    assert not any("multipliers" in name for name in result.steps)
