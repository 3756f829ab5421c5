"""The part that two faces have in common, for many pairs at a time."""

from __future__ import annotations

import numpy as np

_CHUNK = 8192


def overlap(
    first: np.ndarray, second: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Areas (m,) and centroids (m, d) of what convex faces share, seen along unit `normals`.

    The faces are (m, k, d) corners, which may repeat. `first` runs anticlockwise about the
    normal and `second` clockwise, as the two sides of a face do. The centroids lie in the plane
    through the mean of the first face's corners.
    """
    m, _, d = first.shape
    areas, centers = np.empty(m), np.empty((m, d))
    for start in range(0, m, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        origin, axes = first[chunk].mean(axis=1, keepdims=True), tangents(normals[chunk])
        a, b = ((face[chunk] - origin) @ axes for face in (first, second))
        areas[chunk], middle = _of_intervals(a, b) if d == 2 else _of_polygons(a, b[:, ::-1])
        centers[chunk] = origin[:, 0] + np.einsum("mab,mb->ma", axes, middle)
    return areas, centers


def tangents(normals: np.ndarray) -> np.ndarray:
    """(m, d, d − 1) orthogonal unit vectors that complete each normal to a right-handed frame."""
    if normals.shape[1] == 2:
        return (normals[:, ::-1] * [-1, 1])[:, :, None]
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first)], axis=2)


def _of_intervals(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.maximum(a.min(axis=1), b.min(axis=1)), np.minimum(a.max(axis=1), b.max(axis=1))
    return np.maximum(high - low, 0)[:, 0], (low + high) / 2


def _of_polygons(points: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clip by each edge of the window in turn (Sutherland and Hodgman).

    A point beyond an edge is moved onto its line instead of being dropped. That adds no area,
    and lets all polygons keep the same number of points.
    """
    for start, end in zip(
        window.swapaxes(0, 1), np.roll(window, -1, 1).swapaxes(0, 1), strict=True
    ):
        inward = (end - start)[:, None, ::-1] * [-1, 1]
        inward /= np.maximum(np.linalg.norm(inward, axis=2, keepdims=True), 1e-300)
        depth = ((points - start[:, None]) * inward).sum(axis=2, keepdims=True)
        next_depth, step = np.roll(depth, -1, 1), np.roll(points, -1, 1) - points
        crosses = (depth < 0) != (next_depth < 0)
        crossing = points + step * depth / np.where(crosses, depth - next_depth, np.inf)
        moved = points - np.minimum(depth, 0) * inward
        points = np.stack([moved, np.where(crosses, crossing, moved)], 2).reshape(len(moved), -1, 2)
    origin = points.mean(axis=1)
    here = points - origin[:, None]
    there = np.roll(here, -1, 1)
    twice = here[..., 0] * there[..., 1] - here[..., 1] * there[..., 0]
    areas = twice.sum(axis=1) / 2
    moments = np.einsum("mk,mka->ma", twice, here + there) / 6
    return np.maximum(areas, 0), origin + moments / np.where(areas > 0, areas, np.inf)[:, None]
