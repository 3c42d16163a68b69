"""Small operations on batches of vectors, which lie along the last dimension."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from .._torch.modes import quiet_vmap

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Fields = TypeVar("Fields", bound="DataclassInstance")
_ELEMENTS_PER_CHUNK = 2**21
_SHORT_LIST = 256


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1)


def largest(a: Tensor, empty: float = 0.0) -> Tensor:
    """The largest entry, or `empty` where there are no entries."""
    return a.amax(-1) if a.shape[-1] else a.new_full(a.shape[:-1], empty)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b for b >= 0, with 0 / 0 = 0."""
    return a / b.clamp(min=torch.finfo(b.dtype).tiny)


def finite_or(a: Tensor, value: float = 0.0) -> Tensor:
    return a.nan_to_num(value, value, value)


def all_finite(a: Tensor) -> Tensor:
    """For each vector. A sum finds NaN and infinity several times faster than a test of each."""
    return a.sum(-1).abs() < torch.inf


def any_of(mask: Tensor) -> bool:
    """For a small batch, a list is read several times faster than a reduction."""
    is_short = mask.dim() == 1 and mask.shape[0] <= _SHORT_LIST and mask.is_cpu
    return any(mask.tolist()) if is_short else bool(mask.any())


def all_of(mask: Tensor) -> bool:
    is_short = mask.dim() == 1 and mask.shape[0] <= _SHORT_LIST and mask.is_cpu
    return all(mask.tolist()) if is_short else bool(mask.all())


def choose(mask: Tensor, a: Tensor, b: Tensor | float) -> Tensor:
    """Per instance: `a` where `mask` holds and `b` elsewhere."""
    if mask.is_cpu and mask.dim() == 1 and all_of(mask):  # a GPU would rather not be asked
        return a
    return torch.where(mask.reshape(*mask.shape, *[1] * (a.dim() - mask.dim())), a, b)


def choose_fields(mask: Tensor, a: Fields, b: Fields) -> Fields:
    """`choose` for two instances of a dataclass. A field that is no tensor has a `where`."""
    pairs = {item.name: (getattr(a, item.name), getattr(b, item.name)) for item in fields(a)}
    chosen = {
        name: choose(mask, new, old) if isinstance(new, Tensor) else new.where(mask, old)
        for name, (new, old) in pairs.items()
    }
    return replace(a, **chosen)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector, as one matrix product when the batch shares the matrix."""
    if matrix.dim() == 2:
        return torch.nn.functional.linear(vector, matrix)
    if matrix.dim() == 3 and len(matrix) == 1 and vector.dim() > 1:
        return torch.nn.functional.linear(vector, matrix[0])
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def for_each(function: Callable[[Tensor], Tensor], seeds: Tensor, in_turn: bool = False) -> Tensor:
    if len(seeds) > 2 and not in_turn:
        chunk = max(1, _ELEMENTS_PER_CHUNK // max(1, seeds[0].numel()))
        try:
            with quiet_vmap():
                return torch.func.vmap(function, chunk_size=chunk if chunk < len(seeds) else None)(
                    seeds
                )
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # some backward formulas cannot be vmapped
            pass
    return torch.stack([function(seed) for seed in seeds])


def first_positive(*sizes: Tensor) -> Tensor:
    """Entry by entry, the first of the sizes that is positive and finite, or else one."""
    chosen: Tensor | float = 1.0
    for size in reversed(sizes):
        chosen = torch.where((size > 0) & (size < torch.inf), size, chosen)
    assert isinstance(chosen, Tensor)
    return chosen


def geometric_mean(sizes: Tensor) -> Tensor:
    """Of the entries that are positive and finite. NaN if there are none."""
    usable = (sizes > 0) & (sizes < torch.inf)
    return (
        (sizes.where(usable, 1).log().sum(-1) / usable.sum(-1))
        .exp()
        .where(usable.any(-1), torch.nan)
    )


def typical_norm(a: Tensor) -> Tensor:
    """The norm, less what a few entries far larger than the others add to it."""
    sizes = a.abs()
    is_nonzero = sizes.sign()
    # A zero counts as one, whose logarithm adds nothing, and is far quicker to take.
    logs, count = sizes.sub_(is_nonzero - 1).log_().sum(-1), is_nonzero.sum(-1)
    return torch.fmin(norm(a), 2 * (logs / count).exp() * count.sqrt())


def total_of(terms: list[Tensor]) -> Tensor:
    """Their sum, without the pass that adding the first to zero would take."""
    return sum(terms[1:], terms[0])


def concatenate(parts: list[Tensor], like: Tensor) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts, -1) if parts else like.new_zeros(*like.shape[:-1], 0)


def well_within(lower: Tensor, upper: Tensor, x: Tensor) -> Tensor:
    """x, moved off the bounds by a fair margin. A bound may be huge, so not to the middle."""
    size = finite_or(torch.minimum(lower.abs(), upper.abs()))
    margin = torch.minimum((upper - lower) / 2, torch.where(size > 0, size, 1))
    return finite_or(x.clamp(lower + margin, upper - margin))
