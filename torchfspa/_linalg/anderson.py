"""Anderson's acceleration of a fixed-point iteration, for each instance on its own."""

import torch
from torch import Tensor

from .compilation import has_kernels_for
from .limits import FEW_ENTRIES, STEPS_PER_READ
from .precision import ULPS_OF_SUM
from .threads import array, in_threads

DEPTH = 8  # enough for a well-conditioned problem; each step costs in proportion


def steps_per_read(like: Tensor) -> int:
    """On the CPU a check waits for nothing, and costs less than a large step too many."""
    return 1 if like.is_cpu and like.numel() > FEW_ENTRIES else STEPS_PER_READ


class Anderson:
    def __init__(self, like: Tensor, depth: int) -> None:
        batch, n = like.shape
        depth = min(depth, n)
        # Changes of the residual, with the residual itself as the last row; changes of the image.
        self._residuals, self._images = (
            like.new_zeros(batch, depth + 1, n),
            like.new_zeros(batch, depth, n),
        )
        self._gram = like.new_zeros(batch, depth, depth)
        kept = self._residuals, self._images, self._gram
        self._arrays = tuple(map(array, kept)) if has_kernels_for(like) else ()
        self._last: Tensor | None = None
        self._count, self._finfo = 0, torch.finfo(like.dtype)
        self._ridge = ULPS_OF_SUM * self._finfo.eps  # it keeps the Gram matrix invertible

    def next_point(self, image: Tensor, residual: Tensor) -> Tensor:
        """From the image of the current point, and that less the point."""
        last, self._last, history, depth = self._last, image, self._residuals, self._images.shape[1]
        if last is None:
            history[:, -1] = residual
            return image
        slot, self._count = self._count % depth, self._count + 1
        used = min(self._count, depth)
        if self._arrays:
            from .compiled import anderson_step

            point = image.new_empty(image.shape)
            arrays = *map(array, (image, residual, last)), *self._arrays
            given = *arrays, slot, used, self._ridge, point.numpy()
            in_threads(anderson_step, given, len(image), (4 + 3 * used) * image.shape[-1])
            return point
        torch.sub(residual, history[:, -1], out=history[:, slot])
        torch.sub(image, last, out=self._images[:, slot])
        history[:, -1] = residual
        products = history[:, slot :: depth - slot] @ history[:, :-1].mT
        self._gram[:, slot], self._gram[:, :, slot] = products[:, 0], products[:, 0]
        self._gram[:, slot, slot].mul_(1 + self._ridge).add_(self._finfo.tiny)
        shares = torch.linalg.solve_ex(self._gram[:, :used, :used], products[:, 1, :used]).result
        shares = shares.nan_to_num_(0, 0, 0)[:, None]
        return torch.baddbmm(image[:, None], shares, self._images[:, :used], alpha=-1)[:, 0]
