"""Examining a mesh: what is harmless is repaired, and the rest is refused by name and number."""

from __future__ import annotations

import numpy as np

from ... import checks
from ...errors import InputError
from ...parallel import warn
from ..data import MeshData, unsupported
from ..elements.geometry import corners_of, determinant, jacobians, measure
from ..elements.keys import numbered
from ..elements.search import Finder
from ..elements.shapes import SHAPES, batches
from ..elements.topology import Elements, Matching
from ..plane import Plane


class NotFlat(InputError):
    """The cells are 2D, but lie in no plane."""


def listing(cells: np.ndarray, singular: str, plural: str, owners: np.ndarray | None = None) -> str:
    """For instance "Cells 3, 4 (counted from 0) are". Tiles are named by their `owners`."""
    cells = cells if owners is None else np.unique(owners[cells])
    if len(cells) == 1:
        return f"Cell {cells[0]} (counted from 0) {singular}"
    more = f" and {len(cells) - 8:,} more" if len(cells) > 8 else ""
    return f"Cells {', '.join(map(str, cells[:8]))}{more} (counted from 0) {plural}"


def clean(
    data: MeshData, surface: bool = False
) -> tuple[Elements, np.ndarray, np.ndarray, Plane | None]:
    """The cells on their distinct vertices, the origin of those, the listed boundary faces, and
    the plane of 2D cells that came with three coordinates.

    A listed face with a vertex that no cell uses becomes a row of −1.
    """
    vertices = np.asarray(data.vertices, float)
    if vertices.ndim == 2 and vertices.shape[1] == 1:
        raise unsupported("1D")
    if vertices.ndim != 2 or vertices.shape[1] not in (2, 3):
        raise InputError(f"vertices must have shape (v, 2) or (v, 3), not {vertices.shape}.")
    if not data.cells.size:
        raise InputError("The mesh has no cells.")
    rows = checked_rows(data.cells, len(vertices), "Cell")
    boundary = np.empty((0, 2), int) if data.boundary is None else data.boundary
    boundary = checked_rows(boundary, len(vertices), "Boundary face")
    counts = (rows >= 0).sum(axis=1)
    if counts.max() <= 2:
        raise unsupported("1D")
    rows = rows[:, : counts.max()]

    used = np.zeros(len(vertices) + 1, bool)
    used[rows] = True
    used[-1] = False
    checks.finite("The vertices", np.where(used[:-1, None], vertices, 0))
    points = vertices[used[:-1]]
    plane = None if surface else _plane(points, counts, data.dimension)
    if plane and plane.kept:
        points = points.take(plane.kept, axis=1)
    elif plane:
        points = plane.vectors(points)
        warn(
            "The mesh lies in a tilted plane. Its two coordinates are now measured along "
            f"{plane.axes[0].round(6).tolist()} and {plane.axes[1].round(6).tolist()}."
        )
    kinds = _kinds(counts, points.shape[1] - surface)
    numbers = np.where(used, np.cumsum(used) - 1, -1)
    if data.cartesian is None and data.seams is None:
        kept, merged = _merge(points, numbers[rows], kinds)
        points, numbers = points[kept], np.where(used, merged[numbers], -1)
    lost = ((boundary >= 0) & (numbers[boundary] < 0)).any(axis=1, keepdims=True)

    # Far from zero, every coordinate is within a factor 2 of the centre: the shift is exact.
    low, high = points.min(axis=0), points.max(axis=0)
    origin = np.where(np.abs(low + high) > 4 * (high - low), (low + high) / 2, 0)
    cells = Elements(
        points - origin, numbered(np.arange(len(points))), numbers[rows], kinds, surface
    )
    return cells, origin, np.where(lost, -1, numbers[boundary]), plane


def plane_of(data: MeshData) -> Plane | None:
    """The plane that `clean` finds, without its other work."""
    rows = checked_rows(data.cells, len(data.vertices), "Cell")
    points = checks.finite("The vertices", data.vertices[np.unique(rows[rows >= 0])])
    try:
        return _plane(points, (rows >= 0).sum(axis=1), data.dimension)
    except NotFlat:
        return None


def checked_rows(rows: np.ndarray, n_vertices: int, what: str) -> np.ndarray:
    wrong = (rows < -1) | (rows >= n_vertices)
    wrong[:, :-1] |= (rows[:, :-1] < 0) & (rows[:, 1:] >= 0)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{what} {row} refers to vertex {rows[row, column]}, but the vertices are numbered "
            f"0 to {n_vertices - 1}."
        )
    return rows


def _plane(points: np.ndarray, counts: np.ndarray, dimension: int | None) -> Plane | None:
    """The plane of a flat mesh that has three coordinates."""

    def across(axis: int) -> Plane:
        return Plane(np.eye(3)[axis] * np.median(points[:, axis]), np.delete(np.eye(3), axis, 0))

    if points.shape[1] == 2 and dimension == 3:
        raise InputError("The cells are 3D, but the vertices have only two coordinates.")
    if points.shape[1] == 2 or dimension == 3 or counts.max() > 4:
        return None
    extent = np.ptp(points, axis=0)
    rounding = 4 * np.spacing(np.abs(points).max())
    axis = 2 - int(extent[::-1].argmin())
    if extent[axis] <= 1e-10 * extent.max() + rounding:
        return across(axis)
    centered = points - points.mean(axis=0)
    normal = np.linalg.eigh(centered.T @ centered)[1][:, 0]
    surely_2d = dimension == 2 or counts.min() == 3
    # Files with six digits leave a plane that rough; a thin slab of tetrahedra must not pass.
    if np.ptp(centered @ normal) > (1e-5 if surely_2d else 1e-10) * extent.max() + rounding:
        if surely_2d:
            raise NotFlat(str(unsupported("surface")))
        return None
    axis = int(np.abs(normal).argmax())
    if abs(normal[axis]) > 1 - 1e-10:
        return across(axis)
    axes = np.delete(np.eye(3), axis, axis=0)
    axes -= np.outer(axes @ normal, normal)
    axes[0] /= np.linalg.norm(axes[0])
    axes[1] -= (axes[1] @ axes[0]) * axes[0]
    axes[1] /= np.linalg.norm(axes[1])
    return Plane(normal * (points.mean(axis=0) @ normal), axes)


def _kinds(counts: np.ndarray, dimension: int) -> np.ndarray:
    kinds = np.zeros(len(counts), np.uint8)
    shapes = [shape for shape in SHAPES.values() if shape.dimension == dimension]
    for shape in shapes:
        kinds[counts == shape.size] = shape.kind
    if dimension == 3 and (counts == 5).any():
        raise unsupported("pyramids")
    if not kinds.all():
        known = ", ".join(f"{shape.size} ({shape.names[0]})" for shape in shapes)
        raise InputError(
            f"{listing(np.flatnonzero(kinds == 0), 'has', 'have')} a number of vertices that no "
            f"supported cell in {dimension}D has: {known}."
        )
    return kinds


def _merge(
    points: np.ndarray, rows: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which vertices remain when those that coincide are merged, and each one's new number."""
    shortest = np.inf
    for shape, batch in batches(kinds):
        corners = corners_of(points, rows[batch], shape)
        lengths = np.abs(corners[:, shape.edges[:, 0]] - corners[:, shape.edges[:, 1]]).max(axis=0)
        shortest = min(shortest, lengths.min(initial=np.inf, where=lengths > 0))
    tolerance = max(1e-6 * shortest, min(8 * np.spacing(np.abs(points).max()), 1e-2 * shortest))
    target = coinciding(points, tolerance)
    kept = target == np.arange(len(points))
    return kept, (np.cumsum(kept) - 1)[target]


def coinciding(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the first of those that it coincides with."""
    # Vertices that coincide also do so along a direction that no mesh is aligned with.
    direction = np.array([0.5698402910, 0.7548776662, 0.3247179572])[: points.shape[1]]
    along = (points - points[0]) @ direction
    order = np.argsort(along)
    close = np.diff(along[order]) <= 2 * tolerance
    target = np.arange(len(points))
    if close.any() and np.isfinite(tolerance):
        from scipy.spatial import KDTree

        suspects = np.union1d(order[:-1][close], order[1:][close])
        pairs = KDTree(points[suspects]).query_pairs(tolerance, output_type="ndarray")
        np.minimum.at(target, suspects[pairs[:, 1]], suspects[pairs[:, 0]])
        while (target[target] != target).any():
            target = target[target]
    return target


def orient(cells: Elements, pinched: bool, owners: np.ndarray | None = None) -> np.ndarray:
    """Mirror, in place, the cells that are listed the wrong way round, and tell which they were.

    A `pinched` mesh needs only positive volumes.
    """
    mirrored, flat, folded = np.zeros((3, len(cells.kinds)), bool)
    for shape, batch in batches(cells.kinds):
        rows = cells.rows[batch, : shape.size]
        corners = corners_of(cells.points, rows, shape)
        volumes = measure(corners, shape)[0]
        mirrored[batch] = volumes < 0
        cells.rows[batch[volumes < 0], : shape.size] = rows[volumes < 0][:, shape.mirror]
        if pinched:
            flat[batch] = volumes == 0
            continue
        rounding = 1e-13 * np.abs(corners).max(axis=1).prod(axis=0)
        flat[batch] = np.abs(volumes) <= rounding
        if len(shape.factors) > 1:
            at_corners = determinant(jacobians(corners, shape, shape.vertices))
            least = (at_corners * np.where(volumes < 0, -1, 1)).min(axis=0)
            folded[batch] = least < -1e-6 * np.abs(at_corners).max(axis=0) - rounding
            ordered = np.sort(rows, axis=1)
            flat[batch] |= (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    if folded.any():
        raise InputError(
            f"{listing(np.flatnonzero(folded), 'is', 'are', owners)} inverted in part: twisted, "
            "not convex, or with the vertices out of order. Correct the order, or mesh again."
        )
    if flat.any():
        raise InputError(
            f"{listing(np.flatnonzero(flat), 'is', 'are', owners)} flat, with no volume or with "
            "a vertex repeated. Remove such cells, or mesh again."
        )
    return mirrored


def clashes(matching: Matching) -> np.ndarray:
    """The entries of faces that have two cells on the same side."""
    sides = 2 * matching.index + (matching.signs > 0)
    crowded = np.bincount(sides, minlength=2 * len(matching.first)).reshape(-1, 2) > 1
    return np.flatnonzero((crowded[:, 0] | crowded[:, 1])[matching.index])


def refuse_overlaps(
    cells: Elements, matching: Matching, mirrored: np.ndarray, owners: np.ndarray | None = None
) -> None:
    """A cell that has turned inside out looks fine once mirrored, but covers its neighbours."""
    entries = clashes(matching)
    if not len(entries):
        return
    suspects = np.unique(cells.owners()[entries])
    odd = suspects[mirrored[suspects] != (mirrored.mean() > 0.5)]
    if owners is None and len(odd) and min(mirrored.mean(), 1 - mirrored.mean()) < 0.25:
        raise InputError(
            f"{listing(odd, 'is', 'are')} inverted, and so on top of the neighbouring cells. "
            "Move the vertices back, or mesh again."
        )
    raise InputError(
        f"{listing(suspects, 'overlaps', 'overlap', owners)}: they lie on the same side of a face "
        "that they share, so one is inverted or listed twice. Remove it, or mesh again."
    )


def cells_beyond(cells: Elements, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the unshared entries `walls` that have a cell just beyond them, and that cell."""
    owners, rows = cells.owners()[walls], cells.face_rows(walls)
    on_face, within = _means(cells.points, rows), _means(cells.points, cells.rows[owners])
    beyond = np.full(len(walls), -1)
    for which, found in Finder(cells, np.unique(owners)).pairs(on_face + 2e-3 * (on_face - within)):
        other = found != owners[which]
        beyond[which[other]] = found[other]
    return walls[beyond >= 0], beyond[beyond >= 0]


def _means(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    real = rows[..., None] >= 0
    return np.asarray((points[rows] * real).sum(axis=1) / real.sum(axis=1))
