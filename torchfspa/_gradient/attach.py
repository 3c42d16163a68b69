"""Attach the implicit derivatives to a solution, from the KKT conditions alone.

At the nearest of many solutions those conditions are singular. There are two ways on:

- For an affine operator without kinks, a third equation says that x - x0 is at right angles to the
  set of solutions. `Linearised.several` marks those instances, and `split.py` solves with it.
- Otherwise the derivatives jump at that solution, so the oracle has kept three points of the
  Tikhonov path. Each is a regular problem, and `PATH_RULE` extrapolates their derivatives.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._fspa.monitor import Monitor
from .._fspa.options import Options
from .._fspa.oracle import PATH_RULE
from .._fspa.record import Record
from .._linalg.vectors import concatenate
from .._problem.conversion import sharing_copies
from .._problem.problem import Problem
from .._problem.recording import Recording, learned_data
from .._result import Result, Status
from .._torch.internals import repacking
from .._torch.modes import Modes
from .assembly import inverse_at
from .conditions import Conditions
from .functions import NewtonStep, RecordedSolution, Refuse, refusing
from .inverse import Inverse, PointInverse
from .linearised import Linearised
from .own_solver import own_solver
from .second_order import take_first_step

_NO_DERIVATIVE = (
    "The solution's gradient needs the operator's derivative, which autograd cannot take. Write "
    "it in differentiable torch operations; for one that jumps use Subdifferential or Prox in "
    "place of SetValued."
)


def attach_gradient(
    record: Record, result: Result, x0: Any, options: Options, monitor: Monitor, modes: Modes
) -> Result:
    """The result with its graph, or as it is if nothing in the problem asks for a derivative."""
    attach = partial(_attach, record, result, x0, options, monitor, modes)
    # Each point of a path has a gradient as large as 1 / pull, and only their sum is small.
    with sharing_copies() if record.best.path else nullcontext():
        return attach() if record.all_converged else beside_nan(attach, modes)


def beside_nan(attach: Callable[[], Result], modes: Modes) -> Result:
    """A failed instance gets a zero seed, but zero times its NaN would reach shared parameters."""
    if modes.is_transformed:
        return attach()
    try:
        with torch.autograd.graph.saved_tensors_hooks(_without_nan, lambda tensor: tensor):
            return attach()
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):  # torch.func, in the user's code, forbids them
            raise
    with repacking(_without_nan) as outputs:
        attached = attach()
        outputs.append(attached.x)
    return attached


def _attach(
    record: Record, result: Result, x0: Any, options: Options, monitor: Monitor, modes: Modes
) -> Result:
    problem, ok, path = record.problem, record.status == Status.CONVERGED, record.best.path
    recording, record.recording = record.recording, None  # the record may outlive its graph
    if recording is None and _is_constant(problem, x0):
        return result
    points = [Linearised(record, options, ok, pulled) for pulled in path or [None]]
    first, anchor, is_wanted = points[0], problem.anchor, False
    shaped, count = problem.frame.unflatten, problem.constraint.count
    if recording is not None and record.all_converged and _serves(first):
        inverse = _inverse(points, recording, monitor, modes)
        order = 2 if options.gradient != "exact" else None if recording.link is None else 3
        with modes.differentiating():
            x = first.x if recording.link is None else recording.x
            x = RecordedSolution.apply(x, recording.force, recording.rows, inverse, order)
            return result._with(x=shaped(x))

    with modes.differentiating():
        systems = [Conditions(point, modes.has_tangents) for point in points]
        if isinstance(x0, Tensor) and first.has_several:
            anchor, is_wanted = x0.reshape(anchor.shape).to(anchor.dtype), x0.requires_grad
        if not (systems[0].depend_on_data or is_wanted):
            return result
        if problem.parts.is_selection or not problem.structure.is_differentiable:
            source = sum(value.sum() for value in systems[0].values) + anchor.sum()
            return result._with(x=result.x + Refuse.apply(source, 1, _NO_DERIVATIVE))
    inverse = _inverse(points, None, monitor, modes)
    with modes.differentiating():
        found = _solutions(systems, inverse, anchor)
        rule = [weight for _, weight in PATH_RULE] if path else [1]
        result = result._with(x=shaped(_with_derivatives(record.y, [x for x, _ in found], rule)))
        if not options.multiplier_gradient:
            return result
        weights = torch.cat([record.weights, record.equality_weights], -1)
        weights = _with_derivatives(weights, [weights for _, weights in found], rule)
        pieces = shaped(problem.constraint.by_output(weights[:, :count]))
        return result._with(multipliers=pieces, equality_multipliers=shaped(weights[:, count:]))


def _is_constant(problem: Problem, x0: Any) -> bool:
    """Whether the tapes show that nothing asks for a derivative."""
    is_seen = all(one.tape or one.is_inert for one in problem.functions) and not problem.parts.weigh
    may_move = problem.frame.has_tangents or getattr(x0, "requires_grad", False)
    is_whole = not (
        problem.parts.proxes or (problem.equality and not problem.equality.has_functions)
    )
    return is_seen and is_whole and not may_move and not learned_data(problem)


def _serves(point: Linearised) -> bool:
    """Whether the equations to differentiate are those that the verdict recorded."""
    structure = point.structure
    if not (point.is_plain and point.is_as_judged) or point.options.multiplier_gradient:
        return False
    parts = (*structure.fields, *structure.rows)
    has_poles = any(part.has_poles and not part.is_affine for part in parts)
    return not (has_poles and structure.bounds and (point.x == 0).any())


def _inverse(
    points: list[Linearised], recording: Recording | None, monitor: Monitor, modes: Modes
) -> Inverse:
    first, problem = points[0], points[0].record.problem
    own = None if modes.has_tangents else own_solver(first, recording)
    can_wait = own is not None and recording is not None
    inverses = [] if can_wait else [inverse_at(point, recording) for point in points]
    pulls = [point.pull[:, 0] for point in first.record.best.path]
    on_failure = first.options.on_failure
    inverse = Inverse(own, inverses, pulls, first.tol, on_failure, monitor, modes.has_tangents)

    def from_tapes() -> PointInverse:
        for function in problem.functions:
            function.go_by_tape()
        return inverse_at(first)

    if recording is not None:
        inverse.from_tapes = from_tapes
        if recording.link is not None:
            at = recording.link, problem, first.x, first.weights
            inverse.on_nesting = partial(take_first_step, *at)
    return inverse


def _solutions(
    systems: list[Conditions], inverse: Inverse, anchor: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """One Newton step has the right first derivatives, and two have the second ones too."""
    order = systems[0].refused_order()
    count = 2 if order == 3 else 1
    for taken in range(count):
        equations = [system.equations(anchor, not taken) for system in systems]
        sides = (concatenate(list(parts), anchor) for parts in zip(*equations, strict=True))
        changes = NewtonStep.apply(*sides, inverse, taken == count - 1)[:2]
        parts = (one.tensor_split(len(systems), -1) if systems[1:] else [one] for one in changes)
        for system, step, dual in zip(systems, *parts, strict=True):
            system.advance(step, dual)
    return [refusing(one.x, one.weights, order, one.options) for one in systems]


def _with_derivatives(value: Tensor, points: list[Tensor], rule: list[int]) -> Tensor:
    """The value, with the derivatives of a weighted sum of the points."""
    total = points[0]
    if len(points) > 1:
        total = torch.stack([w * point for w, point in zip(rule, points, strict=True)]).sum(0)
    return value + (total - total.detach()).to(value.dtype)


def _without_nan(tensor: Tensor) -> Tensor:
    """An infinity becomes the largest number, so that a healthy instance's comparisons stand."""
    tensor = tensor.detach()
    is_plain = tensor.is_floating_point() and tensor.layout == torch.strided
    return tensor.nan_to_num(1) if is_plain else tensor
