"""Particles from given points, on any level and any number of ranks."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import checks
from ...errors import InputError
from ...hierarchy import Level
from ...hierarchy.local import LocalLevel
from ...parallel import SOLVING, large, together, warn
from ..engine import Engine
from ..solution import Solution
from .paths import BARRIER, FATES, LOOP, MOVING, STAGNANT, Paths

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .network import Network

Networks = dict[LocalLevel, "Network"]
"""What the tracers of one flow model share."""

_ROUNDING = 1e-13
"""A flux is rounding if this share of the range of the pressure would drive it through its cell."""
_TRAIL = 2**16
"""Points of paths that one call of the kernel may record."""
_WHY = {
    BARRIER: "starts in a barrier, or in a part of the mesh that no pressure reaches",
    STAGNANT: "comes to rest where the water stands still",
    LOOP: "goes round in an eddy of the discrete flux, which a finer mesh may resolve",
}


class _Start(NamedTuple):
    network: Network
    cells: np.ndarray
    """For each point, its cell on this rank, or −1."""
    porosity: np.ndarray


class Tracer:
    """Follows the flux of a solution from `points`. The arguments are `Darcy.travel_time`'s."""

    def __init__(
        self,
        engine: Engine,
        networks: Networks,
        points: ArrayLike,
        porosity: ArrayLike,
        max_time: float | None,
        backward: bool,
    ) -> None:
        self._engine, self._networks = engine, networks
        hierarchy = engine.hierarchy
        with together(hierarchy.comm):
            self.points = checks.points("points", points, hierarchy.mesh.dimension).copy()
            if not len(self.points):
                raise InputError("points is empty; give at least one.")
            self.porosity = checks.finite("porosity", porosity).copy()
            self._pores = self._checked_porosity()
            self.max_time = (
                max_time if max_time is None else checks.positive_number("max_time", max_time)
            )
        self.backward = bool(backward)
        self._dry = self._locate(hierarchy.mesh_level)[1]
        self._sinks = bool((engine.sources > 0 if backward else engine.sources < 0).any())
        self._starts: dict[LocalLevel, _Start] = {}

    def _checked_porosity(self) -> np.ndarray:
        """For each cell of the user's mesh; 0 in barriers, which hold no moving water."""
        hierarchy, mask = self._engine.hierarchy, self._engine.medium.open
        values = hierarchy.per_cell("porosity", self.porosity)
        conducting = np.True_ if mask is None else mask[hierarchy.mesh.inside]
        if (wrong := conducting & ((values <= 0) | (values > 1))).any():
            where = f" in cell {wrong.argmax()}" * self.porosity.ndim
            raise InputError(
                f"porosity is {values[wrong][0]:g}{where}, but must be above 0 and at most 1 "
                "wherever the permeability is not 0. Give it as a fraction, not in percent."
            )
        return np.where(conducting, values, 0.0)

    def _locate(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell on this rank or −1, and whether no rank has one with flow in it."""
        local, comm = level.local, level.comm
        wet = np.append(self._engine.spaces.covered(local), False)
        cells = np.append(np.arange(local.size)[local.domain], -1)[level.locate(self.points)]
        cells[~wet[cells]] = -1
        dry = comm.allreduce(1 * (cells >= 0)) == 0
        # A point on a barrier's face belongs to the cell on the other side.
        for nudge in self._nudges():
            if not dry.any():
                break
            found = local.part.locate(self.points[dry] + nudge)
            ranks = np.min(comm.allgather(np.where(wet[found], comm.rank, comm.size)), axis=0)
            cells[dry] = np.where(ranks == comm.rank, found, -1)
            dry[dry] = ranks == comm.size
        return cells, dry

    def _nudges(self) -> np.ndarray:
        """Tiny steps that lead from a face, an edge or a vertex into the cells around it."""
        size = np.ptp(self._engine.hierarchy.mesh.bounds, axis=0)
        signs = list(itertools.product((1, -1), repeat=len(size)))
        return np.asarray(1e-8 * size * [1, 0.83, 0.71][: len(size)] * signs)

    def _tiles(self, network: Network, cells: np.ndarray) -> np.ndarray:
        """For each point that has a cell here, the tile of that cell which holds it."""
        owners, tiles = np.append(network.owners, -2), np.full(len(cells), -1)
        for nudge in (0, *self._nudges()):
            left = np.flatnonzero((cells >= 0) & (tiles < 0))
            found = network.part.locate(self.points[left] + nudge)
            tiles[left] = np.where(owners[found] == cells[left], found, -1)
        for point in np.flatnonzero((cells >= 0) & (tiles < 0)):
            own = np.flatnonzero(network.owners == cells[point])
            arms = network.part.centers[own] - self.points[point]
            tiles[point] = own[np.linalg.norm(arms, axis=1).argmin()]
        return tiles

    def _start(self, level: Level) -> _Start:
        from .network import Network

        with SOLVING:
            if level.local not in self._networks:
                self._networks[level.local] = Network(self._engine, level)
            if level.local not in self._starts:
                network = self._networks[level.local]
                crossed = network.level
                porosity = np.zeros(crossed.local.size)
                porosity[crossed.local.domain] = crossed.inherit(self._pores)
                cells = np.where(self._dry, -1, self._locate(crossed)[0])
                if network.part is not crossed.local.part:
                    cells = self._tiles(network, cells)
                self._starts[level.local] = _Start(network, cells, porosity[network.owners])
            return self._starts[level.local]

    def __call__(self, solution: Solution) -> np.ndarray:
        """The travel times, with a warning if one is infinite. Collective."""
        times, fates, *_ = self._trace(solution, record=False)
        if np.isinf(times).any():
            lost = np.flatnonzero(np.isinf(times))
            warn(
                f"{len(lost)} of {len(times)} particles never leave, and have an infinite travel "
                f"time. Particle {lost[0]}, from {self.points[lost[0]].tolist()}, "
                f"{_WHY[fates[lost[0]]]}. Darcy.paths shows where; max_time caps the times.",
                solution.level.comm,
            )
        return times

    def paths(self, solution: Solution) -> Paths:
        """The whole paths. Collective."""
        level, (m, d) = solution.level, self.points.shape
        times, fates, wells, ends, trail = self._trace(solution, record=True)
        first = np.zeros((m, 6))
        first[:, 0], first[:, 1], first[:, 3 : 3 + d] = np.arange(m), -1, self.points
        rows = np.vstack([first, *large(level.comm).allgather(trail)])
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        pieces = np.split(rows, np.searchsorted(rows[:, 0], np.arange(1, m)))
        lines, line_times = [p[:, 3 : 3 + d] for p in pieces], [p[:, 2] for p in pieces]
        return Paths(level, times, np.array(FATES)[fates], wells, ends, lines, line_times)

    def _noise(self, solution: Solution) -> np.ndarray:
        """For each of the level's cells, the flux per conductance that is only rounding."""
        engine, comm = self._engine, solution.level.comm
        driven = engine.wells or engine.sources.any() or not engine.boundary.has_drop
        if not driven and solution.outflow == 0:  # a barrier parts the inlet from the outlet
            return np.full(solution.level.size, np.inf)
        size = np.nanmax(np.abs(solution.pressure - engine.boundary.level), initial=0)
        return np.asarray(_ROUNDING * max(comm.allgather(size)) * solution.factor)

    def _trace(self, solution: Solution, record: bool) -> tuple[np.ndarray, ...]:
        """Times, fates, wells and ends on all ranks, and this rank's points of the paths."""
        *results, trail = self._walk(solution, record, np.ones(len(self.points), bool), False)
        caught = results[1] == LOOP
        if solution.level.depth < 0 and caught.any():
            # Coarse fluxes have eddies at high contrast. The level above corrects any finite time.
            *mixed, more = self._walk(solution, record, caught, True)
            for result, again in zip(results, mixed, strict=True):
                result[caught] = again[caught]
            trail = np.vstack([trail[~caught[trail[:, 0].astype(int)]], more])
        return *results, trail

    def _walk(
        self, solution: Solution, record: bool, chosen: np.ndarray, mixing: bool
    ) -> tuple[np.ndarray, ...]:
        """As `_trace`, for the `chosen` particles."""
        from .walk import CELL, FATE, PORT, TAKER, TIME, walk

        comm, (m, d) = solution.level.comm, self.points.shape
        network, cells, porosity = self._start(solution.level)
        limit = np.inf if self.max_time is None else self.max_time
        given = (
            network.cells,
            network.ports,
            network.wells,
            network.rows,
            solution.coefficients * (-1.0 if self.backward else 1.0),
            self._noise(solution),
            porosity,
            self._sinks,
            mixing,
            limit,
            10_000 + 100 * network.level.n_cells,
        )
        reals, wholes = np.zeros((m, 8)), np.zeros((m, 8), np.int64)
        reals[:, :d], wholes[:, CELL], wholes[:, [PORT, TAKER]] = self.points, cells, -1
        wholes[:, FATE] = BARRIER
        mine, trails = np.flatnonzero(chosen & (cells >= 0)), [np.empty((0, 6))]
        wholes[mine, FATE] = MOVING
        low, high = network.ports.first, network.ports.first + len(network.ports.sides)
        # In each round, a rank takes its particles as far as its cells reach.
        while True:
            real, whole, trail = reals[mine], wholes[mine], np.empty((_TRAIL * record, 6))
            trails.append(trail[: walk(*given, real, whole, trail)].copy())
            trails[-1][:, 0] = mine[trails[-1][:, 0].astype(int)]
            waiting = mine[(whole[:, FATE] == MOVING) & (whole[:, PORT] < 0)]
            for moved, *state in large(comm).allgather((mine, real, whole)):
                reals[moved], wholes[moved] = state
            moving, ports = wholes[:, FATE] == MOVING, wholes[:, PORT]
            if not moving.any():
                break
            mine = np.r_[waiting, np.flatnonzero(moving & (low <= ports) & (ports < high))]
        fates = wholes[:, FATE]
        times = np.where(fates >= BARRIER, limit, reals[:, TIME])
        return times, fates, wholes[:, TAKER], reals[:, :d], np.vstack(trails)
