"""A level's cells as polygons: themselves in 2D, and their cut with a plane in 3D."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..mesh.elements.shapes import batches
from ..parallel.exchange import group_rows

if TYPE_CHECKING:
    from ..hierarchy import Level


@dataclass(frozen=True)
class Plane:
    axes: tuple[int, int]
    """The horizontal and the vertical axis of the picture."""
    normal: int = 2
    position: float = 0.0
    top: bool = False
    """Whether this is the domain's upper end, where the cells beneath are shown."""

    @classmethod
    def of(cls, level: Level, axis: str | int | None, position: float | None) -> Plane:
        if level.dimension == 2:
            if axis is not None or position is not None:
                raise InputError("axis and position choose a slice in 3D; leave them out in 2D.")
            return cls((0, 1))
        name = "z" if axis is None else "xyz"[int(axis)] if axis in (0, 1, 2) else axis
        normal = "xyz".index(checks.choice("axis", name, list("xyz")))
        low, high = level.hierarchy.mesh.bounds[:, normal]
        at = checks.finite("position", (low + high) / 2 if position is None else position)
        if at.ndim or not low <= at <= high:
            raise InputError(
                f"position must be one {name} between {low:g} and {high:g}, not {position!r}."
            )
        first, second = (other for other in range(3) if other != normal)
        return cls((first, second), normal, float(at), bool(at == high))


def polygons(level: Level, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """This rank's polygons (p, k, 2), filled up with their first corner, and the row of each."""
    vertices, cells, kinds, owner = level.outline()
    cells = np.where(cells < 0, cells[:, :1], cells)
    if level.dimension == 2:
        return _filled(vertices[cells], 4), owner
    height = vertices[:, plane.normal] - plane.position
    above = height >= 0 if plane.top else height > 0
    cut = np.flatnonzero(above[cells].any(axis=1) & ~above[cells].all(axis=1))
    found, rows = [np.empty((0, 12, 2))], [np.empty(0, int)]
    for shape, batch in batches(kinds[cut]):
        # Each edge runs upwards, so that the cells around it find the very same point.
        ends = cells[cut[batch]][:, shape.edges]
        ends = np.where(above[ends[..., :1]], ends[..., ::-1], ends)
        crossed = above[ends[..., 0]] != above[ends[..., 1]]
        low, high = np.moveaxis(height[ends], -1, 0)
        share = np.divide(low, low - high, out=np.zeros(low.shape), where=crossed)[..., None]
        a, b = (vertices[ends[..., end]][..., plane.axes] for end in (0, 1))
        points = np.where(share == 1, b, a + share * (b - a))
        middle = points.mean(axis=1, keepdims=True, where=crossed[..., None])
        angle = np.arctan2(*np.moveaxis(points - middle, -1, 0)[::-1])
        order = np.argsort(np.where(crossed, angle, np.inf), axis=1)
        order = np.where(np.take_along_axis(crossed, order, axis=1), order, order[:, :1])
        found.append(_filled(np.take_along_axis(points, order[..., None], axis=1), 12))
        rows.append(owner[cut[batch]])
    return np.concatenate(found), np.concatenate(rows)


def borders(shapes: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """(s, 2, 2) the polygons' sides that are not between two of one owner."""
    a, b = shapes.reshape(-1, 2), np.roll(shapes, -1, axis=1).reshape(-1, 2)
    swap = ((a[:, 0] > b[:, 0]) | ((a[:, 0] == b[:, 0]) & (a[:, 1] > b[:, 1])))[:, None]
    sides = np.c_[np.where(swap, b, a), np.where(swap, a, b), owner.repeat(shapes.shape[1])]
    sides = sides[(a != b).any(axis=1)]
    first, group = group_rows(sides)
    return sides[first[np.bincount(group) % 2 == 1], :4].reshape(-1, 2, 2)


def _filled(shapes: np.ndarray, width: int) -> np.ndarray:
    if not len(shapes):
        return np.empty((0, width, 2))
    columns = np.arange(width)
    return shapes[:, np.where(columns < shapes.shape[1], columns, 0)]
