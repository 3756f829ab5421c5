"""One thing that is read off the flow, as the function of a field that MLMC needs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..fingerprint import fingerprint
from ..hierarchy import Level
from ..reuse import kept
from .engine import Engine
from .solution import Solution

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .model import Darcy

Value = float | np.ndarray

_OF_BOUNDARY = ("outflow", "effective_permeability", "well_rates", "well_pressures")
"""The quantities that need no field of the flow, so that many can be solved for together."""


class _Solved(NamedTuple):
    theta: np.ndarray
    tolerance: float
    solution: Solution


def solved(
    engine: Engine,
    theta: ArrayLike,
    level: int | Level,
    start: Solution | None,
    energy: bool = False,
    tolerance: float | None = None,
) -> Solution:
    """`engine.solve`. Within `reusing`, a level's last solution serves again for the same field."""
    if (store := kept()) is None:
        return engine.solve(theta, level, start, energy, tolerance)
    # The next reader may need more than the energy.
    level, tolerance = engine.hierarchy[level], tolerance or engine.tolerance
    last = store.get(key := (engine, level.local))
    if not isinstance(last, _Solved) or level.comm.allreduce(
        int(last.tolerance > tolerance or not np.array_equal(last.theta, theta))
    ):
        solution = engine.solve(theta, level, start, False, tolerance)
        store[key] = last = _Solved(np.array(theta), tolerance, solution)
    # A copy has arrays of its own, which its reader may change.
    return copy.copy(last.solution)


class Quantity:
    """A function `quantity(theta, level=0)` of the flow, with the same value on all ranks.

    `Darcy` makes these, as in `darcy.outflow` or `darcy.pressure_at(points)`.

    Attributes
    ----------
    darcy : Darcy
        The flow model.
    read : callable
        Gives the value for a `Solution`.
    tolerance : float
        Of its solves.
    """

    def __init__(
        self,
        darcy: Darcy,
        engine: Engine,
        name: str,
        read: Callable[[Solution], Value],
        *,
        arguments: tuple[object, ...] | None = None,
        settings: tuple[object, ...] = (),
        energy: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self.__name__ = name
        self.darcy, self.read = darcy, read
        self._engine, self._arguments = engine, arguments
        self._settings, self._energy = settings, energy
        self.tolerance, self._own_tolerance = tolerance or engine.tolerance, tolerance

    def _solve(self, theta: ArrayLike, level: int | Level, start: Solution | None) -> Solution:
        return solved(self._engine, theta, level, start, self._energy, self._own_tolerance)

    def __call__(self, theta: ArrayLike, level: int | Level = 0) -> Value:
        """The value for one field. Collective.

        Parameters
        ----------
        theta : float or array_like
            As for `Darcy.solve`.
        level : int or Level
            0 is the finest.

        Returns
        -------
        float or ndarray
        """
        return self.read(self._solve(theta, level, None))

    def batch(self, fields: ArrayLike, level: int | Level = 0) -> np.ndarray:
        """The values for many fields. On a small level, that is much faster than one by one.

        Parameters
        ----------
        fields : array_like, (samples, cells)
            As `Sampler.samples` returns them.
        level : int or Level
            0 is the finest.

        Returns
        -------
        ndarray, (samples, ...)

        Raises
        ------
        InputError
            If `fields` has another shape, or is not finite.

        Examples
        --------
        >>> darcy = spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), 2), levels=1))
        >>> darcy.outflow.batch(np.log([[1, 1, 1, 1], [3, 3, 3, 3]])).round(6)
        array([1., 3.])
        """
        level = self._engine.hierarchy[level]
        fields = self._engine.checked_fields(fields, level)
        if self.__name__ not in _OF_BOUNDARY:
            return np.array([self(theta, level) for theta in fields])
        values = self.read(self._engine.solve_many(fields, level, self._energy))
        return np.full(len(fields), values) if np.ndim(values) == 0 else np.asarray(values)

    def pair(
        self, fine: ArrayLike, coarse: ArrayLike, level: int | Level = 0
    ) -> tuple[Value, Value]:
        """The values on `level` and on the one beneath, whose solution starts the fine solve.

        Parameters
        ----------
        fine, coarse : array_like
            As `Sampler.sample_pair` returns them.
        level : int or Level
            That of `fine`.

        Returns
        -------
        tuple
            The fine value and the coarse one.
        """
        level = self._engine.hierarchy[level]
        start = self._solve(coarse, level.coarser, None)
        return self.read(self._solve(fine, level, start)), self.read(start)

    def memory(self, level: int | Level = 0) -> float:
        """Roughly the memory that one solve takes on one rank, set-up included.

        Parameters
        ----------
        level : int or Level
            0 is the finest.

        Returns
        -------
        float
            Bytes.
        """
        return self.darcy.memory(level)

    @property
    def fingerprint(self) -> str:
        """A digest of the problem and of what is read, for run files."""
        return fingerprint(self.darcy.fingerprint, self.__name__, self._settings)

    def asked(self) -> dict[str, str]:
        """The flow problem in words, for a run's report.

        :meta private:
        """
        darcy = self.darcy
        asked = {
            "background_permeability": _in_words(darcy.permeability),
            "sides": "; ".join(darcy.sides()) or "closed",
        }
        if darcy.wells:
            wells = (repr(well)[1:-1].removeprefix("Well").lstrip(": ") for well in darcy.wells)
            asked["wells"] = "; ".join(wells)
        return asked

    def __reduce__(self) -> tuple[object, ...]:
        return _remade, (self.darcy, self.__name__, self._arguments)

    def __repr__(self) -> str:
        return f"<Darcy quantity {self.__name__}>"


def _in_words(k: np.ndarray) -> str:
    k = np.einsum("naa->na", k) if k.ndim == 3 else k.reshape(len(k), -1)
    ranges = []
    for values in (column[column > 0] for column in k.T):
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        middle = f" to {high:.4g}, median {np.median(values):.4g}" if high > low else ""
        ranges.append(f"{low:.4g}{middle}")
    closed = int(np.count_nonzero(~k.any(axis=1)))
    barriers = f"; {closed:,} {'cell is a barrier' if closed == 1 else 'cells are barriers'}"
    return "; ".join(ranges) + " (by axis)" * (len(ranges) > 1) + barriers * bool(closed)


def _remade(darcy: Darcy, name: str, arguments: tuple[object, ...] | None) -> Quantity:
    made = getattr(darcy, name)
    return made if arguments is None else made(*arguments)
