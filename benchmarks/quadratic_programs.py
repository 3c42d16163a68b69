"""Batches of quadratic programs, forward and backward."""

import warnings
from collections.abc import Callable, Iterator

import cvxpy
import moreau
import moreau.torch
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from proxsuite.torch.qplayer import QPFunction as ProxLayer
from qpth.qp import QPFunction
from torch import Tensor

import torchfspa as fspa

from .harness import Row, Side, differentiated
from .instances import BATCH, polyhedral_layer, quadratic_constraints
from .reference import by_daqp, refined, stacked

Layer = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of M, q, A, b


def _moreau(n: int, m: int, solver: str, tol: float) -> Layer:
    ipm = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = moreau.Settings(
        solver=solver, device="cpu", batch_size=BATCH, enable_grad=True, ipm_settings=ipm
    )
    columns = torch.arange(n)
    patterns = [
        torch.arange(n + 1) * n,
        columns.repeat(n),
        torch.arange(m + 1) * n,
        columns.repeat(m),
    ]
    layer = moreau.torch.Solver(n, m, *patterns, moreau.Cones(num_nonneg_cones=m), settings)
    return lambda M, q, A, b: (
        layer.solve(M.flatten(-2), A.flatten(-2), q, b.expand(BATCH, m).contiguous()).x
    )


def _proxsuite(tol: float, parallel: bool) -> Layer:
    layer = ProxLayer(eps=tol, eps_backward=1e-7, omp_parallel=parallel)
    none = torch.empty(0, dtype=torch.float64)
    return lambda M, q, A, b: layer(M, q, none, none, A, torch.full_like(b, -1e20), b)[0]


def _qpth(tol: float) -> Layer:
    layer, none = (
        QPFunction(eps=tol, verbose=-1, check_Q_spd=False),
        torch.empty(0, dtype=torch.float64),
    )
    return lambda M, q, A, b: layer(M, q, A, b, none, none)


def peer_layers(n: int, m: int) -> list[dict[str, Layer]]:
    """Each peer's settings. Moreau's two algorithms differ so much that each gets a line."""
    return [
        {"Moreau, active set": _moreau(n, m, "active_set", 1e-8)},
        {
            f"Moreau, interior point, {tol:g}": _moreau(n, m, "ipm", tol)
            for tol in (1e-8, 1e-10, 1e-12)
        },
        {
            f"proxsuite, {tol:g}{', parallel' * parallel}": _proxsuite(tol, parallel)
            for tol in (1e-7, 1e-8)
            for parallel in (False, True)
        },
        {f"qpth, {tol:g}": _qpth(tol) for tol in (1e-8, 1e-12)},
    ]


def _polyhedral_row(n: int, m: int, shared: bool, target: str, device: str) -> Row:
    data = polyhedral_layer(n, m, shared=shared)
    M, q, A, b = data
    answers = []
    for Mi, qi, Ai in zip(M.expand(BATCH, n, n), q, A.expand(BATCH, m, n), strict=True):
        maps = (lambda x, Mi=Mi, qi=qi: Mi @ x + qi), (lambda x, Ai=Ai: Ai @ x - b)
        answers.append(refined(*maps, by_daqp(Mi, qi, Ai, b)))

    def side(name: str, layer: Layer, device: str = "cpu") -> Side:
        M, q, A, b = (tensor.to(device, copy=True).requires_grad_() for tensor in data)
        return Side(name, differentiated(lambda: layer(M, q, A, b), q, M, A, b))

    def ours(M: Tensor, q: Tensor, A: Tensor, b: Tensor) -> Tensor:
        return fspa.solve(
            fspa.Affine(M, q), fspa.Polyhedron(A, b), torch.zeros_like(q), slater=q.new_zeros(n)
        ).x

    peers = [[side(*item) for item in settings.items()] for settings in peer_layers(n, m)]
    kind = "shared matrices" if shared else "a matrix for each instance"
    title = f"QPs with {kind}, n = {n}, m = {m}"
    return Row(title, target, side("torchfspa", ours, device), peers, stacked(answers))


def shared(device: str) -> Iterator[Row]:
    for n, m, target in ((20, 30, "2 times"), (50, 50, "5 times"), (100, 100, "5 times")):
        yield _polyhedral_row(n, m, True, target, device)


def separate(device: str) -> Iterator[Row]:
    for n in (50, 100):
        yield _polyhedral_row(n, n, False, "1.5 times", device)


def quadratics(device: str) -> Iterator[Row]:
    M, q, factors, a, b = quadratic_constraints()
    x, cost = cvxpy.Variable(len(M)), cvxpy.Parameter(len(M))
    pieces = [
        cvxpy.sum_squares(F @ x) / 2 + row @ x + c <= 0
        for F, row, c in zip(factors.numpy(), a.numpy(), b.numpy(), strict=True)
    ]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.quad_form(x, M.numpy()) / 2 + cost @ x), pieces)
    leaf = q.clone().requires_grad_()

    def peer(name: str, solver: str | None, **arguments: object) -> Side:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layer = CvxpyLayer(problem, [cost], [x], solver=solver, solver_args=arguments)
        return Side(f"cvxpylayers, {name}", differentiated(lambda: layer(leaf)[0], leaf))

    tolerances = {
        tol: dict(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol) for tol in (1e-8, 1e-12)
    }
    peers = [
        [
            peer(f"Moreau, {tol:g}", "MOREAU", ipm_settings=moreau.IPMSettings(**given))
            for tol, given in tolerances.items()
        ],
        [peer(f"SCS, {tol:g}", None, eps=tol) for tol in (1e-6, 1e-7)],
    ]

    def constraint(z: Tensor) -> Tensor:
        return (factors @ z).square().sum(-1) / 2 + a @ z + b

    starts = peers[1][-1].run()[0]
    answers = [
        refined(lambda z, qi=qi: M @ z + qi, constraint, start)
        for qi, start in zip(q, starts, strict=True)
    ]
    layer = fspa.FSPALayer(
        fspa.Affine(M), fspa.Quadratics(a, b, factor=factors), slater=np.zeros(len(M))
    ).to(device)
    own = q.to(device, copy=True).requires_grad_()
    ours = Side("torchfspa", differentiated(lambda: layer(torch.zeros_like(own), own), own))
    yield Row("20 convex quadratic constraints, n = 50", "5 times", ours, peers, stacked(answers))
