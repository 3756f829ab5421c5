"""The flow at θ = 0, from which the cheap levels are derived."""

from __future__ import annotations

import numpy as np
from numba import njit

from ..fem import hats
from ..hierarchy.lattice import Lattice
from ..mesh import Mesh
from .hybridized import HybridizedFlow
from .problem import Problem

_TOLERANCE = 1e-8
"""Of these solves. Groups of ranks use different solvers, but must define the same levels."""


class Background:
    """Pressures on the faces of a level of mesh cells. Building it is collective.

    `functions` has a row for each entry, and these columns:

    - `shapes` that vanish wherever the pressure is given: the pressure that the sources raise,
      and for each well at a fixed rate, 1 in the well and 0 elsewhere;
    - the *lift*: the pressure that the given pressures cause;
    - a *gauge* for each flux that is measured: the pressure for 1 at the outlet or in that well,
      and 0 at all other given pressures. Testing a flow with it gives the flux there, with an
      error that is the product of the flow's and its own.

    If the medium is `rough`, the hats are bent to it.
    """

    def __init__(self, problem: Problem, solver: HybridizedFlow, mesh: Mesh, rough: bool) -> None:
        self.problem, self.hybrid = problem, solver.hybrid
        self.space = space = problem.space
        comm, cells = problem.cells.comm, space.entry_cells
        entries, wells = problem.well_entries(space)
        counts = problem.sum_by_well(wells, np.ones(len(wells)))
        rates = np.array([problem.rates.get(label, 0.0) for label in problem.wells])
        load = self.hybrid.weights * problem.sources[cells]
        load[entries] += (rates / counts)[wells]

        def on(labels: tuple[int, ...]) -> np.ndarray:
            return np.isin(space.labels, labels).astype(float)

        def raised_by(load: np.ndarray) -> np.ndarray:
            return np.bincount(space.index, load, space.n_unknowns)

        nothing = np.zeros(space.n_unknowns)
        # Sources in proportion to the permeability raise a pressure that is smooth at any contrast.
        sizes = self.hybrid.pivots * space.volumes ** (2 / mesh.dimension)
        cases = [(nothing, raised_by(self.hybrid.weights * sizes[cells]))]
        self.driven = driven = comm.allreduce(int(load.any())) > 0
        cases += [(nothing, raised_by(load))] * driven
        cases.append((problem.boundary(space)[1], nothing))
        self.gauges_outlet = problem.drop is None and bool(problem.outlet)
        self.gauged_wells = [j for j, w in enumerate(problem.wells) if w not in problem.rates]
        cases += [(on(problem.outlet), nothing)] * self.gauges_outlet
        cases += [(on((problem.wells[j],)), nothing) for j in self.gauged_wells]
        envelope, *solved = solver.at_rest(cases, _TOLERANCE)
        solved[driven:driven] = [on((label,)) for label in problem.rates]
        self.shapes = driven + len(problem.rates)
        self.functions = np.column_stack(solved)[space.index]
        self.received = comm.allreduce(load @ self.functions[:, self.shapes :])
        """What the sources and the wells put in, tested with the lift and each gauge."""

        perforated = np.isin(space.labels, problem.wells)[space.index]
        self.envelope = np.where(perforated, 0, envelope[space.index])
        """It falls to 0 towards the given pressures, logarithmically at a well. So do its products
        with smooth functions, whatever the outline is."""
        self.in_wells = np.column_stack(
            [problem.sum_by_well(wells, f[entries]) / counts for f in self.functions.T]
        )
        """(wells, columns) the functions' values there."""
        part = problem.cells.part
        lattice = problem.cells.stack.distribution.lattice(problem.cells.depth - 1)
        wet = np.repeat(problem.spaces.covered(problem.cells), np.diff(part.faces.offsets))
        self._points = np.zeros((len(cells), mesh.dimension))
        self._points[~perforated] = lattice.face_points(mesh, part)[wet]
        centers = np.add.reduceat(self._points, space.offsets[:-1]) if len(cells) else self._points
        sides = np.bincount(cells[~perforated], minlength=space.n_cells)
        self._points[perforated] = (centers / sides[:, None])[cells[perforated]]

        self._rough = rough
        self._last: tuple[int, np.ndarray] | None = None

    def _hats(self, depth: int, lattice: Lattice, boxes: np.ndarray) -> np.ndarray:
        """For each cell's box. Two levels in a row often have the same lattice."""
        if self._last is None or self._last[0] != depth:
            space, cells = self.space, self.space.entry_cells
            values = hats.multilinear(lattice, boxes[cells], self._points)
            if self._rough:
                names = hats.vertices(lattice, boxes)[cells]
                free = ~np.isin(space.labels, self.problem.wells)
                hats.bend(values, names, free, self.hybrid, self.problem.cells.comm)
            self._last = depth, values * self.envelope[:, None]
        return self._last[1]

    def project(self, owners: np.ndarray, depth: int, boxes: np.ndarray) -> list[np.ndarray]:
        """Sum over groups of cells, for the hats of each group's box and for `functions`.

        `owners` has each cell's group, and `boxes` (groups, d) are in the lattice of `depth`. With
        c = 2^d + columns, of which t reach up to the lift, the results are the energy products
        (groups, t, c), and the integrals of the pressure and of the velocity (groups, 1 + d, t).
        Collective.
        """
        space, hybrid, d = self.space, self.hybrid, boxes.shape[1]
        lattice = self.problem.cells.stack.distribution.lattice(depth)
        trial, width = 2**d + self.shapes + 1, 2**d + self.functions.shape[1]
        sums = [np.zeros((len(boxes), *s)) for s in ((trial, width), (1 + d, trial))]
        means = hybrid.weights * space.volumes[space.entry_cells]
        local = space.offsets.astype(np.int64), hybrid.blocks, means
        given = self._hats(depth, lattice, boxes[owners]), self.functions
        _project(*local, *given, np.ascontiguousarray(space.moments()), owners, *sums)
        return sums


@njit(cache=True, fastmath={"contract"})
def _project(
    offsets: np.ndarray,
    blocks: np.ndarray,
    means: np.ndarray,
    hats: np.ndarray,
    functions: np.ndarray,
    moments: np.ndarray,
    owners: np.ndarray,
    energies: np.ndarray,
    integrals: np.ndarray,
) -> None:
    d, (trial, width), most, at = moments.shape[1], energies.shape[1:], 1, 0
    for c in range(len(owners)):
        most = max(most, offsets[c + 1] - offsets[c])
    values, pushed = np.empty((most, width)), np.empty(width)
    for c, group in enumerate(owners):
        start, n = offsets[c], offsets[c + 1] - offsets[c]
        for i in range(n):
            for j in range(1 << d):
                values[i, j] = hats[start + i, j]
            for j in range(1 << d, width):
                values[i, j] = functions[start + i, j - (1 << d)]
            for j in range(trial):
                integrals[group, 0, j] += means[start + i] * values[i, j]
        # A constant pressure drives nothing; taking it out first keeps the digits.
        for i in range(n - 1, -1, -1):
            for j in range(width):
                values[i, j] -= values[0, j]
        for i in range(n):
            for j in range(width):
                pushed[j] = 0.0
            for other in range(1, n):
                for j in range(width):
                    pushed[j] += blocks[at + i * n + other] * values[other, j]
            for p in range(trial):
                for j in range(width):
                    energies[group, p, j] += values[i, p] * pushed[j]
                for a in range(d):
                    integrals[group, 1 + a, p] -= moments[start + i, a] * pushed[p]
        at += n * n
