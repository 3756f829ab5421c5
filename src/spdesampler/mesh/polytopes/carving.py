"""A polyhedron of any shape, cut along the planes of its faces into convex pieces.

This is slow, and is only for the rare cell in which no point sees all faces. The pieces do not
match face to face, so they meet as cells with hanging nodes do.
"""

from __future__ import annotations

import numpy as np

_THIN = 1e-7
"""A point this close to a plane, as a share of the cell's size, lies in it."""
_RAY = np.array([0.5698402910, 0.7548776662, 0.3247179572])
"""A direction that no mesh is aligned with."""


def is_closed(triangles: np.ndarray) -> bool:
    """Whether triangles, (t, 3) vertex numbers, meet in pairs at all their edges."""
    edges = np.sort(np.dstack([triangles, np.roll(triangles, 1, axis=1)]).reshape(-1, 2), axis=1)
    return not (np.unique(edges, axis=0, return_counts=True)[1] % 2).any()


def tetrahedra(triangles: np.ndarray) -> np.ndarray:
    """(m, 4, 3) the corners of tetrahedra that fill the closed surface `triangles`, (t, 3, 3)."""
    from scipy.spatial import ConvexHull

    origin = triangles[0, 0]
    surface = triangles - origin
    thin = _THIN * np.abs(surface).max()
    normals = np.cross(surface[:, 1] - surface[:, 0], surface[:, 2] - surface[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    walls = [(normals[i] / areas[i], surface[i]) for i in np.argsort(-areas)]
    pending, found = [(surface.reshape(-1, 3), walls)], [np.empty((0, 4, 3))]
    while pending:
        points, walls = pending.pop()
        hull = ConvexHull(points)
        if not walls:
            middle, sides = points[hull.vertices].mean(axis=0), points[hull.simplices]
            if _encloses(surface - middle):
                sides = sides[np.abs(np.linalg.det(sides - middle)) > 1e-9 * hull.volume]
                found.append(np.insert(sides, 3, middle, axis=1))
            continue
        normal, wall = walls[0]
        edges = np.dstack([hull.simplices, np.roll(hull.simplices, 1, axis=1)]).reshape(-1, 2)
        for way in (normal, -normal):
            if len(half := _clipped(points[edges], way, wall[0], thin)):
                rest = [
                    (n, _clipped(np.stack([w, np.roll(w, -1, axis=0)], 1), way, wall[0], thin))
                    for n, w in walls[1:]
                ]
                pending.append((half, [(n, w) for n, w in rest if len(w)]))
    return np.asarray(np.concatenate(found) + origin)


def _clipped(edges: np.ndarray, normal: np.ndarray, at: np.ndarray, thin: float) -> np.ndarray:
    """The corners, in turn, of what edges (e, 2, 3) enclose in front of a plane; perhaps none."""
    heights = (edges - at) @ normal
    heights[np.abs(heights) <= thin] = 0
    if not (heights > 0).any():
        return np.empty((0, 3))
    (tails, heads), (a, b) = edges.swapaxes(0, 1), heights.T
    crosses = a * b < 0
    crossings = tails + (heads - tails) * (a / np.where(crosses, a - b, 1))[:, None]
    kept = np.column_stack([a >= 0, crosses, (b >= 0) & (heads != np.roll(tails, -1, 0)).any(1)])
    return np.asarray(np.stack([tails, crossings, heads], axis=1)[kept])


def _encloses(surface: np.ndarray) -> bool:
    """Whether a ray from the origin leaves through an odd number of the triangles."""
    spans = np.cross(surface, np.roll(surface, -1, axis=1)) @ _RAY
    hit = (spans * np.linalg.det(surface)[:, None] > 0).all(axis=1)
    return bool(hit.sum() % 2)
