"""The flow model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Hierarchy, Level
from ..hierarchy.cells import Cells
from ..hierarchy.spaces import Spaces
from ..parallel import SOLVING, require_memory, together
from . import choice
from .boundary import Boundary
from .permeability import Permeability
from .problem import Problem
from .quantities import Quantity, Solution
from .state import LevelFlow


class Darcy:
    """q/k + ∇p = 0 and ∇·q = `sources`, with k = `permeability` · exp(θ), in RT0/P0.

    The pressure is 1 at the `inlet` and 0 at the `outlet`, by default the two ends of the last
    axis; `pressures` maps sides to other values. No flow crosses the rest of the boundary.

    `permeability` is a number, or has shape (n,), (n, d) or (n, d, d) over the n cells of the
    user's mesh. Shape (n, d) is along x, y, z; on a corner-point grid, along I, J, K. Tensors are
    symmetric, in x, y, z. A cell with 0 is a barrier.
    `sources`, a volume per time and unit volume, is a number or has shape (n,).

    `solver` is "auto", "minres" (the paper's), "cholesky" or "amg". `tolerance` is about the
    relative error of the velocity that an iterative solver leaves; the outflow's is far smaller.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        permeability: Any = 1,
        inlet: Any = None,
        outlet: Any = None,
        solver: str = "auto",
        *,
        pressures: Mapping[Any, float] | None = None,
        sources: Any = 0,
        tolerance: float = 1e-6,
    ) -> None:
        self.hierarchy = hierarchy = Hierarchy._checked(hierarchy)
        mesh = hierarchy.mesh
        with together(hierarchy.comm):
            Spaces.require_matching(mesh)
            self.solver = checks.choice("solver", solver, choice.SOLVERS)
            self.tolerance = checks.fraction("tolerance", tolerance)
            self._boundary = Boundary(mesh, inlet, outlet, pressures)
            self._medium = medium = Permeability(mesh, permeability)
            self._sources = hierarchy._per_cell("sources", checks.finite("sources", sources))
            reached, self._through = self._boundary.reach(mesh, medium)
            if reached is not None and self._sources[~reached[mesh.inside]].any():
                raise InputError(
                    "There are sources in a barrier, or in a part of the mesh that no boundary "
                    "pressure reaches. Give that part a side in `pressures`, or remove its sources."
                )
        self._permeability = medium.values
        self._spaces = Spaces(medium.resistance(), reached, medium.barriers)
        self._drop = None if self._sources.any() else self._boundary.drop
        self._states: dict[Cells, LevelFlow] = {}
        self._yardsticks: dict[Cells, tuple[float, float]] = {}
        if solver == "minres":
            from ..solvers import petsc

            petsc.load(hierarchy.comm)

    def solve(
        self, theta: Any, level: int | Level = 0, *, start: Solution | None = None
    ) -> Solution:
        """The flow for the field `theta`: a value for each of this rank's cells, or one for all.

        `start`, a solution on this level or the next coarser one, starts an iterative solver.
        Collective.
        """
        return self._solve(theta, level, start, energy=False)

    @cached_property
    def effective_permeability(self) -> Quantity:
        """The quantity: the uniform permeability that would carry the same flow to the outlet.

        In a straight channel it is `outflow` · length / (pressure drop). On any other outline, it
        is found from the flow through a uniform medium, on the same level.
        """
        self._boundary.require_drop()
        # Run files that hold the channel's formula for another outline must not be extended.
        settings = () if self._channel else ("by a uniform medium",)
        return Quantity(
            self,
            "effective_permeability",
            lambda s: s.effective_permeability,
            *settings,
            energy=True,
        )

    @cached_property
    def outflow(self) -> Quantity:
        """The quantity: the mean flux through the outlet."""
        self._boundary.outlet_area()
        return Quantity(self, "outflow", lambda s: s.outflow, energy=True)

    def pressure_at(self, points: Any) -> Quantity:
        """The quantity: the pressure at `points` (m, d). Collective.

        It continues a cell's pressure along its gradient, without which levels would differ by
        the distance between their centres. An agglomerate has no single gradient, and gives its
        mean pressure.
        """
        points = checks.points("points", points, self.hierarchy.mesh.dimension).copy()
        self.hierarchy._mesh_level.locate(points)

        @cache
        def probes(level: Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows, cells = level.locate(points), level._cells
            mine = np.flatnonzero(rows >= 0)
            reach = np.zeros_like(points[mine])
            if not cells.agglomerated:
                tensors = cells.part.tensors(self._spaces.resistance(cells))
                tensors = tensors[np.arange(cells.size)[cells.domain][rows[mine]]]
                reach = np.einsum("mab,mb->ma", tensors, points[mine] - level.centers[rows[mine]])
            return mine, rows[mine], reach

        def read(solution: Solution) -> np.ndarray:
            mine, rows, reach = probes(solution.level)
            values = np.zeros(len(points))
            values[mine] = solution._pressure_near(rows, reach)
            return solution.level.comm.allreduce(values)

        return Quantity(self, "pressure_at", read, points)

    def pressure_in(self, regions: Sequence[Any]) -> Quantity:
        """The quantity: the mean pressure in each of `regions`. Collective.

        A region is a mask over the cells of the user's mesh, or a function that makes one from
        their centres (n, d). Barriers in it have no pressure, and are left out.
        """
        masks = self._masks(regions)
        if self._medium.barriers and self._medium.open is not None:
            masks = masks * self._medium.open[self.hierarchy.mesh.inside, None]
            if not masks.any(axis=0).all():
                raise InputError(
                    f"Region {masks.any(axis=0).argmin()} lies in a barrier, which has no pressure."
                )
        weights: dict[Cells, np.ndarray] = {}

        def read(solution: Solution) -> np.ndarray:
            level = solution.level
            if level._cells not in weights:
                share = level.inherit(masks).T * level.volumes
                weights[level._cells] = share / level.comm.allreduce(share.sum(axis=1))[:, None]
            share = weights[level._cells]
            return level.comm.allreduce(
                np.where(share > 0, share * solution.pressure, 0).sum(axis=1)
            )

        return Quantity(self, "pressure_in", read, masks)

    def describe(self, level: int | Level = 0) -> str:
        """The solver that this level gets. Collective; sets it up."""
        return self._state(self.hierarchy[level]).solver.name

    def memory(self, level: int | Level = 0) -> float:
        """Roughly the bytes that one solve takes on one rank, set-up included."""
        return choice.memory(self.hierarchy[level]._cells, self.solver, self._spaces.separable)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the problem, without the solver."""
        inputs = [self._medium.values, self._sources, self._boundary.description]
        if self._medium.follows_turned_cells():
            inputs.append("along I, J, K")
        return fingerprint("darcy", self.hierarchy.fingerprint, inputs)

    def _masks(self, regions: Sequence[Any]) -> np.ndarray:
        level = self.hierarchy._mesh_level
        masks = []
        for number, region in enumerate([regions] if callable(regions) else regions):
            if callable(region):
                region = region(self.hierarchy.mesh.centers)
            mask = np.asarray(region)
            if mask.dtype != bool or mask.shape != (level.n_cells,) or not mask.any():
                raise InputError(
                    f"Region {number} must be {level.n_cells:,} booleans, one for each cell of the "
                    "mesh, with at least one True. Give the regions as a list."
                )
            masks.append(mask)
        if not masks:
            raise InputError("regions is empty; give at least one.")
        return np.column_stack(masks).astype(float)

    def _state(self, level: Level) -> LevelFlow:
        with SOLVING:
            if level._cells not in self._states:
                self._states[level._cells] = self._set_up(level, self._spaces, self._sources)
                if level.comm.size > 1 and self._boundary.has_drop:
                    # Later, one rank might ask for the effective permeability on its own.
                    self._yardstick(level)
            return self._states[level._cells]

    def _set_up(self, level: Level, spaces: Spaces, density: np.ndarray) -> LevelFlow:
        require_memory(self.memory(level) / level.comm.size, f"Flow on {level.n_cells:,} cells")
        cells, boundary, mesh = level._cells, self._boundary, self.hierarchy.mesh
        if density.any():
            everywhere = np.zeros(mesh.n_total)
            everywhere[mesh.inside] = density
            sources = spaces.collect(cells, everywhere)
        else:
            sources = np.zeros(level.size if spaces.whole else len(spaces.owners(cells)))
        pressures = {k: p - boundary.level for k, p in boundary.pressures.items()}
        drop = None if density.any() else boundary.drop
        problem = Problem(cells, spaces, pressures, boundary.outlet, sources, drop)
        return LevelFlow(problem, self.solver)

    @cached_property
    def _channel(self) -> float | None:
        """The flow for k = 1, if the domain is a straight channel without sources."""
        return self._boundary.channel_discharge(self.hierarchy.mesh) if self._drop else None

    @cached_property
    def _unit_spaces(self) -> Spaces:
        mesh = self.hierarchy.mesh
        unit = Permeability(mesh, 1)
        return Spaces(unit.resistance(), self._boundary.reach(mesh, unit)[0])

    def _yardstick(self, level: Level) -> tuple[float, float]:
        """(a, b), where a uniform permeability k sends a k + b through the outlet."""
        with SOLVING:
            if level._cells not in self._yardsticks:
                self._yardsticks[level._cells] = self._measure_yardstick(level)
            return self._yardsticks[level._cells]

    def _measure_yardstick(self, level: Level) -> tuple[float, float]:
        mesh = self.hierarchy.mesh
        # RT0 holds uniform flow exactly, except in hexahedra and wedges that are not affine.
        if self._channel and (
            mesh.grid or mesh.dimension == 2 or len(mesh.part().faces.index) == 4 * mesh.n_total
        ):
            return self._channel, 0.0
        k = self._medium.uniform
        state = self._state(level) if k else self._set_up(level, self._unit_spaces, self._sources)

        def discharge(permeability: float) -> float:
            factor = np.full(len(state.problem.sources), permeability / (k or 1))
            return state.solve(factor, min(self.tolerance, 1e-6), lambda: None).discharge

        typical = float(np.abs(self._medium.values).mean())
        once = discharge(typical)
        twice = discharge(2 * typical) if self._sources.any() else 2 * once
        return (twice - once) / typical, 2 * once - twice

    def _effective_permeability(self, level: Level, discharge: float) -> float:
        self._boundary.require_drop()
        if not self._through:
            return 0.0
        slope, offset = self._yardstick(level)
        return (discharge - offset) / slope

    def _solve(
        self, theta: Any, level: int | Level, start: Solution | None, energy: bool
    ) -> Solution:
        level = self.hierarchy[level]
        with together(level.comm):
            theta = checks.finite("theta", theta)
            theta = np.full(level.size, theta) if theta.ndim == 0 else theta
            if level._checked(theta, name="theta").ndim > 1:
                raise InputError(f"theta must be one field, not an array of shape {theta.shape}.")
            if theta.size and max(theta.max(), -theta.min()) > 200:
                raise InputError(
                    f"theta reaches {np.abs(theta).max():g}, but it is a natural logarithm: the "
                    "permeability is multiplied by exp(theta). Pass the logarithm."
                )
        state = self._state(level)
        factor = np.exp(state.to_solver(theta))
        tolerance = self.tolerance
        if energy and self._drop:  # the error of an energy is the square of the solver's
            tolerance = min(100 * tolerance, tolerance**0.5)

        def guess() -> np.ndarray | None:
            if start is None:
                return None
            pressure = start.pressure - self._boundary.level
            if start.level.depth != level.depth:
                pressure = level.prolong(pressure)
            return np.nan_to_num(state.to_solver(pressure))

        flow = state.solve(factor, tolerance, guess)
        if not self._through and not self._sources.any():
            flow = replace(flow, discharge=0.0)
        return Solution(self, level, flow, state, factor)
