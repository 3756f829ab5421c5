"""Cells of a tensor grid, with their geometry in closed form.

A cell's entries are its low and high face along x, then y, then z. Faces point along their axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..submesh import HEXAHEDRON, QUADRILATERAL, Faces, Incidence, as_tensors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .grid import Grid

_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def ravel(index: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Numbers, x fastest, of the places `index` (one array per axis; they may broadcast)."""
    number = index[-1].astype(np.int64)
    for axis in range(len(shape) - 2, -1, -1):
        number = number * shape[axis] + index[axis]
    return number.ravel()


def unravel(numbers: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    """The inverse of `ravel`."""
    return list(np.unravel_index(numbers, tuple(shape), order="F"))


class GridSubmesh:
    """A `Submesh` of a grid: the cells `ids`, or else a `block` of (start, stop) per axis.

    `coarser` is the part that this one subdivides, and `root` the grid that `roots` refers to.
    """

    tile_owners = None

    def __init__(
        self,
        grid: Grid,
        block: Sequence[tuple[int, int]] | None = None,
        ids: np.ndarray | None = None,
        coarser: GridSubmesh | None = None,
        root: Grid | None = None,
    ) -> None:
        self.grid = grid
        self.block = tuple(block or [(0, n) for n in grid.shape])
        self.size = math.prod(b - a for a, b in self.block) if ids is None else len(ids)
        self._ids = ids
        self._coarser = coarser
        self._root = root or grid

    def _index(self) -> list[np.ndarray]:
        """Each cell's place along each axis; for a block, as arrays that broadcast."""
        if self._ids is not None:
            return unravel(self._ids, self.grid.shape)
        return list(np.ix_(*[np.arange(a, b) for a, b in self.block[::-1]]))[::-1]

    def _columns(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """(n, d): for each axis, the entry of its table at each cell's place."""
        values = [table[i] for table, i in zip(tables, self._index(), strict=True)]
        return np.stack(np.broadcast_arrays(*values), axis=-1).reshape(self.size, len(tables))

    def _places(self) -> np.ndarray:
        return self._columns([np.arange(n) for n in self.grid.shape])

    def ids_in(self, grid: Grid) -> np.ndarray:
        """The cell that each lies in, of a coarser grid that this one subdivides."""
        index = [
            (np.searchsorted(coarse, (fine[:-1] + fine[1:]) / 2) - 1)[i]
            for coarse, fine, i in zip(grid.edges, self.grid.edges, self._index(), strict=True)
        ]
        return ravel(index, grid.shape)

    @cached_property
    def ids(self) -> np.ndarray:
        return ravel(self._index(), self.grid.shape)

    @property
    def roots(self) -> np.ndarray:
        return self.ids_in(self._root)

    @cached_property
    def parents(self) -> np.ndarray:
        assert self._coarser is not None
        grid = self._coarser.grid
        numbers = self.ids_in(grid)
        if self._coarser.size == grid.n_total:
            return numbers
        return np.searchsorted(self._coarser.ids, numbers)

    @cached_property
    def inside(self) -> np.ndarray:
        tables = [
            (np.arange(n) >= low) & (np.arange(n) < high)
            for n, (low, high) in zip(self.grid.shape, self.grid.inner, strict=True)
        ]
        return np.asarray(self._columns(tables).all(axis=1))

    @property
    def positions(self) -> np.ndarray:
        """For the cells of the domain, their numbers among the cells of the domain."""
        index = [i - low for i, (low, _) in zip(self._index(), self.grid.inner, strict=True)]
        return ravel(index, self.grid.inner_shape)[self.inside]

    @cached_property
    def centers(self) -> np.ndarray:
        return self._columns([(e[:-1] + e[1:]) / 2 for e in self.grid.edges])

    @property
    def kinds(self) -> np.ndarray:
        return np.full(
            self.size, QUADRILATERAL if self.grid.dimension == 2 else HEXAHEDRON, np.uint8
        )

    @property
    def widths(self) -> np.ndarray:
        """(n, d)"""
        return self._columns([np.diff(e) for e in self.grid.edges])

    @cached_property
    def volumes(self) -> np.ndarray:
        widths = [np.diff(e)[i] for e, i in zip(self.grid.edges, self._index(), strict=True)]
        return np.asarray(math.prod(widths)).ravel()

    def _number(self, places: np.ndarray, axis: int | np.ndarray = 0) -> np.ndarray:
        """Name a vertex by its place, and a face or an edge by its lowest vertex and its axis."""
        shape = [n + 1 for n in self.grid.shape]
        return ravel(list(places.T), shape) + axis * math.prod(shape)

    def _decode(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `_number`."""
        shape = [n + 1 for n in self.grid.shape]
        axis, vertex = np.divmod(numbers, math.prod(shape))
        return np.column_stack(unravel(vertex, shape)), axis

    def _coordinates(self, places: np.ndarray) -> np.ndarray:
        return np.column_stack([e[i] for e, i in zip(self.grid.edges, places.T, strict=True)])

    @cached_property
    def faces(self) -> Faces:
        d, grid = self.grid.dimension, self.grid
        cells, unit = self._places(), np.eye(d, dtype=int)
        named = [self._number(cells + high * unit[a], a) for a in range(d) for high in (0, 1)]
        numbers, index = np.unique(np.column_stack(named).ravel(), return_inverse=True)
        places, axis = self._decode(numbers)
        along = unit.astype(bool)[axis]
        place = places[along]
        low, high = np.array(grid.inner).T
        facing = (along | ((places >= low) & (places < high))).all(axis=1)
        labels = (place == low[axis]) * (2 * axis + 1) + (place == high[axis]) * (2 * axis + 2)
        start, stop = self._coordinates(places), self._coordinates(places + ~along)
        return Faces(
            offsets=np.arange(self.size + 1) * 2 * d,
            index=index,
            signs=np.tile(np.array([-1, 1], np.int8), self.size * d),
            keys=numbers.astype(np.uint64)[:, None],
            labels=(labels * facing).astype(np.int32),
            walls=(place == 0) | (place == np.array(grid.shape)[axis]),
            normals=along * (stop - start + along).prod(axis=1)[:, None],
            centers=(start + stop) / 2,
        )

    def refine(self) -> GridSubmesh:
        fine = self.grid.refined()
        if self._ids is None:
            block = [(2 * a, 2 * b) for a, b in self.block]
            return GridSubmesh(fine, block, coarser=self, root=self._root)
        d = fine.dimension
        children = (2 * self._places()[:, None] + _CORNERS[: 2**d, :d]).reshape(-1, d)
        ids = np.sort(ravel(list(children.T), fine.shape))
        return GridSubmesh(fine, ids=ids, coarser=self, root=self._root)

    def tensors(self, resistance: np.ndarray) -> np.ndarray:
        return as_tensors(resistance, self.size)

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        faces = self.faces
        d = self.grid.dimension
        arms = (self.widths[:, None, :] * np.kron(np.eye(d), [[-0.5], [0.5]])).reshape(-1, d)
        return faces.signs[:, None] * faces.normals[faces.index], arms

    def root_sides(self) -> np.ndarray:
        on = [
            self._columns(
                [
                    np.isin(fine[high:][: len(fine) - 1], root)
                    for fine, root in zip(self.grid.edges, self._root.edges, strict=True)
                ]
            )
            for high in (0, 1)
        ]
        width = 2 * self.grid.dimension
        return np.where(np.dstack(on).reshape(-1, width), np.arange(width), -1).ravel()

    def spreads(self, places: np.ndarray) -> np.ndarray:
        return self.widths[places, :, None] ** 2 * np.eye(self.grid.dimension) / 12

    def incidence(self) -> Incidence:
        d = self.grid.dimension
        unit = np.eye(d, dtype=int)
        places, axis = self._decode(self.faces.keys[:, 0].astype(np.int64))
        if d == 2:
            tail, head = places + axis[:, None] * unit[0], places + (1 - axis[:, None]) * unit[1]
            edge_keys = curl = None
        else:
            b, c = (axis + 1) % 3, (axis + 2) % 3
            loop = [(places, b), (places + unit[b], c), (places + unit[c], b), (places, c)]
            edges, curl = _signed([self._number(*edge) for edge in loop], [1, 1, -1, -1])
            edge_keys = edges.astype(np.uint64)[:, None]
            tail, direction = self._decode(edges)
            head = tail + unit[direction]
        vertices, gradient = _signed([self._number(tail), self._number(head)], [-1, 1])
        coordinates = self._coordinates(self._decode(vertices)[0])
        return Incidence(
            coordinates, vertices.astype(np.uint64)[:, None], gradient, edge_keys, curl
        )

    def flux_prolongation(self) -> csr_array:
        from scipy.sparse import csr_array

        assert self._coarser is not None
        d, parents, coarser = self.grid.dimension, self.parents, self._coarser
        outer, widths = coarser.widths[parents], self.widths
        # Where the child's faces lie between the parent's, and their share of the parent's area.
        low = (self.centers - coarser.centers[parents] - widths / 2) / outer + 0.5
        high = low + widths / outer
        share = (self.volumes / coarser.volumes[parents])[:, None] * outer / widths
        values = share[..., None] * np.stack([1 - low, -low, high - 1, high], axis=-1)
        columns = 2 * (d * parents[:, None] + np.arange(d))[..., None] + [0, 1, 0, 1]
        return csr_array(
            (values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 2)),
            shape=(2 * d * self.size, 2 * d * coarser.size),
        )

    def locate(self, points: np.ndarray) -> np.ndarray:
        grid = self.grid
        slack = 1e-10 * (grid.bounds[1] - grid.bounds[0])
        held = ((points >= grid.bounds[0] - slack) & (points <= grid.bounds[1] + slack)).all(axis=1)
        index = [
            np.clip(np.searchsorted(edges, x) - 1, low, high - 1)
            for edges, x, (low, high) in zip(grid.edges, points.T, grid.inner, strict=True)
        ]
        found = ravel(index, grid.shape)
        if self.size < grid.n_total:
            held &= np.isin(found, self.ids)
            found = np.searchsorted(self.ids, found)
        return np.where(held, found, -1)

    def claim(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), -1)

    def connectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d, cells = self.grid.dimension, self._places()
        corners = np.column_stack([self._number(cells + c) for c in _CORNERS[: 2**d, :d]])
        vertices, index = np.unique(corners.ravel(), return_inverse=True)
        return (
            self._coordinates(self._decode(vertices)[0]),
            index.reshape(corners.shape),
            self.kinds,
        )


def _signed(columns: list[np.ndarray], signs: list[int]) -> tuple[np.ndarray, csr_array]:
    """The distinct numbers in `columns`, and the matrix with `signs` at their places."""
    from scipy.sparse import csr_array

    numbers, index = np.unique(np.column_stack(columns).ravel(), return_inverse=True)
    rows = len(columns[0])
    data = np.tile(np.array(signs, float), rows), index, np.arange(rows + 1) * len(signs)
    return numbers, csr_array(data, shape=(rows, len(numbers)))
