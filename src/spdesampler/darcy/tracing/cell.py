"""A particle within one cell, in closed form.

Every reference cell is a product of simplices, so each of its sides f has a barycentric
coordinate λ_f that vanishes there. With the flux Q_f out of each side, RT0 moves a particle by

    dλ_f/ds = (S λ_f − Q_f) / m,        dt = porosity · |det J| · |reference cell| · ds,

where m is the dimension of the side's simplex and S the sum of Q over that simplex's sides. On a
box this is Pollock's method. Points have three coordinates; in 2D the last is 0.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from numba import njit

from ...mesh.elements.shapes import SHAPES

kernel = njit(cache=True, error_model="numpy")
Vector = tuple[float, float, float]
int64 = cast(type[int], np.int64)
"""Numba compiles a kernel anew for each literal or narrow integer that is not passed as this."""

INSIDE = 6
"""Stands for the cell itself where a side is asked for."""
ONE = 6
"""The place in λ of a constant 1, which fills up the products."""


def _tables() -> tuple[np.ndarray, ...]:
    sides, corners = np.zeros((2, 7), np.int64)
    simplex, order = np.zeros((2, 7, 6), np.int64)
    factors, moves = np.full((7, 8, 3), ONE), np.zeros((7, 7, 3, 2), np.int64)
    counts = np.zeros((7, 7), np.int64)
    for kind, shape in SHAPES.items():
        sides[kind], corners[kind], groups = len(shape.faces), shape.size, []
        pieces = np.split(shape.vertices, np.cumsum(shape.factors)[:-1], axis=1)
        for number, piece in enumerate(pieces):
            weights = np.column_stack([1 - piece.sum(axis=1), piece])
            faces = [set(face) for face in shape.faces]
            group = [faces.index(set(np.flatnonzero(w == 0).tolist())) for w in weights.T]
            simplex[kind, group], order[kind, group] = number, piece.shape[1]
            factors[kind, : shape.size, number] = np.array(group)[weights.argmax(axis=1)]
            groups.append(group)
        for side in [*range(len(shape.faces)), INSIDE]:
            free = [[f for f in group if f != side] for group in groups]
            pairs = [(f, group[0]) for group in free for f in group[1:]]
            moves[kind, side, : len(pairs)], counts[kind, side] = pairs, len(pairs)
    return sides, corners, simplex, order, factors, moves, counts


# By kind of cell. FACTORS: the λ whose product is a corner's weight. MOVES: for each direction
# within a side, the λ that grows and the one that shrinks; AXES counts those directions.
SIDES, CORNERS, SIMPLEX, ORDER, FACTORS, MOVES, AXES = _tables()
_REFERENCE_VOLUMES = np.array([0, 0, 1 / 2, 1, 1 / 6, 1, 1 / 2])
_NODES, _WEIGHTS = (np.array(a) / 2 for a in np.polynomial.legendre.leggauss(5))


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def unit(a: Vector) -> Vector:
    return plus((0.0, 0.0, 0.0), 1 / (math.sqrt(dot(a, a)) + 1e-300), a)


@kernel
def vector(rows: np.ndarray, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@kernel
def place(kind: int, corners: np.ndarray, lam: np.ndarray) -> Vector:
    """The point with the coordinates `lam`."""
    x = (0.0, 0.0, 0.0)
    for v in range(CORNERS[kind]):
        weight = lam[FACTORS[kind, v, 0]] * lam[FACTORS[kind, v, 1]] * lam[FACTORS[kind, v, 2]]
        x = plus(x, weight, vector(corners, v))
    return x


@kernel
def tangents(
    kind: int, side: int, corners: np.ndarray, lam: np.ndarray
) -> tuple[Vector, Vector, Vector]:
    """∂x along the directions of a side, completed to three with unit normals."""
    here = place(kind, corners, lam)
    a = b = c = (0.0, 0.0, 1.0)
    for j in range(AXES[kind, side]):
        up, down = MOVES[kind, side, j, 0], MOVES[kind, side, j, 1]
        kept = lam[up], lam[down]
        lam[up], lam[down] = kept[0] + 1, kept[1] - 1
        step = plus(place(kind, corners, lam), -1.0, here)
        lam[up], lam[down] = kept
        if j == 0:
            a = step
        elif j == 1:
            b = step
        else:
            c = step
    return a, b, c if AXES[kind, side] == 3 else unit(cross(a, b))


@kernel
def components(x: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """`x` in the basis a, b, c; 0 where a pinched cell leaves no basis."""
    volume = dot(a, cross(b, c))
    if abs(volume) < 1e-200:
        return 0.0, 0.0, 0.0
    return dot(x, cross(b, c)) / volume, dot(x, cross(c, a)) / volume, dot(x, cross(a, b)) / volume


@kernel
def settle(kind: int, lam: np.ndarray) -> None:
    """Bring `lam` back into the cell."""
    for group in range(3):
        total = 0.0
        for f in range(SIDES[kind]):
            if SIMPLEX[kind, f] == group:
                lam[f] = max(lam[f], 0.0)
                total += lam[f]
        for f in range(SIDES[kind]):
            if SIMPLEX[kind, f] == group:
                lam[f] /= total


@kernel
def middle(kind: int, side: int, lam: np.ndarray) -> None:
    """Set `lam` to the middle of a side."""
    for f in range(ONE + 1):
        lam[f] = 0.0 if f == side and f != ONE else 1.0
    settle(kind, lam)


@kernel
def find(kind: int, side: int, corners: np.ndarray, x: Vector, lam: np.ndarray) -> None:
    """Set `lam` to the point of a side that is nearest to `x`, by Newton's method."""
    middle(kind, side, lam)
    for _ in range(20):
        a, b, c = tangents(kind, side, corners, lam)
        step = components(plus(x, -1.0, place(kind, corners, lam)), a, b, c)
        size = 0.0
        for j in range(AXES[kind, side]):
            lam[MOVES[kind, side, j, 0]] += step[j]
            lam[MOVES[kind, side, j, 1]] -= step[j]
            size += abs(step[j])
        settle(kind, lam)
        if size < 1e-8:
            break


@kernel
def spreading(kind: int, flux: np.ndarray, f: int) -> float:
    """S for the side f."""
    total = 0.0
    for other in range(SIDES[kind]):
        if SIMPLEX[kind, other] == SIMPLEX[kind, f]:
            total += flux[other]
    return total


@kernel
def way_out(kind: int, flux: np.ndarray, lam: np.ndarray) -> tuple[int, float]:
    """The side that the particle reaches first and the s that it takes, or −1 and infinity."""
    side, least = -1, np.inf
    for f in range(SIDES[kind]):
        if flux[f] > 0:
            z = spreading(kind, flux, f) * lam[f] / flux[f]
            # Nearer than this to a watershed, rounding would choose the way.
            if z < 1 - 1e-13:
                s = ORDER[kind, f] * lam[f] / flux[f] * (-math.log1p(-z) / z if z != 0 else 1.0)
                if s < least:
                    side, least = f, s
    return side, least


@kernel
def move(kind: int, flux: np.ndarray, lam: np.ndarray, s: float, to: np.ndarray) -> None:
    """Set `to` to where the particle at `lam` is after `s`."""
    for f in range(SIDES[kind]):
        total, span = spreading(kind, flux, f), s / ORDER[kind, f]
        z = min(total * span, 600.0)
        to[f] = lam[f] + (total * lam[f] - flux[f]) * span * (math.expm1(z) / z if z != 0 else 1.0)
    to[ONE] = 1.0
    settle(kind, to)


@kernel
def swept(
    kind: int, corners: np.ndarray, flux: np.ndarray, lam: np.ndarray, s: float, spare: np.ndarray
) -> float:
    """The time that `s` takes at porosity 1, by Gauss's rule on pieces where J changes little."""
    rate = 0.0
    for f in range(SIDES[kind]):
        rate = max(rate, abs(spreading(kind, flux, f)))
    pieces, total = 1 + int(min(3 * rate * s, 200.0)), 0.0
    for piece in range(pieces):
        for q in range(len(_NODES)):
            move(kind, flux, lam, (piece + 0.5 + _NODES[q]) * s / pieces, spare)
            a, b, c = tangents(kind, int64(INSIDE), corners, spare)
            total += _WEIGHTS[q] * abs(dot(a, cross(b, c)))
    return total * s / pieces * _REFERENCE_VOLUMES[kind]
