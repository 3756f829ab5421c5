"""Cholesky for many matrices of one pattern at a time, with one matrix in each SIMD lane.

The fronts of a small matrix are too small for BLAS, or for any vector instruction. Across
matrices, every step is the same, so all of them vectorize and the indices are read once.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy.sparse import csr_array

from .analysis import Fronts, analyse
from .lanes import DOUBLE, INT64, WIDTH, Memory, Variable, Vector, inlined, loop, when

_kernel = njit(cache=True, error_model="numpy")


class BatchedCholesky:
    """Solves with the matrices whose values in `pattern` are `weigh @ factor`.

    They are symmetric positive definite and stored in full, and are eliminated in about `order`.
    A solution does not depend on the others in its batch.
    """

    _space = np.empty((0, WIDTH))
    """For the factors and the updates of all instances, which hold the GIL."""

    def __init__(self, pattern: csr_array, weigh: csr_array, order: np.ndarray) -> None:
        self._fronts = fronts = analyse(pattern.indptr, pattern.indices, order)
        self._rows = int(fronts.panels[-1] + fronts.updates[-1])
        self.memory = 8.0 * WIDTH * self._rows
        # Here a front is stored by rows, which makes every inner loop a dot product.
        front = np.repeat(np.arange(len(fronts.first) - 1), np.diff(fronts.entry_starts))
        widths, starts = np.diff(fronts.first)[front], fronts.panels[front]
        heights = widths + np.diff(fronts.row_starts)[front]
        column, row = np.divmod(fronts.targets.astype(np.int64) - starts, heights)
        lower = weigh[fronts.sources.astype(np.int64)]
        self._terms = (
            starts + row * widths + column,
            lower.indptr.astype(np.int64),
            lower.indices.astype(np.int64),
            lower.data,
        )

    def solve(self, factors: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `factors` (terms, m) and `right` (n, m), the solutions (n, m) and m flags.

        A flag is False if that matrix is singular to rounding. Its solution then leaves out the
        unknowns that depend on others.
        """
        if len(BatchedCholesky._space) < self._rows:
            BatchedCholesky._space = aligned(self._rows)
        count, fronts = right.shape[1], self._fronts
        solutions, sound = np.empty(right.shape), np.empty(count)
        given = np.ascontiguousarray(factors), np.ascontiguousarray(right)
        work = aligned(len(factors)), aligned(len(right)), self._space[: fronts.panels[-1]]
        updates = self._space[fronts.panels[-1] :]
        _solve_all(fronts, *self._terms, *given, *work, updates, solutions, sound)
        return solutions, sound > 0


def aligned(rows: int) -> np.ndarray:
    """(rows, WIDTH), with each row in one cache line."""
    raw = np.empty((rows + 1) * WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + rows * WIDTH].reshape(rows, WIDTH)


@_kernel
def _solve_all(
    fronts: Fronts,
    targets: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    right: np.ndarray,
    k: np.ndarray,
    x: np.ndarray,
    lower: np.ndarray,
    updates: np.ndarray,
    solutions: np.ndarray,
    sound: np.ndarray,
) -> None:
    count, order = right.shape[1], fronts.order
    for first in range(0, count, WIDTH):
        last = min(WIDTH, count - first) - 1
        for i in range(len(k)):
            for lane in range(WIDTH):
                k[i, lane] = factors[i, first + min(lane, last)]
        for i in range(len(x)):
            for lane in range(WIDTH):
                x[i, lane] = right[order[i], first + min(lane, last)]
        flags = np.ones((1, WIDTH))
        _factorize(fronts, targets, starts, terms, weights, k, x, lower, updates, flags)
        for lane in range(last + 1):
            sound[first + lane] = flags[0, lane]
        _substitute_back(fronts, lower, x)
        for i in range(len(x)):
            for lane in range(last + 1):
                solutions[order[i], first + lane] = x[i, lane]


@_kernel
def _factorize(
    fronts: Fronts,
    targets: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    x: np.ndarray,
    lower: np.ndarray,
    updates: np.ndarray,
    sound: np.ndarray,
) -> None:
    """Fill `lower` with L, but with the reciprocals of its diagonal, and replace x by L⁻¹x."""
    first, row_starts, relative = fronts.first, fronts.row_starts, fronts.relative
    child, sibling, places, rows = fronts.child, fronts.sibling, fronts.updates, fronts.rows
    for s in range(len(first) - 1):
        k, r = first[s + 1] - first[s], row_starts[s + 1] - row_starts[s]
        m, panel = k + r, fronts.panels[s]
        _clear(lower, panel, m * k)
        for e in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
            _gather(lower, targets[e], factors, terms, weights, starts[e], starts[e + 1])
        # The children's updates, which are packed triangles, go first to the columns here, …
        c = child[s]
        while c >= 0:
            at, own = row_starts[c], 0
            for i in range(row_starts[c + 1] - at):
                own += relative[at + i] < k
                to = panel + relative[at + i] * k
                _scatter(lower, to, relative, at, updates, places[c] + i * (i + 1) // 2, own)
            c = sibling[c]

        for j in range(0, k, 2):
            top, top2 = panel + j * k, panel + min(j + 1, k - 1) * k
            _pivot(lower, top, j, sound)
            if top2 > top:
                _divide(lower, top2, top2, top, top, j)
                _pivot(lower, top2, j + 1, sound)
            for i in range(min(j + 2, k), m, 2):
                _divide(lower, panel + i * k, panel + min(i + 1, m - 1) * k, top, top2, j)
        for i in range(k):
            _forward(x, first[s] + i, first[s], lower, panel + i * k, i)
            _scale(x, first[s] + i, lower, panel + i * k + i)
        below, update = panel + k * k, places[s]
        for i in range(r):
            _forward(x, np.int64(rows[row_starts[s] + i]), first[s], lower, below + i * k, k)
        for i in range(0, r, 2):
            i2 = min(i + 1, r - 1)
            for j in range(0, i + 1, 2):
                _update(updates, update, lower, below, k, i, i2, j, min(j + 1, r - 1))

        # … and then to this front's update, which thus never has to be cleared.
        c = child[s]
        while c >= 0:
            at, own = row_starts[c], 0
            for i in range(row_starts[c + 1] - at):
                row = relative[at + i] - k
                if row < 0:
                    own += 1
                    continue
                to, source = update + row * (row + 1) // 2 - k, places[c] + i * (i + 1) // 2
                _scatter(updates, to, relative, at + own, updates, source + own, i + 1 - own)
            c = sibling[c]


@_kernel
def _substitute_back(fronts: Fronts, lower: np.ndarray, x: np.ndarray) -> None:
    first, row_starts, rows = fronts.first, fronts.row_starts, fronts.rows
    for s in range(len(first) - 2, -1, -1):
        k, panel = first[s + 1] - first[s], fronts.panels[s]
        for i in range(row_starts[s + 1] - row_starts[s]):
            _backward(x, np.int64(rows[row_starts[s] + i]), first[s], lower, panel + (k + i) * k, k)
        for i in range(k - 1, -1, -1):
            _scale(x, first[s] + i, lower, panel + i * k + i)
            _backward(x, first[s] + i, first[s], lower, panel + i * k, i)


def _zero(beside: Vector) -> Vector:
    return Vector(beside.builder, DOUBLE(0)).spread()


def _less_products(
    starts: list[Vector], lower: Memory, pairs: list[tuple[Vector, Vector]], count: Vector
) -> list[Vector]:
    """Each start, less the dot product of the first `count` values of its pair of rows."""
    sums = [Variable(start) for start in starts]
    with loop(count) as p:
        for total, (one, other) in zip(sums, pairs, strict=True):
            total.set((-lower[one + p]).times_plus(lower[other + p], total.get()))
    return [total.get() for total in sums]


@inlined
def _clear(array: Memory, start: Vector, count: Vector) -> None:
    with loop(count) as i:
        array[start + i] = _zero(i)


@inlined
def _gather(
    lower: Memory, to: Vector, k: Memory, terms: Memory, weights: Memory, a: Vector, b: Vector
) -> None:
    total = Variable(_zero(to))
    with loop(b - a) as i:
        weight = weights.load((a + i,), 0)
        total.set(k[terms.load((a + i,), 0)].times_plus(weight, total.get()))
    lower[to] = total.get()


@inlined
def _scatter(
    array: Memory, to: Vector, places: Memory, at: Vector, source: Memory, start: Vector, n: Vector
) -> None:
    with loop(n) as j:
        place = to + places.load((at + j,), 0).to("zext", INT64)
        array[place] = array[place] + source[start + j]


@inlined
def _pivot(lower: Memory, row: Vector, j: Vector, sound: Memory) -> None:
    (pivot,) = _less_products([lower[row + j]], lower, [(row, row)], j)
    zero = _zero(j)
    positive = Vector(j.builder, j.builder.fcmp_ordered(">", pivot.value, zero.value))
    lower[row + j] = positive.where(zero.like(1.0) / pivot.call("sqrt"), zero)
    sound[0] = positive.where(sound[0], zero)


@inlined
def _divide(lower: Memory, row: Vector, row2: Vector, top: Vector, top2: Vector, j: Vector) -> None:
    """Columns j and j + 1 of two rows, whose pivots are in the rows `top` and `top2`.

    A last row or column that has no partner is given twice.
    """
    j2 = j + (top2 - top).where(j.like(1), j.like(0))
    pairs = [(row, top), (row2, top), (row, top2), (row2, top2)]
    starts = [lower[each + column] for column in (j, j2) for each in (row, row2)]
    a, b, a2, b2 = _less_products(starts, lower, pairs, j)
    a, b = a * lower[top + j], b * lower[top + j]
    lower[row + j], lower[row2 + j] = a, b
    with when(top, "<", top2):
        link, scale = -lower[top2 + j], lower[top2 + j2]
        lower[row + j2] = link.times_plus(a, a2) * scale
        lower[row2 + j2] = link.times_plus(b, b2) * scale


@inlined
def _update(
    updates: Memory,
    start: Vector,
    lower: Memory,
    below: Vector,
    k: Vector,
    i: Vector,
    i2: Vector,
    j: Vector,
    j2: Vector,
) -> None:
    """Two rows and columns of −L Lᵀ. What lies above the diagonal falls on the next row's start,
    so it is left out."""
    places = [(i, j), (i2, j), (i2, j2), (i, j2)]
    pairs = [(below + row * k, below + column * k) for row, column in places]
    values = _less_products([_zero(k)] * 4, lower, pairs, k)
    for (row, column), value in zip(places, values, strict=True):
        with when(column, "<=", row):
            updates[start + (row * (row + 1) >> 1) + column] = value


@inlined
def _forward(x: Memory, i: Vector, first: Vector, lower: Memory, row: Vector, n: Vector) -> None:
    total = Variable(x[i])
    with loop(n) as p:
        total.set((-lower[row + p]).times_plus(x[first + p], total.get()))
    x[i] = total.get()


@inlined
def _backward(x: Memory, i: Vector, first: Vector, lower: Memory, row: Vector, n: Vector) -> None:
    value = -x[i]
    with loop(n) as p:
        x[first + p] = value.times_plus(lower[row + p], x[first + p])


@inlined
def _scale(x: Memory, i: Vector, lower: Memory, diagonal: Vector) -> None:
    x[i] = x[i] * lower[diagonal]
