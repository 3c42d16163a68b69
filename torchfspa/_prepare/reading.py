"""Read the structure of the constraint and of the operator."""

from dataclasses import dataclass, field, replace
from functools import cache

import torch
from torch import Tensor

from .._kinks.treatments import Treatment
from .._linalg.combine import select_rows
from .._linalg.forms import Dense, Diagonal
from .._linalg.probing import single_entries
from .._problem.autodiff import Pushforward, leaf
from .._problem.calls import UserFunction, offered
from .._problem.constraint import Constraint
from .._problem.convex import ConvexFunction
from .._problem.graph import read_graph
from .._problem.jacobians import gradient_of, has_shared_jacobian
from .._problem.operator import Operator
from .._problem.structure import Bounds, Map
from . import declared
from .bounds import bounds_of_pieces, tighter
from .examine import Finding, MixesInstances, examine, has_second_derivative, probe_point


class NoSubgradient(ValueError):
    """A constraint's gradient in autograd is missing, or disagrees with its values."""


@dataclass
class Parts:
    """What has been read so far."""

    maps: list[Map] = field(default_factory=list)
    bounds: Bounds = field(default_factory=Bounds)
    general: list[Tensor | range] = field(default_factory=list)  # the pieces behind the maps' rows
    random: list[Tensor] = field(default_factory=list)  # instances with two answers at one point
    is_differentiable: bool = True
    is_inferred: bool = False

    def note(self, finding: Finding) -> None:
        self.is_inferred |= finding.is_affine
        self.is_differentiable &= finding.is_differentiable
        self.random += [] if finding.is_random is None else [finding.is_random]


def read_constraint(constraint: Constraint, x: Tensor, with_bounds: bool = True) -> Parts:
    parts, first = Parts(), 0
    for member in constraint.members:
        bounds = declared.bounds_of(member, first, x) if with_bounds else None
        if bounds is None:
            whole = _convex_map(member, x, parts)
            bounds, rest = _split(whole, first, x) if with_bounds else (Bounds(), None)
            parts.is_inferred |= bool(bounds) and not member.is_declared
            if rest is None:
                parts.maps.append(whole)
                parts.general.append(range(first, first + member.count))
            elif len(rest):
                parts.maps.append(_some_rows(whole, rest))
                parts.general.append(first + rest)
        parts.bounds, first = tighter(parts.bounds, bounds), first + member.count
    return parts


def _convex_map(function: ConvexFunction, x: Tensor, parts: Parts) -> Map:
    jacobian = declared.jacobian_of(function, x.shape[-1])
    if function.is_declared:
        if function.is_affine and declared.bounds_of(function, 0, x):
            return Map(function.pieces, function.count, True)
        hessian, learns = declared.hessian_of(function), declared.learns_slopes(function)
        if function.may_be_infinite and function(x).isneginf().any():
            jacobian = None  # it lists slopes for the pieces that an infinite bound has removed
        return Map(
            function.pieces,
            function.count,
            function.is_affine,
            is_shared=declared.is_shared(function) and jacobian is not None,
            learns_slopes=learns,
            jacobian=jacobian,
            hessian=hessian,
            stored=None if jacobian is None else declared.stored_by(function),
        )
    if declared.is_built_in(function):
        return Map(function.pieces, function.count)
    point = probe_point(x, Bounds())
    finding = examine(function.pieces, x, function.pieces(x), point, function.name)
    if not finding.is_differentiable:
        raise NoSubgradient(
            f"Autograd cannot differentiate the {function.name}, and the solver needs its "
            "subgradients. Write it in torch operations, without detach(), no_grad(), item() or "
            "NumPy."
        )
    if (
        function.kinks or function.is_in_pieces
    ):  # the graph of an eigenvalue shows only its slope at one point
        finding = replace(finding, is_affine=False)
    parts.note(finding)
    reading, has_kinks = finding.reading, function.kinks or function.is_in_pieces

    @cache
    def order() -> int:
        if not finding.has_second_backward:
            return 1
        if finding.is_affine or (has_kinks and not reading.has_custom_nodes):
            return 2
        return 1 + has_second_derivative(function.pieces, x, point)

    learns = reading.learns_slopes or not finding.is_affine
    return Map(
        function.pieces,
        function.count,
        finding.is_affine,
        is_shared=finding.is_affine and finding.is_shared,
        learns_slopes=learns,
        order=order,
    )


def _split(whole: Map, first: int, x: Tensor) -> tuple[Bounds, Tensor | None]:
    """The bounds among the pieces, and which pieces remain; None if all do."""
    if whole.jacobian is not None:
        matrix = whole.jacobian(x) if whole.is_affine else None
        if matrix is None or (
            isinstance(matrix, Dense) and matrix.values[0].count_nonzero(-1).min() > 1
        ):
            return Bounds(), None
        single, column, slope = single_entries(matrix.apply, x)
    elif whole.count == 1 and not whole.is_affine:
        return Bounds(), None
    else:
        try:
            point = probe_point(x, Bounds())
            single, column, slope = single_entries(_pushforward(whole, point), x)
            if not whole.is_affine and single.any():
                elsewhere = _pushforward(whole, 7 * (x - point) - x)
                single &= (elsewhere(torch.ones_like(x)) == slope) & (slope != 0)
        except RuntimeError:  # an operation without a second derivative
            return Bounds(), None
    # A constant piece bounds nothing, but one above zero must stay to show that the set is empty.
    single = (single & ((slope != 0) | (whole.call(x, None) <= 0))).all(0)
    index = single.nonzero()[:, 0]
    if not len(index) or (not whole.is_affine and whole.order() < 2):
        return Bounds(), None
    bounds = bounds_of_pieces(
        lambda y: whole.call(y, None), index, column[:, index], slope[:, index], first, x
    )
    return replace(bounds, learn_slopes=whole.learns_slopes), (~single).nonzero()[:, 0]


def _pushforward(whole: Map, x: Tensor) -> Pushforward:
    with torch.enable_grad():
        return Pushforward(whole.call(point := leaf(x), None), point)


def _some_rows(whole: Map, index: Tensor) -> Map:
    jacobian = whole.jacobian
    return replace(
        whole,
        call=lambda x, treatment: whole.call(x, treatment).index_select(-1, index),
        count=len(index),
        jacobian=jacobian and (lambda x: select_rows(jacobian(x), index)),
    )


def read_operator(operator: Operator, start: Tensor, values: list[Tensor], bounds: Bounds) -> Parts:
    """`values` are those of the single-valued parts at the start."""
    parts, n = Parts(), start.shape[-1]
    for part, value in zip(operator.fields, values, strict=False):
        parts.maps.append(_field_map(operator, part, start, value, bounds, parts))
    for potential in operator.gradients:
        parts.maps.append(_gradient_map(potential, start, bounds, parts))
    for prox in operator.proxes:
        parts.maps.append(Map(prox.element, n, is_symmetric=True, is_set_valued=True))
    for potential in operator.potentials:
        known = _convex_map(potential, start, parts)
        parts.maps.append(Map(gradient_of(known), n, is_symmetric=True, is_set_valued=True))
    return parts


def _gradient_map(potential: ConvexFunction, start: Tensor, bounds: Bounds, parts: Parts) -> Map:
    """A smooth potential's gradient, read as any other operator would be."""
    known = _convex_map(potential, start, parts)
    call = gradient_of(known)
    whole = Map(call, start.shape[-1], is_symmetric=True)
    if known.order() < 2:
        return whole
    with torch.enable_grad():
        gradient = call(x := leaf(probe_point(start, bounds)), None)
    reading = read_graph(gradient, x)
    parts.is_inferred |= reading.is_affine
    return replace(
        whole,
        is_affine=reading.is_affine,
        is_entrywise=reading.is_entrywise,
        is_shared=reading.is_affine and has_shared_jacobian(gradient, x),
        is_smooth=reading.is_smooth,
    )


def _field_map(
    operator: Operator,
    part: UserFunction,
    start: Tensor,
    value: Tensor,
    bounds: Bounds,
    parts: Parts,
) -> Map:
    def call(x: Tensor, treatment: Treatment | None) -> Tensor:
        return operator.field(part, x)

    n = start.shape[-1]
    if offered(part.function, "is_displacement") and not operator.weigh:
        identity = Map(call, n, is_affine=True, is_entrywise=True, is_shared=True, is_smooth=True)
        return replace(
            identity, learns_slopes=False, stored=(), jacobian=lambda x: Diagonal(x.new_ones(1, n))
        )
    if part.is_declared:
        return Map(
            call,
            n,
            part.is_affine,
            is_shared=declared.is_shared(part) and not operator.weigh,
            is_smooth=part.is_affine or part.offers("is_smooth"),
            learns_slopes=declared.learns_slopes(part) or bool(operator.weigh),
            stored=None if operator.weigh else declared.stored_by(part),
            jacobian=None if operator.weigh else declared.jacobian_of(part, n),
        )
    try:
        finding = examine(part, start, value, probe_point(start, bounds), part.name)
    except MixesInstances:
        part.training_state.rewind()  # the problem is stated again, and read again
        raise
    if offered(part.function, "is_selection"):
        finding = replace(finding, is_affine=False, is_differentiable=False)
    parts.note(finding)
    reading = finding.reading
    has_second = finding.has_second_backward and not reading.has_custom_nodes
    order = (1 + has_second) * finding.is_differentiable
    return Map(
        call,
        n,
        finding.is_affine,
        is_entrywise=reading.is_entrywise and finding.is_differentiable,
        is_shared=finding.is_affine and finding.is_shared and not operator.weigh,
        is_smooth=reading.is_smooth,
        learns_slopes=reading.learns_slopes or bool(operator.weigh),
        order=lambda: order,
        recording=None if operator.weigh else finding.recording,
    )
