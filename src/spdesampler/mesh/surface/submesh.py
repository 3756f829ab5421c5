"""Cells of a surface or of its refinements, which stay on its facets."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from ...errors import InputError
from ..unstructured.submesh import UnstructuredSubmesh
from .nearest import distances, within_reach

if TYPE_CHECKING:
    from .whole import Surface

_OFF = 0.5
"""How far from a cell a point may lie, beside the distance from its centroid to its vertices."""


class SurfaceSubmesh(UnstructuredSubmesh):
    """A `Submesh` whose faces are edges. An entry's area vector lies in its own cell's plane."""

    _mesh: Surface

    @cached_property
    def _corners(self) -> np.ndarray:
        """(n, 4, 3), in which a triangle's first vertex comes again as the last."""
        rows = np.pad(self.elements.rows, ((0, 0), (0, 1)), constant_values=-1)[:, :4]
        return np.asarray(self.elements.points[np.where(rows < 0, rows[:, :1], rows)])

    @cached_property
    def normals(self) -> np.ndarray:
        """(n, 3) of unit length, on either side."""
        x = self._corners
        areas = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
        return np.asarray(areas / np.linalg.norm(areas, axis=1, keepdims=True))

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """(e, 3) each entry's outward area vector and its middle."""
        cells = self.elements
        a, b = cells.points[cells.face_rows(np.arange(cells.offsets[-1])).T]
        return np.cross(b - a, self.normals[cells.owners()]), (a + b) / 2

    def _face_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        (outward, middles), first = self._edges(), self._matching.first
        return outward[first] * self._matching.signs[first, None], middles[first]

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        outward, middles = self._edges()
        return outward, middles + self._mesh.origin - self.centers[self.elements.owners()]

    def incidence(self) -> NoReturn:
        raise InputError("solver='ads' does not work on a surface. Leave the solver at 'auto'.")

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The nearest cell of the domain, since points on a curved surface miss its facets."""
        if self._coarser is None:
            ids = self._mesh.whole.nearest(points)
            return np.where(np.isin(ids, self.ids), np.searchsorted(self.ids, ids), -1)
        found = self._coarser.locate(points)
        held = np.flatnonzero(found >= 0)
        children = 4 * found[held, None] + np.arange(4)
        x = np.repeat(points[held] - self._mesh.origin, 4, axis=0)
        gaps = distances(x, self.elements, children.ravel()).reshape(-1, 4)
        found[held] = 4 * found[held] + gaps.argmin(axis=1)
        return found

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """(m,) the place of the domain's nearest cell to each point, or −1 if none is near."""
        among, x = np.flatnonzero(self.inside), points - self._mesh.origin
        centers = self.centers[among] - self._mesh.origin
        radii = np.linalg.norm(self._corners[among] - centers[:, None], axis=2).max(axis=1)
        point, ball = within_reach(x, centers, (1 + _OFF) * radii)
        gaps = distances(x[point], self.elements, among[ball])
        near = np.flatnonzero(gaps <= _OFF * radii[ball])
        near = near[np.lexsort((ball[near], gaps[near], point[near]))]
        best = near[np.unique(point[near], return_index=True)[1]]
        found = np.full(len(points), -1)
        found[point[best]] = among[ball[best]]
        return found
