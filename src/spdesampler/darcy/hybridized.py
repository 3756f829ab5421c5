"""Flow by hybridization, on any level.

A cell's condensed matrix is proportional to its permeability, so a sample's matrix is one sparse
product away from exp(θ), in a pattern that is analysed once.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numba import njit

from ..fem.hybrid import Hybrid, assemble, face_lattice
from ..solvers.batched import BatchedCholesky
from ..solvers.definite import DefiniteSystem
from ..solvers.krylov import SLACK
from .problem import LANE_BYTES, Flow, Fluxes, Guess, Problem, fills_lanes, mean_velocity

_HEAD_START = 100.0
"""The system's tolerance is this much tighter than the flow's to begin with: its right-hand side
is a layer at the boundary, with far more energy than the flow has."""
_FINEST = 1e-16
"""A tolerance beyond which only rounding is left."""
_BATCHED = 6e4
"""The most unknowns for which factoring one sample in each SIMD lane pays."""


class HybridizedFlow:
    def __init__(self, problem: Problem, method: str, share: float = np.inf) -> None:
        self._problem = problem
        self._space = space = problem.space
        self.hybrid = hybrid = Hybrid(space)
        fixed, self._given = problem.boundary(space)
        self._free = np.flatnonzero(~fixed)
        self._outlet = problem.outlet_entries(space)
        self._index = space.index.astype(np.int64)
        matrix, self._weigh = assemble(space, hybrid.blocks, ~fixed)
        lattice = None if problem.rates else face_lattice(problem.cells, space)
        self._system = DefiniteSystem(
            problem.cells.comm,
            matrix,
            space.keys[~fixed],
            method,
            smooth=space.flux[~fixed] > 0,
            lattice=None if lattice is None else lattice[~fixed],
            share=share,
        )
        self._pattern = matrix if matrix.shape[0] <= _BATCHED else None
        self.name = f"hybridized, {self._system.name}"
        pushed = -space.block_diagonal(hybrid.blocks) @ self._given[space.index]
        self._boundary = space.by_cell(pushed)[:, self._free].T.tocsr()
        self._boundary.eliminate_zeros()
        injected = hybrid.average.T @ problem.sources
        # Each perforation brings an equal part of its well's rate, on whatever rank it is.
        self._perforations, self._wells = entries, wells = problem.well_entries(space)
        self._counts = problem.sum_by_well(wells, np.ones(len(wells)))
        rates = np.array([problem.rates.get(label, 0.0) for label in problem.wells])
        np.add.at(injected, space.index[entries], (rates / self._counts)[wells])
        self._injected = injected[self._free]

    def at_rest(
        self, cases: list[tuple[np.ndarray, np.ndarray]], tolerance: float
    ) -> list[np.ndarray]:
        """The pressures on all faces at θ = 0, for pairs of given pressures and injections."""
        space, ones, results = self._space, np.ones(self._space.n_cells), []
        self._system.update(self._weigh @ ones)
        for given, injected in cases:
            outward = _fluxes(
                space.offsets, self._index, space.flux, self.hybrid.blocks, ones, given
            )
            right = (injected + np.bincount(space.index, outward[0], space.n_unknowns))[self._free]
            results.append(given.copy())
            if self._problem.cells.comm.allreduce(int(right.any())):
                results[-1][self._free] = self._system.solve(right[:, None], tolerance)[0][:, 0]
        return results

    @cached_property
    def _many(self) -> BatchedCholesky | None:
        order = self._system.order
        if self._pattern is None or order is None or self._problem.cells.comm.size > 1:
            return None
        many = BatchedCholesky(self._pattern, self._weigh, order)
        return many if many.memory <= LANE_BYTES else None

    def fluxes(self, factors: np.ndarray) -> Fluxes | None:
        """For `factors` of shape (cells, samples); None if they must be solved one by one."""
        problem, space, count = self._problem, self._space, factors.shape[1]
        if not fills_lanes(*factors.shape) or not self._system.direct or self._many is None:
            return None
        right = self._boundary @ factors + self._injected[:, None]
        solutions, sound = self._many.solve(factors, right)
        if not sound.all():
            return None
        faces = np.tile(self._given, (count, 1))
        faces[:, self._free] = solutions.T
        entries = np.r_[self._outlet, self._perforations]
        local = space.offsets, self._index, space.flux, self.hybrid.blocks
        outward, energy = _chosen_fluxes(*local, np.ascontiguousarray(factors.T), faces, entries)
        if problem.drop is None:
            outward += self.hybrid.weights[entries] * problem.sources[space.entry_cells[entries]]
        outlet, perforations = np.split(outward, [len(self._outlet)], axis=1)
        of_well = self._wells[:, None] == np.arange(len(problem.wells))
        return Fluxes(
            outlet.sum(axis=1) if problem.drop is None else energy / problem.drop,
            -perforations @ of_well,
            faces[:, space.index[self._perforations]] @ of_well / self._counts,
        )

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        problem, space, hybrid = self._problem, self._space, self.hybrid
        self._system.update(self._weigh @ factor)
        right = self._boundary @ factor + self._injected
        guess = None
        if not self._system.direct and (pressure := start()) is not None:
            total = np.bincount(
                space.index, (factor * pressure)[space.entry_cells], space.n_unknowns
            )
            weight = np.bincount(space.index, factor[space.entry_cells], space.n_unknowns)
            guess = (space.flux * total / weight)[self._free, None]
        faces, iterations, aim = self._given.copy(), 0, tolerance / _HEAD_START
        while True:
            solution, steps = self._system.solve(right[:, None], aim, guess)
            iterations += steps
            faces[self._free] = solution[:, 0]
            outward, energy = _fluxes(
                space.offsets, self._index, space.flux, hybrid.blocks, factor, faces
            )
            if self._system.direct:
                break
            # Behind a tight layer the flow has next to no energy, and the error must have less.
            flow, system = problem.cells.comm.allreduce(np.array([energy, right @ solution[:, 0]]))
            if aim <= _FINEST or aim**2 * system <= (SLACK * tolerance) ** 2 * abs(flow):
                break
            aim = max(min(aim / SLACK, tolerance * math.sqrt(abs(flow) / system)), _FINEST)
            guess = solution
        if problem.drop is None:
            outward += hybrid.weights * problem.sources[space.entry_cells]
        discharge = outward[self._outlet].sum() if problem.drop is None else energy / problem.drop
        return Flow(
            problem.cells.comm.allreduce(float(discharge)),
            iterations,
            lambda: hybrid.average @ faces + problem.sources / (factor * hybrid.pivots),
            lambda: mean_velocity(space, outward),
            lambda: outward,
            problem.sum_by_well(self._wells, -outward[self._perforations]),
            problem.sum_by_well(self._wells, faces[space.index[self._perforations]]) / self._counts,
        )


@njit(cache=True, fastmath={"contract", "reassoc"})
def _fluxes(
    offsets: np.ndarray,
    index: np.ndarray,
    flux: np.ndarray,
    blocks: np.ndarray,
    factor: np.ndarray,
    faces: np.ndarray,
) -> tuple[np.ndarray, float]:
    """−Aλ for each entry, and Σ λᵀAλ.

    A constant pressure drives nothing; taking it out first keeps the digits at high contrast.
    """
    outward, local = np.empty(len(index)), np.empty(len(index))
    energy, at = 0.0, np.uint64(0)
    for c in range(len(factor)):
        start, stop = np.uint64(offsets[c]), np.uint64(offsets[c + 1])
        level = faces[index[start]]
        for e in range(start, stop):
            local[e] = faces[np.uint64(index[e])] - level * flux[np.uint64(index[e])]
        for e in range(start, stop):
            value = 0.0
            for other in range(start, stop):
                value += blocks[at] * local[other]
                at += np.uint64(1)
            outward[e] = -factor[c] * value
            energy -= outward[e] * local[e]
    return outward, energy


@njit(cache=True)
def _chosen_fluxes(
    offsets: np.ndarray,
    index: np.ndarray,
    flux: np.ndarray,
    blocks: np.ndarray,
    factors: np.ndarray,
    faces: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`_fluxes` for each row of `factors` and `faces`, with only these `entries`."""
    chosen, energies = np.empty((len(faces), len(entries))), np.empty(len(faces))
    for s in range(len(faces)):
        outward, energies[s] = _fluxes(offsets, index, flux, blocks, factors[s], faces[s])
        for i, entry in enumerate(entries):
            chosen[s, i] = outward[entry]
    return chosen, energies
