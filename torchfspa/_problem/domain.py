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
from .autodiff import gradients, random_vjp
from .calls import UserFunction
from .graph import read_graph
from .program import Operation, Tape, Watch, slots_in
from .upstream import leaf

_SELECTIONS = {"getitem", "clone", "view", "reshape", "flatten", "unflatten", "unsqueeze"}
_SELECTIONS |= {"squeeze", "unbind", "split", "chunk", "transpose", "permute", "contiguous"}
_HIDE_NAN = {"nan_to_num", "nan_to_num_", "nansum", "nanmean", "fmax", "fmin"}
_PRODUCTS = {"mul", "rmul", "matmul", "dot", "einsum", "inner"}
_SUMS_IN_PLACE = {"iadd", "isub", "add_", "sub_"}
_FACTORISATIONS = {"linalg_cholesky", "linalg_cholesky_ex", "cholesky"}


@dataclass(frozen=True, eq=False)
class Argument:
    slot: int  # on the tape
    partial: Partial
    is_counted: Tensor  # for each entry
    is_row: bool  # it is affine and, in a game, depends on the player's own coordinates alone
    repels: bool  # the function grows without bound at the edge, so no solution lies there


@dataclass(frozen=True, eq=False)
class Domain:
    """Some of a function's arguments. Called, it is a constraint on the function's variable."""

    function: UserFunction
    tape: Tape
    arguments: Sequence[Argument]

    def __call__(self, x: Tensor) -> Tensor:
        return -torch.cat(self.margins(x), -1)

    def margins(self, x: Tensor) -> list[Tensor]:
        """For each argument, its entries, (*batch, count). One that does not count is one."""
        values, margins = self._values(x), []
        for argument in self.arguments:
            z = _margin(values[argument.slot], argument.partial)
            margins.append(z.masked_fill(~argument.is_counted, 1).reshape(*x.shape[:-1], -1))
        return margins

    def _values(self, x: Tensor) -> Any:
        function, frame = self.function, self.function.frame
        if not (frame.has_tangents or frame.unwraps):
            steps = self.tape.program.leading_to(one.slot for one in self.arguments)
            return self.tape.values(x, operations=steps)
        # What the tape holds has no derivatives in these modes.
        with Watch(x, lambda *_: None, follows_always=True) as watch:
            function.function(x, *function.args)
        return watch.values


def domain_of(
    function: UserFunction, x: Tensor, is_positive: bool, is_own: Tensor | None = None
) -> Domain | None:
    """`is_positive` says that bounds keep x at or above zero, so its entries need no more.

    `is_own` marks a player's coordinates, if the function is a cost in a game.
    """
    if (tape := function.tape) is None:
        return None
    partials = {
        place: found
        for place, operation in enumerate(tape.program.operations)
        if (found := _partial(tape, operation)) is not None
        and not (is_positive and _is_entry(tape, operation, found))
    }
    if not partials:
        return None
    with torch.enable_grad():
        point = leaf(x)
        values = function.invoke(tape.values, function.frame.unflatten(point).clone())
        arguments = _arguments(tape, partials, values, point, is_own)
    return Domain(function, tape, arguments) if arguments else None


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
            args[1] = 0.5  # any such number gives the same edge
    found = partial_operation(name, args, bool(operation.named))
    found = Partial(Edge.MATRIX) if name in _FACTORISATIONS and args else found
    slots = slots_in(args[found.position]) if found else []
    return found if slots and slots[0] not in tape.data else None


def _is_entry(tape: Tape, operation: Operation, partial: Partial) -> bool:
    steps = tape.program.leading_to(slots_in(operation.args[partial.position]))
    return partial.edge is not Edge.MATRIX and all(one.name in _SELECTIONS for one in steps)


def _arguments(
    tape: Tape,
    partials: dict[int, Partial],
    values: dict[int, Any],
    x: Tensor,
    is_own: Tensor | None,
) -> list[Argument]:
    operations, batch = tape.program.operations, values[0].shape[:-1]
    fates = _fates(tape, partials.keys(), values)
    results = {place: values[operations[place].results[0]] for place in partials}
    results = {place: one for place, one in results.items() if one.requires_grad}
    if not (places := sorted(results.keys() - fates.hidden)):
        return []
    # A NaN goes backward along the same ways as forward, and crosses a weight of zero too.
    output = values[tape.program.output.index]
    seed = torch.full_like(output, torch.nan)
    reached = gradients([output], [results[place] for place in places], [seed])
    arguments: dict[tuple[int, float], Argument] = {}
    for place, seen in zip(places, reached, strict=True):
        operation, partial = operations[place], partials[place]
        z = values[slot := slots_in(operation.args[partial.position])[0]]
        is_matrix = partial.edge is Edge.MATRIX
        if not z.is_floating_point() or z.shape[: z.dim() - 2 * is_matrix][: len(batch)] != batch:
            continue
        is_row = not is_matrix and slot not in fates.chosen and read_graph(z, x).is_affine
        if is_row and is_own is not None:
            is_row = not (random_vjp(z.reshape(len(x), -1), x)[1] * ~is_own).any()
        is_scaled = place in fates.multiplied or len(set(operation.inputs) - tape.data.keys()) > 1
        is_scaled |= "xlog" in operation.name and operation.inputs[0] not in tape.data
        repels = partial.edge is not Edge.ROOT and not is_scaled
        if (key := (slot, partial.shift)) not in arguments or not repels:
            is_counted = _counted(z.detach(), partial, operation, seen, tape)
            arguments[key] = Argument(slot, partial, is_counted, is_row, repels)
    return list(arguments.values())


def _counted(
    z: Tensor, partial: Partial, operation: Operation, seen: Tensor | None, tape: Tape
) -> Tensor:
    """A formula that goes on past a pole is taken on the side where it starts."""
    if partial.edge is Edge.MATRIX:
        eigenvalues = _margin(z.nan_to_num(0, 0, 0), partial)
        is_taken = (eigenvalues.amin(-1, True) >= 0) | (operation.name in _FACTORISATIONS)
        return (is_taken & (z == z.mT).flatten(-2).all(-1, True)).expand_as(eigenvalues)
    is_reached = torch.zeros_like(z, dtype=torch.bool) if seen is None else seen.isnan()
    if "xlog" in operation.name and operation.inputs[0] in tape.data:
        is_reached = is_reached & (tape.data[operation.inputs[0]] != 0)  # torch makes those zero
    is_reached = is_reached.sum_to_size(z.shape) > 0
    return is_reached & (z >= 0) if partial.edge is Edge.POLE else is_reached


class _Fates(NamedTuple):
    hidden: set[int]  # the partial operations whose NaN something may hide
    multiplied: set[int]  # those whose result is multiplied by something that depends on x
    chosen: set[int]  # the slots that depend on a mask or an index made from x, or on a write


def _fates(tape: Tape, places: Collection[int], values: dict[int, Any]) -> _Fates:
    operations, fates = tape.program.operations, _Fates(set(), set(), set())
    given = (slot for place in places for slot in operations[place].inputs)
    in_arguments = {0, *(slot for one in tape.program.leading_to(given) for slot in one.results)}
    behind: dict[int, frozenset[int]] = {}  # for each slot, the partial operations before it
    steps, has_written = set[int](), False
    for place, operation in enumerate(operations):
        followed = [slot for slot in operation.inputs if slot not in tape.data]
        earlier = frozenset[int]().union(*(behind.get(slot, ()) for slot in followed))
        has_step = not steps.isdisjoint(followed)
        if has_step or operation.name in _HIDE_NAN:
            fates.hidden.update(earlier)
        if operation.name in _PRODUCTS and len(followed) > 1:
            fates.multiplied.update(earlier)
        is_total = operation.name in _SUMS_IN_PLACE and operation.inputs[0] not in in_arguments
        if operation.writes and not is_total:
            fates.hidden.update(one for one in places if one <= place)
            has_written = True
        for slot in operation.results:
            behind[slot] = earlier | {place} if place in places else earlier
            result = values.get(slot)
            is_discrete = isinstance(result, Tensor) and not result.is_floating_point()
            if is_discrete or steps.issuperset(followed):
                steps.add(slot)
            if has_step or has_written or not fates.chosen.isdisjoint(followed):
                fates.chosen.add(slot)
    return fates
