"""What a recorded solution adds once its gradient is to be differentiated.

One Newton step from the solution has the right first derivatives, and two have the second ones too.
The recording is the second step's. The first is taken here, in the backward pass, on the tapes of
the user's functions, since the functions themselves may have changed by then.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.autodiff import gradients
from .._problem.problem import Problem
from .._problem.recording import Link, Recording
from .._torch.modes import numerics
from .functions import apply_inverse
from .inverse import Inverse


def take_first_step(
    link: Link, problem: Problem, x: Tensor, weights: Tensor, inverse: Inverse
) -> None:
    data = [tensor for function in problem.functions for tensor in function.go_by_tape()]

    def pull_back(gradient: Tensor, is_x: bool) -> Sequence[Tensor | None]:
        seeds = (gradient, torch.zeros_like(weights)) if is_x else (torch.zeros_like(x), gradient)
        top, bottom, _ = apply_inverse((*seeds, x[:, :0]), inverse, True)
        with numerics():  # anew, since a pass that keeps no graph would free it
            again = Recording(problem, x, is_linked=False).with_rows(weights)
        return gradients([again.force, again.rows], data, [top, bottom], torch.is_grad_enabled())

    link.pull_back = pull_back
