"""A second device, simulated on the CPU. It refuses mixed-device operations and counts host reads.

Its tensors report the meta device, and keep their values in a hidden CPU tensor.
"""

from contextlib import ExitStack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten
SYNCHRONISING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_unique2",
    "masked_select",
    "_linalg_check_errors",
    "_linalg_eigh",
}
# By torch's documentation these raise on CUDA under use_deterministic_algorithms(True).
NOT_DETERMINISTIC = {aten.cumsum.default, aten.median.dim, aten.nanmedian.dim}
SLOW_WHEN_BATCHED = {aten.linalg_qr.default}


class Remote(torch.Tensor):
    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )

    def __init__(self, values):
        self.hidden = values

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return SecondDevice.current.dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Remote({self.hidden!r})"


class _Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return SecondDevice.current.dispatch(func, args, kwargs or {})


class _FromPython(TorchFunctionMode):
    """Torch drops the values of a list that is made into a meta tensor."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": None}).to(DEVICE)
        return func(*args, **kwargs)


class SecondDevice(ExitStack):
    current = None

    def __enter__(self):
        SecondDevice.current, self.reads, self.seen = self, [], set()
        self.enter_context(_Dispatch())
        self.enter_context(_FromPython())
        return self

    def dispatch(self, func, args, kwargs):
        tensors = [part for part in tree_leaves((args, kwargs)) if isinstance(part, torch.Tensor)]
        remote = any(isinstance(part, Remote) for part in tensors)
        target, name = kwargs.get("device"), func.overloadpacket.__name__
        if not remote and target != DEVICE:
            return func(*args, **kwargs)
        local = [part for part in tensors if not isinstance(part, Remote) and part.dim()]
        if remote and local and name not in ("copy_", "index", "index_put_"):
            raise RuntimeError(f"{func} got tensors on two devices.")
        self.seen.add(func)
        leaves = target is not None and target != DEVICE
        masks = name.startswith("index") and any(
            t.dtype == torch.bool for t in tree_leaves(args[1]) if isinstance(t, torch.Tensor)
        )
        if name in SYNCHRONISING or leaves or masks:
            self.reads.append(name)
        hidden = tree_map(lambda t: t.hidden if isinstance(t, Remote) else t, (args, kwargs))
        result = func(*hidden[0], **hidden[1] | ({"device": "cpu"} if target else {}))
        if leaves:
            return result
        result = tree_map(lambda t: Remote(t) if isinstance(t, torch.Tensor) else t, result)
        if func._schema.is_mutable and "out" not in kwargs:
            return args[0]
        return kwargs.get("out", result)
