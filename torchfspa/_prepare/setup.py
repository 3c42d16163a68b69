"""Build the problem, and check what can be checked before the loop."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .._linalg.user_data import as_tensor
from .._linalg.vectors import all_finite, choose, finite_or
from .._problem.calls import UserFunction
from .._problem.constraint import Arguments, Constraint
from .._problem.convex import ConvexFunction
from .._problem.equality import Equality
from .._problem.findings import Findings, Interior
from .._problem.frame import Frame
from .._problem.inputs import checked_vector
from .._problem.operator import Operator
from .._problem.problem import Problem
from .._problem.structure import Bounds, SimpleSet, Structure
from .._problem.upstream import come_after, floor, own_floor
from .._result import Status
from .declared import simple_set_of
from .domains import Domains
from .equalities import equalities
from .finite_start import enter_domain
from .reading import Parts, read_constraint, read_operator
from .simple_sets import BoxSet


@dataclass(frozen=True)
class Statement:
    """A problem as the user states it."""

    operator: Any
    constraint: Any
    slater: Any = None
    equality: Any = None
    inner_product: Any = None
    context: tuple[Any, ...] = ()
    constraint_args: Arguments = ()
    equality_args: tuple[Any, ...] = ()
    is_strictly_monotone: bool = False
    reads_domains: bool = True

    @property
    def arguments(self) -> list[Any]:
        given = self.constraint_args
        of_members = chain(*given.values()) if isinstance(given, Mapping) else given
        return [*self.context, *of_members, *self.equality_args]


def build_problem(
    given: Statement,
    x0: Tensor,
    frame: Frame,
    deadline: float,
    search: Callable[[Problem], Interior],
) -> Problem:
    metric, weigh = _inner_product(given.inner_product, frame, x0)
    slater = None if given.slater is None else checked_vector("slater", given.slater, frame, x0)
    first = x0 if slater is None else slater.expand_as(x0)
    constraint = Constraint(given.constraint, given.constraint_args, frame, first)
    equality = equalities(given.equality, given.equality_args, constraint, frame, x0)
    is_origin = x0.is_cpu and not first.any()
    _come_after_sources(constraint.members, frame, x0)
    rows = read_constraint(constraint, first, is_origin)
    start = first if slater is not None else _within(rows.bounds, x0)
    operator = Operator(given.operator, given.context, frame, start, weigh)
    stated, inside = constraint, start
    domains = given.reads_domains and Domains(operator, constraint, rows.bounds, frame, start)
    if domains:
        # Rows would rule out the first-order steps, so they wait for a need.
        is_simple = _simple_set(given, constraint, rows, equality, x0) and not operator.potentials
        members = domains.as_members(first, with_barriers=not is_simple)
        constraint, rows = _with_domains(constraint, members, rows, first, is_origin)
        way_in = partial(_strictly_inside, frame, deadline, search)
        inside = domains.entered(_within(rows.bounds, start), rows.bounds, way_in)
    structure = Structure(
        fields=(),
        rows=(*rows.maps, *(equality.blocks if equality else ())),
        general=_general_pieces(rows, constraint.count, x0.device),
        inequalities=sum(part.count for part in rows.maps),
        bounds=rows.bounds,
        simple_set=_simple_set(given, constraint, rows, equality, x0),
        has_whole_members=bool(constraint.count)
        and all(side.span for _, side in rows.bounds.sides)
        and sum(map(len, rows.general)) + len(rows.bounds.sides) * x0.shape[-1] == constraint.count,
        all_rows=lambda: tuple(read_constraint(constraint, first, False, with_bounds=False).maps),
    )
    findings = Findings(torch.zeros(len(x0), dtype=torch.long, device=x0.device), deadline)
    problem = Problem(
        frame, operator, constraint, equality, structure, x0, inside, metric, search, findings
    )
    if slater is not None:
        checked = _with_slater(replace(problem, constraint=stated, start=start))
        if inside is start:  # one outside some domain is of no use
            problem = replace(checked, constraint=constraint)
    for is_random in rows.random:
        findings.fail(is_random, Status.NOT_DETERMINISTIC)
    problem, values = enter_domain(problem)
    _come_after_sources(problem.functions, frame, x0, is_complete=True)
    if problem.start is not first:
        is_origin = x0.is_cpu and not problem.start.any()
    fields = read_operator(operator, problem.start, values, rows.bounds, is_origin)
    for is_random in fields.random:
        findings.fail(is_random, Status.NOT_DETERMINISTIC)
    functions = (*constraint.members, *operator.potentials)
    structure = replace(
        problem.structure,
        fields=tuple(fields.maps),
        kinks=frozenset(kind for function in functions for kind in function.kinks.values()),
        is_strictly_monotone=given.is_strictly_monotone,
        gradient_calls=sum(part.gradient_calls for part in operator.gradients),
        has_prox=bool(operator.proxes),
        is_differentiable=fields.is_differentiable,
        is_inferred=fields.is_inferred or rows.is_inferred,
    )
    return replace(problem, structure=structure)


def _within(bounds: Bounds, x: Tensor) -> Tensor:
    if not bounds:
        return x
    clipped = bounds.clip(x)
    return x if x.is_cpu and torch.equal(clipped, x) else finite_or(clipped)


def _simple_set(
    given: Statement, constraint: Constraint, rows: Parts, equality: Equality | None, x: Tensor
) -> SimpleSet | None:
    if not rows.maps and equality is None:
        return BoxSet(rows.bounds)
    if len(constraint.members) == 1:
        return simple_set_of(constraint.members[0], x, given.equality is not None)
    return None


def _with_domains(
    constraint: Constraint, domains: list[ConvexFunction], stated: Parts, x: Tensor, is_origin: bool
) -> tuple[Constraint, Parts]:
    """Without them, if the stated bounds already keep x within the domains."""
    whole = constraint.with_domains(domains)
    rows = read_constraint(whole, x, is_origin, stated=stated)
    limits = zip(rows.bounds.limits(x), stated.bounds.limits(x), strict=True)
    is_same = len(rows.maps) == len(stated.maps) and all((a == b).all() for a, b in limits)
    return (constraint, stated) if is_same else (whole, rows)


def _strictly_inside(
    frame: Frame,
    deadline: float,
    search: Callable[[Problem], Interior],
    pieces: Callable[[Tensor], Tensor],
    x: Tensor,
) -> Tensor:
    flat = Frame((len(x),), x.dtype, unwraps=frame.unwraps)
    statement = Statement(torch.zeros_like, pieces, reads_domains=False)
    with own_floor():
        return build_problem(statement, x, flat, deadline, search).slater


def _come_after_sources(
    functions: Iterable[UserFunction], frame: Frame, x: Tensor, is_complete: bool = False
) -> None:
    """Until every function has been called, a layer's arguments are the better guess."""
    if not frame.has_tangents and (is_complete or floor() is None):
        come_after((source for function in functions for source in function.sources), x)


def start_feasible(problem: Problem) -> Problem:
    """The solution nearest to x0 is also the one nearest to x0's projection onto the equalities."""
    interior = problem.interior
    lost = ~interior.is_usable & (problem.status == 0)
    if problem.out_of_time():
        problem.findings.fail(lost, Status.TIME_LIMIT)
    elif lost.any():
        problem.findings.notes.append("The search for a feasible point failed. Pass one as slater.")
        problem.findings.fail(lost, Status.STALLED)
    anchor = problem.anchor
    if problem.equality is not None:
        anchor = problem.projector.onto_set(problem.projector.onto_set(problem.anchor))
        anchor = choose(problem.status == 0, anchor, problem.anchor)
    return replace(problem, anchor=anchor, start=interior.point, start_value=None)


def _inner_product(
    weights: Any, frame: Frame, x: Tensor
) -> tuple[Tensor | None, UserFunction | None]:
    if weights is None:
        return None, None
    metric = checked_vector("inner_product", weights, frame, x)
    if not (metric > 0).all():
        raise ValueError("inner_product must hold one positive weight for each variable.")
    weights = weights if isinstance(weights, Tensor) else as_tensor(weights, x)
    return metric, UserFunction(
        lambda v: weights.to(v) * v, (), frame, "inner_product", is_ours=True
    )


def _general_pieces(rows: Parts, count: int, device: torch.device) -> Tensor | None:
    if sum(map(len, rows.general)) == count:
        return None
    parts = [
        torch.arange(part.start, part.stop, device=device) if isinstance(part, range) else part
        for part in rows.general or [range(0)]
    ]
    return torch.cat(parts)


def _with_slater(problem: Problem) -> Problem:
    start = given = problem.start
    if problem.equality is not None:
        point = problem.projector.onto_set(given)
        off = ((point - given).norm(dim=-1) > 1e-4 * given.norm(dim=-1)) & (problem.status == 0)
        if off.any():
            raise ValueError(
                f"The Slater point does not satisfy the equalities (instance {_first(off)}). Pass "
                "one that does, or leave slater out to have one found."
            )
        start = choose(all_finite(point), point, given)
    if problem.constraint.count:
        worst, piece = problem.constraint.outputs(start).max(-1)
        problem.findings.fail(worst.isnan(), Status.NOT_FINITE)
        false = (worst >= 0) & (problem.status == 0)
        if false.any():
            index = _first(false)
            raise ValueError(
                f"The Slater point is not strictly feasible: piece {int(piece[index])} of instance "
                f"{index} is {float(worst[index]):.3g} there, and every piece must be below zero. "
                "Pass an interior point, or leave slater out to have one found."
            )
    return replace(problem, start=start, given_slater=start)


def _first(mask: Tensor) -> int:
    return int(mask.nonzero()[0])
