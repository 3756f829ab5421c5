"""Cells of an unstructured mesh or of its refinements."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..elements import geometry, reference, refinement
from ..elements.search import Finder, Strays
from ..elements.shapes import SHAPES, batches
from ..elements.topology import Elements, Matching, edges_of, gradient
from ..submesh import HEXAHEDRON, Faces, Incidence, as_tensors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .whole import Unstructured

WALL, LONE, LABEL = 1, 2, 4
"""An entry's tag is label × LABEL, plus WALL on a wall, plus LONE if no other cell may share it."""


def turned_tensors(resistance: np.ndarray, n: int, axes: np.ndarray | None) -> np.ndarray:
    """(n, d, d) from tensors, or from values along the rows of `axes` if there are any."""
    if axes is not None and resistance.ndim == 2:
        resistance = np.einsum("ia,ni,ib->nab", axes, resistance, axes)
    return as_tensors(resistance, n)


class UnstructuredSubmesh:
    """A `Submesh` of `mesh`. The points of `cells` are relative to `mesh.origin`."""

    tile_owners = None

    def __init__(
        self,
        mesh: Unstructured,
        ids: np.ndarray,
        cells: Elements,
        tags: np.ndarray,
        coarser: UnstructuredSubmesh | None = None,
    ) -> None:
        self.ids = ids
        self.size = len(ids)
        self._mesh = mesh
        self.elements = cells
        self.dimension, self.corner_point = mesh.dimension, mesh.pinched
        self._tags = tags
        self._coarser = coarser
        self.depth: int = 0 if coarser is None else coarser.depth + 1

    @property
    def roots(self) -> np.ndarray:
        return self.ids >> (self.elements.dimension * self.depth)

    @cached_property
    def parents(self) -> np.ndarray:
        return np.arange(self.size) >> self.elements.dimension

    @cached_property
    def inside(self) -> np.ndarray:
        return np.asarray(self._mesh.inside[self.roots])

    @property
    def kinds(self) -> np.ndarray:
        return self.elements.kinds

    @property
    def volumes(self) -> np.ndarray:
        return self._measures[0]

    @property
    def centers(self) -> np.ndarray:
        return self._measures[1]

    @cached_property
    def _measures(self) -> tuple[np.ndarray, np.ndarray]:
        cells, d = self.elements, self._mesh.dimension
        volumes, centers = np.empty(self.size), np.empty((self.size, d))
        for shape, batch in batches(cells.kinds):
            rows = cells.rows[batch]
            volumes[batch], offsets = geometry.measure(
                geometry.corners_of(cells.points, rows, shape), shape
            )
            centers[batch] = cells.points[rows[:, 0]] + offsets + self._mesh.origin
        if (self._mesh.pinched or cells.surface) and self._coarser is not None:
            # A child in the fold of a twisted cell borrows a little from its siblings, and the
            # areas of a warped quadrilateral's children must sum to its own.
            whole = self._coarser.volumes[:, None]
            shares = np.maximum(volumes.reshape(-1, 2**cells.dimension), 1e-6 * whole)
            volumes = (shares * (whole / shares.sum(axis=1, keepdims=True))).ravel()
        return volumes, centers

    @cached_property
    def _matching(self) -> Matching:
        return Matching.of(self.elements, np.flatnonzero(self._tags & LONE), self.ids)

    @cached_property
    def faces(self) -> Faces:
        return self._uncut_faces()

    def _face_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        return geometry.face_geometry(self.elements.points, self._matching.own_rows(self.elements))

    def _uncut_faces(self) -> Faces:
        matching = self._matching
        normals, centers = self._face_geometry()
        centers += self._mesh.origin
        tags = self._tags[matching.first]
        return Faces(
            offsets=self.elements.offsets,
            index=matching.index,
            signs=matching.signs,
            keys=matching.keys,
            labels=tags // LABEL,
            walls=(tags & WALL) > 0,
            normals=normals,
            centers=centers,
        )

    def refine(self) -> UnstructuredSubmesh:
        children = 2**self.elements.dimension
        ids = (children * self.ids[:, None] + np.arange(children)).ravel()
        return type(self)(
            self._mesh, ids, *refinement.split(self.elements, self._tags), coarser=self
        )

    def tensors(self, resistance: np.ndarray) -> np.ndarray:
        if resistance.ndim == 3 or not self._mesh.pinched:
            return turned_tensors(resistance, self.size, self._mesh.axes)
        axes = self.grid_axes(resistance)[0]
        return np.asarray(np.einsum("nia,ni,nib->nab", axes, resistance, axes))

    def grid_axes(self, resistance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the centres of hexahedra: unit vectors (n, 3, 3) for I, J and K, and the widths."""
        cells, axes, widths = self.elements, np.empty((self.size, 3, 3)), np.empty((self.size, 3))
        for shape, batch in batches(cells.kinds):
            corners = geometry.corners_of(cells.points, cells.rows[batch], shape)
            J = geometry.jacobians(corners, shape, np.full((1, 3), 0.5))
            axes[batch] = geometry.grid_axes(J, resistance[batch])[:, :, 0].transpose(2, 0, 1)
            widths[batch] = np.linalg.norm(J[:, :, 0], axis=0).T
        return axes, widths

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        faces = self.faces
        arms = faces.centers[faces.index] - self.centers[self.elements.owners()]
        return faces.signs[:, None] * faces.normals[faces.index], arms

    def root_sides(self) -> np.ndarray:
        cells = self.elements
        sides = np.arange(cells.offsets[-1]) - cells.offsets[cells.owners()]
        if self.depth:
            # A hexahedron's children have the parent's orientation, and are numbered as corners.
            within = reference.patterns(SHAPES[HEXAHEDRON])[0].faces >= 0
            kept = [within[(self.ids >> 3 * up) % 8].ravel() for up in range(self.depth)]
            sides[~np.all(kept, axis=0)] = -1
        return sides

    def spreads(self, places: np.ndarray) -> np.ndarray:
        cells, d = self.elements, self._mesh.dimension
        result = np.empty((len(places), d, d))
        for shape, batch in batches(cells.kinds[places]):
            x = geometry.corners_of(cells.points, cells.rows[places[batch]], shape)
            x = x - x.mean(axis=1, keepdims=True)
            # Exact for simplices and parallelepipeds: corners lie further out than the cell's mass.
            shrink = shape.size * (max(shape.factors) + 2)
            result[batch] = np.einsum("akm,bkm->mab", x, x) / shrink
        return result

    def incidence(self) -> Incidence:
        cells = self.elements
        coordinates = cells.points + self._mesh.origin
        rows = self._matching.own_rows(cells)
        if self._mesh.dimension == 2:
            return Incidence(coordinates, cells.keys, gradient(rows, len(coordinates)))
        edges, keys, curl = edges_of(rows, cells.keys)
        return Incidence(coordinates, cells.keys, gradient(edges, len(coordinates)), keys, curl)

    def flux_prolongation(self) -> csr_array:
        assert self._coarser is not None
        return refinement.flux_prolongation(self._coarser.elements)

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self.elements, np.flatnonzero(self.inside), self._mesh.rounding)

    def locate(self, points: np.ndarray) -> np.ndarray:
        return self._finder.first(points - self._mesh.origin)

    @cached_property
    def _strays(self) -> Strays:
        among = np.flatnonzero(self.inside & self._mesh.pinched)
        return Strays(self.elements, among, self.centers - self._mesh.origin, self._mesh.rounding)

    def claim(self, points: np.ndarray) -> np.ndarray:
        return self._strays.claims(points - self._mesh.origin)

    def connectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.elements.points + self._mesh.origin, self.elements.rows, self.elements.kinds
