"""The linear system behind every Newton step, and behind the gradient:

[ H + shift       J'     ] [ step ]   [ top    ]
[     J      -compliance ] [ dual ] = [ bottom ]

H is the derivative of the operator plus the curvature of the weighted rows, and J that of the
rows. An infinite compliance drops a row, and a tiny one holds it as an equation.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


@dataclass
class Terms:
    shift: Tensor | None  # (batch, 1 or n)
    compliance: Tensor  # (batch, rows)
    stiffness: Tensor  # the size of H, (batch,)
    slopes: Tensor  # the size of each row of J
    live: Tensor  # the instances that need an answer; the others get zeros
    stable: bool = False  # pay for accuracy when H is nearly singular and rows are stiff
    transpose: bool = False  # H' in place of H
    primal_dual: bool = True  # False if only the step is used, which must then be right by itself

    def heaviest(self, power: float) -> Tensor:
        """Row weights of eps^-power times H's size. Rounding in J'WJ grows with them."""
        eps = torch.finfo(self.slopes.dtype).eps
        return eps**-power * self.stiffness[:, None] / self.slopes.square()


class System(Protocol):
    struggled: bool  # an iterative solve missed its tolerance
    products: int

    def solve(self, top: Tensor, bottom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]: ...


class Linearisation(Protocol):
    def factor(self, terms: Terms) -> System: ...
    def hessian(self, step: Tensor, transpose: bool = False) -> Tensor: ...
    def push(self, step: Tensor) -> Tensor: ...
    def pull(self, dual: Tensor) -> Tensor: ...
