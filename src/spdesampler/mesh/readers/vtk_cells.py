"""The cells of a VTK data set, and the mesh among them. Both VTK formats share this."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..data import MeshData, attributes_among, require_cells, unsupported
from ..polytopes import tiling
from ..vtk_grid import HIDDEN, POLYGON, POLYHEDRON, Original, Ragged, VtkGrid, counting_among
from .streams import damaged, gather

_PIXEL, _VOXEL, _STRIP = 8, 11, 6
# For a dimension and a number of corners: the types, with their numbers of points; 0 is any.
_FAMILIES = {
    (0, 0): {0: 0, 1: 0, 2: 0},
    (1, 2): {3: 2, 4: 0, 21: 3, 35: 4, 68: 0, 75: 0},
    (2, 3): {5: 3, 22: 6, 34: 7, 69: 0, 76: 0},
    (2, 4): {_PIXEL: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: 0, 77: 0},
    (2, 0): {_STRIP: 0, POLYGON: 0, 36: 0},
    (3, 4): {10: 4, 24: 10, 71: 0, 78: 0},
    (3, 8): {_VOXEL: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: 0, 79: 0},
    (3, 6): {13: 6, 26: 15, 31: 12, 32: 18, 73: 0, 80: 0},
    (3, 5): {14: 5, 27: 13, 37: 19, 74: 0, 81: 0},
    (3, 0): {15: 10, 16: 12, 41: 0, POLYHEDRON: 0},
}
_TYPES = {kind: (*key, n) for key, family in _FAMILIES.items() for kind, n in family.items()}
_TABLE = np.array([_TYPES.get(kind, (0, 0, 0)) for kind in range(max(_TYPES) + 1)], np.int16)
_NAMES = {
    _STRIP: "triangle strip",
    36: "quadratic polygon",
    41: "convex point set",
}
POLY_SECTIONS = {"Verts": 2, "Lines": 4, "Polys": POLYGON, "Strips": _STRIP}
"""The lists of cells in polygonal data, in the order of its cell data, and their types."""


def mesh_of(grid: VtkGrid) -> MeshData:
    """The cells of the highest dimension. Those of one less may mark the boundary."""
    if not len(grid.types):
        raise InputError("The mesh has no cells.")
    dimensions, corners = _examined(grid)
    dimensions[grid.flagged(HIDDEN)] = 0
    dimension = int(dimensions.max())
    if dimension < 2:
        raise unsupported("1D")
    places = np.flatnonzero(dimensions == dimension)
    if len(other := places[np.isin(grid.types[places], list(_NAMES)) & (corners[places] == 0)]):
        name = _NAMES[grid.types[other[0]]]
        raise InputError(
            f"{unsupported(name)} Cell {other[0]} (counted from 0) is a {name} with "
            f"{grid.cells.sizes[other[0]]} points. ParaView's filters Triangulate and "
            "Tetrahedralize split such cells."
        )
    curved = bool(((grid.cells.sizes > corners) & (corners > 0))[places].any())
    faces = np.flatnonzero(
        (dimensions == dimension - 1) & ((corners > 0) | (grid.types == POLYGON))
    )
    if (marks := attributes_among(grid.cell_data)) is None:
        faces = faces[:0]

    def rows(chosen: np.ndarray) -> np.ndarray:
        result = gather(grid.cells.values, grid.cells.offsets[chosen], corners[chosen])
        # Pixels and voxels list their corners x fastest, and not in turn.
        for kind, order in ((_PIXEL, [0, 1, 3, 2]), (_VOXEL, [0, 1, 3, 2, 4, 5, 7, 6])):
            if (these := grid.types[chosen] == kind).any():
                result[these, : len(order)] = result[these][:, order]
        return result

    def rings(chosen: np.ndarray) -> Ragged:
        """The corners of cells, in turn."""
        standard = corners[chosen] > 0
        parts = [Ragged.of_rows(rows(chosen[standard])), grid.cells.take(chosen[~standard])]
        return Ragged.joined(parts, [0, 0]).take(np.argsort(np.argsort(~standard, kind="stable")))

    attributes, labels = (None, None) if marks is None else (marks[places], marks[faces])
    if dimension == 3 and not corners[places].all():
        sides, counts = _faces(grid, places, rings(places))
        with counting_among(places):
            data = tiling.of_polyhedra(grid.points, sides, counts, attributes, rings(faces), labels)
    else:
        faces = faces[corners[faces] > 0]
        boundary, labels = (None, None) if marks is None else (rows(faces), marks[faces])
        if dimension == 2 and not tiling.are_standard(grid.points, rings(places)):
            with counting_among(places):
                data = tiling.of_polygons(grid.points, rings(places), attributes, boundary, labels)
        else:
            # Wedges are listed either way round, by the version of VTK. Mirroring settles that.
            data = MeshData(grid.points, rows(places), attributes, boundary, labels, dimension)
    data.curved, data.original = curved, Original(grid, places)
    return data


def _faces(grid: VtkGrid, places: np.ndarray, corners: Ragged) -> tuple[Ragged, np.ndarray]:
    """The faces of the solids at `places`, cell after cell, and how many each cell has."""
    listed = grid.types[places] == POLYHEDRON
    own = (grid.cell_faces or Ragged.empty(len(grid.types))).take(places[listed])
    for values, count in (
        (own.values, len(grid.faces.sizes)),
        (grid.faces.values, len(grid.points)),
    ):
        if ((values < 0) | (values >= count)).any():
            raise damaged("A polyhedron refers to a face or a vertex that does not exist.")
    parts, owners = [grid.faces.take(own.values)], [np.flatnonzero(listed)[own.owners()]]
    for size in np.unique(corners.sizes[~listed]).tolist():
        these = np.flatnonzero(~listed & (corners.sizes == size))
        rows = corners.take(these).values.reshape(-1, size)
        k = size - 1 if size <= 5 else size // 2
        base = [[i, (i + 1) % k] for i in range(k)]
        if size <= 5:  # a tetrahedron or a pyramid
            pattern = [list(range(k))[::-1], *([a, b, k] for a, b in base)]
        else:
            ends = [list(range(k))[::-1], list(range(k, size))]
            pattern = [*ends, *([a, b, b + k, a + k] for a, b in base)]
        parts += [Ragged.of_rows(rows[:, face]) for face in pattern]
        owners += [these] * len(pattern)
    cells = np.concatenate(owners)
    faces = Ragged.joined(parts, [0] * len(parts)).take(np.argsort(cells, kind="stable"))
    return faces, np.bincount(cells, minlength=len(places))


def _examined(grid: VtkGrid) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's dimension and number of corners, which is 0 if it has no shape of ours."""
    types, sizes = grid.types, grid.cells.sizes
    if len(unknown := np.setdiff1d(types, list(_TYPES))):
        raise unsupported(f"{unknown[0]} (in VTK's numbering)")
    dimensions, corners, points = _TABLE[types].T
    if len(wrong := np.flatnonzero((sizes < corners) | ((points > 0) & (sizes != points)))):
        raise damaged(
            f"Cell {wrong[0]} (counted from 0) has {sizes[wrong[0]]} points, which does not fit "
            f"its type, {types[wrong[0]]} in VTK's numbering."
        )
    simple = ((types == POLYGON) & (sizes == 4)) | (
        np.isin(types, (POLYGON, _STRIP)) & (sizes == 3)
    )
    corners[simple] = sizes[simple]
    corners[(types == 4) & (sizes > 2)] = 0
    return dimensions, corners


def checked(grid: VtkGrid) -> VtkGrid:
    """`grid`, if its cells and arrays fit together."""
    if len(grid.types) != len(grid.cells.sizes):
        raise damaged(f"There are {len(grid.types):,} types for {len(grid.cells.sizes):,} cells.")
    values = grid.cells.values
    if len(wrong := np.flatnonzero((values < 0) | (values >= len(grid.points)))):
        cell = np.searchsorted(grid.cells.offsets, wrong[0], "right") - 1
        raise damaged(
            f"Cell {cell} refers to vertex {values[wrong[0]]}, but the vertices are numbered "
            f"0 to {len(grid.points) - 1}."
        )
    for table, count, what in (
        (grid.cell_data, len(grid.types), "cells"),
        (grid.point_data, len(grid.points), "points"),
    ):
        for name, array in table.items():
            if len(array) != count:
                raise damaged(f"The array {name!r} has {len(array):,} rows for {count:,} {what}.")
    return grid


def ragged(name: str, values: np.ndarray, offsets: np.ndarray) -> Ragged:
    """Rows as a file states them."""
    if offsets[0] or offsets[-1] != len(values) or (np.diff(offsets) < 0).any():
        raise damaged(f"The offsets of {name} do not rise from 0 to its {len(values):,} entries.")
    return Ragged(values, offsets)


def counted_rows(name: str, stream: np.ndarray, count: int) -> Ragged:
    """`count` rows, each of which starts with the number of its entries."""
    width = len(stream) // max(count, 1)
    if width and width * count == len(stream) and (stream[::width] == width - 1).all():
        starts = np.arange(0, len(stream), width)
    else:
        found: list[int] = []
        view, position = stream.data, 0
        while position < len(stream) and view[position] >= 0:
            found.append(position)
            position += 1 + view[position]
        if position != len(stream) or len(found) != count:
            raise damaged(f"{name} does not hold the {count:,} rows that it announces.")
        starts = np.array(found, np.int64)
    return Ragged.of_sizes(np.delete(stream, starts), stream[starts])


def add_faces(grid: VtkGrid, streams: Ragged) -> None:
    """Give `grid` the faces of its polyhedra, each told as a count and then counted rows."""
    starts = streams.offsets[:-1]
    if not streams.sizes.all() or len(starts) != (grid.types == POLYHEDRON).sum():
        raise damaged("A polyhedron has no faces.")
    counts = np.zeros(len(grid.types), np.int64)
    counts[grid.types == POLYHEDRON] = streams.values[starts].clip(0)
    grid.faces = counted_rows("The list of faces", np.delete(streams.values, starts), counts.sum())
    grid.cell_faces = Ragged.of_sizes(np.arange(counts.sum()), counts)


def polygonal(points: np.ndarray, sections: dict[str, Ragged]) -> VtkGrid:
    """Polygonal data, from those of the `POLY_SECTIONS` that it has."""
    parts = [sections.get(name, Ragged.empty()) for name in POLY_SECTIONS]
    types = np.repeat(list(POLY_SECTIONS.values()), [len(part.sizes) for part in parts])
    return VtkGrid(points, Ragged.joined(parts, [0] * len(parts)), types)


def require_lattice(shape: Sequence[int]) -> None:
    """Refuse a lattice with these numbers of points, if it is impossible or too large."""
    if min(shape) < 1:
        raise damaged(f"The grid is said to have {' × '.join(map(str, shape))} points.")
    require_cells(math.prod(max(n - 1, 1) for n in shape))


def lattice_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """All combinations of the coordinates along x, y and z, x fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def structured(points: np.ndarray, shape: Sequence[int]) -> VtkGrid:
    """The cells between a lattice of `shape` points, x fastest."""
    if len(points) != math.prod(shape):
        raise damaged(f"There are {len(points):,} points for a grid of {math.prod(shape):,}.")
    numbers = np.arange(len(points)).reshape(shape[::-1]).squeeze()
    if numbers.ndim < 2:
        raise unsupported("1D")
    width = numbers.shape[-1]
    steps = np.array([0, 1, width + 1, width])
    if numbers.ndim == 3:
        steps = np.r_[steps, steps + numbers[0].size]
    rows = numbers[(slice(-1),) * numbers.ndim].reshape(-1, 1) + steps
    cells = Ragged(rows.ravel(), len(steps) * np.arange(len(rows) + 1))
    return VtkGrid(points, cells, np.full(len(rows), 9 if numbers.ndim == 2 else 12))
