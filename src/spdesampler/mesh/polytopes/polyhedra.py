"""Polyhedra cut into standard shapes: prisms along their axis, and others about a point inside.

Files list a polyhedron's faces either way round, so nothing here relies on their direction.
"""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ...parallel.exchange import sum_into
from ..data import stacked
from ..elements.geometry import corners_of, determinant, jacobians
from ..elements.shapes import HEXAHEDRON, SHAPES, WEDGE
from ..unstructured.repair import listing
from ..vtk_grid import Ragged
from . import carving, polygons

_FLAT = 1e-9
"""A face that is bent by a larger share of its size is cut into triangles."""
_MOST_CARVED = 1000
"""Carving a cell with more triangles would take too long."""
_TRIES = 30
"""The points that are tried in a cell whose middle does not see all its faces."""


def tile(
    points: np.ndarray, faces: Ragged, cells: np.ndarray, count: int, marked: Ragged
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with new ones appended, the tiles (t, 8) filled up with −1, and each one's cell.

    `cells` says, ascending, which of `count` cells each of `faces` belongs to. The faces `marked`
    have attributes, and so must be made of whole faces of the tiles.
    """
    n_faces = np.bincount(cells, minlength=count)
    if (few := np.flatnonzero(n_faces < 4)).size:
        raise InputError(
            f"{listing(few, 'has', 'have')} fewer than four faces with an area, and so no volume. "
            "Remove such cells."
        )
    corners = Ragged.of_sizes(faces.values, np.bincount(cells, faces.sizes).astype(int))
    heads, tiles, owners = polygons.following(faces), [], []
    left = np.ones(count, bool)
    for some, tails in polygons.by_size(corners):
        k = tails.shape[1] // 6
        if tails.shape[1] == 12:
            ordered = np.sort(tails, axis=1).reshape(-1, 4, 3)
            simple = (ordered[..., 0] == ordered[..., 2]).all(axis=1)
            rows, done = ordered[simple, :, 0], some[simple]
        elif k >= 3 and tails.shape[1] == 6 * k:
            chosen = some[n_faces[some] == k + 2]
            ends, done = _prisms(faces, heads, np.searchsorted(cells, chosen), k, chosen)
            points, rows, done = _along_axis(points, ends, done)
        else:
            continue
        tiles.append(rows)
        owners.append(done)
        left[done] = False
    if left.any():
        points, rows, done = _about_a_point(
            points, faces.select(left[cells]), cells[left[cells]], marked
        )
        tiles.append(rows)
        owners.append(done)
    order = np.argsort(np.concatenate(owners), kind="stable")
    return points, stacked(tiles)[order], np.concatenate(owners)[order]


def _prisms(
    faces: Ragged, heads: np.ndarray, first: np.ndarray, k: int, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of cells with k + 2 faces from `first` on, the prisms: their ends (m, 2, k), and numbers."""
    own = first[:, None] + np.arange(k + 2)
    sizes = faces.sizes[own]
    fits = (np.sort(sizes, axis=1) == np.sort([k, k] + [4] * k)).all(axis=1)
    own, sizes, cells = own[fits], sizes[fits], cells[fits]
    cap = own[np.arange(len(own)), (sizes == k).argmax(axis=1)]
    near = faces.values[faces.offsets[cap, None] + np.arange(k)]
    edges = faces.offsets[own[:, :1]] + np.arange(6 * k)
    tails = np.hstack([faces.values[edges], heads[edges]])
    at = tails[:, :, None] == near[:, None]
    leaves = at & ~np.roll(at.any(axis=2), 6 * k, axis=1)[:, :, None]
    reached = np.roll(tails, 6 * k, axis=1)[:, :, None]
    far = np.where(leaves, reached, -1).max(axis=1, initial=-1)
    fits = (leaves.sum(axis=1) == 2).all(axis=1) & (~leaves | (reached == far[:, None])).all((1, 2))
    fits &= np.diff(np.sort(far, axis=1), axis=1).all(axis=1)
    return np.stack([near, far], axis=1)[fits], cells[fits]


def _along_axis(
    points: np.ndarray, ends: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wedges and hexahedra, as `tile` gives them, for those prisms that they fill exactly."""
    m, _, k = ends.shape
    x = points[ends]
    after = np.roll(x, -1, axis=2)
    sound = np.asarray(_are_flat(x[:, 0], after[:, 0], after[:, 1], x[:, 1]).all(axis=1))
    if k == 4:
        sound &= _are_flat(*np.moveaxis(x, 2, 0)).all(axis=1)
    which, corners = polygons.split(x[:, 0], cells, quadrilaterals=True)
    middles = len(points) + np.arange(2 * m).reshape(m, 2, 1)
    points = np.vstack([points, x.mean(axis=2).reshape(-1, 3)])
    numbers = np.concatenate([ends, middles], axis=2)
    rows = np.full((len(which), 8), -1)
    for kind, width in ((WEDGE, 3), (HEXAHEDRON, 4)):
        shape, these = SHAPES[kind], np.flatnonzero((corners >= 0).sum(axis=1) == width)
        both = numbers[which[these, None, None], [[0], [1]], corners[these, None, :width]]
        rows[these, : 2 * width] = both.reshape(-1, 2 * width)
        J = jacobians(corners_of(points, rows[these], shape), shape, shape.vertices)
        signs = np.sign(determinant(J))
        sound[which[these[np.abs(signs.sum(axis=0)) < shape.size]]] = False
    return points, rows[sound[which]], cells[which[sound[which]]]


def _are_flat(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    normals = np.cross(c - a, d - b)
    bend = np.abs((normals * (b - a)).sum(axis=-1))
    size = np.linalg.norm(c - a, axis=-1)
    # Coordinates on a map, or in single precision, leave a flat face this rough.
    rough = np.abs(a).max(axis=-1) * (2.0**-22 if (a == a.astype("f4")).all() else 2.0**-50)
    allowed = _FLAT * size + np.minimum(rough, 1e-4 * size)
    return np.asarray(bend <= allowed * np.linalg.norm(normals, axis=-1))


def _about_a_point(
    points: np.ndarray, faces: Ragged, cells: np.ndarray, marked: Ragged
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tetrahedra, as `tile` gives them. If a point sees all faces, they meet there."""
    points, triangles, face = polygons.tile(points, faces, cells, quadrilaterals=False)
    names, owners = np.unique(cells[face], return_inverse=True)
    x, m = points[triangles[:, :3]], len(names)
    apexes, pending = np.empty((m, 3)), np.ones(m, bool)
    random = np.random.default_rng(0)
    for attempt in range(_TRIES):
        mine = pending[owners]
        corners, which = x[mine], owners[mine]
        weights = random.random(len(which)) ** (attempt) + 1e-300
        sums = sum_into(which, weights[:, None] * corners.mean(axis=1), m)
        apexes[pending] = sums[pending] / np.bincount(which, weights, m)[pending, None]
        pending &= ~_sees_all(corners - apexes[which, None], which, m)
        if not pending.any():
            break
    seen = ~pending[owners]
    rows = [np.column_stack([triangles[:, :3], len(points) + owners])[seen]]
    added, done, count = [points, apexes], [names[owners[seen]]], len(points) + m
    for cell in np.flatnonzero(pending):
        own = slice(*np.searchsorted(owners, [cell, cell + 1]))
        _require_carvable(triangles[own, :3], names[cell], marked)
        added.append(carving.tetrahedra(x[own]).reshape(-1, 3))
        rows.append(count + np.arange(len(added[-1])).reshape(-1, 4))
        done.append(np.full(len(rows[-1]), names[cell]))
        count += len(added[-1])
    return np.vstack(added), np.vstack(rows), np.concatenate(done)


def _require_carvable(triangles: np.ndarray, cell: int, marked: Ragged) -> None:
    subject = listing(np.array([cell]), "is", "are")
    if not carving.is_closed(triangles):
        raise InputError(f"{subject} not closed. Add its missing faces, or mesh again.")
    shared = np.bincount(marked.owners(), np.isin(marked.values, triangles), len(marked.sizes))
    if len(triangles) > _MOST_CARVED or (shared == marked.sizes).any():
        raise InputError(
            f"{subject} so far from convex that no point inside sees all its faces. Such a cell "
            f"can have at most {_MOST_CARVED:,} triangles on its faces, and no boundary attribute. "
            "Split it."
        )


def _sees_all(x: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """Whether each cell's triangles (t, 3, 3) cover the sky of the origin once, none edge-on."""
    a, b, c = x.transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    areas, volumes = np.linalg.norm(normals, axis=1), (normals * a).sum(axis=1)
    p, q, r = np.linalg.norm(x, axis=2).T
    # The solid angle of a triangle, by Van Oosterom and Strackee.
    below = p * q * r + (a * b).sum(axis=1) * r + (b * c).sum(axis=1) * p + (c * a).sum(axis=1) * q
    angles = np.bincount(cells, 2 * np.arctan2(np.abs(volumes), below), count)
    gap = np.linalg.norm(sum_into(cells, normals * np.sign(volumes)[:, None], count), axis=1)
    edge_on = np.bincount(cells, np.abs(volumes) <= 1e-7 * areas * p, count) > 0
    closed = gap <= 1e-5 * np.bincount(cells, areas, count)
    return np.asarray((np.abs(angles - 4 * np.pi) < 1e-5) & closed & ~edge_on)
