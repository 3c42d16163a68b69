"""The operations that a function applies to x, apart from the numbers that it applies them with.

A `Program` holds no tensors, so two calls can be compared: what was found out about one holds for
the other. A `Tape` adds one call's numbers, and can repeat that call at another x, whatever has
since become of the function's closure.

A function has neither if x leaves torch's sight, as into NumPy, a Python branch, `detach` or a
custom autograd function.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._kinks.trace import QUERIES
from .._torch.internals import is_made_since, mark_in_graph, under_transform, version_of

_DATA = Tensor.data.__get__  # type: ignore[attr-defined]
_HIDING = {Tensor.detach, torch.detach, Tensor.detach_, Tensor.requires_grad_, _DATA}
_HIDING.add(torch.autograd.grad)
# Elsewhere a number may be an exponent or a dimension, and so is part of the program.
_ARITHMETIC = frozenset(
    getattr(home, name)
    for home in (torch, Tensor)
    for stem in ("add", "sub", "mul", "div", "truediv", "clamp", "where")
    for name in (stem, f"{stem}_", f"__{stem}__", f"__r{stem}__", f"__i{stem}__")
    if hasattr(home, name)
)
_LINEAR_WRITES = ("__setitem__", "copy_", "add_", "sub_", "zero_", "fill_", "__iadd__", "__isub__")
_WRITING_OPERATORS = ("setitem", "iadd", "isub", "imul", "itruediv", "idiv", "ipow")
_SETTINGS = (int, float, str, slice, type(None), type(...), torch.Size, torch.dtype, torch.device)


class _Slot:
    """Stands for x, for a datum, or for an earlier result."""

    def __init__(self, index: int) -> None:
        self.index = index


_slot = cache(_Slot)  # so that equal slots are identical


def slots_in(item: Any) -> list[int]:
    if type(item) in (list, tuple):
        return [slot for part in item for slot in slots_in(part)]
    return [item.index] if isinstance(item, _Slot) else []


class Operation(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    named: tuple[tuple[str, Any], ...]
    results: tuple[int, ...]  # slots

    @property
    def name(self) -> str:
        """The same for a function and for its operator."""
        name = getattr(self.function, "__name__", "")
        return name.strip("_") if name.startswith("__") else name

    @property
    def inputs(self) -> list[int]:
        return slots_in((self.args, self.named))

    @property
    def writes(self) -> bool:
        is_named = any(name == "out" or (name == "inplace" and on) for name, on in self.named)
        return is_named or self.name.endswith("_") or self.name in _WRITING_OPERATORS


class Program(NamedTuple):
    operations: tuple[Operation, ...]
    inputs: tuple[tuple[Any, ...], ...]  # of x and each tensor: shape, type, and if it is learned
    output: _Slot
    chooses: bool  # it makes masks or indices from x, which autograd's graph does not show

    def leading_to(self, slots: Iterable[int]) -> list[Operation]:
        """The operations that give these slots their values. Any write may be one, by a view."""
        wanted, needed = set(slots), list[Operation]()
        for operation in reversed(self.operations):
            if not wanted.isdisjoint(operation.results) or (needed and operation.writes):
                wanted.update(operation.inputs)
                needed.append(operation)
        return needed[::-1]


@dataclass(frozen=True)
class Tape:
    program: Program
    data: dict[int, Any]  # by slot: all that does not depend on x, with its graph
    versions: dict[int, int]

    @property
    def learned(self) -> dict[int, Tensor]:
        return {slot: self.data[slot] for slot in self.versions if self.data[slot].requires_grad}

    @property
    def is_intact(self) -> bool:
        return all(version_of(self.data[slot]) == known for slot, known in self.versions.items())

    def replay(self, x: Tensor, changed: dict[int, Tensor] | None = None) -> Tensor:
        return self.values(x, changed)[self.program.output.index]

    def values(
        self,
        x: Tensor,
        changed: dict[int, Tensor] | None = None,
        operations: Iterable[Operation] | None = None,
    ) -> dict[int, Any]:
        """By slot, after all of the operations, or after the given ones."""
        values = {0: x} | self.data | (changed or {})

        def filled(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(filled, item))
            return values[item.index] if isinstance(item, _Slot) else item

        steps = self.program.operations if operations is None else operations
        for function, args, named, results in steps:
            found = function(*filled(args), **dict(filled(named)))
            values.update(zip(results, _as_sequence(found), strict=True))
        return values


def _as_sequence(result: Any) -> Any:
    return result if isinstance(result, tuple | list) else (result,)


def _tensors_in(items: Iterable[Any], found: list[Tensor]) -> list[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, tuple | list):
            _tensors_in(item, found)
    return found


class Watch(TorchFunctionMode):
    """Writes down one call. `before` is shown each operation before it runs.

    With `follows_always` it fills the `values` of a known program, also under `torch.func`.
    """

    def __init__(
        self, x: Tensor, before: Callable[[Any, Any, Any], None], follows_always: bool = False
    ) -> None:
        super().__init__()
        self._follows_always = follows_always
        self.sources: dict[int, Tensor] = {}  # the caller's tensors that have a history, by id
        self.writes_linearly = True  # in place, it only assigns and adds
        self._before, self._mark = before, mark_in_graph()
        self.values: list[Any] = [x]  # by slot
        self._followed = {id(x): 0}  # the slots of what depends on x
        self._data: dict[int, int] = {}  # and of the other tensors
        self._numbers: list[int] = []
        self._met: dict[int, Tensor] = {}  # made or looked at, and kept so that no id is used again
        self._operations: list[Operation] = []
        self._versions: dict[int, int] = {}
        self._sees_all, self._chooses = True, False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in QUERIES:
            return func(*args, **kwargs)
        self._before(func, args, kwargs)
        given = _tensors_in((*args, *kwargs.values()) if kwargs else args, [])
        follows = self._sees_all and not self._followed.keys().isdisjoint(map(id, given))
        if follows:
            marked = self._marked(args, func in _ARITHMETIC)
            named = self._marked(tuple(kwargs.items()), func in _ARITHMETIC) if kwargs else ()
        result = func(*args, **kwargs)
        # A write returns its target, or nothing.
        if given and (result is given[0] or result is None or "out" in kwargs):
            name = getattr(func, "__name__", "")
            is_write = name.endswith("_") or "out" in kwargs or kwargs.get("inplace", False)
            self.writes_linearly &= not is_write or name in _LINEAR_WRITES
        results = [result] if isinstance(result, Tensor) else _tensors_in((result,), [])
        if self._follows_always:
            for value in _as_sequence(result) if follows else ():
                self._result_slot(value)
            return result
        if func is Tensor.register_hook or under_transform():
            self._sees_all = False
            return result
        if results and results[0].requires_grad:
            self._note_sources(given)
        if follows:
            # Of an assignment, the target stands for the result.
            is_revealed = not results and func is not Tensor.__setitem__
            if is_revealed or func in _HIDING or not torch.is_grad_enabled():
                self._sees_all = False
            slots = tuple(map(self._result_slot, _as_sequence(result)))
            self._operations.append(Operation(func, marked, named, slots))
        elif self._sees_all:  # a long function without a tape must not keep all that it makes
            self._met.update(zip(map(id, results), results, strict=True))
        return result

    def _note_sources(self, given: list[Tensor]) -> None:
        for tensor in given:
            key = id(tensor)
            if key in self._met or key in self._followed:
                continue
            if is_made_since(tensor, self._mark):  # out of sight, as by TorchScript
                self._sees_all = False
                continue
            self._met[key] = tensor
            if not tensor.is_leaf:
                self.sources[key] = tensor

    def _marked(self, item: Any, takes_numbers: bool) -> Any:
        kind = type(item)
        if kind is tuple or kind is list:
            return kind([self._marked(part, takes_numbers) for part in item])
        if isinstance(item, Tensor):
            slot = self._followed.get(id(item))
            return _slot(self._tensor_slot(item) if slot is None else slot)
        if kind is slice and _tensors_in((item.start, item.stop), []):
            self._sees_all = False
        if isinstance(item, _SETTINGS) and not (takes_numbers and kind in (int, float)):
            return item
        self._numbers.append(len(self.values))
        self.values.append(item)
        return _slot(self._numbers[-1])

    def _tensor_slot(self, tensor: Tensor) -> int:
        key = id(tensor)
        if key in self._followed:
            return self._followed[key]
        if key not in self._data:
            self._data[key] = slot = len(self.values)
            self.values.append(tensor)
            if not tensor.is_inference():
                self._versions[slot] = version_of(tensor)
        return self._data[key]

    def _result_slot(self, result: Any) -> int:
        """-1 for one that is nothing new, as a conversion to the same type returns."""
        if not isinstance(result, Tensor) or id(result) in self._data:
            return -1
        if id(result) not in self._followed:
            self._followed[id(result)] = len(self.values)
            self.values.append(result)
            self._chooses |= not (result.is_floating_point() or result.is_complex())
        return self._followed[id(result)]

    def tape(self, output: Any) -> Tape | None:
        if not (self._sees_all and isinstance(output, Tensor)):
            return None
        self._note_sources([output])
        last, values = _slot(self._tensor_slot(output)), self.values
        tensors = [values[slot] for slot in self._data.values()]
        inputs = [(values[0].shape, values[0].dtype)]
        inputs += [(one.shape, one.dtype, one.requires_grad) for one in tensors]  # type: ignore[misc]
        program = Program(tuple(self._operations), tuple(inputs), last, self._chooses)
        data = {slot: values[slot] for slot in (*self._data.values(), *self._numbers)}
        tape = Tape(program, data, self._versions)
        return tape if self._sees_all and tape.is_intact else None
