"""A search for two points that show an operator is not monotone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linalg.precision import ULPS_OF_FUNCTION
from .._linalg.vectors import choose, dot, finite_or, norm, ratio
from .._problem.autodiff import gradients
from .._problem.calls import UserFunction
from .._problem.frame import Frame
from .._problem.inputs import checked_start, working_copy
from .._problem.upstream import leaf

Transform = Callable[[Tensor], Tensor]


class Violation(NamedTuple):
    """Points with <T(a) - T(b), a - b> / |a - b|^2 = slope < 0, in one instance of the batch."""

    a: Tensor
    b: Tensor
    slope: float
    instance: tuple[int, ...]


def find_monotonicity_violation(
    operator: Callable[..., Tensor],
    x: Tensor,
    *context: Any,
    radius: float = 3.0,
    restarts: int = 8,
    steps: int = 60,
    seed: int = 0,
) -> Violation | None:
    """Search around `x` for a pair of points that violates monotonicity.

    Random pairs descend on their slope, where autograd allows it.

    Args:
        operator: Called as `operator(x, *context)`.
        x: The centre of the search, (..., n).
        *context: Passed to the operator after x.
        radius: About how far each coordinate of a pair starts from x's.
        restarts: How many pairs to start from.
        steps: How many steps of descent each pair takes.
        seed: The seed of the random pairs.

    Returns:
        The two points, their negative slope and their instance; or None, which proves nothing.

    Examples:
        >>> fspa.find_monotonicity_violation(torch.tanh, torch.zeros(2)) is None
        True
        >>> fspa.find_monotonicity_violation(lambda x: -x, torch.zeros(2)).slope
        -1.0
    """
    start = checked_start(x, operator, None)
    converts = torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.no_grad():
        centre = working_copy(start)
        frame = Frame(
            tuple(start.shape[:-1]), centre.dtype, converts=converts or centre.dtype != start.dtype
        )
        function = UserFunction(operator, context, frame, "operator")
        spread = torch.full_like(centre, radius)
        a, b, slope = search(function, centre, spread, lambda y: y, restarts, steps, seed)
    worst = slope.argmin()
    if not slope[worst] < 0:
        return None
    instance = tuple(map(int, torch.unravel_index(worst, frame.batch))) if frame.batch else ()
    return Violation(a[worst], b[worst], float(slope[worst]), instance)


def search(
    operator: Transform,
    centre: Tensor,
    spread: Tensor,
    confine: Transform,
    restarts: int,
    steps: int,
    seed: int = 0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Per instance, the pair with the least slope. It is negative only beyond rounding."""
    generator = torch.Generator().manual_seed(seed)
    best = (centre, centre, torch.full_like(centre[:, 0], torch.inf))
    for restart in range(restarts):
        noise = torch.randn(2, *centre.shape, generator=generator, device="cpu").to(centre)
        middle = centre + noise[0] * spread * 0.5 ** (restart % 4)
        half = noise[1] * spread * 0.2 ** (restart % 3 + 0.5)
        found = _descend(operator, confine(middle + half), confine(middle - half), confine, steps)
        better = found[2] < best[2]
        a, b, slope = (choose(better, new, old) for new, old in zip(found, best, strict=True))
        best = a, b, slope
    return best


def _slope(operator: Transform, a: Tensor, b: Tensor) -> Tensor:
    left, right = operator(a), operator(b)
    rounding = (
        ULPS_OF_FUNCTION
        * torch.finfo(a.dtype).eps
        * dot(left.abs() + right.abs(), (a - b).abs()).detach()
    )
    slope = (dot(left - right, a - b) + rounding) / dot(a - b, a - b)
    return finite_or(slope, torch.inf)


def _descend(
    operator: Transform, a: Tensor, b: Tensor, confine: Transform, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    slope, rate = _slope(operator, a, b), torch.full_like(a[:, 0], 0.3)
    for _ in range(steps):
        ends = leaf(a), leaf(b)
        try:
            with torch.enable_grad():
                down_a, down_b = gradients(
                    [_slope(operator, *ends)], ends, [torch.ones_like(slope)]
                )
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # not differentiable: the random pair must do
            break
        if down_a is None or down_b is None:
            break
        length = ratio(rate * norm(a - b), norm(down_a) + norm(down_b))[:, None]
        new_a, new_b = (
            confine(a - finite_or(length * down_a)),
            confine(b - finite_or(length * down_b)),
        )
        new = _slope(operator, new_a, new_b)
        better = new < slope
        a, b, slope = choose(better, new_a, a), choose(better, new_b, b), torch.minimum(new, slope)
        rate = torch.where(better, 1.3 * rate, 0.4 * rate).clamp(max=1)
    return a, b, slope
