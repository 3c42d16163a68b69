"""Compiled kernels for small dense problems, on the dual: G = C H^-1 C'.

C is the rows J followed, if there are bounds, by the variables themselves. Arrays with a leading
dimension of 1 are shared by the batch. The kernels release the GIL and run from ordinary threads,
because a parallel runtime would not survive the fork of a DataLoader's worker.
"""

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
_DEPENDENT = 1e-11  # a pivot below this share of its diagonal entry means a dependent row
_SATISFIED = 1e-14  # a violation below this share of a row's terms is rounding
Array = np.ndarray


@_compiled
def _dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@_compiled
def _add(target: Array, factor: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@_compiled
def _product(matrix: Array, vector: Array, out: Array, transpose: bool) -> None:
    n = len(vector)
    out[:] = 0
    for i in range(n):
        if transpose:
            _add(out, vector[i], matrix[i], n)
        else:
            out[i] = _dot(matrix[i], vector, n)


@_compiled
def _row(rows: Array, index: int, x: Array) -> float:
    return _dot(rows[index], x, len(x)) if index < len(rows) else x[index - len(rows)]


@_compiled
def _push(rows: Array, index: int, weight: float, force: Array) -> None:
    if index < len(rows):
        _add(force, weight, rows[index], len(force))
    else:
        force[index - len(rows)] += weight


@_compiled
def _border(columns: Array, core: Array, active: Array, k: int, p: int, work: Array) -> float:
    """For adding row p: puts core @ G[active, p] in work[0], and returns the pivot."""
    for i in range(k):
        work[2, i], work[3, i] = columns[p, active[i]], columns[active[i], p]
    for i in range(k):
        work[0, i] = _dot(core[i], work[2], k)
    return columns[p, p] - _dot(work[3], work[0], k)


@_compiled
def _grow(core: Array, k: int, pivot: float, work: Array) -> None:
    """`core` is the inverse of G on the active rows."""
    work[1, :k] = 0
    for i in range(k):
        _add(work[1], work[3, i], core[i], k)
    for i in range(k):
        _add(core[i], work[0, i] / pivot, work[1], k)
        core[i, k], core[k, i] = -work[0, i] / pivot, -work[1, i] / pivot
    core[k, k] = 1 / pivot


@_compiled
def _shrink(core: Array, active: Array, k: int, out: int) -> None:
    for i in range(k):
        if i != out:
            _add(core[i], -core[i, out] / core[out, out], core[out], k)
    for i in range(k):
        core[out, i] = core[k - 1, i]
    for i in range(k):
        core[i, out] = core[i, k - 1]
    active[out] = active[k - 1]


@_compiled
def _pivot(
    columns: Array,
    value: Array,
    low: Array,
    high: Array,
    weight: Array,
    side: Array,
    active: Array,
    core: Array,
    work: Array,
) -> int:
    """Goldfarb and Idnani's dual method, which needs no symmetry. Returns the rows held, or -1."""
    m, k = len(value), 0
    size, scale = np.abs(value), np.empty(m)
    for i in range(m):
        scale[i] = 1 / np.sqrt(columns[i, i] + 1e-300)
    for _ in range(8 * m + 8):
        p, worst = -1, 0.0
        for i in range(m):
            miss = max(value[i] - high[i], low[i] - value[i])
            if side[i] == 0 and miss > _SATISFIED * size[i] and miss * scale[i] > worst:
                p, worst = i, miss * scale[i]
        if p < 0:
            return k
        sign = 1.0 if value[p] > high[p] else -1.0
        while True:
            pivot = _border(columns, core, active, k, p, work)
            miss = value[p] - high[p] if sign > 0 else low[p] - value[p]
            is_free = pivot > _DEPENDENT * columns[p, p] and k < len(core)
            length, out = miss / pivot if is_free else np.inf, -1
            for i in range(k):
                row = active[i]
                rate = sign * side[row] * work[0, i]
                if low[row] < high[row] and rate > 0 and abs(weight[row]) < length * rate:
                    length, out = abs(weight[row]) / rate, i
            if not length < np.inf:
                return -1
            weight[p] += sign * length
            _add(value, -sign * length, columns[p], m)
            for i in range(k):
                weight[active[i]] -= sign * length * work[0, i]
                _add(value, sign * length * work[0, i], columns[active[i]], m)
            if out < 0:
                break
            weight[active[out]], side[active[out]] = 0, 0
            _shrink(core, active, k, out)
            k -= 1
        _grow(core, k, pivot, work)
        active[k], side[p] = p, sign
        k += 1
        for i in range(m):
            size[i] = max(size[i], abs(weight[p] * columns[p, i]))
    return -1


@_compiled
def _correct(
    inverse: Array,
    rows: Array,
    core: Array,
    active: Array,
    k: int,
    top: Array,
    wanted: Array,
    x: Array,
    weight: Array,
    transpose: bool,
) -> None:
    """Add the solution of H dx + C' dw = top and C dx = wanted, on the active rows."""
    step, excess = np.empty(len(x)), np.empty(k)
    _product(inverse, top, step, transpose)
    for i in range(k):
        excess[i] = _row(rows, active[i], step) - wanted[i]
    for i in range(k):
        change = _dot(core[:, i], excess, k) if transpose else _dot(core[i], excess, k)
        weight[active[i]] += change
        _push(rows, active[i], -change, top)
    _product(inverse, top, step, transpose)
    x += step


@_compiled
def solve_problems(
    matrix: Array, inverse: Array, rows: Array, columns: Array, offset: Array, low: Array, high: Array, margin: float,
    x: Array, weights: Array, sides: Array, cores: Array, actives: Array, counts: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve H x + offset + C' w = 0 with low <= C x <= high. `columns` is the transpose of G."""
    n, m, r = x.shape[1], weights.shape[1], rows.shape[1]
    work, value, top, wanted = np.empty((4, m + 1)), np.empty(m), np.empty(n), np.empty(m)
    for b in range(start, stop):
        own, V, J = b % len(matrix), inverse[b % len(inverse)], rows[b % len(rows)]
        y, weight, side, active = x[b], weights[b], sides[b], actives[b]
        _product(V, -offset[b], y, False)
        for i in range(m):
            value[i] = _row(J, i, y)
        k = _pivot(
            columns[b % len(columns)], value, low[b], high[b], weight, side, active, cores[b], work
        )
        counts[b] = k
        # Refine against H itself, and end inside the inequalities by their rounding error.
        for refinement in range(2 if k > 0 else 1 + k):
            _product(matrix[own], y, top, False)
            top += offset[b]
            for i in range(k):
                row = active[i]
                _push(J, row, weight[row], top)
                limit = high[b, row] if side[row] > 0 else low[b, row]
                wanted[i] = limit - _row(J, row, y)
                if refinement and row < r and low[b, row] < high[b, row]:
                    terms = 0.0
                    for j in range(n):
                        terms += abs(J[row, j] * y[j])
                    wanted[i] -= margin * (terms + abs(limit))
            _correct(V, J, cores[b], active, k, -top, wanted, y, weight, False)
        for i in range(r, m):
            limit = high[b, i] if side[i] > 0 else low[b, i]
            y[i - r] = limit if side[i] else min(max(y[i - r], low[b, i]), high[b, i])


@_compiled
def solve_systems(
    inverse: Array, rows: Array, cores: Array, actives: Array, counts: Array, top: Array, bottom: Array, transpose: bool,
    step: Array, dual: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """The KKT system on each instance's final active set, from the inverses kept by the solve."""
    for b in range(start, stop):
        k, wanted = max(counts[b], 0), np.zeros(dual.shape[1])
        for i in range(k):
            wanted[i] = bottom[b, actives[b, i]] if actives[b, i] < rows.shape[1] else 0
        V, J = inverse[b % len(inverse)], rows[b % len(rows)]
        _correct(V, J, cores[b], actives[b], k, top[b].copy(), wanted, step[b], dual[b], transpose)
