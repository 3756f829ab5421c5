"""A sphere of nearly equal triangles."""

from __future__ import annotations

import numpy as np

from ... import checks
from ..data import MeshData, require_cells


def icosphere(radius: float, subdivisions: int) -> MeshData:
    """An icosahedron whose triangles are cut in four again and again, on to the sphere."""
    from scipy.spatial import ConvexHull

    radius = checks.positive_number("radius", radius)
    require_cells(20 * 4 ** min(checks.whole("subdivisions", subdivisions), 30))
    corners = [(0, a, b * (1 + 5**0.5) / 2) for a in (-1, 1) for b in (-1, 1)]
    x = np.vstack([np.roll(corners, shift, axis=1) for shift in range(3)])
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    # Sorted, the cells' order does not depend on the hull's algorithm.
    cells = np.unique(np.sort(ConvexHull(x).simplices, axis=1), axis=0)
    cells = np.where(np.linalg.det(x[cells])[:, None] > 0, cells, cells[:, ::-1])
    for _ in range(subdivisions):
        ends = np.sort(np.dstack([cells, np.roll(cells, -1, axis=1)]), axis=2)
        edges, edge = np.unique(ends[..., 0] * np.int64(len(x)) + ends[..., 1], False, True)
        six = np.hstack([cells, len(x) + edge.reshape(-1, 3)])
        cells = six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
        middles = x[edges // len(x)] + x[edges % len(x)]
        x = np.vstack([x, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
    return MeshData(radius * x, cells, dimension=2)
