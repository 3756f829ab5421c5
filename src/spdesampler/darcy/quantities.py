"""One thing that is read off the flow, as the function of a field that MLMC needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..fingerprint import fingerprint
from ..hierarchy import Level
from .engine import Engine
from .solution import Solution

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .model import Darcy

Value = float | np.ndarray


class Quantity:
    """A function `quantity(theta, level=0)` of the flow, with the same value on all ranks.

    `Darcy` makes these, as in `darcy.outflow` or `darcy.pressure_at(points)`.

    Attributes
    ----------
    darcy : Darcy
        The flow model.
    read : callable
        Gives the value for a `Solution`.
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
    ) -> None:
        self.__name__ = name
        self.darcy, self.read = darcy, read
        self._engine, self._arguments = engine, arguments
        self._settings, self._energy = settings, energy

    def __call__(self, theta: ArrayLike, level: int | Level = 0) -> Value:
        return self.read(self._engine.solve(theta, level, None, self._energy))

    def pair(
        self, fine: ArrayLike, coarse: ArrayLike, level: int | Level = 0
    ) -> tuple[Value, Value]:
        """The values on `level` and on the one beneath, whose solution starts the fine solve."""
        level = self._engine.hierarchy[level]
        start = self._engine.solve(coarse, level.coarser, None, self._energy)
        return self.read(self._engine.solve(fine, level, start, self._energy)), self.read(start)

    def memory(self, level: int | Level = 0) -> float:
        """Roughly the bytes that one solve takes on one rank, set-up included."""
        return self.darcy.memory(level)

    @property
    def fingerprint(self) -> str:
        """A digest of the problem and of what is read, for run files."""
        return fingerprint(self.darcy.fingerprint, self.__name__, self._settings)

    def __reduce__(self) -> tuple[object, ...]:
        return _remade, (self.darcy, self.__name__, self._arguments)

    def __repr__(self) -> str:
        return f"<Darcy quantity {self.__name__}>"


def _remade(darcy: Darcy, name: str, arguments: tuple[object, ...] | None) -> Quantity:
    made = getattr(darcy, name)
    return made if arguments is None else made(*arguments)
