"""Evidence that a constraint is not convex."""

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.probing import probes
from .._linalg.vectors import first_positive, norm
from .._problem.problem import Problem

_CHORDS = 8  # of lengths over three decades, since a long one may leave the domain


def above_a_chord(problem: Problem, centre: Tensor, size: Tensor) -> Tensor:
    """Whether some piece is, near the centre. `size` is about that of the region that matters."""
    if problem.structure.has_flat_rows or problem.constraint.is_known_convex:
        return torch.zeros_like(size, dtype=torch.bool)
    spread = first_positive(size + norm(centre))[:, None] / centre.shape[-1] ** 0.5
    lengths = torch.logspace(-2, 1, _CHORDS, dtype=centre.dtype, device=centre.device)
    steps = probes(_CHORDS, centre.shape[-1], centre) * spread * lengths[:, None, None]
    left, middle, right = (problem.pieces(centre + share * steps) for share in (-0.7, 0.15, 1.0))
    rounding = ULPS_OF_FUNCTION * problem.eps * norm(left.abs() + right.abs())[..., None]
    return (middle > (left + right) / 2 + rounding).any(-1).any(0)
