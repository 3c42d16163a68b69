"""A batch of no instances, whose answer must still join the graph of a training step."""

from typing import Any

from torch import Tensor, nn

from .._problem.constraint import arguments_by_member, members_of
from .._problem.offers import offered
from .._problem.operator import summands
from .._torch.internals import tree_leaves
from .setup import Statement


def joined_to_data(given: Statement, x: Tensor) -> Tensor:
    """The empty x, through which every tensor of the problem gets a gradient of zero."""
    calls = [
        (offered(part, "potential") or part, args)
        for part, args in summands(given.operator, given.context)
    ]
    members = list(members_of(given.constraint))
    calls += zip(members, arguments_by_member(members, given.constraint_args), strict=True)
    calls += [(given.equality, given.equality_args)] * callable(given.equality)
    found: list[Any] = tree_leaves(given.equality)
    for function, args in calls:
        found += tree_leaves(args)
        found += function.parameters() if isinstance(function, nn.Module) else ()
        try:
            found.append(function(x.clone(), *args))
        except (RuntimeError, ValueError, IndexError):  # not all code takes an empty batch
            found.append(x.new_zeros(1, requires_grad=True))  # so that backward() still runs
    for tensor in found:
        if isinstance(tensor, Tensor) and tensor.requires_grad and not tensor.is_sparse:
            x = x + tensor.flatten()[:0].sum().real.to(x)
    return x
