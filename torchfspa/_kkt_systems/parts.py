"""Working through a large batch in parts, so that its factors never exceed a fixed memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._linalg.limits import MOST_ENTRIES
from .system import System, Terms, Units


def parts_of(batch: int, entries_each: int) -> list[slice]:
    """A matrix and its factors are both held, so each entry counts twice."""
    size = max(1, MOST_ENTRIES // max(1, 2 * entries_each))
    return [slice(first, first + size) for first in range(0, batch, size)]


def part_of(tensor: Tensor, part: slice) -> Tensor:
    """What the batch shares goes to every part."""
    return tensor if len(tensor) == 1 else tensor[part]


class InParts:
    """It keeps no factors: each solve makes them again, one part at a time."""

    name = "dense LU in parts"

    def __init__(
        self,
        factor: Callable[[Tensor, Tensor, Terms], System],
        hessian: Tensor,
        rows: Tensor,
        terms: Terms,
        parts: list[slice],
    ) -> None:
        self._factor, self._matrices, self._terms, self._parts = (
            factor,
            (hessian, rows),
            terms,
            parts,
        )

    def solve(
        self, top: Tensor, bottom: Tensor, transpose: bool = False, accuracy: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        terms, step, dual = self._terms, torch.zeros_like(top), torch.zeros_like(bottom)
        for part in (part for part in self._parts if terms.live[part].any()):
            units = Units(part_of(terms.units.columns, part), part_of(terms.units.rows, part))
            own = Terms(terms.diagonal[part], terms.compliance[part], units, terms.live[part])
            hessian, rows = (part_of(matrix, part) for matrix in self._matrices)
            system = self._factor(hessian, rows, own)
            step[part], dual[part] = system.solve(top[part], bottom[part], transpose)
        return step, dual
