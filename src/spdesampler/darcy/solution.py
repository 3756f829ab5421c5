"""The flow for one field."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..hierarchy import Level
from .problem import Flow
from .state import LevelFlow

if TYPE_CHECKING:
    from .engine import Engine


class Solution:
    """The flow for one field, as `Darcy.solve` returns it.

    Arrays have a row for each of this rank's cells. Nothing here communicates.

    Attributes
    ----------
    level : Level
        The level that the flow is on.
    iterations : int
        The iterations of the Krylov solver; 0 for a direct solver.
    well_rates : ndarray
        What each well injects. A producer's rate is negative.
    well_pressures : ndarray
        The pressure in each well.
    """

    def __init__(
        self, engine: Engine, level: Level, flow: Flow, state: LevelFlow, factor: np.ndarray
    ) -> None:
        self.level = level
        self.iterations = flow.iterations
        self.well_rates = flow.well_rates
        self.well_pressures = flow.well_pressures + engine.boundary.level
        self._engine, self._flow, self._state, self._factor = engine, flow, state, factor

    def __repr__(self) -> str:
        return f"<Solution on level {self.level.index}: {self.level.n_cells:,} cells>"

    @cached_property
    def pressure(self) -> np.ndarray:
        """(size,) each cell's mean pressure; NaN in barriers, and in parts that are cut off."""
        return self._state.mean_where_wet(self._flow.pressure()) + self._engine.boundary.level

    @cached_property
    def velocity(self) -> np.ndarray:
        """(size, dimension) the Darcy flux, averaged over each cell."""
        return self._state.mean(self._flow.velocity())

    @cached_property
    def flux(self) -> np.ndarray:
        """The volume per time through each face, in the unknowns of `fem.matrices`.

        `fem.matrices(level).B @ flux` is each cell's net outflow. What wells put into a cell
        counts as a source there.

        Raises
        ------
        InputError
            On a level beneath the user's mesh, whose unknowns depend on the permeability.
        """
        if self.level.depth < 0:
            raise InputError(
                f"Level {self.level.index} is beneath the mesh, and has no flux through the mesh's "
                "faces. Use `velocity` there, or solve on a finer level."
            )
        cells = self.level.local
        faces = cells.part.faces
        inside = np.repeat(cells.inside, np.diff(faces.offsets))
        outward, index = self.outward[inside], faces.index[inside]
        # The two sides of a face agree to the solver's tolerance.
        total, count = (
            np.bincount(index, w, len(faces.keys)) for w in (faces.signs[inside] * outward, None)
        )
        return total[count > 0] / count[count > 0]

    @cached_property
    def outward(self) -> np.ndarray:
        """On cells of a mesh, embedding included: the flux out through each face of each cell."""
        return self._state.entry_fluxes(self._flow)

    @property
    def coefficients(self) -> np.ndarray:
        """On any level: the outward flux for each entry of its flux space, wells included."""
        return self._flow.outward()

    @property
    def outflow(self) -> float:
        """The mean flux through the outlet: the paper's k_eff."""
        return self._flow.discharge / self._engine.boundary.outlet_area()

    @property
    def effective_permeability(self) -> float:
        """The uniform permeability that would carry the same flow to the outlet."""
        return self._engine.effective_permeability(self.level, self._flow.discharge)

    @cached_property
    def factor(self) -> np.ndarray:
        """(size,) exp(θ); NaN where `pressure` is."""
        return self._state.mean_where_wet(self._factor)
