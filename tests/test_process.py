"""A solve leaves the rest of the process as it found it, and works where people deploy."""

import gc
import logging
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from planted import f64, zeros
from torch import nn
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close

import torchfspa as fspa
from torchfspa._gradient.adjoint import Adjoint
from torchfspa._linalg import compilation
from torchfspa._problem import graph, sparsity

has_levels = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="old torch")


def while_another_thread_solves(action):
    inside, done = threading.Event(), threading.Event()

    def pause(state):
        inside.set()
        done.wait(30)

    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(fspa.solve, lambda x: x - 1, None, zeros(2), callbacks=[pause])
        try:
            assert inside.wait(30)
            return action()
        finally:
            done.set()
            solving.result()


def test_weights_in_another_thread_stay_live():
    linear, forward = weight_norm(nn.Linear(2, 2)), parametrize.ParametrizationList.forward

    def doubled():
        before = linear.weight.detach()
        linear.parametrizations.weight.original0.data *= 2
        return linear.weight.detach() / before

    assert_close(while_another_thread_solves(doubled), torch.full((2, 2), 2.0))
    assert parametrize.ParametrizationList.forward is forward


def test_one_module_with_two_sets_of_weights():
    linear = nn.Linear(1, 1, bias=False).double()
    parametrize.register_parametrization(linear, "weight", nn.ReLU())
    sets = [{"parametrizations.weight.original": f64([[slope]])} for slope in (1, 4)]

    def operator(x):
        return sum(torch.func.functional_call(linear, weights, (x,)) for weights in sets) - 10

    assert_close(fspa.solve(operator, None, zeros(1)).x, f64([2]))


def test_tf32_stays_off_until_the_last_solve_ends():
    seen = []

    def operator(x):
        seen.append(torch.backends.cuda.matmul.allow_tf32)
        return x - 1

    def solve_and_look():
        fspa.solve(operator, None, zeros(2))
        return torch.get_float32_matmul_precision()

    torch.set_float32_matmul_precision("high")
    try:
        assert while_another_thread_solves(solve_and_look) == "highest" and not any(seen)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@has_levels
def test_an_inherited_precision_is_not_pinned():
    torch.backends.cuda.matmul.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    try:
        fspa.solve(lambda x: x - 1, None, zeros(2))
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.backends.fp32_precision = "none"
    assert torch.backends.cuda.matmul.fp32_precision == "none"


def test_the_users_warnings_do_not_repeat():
    matrix, counts = torch.eye(8) + 0.1, []
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        for _ in range(4):
            warnings.warn("mine", stacklevel=1)
            fspa.solve(lambda x: x @ matrix - 1, None, torch.zeros(8))
            counts.append(len(seen))
    assert counts[1] == counts[-1]


@pytest.mark.parametrize(
    "constraint",
    [fspa.Box(0.0), [fspa.Box(0.0), fspa.Ball()], fspa.MixedNorm(1, 1, 1), fspa.PSDCone()],
    ids=["box", "ball", "kinks", "cone"],
)
def test_a_kept_loss_holds_no_factors_and_no_cycles(constraint, monkeypatch):
    made = []
    for kind in (Adjoint, fspa.Problem):

        def init(self, *args, original=kind.__init__, **kwargs):
            made.append(weakref.ref(self))
            original(self, *args, **kwargs)

        monkeypatch.setattr(kind, "__init__", init)
    layer = fspa.FSPALayer(fspa.MonotoneNetwork(4, hidden=4, context_size=3), constraint)
    gc.disable()
    try:
        loss = layer(torch.zeros(2, 4), torch.randn(2, 3)).sum()
        loss.backward()
        assert made and not any(reference() for reference in made)
    finally:
        gc.enable()
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()


def test_threads_that_share_a_layer_get_their_own_results():
    layer = fspa.FSPALayer(lambda x, u: x - u, fspa.Box(0.0))
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda k: layer(zeros(2), f64([k, -k]), return_result=True), range(8))
    assert [result.x.tolist() for result in results] == [[k, 0] for k in range(8)]


class Model(nn.Module):
    simplex = fspa.Simplex()

    def forward(self, z):
        return fspa.project(z + 1, self.simplex).x


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="old torch")
@pytest.mark.parametrize(
    "capture",
    [
        lambda z: torch.export.export(Model(), (z,)),
        lambda z: torch.jit.trace(Model(), (z,)),
        lambda z: torch.compile(Model(), fullgraph=True, backend="eager")(z),
    ],
    ids=["export", "trace", "fullgraph"],
)
def test_capturing_a_solve_gets_our_own_error(capture):
    with pytest.raises(Exception, match="cannot be captured in one graph"):
        capture(torch.ones(2, 3))


def test_a_device_that_lacks_a_kernel_gets_our_own_error():
    def operator(x):
        raise NotImplementedError("The operator 'aten::x' is not implemented for the MPS device.")

    with pytest.raises(NotImplementedError, match="torchfspa does not support the MPS"):
        fspa.solve(operator, None, zeros(2))


def test_an_unusable_numba_costs_only_time(monkeypatch):
    def fails():
        raise ImportError("This Numba needs another NumPy.")

    monkeypatch.setattr(compilation, "load_kernels", fails)
    compilation.kernels.cache_clear()
    try:
        result = fspa.project(f64([2, 0]), fspa.Polyhedron([[1.0, 1.0]], 1.0))
    finally:
        compilation.kernels.cache_clear()
    assert_close(result.x, f64([1.5, -0.5]))


def test_kernels_compile_only_once_that_pays_and_say_so(caplog, monkeypatch):
    pytest.importorskip("numba")
    kernels, calls = compilation.load_kernels(), []
    kernels.are_compiled = False
    monkeypatch.setattr(kernels, "compile", lambda: calls.append(1))
    with caplog.at_level(logging.WARNING, "torchfspa"):
        kernels.missed_for(0.1)
        assert not calls and not caplog.text
        kernels.missed_for(5)
        kernels.missed_for(5)
    assert calls == [1] and "python -m torchfspa compile" in caplog.text


def test_a_factorisation_that_would_overrun_the_limit_is_not_begun(monkeypatch):
    monkeypatch.setattr("torchfspa._kkt_systems.sparse_lu._FLOPS_PER_SECOND", 1.0)
    z = torch.linspace(1, 0, 1500).double()
    result = fspa.project(z, lambda x: -x.diff(), time_limit=60, on_failure="ignore")
    assert result.status == fspa.Status.TIME_LIMIT and not result.steps
    assert "past time_limit" in result.explain()


def test_a_torch_whose_graphs_cannot_be_read_gives_the_same_gradient(monkeypatch):
    for module in (graph, sparsity):
        monkeypatch.setattr(module, "can_read_nodes", lambda: False)
    z = torch.linspace(1, -1, 300).double().requires_grad_()
    x = fspa.project(z, None, equality=lambda x: x.diff()).x
    assert_close(torch.autograd.grad(x[0], z)[0], zeros(300) + 1 / 300)
