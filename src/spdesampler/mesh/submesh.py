"""What the levels need of a mesh: one rank's cells, their faces and their geometry.

An *entry* is one face of one cell. Entries are stored cell after cell, and the basis function of
an entry has unit total flux out of its cell through that face. Nothing here communicates: keys
and orientations come out the same on every rank that holds the face, edge or vertex.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, WEDGE = 2, 3, 4, 5, 6
"""Kinds of cell, with MFEM's numbers and MFEM's order of vertices."""
POLYTOPE = 7
"""The kind of any other polygon or polyhedron. It is tiled with cells of the kinds above."""


@dataclass(frozen=True)
class Faces:
    """The f faces of n cells, with e entries."""

    offsets: np.ndarray
    """(n + 1,) where each cell's entries start."""
    index: np.ndarray
    """(e,) the face of each entry."""
    signs: np.ndarray
    """(e,) int8: +1 where the face's own normal points out of the cell, else −1."""
    keys: np.ndarray
    """(f, w) uint64 rows that name the faces across ranks."""
    labels: np.ndarray
    """(f,) a positive label on the boundary of the domain (see `Side`), else 0."""
    walls: np.ndarray
    """(f,) True on the boundary of the whole mesh, embedding included."""
    normals: np.ndarray
    """(f, d) the integral of the face's own unit normal; its length is the face's area."""
    centers: np.ndarray
    """(f, d)"""


@dataclass(frozen=True)
class Incidence:
    """The discrete de Rham complex beneath the faces, which hypre's AMS and ADS need."""

    coordinates: np.ndarray
    """(v, d)"""
    vertex_keys: np.ndarray
    """(v, w) uint64"""
    gradient: csr_array
    """(edges, v): −1 at an edge's tail and +1 at its head. In 2D the edges are the faces, and a
    face's normal is its direction turned clockwise."""
    edge_keys: np.ndarray | None = None
    """(edges, w) uint64, in 3D."""
    curl: csr_array | None = None
    """(f, edges), in 3D: +1 where an edge runs anticlockwise about the face's normal."""


@dataclass(frozen=True)
class Side:
    """A part of the domain's boundary.

    Two faces share a label only if they have the same attribute and lie in the same planes of
    the domain's bounding box, so every side is a set of labels.
    """

    labels: tuple[int, ...]
    area: float
    center: np.ndarray
    normal: np.ndarray
    """The mean outward unit normal, of length 1 only on a flat side."""


def as_tensors(resistance: np.ndarray, n: int) -> np.ndarray:
    """(n, d, d) from values along x, y and z, or from tensors."""
    d = resistance.shape[1]
    full = resistance if resistance.ndim == 3 else resistance[:, :, None] * np.eye(d)
    return np.broadcast_to(full, (n, d, d))


class Submesh(Protocol):
    """Some of the cells of a mesh or of a refinement of it, embedding included. May be empty."""

    @property
    def size(self) -> int:
        """n, the number of cells."""

    @property
    def ids(self) -> np.ndarray:
        """(n,) ascending int64: the cells' numbers among all cells of this refinement."""

    @property
    def roots(self) -> np.ndarray:
        """(n,) the number of the unrefined mesh's cell that each cell lies in."""

    @property
    def parents(self) -> np.ndarray:
        """(n,) for a part made by `refine`, each cell's position in the part that was refined."""

    @property
    def inside(self) -> np.ndarray:
        """(n,) True for cells of the domain, False for those of the embedding."""

    @property
    def centers(self) -> np.ndarray:
        """(n, d) centroids."""

    @property
    def volumes(self) -> np.ndarray:
        """(n,)"""

    @property
    def kinds(self) -> np.ndarray:
        """(n,) such as TRIANGLE."""

    @property
    def tile_owners(self) -> np.ndarray | None:
        """Among polygons or polyhedra, the place of each tile's cell, ascending; else None."""

    @property
    def faces(self) -> Faces: ...

    def refine(self) -> Submesh:
        """Split each cell into 2^d."""

    def tensors(self, resistance: np.ndarray) -> np.ndarray:
        """(n, d, d) a resistance in x, y and z, at the cells' centres.

        It is given as tensors, of shape (n, d, d) or (1, d, d) for all cells. Or it has shape
        (n, d), with a value along each of x, y, z; on a corner-point grid, of I, J, K.
        """

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """(e, d) each entry's outward area vector, and the arm to it from its cell's centre."""

    def root_sides(self) -> np.ndarray:
        """(e,) on a box or a corner-point grid, which face of its root each entry is in, or −1."""

    def spreads(self, places: np.ndarray) -> np.ndarray:
        """(m, d, d) for some of the cells, the covariance of a point drawn evenly from each."""

    def incidence(self) -> Incidence: ...

    def flux_prolongation(self) -> csr_array:
        """For a part made by `refine`: (e, parent's e), the parent's basis in this part's."""

    def locate(self, points: np.ndarray) -> np.ndarray:
        """(m,) the position of the first cell of the domain that holds each point, or −1."""

    def claim(self, points: np.ndarray) -> np.ndarray:
        """(m,) where a point is the centroid of a cell but outside it, that cell; else −1."""

    def connectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Vertices (v, d), the cells' vertices (n, k) filled up with −1, and kinds (n,).

        If there are `tile_owners`, the rows are those of the tiles and not of the cells.
        """
