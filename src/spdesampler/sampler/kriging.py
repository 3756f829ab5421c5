"""Kriging with a level's own discrete covariance.

A measurement observes the cell that holds its point. With the covariance K between all cells and
the observed ones, S among those, and errors Σ, a sample θ becomes

    θ + K (S + Σ)⁻¹ y − K (S + Σ)^(−1/2) ((S + Σ)^(1/2) + Σ^(1/2))⁻¹ θ_observed.

This square-root form has the kriging mean and covariance without drawing measurement errors, so
the field stays a function of the cells' noise alone. Only S is stored, unless K is small: the
product of K with a sample's weights is one product with the covariance of all cells.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..hierarchy import Level
from ..parallel import require_memory
from ..parallel.exchange import group_rows, sum_into
from .conditioning import Measurements

_FEW, _SMALL, _LARGE = 32, 2**20, 2**24
"""K is kept if it has `_SMALL` entries at most, or `_FEW` columns and `_LARGE` entries."""

_MISFIT = 1e-7
"""Relative to the data. If a field misses exact data by more, the rest is kriged again."""

_ATTEMPTS = 3


class Covariance(NamedTuple):
    """That of a level's fields. Both functions are collective."""

    times: Callable[[np.ndarray], np.ndarray]
    """Its product with the rows of an array."""
    shortcut: Callable[[np.ndarray], np.ndarray | None]
    """`among`, if there is a quicker way to it than by products."""

    def among(self, level: Level, rows: np.ndarray) -> np.ndarray:
        """(m, m) for the cells that `Level.locate` gave these `rows`."""
        if (known := self.shortcut(rows)) is not None:
            return known
        return np.vstack([level.pick(self.times(u).T, rows).T for u in _units(level, rows)])

    def scaled(self, level: Level, factors: np.ndarray) -> Covariance:
        """That of the fields times a factor for each cell."""

        def shortcut(rows: np.ndarray) -> np.ndarray | None:
            known, picked = self.shortcut(rows), level.pick(factors, rows)
            return None if known is None else known * np.outer(picked, picked)

        return Covariance(lambda rows: self.times(rows * factors) * factors, shortcut)


def _units(level: Level, rows: np.ndarray) -> Iterator[np.ndarray]:
    """In batches, the fields that are 1 in one of the cells `rows`."""
    batch = max(1, min(64, 2**21 // level.n_cells))
    for start in range(0, len(rows), batch):
        yield (rows[start : start + batch, None] == np.arange(level.size)).astype(float)


def _gain(roots: np.ndarray, vectors: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """(R + Σ^(1/2))⁻¹ R⁻¹, for the matrix R that has these eigenvalues and eigenvectors."""

    def with_values(values: np.ndarray) -> np.ndarray:
        half = vectors * np.sqrt(values)
        return np.asarray(half @ half.T)

    if (deviations == deviations[:1]).all():
        return with_values(1 / (roots * (roots + deviations)))
    return np.linalg.solve(with_values(roots) + np.diag(deviations), with_values(1 / roots))


class Kriging:
    """The update for one level. `mean` is that of each of this rank's cells.

    The observations are the cells with exact data, and then the groups of noisy data that have
    the same cell and deviation. A group of k counts as one observation of √k times the cell.
    That is an orthogonal change of the data, so it changes no field.
    """

    def __init__(
        self, level: Level, data: Measurements, covariance: Covariance, mean: np.ndarray
    ) -> None:
        self._level, self._times = level, covariance.times
        rows, cells = data.cells(level)
        first, self.groups = group_rows(np.column_stack([data.deviations, cells]))
        """Each measurement's observation."""
        counts, deviations = np.bincount(self.groups), data.deviations[first]
        m, exact = len(first), int((deviations == 0).sum())
        self._rows, self._scales = rows[first], np.where(deviations > 0, np.sqrt(counts), 1)
        self._exact, self._noisy = e, n = slice(exact), slice(exact, None)
        self.means = level.pick(mean, self._rows)
        # On a coarse level, exact measurements that share a cell count as their average.
        self.values = (np.bincount(self.groups, data.values) / counts - self.means) * self._scales
        """Of the observations, less their `means`."""

        require_memory(64.0 * m * m, f"Conditioning on measurements in {m:,} cells")
        self._columns = None
        if m * level.n_cells <= (_LARGE if m <= _FEW else _SMALL):
            self._columns = np.vstack([self._times(u) for u in _units(level, self._rows)])
            self._columns *= self._scales[:, None]
            among = self._observe(self._columns)
        else:
            among = covariance.among(level, self._rows) * np.outer(self._scales, self._scales)
        among = (among + among.T) / 2
        among[np.diag_indices(m)] += deviations**2
        self.among = among
        """S + Σ"""

        spectrum, vectors = np.linalg.eigh(among[e, e])
        kept = np.abs(spectrum) > 1e-14 * spectrum.max(initial=0)
        self._spectrum, self._vectors = spectrum[kept], vectors[:, kept]
        residual = self.values[e] - self._solve(self.values[e]) @ among[e, e]
        self._range = 1 + np.ptp(data.values)
        if level.index == 0 and not np.allclose(residual, 0, 0, 1e-4 * self._range):
            raise InputError(
                "The exact measurements are too close together for a field this smooth to pass "
                "through them all. Give them a small standard_deviation, or refine the mesh."
            )

        # The noisy data then condition what the exact ones leave.
        self._regression, deviations = self._solve(among[n, e]), deviations[n]
        spectrum, vectors = np.linalg.eigh(among[n, n] - self._regression @ among[e, n])
        spectrum = np.maximum(spectrum, np.min(deviations**2, initial=np.inf))
        self._gain = _gain(np.sqrt(spectrum), vectors, deviations)
        self._weights = self.values[n] @ vectors / spectrum @ vectors.T
        self._spill = self._regression.T @ vectors / spectrum @ vectors.T

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """The product of rows with the pseudo-inverse of S among the exact observations."""
        return np.asarray(right @ self._vectors / self._spectrum @ self._vectors.T)

    def _observe(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(self._level.pick(fields.T, self._rows).T * self._scales)

    def _spread(self, exact: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """The product of the observations' weights with K."""
        weights = np.hstack([exact, noisy])
        if self._columns is not None:
            return np.asarray(weights @ self._columns)
        mine = self._rows >= 0
        loads = sum_into(self._rows[mine], (weights * self._scales).T[mine], self._level.size)
        return self._times(loads.T)

    def __call__(self, fields: np.ndarray, values: np.ndarray | None = None) -> None:
        """Condition the rows of `fields`, which have mean zero, in place. Collective.

        `values` may give each field its own row in place of the exact part of `self.values`.
        """
        e, n = self._exact, self._noisy
        wanted, seen = (self.values if values is None else values)[..., e], self._observe(fields)
        deviation = seen[:, n] - seen[:, e] @ self._regression.T
        noisy = self._weights - wanted @ self._spill - deviation @ self._gain
        fields += self._spread(self._solve(wanted - seen[:, e]) - noisy @ self._regression, noisy)
        if not e.stop:
            return
        misfit = wanted - self._observe(fields)[:, e]
        for _ in range(_ATTEMPTS):
            # What the covariance cannot reach, as with few terms of an expansion, stays.
            if np.abs(misfit @ self._vectors).max(initial=0) <= _MISFIT * self._range:
                break
            fields += self._spread(self._solve(misfit), 0 * noisy)
            misfit = wanted - self._observe(fields)[:, e]
        rounding = np.where(np.abs(misfit) <= _MISFIT * self._range, misfit, 0)
        fields[:, self._rows[e][self._rows[e] >= 0]] += rounding[:, self._rows[e] >= 0]
