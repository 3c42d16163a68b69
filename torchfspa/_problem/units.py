"""A size for each variable, so that no variable's unit makes it invisible or dominant."""

import torch
from torch import Tensor

from .._linalg.vectors import finite_or, norm, probes, ratio
from .autodiff import Pushforward, for_each, leaf, pull
from .problem import MOST_EXACT_SLOPES, Problem


def balance(problem: Problem, y: Tensor, with_operator: bool = True) -> Tensor | None:
    """Equilibrate until each variable matters to T, to T's Jacobian or to the constraint.

    Ruiz's iteration, on random probes in place of matrices. A problem that is balanced already
    keeps its units, and pays for two probes.
    """
    n = y.shape[-1]
    start = None if problem.metric is None else problem.metric.rsqrt()
    if n == 1:
        return start
    unit = torch.ones_like(y) if start is None else start.expand_as(y)
    fields = problem.parts.fields
    if (
        with_operator
        and start is None
        and n <= MOST_EXACT_SLOPES
        and len(fields) == 1
        and fields[0].is_affine
        and fields[0].offers("dense_jacobian")
    ):
        sizes = norm(fields[0].offered_matrix("dense_jacobian", y))
        if (sizes > 0.1 * sizes.amax(-1, keepdim=True)).all():
            return None
    x = leaf(y)
    with torch.enable_grad():
        value = problem.parts.smooth(x) if with_operator else torch.zeros_like(y)

    def operator_share(unit: Tensor, count: int) -> Tensor:
        slope = _column_norms(value, x, unit * probes(count, n, y))
        return torch.maximum(_relative(unit * slope), _relative(unit * value.detach().abs()))

    if not _is_uneven(operator_share(unit, 2)).any():
        return start

    with torch.enable_grad():
        rows = problem.pieces(x)
        if problem.equality is not None:
            rows = torch.cat([rows, problem.equality(x)], -1)
        push = Pushforward(rows, x)
    # A bound looks the same in every unit, so it says nothing about its variable's size.
    informative = ~find_bounds(push, y)[0] if rows.shape[-1] else None
    first = unit
    for sweep in range(12):
        count = 8 + sweep % 3  # other probes each time, so that their luck does not add up
        share = operator_share(unit, count)
        if informative is not None:
            slopes = for_each(push, unit * probes(count, n, y)).square().mean(0).sqrt()
            weights = torch.where(informative & (slopes > 0), 1 / slopes, 0)
            columns = unit * _column_norms(rows, x, weights * probes(count, rows.shape[-1], y))
            share = torch.maximum(share, _relative(columns))
        share = torch.where(share > 0, share, 1)
        if not sweep:
            uneven = _is_uneven(share)[:, None]
        share = share.masked_fill(~uneven, 1)
        if share.min() > 0.25:
            break
        unit = unit * (share.clamp(min=1e-4) * 2).clamp(max=1).rsqrt()
    change = (unit / first).log2()
    change = (change - change.mean(-1, keepdim=True)).round() * (
        change.amax(-1, keepdim=True) > 2.5
    )
    return first * change.exp2() if change.any() else start


def _is_uneven(share: Tensor) -> Tensor:
    return ((share < 5e-2).sum(-1) > share.shape[-1] // 10) | (share.amin(-1) < 1e-4)


def find_bounds(push: Pushforward, like: Tensor) -> tuple[Tensor, Tensor]:
    """Which rows of a Jacobian have one nonzero entry, and its column, from three products."""
    n = like.shape[-1]
    first, check = probes(2, n, like).expand(-1, len(like), -1)
    position = torch.arange(n, dtype=like.dtype, device=like.device)
    image = push(first)
    column = finite_or(push(first * position) / image).round().clamp(0, n - 1).long()
    expected = image * (check / first).gather(-1, column)
    close = (push(check) - expected).abs() < 64 * torch.finfo(like.dtype).eps * expected.abs()
    return close, column


def _column_norms(output: Tensor, x: Tensor, seeds: Tensor) -> Tensor:
    return for_each(lambda seed: pull([output], x, [seed]), seeds).square().mean(0).sqrt()


def _relative(sizes: Tensor) -> Tensor:
    sizes = finite_or(sizes)
    return ratio(sizes, sizes.amax(-1, keepdim=True))
