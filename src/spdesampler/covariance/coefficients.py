"""The values of users' functions for a length, a variance or a rotation, checked."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError

Varying = Callable[[np.ndarray], ArrayLike]
"""Takes points (m, d)."""


def lengths(function: Varying, points: np.ndarray) -> np.ndarray:
    """(m,) or (m, d)"""
    values = _called("correlation_length", function, points, points.shape[1:])
    _require("correlation_length", "positive and finite", values > 0, values, points)
    return values


def variances(function: Varying, points: np.ndarray) -> np.ndarray:
    """(m,)"""
    values = _called("variance", function, points, ())
    _require("variance", "positive and finite", values > 0, values, points)
    return values


def axes(function: Varying, points: np.ndarray) -> np.ndarray:
    """(m, d, d) with the principal axes as columns."""
    m, d = points.shape
    values = _called("rotation", function, points, (d, d))
    if values.ndim == 3:
        good = np.abs(values.swapaxes(1, 2) @ values - np.eye(d)) <= 1e-6
        _require("rotation", "an orthogonal matrix", good, values, points)
        return values
    _require("rotation", "finite", np.isfinite(values), values, points)
    result, cos, sin = np.tile(np.eye(d), (m, 1, 1)), np.cos(values), np.sin(values)
    result[:, :2, :2] = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
    return result


def degrees_hint(function: Varying, points: np.ndarray) -> str | None:
    """A warning, if a rotation's angles reach over two turns."""
    values = _called("rotation", function, points, (points.shape[1],) * 2)
    if (largest := float(np.abs(values).max(initial=0))) <= 4 * np.pi:
        return None
    return (
        f"The function for rotation gives angles up to {largest:.3g}, which look like degrees, but "
        "are taken as radians. Convert them with np.radians."
    )


def _called(name: str, function: Varying, points: np.ndarray, row: tuple[int, ...]) -> np.ndarray:
    """A number or a `row` for each point. The function may also give one for all."""
    m, d = points.shape
    if not m:
        return np.empty(0)
    # With d points, one value for each could not be told from one for each axis.
    given = np.vstack([points, points[:1]]) if m == d else points.copy()
    values = np.asarray(function(given))
    if values.dtype.kind in "iuf":
        if values.shape == (len(given), 1):
            values = values[:, 0]
        for shape in ((), row):
            if values.shape in (shape, (len(given), *shape)):
                return np.broadcast_to(values, (len(given), *shape))[:m].astype(float)
    shapes = " or ".join(dict.fromkeys(str((len(given), *shape)) for shape in ((), row)))
    raise InputError(
        f"The function for {name} got points of shape {given.shape}, so it must return real "
        f"numbers of shape {shapes}, not {values.dtype} of shape {values.shape}."
    )


def _require(
    name: str, wanted: str, good: np.ndarray, values: np.ndarray, points: np.ndarray
) -> None:
    bad = ~(good & np.isfinite(values)).all(axis=tuple(range(1, values.ndim)))
    for row in np.flatnonzero(bad)[:1]:
        raise InputError(
            f"{name} must be {wanted} all over the domain, but its function gives "
            f"{values[row].tolist()} at {points[row].tolist()}."
        )
