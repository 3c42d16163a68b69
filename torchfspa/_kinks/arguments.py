"""How fast the argument of each kink changes with x, which gives a kink its scale."""

from collections.abc import Callable, Sequence

from torch import Tensor

from .._linalg.probing import nearby
from .._linalg.vectors import finite_or, first_positive
from .treatments import Treatment

Treatable = Callable[[Tensor, Treatment | None], Tensor]  # a function whose kinks can be treated
_STEP = 1e-2  # of the span; long enough to outweigh rounding


class KinkArguments:
    """Of some functions, at the point x."""

    def __init__(self, functions: Sequence[Treatable], x: Tensor) -> None:
        self._functions, self._x = functions, x
        seen = self._seen(x)
        self.values, self.kinds = seen.arguments, seen.kinds

    def _seen(self, x: Tensor) -> Treatment:
        seen = Treatment()
        for function in self._functions:
            function(x, seen)
        return seen

    def at(self, other: Tensor) -> dict[str, Tensor]:
        """A kink that a branch on x's values skips there keeps its argument from here."""
        return self.values | self._seen(other).arguments

    def slopes(self, span: Tensor, draw: int = 0) -> dict[str, Tensor]:
        """The change of each argument, as each variable moves by about its `span`."""
        there = self.at(nearby(self._x, _STEP * span, draw))
        return {site: finite_or(there[site] - z) / _STEP for site, z in self.values.items()}


def widths_of(slopes: dict[str, Tensor]) -> dict[str, Tensor]:
    """One number for each kink and instance: the root of the mean square."""
    return {site: first_positive(one.square().mean((1, 2)).sqrt()) for site, one in slopes.items()}
