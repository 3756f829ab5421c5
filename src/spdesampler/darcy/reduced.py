"""Flow on the levels of `coarsened("auto")`: the flow at θ = 0, with a smooth correction.

The pressure on the faces of the mesh is sought as

    λ = lift + Σ yᵢ · envelope · hatᵢ + Σ yⱼ · shapeⱼ,

with the hat functions of a lattice, and the other functions from `Background`. Galerkin's method
gives a small system whose matrix is linear in the level's values of exp(θ). A flux is exact for a
uniform θ, and its derivative is exact there too, whatever the permeability, the wells and the
faults are. Only the terms of second order in θ depend on the lattice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array

from ..errors import ConvergenceError
from ..fem import hats
from ..hierarchy.lattice import Lattice
from ..hierarchy.local import LocalLevel
from ..mesh.box.submesh import unravel
from ..parallel import large
from ..solvers.analysis import lattice_order
from ..solvers.batched import BatchedCholesky
from ..solvers.cholesky import Cholesky
from .background import Background
from .problem import LANE_BYTES, Flow, FlowSolver, Fluxes, Guess, Problem, fills_lanes

_SHIFT = 1e-10
"""Added to the diagonal, in proportion. Hats that barely reach the mesh depend on each other."""

_AFFORDABLE = 3e3, 1.5e7
"""Operations of a factorization that are in keeping with a level: for each cell, or in all."""


class ReducedFlow:
    """A `FlowSolver`. Ranks that share a sample all solve the whole of the small system.

    `conservative` builds the solver that gives fluxes through the level's faces, if any are wanted.
    """

    def __init__(
        self, problem: Problem, background: Background, conservative: Callable[[], FlowSolver]
    ) -> None:
        self._problem, self._background = problem, background
        self._conservative = cache(conservative)
        self._comm = comm = problem.cells.comm
        depth, lattice, boxes = _lattice(problem)
        owners = problem.spaces.ancestors(background.problem.cells, problem.cells)
        energies, self._integrals = background.project(owners, depth, boxes)
        volumes, pivots = background.space.volumes, background.hybrid.pivots
        self._volumes = np.bincount(owners, volumes, len(boxes))
        bulge = volumes * background.problem.sources / pivots
        self._bulge = np.bincount(owners, bulge, len(boxes))

        vertices = [n + 1 for n in lattice.shape]
        further = math.prod(vertices) + np.arange(background.shapes)
        names = np.hstack([hats.vertices(lattice, boxes), np.tile(further, (len(boxes), 1))])
        pieces = large(comm).allgather((names, energies))
        first = sum(len(piece[0]) for piece in pieces[: comm.rank])
        names, energies = (np.concatenate(each) for each in zip(*pieces, strict=True))

        # Each cell's functions get the numbers of their unknowns, or n if they vanish in it.
        t = names.shape[1]
        present = np.einsum("cii->ci", energies[:, :t, :t]) > 0
        used = np.unique(names[present])
        self._n = n = len(used)
        self._numbers = np.searchsorted(used, names[first : first + len(boxes)])
        known = np.append(used, -1)[self._numbers] == names[first : first + len(boxes)]
        self._numbers[~known] = n
        self._shapes = np.where(np.isin(further, used), np.searchsorted(used, further), n)
        numbers = np.where(present, np.searchsorted(used, names), n)
        corners = used[used < math.prod(vertices)]
        order = lattice_order(2 * np.column_stack(unravel(corners, vertices)))
        self._order = np.r_[order, np.arange(len(corners), n)]
        self._pattern, self._weigh = _assemble(numbers, energies[:, :t, :t], n)
        self._one = Cholesky(self._pattern, self._order)
        self.name = f"the flow at θ = 0, corrected by {n:,} unknowns, Cholesky"

        def by_cell(products: np.ndarray) -> csr_array:
            data = products[present], (numbers[present], np.nonzero(present)[0])
            return csr_array(data, shape=(n, len(numbers)))

        # The lift and the gauges are orthogonal to every correction at θ = 0. Hats that jump at a
        # fault, or where a cell juts out of its box, miss that slightly, which is made up for here.
        self._couplings = []
        for products in energies[:, :t, t:].transpose(2, 0, 1):
            rest = self._solve_one(np.ones(len(numbers)), by_cell(products).sum(axis=1))
            rest = np.einsum("cij,cj->ci", energies[:, :t, :t], np.append(rest, 0)[numbers])
            self._couplings.append(by_cell(products - rest))
        self._direct = np.ascontiguousarray(energies[:, t, t:].T)
        # Likewise, the load is the one that gives the sources' own pressure at θ = 0.
        raised = energies[:, :t, t - background.shapes] * background.driven
        self._load = by_cell(raised).sum(axis=1)
        self._received = background.received

    @cached_property
    def _many(self) -> BatchedCholesky:
        return BatchedCholesky(self._pattern, self._weigh, self._order)

    def _solve_one(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        try:
            self._one.update(self._weigh @ factor)
        except ConvergenceError:
            # Hats that depend on others to rounding add nothing, and this solver leaves them out.
            return self._many.solve(factor[:, None], right[:, None])[0][:, 0]
        return self._one.solve(right[:, None])[0][:, 0]

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        whole = self._everywhere(factor[:, None])
        pushed = self._couplings[0] @ whole
        y = self._solve_one(whole[:, 0], self._load - pushed[:, 0])
        discharge, rates, pressures = self._fluxes(whole, pushed, y[:, None])

        def integrals() -> np.ndarray:
            local = np.column_stack([np.append(y, 0)[self._numbers], np.ones(len(factor))])
            return np.einsum("cai,ci->ca", self._integrals, local)

        return Flow(
            float(discharge[0]),
            0,
            lambda: (integrals()[:, 0] + self._bulge / factor) / self._volumes,
            lambda: integrals()[:, 1:] * (factor / self._volumes)[:, None],
            lambda: self._conservative().solve(factor, tolerance, start).outward(),
            rates[0],
            pressures[0],
        )

    def fluxes(self, factors: np.ndarray) -> Fluxes | None:
        """For `factors` of shape (cells, samples); None if they must be solved one by one."""
        whole = self._everywhere(factors)
        if not fills_lanes(*whole.shape) or self._many.memory > LANE_BYTES:
            return None
        pushed = self._couplings[0] @ whole
        return self._fluxes(whole, pushed, self._many.solve(whole, self._load[:, None] - pushed)[0])

    def _everywhere(self, factors: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return factors
        return np.concatenate(large(self._comm).allgather(factors))

    def _fluxes(self, factors: np.ndarray, pushed: np.ndarray, y: np.ndarray) -> Fluxes:
        problem, background, count = self._problem, self._background, factors.shape[1]
        couplings = [pushed, *(each @ factors for each in self._couplings[1:])]
        energies = self._direct @ factors + [np.einsum("is,is->s", y, each) for each in couplings]
        leaving = self._received[1:, None] - energies[1:]
        if problem.drop is not None:
            discharge = energies[0] / problem.drop
        else:
            discharge = leaving[0] if background.gauges_outlet else np.zeros(count)
        if not problem.wells:
            return Fluxes(discharge, np.empty((count, 0)), np.empty((count, 0)))
        rates = np.tile([problem.rates.get(label, 0.0) for label in problem.wells], (count, 1))
        rates[:, background.gauged_wells] = -leaving[int(background.gauges_outlet) :].T
        shapes = np.vstack([y, np.zeros(count)])[self._shapes]
        values = background.in_wells[:, : len(shapes) + 1]
        return Fluxes(discharge, rates, (values[:, :-1] @ shapes).T + values[:, -1])


def _lattice(problem: Problem) -> tuple[int, Lattice, np.ndarray]:
    """The finest lattice that suits the level's size, after its depth, and each cell's box."""
    cells: LocalLevel = problem.cells
    distribution, places = cells.stack.distribution, problem.spaces.owners(cells)
    most = max(_AFFORDABLE[0] * cells.n_cells, _AFFORDABLE[1])
    while True:
        lattice = distribution.lattice(cells.depth)
        # Nested dissection; a lattice that the mesh does not fill has smaller separators.
        *across, along = np.sort(lattice.shape) + 1.0
        filled = min(cells.n_cells / math.prod(lattice.shape), 1)
        if (
            cells.depth == distribution.lowest
            or 10 * (filled * np.prod(across)) ** 2 * along <= most
        ):
            return cells.depth, lattice, lattice.boxes[cells.ids[places]]
        cells, places = cells.coarser, cells.parents[places]


def _assemble(numbers: np.ndarray, local: np.ndarray, n: int) -> tuple[csr_array, csr_array]:
    """The pattern of the sum of local matrices, and the map from their factors to its values."""
    local = (local + local.transpose(0, 2, 1)) / 2 * (1 + _SHIFT * np.eye(local.shape[1]))
    cells, i, j = np.nonzero((numbers < n)[:, :, None] & (numbers < n)[:, None])
    keys, place = np.unique(numbers[cells, i] * n + numbers[cells, j], return_inverse=True)
    weigh = csr_array((local[cells, i, j], (place, cells)), shape=(len(keys), len(local)))
    starts = np.searchsorted(keys, np.arange(n + 1) * n)
    return csr_array((np.ones(len(keys)), keys % max(n, 1), starts), shape=(n, n)), weigh
