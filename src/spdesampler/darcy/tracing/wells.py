"""A particle in a well's cell, where RT0 spreads the well over the whole cell."""

from __future__ import annotations

import numpy as np

from .cell import (
    CORNERS,
    INSIDE,
    SIDES,
    Vector,
    cross,
    dot,
    find,
    int64,
    kernel,
    middle,
    move,
    place,
    plus,
    settle,
    unit,
    vector,
)


@kernel
def foot(x: Vector, at: Vector, axis: Vector) -> Vector:
    """The point nearest to `x` on the line through `at`."""
    return plus(at, dot(plus(x, -1.0, at), axis), axis)


@kernel
def captures(
    kind: int,
    corners: np.ndarray,
    flux: np.ndarray,
    share: float,
    x: Vector,
    at: Vector,
    axis: Vector,
    spare: np.ndarray,
) -> bool:
    """Whether a well that takes `share` of the cell's inflow takes the particle at `x`.

    It takes a band of that share of the cell's width, along the flow and around the well.
    """
    largest = 1e-300
    for f in range(SIDES[kind]):
        largest = max(largest, abs(flux[f]))
    middle(kind, int64(INSIDE), spare)
    center = place(kind, corners, spare)
    move(kind, flux, spare.copy(), 1e-3 / largest, spare)
    across = cross(unit(plus(place(kind, corners, spare), -1.0, center)), axis)
    if dot(across, across) < 1e-12:
        return share > 0.5
    low, high = np.inf, -np.inf
    for v in range(CORNERS[kind]):
        reach = dot(vector(corners, v), across)
        low, high = min(low, reach), max(high, reach)
    half = share * (high - low) / 2
    return abs(dot(x, across) - min(max(dot(at, across), low + half), high - half)) <= half


@kernel
def push_out(
    kind: int, corners: np.ndarray, flux: np.ndarray, at: Vector, lam: np.ndarray, spare: np.ndarray
) -> None:
    """Move `lam` straight away from an injector at `at`, to the cell's boundary."""
    find(kind, int64(INSIDE), corners, at, spare)
    reach, best = np.inf, 0
    for f in range(SIDES[kind]):
        if spare[f] - lam[f] > 1e-9:
            reach = min(reach, lam[f] / (spare[f] - lam[f]))
        if flux[f] > flux[best] * (1 + 1e-6):
            best = f
    if reach == np.inf:  # on the well's axis, the particle goes with most of the water
        middle(kind, int64(best), lam)
        return
    for f in range(SIDES[kind]):
        lam[f] += reach * (lam[f] - spare[f])
    settle(kind, lam)
