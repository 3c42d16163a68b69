"""Numba's settings, and small dense kernels. Import this only if `threads.has_numba()`."""

from typing import Any

import numpy as np
from numba import njit

Array = np.ndarray
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
kernel = njit(cache=True, **_SETTINGS)
_NO_ALLOCATION: dict[str, Any] = {"_nrt": False}
inlined = njit(forceinline=True, **_SETTINGS, **_NO_ALLOCATION)


@inlined
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def add(target: Array, weight: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += weight * source[i]


@inlined
def factor(matrix: Array) -> None:
    """LU in place, without pivoting. Four rows are subtracted at once, which saves most stores."""
    n = len(matrix)
    for i in range(1, n):
        row = matrix[i]
        for first in range(0, i, 4):
            last = min(first + 4, i)
            for k in range(first, last):
                row[k] /= matrix[k, k]
                for j in range(k + 1, last):
                    row[j] -= row[k] * matrix[k, j]
            rest = row[last:]
            if last - first < 4:
                for k in range(first, last):
                    add(rest, -row[k], matrix[k, last:], n - last)
                continue
            a, b, c, d = row[first], row[first + 1], row[first + 2], row[first + 3]
            u, v = matrix[first, last:], matrix[first + 1, last:]
            w, z = matrix[first + 2, last:], matrix[first + 3, last:]
            for j in range(n - last):
                rest[j] -= a * u[j] + b * v[j] + c * w[j] + d * z[j]


@inlined
def solve_factored(factors: Array, vector: Array, transpose: bool) -> None:
    n = len(vector)
    for i in range(n):
        if transpose:
            vector[i] /= factors[i, i]
            add(vector[i + 1 :], -vector[i], factors[i, i + 1 :], n - i - 1)
        else:
            vector[i] -= dot(factors[i], vector, i)
    for i in range(n - 1, -1, -1):
        if transpose:
            add(vector, -vector[i], factors[i], i)
        else:
            vector[i] = (
                vector[i] - dot(factors[i, i + 1 :], vector[i + 1 :], n - i - 1)
            ) / factors[i, i]


@kernel
def anderson_step(
    image: Array, residual: Array, last: Array, residuals: Array, images: Array, gram: Array,
    slot: int, used: int, ridge: float, point: Array,
) -> None:  # fmt: skip
    """`Anderson.next_point`, in one pass over each instance."""
    n, shares, system = image.shape[1], np.empty(used), np.empty((used, used))
    for b in range(len(image)):
        history, moves, own, g, f = residuals[b], images[b], gram[b], image[b], residual[b]
        for j in range(n):
            history[slot, j], moves[slot, j] = f[j] - history[-1, j], g[j] - last[b, j]
            history[-1, j], point[b, j] = f[j], g[j]
        for i in range(used):
            own[slot, i] = own[i, slot] = dot(history[slot], history[i], n)
            shares[i] = dot(f, history[i], n)
        own[slot, slot] = own[slot, slot] * (1 + ridge) + 1e-37 * (own[slot, slot] == 0)
        for i in range(used):
            for j in range(used):
                system[i, j] = own[i, j]
        factor(system)
        solve_factored(system, shares, False)
        for i in range(used if np.isfinite(shares.sum()) else 0):
            add(point[b], -shares[i], moves[i], n)
