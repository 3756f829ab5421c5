"""A flow problem on all levels: what `Darcy` and its quantities share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from .. import checks
from ..errors import InputError
from ..fem.family import FluxSpaceFamily
from ..fingerprint import fingerprint
from ..hierarchy import Hierarchy, Level
from ..hierarchy.local import LocalLevel
from ..mesh.submesh import TETRAHEDRON
from ..parallel import SOLVING, require_memory, together
from . import choice
from . import multipliers as membranes
from .boundary import Boundary, SideKey
from .perforations import Perforations
from .permeability import Permeability
from .problem import Flow, Problem
from .solution import Solution
from .state import LevelFlow
from .wells import Well

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .background import Background

_ROUGH = 0.5
"""The standard deviation of log k from which a medium counts as rough."""

_FOR_PARTICLES = 100
"""The tolerance bounds the error of the flow as a whole, but a particle spends its time where the
flux is least. Its solves are this much tighter."""


class Engine:
    """Checks the arguments of `Darcy`, and sets up each level when it is first solved on."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        permeability: ArrayLike,
        multipliers: ArrayLike | None,
        inlet: SideKey | None,
        outlet: SideKey | None,
        pressures: Mapping[SideKey, float] | None,
        sources: ArrayLike,
        wells: Sequence[Well],
        solver: str,
        tolerance: float,
    ) -> None:
        self.hierarchy, mesh = hierarchy, hierarchy.mesh
        FluxSpaceFamily.require_flow(mesh)
        self.solver = checks.choice("solver", solver, choice.SOLVERS)
        self.tolerance = checks.fraction("tolerance", tolerance)
        self.medium = medium = Permeability(mesh, permeability)
        self.multipliers = membranes.checked(mesh, multipliers)
        self.sources = hierarchy.per_cell("sources", checks.finite("sources", sources))
        self.wells = wells = (wells,) if isinstance(wells, Well) else tuple(wells or ())
        perforations = Perforations(mesh, wells, medium.open) if wells else None
        self._labels = (
            dict(zip(perforations.labels.tolist(), wells, strict=True)) if perforations else {}
        )
        if solver == "minres" and any(well.rate is not None for well in wells):
            raise InputError("solver='minres' takes wells at fixed pressures only. Use 'auto'.")
        controls = {label: well.pressure for label, well in self._labels.items()}
        self.boundary = Boundary(mesh, inlet, outlet, pressures, controls)
        reached, self._through = self.boundary.reach(mesh, medium, perforations)
        if reached is not None and self.sources[~reached[mesh.inside]].any():
            raise InputError(
                "There are sources in a barrier, or in a part of the mesh that no boundary "
                "pressure reaches. Give that part a side in `pressures`, or remove its sources."
            )
        resistance, added = medium.resistance(), None
        if self.multipliers is not None:
            resistance, added = membranes.apply(mesh, resistance, self.multipliers)
        outlets = perforations.outlets if perforations else None
        self.spaces = FluxSpaceFamily(resistance, reached, medium.barriers, added, outlets)
        self._drop = None if self.sources.any() else self.boundary.drop
        self._states: dict[LocalLevel, LevelFlow] = {}
        self._backgrounds: dict[LocalLevel, Background] = {}
        self._yardsticks: dict[LocalLevel, tuple[float, float]] = {}

    @cached_property
    def fingerprint(self) -> str:
        """What was not there in the first release enters only where it is used."""
        inputs: list[object] = [self.medium.values, self.sources, self.boundary.description]
        if self.medium.follows_turned_cells():
            inputs.append("along I, J, K")
        if self.multipliers is not None:
            inputs.append(self.multipliers)
        inputs += [(w.segments, w.radius, w.pressure, w.rate) for w in self.wells]
        return fingerprint("darcy", self.hierarchy.fingerprint, inputs)

    def memory(self, level: Level) -> float:
        return choice.memory(level.local, self.solver, self.spaces.separable)

    def state(self, level: Level) -> LevelFlow:
        with SOLVING:
            if level.local not in self._states:
                self._states[level.local] = self._set_up(level, self.spaces, self.sources)
                if level.comm.size > 1 and self.boundary.has_drop:
                    # Later, one rank might ask for the effective permeability on its own.
                    self._yardstick(level)
            return self._states[level.local]

    def _set_up(self, level: Level, spaces: FluxSpaceFamily, density: np.ndarray) -> LevelFlow:
        require_memory(self.memory(level) / level.comm.size, f"Flow on {level.n_cells:,} cells")
        cells, boundary, mesh = level.local, self.boundary, self.hierarchy.mesh
        if density.any():
            everywhere = np.zeros(mesh.n_total)
            everywhere[mesh.inside] = density
            sources = spaces.collect(cells, everywhere)
        else:
            sources = np.zeros(level.size if spaces.whole else len(spaces.owners(cells)))
        pressures = {k: p - boundary.level for k, p in boundary.pressures.items()}
        drop = None if density.any() else boundary.drop
        rates = {label: w.rate for label, w in self._labels.items() if w.rate is not None}
        problem = Problem(
            cells, spaces, pressures, boundary.outlet, sources, drop, tuple(self._labels), rates
        )
        if self.wells:
            with together(level.comm):
                spaces.check_outlets(cells)
        return LevelFlow(problem, self.solver, self._background(level) if cells.derived else None)

    def _base(self, level: Level) -> Level:
        """The level that one of `coarsened("auto")` is derived from."""
        while level.local.derived:
            level = level.hierarchy[level.index - 1]
        return level

    def _is_rough(self) -> bool:
        """Whether the rock bends the flow enough that adapting the cheap levels to it pays."""
        k = self.medium.values
        k = np.einsum("naa->na", k) if k.ndim == 3 else k
        if self.medium.barriers or not (k > 0).all():
            return True
        sealing = self.multipliers is not None and bool((self.multipliers < 0.5).any())
        return sealing or bool(np.log(k).std(axis=0).max() > _ROUGH)

    def _background(self, level: Level) -> Background:
        base = self._base(level)
        if base.local not in self._backgrounds:
            state = self.state(base)
            self._backgrounds[base.local] = choice.background(
                state.problem, state.solver, self.hierarchy.mesh, self._is_rough()
            )
        return self._backgrounds[base.local]

    @cached_property
    def channel(self) -> float | None:
        """The flow for k = 1, if the domain is a straight channel without sources."""
        return self.boundary.channel_discharge(self.hierarchy.mesh) if self._drop else None

    @cached_property
    def _unit_spaces(self) -> FluxSpaceFamily:
        mesh = self.hierarchy.mesh
        unit = Permeability(mesh, 1)
        return FluxSpaceFamily(unit.resistance(), self.boundary.reach(mesh, unit, None)[0])

    def _yardstick(self, level: Level) -> tuple[float, float]:
        """(a, b), where a uniform permeability k sends a k + b through the outlet."""
        level = self._base(level)  # a uniform medium's flow is the same on the levels beneath it
        with SOLVING:
            if level.local not in self._yardsticks:
                self._yardsticks[level.local] = self._measure_yardstick(level)
            return self._yardsticks[level.local]

    def _measure_yardstick(self, level: Level) -> tuple[float, float]:
        mesh = self.hierarchy.mesh
        # RT0 holds uniform flow exactly, except in hexahedra and wedges that are not affine.
        if self.channel and (
            mesh.grid or mesh.dimension == 2 or (mesh.part().kinds == TETRAHEDRON).all()
        ):
            return self.channel, 0.0
        k = self.medium.uniform if self.multipliers is None else None
        state = self.state(level) if k else self._set_up(level, self._unit_spaces, self.sources)

        def discharge(permeability: float) -> float:
            factor = np.full(len(state.problem.sources), permeability / (k or 1))
            return state.solve(factor, min(self.tolerance, 1e-6), lambda: None).discharge

        typical = float(np.abs(self.medium.values).mean())
        once = discharge(typical)
        twice = discharge(2 * typical) if self.sources.any() else 2 * once
        return (twice - once) / typical, 2 * once - twice

    def effective_permeability(self, level: Level, discharge: float) -> float:
        self.boundary.require_drop()
        if not self._through:
            return 0.0
        slope, offset = self._yardstick(level)
        return (discharge - offset) / slope

    def solve(
        self,
        theta: ArrayLike,
        level: int | Level,
        start: Solution | None,
        energy: bool,
        tolerance: float | None = None,
    ) -> Solution:
        """With `energy`, only the flow's energy is wanted. A `tolerance` replaces the model's."""
        level = self.hierarchy[level]
        with together(level.comm):
            theta = checks.finite("theta", theta)
            theta = np.full(level.size, theta) if theta.ndim == 0 else theta
            if level.checked(theta, name="theta").ndim > 1:
                raise InputError(f"theta must be one field, not an array of shape {theta.shape}.")
            _require_logarithm(theta)
        state = self.state(level)
        factor = np.exp(state.to_solver(theta))

        def guess() -> np.ndarray | None:
            if start is None:
                return None
            pressure = start.pressure - self.boundary.level
            if start.level.depth != level.depth:
                pressure = level.prolong(pressure)
            return np.nan_to_num(state.to_solver(pressure))

        flow = state.solve(factor, tolerance or self._tolerance(energy), guess)
        if not (self._through or self.sources.any() or self.wells):
            flow = replace(flow, discharge=0.0)
        return Solution(self, level, flow, state, factor)

    def checked_fields(self, thetas: ArrayLike, level: Level) -> np.ndarray:
        with together(level.comm):
            thetas = checks.finite("fields", thetas)
            if thetas.ndim != 2 or thetas.shape[1] != level.size or not len(thetas):
                raise InputError(
                    f"fields has shape {thetas.shape}, but must have a row for each of one or more "
                    f"samples, with the {level.size:,} cells of level {level.index}."
                )
            _require_logarithm(thetas)
        return thetas

    def solve_many(self, thetas: np.ndarray, level: Level, energy: bool) -> Solution:
        """A solution without fields, whose fluxes and wells have a first axis for the samples."""
        state = self.state(level)
        discharge, *wells = state.fluxes(thetas, self._tolerance(energy))
        if not (self._through or self.sources.any() or self.wells):
            discharge = np.zeros(len(thetas))
        flow = Flow(cast(float, discharge), 0, _no_field, _no_field, _no_field, *wells)
        return Solution(self, level, flow, state, np.empty(0))

    @property
    def particle_tolerance(self) -> float:
        return min(self.tolerance, max(self.tolerance / _FOR_PARTICLES, 1e-10))

    def _tolerance(self, energy: bool) -> float:
        if energy and self._drop:  # the error of an energy is the square of the solver's
            return min(100 * self.tolerance, self.tolerance**0.5)
        return self.tolerance


def _no_field() -> np.ndarray:
    raise AssertionError("A batch of flows keeps no fields.")


def _require_logarithm(theta: np.ndarray) -> None:
    if theta.size and max(theta.max(), -theta.min()) > 200:
        raise InputError(
            f"theta reaches {np.abs(theta).max():g}, but it is a natural logarithm: the "
            "permeability is multiplied by exp(theta). Pass the logarithm."
        )
