"""Each kink is a support function, z -> max <p, z> over p in a set. These are the sets.

The argument z has shape (batch, groups, k), and each group of k entries yields one value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class DualSet:
    support: Callable[[Tensor], Tensor]
    project: Callable[[Tensor], Tensor]


def _onto_simplex(q: Tensor) -> Tensor:
    q = (q - q.detach().amax(-1, keepdim=True)).clamp(min=-2)
    ordered = q.detach().sort(-1, descending=True).values
    counts = torch.arange(1, q.shape[-1] + 1, device=q.device)
    inside = q.detach() > ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    # Recomputed from the support, so that autograd sees a mean and not a sort.
    level = ((q * inside).sum(-1, keepdim=True) - 1) / inside.sum(-1, keepdim=True)
    return ((q - level) * inside).clamp(min=0)


def _onto_ball(q: Tensor) -> Tensor:
    return q * q.square().sum(-1, keepdim=True).clamp(min=1).rsqrt()


ABS = DualSet(lambda z: z[..., 0].abs(), lambda q: q.clamp(-1, 1))
RELU = DualSet(lambda z: z[..., 0].relu(), lambda q: q.clamp(0, 1))
MAX = DualSet(lambda z: z.amax(-1), _onto_simplex)
NORM = DualSet(lambda z: torch.linalg.vector_norm(z, dim=-1), _onto_ball)
