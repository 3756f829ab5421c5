"""Faces that touch without matching: across faults, at hanging nodes and over pinched-out cells."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements import refinement
from ..elements.geometry import face_geometry
from ..elements.keys import numbered
from ..elements.topology import Elements
from .overlap import overlap

SLIVER = 1e-9
"""A share of a face that is smaller than this is rounding."""


@dataclass(frozen=True)
class Seams:
    """m pairs of faces that a file's reader knows to touch. Their cells are positively oriented."""

    cells: np.ndarray
    """(m, 2)"""
    sides: np.ndarray
    """(m, 2) which of its cell's faces each is."""
    whole: np.ndarray
    """(m,) as in `Contacts`. The others are connected where they overlap, if they do."""
    geological: bool = False
    """Whether these are faults and gaps, across which cells are not agglomerated."""


@dataclass(frozen=True)
class Contacts:
    """m pairs of faces, with the cells that they belong to.

    A rank keeps the cells on both sides of its contacts, and refines them along with its own. So
    the two ranks of a contact arrive at the same geometry without communication.
    """

    cells: Elements
    ids: np.ndarray
    """The cells' numbers among all cells of this refinement, ascending."""
    inside: np.ndarray
    """Which of the cells are in the domain."""
    tags: np.ndarray
    """The tag of each of the cells' entries."""
    pairs: np.ndarray
    """(m, 2) entries. Flux counts from the first to the second."""
    whole: np.ndarray
    """(m,) True where the faces are joined as a whole, though they lie apart."""

    def real(self) -> Contacts:
        """Without the pairs that have nothing in common."""
        return self._only((self.shares > 0).all(axis=1) & (self.shares.max(axis=1) > SLIVER))

    def touching(self, ids: np.ndarray) -> Contacts:
        """The contacts of the cells with these numbers."""
        return self._only(np.isin(self.ids, ids)[self.owners].any(axis=1))

    def _only(self, kept: np.ndarray) -> Contacts:
        used, owners = np.unique(self.owners[kept], return_inverse=True)
        cells = self.cells.select(used)
        shifts = np.repeat(self.cells.offsets[used] - cells.offsets[:-1], np.diff(cells.offsets))
        pairs = cells.offsets[owners.reshape(-1, 2)] + self.sides[kept]
        tags = self.tags[shifts + np.arange(len(shifts))]
        return Contacts(cells, self.ids[used], self.inside[used], tags, pairs, self.whole[kept])

    @cached_property
    def owners(self) -> np.ndarray:
        """(m, 2) the places of the two cells among `cells`."""
        return np.searchsorted(self.cells.offsets, self.pairs, side="right") - 1

    @property
    def sides(self) -> np.ndarray:
        """(m, 2) which of its cell's faces each of the two is."""
        return np.asarray(self.pairs - self.cells.offsets[self.owners])

    @property
    def keys(self) -> np.ndarray:
        """(m, 2) names that are the same on every rank."""
        ends = [numbered(self.ids[self.owners[:, i]], 8 + self.sides[:, i]) for i in (0, 1)]
        return np.asarray(ends[0] + ends[1])

    @property
    def shares(self) -> np.ndarray:
        """(m, 2) the share of each of the two faces that the contact takes."""
        return self._geometry[0]

    @property
    def centers(self) -> np.ndarray:
        """(m, 2, d) the centroid of the contact, in the plane of each of the two faces."""
        return self._geometry[1]

    @property
    def normals(self) -> np.ndarray:
        """(m, d) the contact's area times its unit normal, from the first cell to the second."""
        return self._geometry[2]

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = self.cells.points
        m, d = len(self.pairs), points.shape[1]
        rows = self.cells.face_rows(self.pairs.ravel())
        outward, centers = (a.reshape(m, 2, d) for a in face_geometry(points, rows))
        corners = points[np.where(rows < 0, rows[:, :1], rows)].reshape(m, 2, 2 * d - 2, d)
        units = _unit(outward)
        across = _unit(units[:, 0] - units[:, 1])
        seen = np.einsum("mia,ma->mi", outward, across) * [1, -1]
        facing = (seen > 0).all(axis=1)
        shares, normals = 1.0 * (seen > 0), outward[:, 0].copy()
        cut = np.flatnonzero(facing & ~self.whole)
        shares[~facing] = 0
        areas, middle = overlap(corners[cut, 0], corners[cut, 1], across[cut])
        areas = np.minimum(areas, seen[cut].min(axis=1))
        shares[cut], normals[cut] = areas[:, None] / seen[cut], areas[:, None] * across[cut]
        height = np.einsum("mia,mia->mi", centers[cut] - middle[:, None], outward[cut]) / seen[cut]
        centers[cut] = middle[:, None] + (height * [1, -1])[..., None] * across[cut, None]
        return shares, centers, normals

    def refined(self) -> Contacts:
        """The contacts between the children of the cells."""
        d = self.cells.points.shape[1]
        children, count = 2**d, 2 ** (d - 1)
        cells, parents = refinement.split(self.cells, np.arange(1, len(self.tags) + 1))
        on_face = np.flatnonzero(parents)
        parts = on_face[np.argsort(parents[on_face], kind="stable")].reshape(-1, count)[self.pairs]
        first, second = parts[~self.whole, 0], parts[~self.whole, 1]
        cut = np.column_stack([np.repeat(first, count), np.tile(second, count).ravel()])
        joined = _facing(cells, parts[self.whole])
        return Contacts(
            cells,
            (children * self.ids[:, None] + np.arange(children)).ravel(),
            np.repeat(self.inside, children),
            np.r_[0, self.tags][parents],
            np.vstack([cut, joined]),
            np.repeat([False, True], [len(cut), len(joined)]),
        ).real()


def _facing(cells: Elements, parts: np.ndarray) -> np.ndarray:
    """Pair the parts, (m, 2, k), of faces that are joined as a whole: each with its like."""
    m, _, k = parts.shape
    centers = face_geometry(cells.points, cells.face_rows(parts.ravel()))[1]
    centers = centers.reshape(m, 2, k, cells.points.shape[1])
    centers -= centers.mean(axis=2, keepdims=True)
    likeness = np.einsum("mia,mja->mij", centers[:, 0], centers[:, 1])
    orders = np.array(list(itertools.permutations(range(k))))
    best = orders[likeness[:, np.arange(k), orders].sum(axis=2).argmax(axis=1)]
    return np.column_stack([parts[:, 0].ravel(), np.take_along_axis(parts[:, 1], best, 1).ravel()])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def coplanar_pairs(cells: Elements, entries: np.ndarray, rounding: float) -> np.ndarray:
    """(m, 2) those of `entries` that face each other in one plane, and may overlap."""
    from scipy.spatial import KDTree

    rows = cells.face_rows(entries)
    outward, centers = face_geometry(cells.points, rows)
    units, corners = _unit(outward), cells.points[np.where(rows < 0, rows[:, :1], rows)]
    radii = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
    tree, found = KDTree(centers), []
    # Faces of like size search together, and each finds the smaller ones around it.
    sizes = np.ceil(np.log2(radii))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for some in np.array_split(alike, 1 + len(alike) // 4096):
            near = KDTree(centers[some]).sparse_distance_matrix(
                tree, 2 * radii[some].max(), output_type="ndarray"
            )
            a, b = some[near["i"]], near["j"]
            kept = (radii[b] < radii[a]) | (radii[b] == radii[a]) & (b < a)
            kept &= np.einsum("ma,ma->m", units[a], units[b]) < -0.99
            a, b = a[kept], b[kept]
            apart = np.abs(np.einsum("mka,ma->mk", corners[b] - centers[a, None], units[a]))
            bent = np.abs(np.einsum("mka,ma->mk", corners[a] - centers[a, None], units[a]))
            kept = apart.max(axis=1) <= 1.01 * bent.max(axis=1) + 1e-4 * radii[a] + rounding
            found.append(np.column_stack([a[kept], b[kept]]))
    return entries[np.vstack(found)]
