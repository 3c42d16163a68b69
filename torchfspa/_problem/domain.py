"""Where a function is defined: the arguments of its logarithms, roots and poles are positive.

They are read from the function's tape. An argument counts only if a NaN from its operation must
reach the function's value, since `where(x > 0, x.log(), 0)` is defined everywhere.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kinks.partial import Edge, Partial, partial_operation
from .autodiff import gradients
from .graph import read_graph
from .program import Operation, Tape, slots_in
from .upstream import leaf

_SELECTIONS = {"getitem", "clone", "view", "reshape", "flatten", "unflatten", "unsqueeze"}
_SELECTIONS |= {"squeeze", "unbind", "split", "chunk", "transpose", "permute", "contiguous"}
_HIDE_NAN = {"nan_to_num", "nan_to_num_", "nansum", "nanmean", "fmax", "fmin"}
_PRODUCTS = {"mul", "rmul", "matmul", "dot", "einsum", "inner"}
_SUMS_IN_PLACE = {"iadd", "isub", "add_", "sub_"}
_FACTORISATIONS = {"linalg_cholesky", "linalg_cholesky_ex", "cholesky"}


@dataclass(frozen=True)
class Argument:
    slot: int
    partial: Partial
    is_counted: Tensor  # for each entry
    is_affine: bool
    # The function grows without bound at the edge, so no solution lies there.
    repels: bool


class Domain:
    """Of one function, whose variable is `shaped` as it was for the tape."""

    def __init__(self, tape: Tape, arguments: Sequence[Argument]) -> None:
        self.tape, self.arguments = tape, arguments
        self._steps = tape.program.leading_to(one.slot for one in arguments)

    @staticmethod
    def of(tape: Tape | None, shaped: Tensor, is_positive: bool) -> "Domain | None":
        """`is_positive` says that bounds keep x at or above zero, which its entries then need not."""
        if tape is None:
            return None
        partials = {
            place: found
            for place, operation in enumerate(tape.program.operations)
            if (found := _partial(tape, operation)) is not None
            and not (is_positive and _is_entry(tape, operation, found))
        }
        arguments = _arguments(tape, partials, shaped) if partials else []
        return Domain(tape, arguments) if arguments else None

    def only(self, arguments: Sequence[Argument]) -> "Domain":
        return Domain(self.tape, arguments)

    def margins(self, x: Tensor) -> list[Tensor]:
        """For each argument, its entries, (*batch, count). One that does not count is one."""
        values, margins = self.tape.values(x, operations=self._steps), []
        for argument in self.arguments:
            z = _margin(values[argument.slot], argument.partial)
            margins.append(z.masked_fill(~argument.is_counted, 1).reshape(*x.shape[:-1], -1))
        return margins

    def __call__(self, x: Tensor) -> Tensor:
        """As a constraint."""
        return -torch.cat(self.margins(x), -1)


def _margin(z: Tensor, partial: Partial) -> Tensor:
    if partial.edge is Edge.MATRIX:
        return torch.linalg.eigvalsh((z + z.mT) / 2)
    return z + partial.shift if partial.shift else z


def _partial(tape: Tape, operation: Operation) -> Partial | None:
    """If the operation has an edge in an argument that depends on x."""
    name, args = operation.name, list(operation.args)
    if name == "pow" and len(args) == 2 and (slots := slots_in(args[1])):
        exponents = tape.data.get(slots[0])
        if isinstance(exponents, Tensor) and ((exponents % 1 != 0) & (exponents > 0)).all():
            args[1] = 0.5
    found = partial_operation(name, args, bool(operation.named))
    found = Partial(Edge.MATRIX) if name in _FACTORISATIONS and args else found
    slots = slots_in(args[found.position]) if found else []
    return found if slots and slots[0] not in tape.data else None


def _is_entry(tape: Tape, operation: Operation, partial: Partial) -> bool:
    steps = tape.program.leading_to(slots_in(operation.args[partial.position]))
    return partial.edge is not Edge.MATRIX and all(one.name in _SELECTIONS for one in steps)


def _arguments(tape: Tape, partials: dict[int, Partial], shaped: Tensor) -> list[Argument]:
    operations, batch = tape.program.operations, shaped.shape[:-1]
    with torch.enable_grad():
        values = tape.values((x := leaf(shaped)).clone())
    hidden, multiplied, chosen = _fates(tape, partials.keys(), values)
    partials = {place: one for place, one in partials.items() if place not in hidden}
    results = [values[operations[place].results[0]] for place in partials]
    if not all(one.requires_grad for one in results) or not results:
        return []
    output = values[tape.program.output.index]
    # A NaN goes backward along the same ways as forward, and crosses a weight of zero too.
    reached = gradients([output], results, [torch.full_like(output, torch.nan)])
    arguments: dict[tuple[int, float], Argument] = {}
    for (place, partial), seen in zip(partials.items(), reached, strict=True):
        operation = operations[place]
        slot = slots_in(operation.args[partial.position])[0]
        if not values[slot].is_floating_point() or (seen is None and partial.edge is not Edge.MATRIX):
            continue
        z = _margin(values[slot].detach().nan_to_num(0, 0, 0), partial)
        if z.shape[: len(batch)] != batch:
            continue
        is_counted = _counted(z, partial, operation, seen, tape, values[slot].detach())
        is_scaled = place in multiplied or len(set(operation.inputs) - tape.data.keys()) > 1
        is_scaled |= "xlog" in operation.name and operation.inputs[0] not in tape.data
        is_affine = partial.edge is not Edge.MATRIX and slot not in chosen
        is_affine = is_affine and read_graph(values[slot], x).is_affine
        repels = partial.edge is not Edge.ROOT and not is_scaled
        if (key := (slot, partial.shift)) not in arguments or not repels:
            arguments[key] = Argument(slot, partial, is_counted, is_affine, repels)
    return list(arguments.values())


def _counted(
    z: Tensor, partial: Partial, operation: Operation, seen: Any, tape: Tape, given: Tensor
) -> Tensor:
    """A formula that goes on past a pole is taken on the side where it starts."""
    if partial.edge is Edge.MATRIX:
        is_symmetric = (given == given.mT).flatten(-2).all(-1, True)
        is_needed = operation.name in _FACTORISATIONS
        return (is_symmetric & ((z.amin(-1, True) >= 0) | is_needed)).expand_as(z)
    is_reached = seen.isnan()
    if "xlog" in operation.name and operation.inputs[0] in tape.data:
        is_reached = is_reached & (tape.data[operation.inputs[0]] != 0)  # torch makes those zero
    is_reached = is_reached.sum_to_size(z.shape) > 0
    return is_reached & (z >= 0) if partial.edge is Edge.POLE else is_reached


class _Fates(NamedTuple):
    hidden: set[int]  # the partial operations whose NaN something may hide
    multiplied: set[int]  # those whose result is multiplied by something that depends on x
    chosen: set[int]  # the slots that depend on a mask or an index made from x, or on a write


def _fates(tape: Tape, places: Collection[int], values: dict[int, Any]) -> _Fates:
    behind: dict[int, frozenset[int]] = {}  # for each slot, the partial operations before it
    fates, steps, has_written = _Fates(set(), set(), set()), set[int](), False
    operations = tape.program.operations
    steps_before = tape.program.leading_to(slot for one in places for slot in operations[one].inputs)
    before = {0, *(slot for one in steps_before for slot in one.results)}
    for place, operation in enumerate(operations):
        followed = [slot for slot in operation.inputs if slot not in tape.data]
        earlier = frozenset[int]().union(*(behind.get(slot, ()) for slot in followed))
        has_step = not steps.isdisjoint(followed)
        if has_step or operation.name in _HIDE_NAN:
            fates.hidden.update(earlier)
        if operation.name in _PRODUCTS and len(followed) > 1:
            fates.multiplied.update(earlier)
        is_running_total = operation.name in _SUMS_IN_PLACE and operation.inputs[0] not in before
        if operation.writes and not is_running_total:
            fates.hidden.update(one for one in places if one <= place)
            has_written = True
        for slot in operation.results:
            behind[slot] = earlier | {place} if place in places else earlier
            result = values.get(slot)
            is_step = isinstance(result, Tensor) and not result.is_floating_point()
            if is_step or steps.issuperset(followed):
                steps.add(slot)
            if has_step or has_written or not fates.chosen.isdisjoint(followed):
                fates.chosen.add(slot)
    return fates
