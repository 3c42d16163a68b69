"""Compiled kernels for small dense problems, on the dual: G = C H^-1 C'.

C is the rows J followed, if there are bounds, by the variables themselves. Arrays with a leading
dimension of 1 are shared by the batch. A column of G is computed when its row first enters.
"""

import numpy as np

from .._linalg.compiled import (
    Array,
    add,
    add_rows,
    dot,
    factor,
    inlined,
    kernel,
    multiply,
    solve_factored,
)
from .._linalg.precision import SOLVER_NOISE

_DEPENDENT = 1e-11  # a pivot below this share of its diagonal entry means a dependent row


@inlined
def _row(rows: Array, index: int, x: Array) -> float:
    return dot(rows[index], x, len(x)) if index < len(rows) else x[index - len(rows)]


@inlined
def _every_row(rows: Array, x: Array, out: Array) -> None:
    multiply(rows, len(rows), x, len(x), out)
    for i in range(len(rows), len(out)):
        out[i] = x[i - len(rows)]


@inlined
def _push(rows: Array, index: int, weight: float, force: Array) -> None:
    if index < len(rows):
        add(force, weight, rows[index], len(force))
    else:
        force[index - len(rows)] += weight


@inlined
def _border(columns: Array, core: Array, active: Array, k: int, p: int, work: Array) -> float:
    """For adding row p: puts core @ G[active, p] in work[0], and returns the pivot."""
    for i in range(k):
        work[2, i], work[3, i] = columns[p, active[i]], columns[active[i], p]
    multiply(core, k, work[2], k, work[0])
    return columns[p, p] - dot(work[3], work[0], k)


@inlined
def _grow(core: Array, k: int, pivot: float, work: Array, order: Array) -> None:
    """`core` is the inverse of G on the active rows."""
    work[1, :k] = 0
    add_rows(work[1], 1 / pivot, work[3], core, order, k, k)
    for i in range(k):
        add(core[i], work[0, i], work[1], k)
        core[i, k], core[k, i] = -work[0, i] / pivot, -work[1, i]
    core[k, k] = 1 / pivot


@inlined
def _shrink(core: Array, active: Array, k: int, out: int) -> None:
    for i in range(k):
        if i != out:
            add(core[i], -core[i, out] / core[out, out], core[out], k)
    for i in range(k):
        core[out, i] = core[k - 1, i]
    for i in range(k):
        core[i, out] = core[i, k - 1]
    active[out] = active[k - 1]


@kernel
def _pivot(
    factors: Array, rows: Array, columns: Array, known: Array, scale: Array, value: Array,
    low: Array, high: Array, weight: Array, side: Array, active: Array, core: Array, work: Array,
) -> int:  # fmt: skip
    """Goldfarb and Idnani's dual method, which needs no symmetry. Returns the rows held, or -1."""
    m, k, size, move = len(value), 0, np.abs(value), np.empty(len(factors))
    order = np.arange(len(core))
    for _ in range(8 * m + 8):
        p, worst = -1, 0.0
        for i in range(m):
            miss = max(value[i] - high[i], low[i] - value[i])
            if miss * scale[i] > worst and side[i] == 0 and miss > SOLVER_NOISE * size[i]:
                p, worst = i, miss * scale[i]
        if p < 0:
            return k
        if not known[p]:
            move[:], known[p] = 0, True
            _push(rows, p, 1.0, move)
            solve_factored(factors, move, False)
            _every_row(rows, move, columns[p])
        sign = 1.0 if value[p] > high[p] else -1.0
        while True:
            pivot = _border(columns, core, active, k, p, work)
            miss = value[p] - high[p] if sign > 0 else low[p] - value[p]
            is_free = pivot > _DEPENDENT * columns[p, p] and k < len(core)
            length, out = miss / pivot if is_free else np.inf, -1
            for i in range(k):
                row = active[i]
                rate = sign * side[row] * work[0, i]
                if rate > 0 and abs(weight[row]) < length * rate and low[row] < high[row]:
                    length, out = abs(weight[row]) / rate, i
            if not length < np.inf:  # the dual is unbounded, and its ray shows the conflict
                weight[:] = 0
                weight[p] = sign
                for i in range(k):
                    weight[active[i]] = -sign * work[0, i]
                return -1
            weight[p] += sign * length
            add(value, -sign * length, columns[p], m)
            for i in range(k):
                weight[active[i]] -= sign * length * work[0, i]
            add_rows(value, sign * length, work[0], columns, active, k, m)
            if out < 0:
                break
            weight[active[out]], side[active[out]] = 0, 0
            _shrink(core, active, k, out)
            k -= 1
        _grow(core, k, pivot, work, order)
        active[k], side[p] = p, sign
        k += 1
        for i in range(m):
            size[i] = max(size[i], abs(weight[p] * columns[p, i]))
    return -1


@kernel
def _correct(
    factors: Array, rows: Array, core: Array, active: Array, k: int, top: Array, wanted: Array,
    x: Array, weight: Array, transpose: bool,
) -> None:  # fmt: skip
    """Add the solution of H dx + C' dw = top and C dx = wanted, on the active rows."""
    step, change = top.copy(), np.zeros(k)
    solve_factored(factors, step, transpose)
    for i in range(k):
        wanted[i] = _row(rows, active[i], step) - wanted[i]
    for i in range(k):
        if transpose:
            add(change, wanted[i], core[i], k)
        else:
            change[i] = dot(core[i], wanted, k)
    for i in range(k):
        weight[active[i]] += change[i]
        _push(rows, active[i], -change[i], top)
    solve_factored(factors, top, transpose)
    add(x, 1.0, top, len(x))


@kernel
def factor_matrices(
    matrices: Array, margin: float, factors: Array, definite: Array, start: int, stop: int
) -> None:
    """LU without pivoting, which exists if the symmetric part is definite: so that is tested."""
    n = matrices.shape[1]
    for b in range(start, stop):
        H, own, symmetric = matrices[b], factors[b], True
        for i in range(n):
            for j in range(i):
                symmetric &= H[i, j] == H[j, i]
        for is_last in (False, True):
            for i in range(n):
                for j in range(n):
                    own[i, j] = H[i, j] if is_last or symmetric else (H[i, j] + H[j, i]) / 2
            factor(own, symmetric or not is_last)
            for i in range(0 if is_last else n):
                # A pivot bounds the least eigenvalue only loosely, hence the root.
                definite[b] &= own[i, i] > np.sqrt(margin) * abs(H[i, i])
            if symmetric:
                break


@kernel
def solve_problems(
    matrices: Array, factors: Array, definite: Array, rows: Array, offset: Array, low: Array,
    high: Array, margin: float, x: Array, weights: Array, sides: Array, cores: Array,
    actives: Array, counts: Array, columns: Array, known: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve H x + offset + C' w = 0 with low <= C x <= high."""
    n, m, r = x.shape[1], weights.shape[1], rows.shape[1]
    work, value, top, wanted = np.empty((4, m + 1)), np.empty(m), np.empty(n), np.empty(m)
    scale, is_shared = np.empty(m), len(matrices) == 1 and len(rows) == 1
    for b in range(start, stop):
        H, LU, J = matrices[b % len(matrices)], factors[b % len(factors)], rows[b % len(rows)]
        y, weight, side, active, core = x[b], weights[b], sides[b], actives[b], cores[b]
        if b == start or not is_shared:
            known &= is_shared
            for j in range(n):
                top[j] = 1 / H[j, j]
            for i in range(m):
                total = 1e-300 if i < r else top[i - r]
                for j in range(n if i < r else 0):
                    total += J[i, j] ** 2 * top[j]
                scale[i] = 1 / np.sqrt(total)
        add(y, -1.0, offset[b], n)
        solve_factored(LU, y, False)
        _every_row(J, y, value)
        k = counts[b] = -1
        if definite[b % len(definite)]:
            limits = low[b], high[b]
            k = counts[b] = _pivot(
                LU, J, columns, known, scale, value, *limits, weight, side, active, core, work
            )
        # Refine against H itself, and end inside the inequalities by their rounding error.
        for refinement in range(2 if k > 0 else 1 + k):
            multiply(H, n, y, n, top)
            for i in range(n):
                top[i] = -offset[b, i] - top[i]
            for i in range(k):
                row = active[i]
                _push(J, row, -weight[row], top)
                limit = high[b, row] if side[row] > 0 else low[b, row]
                wanted[i] = limit - _row(J, row, y)
                if refinement and row < r and low[b, row] < high[b, row]:
                    terms = abs(limit)
                    for j in range(n):
                        terms += abs(J[row, j] * y[j])
                    wanted[i] -= margin * terms
            _correct(LU, J, core, active, k, top, wanted, y, weight, False)
        for i in range(r, m):
            limit = high[b, i] if side[i] > 0 else low[b, i]
            y[i - r] = limit if side[i] else min(max(y[i - r], low[b, i]), high[b, i])


@kernel
def solve_systems(
    factors: Array, rows: Array, cores: Array, actives: Array, counts: Array, top: Array,
    bottom: Array, transpose: bool, step: Array, dual: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """The KKT system on each instance's final active set, from what the solve has kept."""
    r, wanted = rows.shape[1], np.empty(dual.shape[1])
    for b in range(start, stop):
        k, active = max(counts[b], 0), actives[b]
        for i in range(k):
            wanted[i] = bottom[b, active[i]] if active[i] < r else 0
        LU, J = factors[b % len(factors)], rows[b % len(rows)]
        _correct(LU, J, cores[b], active, k, top[b].copy(), wanted, step[b], dual[b], transpose)
        for i in range(k):
            if active[i] >= r:
                step[b, active[i] - r] = 0


def warm_up() -> None:
    """Compiles the kernels above, by calling them on no instances."""
    matrices, vectors, flags = np.empty((0, 1, 1)), np.empty((0, 1)), np.empty(0, bool)
    kept = matrices, np.empty((0, 1), np.int64), np.empty(0, np.int64)
    factor_matrices(matrices, 0.0, matrices, flags, 0, 0)
    given = matrices, matrices, flags, matrices, vectors, vectors, vectors, 0.0
    solve_problems(*given, vectors, vectors, vectors, *kept, vectors, flags, 0, 0)
    solve_systems(matrices, matrices, *kept, vectors, vectors, False, vectors, vectors, 0, 0)
