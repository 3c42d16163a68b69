"""Read the structure of the constraint and of the operator."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._linalg.combine import select_rows
from .._linalg.forms import Dense, Diagonal
from .._linalg.probing import single_entries
from .._problem.analysis import Traits
from .._problem.autodiff import Pushforward, vjp
from .._problem.calls import UserFunction
from .._problem.constraint import Constraint
from .._problem.convex import ConvexFunction
from .._problem.graph import read_graph
from .._problem.jacobians import gradient_of, has_shared_jacobian
from .._problem.offers import offered
from .._problem.operator import Operator
from .._problem.structure import Bounds, Map
from .._problem.upstream import leaf
from . import declared
from .bounds import bounds_of_pieces, declared_bounds, tighter
from .examine import (
    Finding,
    MixesInstances,
    examined,
    has_second_derivative,
    is_proven,
    probe_point,
)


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
        self.is_differentiable &= finding.is_differentiable
        self.random += [] if finding.is_random is None else [finding.is_random]


def read_constraint(
    constraint: Constraint,
    x: Tensor,
    is_origin: bool,
    with_bounds: bool = True,
    stated: Parts | None = None,
) -> Parts:
    """If the members that the user `stated` have been read, only the domains are left."""
    parts, members = Parts(), constraint.members
    if stated is not None:
        parts = replace(stated, maps=[*stated.maps], general=[*stated.general])
        members = constraint.domains
    first = constraint.count - sum(member.count for member in members)
    for member in members:
        bounds = declared.bounds_of(member, first, x) if with_bounds else None
        if bounds is None:
            whole, bounds, rest = _convex_map(member, x, parts, is_origin), Bounds(), None
            is_domain = member in constraint.domains
            whole = replace(whole, is_open=True) if is_domain else whole
            if with_bounds and (is_domain or member.learn().may_have_bounds):
                bounds, rest = _split(whole, first, x)
                member.learn(may_have_bounds=bool(bounds))
            is_certain = member.is_declared or (whole.is_affine and is_proven(member))
            parts.is_inferred |= bool(bounds) and not is_certain
            if rest is None:
                parts.maps.append(whole)
                parts.general.append(range(first, first + member.count))
            elif len(rest):
                parts.maps.append(_some_rows(whole, rest))
                parts.general.append(first + rest)
        parts.bounds, first = tighter(parts.bounds, bounds), first + member.count
    return parts


def _learn(function: UserFunction, traits: Traits, **more: Any) -> None:
    """A mask made from x is not in the graph, so what seems flat or smooth may not stay so."""
    function.learn(traits=traits, **more)
    if (traits.is_affine or traits.is_smooth) and not is_proven(function):
        function.learn(program=None)


def _convex_map(function: ConvexFunction, x: Tensor, parts: Parts, is_origin: bool = False) -> Map:
    is_plain = function.is_as_written and not function.may_be_infinite
    plain = Map(
        function.pieces,
        function.count,
        function=function if function.is_as_written else None,
        offset=function.first_outputs if is_origin and is_plain else None,
    )
    if function.is_declared:
        return _declared_map(function, plain, x)
    if declared.is_built_in(function):
        return plain
    recording = function.recording if is_plain else None
    if function.facts is None:
        recording = _examine_convex(function, x, parts)
    traits = function.learn().traits
    parts.is_inferred |= traits.is_affine and not (is_proven(function) and function.is_as_written)
    return replace(plain, **vars(traits), recording=recording)


def _declared_map(function: ConvexFunction, plain: Map, x: Tensor) -> Map:
    if function.is_affine and declared.bounds_of(function, 0, x):
        return replace(plain, is_affine=True)
    jacobian = declared.jacobian_of(function, x.shape[-1])
    if function.may_be_infinite and function.first_outputs.isneginf().any():
        jacobian = None  # it lists slopes for the pieces that an infinite bound has removed
    return replace(
        plain,
        is_affine=function.is_affine,
        is_shared=declared.is_shared(function) and jacobian is not None,
        has_poles=not function.is_affine,
        learns_slopes=declared.learns_slopes(function),
        jacobian=jacobian,
        hessian=declared.hessian_of(function),
        stored=None if jacobian is None else declared.stored_by(function),
    )


def _examine_convex(
    function: ConvexFunction, x: Tensor, parts: Parts
) -> tuple[Tensor, Tensor] | None:
    """Returns the evaluation that it recorded."""
    point = probe_point(x, Bounds())
    finding = examined(function, x, function.pieces(x), point, function.pieces)
    if not finding.is_differentiable:
        raise NoSubgradient(
            f"Autograd cannot differentiate the {function.name}, and the solver needs its "
            "subgradients. Write it in torch operations, without detach(), no_grad(), item() or "
            "NumPy."
        )
    parts.note(finding)
    reading, has_kinks = finding.reading, bool(function.kinks) or function.is_in_pieces
    # The graph of an eigenvalue shows only its slope at one point.
    is_affine, order = finding.is_affine and not has_kinks, 1 + finding.has_second_backward
    is_known = reading.is_familiar and function.tape is not None
    if order == 2 and not (is_affine or is_known or (has_kinks and not reading.has_custom_nodes)):
        order = 1 + has_second_derivative(function.pieces, x, point)
    traits = Traits(
        is_affine=is_affine,
        is_entrywise=is_affine and reading.is_entrywise,
        has_poles=reading.has_poles,
        learns_slopes=reading.learns_slopes or not is_affine,
        order=order,
        is_shared=is_affine and finding.is_shared,
    )
    is_plain = function.is_as_written and reading.is_smooth and not reading.has_poles
    _learn(function, traits, traced=None if is_plain and is_proven(function) else function.traced)
    return finding.recording


def _split(whole: Map, first: int, x: Tensor) -> tuple[Bounds, Tensor | None]:
    """The bounds among the pieces, and which pieces remain; None if all do."""
    if (box := _box_side(whole, first, x)) is not None:
        return box, x.new_zeros(0, dtype=torch.long)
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
    if not len(index) or (not whole.is_affine and whole.order < 2):
        return Bounds(), None
    bounds = bounds_of_pieces(
        lambda y: whole.call(y, None), index, column[:, index], slope[:, index], first, x
    )
    if not bounds:
        return Bounds(), None
    return replace(bounds, learn_slopes=whole.learns_slopes), (~single).nonzero()[:, 0]


def _box_side(whole: Map, first: int, x: Tensor) -> Bounds | None:
    """If the pieces are x - upper, or lower - x."""
    if not (whole.is_entrywise and whole.recording and x.is_cpu):
        return None
    output, point = whole.recording
    least, most = map(float, vjp([output], point, [torch.ones_like(output)]).aminmax())
    if not least == most in (-1, 1):
        return None
    offset = whole.call(torch.zeros_like(x), None) if whole.offset is None else whole.offset
    lower, upper = (offset, None) if most < 0 else (None, -offset)
    return replace(declared_bounds(lower, upper, first), learn_slopes=whole.learns_slopes)


def _pushforward(whole: Map, x: Tensor) -> Pushforward:
    with torch.enable_grad():
        return Pushforward(whole.call(point := leaf(x), None), point)


def _some_rows(whole: Map, index: Tensor) -> Map:
    jacobian = whole.jacobian
    return replace(
        whole,
        call=lambda x, treatment: whole.call(x, treatment).index_select(-1, index),
        count=len(index),
        is_entrywise=False,
        function=None,
        offset=None,
        recording=None,
        jacobian=jacobian and (lambda x: select_rows(jacobian(x), index)),
    )


def read_operator(
    operator: Operator, start: Tensor, values: list[Tensor], bounds: Bounds, is_origin: bool
) -> Parts:
    """`values` are those of its parts at the start, the single-valued ones first."""
    parts, n = Parts(), start.shape[-1]
    for part, value in zip((*operator.fields, *operator.gradients), values, strict=False):
        if isinstance(part, ConvexFunction):
            found = _gradient_map(part, start, bounds, parts)
        else:
            found = _field_map(part, start, value, bounds, parts)
        if operator.weigh is not None and part in operator.fields:
            found = _weighted(found, operator, part)
        elif is_origin and found.is_affine:
            found = replace(found, offset=value)
        parts.maps.append(found)
    for prox in operator.proxes:
        parts.maps.append(Map(prox.element, n, is_symmetric=True, is_set_valued=True))
    for potential in operator.potentials:
        known = _convex_map(potential, start, parts)
        parts.maps.append(Map(gradient_of(known), n, is_symmetric=True, is_set_valued=True))
    return parts


def _gradient_map(potential: ConvexFunction, start: Tensor, bounds: Bounds, parts: Parts) -> Map:
    """A smooth potential's gradient, read as any other operator would be."""
    known = _convex_map(potential, start, parts)
    call, recording = gradient_of(known), potential.recording
    if (traits := potential.learn().gradient) is None:
        traits = Traits()
        if known.order == 2:
            with torch.enable_grad():
                recording = call(x := leaf(probe_point(start, bounds)), None), x
            reading = read_graph(*recording)
            traits = Traits(
                is_affine=reading.is_affine,
                is_entrywise=reading.is_entrywise,
                is_smooth=reading.is_smooth,
                has_poles=reading.has_poles or known.has_poles,
                is_shared=reading.is_affine and has_shared_jacobian(*recording),
            )
        potential.learn(gradient=traits)
    # A mask made from x is not in the graph, and neither is the sign that a kink has put there.
    if potential.learn().traced is not None and traits.is_affine:
        parts.is_inferred = True
        potential.learn(gradient=None)
    return Map(
        call,
        start.shape[-1],
        **vars(traits),
        is_symmetric=True,
        function=known.function if known.order == 2 else None,
        recording=recording,
    )


def _field_map(
    part: UserFunction, start: Tensor, value: Tensor, bounds: Bounds, parts: Parts
) -> Map:
    n = start.shape[-1]
    plain = Map(lambda x, _: part(x), n, function=part)
    if offered(part.function, "is_displacement"):
        identity = Traits(True, True, True, has_poles=False, learns_slopes=False, is_shared=True)
        ones = Diagonal(start.new_ones(1, n))
        return replace(
            plain, **vars(identity), stored=(), jacobian=lambda x: Diagonal(ones.values.to(x))
        )
    if part.is_declared:
        is_smooth = part.is_affine or part.offers("is_smooth")
        return replace(
            plain,
            is_affine=part.is_affine,
            is_shared=declared.is_shared(part),
            is_smooth=is_smooth,
            has_poles=not is_smooth,
            learns_slopes=declared.learns_slopes(part),
            stored=declared.stored_by(part),
            jacobian=declared.jacobian_of(part, n),
        )
    recording = part.recording if part.facts else _examine_field(part, start, value, bounds, parts)
    traits = part.learn().traits
    parts.is_inferred |= traits.is_affine and not is_proven(part)
    return replace(plain, **vars(traits), recording=recording if traits.is_affine else None)


def _examine_field(
    part: UserFunction, start: Tensor, value: Tensor, bounds: Bounds, parts: Parts
) -> tuple[Tensor, Tensor] | None:
    """Returns the evaluation that it recorded."""
    try:
        finding = examined(part, start, value, probe_point(start, bounds))
    except MixesInstances:
        part.training_state.rewind()  # the problem is stated again, and read again
        raise
    if offered(part.function, "is_selection"):
        finding, part.tape = replace(finding, is_affine=False, is_differentiable=False), None
    parts.note(finding)
    reading = finding.reading
    has_second = finding.has_second_backward and not reading.has_custom_nodes
    traits = Traits(
        is_affine=finding.is_affine,
        is_entrywise=reading.is_entrywise and finding.is_differentiable,
        is_smooth=reading.is_smooth,
        has_poles=reading.has_poles,
        learns_slopes=reading.learns_slopes,
        order=(1 + has_second) * finding.is_differentiable,
        is_shared=finding.is_affine and finding.is_shared,
    )
    _learn(part, traits)
    return finding.recording


def _weighted(plain: Map, operator: Operator, part: UserFunction) -> Map:
    """Times the weights of the inner product."""
    traits = {name: getattr(plain, name) for name in vars(Traits())}
    traits |= {"is_shared": False, "learns_slopes": True}
    return Map(lambda x, _: operator.field(part, x), plain.count, **traits)
