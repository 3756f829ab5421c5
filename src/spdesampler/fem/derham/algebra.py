"""Two sparse problems whose solutions are sparse too."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from .skeleton import components

_ROUNDING = 1e-14
"""Coefficients of a constraint are of size 1, and below this they are rounding errors."""
_DEPENDENT = 1e-11
"""A constraint whose coefficients all fall below this follows from the others."""
_PIVOT = 0.7
"""A pivot is at least this share of its row's largest coefficient."""
_COLUMNS = 16
"""Right-hand sides to a solve."""


def picking(places: np.ndarray, size: int) -> csr_array:
    """The matrix whose rows pick `places` from a vector of this size."""
    data = np.ones(len(places)), places, np.arange(len(places) + 1)
    return csr_array(data, shape=(len(places), size))


def diagonal(values: np.ndarray) -> csr_array:
    return csr_array(diags_array(values.astype(float), shape=(len(values),) * 2))


def solve(matrix: csr_array, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ right, also for a matrix of no rows."""
    return splu(csc_array(matrix)).solve(right) if len(right) else right


def solve_blocks(matrix: csr_array, right: csr_array) -> csr_array:
    """matrix⁻¹ right, where `matrix` falls into small blocks that each meet few columns of `right`.

    Every block numbers its own columns from 0, so one solve serves all blocks at once.
    """
    entries, width = right.tocoo(), right.shape[1]
    if not entries.nnz:
        return right
    block = components(matrix.shape[0], *matrix.nonzero())
    pairs, pair = np.unique(block[entries.row] * width + entries.col, return_inverse=True)
    starts = np.searchsorted(pairs, np.arange(block.max() + 2) * width)
    own = pair - starts[block[entries.row]]
    packed = csc_array((entries.data, (entries.row, own)), shape=(len(block), own.max() + 1))
    factor, parts = splu(csc_array(matrix)), []
    for first in range(0, packed.shape[1], _COLUMNS):
        solution = factor.solve(packed[:, first : first + _COLUMNS].toarray())
        row, column = np.nonzero(solution)
        parts.append((solution[row, column], row, pairs[starts[block[row]] + first + column]))
    values, rows, found = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((values, (rows, found % width)), shape=right.shape)


def null_space(constraints: csr_array) -> tuple[csr_array, np.ndarray]:
    """A sparse basis of the x with `constraints @ x = 0`, and its rows that form an identity.

    This is Gaussian elimination. Each round eliminates many constraints at once, none of which
    has a coefficient at another's pivot.
    """
    n = constraints.shape[1]
    basis, free = picking(np.arange(n), n), np.ones(n, bool)
    rest = constraints.copy()
    while True:
        rest.data[np.abs(rest.data) < _ROUNDING] = 0
        rest.eliminate_zeros()
        rest = rest[np.unique(_rows(rest)[np.abs(rest.data) > _DEPENDENT])]
        if not rest.shape[0]:
            return basis[:, free], np.flatnonzero(free)
        entries = _pivots(rest)
        chosen = _independent(rest, rest.indices[entries])
        pivots, values = rest.indices[entries[chosen]], rest.data[entries[chosen]]
        free[pivots] = False
        solved = picking(pivots, n).T @ diagonal(-1 / values) @ rest[chosen]
        step = (picking(np.arange(n), n) + solved) @ diagonal(free)
        basis, rest = basis @ step, rest[~chosen] @ step


def _rows(matrix: csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _pivots(matrix: csr_array) -> np.ndarray:
    """For each row, the place of a large entry in a column that few other rows have."""
    rows, sizes, starts = _rows(matrix), np.abs(matrix.data), matrix.indptr[:-1]
    small = sizes < _PIVOT * np.maximum.reduceat(sizes, starts)[rows]
    return np.lexsort((-sizes, np.bincount(matrix.indices)[matrix.indices], small, rows))[starts]


def _independent(matrix: csr_array, pivots: np.ndarray) -> np.ndarray:
    """A mask of rows that have no entry at each other's pivots. Short rows go first."""
    n = len(pivots)
    # Ties are broken at random, or a long row of neighbours would take a round each.
    order = np.lexsort((np.random.default_rng(0).random(n), np.diff(matrix.indptr)))
    turn = np.argsort(order)
    a, b = matrix[:, pivots].nonzero()
    return np.bincount(np.where(turn[a] > turn[b], a, b)[a != b], minlength=n) == 0
