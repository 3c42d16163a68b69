"""Find out what a plain function is, from a few calls and their graphs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION, precision_of
from .._linalg.probing import nearby, probes
from .._linalg.vectors import any_of, dot, finite_or, norm
from .._problem.autodiff import can_push_forward, has_true_gradient, random_vjp, vjp
from .._problem.calls import UserFunction
from .._problem.graph import Reading, read_graph
from .._problem.jacobians import agree, has_shared_jacobian
from .._problem.structure import Bounds
from .._problem.upstream import leaf

Function = Callable[[Tensor], Tensor]
_STRAIGHT = 1e-2  # the mismatch of slope and change that rounding can cause
_OPAQUE = Reading(False, False, True, False)


class MixesInstances(Exception):
    """A function's value for one instance depends on another instance."""


@dataclass(frozen=True)
class Finding:
    reading: Reading
    is_affine: bool = False
    is_differentiable: bool = True
    is_random: Tensor | None = None
    is_shared: bool = False
    recording: tuple[Tensor, Tensor] | None = None  # an output, and the variable that gave it
    has_second_backward: bool = True


def probe_point(start: Tensor, bounds: Bounds) -> Tensor:
    """A point near the start, in no special position, and within the bounds."""
    size = start.abs().mean(-1, keepdim=True)
    return bounds.nearby(start, 0.1 * torch.where(size > 0, size, 1), draw=1)


def _gradient_holds(
    function: Function, start: Tensor, point: Tensor, recording: tuple[Tensor, Tensor] | None = None
) -> bool:
    """A step that is long for some variable can fail the test too, so shorter ones are tried.

    `recording` is the function's output at `point`, and the leaf that gave it.
    """
    share, verdict = precision_of(start.dtype).difference, True
    offset = point - start
    for _ in range(3):
        step = nearby(torch.zeros_like(offset), share**0.5 * offset)
        found, recording = has_true_gradient(function, start + offset, step, recording), None
        if found is not False:
            return found or verdict
        verdict, offset = (
            False,
            torch.minimum(share * offset.abs(), start.abs().where(start != 0, torch.inf))
            * offset.sign(),
        )
    return False


def examined(
    function: UserFunction,
    start: Tensor,
    value: Tensor,
    point: Tensor,
    call: Function | None = None,
) -> Finding:
    """What the probes find. A tape that disagrees has missed something, and is dropped."""
    finding = _examine(call or function, start, value, point, function)
    is_plain = call is None or getattr(function, "is_as_written", True)
    is_random = finding.is_random is not None and any_of(finding.is_random)
    if is_random or not finding.is_differentiable or finding.reading.has_custom_nodes:
        function.tape = None
    elif function.tape is not None and finding.recording is not None and is_plain:
        output = finding.recording[0].detach()
        again = function.tape.replay(function.shaped(point)).reshape(output.shape)
        if _differ(output.where(again != -torch.inf, 0), again).any():
            function.tape = None
            finding = replace(finding, is_random=_differ(output, (call or function)(point)))
    return finding


def is_proven(function: UserFunction) -> bool:
    """Whether the function's graph is the same at every x."""
    return function.tape is not None and not function.tape.program.chooses


def _examine(
    function: Function, start: Tensor, value: Tensor, point: Tensor, owner: UserFunction
) -> Finding:
    """`value` is the function's at `start`."""
    name = owner.name
    try:
        with torch.enable_grad():
            output = function(x := leaf(point))
        reading = read_graph(output, x, owner.writes_linearly)
        change, seed = output.detach() - value, probes(1, output.shape[-1], x)[0]
        if reading.is_affine:  # each output counts alike, but for a change that is mostly rounding
            noise = ULPS_OF_FUNCTION * torch.finfo(x.dtype).eps * value.abs()
            seed = finite_or(seed / change.abs().maximum(noise).amax(0))
        image, is_shared = None, False
        if reading.is_affine or (len(x) > 1 and not reading.is_entrywise):
            image, is_shared = _vjp_by_instance(output, x, seed, name)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # NumPy on a tensor that requires a gradient, or a missing derivative
        return _of_values(function, start, point, name)
    if reading.is_affine and image is not None:
        terms = finite_or(seed * change)
        mismatch = dot(image, point - start) - terms.sum(-1)
        if not (mismatch.abs() > _STRAIGHT * norm(terms)).any():
            is_shared = is_shared and (bool(seed.all()) or has_shared_jacobian(output, x))
            return Finding(reading, is_affine=True, is_shared=is_shared, recording=(output, x))
    with torch.enable_grad():  # as before, since a traced function may round differently
        is_random = _differ(output.detach(), function(leaf(point)).detach())
    if is_random.all() or _gradient_holds(function, start, point, (output, x)):
        has_second = reading.is_familiar or can_push_forward(output, x)
        return Finding(
            reading, is_random=is_random, recording=(output, x), has_second_backward=has_second
        )
    return _of_values(function, start, point, name)


def _vjp_by_instance(output: Tensor, x: Tensor, seed: Tensor, name: str) -> tuple[Tensor, bool]:
    """seed' J for each instance, and whether all have the same. Raises if instances are mixed.

    Scaling one instance's seed by a power of two scales that instance's image alone, exactly.
    """
    factors = (8 * probes(1, len(x), x)[0].mT).round().exp2()
    image = vjp([output], x, [seed * factors]) / factors
    if agree(image, image[:1], torch.finfo(x.dtype).eps).all() and image.isfinite().all():
        return image, True
    if len(x) > 1 and _differ(vjp([output], x, [seed.expand_as(output)]), image).any():
        raise MixesInstances(name)
    return image, False


def has_second_derivative(function: Function, start: Tensor, point: Tensor) -> bool:
    def gradient(x: Tensor) -> Tensor:
        return random_vjp(function(x), x, graph=True)[1]

    return _gradient_holds(gradient, start, point)


def _differ(first: Tensor, second: Tensor) -> Tensor:
    first, second = finite_or(first), finite_or(second)
    return norm(first - second) > ULPS_OF_FUNCTION * torch.finfo(first.dtype).eps * norm(first)


def _of_values(function: Function, start: Tensor, point: Tensor, name: str) -> Finding:
    value = function(point)
    is_random = _differ(value, function(point))
    if len(point) > 1 and not is_random.any():
        stays = torch.arange(len(point), device=point.device) % 2 == 1
        if (_differ(value, function(torch.where(stays[:, None], point, start))) & stays).any():
            raise MixesInstances(name)
    return Finding(_OPAQUE, is_differentiable=False, is_random=is_random)
