"""Conditioning on point measurements, with each level's own discrete covariance.

A measurement observes the cell that holds its point. With the covariance K between all cells and
the observed ones, S among those, and errors Σ, a sample θ becomes

    θ + K (S + Σ)⁻¹ y − K (S + Σ)^(−1/2) ((S + Σ)^(1/2) + Σ^(1/2))⁻¹ θ_observed.

This square-root form has the kriging mean and covariance without drawing measurement errors, so
the field stays a function of the cells' noise alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..formats.missing import is_missing_code, stray_codes
from ..hierarchy import Level
from ..parallel import require_memory, warn

_IMPROBABLE = 6.0
"""Standard deviations. Among a million honest measurements, the odds of one this far are 0.002."""


class Measurements(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    deviations: np.ndarray

    @classmethod
    def checked(cls, points: Any, values: Any, deviations: Any, dimension: int) -> Measurements:
        points = checks.points("points", points, dimension)
        values = np.atleast_1d(checks.finite("values", values))
        deviations = checks.finite("standard_deviation", 0 if deviations is None else deviations)
        if values.shape != (len(points),) or deviations.shape not in ((), values.shape):
            raise InputError(
                f"There are {len(points)} points, so values must have {len(points)} entries and "
                f"standard_deviation one or as many, not {values.shape} and {deviations.shape}."
            )
        if (deviations < 0).any():
            raise InputError("standard_deviation must not be negative; 0 means exact.")
        if (codes := stray_codes(values)).any() and not is_missing_code(values).all():
            raise _missing_error(values, codes, _by_row)
        return cls(points.copy(), values.copy(), deviations + np.zeros(len(values)))

    def cells(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row on this rank or −1, and its cell's number on any rank. Collective."""
        rows = level.locate(self.points)
        return rows, level.pick(level.positions, rows).astype(np.int64)

    def require_probable(
        self,
        level: Level,
        mean: np.ndarray,
        variance: float,
        place: Callable[[int], str] | None = None,
    ) -> None:
        """Warn of values far from the prior, and refuse those that mean "missing". Collective.

        `mean` is one number, or one for each cell of the user's mesh. `variance` is that at a
        point, which is what was measured. `place` names a row in the message.
        """
        place = place or _by_row
        if mean.ndim:
            mean = level.values_at(level.inherit(mean), self.points)
        distances = np.abs(self.values - mean) / np.hypot(np.sqrt(variance), self.deviations)
        far = distances > _IMPROBABLE
        if (codes := far & is_missing_code(self.values)).any():
            raise _missing_error(self.values, codes, place)
        if far.any():
            row = int(distances.argmax())
            warn(
                f"{place(row)}: θ = {self.values[row]:g} is {distances[row]:.3g} standard "
                f"deviations from the field's mean of {(mean + np.zeros(len(far)))[row]:g}, which "
                f"is improbable.{_others(far, row, place)} Check for a slip, that the values are "
                "logarithms, and the field's mean and variance.",
                level.comm,
            )

    def require_consistent(self, level: Level) -> None:
        """Refuse points outside the domain, and exact values that differ in a cell. Collective."""
        exact = np.flatnonzero(self.deviations == 0)
        _, first, cell = np.unique(self.cells(level)[1][exact], True, True)
        others = exact[first[cell]]
        for j in np.flatnonzero(~np.isclose(self.values[exact], self.values[others], 0, 1e-9))[:1]:
            a, b = others[j], exact[j]
            raise InputError(
                f"The exact measurements {a} and {b}, at {self.points[a].tolist()} and "
                f"{self.points[b].tolist()}, lie in one cell of the finest level but differ "
                f"({self.values[a]:g} and {self.values[b]:g}). Refine the mesh, average them, or "
                "give them a standard_deviation."
            )


def _by_row(row: int) -> str:
    return f"Measurement in row {row} (from 0)"


def _others(found: np.ndarray, row: int, place: Callable[[int], str]) -> str:
    """A sentence on the other rows that were found, if there are any."""
    rows = [int(other) for other in np.flatnonzero(found) if other != row]
    names = "; ".join(map(place, rows[:4])) + "; …" * (len(rows) > 4)
    return f" So are {len(rows):,} more of the {len(found):,}: {names}." if rows else ""


def _missing_error(
    values: np.ndarray, codes: np.ndarray, place: Callable[[int], str]
) -> InputError:
    row = int(codes.argmax())
    return InputError(
        f"{place(row)}: {values[row]:g} is improbable for this field, and is a usual code for a "
        f"missing value.{_others(codes, row, place)} Remove such rows."
    )


class Kriging:
    """The update for one level. `covariance` multiplies the rows of an array by the level's."""

    def __init__(
        self,
        level: Level,
        data: Measurements,
        covariance: Callable[[np.ndarray], np.ndarray],
        mean: Any,
    ) -> None:
        self._level = level
        rows, cells = data.cells(level)
        # On a coarse level, exact measurements that share a cell count as their average.
        exact, noisy = np.flatnonzero(data.deviations == 0), np.flatnonzero(data.deviations > 0)
        _, first, cell = np.unique(cells[exact], True, True)
        self._rows = rows = np.r_[rows[exact[first]], rows[noisy]]
        values = np.r_[
            np.bincount(cell, data.values[exact]) / np.bincount(cell), data.values[noisy]
        ]
        self._values = values - self._observe((mean + np.zeros(level.size))[None])[0]
        self._exact, self._noisy = e, n = slice(len(first)), slice(len(first), None)

        require_memory(
            16.0 * len(rows) * level.n_cells / level.comm.size,
            f"Conditioning {level.n_cells:,} cells on {len(rows):,} measurements",
        )
        self._columns = columns = np.zeros((len(rows), level.size))
        columns[np.flatnonzero(rows >= 0), rows[rows >= 0]] = 1
        batch = max(1, 2**22 // level.n_cells)
        for start in range(0, len(rows), batch):
            columns[start : start + batch] = covariance(columns[start : start + batch])

        among = self._observe(columns)
        self._inverse = np.linalg.pinv(among[e, e], 1e-14)
        residual = self._values[e] - self._values[e] @ self._inverse @ among[e, e]
        if level.index == 0 and not np.allclose(residual, 0, 0, 1e-4 * (1 + np.ptp(values))):
            raise InputError(
                "The exact measurements are too close together for a field this smooth to pass "
                "through them all. Give them a small standard_deviation, or refine the mesh."
            )
        columns[n] -= among[n, e] @ self._inverse @ columns[e]
        among, deviations = self._observe(columns[n])[:, n], data.deviations[noisy]
        spectrum, vectors = np.linalg.eigh((among + among.T) / 2 + np.diag(deviations**2))
        spectrum = np.maximum(spectrum, np.min(deviations**2, initial=np.inf))
        root = vectors * np.sqrt(spectrum) @ vectors.T
        self._gain = np.linalg.inv((root + np.diag(deviations)) @ root).T
        self._shift = (
            self._values[n] - self._values[e] @ self._inverse @ self._observe(columns[e])[:, n]
        )
        self._weights = self._shift @ (vectors / spectrum @ vectors.T)

    def _observe(self, fields: np.ndarray) -> np.ndarray:
        return self._level.pick(fields.T, self._rows).T

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """Condition the rows of `fields`, which have mean zero, in place. Collective."""
        e, n = self._exact, self._noisy
        self._pin(fields)
        if len(self._weights):
            deviation = self._observe(fields)[:, n] - (self._values[n] - self._shift)
            fields += (self._weights - deviation @ self._gain) @ self._columns[n]
        if len(self._values[e]):
            self._pin(fields)  # again, to remove what rounding left
        return fields

    def _pin(self, fields: np.ndarray) -> None:
        e = self._exact
        fields += (self._values[e] - self._observe(fields)[:, e]) @ self._inverse @ self._columns[e]
