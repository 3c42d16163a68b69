"""Problems whose forces, ranges and offsets span many decades, with a planted x and gradient.

Each is well conditioned in hidden coordinates s = (x - offset) / range, and is compared with the
truth there, coordinate by coordinate. Nothing here shares the solver's idea of scale.
"""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
import torch

import torchfspa as fspa

# For x and for the gradient, in the hidden coordinates, where both are about one.
ALLOWED = {torch.float64: (1e-6, 1e-5), torch.float32: (3e-3, 2e-2)}
KINDS = ("diagonal", "symmetric", "skew", "nonlinear", "sparse", "linear")


def hidden_problem(r, kind, n, batch, is_double):
    """The planted point, its active set and the forces there, for T(s) = M s + bend tanh(s) + q."""
    root, turn = r.normal(size=(2, n, n)) / n**0.5
    M = np.diag(r.uniform(0.5, 2, n))
    if kind == "sparse":
        band = np.diag(r.uniform(-1, 1, n - 1), 1)
        M = M + np.eye(n) + band - 0.3 * band.T
    elif kind != "diagonal":
        M = M + root.T @ root + (turn - turn.T) * (kind != "symmetric")
    rows, equalities = (int(r.choice([0, 0, 1, n // 4])) for _ in range(2))
    rows, equalities = (min(count, n // 4, 12) for count in (rows, equalities))
    A = r.normal(size=(rows + equalities, n)) * (r.random(n) < 0.8) / n**0.5
    # Each row has a variable of its own that stays free, which keeps the rows independent.
    A[:, : len(A)] = np.eye(len(A)) + 0.3 * A[:, : len(A)]
    side = r.choice([-1, 0, 1], size=(batch, n))
    holds = np.c_[r.random((batch, rows)) < 0.6, np.ones((batch, equalities), bool)]
    side[:, : len(A)] = 0
    if kind == "linear":  # at a vertex
        M, holds[:] = 0 * M, True
        side[:, len(A) :] = r.choice([-1, 1], size=(batch, n - len(A)))
    s = np.where(side == 0, r.uniform(-0.9, 0.9, (batch, n)), side)
    large = r.random((batch, n)) < r.choice([0, 0.1, 0.5])
    force = r.uniform(0.05, 1, (batch, n)) * 10 ** (large * r.uniform(0, 9, (batch, n)))
    weights = r.uniform(0.05, 1, holds.shape) * holds
    weights[:, rows:] *= r.choice([1, 1e5 if is_double else 1e2]) * r.choice([-1, 1])
    curved = r.uniform(0, 1, (len(A), n)) / n * (r.random() < 0.3) * (kind != "linear")
    curved[rows:] = 0
    b = s @ A.T + s**2 @ curved.T / 2 + ~holds * r.uniform(0.05, 1, holds.shape)
    bend = r.uniform(0, 2, n) * (kind == "nonlinear")
    q = -(s @ M.T + bend * np.tanh(s) + weights @ A + (weights @ curved) * s + side * force)
    return SimpleNamespace(**locals())


def true_gradient(p, seed):
    """Of <seed, s> with respect to q, by a dense solve on the planted active set."""
    gradient = np.zeros_like(p.s)
    for i, (s, free, holds) in enumerate(zip(p.s, p.side == 0, p.holds, strict=True)):
        H = p.M + np.diag(p.bend / np.cosh(s) ** 2 + p.weights[i] @ p.curved)
        J = (p.A + p.curved * s)[holds][:, free]
        K = np.block([[H[free][:, free], J.T], [J, np.zeros((len(J), len(J)))]])
        answer = np.linalg.solve(K.T, np.r_[seed[i, free], np.zeros(len(J))])
        gradient[i, free] = -answer[: free.sum()]
    return gradient


def mixed_trial(seed, **options):
    r = np.random.default_rng([seed, 2])
    dtype = (torch.float64, torch.float32)[seed % 2]
    is_double, kind = dtype == torch.float64, KINDS[r.integers(len(KINDS))]
    n = int(r.choice([150, 500] if kind == "sparse" else [1, 2, 4, 8, 20, 50]))
    batch = int(r.choice([1, 1, 3]))
    p = hidden_problem(r, kind, n, batch, is_double)
    width = 10 ** (r.choice([0, 2, 4]) * r.uniform(-1, 1, n))
    offset = (
        width * r.normal(size=n) * (r.random(n) < r.choice([0, 0.3])) * (1e4 if is_double else 30)
    )
    strength = 10 ** (r.choice([0, 4]) * r.uniform(-1, 1))
    row_unit = 10 ** (r.choice([0, 4]) * r.uniform(-1, 1, len(p.A)))

    def t(array):
        return torch.tensor(np.asarray(array), dtype=dtype)

    u, o, M, A, b, D, bend = map(t, (width, offset, p.M, p.A, p.b, p.curved, p.bend))
    q, c, m = t(p.q).requires_grad_(), t(row_unit), p.rows
    uses_blocks = r.random() < 0.5

    def operator(x):
        s = (x - o) / u
        value = M.diagonal() * s if kind == "diagonal" else s @ M.T
        return strength * (value + bend * s.tanh() + q if kind == "nonlinear" else value + q) / u

    def pieces(x):
        s = (x - o) / u
        bent = s.square() @ D[:m].T / 2 if p.curved.any() else 0
        return c[:m] * (s @ A[:m].T + bent - b[:, :m])

    lower, upper = t(offset - width), t(offset + width)
    constraint = [lambda x: torch.cat([lower - x, x - upper, pieces(x)], -1)]
    rows = row_unit[:, None] * p.A / width
    limits = row_unit * p.b + rows @ offset
    if uses_blocks:
        general = pieces if p.curved.any() else fspa.Polyhedron(t(rows[:m]), t(limits[:, :m]))
        constraint = [fspa.Box(lower, upper), general][: 1 + bool(m)]
        if kind != "nonlinear":
            matrix = strength * p.M / width / width[:, None]
            shift = (
                strength * q.double() / torch.tensor(width) - torch.tensor(matrix @ offset)
            ).to(dtype)
            operator = fspa.Affine(
                sp.csr_array(t(matrix).numpy()) if kind == "sparse" else t(matrix), shift
            )
    x0 = t(r.choice([0, 1]) * (offset + width * r.normal(size=(batch, n))))
    equality = (t(rows[m:]), t(limits[:, m:]))
    result = fspa.solve(operator, constraint, x0, equality=equality, on_failure="ignore", **options)

    direction = r.normal(size=(batch, n))
    (gradient,) = torch.autograd.grad(((result.x - o) / u * t(direction)).sum(), q)
    errors = (
        np.abs((result.x.detach().double().numpy() - offset) / width - p.s).max(-1),
        np.abs(gradient.numpy() - true_gradient(p, direction)).max(-1),
    )
    right = (errors[0] <= ALLOWED[dtype][0]) & (errors[1] <= ALLOWED[dtype][1])
    converged = result.converged.numpy()
    return SimpleNamespace(
        solved=bool(converged.all()),
        false=bool((converged & ~right).any()),
        result=result,
        errors=[float(error.max()) for error in errors],
        kind=dict(kind=kind, n=n, batch=batch, dtype=dtype, blocks=uses_blocks, rows=len(p.A)),
    )
