"""Flux mass matrices for cells with any number of faces.

With the faces' area vectors N (k, d), their centroids X (k, d) from the cell's, and its volume V,
flat faces have XᵀN = V·I. So Xᵀu / V is the velocity of a uniform flow with the fluxes u, and
P = I − N Xᵀ/V leaves what is not uniform. The matrix

    M = X R Xᵀ / V + Pᵀ S P

is exact for uniform flow whatever the positive diagonal S (Brezzi, Lipnikov and Simoncini 2005).
With Sᵢ = Xᵢ·RXᵢ / (3 Nᵢ·Xᵢ), it is RT0's on parallelograms and parallelepipeds.
"""

from __future__ import annotations

import numpy as np

from ..mesh.elements.shapes import offsets_of


def half_resistances(normals: np.ndarray, arms: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """The two-point resistance from a cell's centre to a face: X·RX / N·X, for each entry."""
    lengths = np.linalg.norm(normals, axis=-1) * np.linalg.norm(arms, axis=-1)
    # In a cell that is not convex, a face may be seen edge-on from the centre, or from behind.
    heights = np.maximum(np.abs((normals * arms).sum(axis=-1)), 1e-4 * lengths + 1e-300)
    return np.asarray(np.einsum("...a,...ab,...b->...", arms, tensors, arms) / heights)


def mass(
    offsets: np.ndarray,
    normals: np.ndarray,
    arms: np.ndarray,
    volumes: np.ndarray,
    tensors: np.ndarray,
) -> np.ndarray:
    """The local matrices, flat, from each entry's outward N and X, and each cell's V and R."""
    lengths = np.diff(offsets)
    starts = offsets_of(lengths**2)
    result = np.empty(starts[-1])
    for k in np.unique(lengths):
        alike = np.flatnonzero(lengths == k)
        for cells in np.array_split(alike, 1 + len(alike) * k * k // 2**18):
            entries = offsets[cells, None] + np.arange(k)
            N, X, R = normals[entries], arms[entries], tensors[cells]
            mean = X.transpose(0, 2, 1) / volumes[cells, None, None]
            P, S = np.eye(k) - N @ mean, half_resistances(N, X, R[:, None]) / 3
            local = X @ R @ mean + P.transpose(0, 2, 1) @ (S[:, :, None] * P)
            local = (local + local.transpose(0, 2, 1)) / 2
            result[starts[cells, None] + np.arange(k * k)] = local.reshape(-1, k * k)
    return result
