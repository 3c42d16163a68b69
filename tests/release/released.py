"""Layers that hold every module and oracle of each release, and a listing of public names.

Each problem is strongly monotone, so its answer does not depend on the algorithm. The functions
are torch's own, so the saved layers open without this file.
"""

import dataclasses
import inspect
from pathlib import Path

import scipy.sparse
import torch
from torch import nn

import torchfspa as fspa

FIXTURES = Path(__file__).resolve().parent / "fixtures"
FORMATS = {1: "fe6816e", 2: "ffdf65c", 3: "4b8fa00"}  # the commit that wrote each
CONTEXT = [[-2.0, 1.0, -0.5], [0.5, -1.5, -3.0]]
# SetValued has no gradient, and the paper's slow oracles are stopped too early for an accurate one.
WITHOUT_GRADIENT = ("set-valued", "forward oracle", "net", "affine oracle")


def f64(data):
    return torch.tensor(data, dtype=torch.float64)


def affine(sparse=False):
    M = f64([[2.0, 1.0, 0.0], [-1.0, 2.0, 0.5], [0.0, -0.5, 2.0]]) + 0.1 * torch.rand(3).diag()
    return fspa.Affine(M.to_sparse() if sparse else M, nn.Parameter(0.1 * torch.randn(3).double()))


def layers(version):
    return first_layers() | (second_layers() if version >= 2 else {})


def second_layers():
    """What format 2 added."""
    square = nn.Sequential(nn.Linear(3, 4), nn.Unflatten(-1, (2, 2))).double()
    square[0].bias.data = f64([0.3, 0, 0, 0.3])
    game = fspa.Game([total_softplus(), total_softplus()], [1, 2])
    return {
        "game": fspa.FSPALayer(
            fspa.Sum(affine(), game, context_for=[0]), fspa.Box(-1.0), multiplier_gradient=True
        ),
        "semidefinite": fspa.FSPALayer(affine(), fspa.PSDCone(square)),
        "shaped": fspa.FSPALayer(
            affine(), fspa.Box(-0.5), equality=nn.Linear(3, 1).double(), batch_dims=1
        ),
        "accelerated": fspa.FSPALayer(
            affine(), fspa.Ball(), oracle=fspa.CandidateOracle([fspa.sources.AcceleratedSteps()])
        ),
    }


def first_layers():
    rows, pieces = [[1.0, 1.0, 0.0], [0.0, -1.0, 2.0]], torch.randn(2, 3).double()
    sources = [
        fspa.sources.ProjectedSteps(),
        fspa.sources.RelaxedProjections(),
        fspa.sources.EarlierPoints(),
        fspa.sources.RandomSamples(),
        0.1 * torch.randn(2, 3).double(),
    ]
    learned = fspa.Sum(
        fspa.MonotoneLinear(3, modulus=0.5, context_size=3),
        fspa.MonotoneLinear(3, rank=1, context_size=3),
        fspa.ConvexGradient(3, hidden=4, context_size=3),
        fspa.MonotoneNetwork(3, hidden=4, context_size=3),
    )
    slow = dict(nearest=False, tol=1e-2)
    return {
        "sparse": fspa.FSPALayer(
            affine(sparse=True),
            [fspa.Polyhedron(scipy.sparse.csr_matrix(rows), [0.5, 1.0]), fspa.Box(-1, 1)],
            equality=(f64([[1.0, 0.0, 1.0]]).to_sparse_csr(), [0.25]),
            oracle=fspa.NewtonOracle(),
        ),
        "simplex": fspa.FSPALayer(
            fspa.Tikhonov(affine(), 0.5, [0.1, 0.2, 0.3]),
            fspa.Simplex([1, 2], total=[0.5, 2.0]),
            inner_product=[1.0, 1.5, 2.0],
            warm_start=True,
        ),
        "quadratics": fspa.FSPALayer(
            affine(),
            [
                fspa.Quadratics(pieces, [-0.5, -1.0], Q=torch.eye(3).repeat(2, 1, 1)),
                fspa.Quadratics(-pieces, [-1.0, -1.5], diagonal=torch.rand(2, 3)),
                fspa.Quadratics(0 * pieces, [-0.5, -0.7], factor=torch.randn(2, 2, 3)),
            ],
            slater=[0.0, 0.0, 0.0],
        ),
        "l1 ball": fspa.FSPALayer(affine(), fspa.L1Ball(0.7, A=rows, b=[0.1, 0.0])),
        "linf ball": fspa.FSPALayer(affine(), fspa.LinfBall(0.6)),
        "mixed norm": fspa.FSPALayer(affine(), fspa.MixedNorm(1.0, 0.5, 1.5)),
        "cone": fspa.FSPALayer(affine(), fspa.SecondOrderCone(rows, [0.1, 0], [0.5, 0, 0.3], 0.4)),
        "lasso": fspa.FSPALayer(fspa.Sum(affine(), fspa.L1(0.7)), fspa.Ball(2.0)),
        "group lasso": fspa.FSPALayer(fspa.Sum(affine(), fspa.GroupLasso([0, 0, 1], 0.8))),
        # z - step is the prox of sum(x).
        "prox": fspa.FSPALayer(fspa.Sum(affine(), fspa.Prox(torch.sub))),
        "subdifferential": fspa.FSPALayer(
            fspa.Sum(affine(), fspa.Subdifferential(total_softplus()))
        ),
        "set-valued": fspa.FSPALayer(
            fspa.Sum(affine(), fspa.SetValued(nn.Tanh())),
            fspa.Ball(),
            oracle=fspa.BundleOracle(),
            tol=1e-6,
        ),
        "learned": fspa.FSPALayer(learned, fspa.LearnedConstraint(3, 2, hidden=4)).double(),
        "candidates": fspa.FSPALayer(
            affine(), fspa.Ball(), oracle=fspa.CandidateOracle(sources), nearest=False, tol=1e-6
        ),
        "affine oracle": fspa.FSPALayer(
            affine(), fspa.Ball(), oracle=fspa.AffineOracle(2.0), **slow
        ),
        "forward oracle": fspa.FSPALayer(
            affine(), None, oracle=fspa.ForwardOracle(0.3, 0.55), **slow
        ),
        "net": fspa.FSPALayer(
            affine(),
            fspa.Ball(),
            oracle=fspa.NetOracle(-1.0, 1.0, 0.1),
            max_iter=20,
            on_failure="ignore",
        ),
        "logged": fspa.FSPALayer(
            affine(), fspa.Ball(0.5, [0.1, 0, 0]), callbacks=[fspa.TensorBoardLogger("logs", 1)]
        ),
    }


def total_softplus():
    """A smooth convex function with one value for each instance."""
    total = nn.Linear(3, 1, bias=False).double().requires_grad_(False)
    nn.init.ones_(total.weight)
    return nn.Sequential(nn.Softplus(), total, nn.Flatten(-2))


def answer(name, layer):
    """The solution, and the gradient of a weighted sum of it with respect to the context."""
    context = f64(CONTEXT).requires_grad_(name not in WITHOUT_GRADIENT)
    with torch.set_grad_enabled(context.requires_grad):
        x = layer(torch.zeros_like(context), context)
    if not context.requires_grad:
        return {"x": x}
    (gradient,) = torch.autograd.grad((x * f64([1.0, -2.0, 0.5])).sum(), context)
    return {"x": x.detach(), "gradient": gradient}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    parameters = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positions": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "keywords": [p.name for p in named if p.kind == p.KEYWORD_ONLY],
        "required": [p.name for p in named if p.default is p.empty],
        "more positions": any(p.kind == p.VAR_POSITIONAL for p in parameters),
        "more keywords": any(p.kind == p.VAR_KEYWORD for p in parameters),
    }


def members(kind):
    """The public attributes that the package, and not torch or Python, gives a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchfspa")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def public_interface():
    """By dotted name, the arguments of each public callable, and {} for any other attribute."""
    found = {name: getattr(fspa, name) for name in fspa.__all__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            own = [k for k, v in vars(module).items() if inspect.getmodule(v) is module]
            for name in getattr(module, "__all__", own):
                if not name.startswith("_"):
                    found[f"{prefix}.{name}"] = getattr(module, name)
    for prefix, kind in list(found.items()):
        if inspect.isclass(kind):
            found |= {f"{prefix}.{name}": getattr(kind, name, None) for name in members(kind)}
    return {name: _entry(value) for name, value in sorted(found.items())}


def _entry(value):
    if isinstance(value, fspa.Status):
        return {"value": int(value)}
    if value in (fspa.Status, fspa.ConvergenceWarning):  # Python gives these their arguments
        return {}
    return arguments(value) if inspect.isfunction(value) or inspect.isclass(value) else {}
