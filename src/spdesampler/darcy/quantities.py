"""What users read off a flow: a whole solution, or one quantity for MLMC."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fingerprint import fingerprint
from ..hierarchy import Level
from .problem import Flow
from .state import LevelFlow

if TYPE_CHECKING:
    from .model import Darcy


class Solution:
    """The flow for one field. Arrays have a row for each of this rank's cells."""

    def __init__(
        self, darcy: Darcy, level: Level, flow: Flow, state: LevelFlow, factor: np.ndarray
    ) -> None:
        self.level = level
        self.iterations = flow.iterations
        """Of the Krylov solver; 0 for a direct one."""
        self._boundary, self._flow, self._state = darcy._boundary, flow, state
        self._darcy, self._factor = darcy, factor

    @cached_property
    def pressure(self) -> np.ndarray:
        """(size,) NaN in barriers, and in parts of the mesh that no boundary pressure reaches."""
        return self._state.mean_where_wet(self._flow.pressure()) + self._boundary.level

    @cached_property
    def velocity(self) -> np.ndarray:
        """(size, dimension) the Darcy flux, averaged over each cell."""
        return self._state.mean(self._flow.velocity())

    @property
    def outflow(self) -> float:
        """The mean flux through the outlet: the paper's k_eff."""
        return self._flow.discharge / self._boundary.outlet_area()

    @property
    def effective_permeability(self) -> float:
        """The uniform permeability that would carry the same flow to the outlet."""
        return self._darcy._effective_permeability(self.level, self._flow.discharge)

    def _pressure_near(self, rows: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The pressure of cells, continued along −∇p = q/k. `reach` is the offset over k₀."""
        factor = self._state.mean_where_wet(self._factor)[rows]
        return self.pressure[rows] - (self.velocity[rows] * reach).sum(axis=1) / factor


class Quantity:
    """A function `quantity(theta, level=0)` of the flow, with the same value on all ranks."""

    def __init__(
        self,
        darcy: Darcy,
        name: str,
        read: Callable[[Solution], Any],
        *settings: Any,
        energy: bool = False,
    ) -> None:
        self.__name__ = name
        self._darcy, self._read, self._settings = darcy, read, settings
        self._energy = energy

    def __call__(self, theta: Any, level: int | Level = 0) -> Any:
        return self._read(self._darcy._solve(theta, level, None, self._energy))

    def pair(self, fine: Any, coarse: Any, level: int | Level = 0) -> tuple[Any, Any]:
        """The values on `level` and on the one beneath, whose solution starts the fine solve."""
        level = self._darcy.hierarchy[level]
        start = self._darcy._solve(coarse, level._coarser, None, self._energy)
        return self._read(self._darcy._solve(fine, level, start, self._energy)), self._read(start)

    def memory(self, level: int | Level = 0) -> float:
        """Roughly the bytes that one solve takes on one rank, set-up included."""
        return self._darcy.memory(level)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._darcy.fingerprint, self.__name__, self._settings)

    def __repr__(self) -> str:
        return f"<Darcy quantity {self.__name__}>"
