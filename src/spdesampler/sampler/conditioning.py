"""Point measurements, and the checks that catch wrong ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from ..formats.missing import is_missing_code, stray_codes
from ..hierarchy import Level
from ..parallel import warn

_IMPROBABLE = 6.0
"""Standard deviations. Among a million honest measurements, the odds of one this far are 0.002."""


class Measurements(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    deviations: np.ndarray

    @classmethod
    def checked(
        cls, points: ArrayLike, values: ArrayLike, deviations: ArrayLike | None, dimension: int
    ) -> Measurements:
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

    def after(self, earlier: Measurements | None) -> Measurements:
        """These, added to any earlier ones."""
        if earlier is None:
            return self
        return Measurements(*map(np.concatenate, zip(earlier, self, strict=True)))

    def cells(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row on this rank or −1, and its cell's number on any rank. Collective."""
        rows = level.locate(self.points)
        return rows, level.pick(level.positions, rows).astype(np.int64)

    def require_probable(
        self,
        level: Level,
        mean: np.ndarray,
        variance: float | np.ndarray,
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
