"""How a tensor, or a tuple or dict of tensors, lies along one last dimension.

A complex entry takes two places there: its real part, and then its imaginary part.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._blocks.storage import Tree
from .._linalg.user_data import as_tensor
from .._torch.internals import tree_flatten_with_path, tree_unflatten


class Layout:
    def __init__(self, example: Any, batch_dims: int, name: str) -> None:
        pairs, self._spec = tree_flatten_with_path(example)
        self._paths = [[_key(step) for step in path] for path, _ in pairs]
        leaves = [part for _, part in pairs]
        if not leaves or not all(isinstance(part, Tensor) for part in leaves):
            raise TypeError(
                f"With batch_dims, {name} must be a tensor, or a tuple or dict of tensors."
            )
        self.batch = tuple(leaves[0].shape[:batch_dims])
        if any(part.dim() < batch_dims or part.shape[:batch_dims] != self.batch for part in leaves):
            raise ValueError(
                f"With batch_dims={batch_dims}, every tensor of {name} must start with the same "
                f"{batch_dims} dimensions, but the shapes are {[tuple(t.shape) for t in leaves]}."
            )
        self.shapes = [tuple(part.shape[batch_dims:]) for part in leaves]
        self.is_complex = [part.is_complex() for part in leaves]
        self.sizes = [
            math.prod(shape) * (2 if is_complex else 1)
            for shape, is_complex in zip(self.shapes, self.is_complex, strict=True)
        ]
        self.size, self.is_tensor = sum(self.sizes), isinstance(example, Tensor)

    def unflatten(self, x: Tensor) -> Any:
        if self.is_tensor:
            x = as_complex(x) if self.is_complex[0] else x
            return (
                x.reshape(*x.shape[:-1], *self.shapes[0]) if x.dim() > 1 or self.shapes[0] else x[0]
            )
        vectors = [
            as_complex(part) if is_complex else part
            for part, is_complex in zip(x.split(self.sizes, -1), self.is_complex, strict=True)
        ]
        parts = zip(vectors, self.shapes, strict=True)
        return tree_unflatten(
            [part.reshape((*x.shape[:-1], *shape)) for part, shape in parts], self._spec
        )

    def flatten(self, value: Any, name: str) -> Tensor:
        """Of a value with exactly this layout."""
        parts = [self._part(value, path, name) for path in self._paths]
        for part, shape, path in zip(parts, self.shapes, self._paths, strict=True):
            if not isinstance(part, Tensor) or part.shape != (*self.batch, *shape):
                found = (
                    f"shape {tuple(part.shape)}"
                    if isinstance(part, Tensor)
                    else f"a {type(part).__name__}"
                )
                where = "".join(f"[{key!r}]" for key in path)
                raise ValueError(
                    f"The {name} gave {found} where x{where} has shape {(*self.batch, *shape)}. It "
                    "must have the structure and the shapes of x0. For an objective, call minimize."
                )
        flat = [
            _as_real(part, is_complex, name).reshape(*self.batch, size)
            for part, size, is_complex in zip(parts, self.sizes, self.is_complex, strict=True)
        ]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def spread(
        self,
        data: Any,
        name: str,
        like: Tensor,
        missing: float | None = None,
        is_point: bool = False,
    ) -> Any:
        """Data with a number for each entry of the variable, perhaps broadcast, as a vector.

        For a complex entry, a point has two parts, and other data holds for both of them.
        """
        if data is None:
            return None
        is_whole = not isinstance(data, Mapping | Tree) and (
            self.is_tensor or not isinstance(data, tuple | list)
        )
        if is_whole and not any(self.is_complex):
            data = data if isinstance(data, Tensor) else as_tensor(data, like)
            if data.dim() == 0:
                return data
            if not self.is_tensor and data.shape == (len(self.sizes),) and self.size != len(data):
                data = tuple(data)  # one number for each part
            elif data.shape[-1] == self.size and not (
                self.is_tensor and _broadcasts(data, (*self.batch, *self.shapes[0]))
            ):
                return data
        _check_keys(data, self._paths, name)
        flat = []
        for path, shape, size, is_complex in zip(
            self._paths, self.shapes, self.sizes, self.is_complex, strict=True
        ):
            part = self._part(data, path, name, missing)
            part = part if isinstance(part, Tensor) else as_tensor(part)
            whole = (*self.batch, *shape)
            if not _broadcasts(part, whole):
                raise ValueError(
                    f"{name} has shape {tuple(part.shape)}, which does not broadcast to {whole}."
                )
            batch = self.batch if part.dim() > len(shape) or len(self.sizes) > 1 else ()
            part = _as_real(part.expand((*batch, *shape)), is_complex and is_point, name).to(like)
            if is_complex and not is_point:
                part = torch.stack([part, part], -1)
            flat.append(part.reshape(*batch, size))
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def _part(self, value: Any, path: list[Any], name: str, missing: float | None = None) -> Any:
        for key in path:
            if isinstance(value, Mapping | Tree):
                value = value.get(key)
            elif isinstance(value, tuple | list) and isinstance(key, int) and key < len(value):
                value = value[key]
            elif isinstance(key, str) and hasattr(value, "_fields"):
                value = getattr(value, key)
            elif missing is None:
                break
        if value is None and missing is None:
            raise ValueError(
                f"The {name} has no entry for x{''.join(f'[{key!r}]' for key in path)}."
            )
        return missing if value is None else value


def as_complex(x: Tensor) -> Tensor:
    """(..., 2n) as (..., n)."""
    return torch.complex(*x.unflatten(-1, (-1, 2)).unbind(-1))


def as_pairs(z: Tensor) -> Tensor:
    """The real and the imaginary parts, along a new last dimension."""
    return torch.stack([z.real, z.imag] if z.is_complex() else [z, torch.zeros_like(z)], -1)


def _as_real(part: Tensor, is_complex: bool, name: str) -> Tensor:
    if part.is_complex() and not is_complex:
        raise TypeError(
            f"The {name} is complex where it must be real. Take its .real, or make x0 complex if "
            "the variable should be."
        )
    return as_pairs(part) if is_complex else part


def _check_keys(data: Any, paths: list[list[Any]], name: str) -> None:
    """A part may be left out, so a mistyped name would otherwise lose its data silently."""
    if not isinstance(data, Mapping | Tree):
        return
    known = list(dict.fromkeys(path[0] for path in paths if path))
    for key in data.keys if isinstance(data, Tree) else data:
        if key not in known:
            raise ValueError(f"{name} has an entry {key!r}, but the parts of x0 are {known}.")
        _check_keys(data.get(key), [path[1:] for path in paths if path[:1] == [key]], name)


def _key(step: Any) -> Any:
    return next(getattr(step, name) for name in ("key", "idx", "name") if hasattr(step, name))


def _broadcasts(data: Tensor, shape: tuple[int, ...]) -> bool:
    pairs = zip(data.shape[::-1], shape[::-1], strict=False)
    return data.dim() <= len(shape) and all(size in (1, full) for size, full in pairs)
