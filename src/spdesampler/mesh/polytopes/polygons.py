"""Polygons, in the plane or in space, cut into triangles and convex quadrilaterals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ..contacts.overlap import tangents
from ..unstructured.repair import coinciding, listing
from ..vtk_grid import Ragged

_STRAIGHT = 1e-6
"""A corner whose sine is smaller is taken as straight, as at a hanging vertex."""


def by_size(rings: Ragged) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of rows of one length: their numbers (m,) and their values (m, k)."""
    sizes = rings.sizes
    for k in np.unique(sizes):
        alike = np.flatnonzero(sizes == k)
        for some in np.array_split(alike, min(len(alike), 1 + len(alike) * k * k // 2**20)):
            yield some, rings.values[rings.offsets[some, None] + np.arange(k)]


def following(rings: Ragged) -> np.ndarray:
    """For each of `rings.values`, the next one round its ring."""
    after, filled = np.arange(1, len(rings.values) + 1), rings.sizes > 0
    after[rings.offsets[1:][filled] - 1] = rings.offsets[:-1][filled]
    return np.asarray(rings.values[after])


def welded(points: np.ndarray, rings: Ragged) -> Ragged:
    """The rings with one number for vertices that coincide, and without edges of no length.

    Voronoi cells of a regular lattice have such edges, and a GIS closes a ring with one.
    """
    x, starts = points[rings.values], rings.offsets[:-1][rings.sizes > 0]
    extents = (np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)).max(axis=1)
    # A face may have shrunk to a point, and says nothing about the size of the cells.
    size = extents.min(initial=np.inf, where=extents > 1e-6 * np.median(extents))
    tolerance = max(1e-7 * size, min(8 * np.spacing(np.abs(x).max()), 1e-3 * size))
    used, numbers = np.unique(rings.values), np.arange(len(points))
    numbers[used] = used[coinciding(points[used], tolerance)]
    rings = Ragged(numbers[rings.values], rings.offsets)
    kept = rings.values != following(rings)
    sizes = np.bincount(rings.owners()[kept], minlength=len(rings.sizes))
    return Ragged.of_sizes(rings.values[kept], sizes)


def tile(
    points: np.ndarray, rings: Ragged, cells: np.ndarray | None = None, quadrilaterals: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with new ones appended, the tiles (t, 4), and the ring of each, ascending.

    A tile runs the same way round as its ring, and a triangle ends with −1. An error names a ring
    by its entry in `cells`.
    """
    names = np.arange(len(rings.sizes)) if cells is None else cells
    if (few := rings.sizes < 3).any():
        raise _flat(names[few])
    added, tiles, owners, count = [points], [], [], len(points)
    for some, rows in by_size(rings):
        which, corners = split(points[rows], names[some], quadrilaterals)
        added.append(points[rows].mean(axis=1))
        numbers = np.column_stack([rows, count + np.arange(len(rows)), np.full(len(rows), -1)])
        tiles.append(numbers[which[:, None], corners])
        owners.append(some[which])
        count += len(rows)
    order = np.argsort(np.concatenate(owners), kind="stable")
    return np.vstack(added), np.vstack(tiles)[order], np.concatenate(owners)[order]


def split(x: np.ndarray, names: np.ndarray, quadrilaterals: bool) -> tuple[np.ndarray, np.ndarray]:
    """Tiles of polygons (m, k, d): each one's polygon, and its corners (t, 4) among the k.

    The corner k is the mean of the others, and −1 is none.
    """
    m, k, _ = x.shape
    here = _flattened(x, names)
    there = np.roll(here, -1, axis=1)
    ahead = there - here
    whole = np.full(m, k == 3)
    if k == 4 and quadrilaterals:
        whole[:] = (_sines(np.roll(ahead, 1, axis=1), ahead) > _STRAIGHT).all(axis=1)
    turns = np.arctan2(_cross(here, there), (here * there).sum(axis=2)).sum(axis=1)
    fan = ~whole & (_sines(here, ahead) > 1e-3).all(axis=1) & (turns < 3 * np.pi)
    others, i = np.flatnonzero(~whole & ~fan), np.arange(k)
    patterns = (
        (np.flatnonzero(whole), np.array([[0, 1, 2, 3 if k == 4 else -1]])),
        (np.flatnonzero(fan), np.column_stack([i, (i + 1) % k, 0 * i + k, 0 * i - 1])),
    )
    which = [np.repeat(chosen, len(pattern)) for chosen, pattern in patterns]
    corners = [np.tile(pattern, (len(chosen), 1)) for chosen, pattern in patterns]
    if len(others):
        which.append(np.repeat(others, k - 2))
        corners.append(_ears(here[others], names[others]).reshape(-1, 4))
    return np.concatenate(which), np.vstack(corners)


def _flattened(x: np.ndarray, names: np.ndarray) -> np.ndarray:
    """(m, k, 2) each polygon in its own plane, anticlockwise about the mean of its corners."""
    x = np.pad(x - x.mean(axis=1, keepdims=True), ((0, 0), (0, 0), (0, 3 - x.shape[2])))
    normals = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1)
    areas = np.linalg.norm(normals, axis=1)
    if (flat := areas <= 1e-13 * np.abs(x).max(axis=(1, 2)) ** 2).any():
        raise _flat(names[flat])
    return np.asarray(x @ tangents(normals / areas[:, None]))


def _ears(x: np.ndarray, names: np.ndarray) -> np.ndarray:
    """(m, k − 2, 4) triangles, by cutting off in turn the best corner that holds no other."""
    m, k, _ = x.shape
    ahead = np.roll(x, -1, axis=1) - x
    start = _sines(ahead[:, :, None], x[:, None] - x[:, :, None])
    end = np.roll(start, -1, axis=2)
    astride = (start * end < 0) & (np.minimum(np.abs(start), np.abs(end)) > _STRAIGHT)
    wrong = (astride & astride.transpose(0, 2, 1)).any(axis=(1, 2))
    left, each = np.tile(np.arange(k), (m, 1)), np.arange(m)
    triangles = np.full((m, k - 2, 4), -1)
    for step in range(k - 2):
        b = x[each[:, None], left]
        a, c = np.roll(b, 1, axis=1), np.roll(b, -1, axis=1)
        quality = _cross(b - a, c - b) / sum((e**2).sum(axis=2) for e in (b - a, c - b, a - c))
        best, pending = np.zeros(m, int), np.flatnonzero(~wrong)
        while len(pending):
            best[pending] = at = quality[pending].argmax(axis=1)
            wrong[pending] = quality[pending, at] <= 1e-13
            p, q, r = (corner[pending, at, None] for corner in (a, b, c))
            others = b[pending]
            held = np.ones(others.shape[:2], bool)
            for tail, head in ((p, q), (q, r), (r, p)):
                held &= _sines(head - tail, others - tail) >= -_STRAIGHT
                held &= (others != tail).any(axis=2)
            quality[pending, at] = -1
            pending = pending[held.any(axis=1) & ~wrong[pending]]
        if wrong.any():
            raise InputError(
                f"{listing(np.unique(names[wrong]), 'has', 'have')} edges that cross or fold back. "
                "List the vertices of a polygon in turn, as they follow each other round it."
            )
        count = k - step
        triangles[:, step, :3] = left[each[:, None], (best[:, None] + [-1, 0, 1]) % count]
        left = left[np.arange(count) != best[:, None]].reshape(m, -1)
    return triangles


def with_hanging_vertices(points: np.ndarray, rings: Ragged) -> Ragged:
    """Rings in 2D that also list their neighbours' vertices where those lie on their edges."""
    from scipy.spatial import KDTree

    tails, heads = rings.values, following(rings)
    free = np.flatnonzero(~np.isin(tails * len(points) + heads, heads * len(points) + tails))
    start, step = points[tails[free]], points[heads[free]] - points[tails[free]]
    lengths, ends = np.linalg.norm(step, axis=1), np.unique(tails[free])
    near = KDTree(points[ends]).query_ball_point(start + step / 2, lengths / 2)
    edge = np.repeat(np.arange(len(free)), np.fromiter(map(len, near), int))
    vertex = ends[np.concatenate(near).astype(int)]
    arm = points[vertex] - start[edge]
    along = (arm * step[edge]).sum(axis=1) / lengths[edge] ** 2
    on = np.abs(_cross(step[edge], arm)) <= 1e-5 * lengths[edge] ** 2
    on &= (along > 1e-5) & (along < 1 - 1e-5)
    # A very thin cell's own far side is near too.
    owners = rings.owners()
    on &= ~np.isin(owners[free[edge]] * len(points) + vertex, owners * len(points) + tails)
    places = np.r_[np.arange(len(tails)), free[edge[on]]]
    order = np.lexsort((np.r_[np.zeros(len(tails)), along[on]], places))
    return Ragged.of_sizes(np.r_[tails, vertex[on]][order], np.bincount(owners[places]))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _sines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1)
    return np.asarray(_cross(a, b) / np.maximum(lengths, 1e-300))


def _flat(cells: np.ndarray) -> InputError:
    return InputError(
        f"{listing(np.unique(cells), 'is', 'are')} flat, or twisted so that no area is left. "
        "List the vertices of a polygon in turn, or remove such cells."
    )
