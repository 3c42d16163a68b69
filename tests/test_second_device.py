"""Every building block and oracle on a simulated second device, against the CPU."""

import copy

import pytest
import torch
from planted import f64, zeros
from second_device import DEVICE, NOT_DETERMINISTIC, SLOW_WHEN_BATCHED, SecondDevice
from torch.utils._python_dispatch import TorchDispatchMode

import torchfspa as fspa
from torchfspa import sources
from torchfspa._linalg import halfspaces, probing

M = [[2.0, 1, 0, 0], [-1, 2, 0, 0], [0, 0, 1, 0.5], [0, 0, 0.5, 1]]
Q = [[-2.0, 1, -0.5, 3], [0.1, -0.2, 0.1, -4]]
ROWS = [[1.0, 1, 0, 0], [0, 1, -1, 1]]
SLOW = dict(nearest=False, max_iter=4, on_failure="ignore")
CONSTRAINTS = {
    "none": lambda: None,
    "box": lambda: fspa.Box([0, 0, 0, -1], 0.5),
    "polyhedron": lambda: fspa.Polyhedron(ROWS, [0.2, 0.3]),
    "simplex": fspa.Simplex,
    "simplices": lambda: fspa.Simplex([1, 3], [0.5, 2]),
    "ball": lambda: fspa.Ball(0.5, [0.1, 0, 0, 0]),
    "quadratics": lambda: fspa.Quadratics(ROWS, [-1, -1], diagonal=[[1, 1, 1, 1]] * 2),
    "l1 ball": fspa.L1Ball,
    "max ball": lambda: fspa.LinfBall(0.3, A=ROWS),
    "mixed norm": lambda: fspa.MixedNorm(1, 1, 1),
    "cone": fspa.SecondOrderCone,
    "semidefinite": fspa.PSDCone,
    "learned": lambda: fspa.LearnedConstraint(4, 2).double(),
    "function": lambda: lambda x: torch.cat([-x - 1, x.topk(2).values.sum(-1, True) - 1], -1),
}
OPERATORS = {
    "l1": lambda: fspa.L1([0.5, 0, 1, 1]),
    "groups": lambda: fspa.GroupLasso([0, 0, 1, 1], [0.3, 1]),
    "prox": lambda: fspa.Prox(lambda z, step: z / (1 + step)),
    "subdifferential": lambda: fspa.Subdifferential(lambda x: x.amax(-1)),
    "tikhonov": lambda: fspa.Tikhonov(torch.tanh, 0.5, [1, 0, 0, 0]),
    "linear": lambda: fspa.MonotoneLinear(4).double(),
    "convex": lambda: fspa.ConvexGradient(4, hidden=4).double(),
    "network": lambda: fspa.MonotoneNetwork(4, hidden=4).double(),
    "game": lambda: fspa.Game([lambda x: x.exp().sum(-1)] * 2, [2, 2]),
}
ORACLES = {
    "dense": dict(oracle=fspa.NewtonOracle(dense=True)),
    "matrix-free": dict(oracle=fspa.NewtonOracle(dense=False)),
    "candidates": dict(oracle=fspa.CandidateOracle()),
    "sources": dict(
        oracle=fspa.CandidateOracle(
            [sources.ProjectedSteps(), sources.RelaxedProjections(), sources.EarlierPoints()]
        ),
        **SLOW,
    ),
    "bundle": dict(oracle=fspa.BundleOracle(), **SLOW),
    "forward": dict(oracle=fspa.ForwardOracle(), **SLOW),
    "affine": dict(oracle=fspa.AffineOracle(), **SLOW),
    "net": dict(oracle=fspa.NetOracle(-1, 1, 0.7), **SLOW),
    "equalities": dict(equality=([[1.0, 1, 1, 1]], [0.1]), inner_product=[1, 1, 1.1, 1.1]),
}


@pytest.fixture(autouse=True)
def fresh_caches():
    yield
    probing._probes.cache_clear()
    halfspaces._subsets.cache_clear()


def solved(layer, device):
    layer, q = copy.deepcopy(layer), f64(Q).to(device).requires_grad_()
    for module in layer.modules():  # Module.to would swap the data of a parameter in place
        for name, parameter in module._parameters.items():
            module._parameters[name] = None if parameter is None else parameter.detach().to(device)
    x = layer(zeros(2, 4).to(device), q)
    (gradient,) = torch.autograd.grad(x.sin().sum(), q)
    assert x.device == gradient.device == layer.last_result.status.device == torch.device(device)
    return x.detach().cpu(), gradient.cpu()


def assert_same_on_both(extra=None, constraint=None, **options):
    parts = [fspa.Affine(M)] + ([] if extra is None else [extra])
    layer = fspa.FSPALayer(fspa.Sum(*parts, context_for=[0]), constraint, **options)
    expected = solved(layer, "cpu")
    with SecondDevice() as device:
        found = solved(layer, DEVICE)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
    assert not device.seen & (NOT_DETERMINISTIC | SLOW_WHEN_BATCHED)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name):
    assert_same_on_both(constraint=CONSTRAINTS[name]())


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    assert_same_on_both(OPERATORS[name](), fspa.Box(-1.0, 1.0))


@pytest.mark.parametrize("name", ORACLES)
def test_oracles(name):
    assert_same_on_both(constraint=[fspa.Ball(), fspa.Box(-0.8)], **ORACLES[name])


def test_the_simulation_refuses_two_devices():
    with SecondDevice(), pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2).to(DEVICE) + torch.ones(2)


def test_a_sparse_factorisation_takes_its_data_to_the_cpu_and_back():
    z = torch.linspace(-1, 1, 1500).double()
    with SecondDevice():
        target = z.to(DEVICE)
        result = fspa.solve(lambda x: x - target, lambda x: -x.diff() + 0.01, 0 * target)
        x = result.x.cpu()
    assert any("sparse LU" in method for method in result.steps)
    torch.testing.assert_close(x, 0.01 * (torch.arange(1500.0).double() - 749.5))


def test_a_polyhedral_layer_reads_from_its_device_at_most_fifteen_times():
    root, A, q = torch.randn(20, 20) / 20**0.5, torch.randn(30, 20) / 20**0.5, torch.randn(128, 20)
    with SecondDevice() as device:
        M, A, q = (t.to(DEVICE) for t in (root.T @ root + 0.1 * torch.eye(20), A, q))
        layer = fspa.FSPALayer(fspa.Affine(M), fspa.Polyhedron(A, 0.3))
        device.reads.clear()
        layer(torch.zeros_like(q), q.requires_grad_()).sum().backward()
        assert len(device.reads) <= 15, device.reads
        assert layer.last_result.converged.all() and q.grad.abs().sum() > 0


class TF32(TorchDispatchMode):
    """Rounds the factors of a product to 10 bits, as long as torch's setting allows that."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and args[-1].dtype == torch.float32 and self.is_allowed():
            rounded = [
                (t.contiguous().view(torch.int32) & ~0x1FFF).view(torch.float32) for t in args[-2:]
            ]
            args = (*args[:-2], *rounded)
        return func(*args, **(kwargs or {}))

    @staticmethod
    def is_allowed():
        matmul = torch.backends.cuda.matmul
        return (
            matmul.fp32_precision == "tf32"
            if hasattr(matmul, "fp32_precision")
            else matmul.allow_tf32
        )


def test_tf32_is_off_during_a_solve_and_on_again_after_it():
    matrix, q = torch.tensor(M) / 3, torch.tensor(Q, requires_grad=True)
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            assert (matrix @ matrix - (matrix.double() @ matrix.double())).abs().max() > 1e-4
            x = fspa.solve(lambda x: x @ matrix.T + q, fspa.Ball(100.0), torch.zeros(2, 4)).x
            x.sum().backward()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(x, -q @ matrix.inverse().T, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(q.grad[0], -matrix.inverse().sum(0), rtol=1e-3, atol=1e-4)
