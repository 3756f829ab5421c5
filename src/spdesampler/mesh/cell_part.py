"""Cells of an unstructured mesh or of its refinements."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from . import geometry, refinement, tables
from .part import HEXAHEDRON, Faces, Incidence, as_tensors
from .search import Finder, Strays
from .shapes import SHAPES, batches, offsets_of
from .topology import Cells, Matching, edges_of, gradient

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .unstructured import Unstructured

WALL, LONE, LABEL = 1, 2, 4
"""An entry's tag is label × LABEL, plus WALL on a wall, plus LONE if no other cell may share it."""


class CellPart:
    """A `Part` of `mesh`. The points of `cells` are relative to `mesh.origin`."""

    def __init__(
        self,
        mesh: Unstructured,
        ids: np.ndarray,
        cells: Cells,
        tags: np.ndarray,
        coarser: CellPart | None = None,
    ) -> None:
        self.ids = ids
        self.size = len(ids)
        self._mesh = mesh
        self._cells = cells
        self._tags = tags
        self._coarser = coarser
        self._depth: int = 0 if coarser is None else coarser._depth + 1

    @property
    def roots(self) -> np.ndarray:
        return self.ids >> (self._mesh.dimension * self._depth)

    @cached_property
    def parents(self) -> np.ndarray:
        return np.arange(self.size) >> self._mesh.dimension

    @cached_property
    def inside(self) -> np.ndarray:
        return np.asarray(self._mesh.inside[self.roots])

    @property
    def kinds(self) -> np.ndarray:
        return self._cells.kinds

    @property
    def volumes(self) -> np.ndarray:
        return self._measures[0]

    @property
    def centers(self) -> np.ndarray:
        return self._measures[1]

    @cached_property
    def _measures(self) -> tuple[np.ndarray, np.ndarray]:
        cells, d = self._cells, self._mesh.dimension
        volumes, centers = np.empty(self.size), np.empty((self.size, d))
        for shape, batch in batches(cells.kinds):
            rows = cells.rows[batch]
            volumes[batch], offsets = geometry.measure(
                geometry.corners_of(cells.points, rows, shape), shape
            )
            centers[batch] = cells.points[rows[:, 0]] + offsets + self._mesh.origin
        if self._mesh.pinched and self._coarser is not None:
            # A child in the fold of a twisted cell borrows a little from its siblings.
            whole = self._coarser.volumes[:, None]
            shares = np.maximum(volumes.reshape(-1, 2**d), 1e-6 * whole)
            volumes = (shares * (whole / shares.sum(axis=1, keepdims=True))).ravel()
        return volumes, centers

    @cached_property
    def _matching(self) -> Matching:
        return Matching.of(self._cells, np.flatnonzero(self._tags & LONE), self.ids)

    @cached_property
    def faces(self) -> Faces:
        return self._uncut_faces()

    def _uncut_faces(self) -> Faces:
        matching = self._matching
        normals, centers = geometry.face_geometry(
            self._cells.points, matching.own_rows(self._cells)
        )
        centers += self._mesh.origin
        tags = self._tags[matching.first]
        return Faces(
            offsets=self._cells.offsets,
            index=matching.index,
            signs=matching.signs,
            keys=matching.keys,
            labels=tags // LABEL,
            walls=(tags & WALL) > 0,
            normals=normals,
            centers=centers,
        )

    def refine(self) -> CellPart:
        children = 2**self._mesh.dimension
        ids = (children * self.ids[:, None] + np.arange(children)).ravel()
        return CellPart(self._mesh, ids, *refinement.split(self._cells, self._tags), coarser=self)

    def mass(self, resistance: np.ndarray) -> np.ndarray:
        cells = self._cells
        starts = offsets_of(np.diff(cells.offsets) ** 2)
        result = np.empty(starts[-1])
        for shape, batch in batches(cells.kinds, 1024):
            element = tables.element(shape)
            corners = geometry.corners_of(cells.points, cells.rows[batch], shape)
            at, products = element.points, element.products
            if geometry.is_affine(corners, shape):
                at, products = at[:1], products.sum(axis=2)
            metric = geometry.piola_metric(
                geometry.jacobians(corners, shape, at),
                resistance if len(resistance) == 1 else resistance[batch],
                self._mesh.pinched,
            )
            f = len(shape.faces)
            local = metric.reshape(-1, len(batch)).T @ products.reshape(-1, f * f)
            local = local.reshape(-1, f, f)
            local = (local + local.transpose(0, 2, 1)) / 2
            result[starts[batch, None] + np.arange(f * f)] = local.reshape(-1, f * f)
        return result

    def tensors(self, resistance: np.ndarray) -> np.ndarray:
        if resistance.ndim == 3 or not self._mesh.pinched:
            return as_tensors(resistance, self.size)
        axes = self.grid_axes(resistance)[0]
        return np.asarray(np.einsum("nia,ni,nib->nab", axes, resistance, axes))

    def grid_axes(self, resistance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the centres of hexahedra: unit vectors (n, 3, 3) for I, J and K, and the widths."""
        cells, axes, widths = self._cells, np.empty((self.size, 3, 3)), np.empty((self.size, 3))
        for shape, batch in batches(cells.kinds):
            corners = geometry.corners_of(cells.points, cells.rows[batch], shape)
            J = geometry.jacobians(corners, shape, np.full((1, 3), 0.5))
            axes[batch] = geometry.grid_axes(J, resistance[batch])[:, :, 0].transpose(2, 0, 1)
            widths[batch] = np.linalg.norm(J[:, :, 0], axis=0).T
        return axes, widths

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        faces = self.faces
        arms = faces.centers[faces.index] - self.centers[self._cells.owners()]
        return faces.signs[:, None] * faces.normals[faces.index], arms

    def root_sides(self) -> np.ndarray:
        cells = self._cells
        sides = np.arange(cells.offsets[-1]) - cells.offsets[cells.owners()]
        if self._depth:
            # A hexahedron's children have the parent's orientation, and are numbered as corners.
            within = tables.patterns(SHAPES[HEXAHEDRON])[0].faces >= 0
            kept = [within[(self.ids >> 3 * up) % 8].ravel() for up in range(self._depth)]
            sides[~np.all(kept, axis=0)] = -1
        return sides

    def spreads(self, places: np.ndarray) -> np.ndarray:
        cells, d = self._cells, self._mesh.dimension
        result = np.empty((len(places), d, d))
        for shape, batch in batches(cells.kinds[places]):
            x = geometry.corners_of(cells.points, cells.rows[places[batch]], shape)
            x = x - x.mean(axis=1, keepdims=True)
            # Exact for simplices and parallelepipeds: corners lie further out than the cell's mass.
            shrink = shape.size * (max(shape.factors) + 2)
            result[batch] = np.einsum("akm,bkm->mab", x, x) / shrink
        return result

    def moments(self) -> np.ndarray:
        cells = self._cells
        result = np.empty((cells.offsets[-1], self._mesh.dimension))
        for shape, batch in batches(cells.kinds):
            element = tables.element(shape)
            # ∫ J φ is linear in the vertices.
            weights = np.einsum("bqk,bqi->ik", shape.gradients(element.points), element.moments)
            moments = weights @ geometry.corners_of(cells.points, cells.rows[batch], shape)
            result[cells.offsets[batch, None] + np.arange(len(weights))] = moments.T
        return result

    def incidence(self) -> Incidence:
        cells = self._cells
        coordinates = cells.points + self._mesh.origin
        rows = self._matching.own_rows(cells)
        if self._mesh.dimension == 2:
            return Incidence(coordinates, cells.keys, gradient(rows, len(coordinates)))
        edges, keys, curl = edges_of(rows, cells.keys)
        return Incidence(coordinates, cells.keys, gradient(edges, len(coordinates)), keys, curl)

    def flux_prolongation(self) -> csr_array:
        assert self._coarser is not None
        return refinement.flux_prolongation(self._coarser._cells)

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self._cells, np.flatnonzero(self.inside), self._mesh.rounding)

    def locate(self, points: np.ndarray) -> np.ndarray:
        return self._finder.first(points - self._mesh.origin)

    @cached_property
    def _strays(self) -> Strays:
        among = np.flatnonzero(self.inside & self._mesh.pinched)
        return Strays(self._cells, among, self.centers - self._mesh.origin, self._mesh.rounding)

    def claim(self, points: np.ndarray) -> np.ndarray:
        return self._strays.claims(points - self._mesh.origin)

    def connectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._cells.points + self._mesh.origin, self._cells.rows, self._cells.kinds
