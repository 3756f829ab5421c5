"""Integrals over cells and faces, for many at a time.

Cells run along the last axis: `corners` is (d, k, m) for m cells of k vertices, and a Jacobian
J[a, b] = ∂x_a/∂ξ_b at q points is (d, d, q, m). On a surface it is (3, 2, q, m).
"""

from __future__ import annotations

import numpy as np

from .shapes import Shape


def corners_of(points: np.ndarray, cells: np.ndarray, shape: Shape) -> np.ndarray:
    """(d, k, m) the cells' vertices relative to their first, so that no digits are lost."""
    corners = np.ascontiguousarray(points.take(cells[:, : shape.size], axis=0).T)
    return np.asarray(corners - corners[:, :1])


def jacobians(corners: np.ndarray, shape: Shape, at: np.ndarray) -> np.ndarray:
    """(d, d, q, m) at the reference points `at`, (q, d)."""
    d, k, m = corners.shape
    J = np.asarray(shape.gradients(at).reshape(-1, k) @ corners)
    return J.reshape(d, shape.dimension, len(at), m)


def determinant(J: np.ndarray) -> np.ndarray:
    """Over the first two axes. On a surface, the ratio of areas."""
    if len(J) > J.shape[1]:
        return np.asarray(np.linalg.norm(np.cross(J[:, 0], J[:, 1], axis=0), axis=0))
    if len(J) == 2:
        return np.asarray(J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0])
    return np.asarray(
        J[0, 0] * (J[1, 1] * J[2, 2] - J[1, 2] * J[2, 1])
        + J[0, 1] * (J[1, 2] * J[2, 0] - J[1, 0] * J[2, 2])
        + J[0, 2] * (J[1, 0] * J[2, 1] - J[1, 1] * J[2, 0])
    )


def measure(corners: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Signed volumes (m,), and centroids (m, d) relative to the first vertex."""
    at, weights = shape.rule
    density = weights[:, None] * determinant(jacobians(corners, shape, at))
    # The absolute value keeps the centre of a twisted cell among its vertices.
    mass = np.maximum(np.abs(density), np.finfo(float).tiny)
    centers = (shape.values(at) @ corners * (mass / mass.sum(axis=0))).sum(axis=1)
    return density.sum(axis=0), centers.T


def is_affine(corners: np.ndarray, shape: Shape) -> bool:
    """Whether all these cells have a constant Jacobian, up to rounding."""
    if len(shape.factors) == 1:
        return True
    J = jacobians(corners, shape, np.zeros((1, shape.dimension)))[:, :, 0]
    excess = np.abs(shape.vertices @ J - corners).max(axis=1)
    return bool((excess <= 1e-13 * np.abs(corners).max(axis=1)).all())


def grid_axes(J: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """(3, 3, q, m) orthogonal unit vectors for I, J and K, given the resistances (m, 3) there.

    Grid lines seldom meet at right angles, but a tensor's axes do. The direction that conducts
    best keeps its grid line, and the second stays in the plane of the two. So layers conduct
    along themselves, and three equal values are isotropic whatever the cell's shape.
    """
    order = np.argsort(resistance, axis=1, kind="stable").T
    first, second = (np.take_along_axis(J, a[None, None, None], axis=1)[:, 0] for a in order[:2])
    first = _unit(first, np.eye(3)[0, :, None, None])
    other = np.moveaxis(np.eye(3)[np.abs(first).argmin(axis=0)], -1, 0)
    third = _unit(np.cross(first, second, axis=0), np.cross(first, other, axis=0))
    axes = np.stack([first, np.cross(third, first, axis=0), third])
    return np.take_along_axis(axes, np.argsort(order, axis=0)[:, None, None], axis=0)


def _unit(vectors: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Along the first axis. Where a pinched cell leaves no direction, `spare` gives one."""
    vectors = np.where((vectors != 0).any(axis=0), vectors, spare)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


def face_geometry(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Area vectors and centroids, both (f, d), of faces whose vertices are `rows`."""
    normals, centers = np.empty((2, len(rows), points.shape[1]))
    for start in range(0, len(rows), 16384):
        chunk = slice(start, start + 16384)
        normals[chunk], centers[chunk] = _face_geometry(points, rows[chunk])
    return normals, centers


def _face_geometry(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, *others = points.take(rows.T, axis=0)
    if not others:
        return (b - a)[:, ::-1] * [1, -1], (a + b) / 2
    b, c, d = b - a, others[0] - a, (others[1] - a) * (rows[:, 3:] >= 0)
    normals = np.cross(c, d - b) / 2
    if (rows[:, 3] < 0).all():
        return normals, a + (b + c) / 3
    # The centroid of a flat face, by the triangles on either side of a diagonal.
    squared = np.einsum("fa,fa->f", normals, normals)
    share = np.einsum("fa,fa->f", np.cross(b, c) / 2, normals) / np.where(squared, squared, 1)
    share = np.where(rows[:, 3] < 0, 1, share.clip(0, 1))[:, None]
    return normals, a + (c + share * b + (1 - share) * d) / 3
