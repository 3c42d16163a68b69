"""Every tensor is made in the dtype and on the device of x0."""

import pytest
import torch
import torch._dynamo  # vmap imports it, which torch 2.6 cannot do under the meta device
from planted import error, planted

import torchfspa as fspa
from torchfspa._linalg import halfspaces, probing

SETTINGS = {
    "dense": {},
    "matrix-free": {"oracle": fspa.NewtonOracle(dense=False)},
    "no slater": {"slater": None},
    "candidates": {"oracle": fspa.CandidateOracle(), "nearest": False, "tol": 1e-6},
    "bundle": {"oracle": fspa.BundleOracle(), "max_iter": 3, "on_failure": "ignore"},
}


def solve_and_differentiate(case, name, kinks):
    case.q.requires_grad_()
    constraint = [case.constraint, lambda x: x.abs().sum(-1) + x.amax(-1) - 100] if kinks else None
    x = case.solve(constraint=constraint, **SETTINGS[name]).x
    x.sum().backward()
    assert case.q.grad.isfinite().all()
    assert name == "bundle" or error(x, case.solution) < 1e-4


@pytest.mark.parametrize("kinks", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_nothing_is_made_on_the_default_device(name, kinks):
    case = planted(6, 4, (2,), equalities=1)
    probing._probes.cache_clear()
    halfspaces._subsets.cache_clear()
    with torch.device("meta"):
        solve_and_differentiate(case, name, kinks)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("kinks", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_on_cuda(name, kinks):
    solve_and_differentiate(planted(6, 4, (2,), equalities=1).to("cuda"), name, kinks)
