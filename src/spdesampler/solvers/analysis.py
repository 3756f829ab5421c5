"""The symbolic part of sparse Cholesky: an order of elimination and its tree of dense fronts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit


class Fronts(NamedTuple):
    """Front s eliminates the columns `first[s]:first[s + 1]` and updates the rows beneath them."""

    order: np.ndarray
    """The matrix's unknown for each column of the factor."""
    first: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    """Each front's rows beneath its columns, ascending."""
    relative: np.ndarray
    """The places of these rows in the parent's front."""
    child: np.ndarray
    sibling: np.ndarray
    """A front's children are child[s], sibling[child[s]], … until −1."""
    panels: np.ndarray
    """Where each front's columns start in the factor."""
    updates: np.ndarray
    """Where each front's update goes in the workspace; the last entry is the workspace's size."""
    entry_starts: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    """The matrix's entry `sources[i]` belongs at `targets[i]` of the factor, front by front."""


def metis_order(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Nested dissection of a symmetric pattern."""
    n = len(indptr) - 1
    rows = np.repeat(np.arange(n), np.diff(indptr))
    off = rows != indices
    if n < 16 or not off.any():
        return np.arange(n)
    try:
        import pymetis
    except ImportError:
        return _minimum_degree_order(rows[off], indices[off], n)

    index = pymetis.zero_copy_dtype()
    starts = np.r_[0, np.cumsum(np.bincount(rows[off], minlength=n))]
    graph = pymetis.CSRAdjacency(starts.astype(index), indices[off].astype(index))
    return np.asarray(pymetis.nested_dissection(graph)[0], np.int64)


def _minimum_degree_order(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """SuperLU's order, for where METIS has no wheel. SciPy gives it only with a factorization."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spilu

    places = rows.astype(np.int32), columns.astype(np.int32)
    matrix = csc_array((np.ones(len(rows)), places), shape=(n, n)) + n * eye_array(n, format="csc")
    options = {"SymmetricMode": True}
    factor = spilu(matrix, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c).astype(np.int64)


@njit(cache=True)
def lattice_order(places: np.ndarray) -> np.ndarray:
    """Nested dissection of a grid's faces, from twice their places (n, d) in units of cells.

    Planes of even coordinate separate the grid. This is better and far faster than METIS.
    """
    n, d = places.shape
    order, spare = np.arange(n), np.empty(n, np.int64)
    pending = [(0, n)]
    while pending:
        start, stop = pending.pop()
        axis, cut, longest = 0, 0, 1
        for a in range(d):
            low, high = 1 << 62, 0
            for i in range(start, stop):
                low, high = min(low, places[order[i], a]), max(high, places[order[i], a])
            low, high = low // 2, (high + 1) // 2
            if high - low > longest:
                axis, cut, longest = a, 2 * ((low + high) // 2), high - low
        if longest == 1:
            continue
        at, ends = start, np.empty(3, np.int64)
        for group, side in enumerate((-1, 1, 0)):
            for i in range(start, stop):
                if np.sign(places[order[i], axis] - cut) == side:
                    spare[at] = order[i]
                    at += 1
            ends[group] = at
        for i in range(start, stop):
            order[i] = spare[i]
        pending.append((start, ends[0]))
        pending.append((ends[0], ends[1]))
    return order


def analyse(indptr: np.ndarray, indices: np.ndarray, order: np.ndarray) -> Fronts:
    """The fronts of a symmetric pattern that is eliminated in about this `order`."""
    indptr, indices = indptr.astype(np.int64), indices.astype(np.int64)
    parent, below = _elimination_tree(indptr, indices, order, np.argsort(order))
    top = _merge(parent, below, *_children(parent))
    # A front is named by its last column; renumber the fronts so that children come first.
    tops, front = np.unique(top, return_inverse=True)
    above = np.where(parent[tops] < 0, -1, front[parent[tops]])
    sequence = _postorder(above, *_children(above))
    number = np.append(np.argsort(sequence), -1)
    above, front = number[above[sequence]], number[front]
    order = order[np.argsort(front, kind="stable")]
    widths, heights = np.bincount(front, minlength=len(tops)), below[tops[sequence]]
    first, row_starts = np.r_[0, np.cumsum(widths)], np.r_[0, np.cumsum(heights)]
    panels = np.r_[0, np.cumsum(widths * (widths + heights))]
    child, sibling = _children(above)
    rows, relative, *entries = _structure(
        indptr, indices, order, np.argsort(order), first, row_starts, child, sibling, panels
    )
    updates = _place_updates(above, heights)
    return Fronts(
        order, first, row_starts, rows, relative, child, sibling, panels, updates, *entries
    )


@njit(cache=True)
def _elimination_tree(
    indptr: np.ndarray, indices: np.ndarray, order: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's parent, and its number of entries beneath the diagonal."""
    n = len(order)
    parent, seen, below = np.full(n, -1), np.full(n, -1), np.zeros(n, np.int64)
    for i in range(n):
        seen[i] = i
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = column[indices[p]]
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                seen[j] = i
                below[j] += 1
                j = parent[j]
    return parent, below


@njit(cache=True)
def _children(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    child, sibling = np.full(len(parent), -1), np.full(len(parent), -1)
    for j in range(len(parent) - 1, -1, -1):
        if parent[j] >= 0:
            sibling[j], child[parent[j]] = child[parent[j]], j
    return child, sibling


@njit(cache=True)
def _merge(
    parent: np.ndarray, below: np.ndarray, child: np.ndarray, sibling: np.ndarray
) -> np.ndarray:
    """The last column of each column's front.

    A child joins its parent where the zeros that this stores cost less than a front of its own.
    The costs are in nanoseconds, roughly.
    """
    width, top = np.ones(len(parent), np.int64), np.arange(len(parent))
    for p in range(len(parent)):
        while True:
            best, gain, c = -1, 0.0, child[p]
            while c >= 0:
                zeros = width[c] * (width[p] + below[p] - below[c])
                cost = zeros * (1.0 + 0.04 * (width[p] + below[p] + below[c] + width[c]))
                saved = 100.0 + 0.5 * below[c] ** 2
                if top[c] == c and saved - cost > gain:
                    best, gain = c, saved - cost
                c = sibling[c]
            if best < 0:
                break
            top[best] = p
            width[p] += width[best]
    for c in range(len(parent) - 1, -1, -1):
        top[c] = top[top[c]]
    return top


@njit(cache=True)
def _postorder(parent: np.ndarray, child: np.ndarray, sibling: np.ndarray) -> np.ndarray:
    sequence, done = np.empty(len(parent), np.int64), 0
    for root in range(len(parent)):
        node = root if parent[root] < 0 else -1
        while node >= 0:
            if child[node] >= 0:
                following = child[node]
                child[node] = sibling[following]
                node = following
            else:
                sequence[done] = node
                done += 1
                node = parent[node]
    return sequence


@njit(cache=True)
def _structure(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    column: np.ndarray,
    first: np.ndarray,
    row_starts: np.ndarray,
    child: np.ndarray,
    sibling: np.ndarray,
    panels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    rows, relative = np.empty(row_starts[-1], np.uint32), np.empty(row_starts[-1], np.uint32)
    seen, place = np.full(len(order), -1), np.empty(len(order), np.int64)
    entry_starts, count = np.zeros(len(first), np.int64), 0
    sources, targets = np.empty(len(indices), np.uint64), np.empty(len(indices), np.uint64)
    for s in range(len(first) - 1):
        start, stop, at = first[s], first[s + 1], row_starts[s]
        for j in range(start, stop):
            place[j] = j - start
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                i = column[indices[p]]
                if i >= stop and seen[i] != s:
                    seen[i], rows[at] = s, i
                    at += 1
        c = child[s]
        while c >= 0:
            for p in range(row_starts[c], row_starts[c + 1]):
                if rows[p] >= stop and seen[rows[p]] != s:
                    seen[rows[p]], rows[at] = s, rows[p]
                    at += 1
            c = sibling[c]
        rows[row_starts[s] : at].sort()
        for p in range(row_starts[s], at):
            place[rows[p]] = stop - start + p - row_starts[s]
        c = child[s]
        while c >= 0:
            for p in range(row_starts[c], row_starts[c + 1]):
                relative[p] = place[rows[p]]
            c = sibling[c]
        height = stop - start + at - row_starts[s]
        for j in range(start, stop):
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                if column[indices[p]] >= j:
                    sources[count] = p
                    targets[count] = panels[s] + (j - start) * height + place[column[indices[p]]]
                    count += 1
        entry_starts[s + 1] = count
    return rows, relative, entry_starts, sources[:count].copy(), targets[:count].copy()


@njit(cache=True)
def _place_updates(parent: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Generations take turns on two stacks, so an update is never moved to make room."""
    n = len(parent)
    stack = np.zeros(n, np.int64)
    for s in range(n - 1, -1, -1):
        stack[s] = 1 - stack[parent[s]] if parent[s] >= 0 else 0
    updates, held = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    used, peak = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for s in range(n):
        updates[s] = used[stack[s]]
        used[stack[s]] += heights[s] ** 2
        peak[stack[s]] = max(peak[stack[s]], used[stack[s]])
        used[1 - stack[s]] -= held[s]
        if parent[s] >= 0:
            held[parent[s]] += heights[s] ** 2
    for s in range(n):
        updates[s] += stack[s] * peak[0]
    updates[n] = peak[0] + peak[1]
    return updates
