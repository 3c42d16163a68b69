"""The operations that are defined only where one argument is positive."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple


class Edge(Enum):
    """What an operation does as its argument falls to zero."""

    ROOT = auto()  # it stays finite, and is NaN beyond
    LOGARITHM = auto()  # it grows without bound, and is NaN beyond
    POLE = auto()  # it grows without bound, but its formula goes on beyond
    MATRIX = auto()  # the same, for the least eigenvalue of a matrix


class Partial(NamedTuple):
    edge: Edge
    position: int = 0  # of the argument
    shift: float = 0.0  # the argument plus this must be positive


_OF_MATRICES = ("inverse", "linalg_inv", "linalg_solve", "logdet", "slogdet", "linalg_slogdet")
_BY_NAME = {
    **dict.fromkeys(("log", "log2", "log10", "rsqrt"), Partial(Edge.LOGARITHM)),
    **dict.fromkeys(("log1p", "special_log1p"), Partial(Edge.LOGARITHM, shift=1)),
    **dict.fromkeys(("xlogy", "special_xlogy"), Partial(Edge.LOGARITHM, 1)),
    "special_xlog1py": Partial(Edge.LOGARITHM, 1, shift=1),
    **dict.fromkeys(("sqrt", "special_entr"), Partial(Edge.ROOT)),
    **dict.fromkeys(("div", "truediv", "true_divide", "divide"), Partial(Edge.POLE, 1)),
    **dict.fromkeys(("reciprocal", "rdiv", "rtruediv"), Partial(Edge.POLE)),
    **dict.fromkeys(_OF_MATRICES, Partial(Edge.MATRIX)),
}


def partial_operation(name: str, args: Sequence[Any], has_named: bool) -> Partial | None:
    """`name` is without the underscores of an operator. A power's exponent must be a number."""
    if name in ("pow", "float_power"):
        if len(args) != 2 or not isinstance(exponent := args[1], int | float):
            return None
        if exponent % 1:
            return Partial(Edge.ROOT if exponent > 0 else Edge.LOGARITHM)
        return Partial(Edge.POLE) if exponent < 0 else None
    found = _BY_NAME.get(name)
    if found is None or found.position >= len(args):
        return None
    return None if has_named and found.edge is Edge.POLE else found  # as a rounded division
