"""Numba's settings, and small dense kernels. Only `compilation.py` knows if it imports."""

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
def _dots(rows: Array, i: int, x: Array, first: int, last: int) -> tuple[float, ...]:
    """Of four rows from the i-th. Short loops cost mostly their start, so they are shared."""
    s, t = rows[i, first:], rows[i + 1, first:]
    u, v, y = rows[i + 2, first:], rows[i + 3, first:], x[first:]
    a = b = c = d = 0.0
    for j in range(last - first):
        a, b, c, d = a + s[j] * y[j], b + t[j] * y[j], c + u[j] * y[j], d + v[j] * y[j]
    return a, b, c, d


@inlined
def multiply(rows: Array, count: int, x: Array, length: int, out: Array) -> None:
    """out = rows[:count, :length] @ x."""
    for i in range(0, count - 3, 4):
        out[i], out[i + 1], out[i + 2], out[i + 3] = _dots(rows, i, x, 0, length)
    for i in range(count - count % 4, count):
        out[i] = dot(rows[i], x, length)


@inlined
def add_rows(
    target: Array, scale: float, weights: Array, rows: Array, index: Array, count: int, length: int
) -> None:
    """target += scale * weights[:count] @ rows[index, :length]."""
    for i in range(0, count - 3, 4):
        s, t, u, v = rows[index[i]], rows[index[i + 1]], rows[index[i + 2]], rows[index[i + 3]]
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(length):
            target[j] += scale * (a * s[j] + b * t[j] + c * u[j] + d * v[j])
    for i in range(count - count % 4, count):
        add(target, scale * weights[i], rows[index[i]], length)


@inlined
def factor(matrix: Array, is_symmetric: bool) -> None:
    """LU in place, without pivoting. Four rows are subtracted at once, which saves most stores."""
    n = len(matrix)
    for i in range(1, n):
        row = matrix[i]
        for first in range(0, i, 4):
            last = min(first + 4, i)
            for k in range(first, last):
                if is_symmetric:  # L is then a scaled transpose of U
                    row[k] = matrix[k, i] / matrix[k, k]
                    continue
                row[k] /= matrix[k, k]
                for j in range(k + 1, last):
                    row[j] -= row[k] * matrix[k, j]
            begin = i if is_symmetric else last
            rest = row[begin:]
            if last - first < 4:
                for k in range(first, last):
                    add(rest, -row[k], matrix[k, begin:], n - begin)
                continue
            a, b, c, d = row[first], row[first + 1], row[first + 2], row[first + 3]
            u, v = matrix[first, begin:], matrix[first + 1, begin:]
            w, z = matrix[first + 2, begin:], matrix[first + 3, begin:]
            for j in range(n - begin):
                rest[j] -= a * u[j] + b * v[j] + c * w[j] + d * z[j]


@inlined
def solve_factored(factors: Array, x: Array, transpose: bool) -> None:
    n = len(x)
    if transpose:
        for i in range(n):
            x[i] /= factors[i, i]
            add(x[i + 1 :], -x[i], factors[i, i + 1 :], n - i - 1)
        for i in range(n - 1, -1, -1):
            add(x, -x[i], factors[i], i)
        return
    F, odd = factors, n % 4
    for i in range(odd):
        x[i] -= dot(F[i], x, i)
    for i in range(odd, n, 4):
        (a, b, c, d), j, k, m = _dots(F, i, x, 0, i), i + 1, i + 2, i + 3
        x[i] -= a
        x[j] -= b + F[j, i] * x[i]
        x[k] -= c + F[k, i] * x[i] + F[k, j] * x[j]
        x[m] -= d + F[m, i] * x[i] + F[m, j] * x[j] + F[m, k] * x[k]
    for i in range(n - 4, -1, -4):
        (a, b, c, d), j, k, m = _dots(F, i, x, i + 4, n), i + 1, i + 2, i + 3
        x[m] = (x[m] - d) / F[m, m]
        x[k] = (x[k] - c - F[k, m] * x[m]) / F[k, k]
        x[j] = (x[j] - b - F[j, m] * x[m] - F[j, k] * x[k]) / F[j, j]
        x[i] = (x[i] - a - F[i, m] * x[m] - F[i, k] * x[k] - F[i, j] * x[j]) / F[i, i]
    for i in range(odd - 1, -1, -1):
        x[i] = (x[i] - dot(F[i, i + 1 :], x[i + 1 :], n - i - 1)) / F[i, i]


@kernel
def anderson_step(
    image: Array, residual: Array, last: Array, residuals: Array, images: Array, gram: Array,
    slot: int, used: int, ridge: float, point: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """`Anderson.next_point`, in one pass over each instance."""
    n, shares, system = image.shape[1], np.empty(used), np.empty((used, used))
    order = np.arange(used)
    for b in range(start, stop):
        history, moves, own, g, f = residuals[b], images[b], gram[b], image[b], residual[b]
        change, before, move, old, new = history[slot], history[-1], moves[slot], last[b], point[b]
        for j in range(n):
            change[j], before[j] = f[j] - before[j], f[j]
        for j in range(n):
            move[j], new[j] = g[j] - old[j], g[j]
        multiply(history, used, change, n, own[slot])
        multiply(history, used, f, n, shares)
        for i in range(used):
            own[i, slot] = own[slot, i]
        own[slot, slot] = own[slot, slot] * (1 + ridge) + 1e-37 * (own[slot, slot] == 0)
        for i in range(used):
            for j in range(used):
                system[i, j] = own[i, j]
        factor(system, True)
        solve_factored(system, shares, False)
        if np.isfinite(shares.sum()):
            add_rows(new, -1.0, shares, moves, order, used, n)


def warm_up() -> None:
    """Compiles the kernel above, by calling it on no instances."""
    for dtype in (np.float32, np.float64):
        vectors, stacks = np.empty((0, 1), dtype), np.empty((0, 1, 1), dtype)
        anderson_step(vectors, vectors, vectors, stacks, stacks, stacks, 0, 1, 0.0, vectors, 0, 0)
