"""When to stop an iteration that improves the solution of a linear system."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .vectors import choose, finite_or

Answer = tuple[Tensor, ...]
Passes = Iterator[tuple[Answer, Tensor]]  # each pass's answer, and its error for each instance

MOST_PASSES = 20
FALLING = 0.7  # a pass that leaves more of the error than this has made no progress


def refine(
    passes: Passes, live: Tensor, aim: Tensor | float, patience: int = 1, acceptable: float = 0.0
) -> tuple[Answer, Tensor]:
    """Each instance's best answer and its error, once that is within `aim` or has stopped falling.

    An accelerated iteration does not fall at every pass. It may go `patience` passes without
    progress, as long as its error is above `acceptable`.
    """
    best, lowest = next(passes)
    lowest = milestone = finite_or(lowest, torch.inf)
    live = live & (lowest > aim)
    if not live.any():
        return best, lowest
    idle = torch.zeros_like(live, dtype=torch.long)
    for answer, error in islice(passes, MOST_PASSES * patience):
        is_better = live & (error < lowest)
        best = tuple(choose(is_better, new, old) for new, old in zip(answer, best, strict=True))
        lowest = error.where(is_better, lowest)
        has_fallen = lowest < FALLING * milestone
        milestone, idle = lowest.where(has_fallen, milestone), (idle + 1).mul_(~has_fallen)
        is_patient = (idle < patience) & (lowest > acceptable)
        live = live & (lowest > aim) & (has_fallen | is_patient)
        if not live.any():
            break
    return best, lowest
