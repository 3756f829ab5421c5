"""Flow as in the paper: MINRES on the mixed system, with BoomerAMG on its Schur complement."""

from __future__ import annotations

import numpy as np

from ..fem.hybrid import assemble
from ..solvers import petsc
from ..solvers.distributed import Assembly, Unknowns
from ..solvers.hypre import SaddlePoint
from .problem import Flow, Guess, Problem, mean_velocity


class SaddleFlow:
    """[M Bᵀ; B 0] (u, −p) = (−given pressures, sources), without the unknowns on walls."""

    name = SaddlePoint.name

    def __init__(self, problem: Problem) -> None:
        cells, comm = problem.cells, problem.cells.comm
        dimension = cells.stack.distribution.dimension
        petsc.require_indices(comm, (dimension + 1) * cells.n_cells)
        self._problem = problem
        self._space = space = problem.space
        fixed, given = problem.boundary(space)
        self._kept = kept = fixed | ~space.closed
        self._outlet = problem.outlet_entries(space)
        self._perforations, self._wells = problem.well_entries(space)
        self._fluxes = fluxes = Unknowns(comm, space.keys[kept])
        mass, self._weigh = assemble(space, space.mass(), kept, signed=True)
        self._assembly = Assembly(mass, fluxes, fluxes)
        divergence = fluxes.with_global_columns(space.divergence()[:, kept])
        self._solver = SaddlePoint(comm, self._assembly.matrix, divergence, dimension)
        pushed = -np.bincount(space.index, space.signs, space.n_unknowns) * given
        self._right = np.r_[fluxes.sum(pushed[kept]), problem.sources]

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        problem, space = self._problem, self._space
        self._solver.update(self._assembly.values(self._weigh @ (1 / factor)))
        u, p, energy, iterations = self._solver.flow(self._right, tolerance)
        flux = np.zeros(space.n_unknowns)
        flux[self._kept] = self._fluxes.spread(u)
        outward = space.signs * flux[space.index]
        discharge = outward[self._outlet].sum() if problem.drop is None else energy / problem.drop
        return Flow(
            problem.cells.comm.allreduce(float(discharge)),
            iterations,
            lambda: -p,
            lambda: mean_velocity(space, outward),
            lambda: outward,
            problem.sum_by_well(self._wells, -outward[self._perforations]),
            np.array([problem.pressures[label] for label in problem.wells]),
        )
