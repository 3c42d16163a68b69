"""Which pieces and kinks a gradient holds. That belongs to the problem, and not to the method.

Where ties depend on each other there are many valid multipliers, and a method returns any one.

1. A tie is held if *some* valid multiplier presses on it, as at the end of the central path
   (Goldman and Tucker). Otherwise x would seem free to leave a corner that it cannot leave.
2. A tie that can let go is released if it follows from ties that *every* valid multiplier presses
   on. In 5 |x| + |x - c| at c = 0 the first kink holds x, and moving c moves nothing.

Ties that are still dependent have no joint derivative, and share it.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._fspa.oracle import KKTPoint
from .._linalg.dense import add_diagonal
from .._linalg.forms import Dense, Matrix
from .._linalg.precision import widest_dtype
from .._linalg.vectors import any_of, norm, ratio
from .._problem.model import Model
from .._problem.problem import Problem
from .ties import TieReader
from .valid_multipliers import ValidMultipliers


@dataclass(frozen=True)
class Face:
    point: KKTPoint
    released: dict[str, Tensor] = field(default_factory=dict)  # by site, (batch, groups)
    in_doubt: Tensor | None = None  # the instances whose face could not be settled


def settled_face(
    problem: Problem,
    point: KKTPoint,
    is_tight: Tensor,
    among: Tensor,
    noise: Tensor,
    model: Model | None,
) -> Face:
    """`is_tight` marks the pieces that may be active, and `noise` is each point's relative error.

    The face holds the very same point if its multipliers are the only valid ones.
    """
    if not point.selection:
        among = (is_tight > point.held).any(-1) & among
        if any_of(among) and model is not None and model.has_matrices:
            among = _may_depend(problem, model.constant_linear().rows, is_tight | point.held, among)
        if not any_of(among):
            return Face(point)
    reader = TieReader(problem, point.to(widest_dtype(among.device)), is_tight, among, noise)
    needs_room, may_move_apart = reader.has_empty_room, reader.has_learned_kinks
    todo = needs_room | may_move_apart
    if not todo.any():
        return Face(point)
    try:
        ties = reader.read(todo)
        valid = None if ties is None else ValidMultipliers(ties, problem.precision.dependence)
        if valid is None or not valid.are_many:
            return Face(point)
        change, has_gained = valid.move_inside()
        is_held = reader.held_owners | has_gained
        follows = valid.followers(is_held) if may_move_apart.any() else is_held & False
    except (ArithmeticError, MemoryError):
        return Face(point, in_doubt=todo)
    moved = reader.moved(change, has_gained)
    held, released = reader.by_piece_and_site(is_held & ~follows), reader.by_piece_and_site(follows)
    held_pieces = torch.where(todo[:, None], held[0], point.held)
    return Face(replace(moved, held=held_pieces).to(point.x.dtype), released[1])


def _may_depend(problem: Problem, rows: Matrix, is_tight: Tensor, among: Tensor) -> Tensor:
    """Those instances, less the ones whose tight pieces a dense matrix shows to be independent.

    Among many rows in float32, some slack one is nearly always within rounding of being tight.
    """
    structure, is_tight = problem.structure, is_tight[among]
    if not isinstance(rows, Dense) or not (structure.has_whole_members or not structure.bounds):
        return among
    normals = rows.values if len(rows.values) == 1 else rows.values[among]
    normals = ratio(normals, norm(normals)[..., None])
    bounds_on = sum(is_tight[:, side.span].long() for _, side in structure.bounds.sides)
    bounds_on = bounds_on + is_tight.new_zeros(len(is_tight), normals.shape[-1], dtype=torch.long)
    equalities = is_tight.new_ones(len(is_tight), structure.row_count - structure.inequalities)
    is_used = structure.by_row(is_tight, equalities)
    normals = normals * is_used[..., None] * (bounds_on == 0)[:, None]
    gram = add_diagonal(normals @ normals.mT, (~is_used).to(normals) - problem.precision.dependence)
    may_depend = (torch.linalg.cholesky_ex(gram).info != 0) | (bounds_on > 1).any(-1)
    return among.masked_scatter(among, may_depend)
