"""Distances from points to the cells of a surface."""

from __future__ import annotations

import itertools

import numpy as np

from ..elements.topology import Elements


def within_reach(
    points: np.ndarray, centers: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a point and a ball that holds it."""
    from scipy.spatial import KDTree

    if not len(points):
        return np.empty(0, int), np.empty(0, int)
    tree = KDTree(points)
    balls = np.flatnonzero(tree.query(centers)[0] <= radii)
    held = tree.query_ball_point(centers[balls], radii[balls])
    counts = np.fromiter(map(len, held), int)
    return np.fromiter(itertools.chain.from_iterable(held), int), np.repeat(balls, counts)


def distances(points: np.ndarray, cells: Elements, places: np.ndarray) -> np.ndarray:
    """From each point to its cell of `places`. A cell counts as triangles around its middle."""
    rows = cells.rows[places]
    x = cells.points[np.where(rows < 0, rows[:, :1], rows)] - points[:, None]
    middle = x.mean(axis=1, keepdims=True, where=rows[:, :, None] >= 0)
    ahead = np.roll(x, -1, axis=1)
    normals = np.cross(x - middle, ahead - middle)
    areas = np.linalg.norm(normals, axis=2)
    over, to_edges = areas > 0, np.full(areas.shape, np.inf)
    for a, b in ((middle, x), (x, ahead), (ahead, middle)):
        along = -(a * (b - a)).sum(axis=2) / np.maximum(((b - a) ** 2).sum(axis=2), 1e-300)
        foot = a + along.clip(0, 1)[:, :, None] * (b - a)
        to_edges = np.minimum(to_edges, np.linalg.norm(foot, axis=2))
        over &= (np.cross(a, b) * normals).sum(axis=2) >= 0
    heights = np.abs((x * normals).sum(axis=2)) / np.maximum(areas, 1e-300)
    return np.asarray(np.where(over, heights, to_edges).min(axis=1))
