"""The factors that give each cell the variance that was asked for.

Walls, barriers and a curved metric all change the variance of the SPDE's solution. It is the
diagonal of (1 + L)^(−α), a sum of a few resolvents, whose diagonals a Cholesky factor gives
exactly. The factors are smooth, so a large level takes those of a coarser one. The constants here
are part of the random model.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..errors import ConvergenceError
from ..fem.hybrid import Hybrid, face_lattice
from ..fem.space import FluxSpace
from ..hierarchy.distribution import GridDistribution
from ..hierarchy.local import LocalLevel
from ..mesh.box.grid import Grid
from ..mesh.box.submesh import GridSubmesh
from ..parallel import SERIAL, SOLVING, large, require_memory, together
from ..solvers.analysis import lattice_order
from ..solvers.inverse import SelectedInverse
from .equation import Equation
from .medium import Medium
from .metric import MetricSpaces
from .padding import coarser_with_padding
from .resolvents import face_matrix

_SMALL = {2: 2**16, 3: 2**14}
_LARGE = {2: 2**21, 3: 2**17}
"""Up to the first count of cells, a level's variances are computed. Beyond the second, never if a
coarser level can stand in."""

_RESOLVING = {False: 0.35, True: 0.1}
"""The widest cells, in correlation lengths, whose factors serve a finer level: without walls, and
with walls or barriers, beside which the factors are steep."""

_TOLERANCE = 1e-3


class _Table(NamedTuple):
    """The factors of all cells of a level."""

    depth: int
    grid: Grid | None
    factors: np.ndarray


class Normalization:
    """`walled` says that the cells have barriers or end at the domain, and `partial` that only
    those of the domain are solved on."""

    def __init__(
        self, medium: Medium, spaces: MetricSpaces, equation: Equation, walled: bool, partial: bool
    ) -> None:
        self._medium, self._spaces, self._equation = medium, spaces, equation
        self._walled, self._partial = walled, partial
        self._tables: dict[tuple[int, int], _Table] = {}

    def __call__(self, cells: LocalLevel) -> np.ndarray:
        """A factor for each of this rank's cells that are solved on. Collective."""
        comm, table = cells.comm, None
        with together(comm):
            if comm.rank == 0:
                table = self._table(cells.stack.distribution.stack(SERIAL)[cells.depth])
        table, part = large(comm).bcast(table), cells.part
        if table is None:
            return np.ones(cells.size)
        if table.grid is None or not isinstance(part, GridSubmesh):
            steps = self._medium.mesh.cell_dimension * (cells.depth - table.depth)
            factors = table.factors[part.ids >> steps]
        elif self._walled or len(table.factors) == cells.n_total:
            factors = table.factors[part.ids_in(table.grid)]
        else:
            factors = _interpolated(table.grid, table.factors, part.centers)
        return np.asarray(factors[part.inside] if self._partial else factors)

    def _table(self, cells: LocalLevel) -> _Table | None:
        if (source := self._source(cells)) is None:
            return None
        key = source.depth, source.n_total
        if key not in self._tables:
            space = self._spaces.at(source)
            with SOLVING:
                found = variances(space, self._equation, face_lattice(source, space))
            factors = np.ones(source.n_total)
            wanted = self._medium.covariance.constant_variance * self._spaces.targets(source)
            factors[source.inside if self._partial else slice(None)] = np.sqrt(wanted / found)
            self._tables[key] = _Table(source.depth, source.grid, factors)
        return self._tables[key]

    def _source(self, cells: LocalLevel) -> LocalLevel | None:
        """The cells whose factors serve these. None leaves the variance to the metric alone."""
        mesh = self._medium.mesh
        d, width = mesh.cell_dimension, np.quantile(self._medium.cloud.widths[:, 1], 0.9)
        while cells.n_total > _SMALL[d]:
            if cells.depth > 0:
                coarser = cells.coarser
            elif cells.grid is not None and not self._walled:
                grid = coarser_with_padding(cells.grid, Grid(cells.grid.inner_edges).coarsened(2))
                coarser = GridDistribution([grid]).stack(SERIAL)[0]
            else:
                break
            if width * (mesh.n_cells / coarser.n_cells) ** (1 / d) > _RESOLVING[self._walled]:
                if cells.n_total <= _LARGE[d]:
                    break
                if not self._walled:
                    return None
            cells = coarser
        return cells


def _interpolated(grid: Grid, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    places = [
        np.interp(x, (edges[:-1] + edges[1:]) / 2, np.arange(len(edges) - 1))
        for edges, x in zip(grid.edges, points.T, strict=True)
    ]
    table = values.reshape(grid.shape, order="F")
    return np.asarray(map_coordinates(table, places, order=1, mode="nearest"))


def variances(space: FluxSpace, equation: Equation, lattice: np.ndarray | None) -> np.ndarray:
    """The variance of the SPDE's solution in each cell of a space that one rank holds whole."""
    local = (Hybrid(space).pivots / space.volumes).max()
    largest = 10.0 ** math.ceil(math.log10(2 + local))
    inverse, total = None, np.zeros(space.n_cells)
    for shift, weight in zip(
        *_resolvents(2 * equation.power, equation.lengths.size, largest), strict=True
    ):
        hybrid, matrix = face_matrix(space, shift, every_entry=True)
        if inverse is None:
            order = None if lattice is None else lattice_order(lattice.astype(np.int64))
            inverse = SelectedInverse(matrix, order)
            require_memory(
                2.0 * inverse.memory,
                f"Finding the variances of {space.n_cells:,} cells",
                "Give a coarser mesh, and refine it with Hierarchy.refine.",
            )
        half = csr_array((inverse.lower(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        half = 2 * half - diags_array(half.diagonal())
        forms = (hybrid.average @ half).multiply(hybrid.average).sum(axis=1)
        total += weight * (forms + 1 / hybrid.pivots)
    if not (total > 0).all():
        raise ConvergenceError(
            "The variances of this field are lost to rounding, since some cells are tiny or flat "
            "beside the correlation length. Check the units of the length, or mesh again."
        )
    return equation.scale**2 * total


@functools.cache
def _resolvents(alpha: float, d: int, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest shifts s, and weights w, with (1 + y)^(−α) ≈ Σ w / (s + y) up to `largest`.

    The error counts as much as the modes that there are near y in d dimensions.
    """
    y = np.r_[0, np.geomspace(0.01 / alpha, largest, 150)]
    density = (1 + alpha * y) ** (d / 2)
    wanted, best = (1 + y) ** -alpha * density, (np.inf, y, y)
    for count in range(2, 17):
        for lowest, ratio in itertools.product(
            (0.99, 0.9, 0.7, 0.5, 0.3, 0.1), (1.02, 1.1, 1.25, 1.5, 2, 3, 5, 8)
        ):
            shifts = lowest * ratio ** np.arange(count)
            basis = density[:, None] / (shifts + y[:, None])
            norms = np.linalg.norm(basis, axis=0)
            weights = np.linalg.lstsq(basis / norms, wanted)[0] / norms
            misses = np.abs(basis @ weights - wanted)
            # Large weights would multiply the factorizations' rounding.
            error = misses.sum() / wanted.sum() + 1e-10 * np.abs(weights / shifts).sum()
            if error < best[0]:
                best = error, shifts, weights
        if best[0] <= _TOLERANCE:
            break
    return best[1:]
