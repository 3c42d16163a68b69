"""A dense complementarity problem, by a dual active-set method in torch.

    value = free - G weights,    low <= value <= high,

where a weight is positive only if its value is at `high`, and negative only at `low`. This is the
dual of an affine problem over a polyhedron, with G = C H^-1 C'. The first rounds are block
pivots, which change every wrong row at once (Júdice and Pires). Those may cycle, so the later ones
are Lawson and Hanson's, in which the weights keep their signs.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .dense import LU, add_diagonal
from .limits import FAR, STEPS_PER_READ
from .precision import ULPS_OF_SUM
from .vectors import finite_or, matvec

_BLOCK_PIVOTS = 3


@dataclass
class Complementary:
    weights: Tensor
    sides: Tensor  # 1 or -1 for a row that is held at `high` or at `low`, and else 0
    is_solved: Tensor
    factors: LU  # of G on the held rows, if it is solved


def solve_complementarity(
    gram: Tensor,
    free: Tensor,
    limits: tuple[Tensor, Tensor],
    sides: Tensor,
    most_rounds: int,
) -> Complementary:
    """From a guess of the held rows."""
    (low, high), eps = limits, torch.finfo(gram.dtype).eps
    is_equality, sizes, own = low >= high, gram.abs(), gram.diagonal(dim1=-2, dim2=-1)
    is_usable, least = own > 0, ULPS_OF_SUM * eps * own  # for dependent rows
    sides, weights = sides.masked_fill(is_equality, 1) * is_usable, torch.zeros_like(free)
    for count in range(1, most_rounds + 1):
        held = sides != 0
        factors = LU(add_diagonal(gram * (held[:, None] & held[..., None]), least.where(held, 1)))
        limit = torch.where(sides > 0, high, low)
        target = factors.solve((free - limit).where(held, 0))
        is_blocked = (sides * target < 0) & ~is_equality
        if count <= _BLOCK_PIVOTS:
            reached, leaves, may_enter = target, is_blocked, is_usable
        else:  # go towards the target, until the first weights reach zero
            room = torch.where(is_blocked, weights / (weights - target), 1)
            length = room.amin(-1, keepdim=True)
            reached, leaves = torch.lerp(weights, target, length), is_blocked & (room <= length)
            may_enter = is_usable & (length == 1)
        weights, value = reached.masked_fill(leaves, 0), free - matvec(gram, reached)
        noise = ULPS_OF_SUM * eps * (free.abs() + matvec(sizes, weights.abs()))
        beyond = value - value.clamp(low, high)
        enters = (beyond.abs() > noise) & ~held & may_enter
        sides = torch.where(enters, beyond.sign(), sides.masked_fill(leaves, 0))
        is_settled = ~(enters | is_blocked).any(-1)
        if (gram.is_cpu or count % STEPS_PER_READ == 0) and is_settled.all():
            break
    # Rows that are dependent but for rounding get huge weights, which the ridge then keeps unmet.
    unit = own.sqrt()
    terms = unit * finite_or((free.abs() + limit.abs().where(held, 0)) / unit).amax(-1, True)
    is_met = ((value - limit).where(held, beyond).abs() <= FAR * ULPS_OF_SUM * eps * terms).all(-1)
    return Complementary(weights, sides, is_settled & is_met, factors)


def projection_weights(gram: Tensor, excess: Tensor, guess: Tensor | None = None) -> Tensor:
    """The multipliers of a projection onto half-spaces: w >= 0 minimises w'Gw / 2 - excess'w."""
    shape, count = excess.shape, excess.shape[-1]
    gram, excess = gram.reshape(-1, count, count), excess.reshape(-1, count)
    unit = finite_or(gram.diagonal(dim1=-2, dim2=-1).rsqrt())
    gram, excess = gram * unit[..., None] * unit[:, None], excess * unit
    limits = torch.full_like(excess, -torch.inf), torch.zeros_like(excess)
    sides = (excess if guess is None else guess.reshape(-1, count)).sign().relu()
    found = solve_complementarity(gram, excess, limits, sides, _BLOCK_PIVOTS + 4 * count)
    return finite_or(found.weights.relu() * unit).reshape(shape)
