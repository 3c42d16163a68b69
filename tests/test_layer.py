"""FSPALayer as a module among modules."""

import copy
import gc
import io

import pytest
import torch
from planted import NewtonSteps, error, f64, zeros
from torch import nn

import torchfspa as fspa


class Scaled(nn.Module):
    """T(x) = scale * (x - context), so that the solution is the projection of the context."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(f64([1.0, 2.0, 3.0]))
        self.shift = nn.Parameter(zeros(3))

    def forward(self, x, context):
        return (self.scale + context.square()) * (x - context - self.shift)


def make(**options):
    return fspa.FSPALayer(
        Scaled(),
        [fspa.Box(lower=-1.0), fspa.Box(upper=nn.Parameter(f64(1.0)))],
        slater=zeros(3),
        **options,
    )


def check(layer, batch=4, dtype=torch.float64, tolerance=1e-7):
    context = torch.randn(batch, 3).to(dtype)
    x = layer(torch.zeros_like(context), context)
    assert x.dtype == dtype and error(x, context.double().clamp(-1, 1)) < tolerance
    return x, context


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_every_grad_mode_in_eval(mode):
    layer = make().eval()
    with mode():
        assert check(layer)[0].requires_grad == (mode is torch.enable_grad)


def test_training_goes_on_after_inference_mode():
    layer = make(warm_start=True)
    with torch.inference_mode():
        check(layer)
    x, context = check(layer)
    x.sum().backward()
    torch.testing.assert_close(layer.operator.shift.grad, f64(context.abs() < 1).sum(0))


def test_copies_and_saves_are_whole_and_independent(tmp_path):
    with fspa.TensorBoardLogger(tmp_path) as logger:
        layer, file = make(callbacks=[logger], warm_start=True), io.BytesIO()
        check(layer)[0].sum().backward()
        twin = copy.deepcopy(layer)
        torch.save(layer, file)
        fresh = make()
        fresh.load_state_dict(layer.state_dict())
        for parameter in layer.parameters():
            parameter.data.fill_(7)
        file.seek(0)
        for other in (twin, torch.load(file, weights_only=False), fresh):
            check(other)
    assert len(list(layer.parameters())) == 3
    assert b"torchfspa._" not in file.getvalue()


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 1e-2), (torch.float16, 1e-3)]
)
def test_casting(dtype, tolerance):
    layer = make().to(dtype)
    x, context = check(layer, dtype=dtype, tolerance=tolerance)
    x.sum().backward()
    torch.testing.assert_close(
        layer.operator.shift.grad, (context.abs() < 1).sum(0).to(dtype), rtol=0, atol=0.05
    )


def test_autocast_with_a_context_from_an_earlier_layer():
    encoder, layer = (
        nn.Linear(2, 4),
        fspa.FSPALayer(fspa.MonotoneNetwork(3, modulus=0.5, context_size=4), fspa.Ball()),
    )
    with torch.autocast("cpu", dtype=torch.bfloat16):
        x = layer(torch.zeros(5, 3), encoder(torch.randn(5, 2)))
        x.sum().backward()
    assert layer.last_result.converged.all() and encoder.weight.grad.abs().sum() > 0


def test_batches_of_changing_size_with_warm_starts():
    layer = make(warm_start=True)
    for batch in (4, 4, 1, 3):
        check(layer, batch)
        assert layer.last_result.x.shape == (batch, 3) and layer.last_result.x.grad_fn is None


def test_a_warm_start_saves_newton_steps():
    net, steps = fspa.MonotoneNetwork(8, modulus=0.1, context_size=8).double(), NewtonSteps()
    layer = fspa.FSPALayer(net, fspa.Ball(0.5), warm_start=True, callbacks=[steps])
    context = torch.randn(4, 8).double()
    layer(zeros(4, 8), context)
    cold = steps.count
    layer(zeros(4, 8), context + 1e-4)
    assert steps.count - cold < cold


def test_constraints_and_slater_points_for_each_sample():
    layer = fspa.FSPALayer(lambda x: x, [lambda x, low: low - x, fspa.Box(upper=9.0)])
    low = f64([[1, -1], [2, 3]]).requires_grad_()
    x = layer(zeros(2, 2), constraint_args=(low,), slater=low.detach() + 1)
    x.sum().backward()
    assert error(x, low.detach().clamp(min=0)) < 1e-8
    torch.testing.assert_close(low.grad, f64(low > 0))


def test_equality_data_can_be_a_parameter():
    layer = fspa.FSPALayer(lambda x: x, equality=(torch.ones(1, 4), nn.Parameter(torch.ones(1))))
    layer(torch.zeros(4))[0].backward()
    assert next(layer.parameters()).grad == pytest.approx(0.25, abs=1e-4)


def test_inside_a_compiled_model():
    layer = make()
    model = torch.compile(lambda x0, context: 2 * layer(x0, 0.5 * context), backend="aot_eager")
    context = f64([[1, 4, -1]])
    x = model(zeros(1, 3), context)
    x.sum().backward()
    assert error(x, f64([[1, 2, -1]])) < 1e-7
    torch.testing.assert_close(layer.operator.shift.grad, f64([2, 0, 2]))


def test_no_tensor_outlives_a_step_even_without_the_collector():
    def live_tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    layer, counts = make(warm_start=True), []
    gc.collect()
    gc.disable()
    try:
        for step in range(41):
            check(layer)[0].sum().backward()
            if step in (10, 40):
                counts.append(live_tensors())
    finally:
        gc.enable()
    assert counts[1] <= counts[0] + 10


def test_a_misspelt_option_is_refused_at_construction():
    with pytest.raises(TypeError, match="Did you mean 'max_iter'"):
        make(maxiter=3)


def test_an_editor_sees_every_option():
    from torchfspa._fspa.options import OptionKeywords, Options

    assert OptionKeywords.__annotations__.keys() == Options.__annotations__.keys()
    for function in (fspa.solve, fspa.project, fspa.FSPALayer.__init__):
        assert function.__annotations__["options"].__args__ == (OptionKeywords,)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.func.hessian])
def test_a_layer_can_be_copied_after_a_transform(transform):
    layer, context = fspa.FSPALayer(lambda x, z: x - z, fspa.Box(0.0)), torch.tensor([2.0, -1])
    transform(lambda z: layer(torch.zeros(2), z).square().sum())(context)
    assert copy.deepcopy(layer).last_result.x.tolist() == [2, 0]
