"""From polygons and polyhedra, as VTK describes them, to the data of a mesh of their tiles."""

from __future__ import annotations

import numpy as np

from ... import checks
from ..data import MeshData, require_cells, stacked
from ..elements.geometry import corners_of, is_affine
from ..elements.shapes import HEXAHEDRON, SHAPES, WEDGE
from ..surface.whole import are_quadrilaterals
from ..unstructured.repair import checked_rows
from ..vtk_grid import POLYGON, Ragged, VtkGrid
from . import polygons, polyhedra


def of_arrays(data: MeshData) -> MeshData:
    """`data`, or if it is flat and some cells have no standard shape, its tiles."""
    points, rows = data.vertices, data.cells
    if points.ndim != 2 or points.shape[1] not in (2, 3) or rows.shape[1] < 4:
        return data
    rings = Ragged.of_rows(checked_rows(rows, len(points), "Cell"))
    extent = np.ptp(points[rings.values] if len(rings.values) else [[0]], axis=0)
    if len(extent) == 3 and extent.min() > 1e-10 * extent.max():
        data.dimension = 2 if are_quadrilaterals(rows) else None
        return data
    if are_standard(points, rings):
        return data
    if data.boundary is not None:
        checked_rows(data.boundary, len(points), "Boundary face")
    return of_polygons(points, rings, data.attributes, data.boundary, data.boundary_attributes)


def are_standard(points: np.ndarray, rings: Ragged) -> bool:
    """Whether no ring has over four vertices, and no quadrilateral has one corner turned in."""
    if rings.sizes.max(initial=0) > 4:
        return False
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    x = x[rings.select(rings.sizes == 4).values].reshape(-1, 4, 3)
    edges = np.roll(x, -1, axis=1) - x
    corners = np.cross(np.roll(edges, 1, axis=1), edges)
    turns = np.einsum("mka,ma->mk", corners, corners.sum(axis=1))
    return not ((turns < -1e-6 * turns.max(axis=1, keepdims=True)).sum(axis=1) == 1).any()


def of_polygons(
    points: np.ndarray,
    rings: Ragged,
    attributes: np.ndarray | None,
    boundary: np.ndarray | None,
    marks: np.ndarray | None,
) -> MeshData:
    """`rings` run round the cells. The edges `boundary` have the attributes `marks`."""
    points = _checked(points, rings)
    rings = polygons.welded(points, rings)
    vertices, tiles, owners = polygons.tile(points, rings)
    data = MeshData(vertices, tiles, None, boundary, marks, dimension=2)
    data.attributes = None if attributes is None else attributes[owners]
    if boundary is not None:
        data.boundary = _renumbered(boundary, vertices, tiles)
    if len(tiles) > len(rings.sizes):
        lifted = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        data.owners = owners
        data.polytopes = VtkGrid(lifted, rings, np.full(len(rings.sizes), POLYGON))
    return data


def of_polyhedra(
    points: np.ndarray,
    faces: Ragged,
    counts: np.ndarray,
    attributes: np.ndarray | None,
    boundary: Ragged,
    marks: np.ndarray | None,
) -> MeshData:
    """The cells have `counts` of the `faces` in turn. Those in `boundary` have `marks`."""
    require_cells(len(faces.values))
    points = _checked(points, faces)
    count = len(faces.sizes)
    both = polygons.welded(points, Ragged.joined([faces, boundary], [0, 0]))
    faces = both.take(np.arange(count))
    kept = count + np.flatnonzero(both.sizes[count:] >= 3)
    boundary, marks = both.take(kept), None if marks is None else marks[kept - count]
    real = faces.sizes >= 3
    faces, cells = faces.select(real), np.repeat(np.arange(len(counts)), counts)[real]
    vertices, tiles, owners = polyhedra.tile(points, faces, cells, len(counts), boundary)
    data = MeshData(vertices, tiles, dimension=3)
    data.attributes = None if attributes is None else attributes[owners]
    if marks is not None and len(marks):
        # A marked quadrilateral is the face of one tile, or of four.
        known, rows, labels = vertices, [], []
        for quadrilaterals in (True, False):
            known, pieces, face = polygons.tile(known, boundary, None, quadrilaterals)
            rows.append(pieces)
            labels.append(marks[face])
        data.boundary = _renumbered(stacked(rows), known, tiles)
        data.boundary_attributes = np.concatenate(labels)
    if len(tiles) > len(counts) or not _are_affine(vertices, tiles):
        data.owners = owners
        data.polytopes = VtkGrid.of_polyhedra(points, faces, np.bincount(cells))
    return data


def _checked(points: np.ndarray, rings: Ragged) -> np.ndarray:
    checks.finite("The vertices", points[np.unique(rings.values)])
    return np.nan_to_num(np.asarray(points, float))


def _renumbered(rows: np.ndarray, points: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """`rows` on the vertices of the tiles, wherever one of those is in the same place."""
    from scipy.spatial import KDTree

    if not rows.size:
        return rows
    used = np.unique(tiles[tiles >= 0])
    x = points[np.where(rows < 0, rows[:, :1], rows)]
    distances, nearest = KDTree(points[used]).query(x)
    same = distances <= 1e-6 * np.ptp(x, axis=1).max(axis=1, keepdims=True)
    rows = np.where(same & (rows >= 0), used[nearest], rows)
    # A face with any other vertex belongs to no tile, and need only be well formed.
    return np.where(same.all(axis=1, keepdims=True), rows, -1)


def _are_affine(points: np.ndarray, tiles: np.ndarray) -> bool:
    """Whether the tiles are exact for uniform flow as standard cells, which can be refined."""
    sizes = (tiles >= 0).sum(axis=1)
    for shape in (SHAPES[WEDGE], SHAPES[HEXAHEDRON]):
        rows = tiles[sizes == shape.size]
        if len(rows) and not is_affine(corners_of(points, rows, shape), shape):
            return False
    return True
