"""Fields on the levels of `coarsened("auto")`: the smoothest modes of the surrounding box.

A level's noise is the noise of the mesh's box in the first few eigenvectors along each axis, which
is white again. So a level has exactly the smooth part of the mesh's field, where coarser cells
would get every mode slightly wrong. The constants here are part of the random model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..hierarchy import Level
from ..hierarchy.local import LocalLevel
from ..mesh.box.grid import Grid
from ..mesh.box.submesh import ravel, unravel
from ..parallel import Comm, large, one_blas_thread
from .axes import axes_of
from .domain import SamplingDomain
from .equation import Equation

_MODES, _SPARE = 4, 100
"""For each cell of a level, and beyond those. Drawing them costs about as much as its flow."""

_POINTS = 1.5
"""Values that stand for half a wave, on their way to the cells of a mesh."""


class Modes:
    """The smoothest eigenvectors of a padded `grid`, at most `most` of them."""

    def __init__(self, grid: Grid, equation: Equation, most: float) -> None:
        self.grid, self._equation, self._axes = grid, equation, axes_of(grid)
        self._orders = [np.argsort(axis.values, kind="stable") for axis in self._axes]
        self._spectra = [
            axis.values[order] * length**2
            for axis, order, length in zip(self._axes, self._orders, equation.lengths, strict=True)
        ]
        # Axes of equal spectra must keep equally many modes, whatever the rounding.
        limits = np.sort(np.concatenate(self._spectra)) * (1 + 1e-6)
        counts = np.array([np.searchsorted(s, limits, side="right") for s in self._spectra])
        fitting = int(np.searchsorted(counts.prod(axis=0, dtype=float), most, side="right"))
        self.shape = tuple(counts[:, max(fitting - 1, 0)].clip(1).tolist())

    @cached_property
    def filter(self) -> np.ndarray:
        """The standard deviation of each mode, x fastest."""
        kept = [s[:m] for s, m in zip(self._spectra, self.shape, strict=True)]
        spectrum = np.asarray(sum(np.ix_(*kept[::-1]), 1.0)).ravel()
        return self._equation.scale * spectrum**-self._equation.power

    @cached_property
    def vectors(self) -> list[np.ndarray]:
        """For each axis, (cells, modes), orthonormal in the integral over the axis."""
        result = []
        for a, (axis, m) in enumerate(zip(self._axes, self.shape, strict=True)):
            widths = np.diff(self.grid.edges[a])
            units = np.zeros((m, len(widths)))
            units[np.arange(m), self._orders[a][:m]] = 1
            vectors = axis.backward(units, 1, slice(None)).T
            # An eigenvector's sign depends on the processor, and a seed's field must not.
            signs = np.where(np.sin(np.arange(1.0, len(widths) + 1) ** 2) @ vectors < 0, -1, 1)
            result.append(vectors * signs / np.sqrt(widths @ vectors**2))
        return result

    def over_blocks(self, blocks: Grid) -> list[np.ndarray]:
        """For each axis, the modes' averages over the intervals of a coarser grid's domain."""
        result = []
        for fine, coarse, vectors in zip(
            self.grid.edges, blocks.inner_edges, self.vectors, strict=True
        ):
            marks = np.searchsorted((fine[:-1] + fine[1:]) / 2, coarse)
            sums = np.add.reduceat((vectors.T * np.diff(fine)).T[: marks[-1]], marks[:-1])
            result.append(sums / np.diff(fine[marks])[:, None])
        return result

    def at_points(self, points: np.ndarray) -> tuple[list[np.ndarray], csr_array]:
        """For each axis the modes at some nodes, and the interpolation from all nodes to `points`.

        The nodal values are fitted by least squares, so interpolating does not flatten the waves.
        """
        tables, columns, stride = [], np.zeros((len(points), 1), int), 1
        weights = np.ones(columns.shape)
        for a, (x, vectors) in enumerate(zip(points.T, self.vectors, strict=True)):
            edges = self.grid.inner_edges[a]
            centers, vectors = (edges[:-1] + edges[1:]) / 2, vectors[slice(*self.grid.inner[a])]
            waves = np.count_nonzero(np.diff(vectors[:, -1] > 1e-9 * np.abs(vectors).max()))
            count = min(math.ceil(_POINTS * waves) + 3, len(centers))
            nodes = centers[np.linspace(0, len(centers) - 1, count).round().astype(int)]
            index, shares = _linear(nodes, centers)
            hats = np.zeros((len(centers), count))
            np.add.at(hats, (np.arange(len(centers))[:, None], index), shares)
            weighted = hats.T * np.diff(edges)
            tables.append(np.linalg.solve(weighted @ hats, weighted @ vectors))
            index, shares = _linear(nodes, x)
            columns = np.hstack([columns + stride * index[:, [end]] for end in (0, 1)])
            weights = np.hstack([weights * shares[:, [end]] for end in (0, 1)])
            stride *= count
        data = np.ravel(weights), columns.ravel(), np.arange(len(points) + 1) * columns.shape[1]
        return tables, csr_array(data, shape=(len(points), stride))


def _linear(nodes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) the nodes on both sides of each x, and their weights."""
    left = np.searchsorted(nodes[1:-1], x)
    right = np.minimum(left + 1, len(nodes) - 1)
    t = (x - nodes[left]) / np.where(right > left, nodes[right] - nodes[left], np.inf)
    return np.column_stack([left, right]), np.column_stack([1 - t, t])


def modes_of(cells: LocalLevel, grid: Grid, equation: Equation) -> Modes:
    return Modes(grid, equation, _MODES * cells.n_cells + _SPARE)


class BoxAboveModes(SamplingDomain):
    """The last box that is sampled in full. The noise beneath it is that of `coarser`."""

    def __init__(self, cells: LocalLevel, coarser: ModalDomain) -> None:
        super().__init__(cells)
        self._coarser = coarser

    @cached_property
    def _analysis(self) -> list[np.ndarray]:
        """For each axis, from the cells to the modes."""
        modes = self._coarser.modes
        axes = zip(modes.vectors, modes.grid.edges, strict=True)
        return [vectors.T * np.sqrt(np.diff(edges)) for vectors, edges in axes]

    def coarsen(self, noise: np.ndarray) -> np.ndarray:
        return self._coarser.own(from_block(self._analysis, self, noise))


class ModalDomain(SamplingDomain):
    """Modes in the place of cells. Each rank has a range of them.

    `coarser` has the modes one level down, which are among these.
    """

    def __init__(self, cells: LocalLevel, modes: Modes, coarser: ModalDomain | None) -> None:
        super().__init__(cells)
        self.modes, self._coarser = modes, coarser
        self.total, self.grid = math.prod(modes.shape), None
        rank, size = self.comm.rank, self.comm.size
        self._range = slice(self.total * rank // size, self.total * (rank + 1) // size)

    @property
    def ids(self) -> np.ndarray:
        return np.arange(self._range.start, self._range.stop)

    @property
    def volumes(self) -> np.ndarray:
        return np.ones(self.size)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """This rank's columns."""
        return rows[..., self._range]

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """The reverse of `own`. Collective."""
        return rows if self.comm.size == 1 else np.hstack(large(self.comm).allgather(rows))

    def coarsen(self, noise: np.ndarray) -> np.ndarray:
        assert self._coarser is not None
        kept = unravel(self._coarser.ids, self._coarser.modes.shape)
        return self.whole(noise)[:, ravel(kept, self.modes.shape)]


class ModalFilter:
    """A `FieldSolver`. Its fields are the modes' amplitudes."""

    name = "the smoothest modes"

    def __init__(self, support: ModalDomain) -> None:
        self._filter = support.own(support.modes.filter)

    def solve(self, noise: np.ndarray, start: object = None) -> tuple[np.ndarray, None]:
        noise *= self._filter
        return noise, None


class Synthesis:
    """From the modes' amplitudes to a level: `tables` along the axes, then `averages` if any."""

    def __init__(
        self, support: ModalDomain, tables: list[np.ndarray], averages: csr_array | None
    ) -> None:
        self._support, self._tables, self._averages = support, tables, averages
        self._comm: Comm = support.comm

    @classmethod
    def on_blocks(cls, level: Level, support: ModalDomain, blocks: Grid) -> Synthesis:
        """For a level that is the domain of `blocks`, which coarsens the modes' own grid."""
        picking = None
        if level.comm.size > 1:
            data = np.ones(level.size), level.positions, np.arange(level.size + 1)
            picking = csr_array(data, shape=(level.size, level.n_cells))
        return cls(support, support.modes.over_blocks(blocks), picking)

    @classmethod
    def on_cells(
        cls, level: Level, support: ModalDomain, base: Level, centers: np.ndarray
    ) -> Synthesis:
        """For any level. `centers` are those of the finer level `base`, in the box's frame."""
        tables, interpolation = support.modes.at_points(centers)
        owners, each = np.arange(base.size), base
        while each.depth > level.depth:
            owners, each = each.parents[owners], each.coarser
        shares = base.volumes / level.volumes[owners], (owners, np.arange(base.size))
        return cls(
            support, tables, csr_array(shares, shape=(level.size, base.size)) @ interpolation
        )

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        values = _separable(self._tables, self._support.whole(fields))
        return values if self._averages is None else (self._averages @ values.T).T

    def transpose(self, fields: np.ndarray) -> np.ndarray:
        values = fields if self._averages is None else fields @ self._averages
        amplitudes = _separable([table.T for table in self._tables], values)
        return self._support.own(self._comm.allreduce(amplitudes))


def from_block(matrices: list[np.ndarray], box: SamplingDomain, rows: np.ndarray) -> np.ndarray:
    """Apply a matrix along each axis of `box`, of which `rows` hold this rank's block.

    All ranks get the whole result.
    """
    if box.comm.size == 1:
        return _separable(matrices, rows)
    result = np.zeros((len(rows), math.prod(map(len, matrices))))
    if box.size:
        ends = unravel(box.ids[[0, -1]], [matrix.shape[1] for matrix in matrices])
        blocks = [m[:, low : high + 1] for m, (low, high) in zip(matrices, ends, strict=True)]
        result = _separable(blocks, rows)
    return box.comm.allreduce(result)


@one_blas_thread()
def _separable(matrices: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Apply a matrix along each axis, x first, to every row, which holds a grid x fastest."""
    count, done = len(rows), len(matrices[0])
    array = rows.reshape(-1, matrices[0].shape[1]) @ matrices[0].T
    for matrix in matrices[1:]:
        array = matrix @ array.reshape(-1, matrix.shape[1], done)
        done *= len(matrix)
    return array.reshape(count, done)
