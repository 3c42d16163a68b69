"""What is known of a problem before it is solved. Methods are chosen from this record.

What was inferred guides the oracle. The verdict takes every value from the user's own functions,
and asks this record only which moves to make.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Protocol

import torch
from torch import Tensor

from .._kinks.arguments import Treatable
from .._kinks.sets import DualSet
from .._kinks.treatments import Selection, Treatment
from .._linalg.forms import Matrix
from .._linalg.precision import precision_of
from .._linalg.probing import nearby
from .._linalg.vectors import total_of
from .calls import UserFunction


@dataclass(frozen=True, eq=False)
class Map:
    """A part of the operator, or some rows of the constraint: (batch, n) -> (batch, count)."""

    call: Treatable
    count: int
    is_affine: bool = False
    is_entrywise: bool = False
    is_symmetric: bool = False  # its Jacobian is, as that of a gradient
    is_set_valued: bool = False
    # It is affine, and the batch seems to share its matrix. That is checked before it is used.
    is_shared: bool = False
    is_smooth: bool = False  # it is known to have no corners
    is_open: bool = False  # rows on and beyond which some function may not be finite
    has_poles: bool = True  # its slope may be infinite somewhere, as a root's is
    learns_slopes: bool = True  # a tensor that requires a gradient may enter its Jacobian
    order: int = 2  # how many derivatives autograd can take, up to 2
    function: UserFunction | None = None  # if its values are just that function's
    offset: Tensor | None = None  # an affine map's value at the origin, if that is at hand
    jacobian: Callable[[Tensor], Matrix] | None = None  # as a building block declares it
    stored: tuple[Tensor, ...] | None = None  # the very tensors that are its matrix, if ours
    recording: tuple[Tensor, Tensor] | None = None  # an affine map's output, and the x that gave it
    hessian: Callable[[Tensor, Tensor], Matrix] | None = None  # of the weighted rows


@dataclass(frozen=True)
class Side:
    """The lower or the upper bounds, each (1 or batch, n), and the pieces that they come from."""

    limit: Tensor  # infinite where there is none
    piece: Tensor
    rate: Tensor | float = 1.0  # the size of the piece's slope
    span: slice | None = None  # the pieces, if they are one run with slopes of one


@dataclass(frozen=True)
class Bounds:
    lower: Side | None = None
    upper: Side | None = None
    # Some stand for rows whose other entries are zero only today.
    learn_slopes: bool = field(default=False, kw_only=True)

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    @cached_property
    def sides(self) -> list[tuple[int, Side]]:
        """With the sign of the direction that each forbids."""
        return [(sign, side) for sign, side in ((-1, self.lower), (1, self.upper)) if side]

    @cached_property
    def fixed(self) -> Tensor | None:
        """The variables whose two bounds meet, or None if there is only one side."""
        return self.lower.limit >= self.upper.limit if self.lower and self.upper else None

    def clip(self, x: Tensor) -> Tensor:
        if not self:
            return x
        return x.clamp(*(side.limit if side else None for side in (self.lower, self.upper)))

    def nearby(self, x: Tensor, reach: Tensor | float, draw: int = 0) -> Tensor:
        """A point in no special position. Each coordinate moves the way that has room for it."""
        if not self:
            return nearby(x, reach, draw)
        move = nearby(x, reach, draw) - x
        forward, backward = self.clip(x + move) - x, self.clip(x - move) - x
        # It stops short of a bound, on which the operator may not be finite.
        return x + 0.7 * torch.where(forward.abs() >= backward.abs(), forward, backward)

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = (
            side.limit.to(like.dtype)
            if side
            else like.new_full((1, like.shape[-1]), sign * torch.inf)
            for sign, side in ((-1, self.lower), (1, self.upper))
        )
        return lower, upper

    def extent(self, x: Tensor) -> Tensor:
        """|x|, except that an offset far beyond a variable's range counts only for its rounding."""
        size = x.abs()
        if self.lower is None or self.upper is None:
            return size
        share = precision_of(self.lower.limit.dtype).rounding_share
        return size.minimum((self.upper.limit - self.lower.limit).abs() + share * size)

    def touching(self, x: Tensor) -> Tensor:
        lower, upper = self.limits(x)
        return (x <= lower) | (x >= upper)


class SimpleSet(Protocol):
    """A set whose projection has a closed form."""

    is_separable: bool  # it constrains each variable on its own

    def project(self, z: Tensor) -> Tensor: ...

    def multipliers(self, z: Tensor, y: Tensor) -> tuple[Tensor, Selection]:
        """Of its rows, for the operator x - z, whose solution is y. Bounds are not rows."""


@dataclass(frozen=True, eq=False)
class Structure:
    fields: tuple[Map, ...]  # they add up to the operator
    rows: tuple[Map, ...]  # the pieces that are not bounds, then the equalities
    general: Tensor | None  # which pieces those are; None means all
    inequalities: int  # how many
    bounds: Bounds
    kinks: frozenset[DualSet] = frozenset()
    has_prox: bool = False
    simple_set: SimpleSet | None = None  # the constraint, without the user's equalities
    pinned: Tensor | None = None  # (batch, n): held on a bound by an infinite force
    is_strictly_monotone: bool = False  # by the user's word, or by construction
    is_differentiable: bool = True
    is_inferred: bool = False  # some of this was read from plain functions
    has_whole_members: bool = False  # each member is all rows, or all bounds with slopes of one
    gradient_calls: int = 0  # about the tensor operations that the objectives' gradients take
    all_rows: Callable[[], tuple[Map, ...]] = tuple  # every piece, the bounds too

    @cached_property
    def is_affine(self) -> bool:
        return all(part.is_affine for part in (*self.fields, *self.rows))

    @cached_property
    def has_poles(self) -> bool:
        return any(part.has_poles and not part.is_affine for part in (*self.fields, *self.rows))

    @cached_property
    def is_symmetric(self) -> bool:
        """The operator is a gradient."""
        return all(part.is_symmetric for part in self.fields)

    @cached_property
    def has_constant_slopes(self) -> bool:
        """The solution is then an affine function of the data, on each face."""
        return self.is_affine and not any(one.learns_slopes for one in (*self.fields, *self.rows))

    @property
    def needs_path_for_gradient(self) -> bool:
        """The derivatives at the nearest solution may differ from those on the way to it."""
        is_bent = bool(self.kinks) or not all(part.is_affine for part in self.fields)
        return is_bent and self.is_differentiable

    @cached_property
    def single_valued(self) -> tuple[Map, ...]:
        return tuple(part for part in self.fields if not part.is_set_valued)

    @cached_property
    def has_flat_rows(self) -> bool:
        return all(part.is_affine for part in self.rows)

    @cached_property
    def has_declared_pieces(self) -> bool:
        return self.has_whole_members and all(one.is_affine and one.jacobian for one in self.rows)

    @cached_property
    def row_count(self) -> int:
        return sum(part.count for part in self.rows)

    def split(self, weights: Tensor) -> tuple[Tensor, ...]:
        """Values for the rows, as one tensor for each of their maps."""
        if len(self.rows) < 2:
            return (weights,) * len(self.rows)
        return weights.split([part.count for part in self.rows], -1)

    def without_derivatives(self) -> "Structure":
        """As if autograd could not differentiate the operator's single-valued parts."""
        fields = [
            part if part.is_set_valued else Map(part.call, part.count, order=0)
            for part in self.fields
        ]
        return replace(self, fields=tuple(fields), is_differentiable=False)

    def cautious(self) -> "Structure":
        """With every piece as a row, and with nothing taken for affine that was not declared so."""

        def doubted(parts: tuple[Map, ...]) -> tuple[Map, ...]:
            return tuple(
                part
                if part.jacobian
                else replace(part, is_affine=False, is_shared=False, recording=None)
                for part in parts
            )

        pieces, ends = self.all_rows(), accumulate(part.count for part in self.rows)
        equalities = [
            part for part, end in zip(self.rows, ends, strict=True) if end > self.inequalities
        ]
        return replace(
            self,
            fields=doubted(self.fields),
            rows=(*doubted(pieces), *equalities),
            general=None,
            inequalities=sum(part.count for part in pieces),
            bounds=Bounds(),
            simple_set=None,
            is_inferred=False,
            has_whole_members=False,
        )

    def with_equalities_less(self, missed: Tensor) -> "Structure":
        """With right sides that agree, where those given differ by their rounding."""

        def less(part: Map, share: Tensor) -> Map:
            def call(x: Tensor, treatment: Treatment | None) -> Tensor:
                return part.call(x, treatment) - share.to(x)

            return replace(part, call=call, function=None, offset=None)

        shares = self.split(torch.nn.functional.pad(missed, (self.inequalities, 0)))
        ends = accumulate(part.count for part in self.rows)
        rows = [
            less(part, share) if end > self.inequalities else part
            for part, share, end in zip(self.rows, shares, ends, strict=True)
        ]
        return replace(self, rows=tuple(rows))

    def by_piece(self, of_rows: Tensor, force: Tensor | None, count: int) -> Tensor:
        """The pieces' multipliers, from the rows' and the force that bounds hold back."""
        if self.general is None:
            return of_rows[:, :count]
        weights = of_rows.new_zeros(len(of_rows), count)
        if self.inequalities:
            weights.index_copy_(1, self.general, of_rows[:, : self.inequalities])
        for sign, side in self.bounds.sides if force is not None else ():
            assert force is not None
            if side.span is None:
                share = (force * (-sign / side.rate)).relu_()
                weights = weights.scatter_add_(1, side.piece.expand_as(share), share)
            else:
                weights[:, side.span].add_(force, alpha=-sign).relu_()
        return weights

    def pieces_vjp(self, weights: Tensor, x: Tensor) -> Tensor:
        """J' weights over all the pieces, if they are declared."""
        terms, first = [], 0
        rows = (
            weights if self.general is None or not self.inequalities else weights[:, self.general]
        )
        for part in self.rows:
            if first < self.inequalities and part.jacobian is not None:
                terms.append(part.jacobian(x).vjp(rows[:, first : first + part.count]))
            first += part.count
        return self.with_bounds_force(total_of(terms) if terms else torch.zeros_like(x), weights)

    def with_bounds_force(self, force: Tensor, weights: Tensor) -> Tensor:
        """Plus J' weights over the bounds, if they are whole members."""
        for sign, side in self.bounds.sides:
            force = force.add(weights[:, side.span], alpha=sign)
        return force

    def by_row(self, of_pieces: Tensor, of_equalities: Tensor) -> Tensor:
        rows = of_pieces if self.general is None else of_pieces.index_select(1, self.general)
        return torch.cat([rows, of_equalities], -1) if of_equalities.shape[-1] else rows

    def sides_held(self, held: Tensor, like: Tensor) -> Tensor:
        """-1 or 1 where the lower or the upper bound is among the pieces `held`, and else 0."""
        total = torch.zeros_like(like)
        for sign, side in self.bounds.sides:
            if side.span:
                total.masked_fill_(held[:, side.span], sign)
            else:  # a variable without that bound has a piece all the same
                on = held.gather(1, side.piece.expand_as(like))
                total.masked_fill_(on & side.limit.isfinite(), sign)
        return total
