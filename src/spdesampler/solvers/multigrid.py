"""Algebraic multigrid by pairwise aggregation, with K-cycles (after Notay, 2010).

The aggregates are chosen once. A new matrix of the same pattern then costs one pass of additions,
which is what a Monte Carlo loop needs; PyAMG and BoomerAMG would repeat their whole set-up.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numba import njit
from scipy.sparse import csr_array

from .cholesky import Cholesky
from .krylov import conjugate_gradients

_kernel = njit(cache=True, fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")

_COARSEST = 600
_WEAKEST = 10.0
"""The largest ratio of diagonal to coupling that an aggregate may have. It bounds the two-grid
condition number, whatever the contrast and the anisotropy."""


class Multigrid:
    """Solves with symmetric positive definite matrices that resemble `matrix`, in its pattern.

    Constants must be the smooth vectors, apart from the unknowns where `smooth` is False.
    """

    name = "CG with aggregation multigrid"

    def __init__(self, matrix: csr_array, smooth: np.ndarray | None = None) -> None:
        self._matrix = matrix.copy()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._diagonal_places = np.flatnonzero(matrix.indices == rows)
        self._levels: list[_Level] = []
        smooth = np.ones(matrix.shape[0], bool) if smooth is None else smooth
        while matrix.shape[0] > _COARSEST:
            level = _Level(matrix, smooth)
            if level.coarse.shape[0] > 0.8 * matrix.shape[0]:
                break
            self._levels.append(level)
            matrix, smooth = level.coarse, np.ones(level.coarse.shape[0], bool)
        self._direct = Cholesky(matrix)

    def update(self, data: np.ndarray) -> None:
        self._matrix.data = data
        self._diagonal = data[self._diagonal_places]
        for level in self._levels:
            data = level.update(data)
        self._direct.update(data)

    def cycle(self, right: np.ndarray, depth: int = 0) -> np.ndarray:
        """An approximate solution."""
        if depth == len(self._levels):
            return self._direct.solve(right[:, None])[0][:, 0]
        level = self._levels[depth]
        x, coarse = _descend(*level.lower, level.inverse, level.aggregate, level.size, right)
        correction = self.cycle(coarse[:-1], depth + 1)
        if depth + 1 < len(self._levels):
            correction = self._accelerate(coarse[:-1], correction, depth + 1)
        _ascend(*level.lower, level.inverse, level.aggregate, correction, right, x)
        return x

    def _accelerate(self, right: np.ndarray, first: np.ndarray, depth: int) -> np.ndarray:
        """Two steps of CG, without which aggregation would converge worse on finer meshes."""
        finer = self._levels[depth - 1]
        image = _multiply(*self._levels[depth].lower, self._levels[depth].inverse, first)
        curvature = first @ image
        if not curvature > 0:
            return first
        step = (first @ right) / curvature
        if 2.5 * finer.size > len(finer.inverse):
            return step * first  # too little coarsening to afford a second cycle
        rest = right - step * image
        second = self.cycle(rest, depth)
        overlap = (second @ image) / curvature
        second -= overlap * first
        image = _multiply(*self._levels[depth].lower, self._levels[depth].inverse, second)
        curvature = second @ image
        return step * first + ((second @ rest) / curvature if curvature > 0 else 0.0) * second

    def solve(
        self, right: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """The solutions for the columns of `right` (n, m), and the most iterations of any."""
        solution = np.zeros(right.shape[::-1]) if start is None else start.T.copy()
        iterations = 0
        for x, b in zip(solution, right.T, strict=True):
            evaluate = partial(self._evaluate, b)
            steps = conjugate_gradients(
                self._matrix.dot, self.cycle, evaluate, self._diagonal, x, tolerance
            )
            iterations = max(iterations, steps)
        return solution.T, iterations

    def _evaluate(self, right: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual, and xᵀAx − 2bᵀx."""
        residual = right - self._matrix @ x if x.any() else right.copy()
        return residual, -float(x @ (right + residual))


class _Level:
    """A matrix, as its strict lower triangle and inverse diagonal, and its aggregates."""

    def __init__(self, matrix: csr_array, smooth: np.ndarray) -> None:
        n = matrix.shape[0]
        aggregate, coarse, weight = np.arange(n), matrix, matrix.diagonal()
        for _ in range(3):
            pairs = _pair(coarse.indptr, coarse.indices, coarse.data, weight, smooth)
            aggregate = np.append(pairs, -1)[aggregate]
            coarse = _galerkin(coarse, pairs)[0]
            weight = np.bincount(pairs + 1, weight)[1:]
            smooth = np.ones(len(weight), bool)
            if 6 * len(weight) <= n:
                break
        self.coarse, self._sum = _galerkin(matrix, aggregate)
        self.size = self.coarse.shape[0]
        self.aggregate = np.where(aggregate < 0, self.size, aggregate).astype(np.uint32)
        rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
        self._below = np.flatnonzero(matrix.indices < rows)
        self._diagonal = np.flatnonzero(matrix.indices == rows)
        self._starts = np.searchsorted(self._below, matrix.indptr).astype(np.uint64)
        self._columns = matrix.indices[self._below].astype(np.uint32)

    def update(self, data: np.ndarray) -> np.ndarray:
        """Take new values, and return the coarse matrix's."""
        self.lower = self._starts, self._columns, data[self._below]
        self.inverse = 1 / data[self._diagonal]
        return np.bincount(self._sum, data, self.coarse.nnz + 1)[:-1]


def _galerkin(matrix: csr_array, aggregate: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """PᵀAP, and the place in it of each entry of A; one past the end for those left out."""
    n = int(aggregate.max(initial=-1)) + 1
    rows, columns = np.repeat(aggregate, np.diff(matrix.indptr)), aggregate[matrix.indices]
    keys = np.where((rows < 0) | (columns < 0), n * n, rows * n + columns)
    keys, place = np.unique(keys, return_inverse=True)
    keys = keys[keys < n * n]
    data = np.bincount(place, matrix.data)[: len(keys)]
    indptr = np.searchsorted(keys, np.arange(n + 1) * n)
    return csr_array((data, keys % max(n, 1), indptr), shape=(n, n)), place


@njit(cache=True)
def _pair(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    smooth: np.ndarray,
) -> np.ndarray:
    """Each unknown's pair, or −1. `weight` is the smoother's diagonal, summed over an unknown."""
    pairs, count = np.full(len(weight), -1), 0
    for i in range(len(weight)):
        if pairs[i] >= 0 or not smooth[i]:
            continue
        free, free_quality, taken, taken_quality = -1, _WEAKEST, -1, _WEAKEST / 2
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if j == i or data[p] >= 0 or not smooth[j]:
                continue
            quality = weight[i] / (weight[i] + weight[j]) * weight[j] / -data[p]
            if pairs[j] < 0 and quality < 0.99 * free_quality:
                free, free_quality = j, quality
            elif pairs[j] >= 0 and weight[i] / -data[p] < taken_quality:
                taken, taken_quality = j, weight[i] / -data[p]
        if taken >= 0 and (free < 0 or 2 * taken_quality < free_quality):
            pairs[i] = pairs[taken]
        else:
            pairs[i] = count
            if free >= 0:
                pairs[free] = count
            count += 1
    return pairs


@_kernel
def _descend(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    aggregate: np.ndarray,
    size: int,
    right: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Forward Gauss–Seidel from zero, and the restriction of its residual, which is −Lᵀx."""
    x, residual = np.empty(len(right)), np.zeros(len(right))
    for i in range(len(right)):
        value = right[i]
        for p in range(starts[i], starts[i + 1]):
            value -= values[p] * x[columns[p]]
        x[i] = value = value * inverse[i]
        for p in range(starts[i], starts[i + 1]):
            residual[columns[p]] -= values[p] * value
    coarse = np.zeros(size + 1)
    for i in range(len(right)):
        coarse[aggregate[i]] += residual[i]
    return x, coarse


@_kernel
def _ascend(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    aggregate: np.ndarray,
    correction: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
) -> None:
    """Add the coarse correction, then sweep backward."""
    rest = np.empty(len(x))
    for i in range(len(x)):
        rest[i] = right[i]
        if aggregate[i] < len(correction):
            x[i] += correction[aggregate[i]]
    for back in range(len(x)):
        i = len(x) - 1 - back
        value = 0.0
        for p in range(starts[i], starts[i + 1]):
            value += values[p] * x[columns[p]]
        x[i] = value = (rest[i] - value) * inverse[i]
        for p in range(starts[i], starts[i + 1]):
            rest[columns[p]] -= values[p] * value


@_kernel
def _multiply(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, inverse: np.ndarray, x: np.ndarray
) -> np.ndarray:
    y = np.empty(len(x))
    for i in range(len(x)):
        value = x[i] / inverse[i]
        for p in range(starts[i], starts[i + 1]):
            value += values[p] * x[columns[p]]
            y[columns[p]] += values[p] * x[i]
        y[i] = value
    return y
