"""Sides that are cut into several faces, as at faults and hanging nodes.

Within its cell, a particle sees the side's total flux, spread evenly. The side is therefore
divided into rectangles, one for each face that the water passes, as large as the faces' fluxes and
arranged as the faces are. A particle keeps its place within the face when it goes from one cell's
rectangle to the other's, so equal shares of the flow stay equal.

Where a triangle is cut, the particle goes to the neighbour that lies opposite it, or to the
nearest one that the water flows into.
"""

from __future__ import annotations

import numpy as np

from .cell import (
    AXES,
    MOVES,
    Vector,
    components,
    cross,
    dot,
    find,
    kernel,
    middle,
    plus,
    tangents,
    unit,
)
from .cell import vector as row


@kernel
def coordinates(kind: int, side: int, lam: np.ndarray) -> tuple[float, float]:
    """The point `lam` within a side."""
    second = lam[MOVES[kind, side, 1, 0]] if AXES[kind, side] == 2 else 0.5
    return lam[MOVES[kind, side, 0, 0]], second


@kernel
def put(kind: int, side: int, u: float, w: float, lam: np.ndarray) -> None:
    """The inverse of `coordinates`, on a square side."""
    middle(kind, side, lam)
    for j in range(AXES[kind, side]):
        value = min(max(w if j else u, 0.0), 1.0)
        lam[MOVES[kind, side, j, 0]], lam[MOVES[kind, side, j, 1]] = value, 1 - value


@kernel
def frame(
    kind: int, side: int, corners: np.ndarray, spare: np.ndarray
) -> tuple[Vector, Vector, Vector]:
    """Unit vectors along a side, by which two cells agree on the directions within a face."""
    middle(kind, side, spare)
    a, b, c = tangents(kind, side, corners, spare)
    return unit(a), unit(b), c


@kernel
def survey(
    kind: int,
    side: int,
    corners: np.ndarray,
    origin: Vector,
    centers: np.ndarray,
    places: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Set `places` to the coordinates of the faces' `centers` within the side."""
    for i in range(len(centers)):
        find(kind, side, corners, plus(row(centers, i), -1.0, origin), spare)
        places[i, 0], places[i, 1] = coordinates(kind, side, spare)


@kernel
def rectangle(
    places: np.ndarray, weights: np.ndarray, face: int, u: float, w: float
) -> tuple[int, float, float, float, float]:
    """A face, and its rectangle's corner and widths; for `face` −1, the one that holds (u, w).

    The faces with positive `weights` are halved at the widest gap between their `places` until
    one is left. `weights` is used up.
    """
    u0, w0, du, dw, n = 0.0, 0.0, 1.0, 1.0, len(weights)
    while True:
        widest, axis, last = -1.0, 0, -1
        for j in range(2):
            for i in range(n):
                gap = np.inf
                for other in range(n):
                    if weights[other] > 0 and (places[other, j], other) > (places[i, j], i):
                        gap = min(gap, places[other, j] - places[i, j])
                # Of gaps that are equal but for rounding, the first is taken.
                if weights[i] > 0 and widest + 1e-6 < gap < np.inf:
                    widest, axis, last = gap, j, i
        if last < 0:
            break
        edge, below, total = (places[last, axis], last), 0.0, 0.0
        for i in range(n):
            total += max(weights[i], 0.0)
            below += max(weights[i], 0.0) * ((places[i, axis], i) <= edge)
        share = below / total
        if face >= 0:
            low = (places[face, axis], face) <= edge
        else:
            low = w - w0 < share * dw if axis else u - u0 < share * du
        for i in range(n):
            if ((places[i, axis], i) <= edge) != low:
                weights[i] = 0.0
        if axis:
            w0, dw = (w0, dw * share) if low else (w0 + dw * share, dw * (1 - share))
        else:
            u0, du = (u0, du * share) if low else (u0 + du * share, du * (1 - share))
    for i in range(n):
        if weights[i] > 0:
            face = i
    return face, u0, w0, du, dw


@kernel
def depth(ring: np.ndarray, x: Vector) -> float:
    """How far `x` is inside a triangle or a quadrilateral, seen along its normal."""
    if np.isnan(ring[0, 0]):
        return 0.0  # a piece of the boundary takes what no neighbour holds
    normal = cross(plus(row(ring, 2), -1.0, row(ring, 0)), plus(row(ring, 3), -1.0, row(ring, 1)))
    least = np.inf
    for i in range(4):
        edge = plus(row(ring, (i + 1) % 4), -1.0, row(ring, i))
        if dot(edge, edge) ** 2 > 1e-24 * dot(normal, normal):
            least = min(least, dot(plus(x, -1.0, row(ring, i)), unit(cross(normal, edge))))
    return least


@kernel
def within(offset: Vector, axes: tuple[Vector, Vector, Vector]) -> tuple[float, float]:
    """A particle's place in a face, from 0 to 1, given its `offset` in the last cell's frame."""
    u, w, _ = components(offset, axes[0], axes[1], axes[2])
    return min(max(u + 0.5, 0.0), 1.0), min(max(w + 0.5, 0.0), 1.0)
