"""When to stop an iteration that improves the solution of a linear system."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .limits import MOST_PASSES
from .vectors import any_of, choose, finite_or

Passes = Iterator[tuple[tuple[Tensor, ...], Tensor]]  # each pass's answer, and its error

FALLING = 0.7  # a pass that leaves more of the error than this has made no progress
# Errors of rounding size scatter by this factor, and of two such answers the later is the better.
_SCATTER = 4


def refine(
    passes: Passes, live: Tensor, aim: Tensor | float, patience: int = 1, acceptable: float = 0.0
) -> tuple[tuple[Tensor, ...], Tensor]:
    """Each instance's answer and its error, once that is within `aim` or has stopped falling.

    An accelerated iteration does not fall at every pass. It may go `patience` passes without
    progress, as long as its error is above `acceptable`.
    """
    answer, error = next(passes)
    error = lowest = milestone = finite_or(error, torch.inf)
    live = live & (error > aim)
    if not any_of(live):
        return answer, error
    idle = torch.zeros_like(live, dtype=torch.long)
    for new_answer, new_error in islice(passes, MOST_PASSES * patience):
        is_kept = live & (new_error < _SCATTER * lowest)
        answer = tuple(choose(is_kept, *pair) for pair in zip(new_answer, answer, strict=True))
        error = new_error.where(is_kept, error)
        lowest, has_fallen = lowest.minimum(error), error < FALLING * milestone
        milestone, idle = error.where(has_fallen, milestone), (idle + 1).mul_(~has_fallen)
        is_patient = (idle < patience) & (error > acceptable)
        live = live & (error > aim) & (has_fallen | is_patient)
        if not any_of(live):
            break
    return answer, error
