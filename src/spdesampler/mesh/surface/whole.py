"""A whole surface, examined. Every rank holds it.

It need have no orientation, and any number of cells may meet at an edge, as where fractures cross.
"""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np

from ...errors import InputError
from ...fingerprint import fingerprint
from ...parallel import warn
from ..data import MeshData
from ..elements.geometry import corners_of, jacobians
from ..elements.keys import distinct, summed
from ..elements.shapes import HEXAHEDRON_SIDES, batches
from ..elements.topology import Matching
from ..unstructured import repair
from ..unstructured.regions import Regions
from ..unstructured.submesh import LABEL, WALL
from ..unstructured.whole import Unstructured
from .nearest import within_reach
from .submesh import SurfaceSubmesh


class Surface(Unstructured):
    """The cells of `data`, of which those with the attributes `domain` are the domain."""

    def __init__(self, data: MeshData, domain: object = None) -> None:
        cells, self.origin, _, self.plane = repair.clean(data, surface=True)
        self._cells, self._contacts, self._geological = cells, None, False
        self.original, self.flow_keywords = data.original, []
        self.modflow = self.axes = self.cartesian = self.unmatched = self.unapplied_map = None
        self.dimension, self.pinched, self.logical_sides = 3, False, HEXAHEDRON_SIDES
        self.regions = Regions(data)
        self.attributes, self.inside = self.regions.attributes, self.regions.domain(domain)
        self.n_total, self.n_cells = len(self.inside), int(self.inside.sum())
        self.rounding = 2 * float(np.spacing(np.abs(cells.points + self.origin).max()))
        self._refuse_bad_cells()

        matching, owners = Matching.of(cells), cells.owners()
        index, within = matching.index, self.inside[owners]
        second = np.flatnonzero(matching.first[index] != np.arange(len(index)))
        self._neighbours = owners[matching.first[index[second]]], owners[second]
        walls = (np.bincount(index) == 1)[index]
        self._refuse_hanging_nodes(np.flatnonzero(walls))
        rims = (np.bincount(index, within) == 1)[index]
        self._tags = (LABEL * rims + WALL * walls).astype(np.int32)
        rows = cells.rows[self.inside]
        corners = cells.points[rows[rows >= 0]] + self.origin
        self.bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
        if data.curved:
            warn(
                "The surface has curved (high-order) cells. They were straightened: only their "
                "corners are used, on refined levels too. Use a finer mesh where the shape matters."
            )

    def _refuse_bad_cells(self) -> None:
        cells, bad = self._cells, np.zeros(self.n_total, bool)
        for shape, batch in batches(cells.kinds):
            corners = corners_of(cells.points, cells.rows[batch], shape)
            J = jacobians(corners, shape, shape.vertices)
            normals = np.cross(J[:, 0], J[:, 1], axis=0)
            mean = normals.mean(axis=1)
            areas, agreement = np.linalg.norm(mean, axis=0), np.einsum("akm,am->km", normals, mean)
            ordered = np.sort(cells.rows[batch, : shape.size], axis=1)
            bad[batch] = (
                (areas <= 1e-13 * np.abs(corners).max(axis=(0, 1)) ** 2)
                | (agreement.min(axis=0) < -1e-6 * areas**2)
                | (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
            )
        if bad.any():
            raise InputError(
                f"{repair.listing(np.flatnonzero(bad), 'is', 'are')} flat or folded: with no area, "
                "not convex, or with the vertices out of order. Remove such cells, or mesh again."
            )
        kind = distinct(summed(cells.keys, cells.rows))[1]
        if (twice := np.flatnonzero(np.bincount(kind)[kind] > 1)).size:
            raise InputError(
                f"{repair.listing(twice, 'is', 'are')} listed twice. Remove the copies."
            )

    def _refuse_hanging_nodes(self, walls: np.ndarray) -> None:
        """A vertex in the middle of another cell's edge would open a slit."""
        rows = self._cells.face_rows(walls)
        a, b = self._cells.points[rows.T]
        ends, lengths = self._cells.points[np.unique(rows)], np.linalg.norm(b - a, axis=1)
        point, edge = within_reach(ends, (a + b) / 2, 0.499 * lengths)
        gaps = np.linalg.norm(np.cross(ends[point] - a[edge], (b - a)[edge]), axis=1)
        if (hung := edge[gaps < 1e-5 * lengths[edge] ** 2]).size:
            cells = np.unique(self._cells.owners()[walls[hung]])
            raise InputError(
                f"{repair.listing(cells, 'has', 'have')} another cell's vertex in the middle of an "
                "edge. On a surface, cells must meet edge to edge. Split them there, or mesh again."
            )

    @cached_property
    def fingerprint(self) -> str:
        cells = self._cells
        return fingerprint("surface", cells.points + self.origin, cells.rows, self.inside)

    def census(self) -> str:
        return f"a surface of {super().census()}"

    def part(self, ids: np.ndarray | None = None) -> SurfaceSubmesh:
        return SurfaceSubmesh(self, *self._selected(ids))

    @cached_property
    def whole(self) -> SurfaceSubmesh:
        """All cells, among which every rank finds the same one for a point."""
        return self.part()

    def side(self, key: object) -> NoReturn:
        raise InputError("A surface in 3D has no sides, since it carries fields but no flow.")


def are_quadrilaterals(rows: np.ndarray) -> bool:
    """Whether rows of four vertices in 3D are no tetrahedra: they share edges, but no triangle."""
    if rows.shape[1] != 4 or (rows < 0).any() or len(np.unique(rows)) < 0.7 * len(rows):
        return False

    def shared(corners: list[list[int]]) -> bool:
        sets = np.sort(rows[:, corners], axis=2).reshape(-1, len(corners[0]))
        return len(np.unique(sets, axis=0)) < len(sets)

    edges = [[0, 1], [1, 2], [2, 3], [3, 0]]
    return shared(edges) and not shared([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
