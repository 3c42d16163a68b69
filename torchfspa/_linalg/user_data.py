"""Matrices as users bring them: dense, batched or sparse."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._torch.internals import stored_entries
from .vectors import matvec


def as_tensor(data: Any, like: Tensor | None = None, device: str | None = None) -> Tensor:
    """Tensors pass through. Arrays, lists and SciPy matrices convert, and sparse becomes COO."""
    if hasattr(data, "tocoo"):
        data = data.tocoo()
        index = torch.as_tensor(np.stack([data.row, data.col]), dtype=torch.long, device="cpu")
        values = torch.as_tensor(data.data, device="cpu")
        data = torch.sparse_coo_tensor(
            index, values, data.shape, device="cpu", check_invariants=True
        )
        data = data if like is None else data.to(like.device)
    elif not isinstance(data, Tensor):
        # Through NumPy, so that Python floats keep their 64 bits.
        data = torch.as_tensor(np.array(data), device=device if like is None else like.device)
    if data.layout not in (torch.strided, torch.sparse_coo):
        data = data.to_sparse_coo()
    return data if like is None else data.to(like.dtype)


def apply_matrix(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x along the last dimension of x."""
    if not matrix.is_sparse:
        return matvec(matrix, x)
    # Unlike torch.sparse.mm, gathering works under vmap and has every derivative.
    if matrix.requires_grad:
        matrix = matrix.coalesce()
        (rows, columns), values = matrix.indices(), matrix.values()
    else:
        (rows, columns), values = stored_entries(matrix)
    zeros = x.new_zeros(*x.shape[:-1], matrix.shape[0])
    return zeros.index_add(-1, rows, values * x.index_select(-1, columns))
