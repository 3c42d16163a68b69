"""Every use of a name that torch does not promise to keep.

Where torch has changed, each of these gives the cautious answer or raises. What is read from an
autograd graph is tested once on a known graph, and again by a true product wherever it is used.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._pytree import tree_flatten_with_path, tree_leaves, tree_map, tree_unflatten

__all__ = ["tree_flatten_with_path", "tree_leaves", "tree_map", "tree_unflatten"]


# Autograd graphs


def saved(node: Any, name: str) -> Any:
    """What the node kept for its backward pass. Ask `can_read_nodes` first."""
    return getattr(node, f"_saved_{name}")


def saved_dim(node: Any) -> int:
    """Torch hands a negative dimension back as an unsigned number."""
    return ctypes.c_int64(saved(node, "dim")).value


def outputs_of(node: Any) -> list[tuple[tuple[int, ...], torch.dtype]]:
    """The shape and the type of each result of the node's operation."""
    return [(tuple(meta.shape), meta.dtype) for meta in node._input_metadata]


def is_custom(node: Any) -> bool:
    return isinstance(node, torch.autograd.function.BackwardCFunction)


@cache
def can_read_nodes() -> bool:
    """Whether `saved`, `saved_dim` and `outputs_of` mean what they are taken to mean."""
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.ones(1, 2, dtype=torch.float32, device="cpu", requires_grad=True)
        matrix = torch.arange(6, dtype=torch.float32, device="cpu").view(2, 3)
        product = torch.addmm(matrix[0], x, matrix, alpha=5).grad_fn
        try:
            return (
                torch.equal(saved(product, "mat2"), matrix)
                and saved(product, "alpha") == 5
                and outputs_of(product) == [((1, 3), torch.float32)]
                and saved(x.pow(3).grad_fn, "exponent") == 3
                and saved_dim(x.cumsum(-1).grad_fn) in (-1, 1)
            )
        except (AttributeError, TypeError, RuntimeError):
            return False


def run_backward(
    outputs: tuple[Tensor, ...], seeds: tuple[Tensor, ...], inputs: tuple[Tensor, ...], graph: bool
) -> tuple[Tensor | None, ...]:
    """`torch.autograd.grad` that keeps the graph, without checks that outlast a small pass."""
    run = getattr(torch.autograd.graph, "_engine_run_backward", None)
    if run is None or torch.overrides.has_torch_function(outputs):
        return torch.autograd.grad(outputs, inputs, seeds, True, graph, allow_unused=True)
    return run(outputs, seeds, True, graph, inputs, True, accumulate_grad=False)


def mark_in_graph() -> int:
    """This thread's nodes are numbered as they are made."""
    return torch.autograd._get_sequence_nr()


def is_made_since(tensor: Tensor, mark: int) -> bool:
    return tensor.grad_fn is not None and tensor.grad_fn._sequence_nr() >= mark


def graph_is_retained() -> bool:
    """During a backward pass: whether another may follow."""
    ask = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", None)
    return ask is None or bool(ask())


def in_checkpoint() -> bool:
    """Whether the innermost saved-tensor hooks are those of `torch.utils.checkpoint`."""
    ask = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    hooks = ask and ask(False)
    return bool(hooks) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"  # type: ignore[index]


@contextmanager
def repacking(pack: Callable[[Tensor], Tensor]) -> Iterator[list[Tensor]]:
    """As saved-tensor hooks, which `torch.func` forbids, but applied after the fact.

    It acts on what the block saved on the way to the tensors that are put into the list.
    """
    first, results = mark_in_graph(), list[Tensor]()
    yield results
    waiting, seen = [result.grad_fn for result in results], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen or node._sequence_nr() < first:
            continue
        seen.add(node)
        waiting.extend(parent for parent, _ in node.next_functions)
        for name in (name for name in dir(node) if name.startswith("_raw_saved_")):
            slots = getattr(node, name)
            for slot in slots if isinstance(slots, tuple) else (slots,):
                with suppress(RuntimeError):  # nothing was saved there
                    slot.register_hooks(pack, lambda tensor: tensor)


# Tensors


def version_of(tensor: Tensor) -> int:
    """It grows with every write."""
    return tensor._version


def tensors_of(module: torch.nn.Module) -> list[Tensor]:
    """Its own buffers and all its parameters, several times faster than by asking for them."""
    found, waiting = [*module._buffers.values()], [module]
    for owner in waiting:
        found.extend(owner._parameters.values())
        waiting.extend(child for child in owner._modules.values() if child is not None)
    return [tensor for tensor in found if tensor is not None]


def stored_entries(sparse: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values of a COO tensor, without the sort that `coalesce` would do."""
    return sparse._indices(), sparse._values()


def outside_function_modes() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunction()


# Forward mode and the transforms of torch.func


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def tangents_enabled(enabled: bool) -> AbstractContextManager[Any]:
    return forward_ad._set_fwd_grad_enabled(enabled)


def under_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_wrapped(tensor: Tensor) -> bool:
    return _functorch.is_functorch_wrapped_tensor(tensor)


class Unbatchable(RuntimeError):
    """A tensor of the problem is being mapped by vmap."""

    def __init__(self) -> None:
        super().__init__(
            "torchfspa cannot solve under torch.func.vmap, because each instance takes its own "
            "steps. Give x0 and the data a leading batch dimension instead; the instances are then "
            "solved together, and one backward pass gives every instance's own gradient."
        )


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside one that a transform tracks."""
    while is_wrapped(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise Unbatchable
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def leave_transforms() -> list[Any]:
    """Suspends the running transforms, and returns them for `enter_transforms`."""
    running = _functorch.get_interpreter_stack()
    if any(layer.key() == _functorch.TransformType.Functionalize for layer in running):
        raise Unbatchable
    return [_functorch.pop_dynamic_layer_stack() for _ in running]


def enter_transforms(suspended: list[Any]) -> None:
    for layer in reversed(suspended):
        _functorch.push_dynamic_layer_stack(layer)


def for_each_batched_seed(
    function: Callable[..., Sequence[Tensor]], seeds: Sequence[Tensor]
) -> Sequence[Tensor]:
    """`function(*seeds)`, in a loop if `is_grads_batched` or `vectorize` has batched them."""
    batched = [_functorch.is_legacy_batchedtensor(seed) for seed in seeds]
    if not any(batched):
        return function(*seeds)
    level = torch._C._vmapmode_decrement_nesting() + 1
    try:
        count = len(torch._remove_batch_dim(seeds[batched.index(True)], level, 1, 0))
        stacks = [torch._remove_batch_dim(seed, level, count, 0) for seed in seeds]
        answers = [function(*one) for one in zip(*stacks, strict=True)]
    finally:
        torch._C._vmapmode_increment_nesting()
    columns = zip(*answers, strict=True)
    return [torch._add_batch_dim(torch.stack(column), 0, level) for column in columns]


# The compiler and the threads


def run_while_compiling(function: Callable[..., None]) -> Callable[..., None]:
    """As `torch.compiler.assume_constant_result`, which takes seconds to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@cache
def openmp_parallel() -> Callable[..., None] | None:
    """Runs a task on each of torch's OpenMP threads, if it has those."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
