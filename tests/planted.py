"""Random problems built around a known solution, and a KKT check that shares no solver code."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import torch

import torchfspa as fspa


def f64(values):
    return torch.as_tensor(values, dtype=torch.float64)


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64)


def error(x, solution):
    """The worst distance over the batch, relative to max(1, the solution's norm)."""
    distance = (x.detach().double() - solution).norm(dim=-1)
    return float((distance / solution.norm(dim=-1).clamp(min=1)).max())


class NewtonSteps:
    """A callback that counts the oracle's inner steps."""

    count = 0

    def __call__(self, state):
        pass

    def on_inner(self, figures):
        self.count += 1


@dataclass
class Planted:
    """T(x) = M x + W'tanh(W x) + q over D x^2 / 2 + A x <= b and E x = e."""

    M: torch.Tensor
    W: torch.Tensor
    q: torch.Tensor
    D: torch.Tensor
    A: torch.Tensor
    b: torch.Tensor
    E: torch.Tensor
    e: torch.Tensor
    x0: torch.Tensor
    slater: torch.Tensor
    solution: torch.Tensor
    multipliers: torch.Tensor

    def operator(self, x):
        return x @ self.M.T + torch.tanh(x @ self.W.T) @ self.W + self.q

    def constraint(self, x):
        return 0.5 * (x * x) @ self.D.T + x @ self.A.T - self.b

    def to(self, dtype):
        return Planted(**{name: tensor.to(dtype) for name, tensor in vars(self).items()})

    def solve(self, operator=None, constraint=None, x0=None, **options):
        options = {"slater": self.slater, "equality": (self.E, self.e)} | options
        x0 = self.x0 if x0 is None else x0
        return fspa.solve(operator or self.operator, constraint or self.constraint, x0, **options)


def planted(
    n=12,
    m=8,
    batch=(),
    seed=0,
    *,
    rank=None,
    skew=1.0,
    condition=10.0,
    nonlinear=True,
    curved=True,
    bounds=False,
    equalities=0,
    weak=0.0,
    active=0.4,
    repeats=0,
):
    r = np.random.default_rng(seed)
    rank = n if rank is None else rank
    basis = np.linalg.qr(r.normal(size=(n, n)))[0][:rank]
    S = r.normal(size=(n, n)) / n**0.5
    M = basis.T * np.geomspace(1, 1 / condition, rank) @ basis + skew * (S - S.T) / 2
    W = r.normal(size=(n, rank)) @ basis / n**0.5 * nonlinear
    slater, toward = r.normal(size=n), r.normal(size=n)
    toward *= n**0.5 / np.linalg.norm(toward)
    x = slater + toward + 0.1 * r.normal(size=(*batch, n))
    D = r.uniform(0, 1, (m, n)) / n * (r.random((m, 1)) < 0.6) * curved
    A = r.normal(size=(m, n)) / n**0.5
    if bounds:
        count = min(m // 2, n)
        A[:count], D[:count] = np.eye(n)[:count], 0
    # Turn each piece so that it rises from the Slater point towards the solution.
    A *= np.where(A @ toward < 0, -1, 1)[:, None]
    A -= D * slater
    A[:repeats], D[:repeats] = A[m - repeats :], D[m - repeats :]

    def level(z):
        return 0.5 * (z * z) @ D.T + z @ A.T

    rise = level(x) - level(slater)
    holds = (r.random((*batch, m)) < active) & (rise > 0.05)
    b = level(x) + ~holds * (r.uniform(0.1, 0.5, (*batch, m)) + np.maximum(-rise, 0))
    multipliers = holds * r.uniform(0.5, 2, (*batch, m)) * (r.random((*batch, m)) >= weak)
    E = r.normal(size=(*batch, equalities, n)) / n**0.5
    step = (x - slater)[..., None, :]
    E -= (E * step).sum(-1, keepdims=True) * step / (step * step).sum(-1, keepdims=True)
    if repeats and equalities > 1:
        E[..., 0, :] = 2 * E[..., 1, :]
    q = -x @ M.T - np.tanh(x @ W.T) @ W - (multipliers @ D) * x - multipliers @ A
    q -= (r.normal(size=(*batch, equalities, 1)) * E).sum(-2)
    x0 = r.normal(size=(*batch, n))
    return Planted(*map(f64, (M, W, q, D, A, b, E, E @ slater, x0, slater, x, multipliers)))


def kkt_error(case, x, multipliers, equality_multipliers, eps):
    """The largest violation of a KKT condition, in the planted problem's own units of about one."""
    pieces = case.constraint(x)
    gradient = case.operator(x) + (multipliers @ case.D) * x + multipliers @ case.A
    gradient = gradient + (equality_multipliers[..., None] * case.E).sum(-2)
    size, force = x.norm(dim=-1).clamp(min=1), case.q.norm(dim=-1).clamp(min=1)
    rounding = 30 * eps * size * (case.M.norm() + case.W.norm() ** 2) / x.shape[-1] ** 0.5
    errors = [
        (gradient.norm(dim=-1) - rounding) / force,
        pieces.clamp(min=0).norm(dim=-1) / size,
        multipliers.clamp(max=0).norm(dim=-1),
        (multipliers * pieces).abs().sum(-1) / (force * size),
        ((case.E * x[..., None, :]).sum(-1) - case.e).norm(dim=-1) / size,
    ]
    return torch.stack(errors).amax(0)


def random_trial(seed):
    """Solve one random problem at default settings, in disguised units, and check the answer."""
    r = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[r.integers(len(choices))]

    n = 450 if r.random() < 0.01 else pick(1, 2, 3, 5, 10, 20, 40, 80)
    m = int(pick(0, 0.3, 1, 1, 3) * n + pick(0, 1, 2))
    dtype = pick(torch.float64, torch.float64, torch.float64, torch.float32)
    kind = dict(
        n=n,
        m=m,
        batch=pick((), (), (3,), (2, 2)),
        rank=pick(n, n, n // 2, 0),
        skew=pick(0, 0, 1, 10),
        condition=pick(10, 10, 1e3, 1e6),
        nonlinear=pick(0, 1),
        curved=pick(0, 1),
        bounds=pick(0, 1),
        equalities=pick(0, 0, n // 3),
        weak=pick(0, 0, 0.4),
        active=pick(0.1, 0.4, 0.8),
        repeats=pick(0, 0, m // 4),
    )
    case = planted(seed=seed, **kind)
    disguise = dict(
        operator=pick(1, 1, 1e-6, 1e6),
        pieces=pick(0, 0, 6),
        variables=pick(1, 1, 1, 1e-6, 1e6),
        each_variable=pick(0, 0, 0, 3),
        far=pick(1, 1, 1, 1e4),
        slater=pick(True, False),
    )
    piece_unit = f64(10 ** (disguise["pieces"] * r.uniform(-1, 1, m)))
    unit = f64(disguise["variables"] * 10 ** (disguise["each_variable"] * r.uniform(-1, 1, n)))
    given, u, c = case.to(dtype), unit.to(dtype), piece_unit.to(dtype)
    result = fspa.solve(
        lambda z: disguise["operator"] * given.operator(z / u) * (disguise["variables"] / u),
        lambda z: c * given.constraint(z / u),
        disguise["far"] * given.x0 * u,
        slater=given.slater * u if disguise["slater"] else None,
        equality=(given.E / u, given.e),
        on_failure="ignore",
    )
    back = disguise["operator"] * disguise["variables"]
    violation = kkt_error(
        case,
        result.x.double() / unit,
        result.multipliers.double() * piece_unit / back,
        result.equality_multipliers.double() / back,
        torch.finfo(dtype).eps,
    )
    wrong = result.converged & ~(violation <= (1e-6 if dtype == torch.float64 else 3e-3))
    return SimpleNamespace(
        solved=bool(result.converged.all()),
        false=bool(wrong.any()),
        result=result,
        violation=float(violation.max()),
        kind=kind | disguise | {"dtype": dtype},
    )
