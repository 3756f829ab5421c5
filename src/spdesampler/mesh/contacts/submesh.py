"""Cells of a mesh with contacts. A face is cut into one entry for each cell that it touches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...parallel.exchange import sum_into
from ..elements import refinement
from ..elements.keys import distinct
from ..elements.shapes import offsets_of
from ..elements.topology import Elements
from ..submesh import Faces, Incidence
from ..unstructured.submesh import LABEL, LONE, WALL, UnstructuredSubmesh
from .pairs import SLIVER, Contacts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ..unstructured.whole import Unstructured


@dataclass(frozen=True)
class Entries:
    """e faces as their cells see them, cell after cell."""

    faces: Faces
    normals: np.ndarray
    """(e, d) outward area vectors."""
    arms: np.ndarray
    """(e, d) from the cell's centroid to the face's."""
    uncut: np.ndarray
    """(e,) the entry of the cell's own shape that each is a part of."""


class ContactSubmesh(UnstructuredSubmesh):
    """A `Submesh` whose cells have any number of entries."""

    def __init__(
        self,
        mesh: Unstructured,
        ids: np.ndarray,
        cells: Elements,
        tags: np.ndarray,
        contacts: Contacts,
        coarser: ContactSubmesh | None = None,
    ) -> None:
        super().__init__(mesh, ids, cells, tags, coarser)
        self._contacts = contacts

    def refine(self) -> ContactSubmesh:
        children = 2**self._mesh.dimension
        ids = (children * self.ids[:, None] + np.arange(children)).ravel()
        cells, tags = refinement.split(self.elements, self._tags)
        return ContactSubmesh(
            self._mesh, ids, cells, tags, self._contacts.refined().touching(ids), self
        )

    @cached_property
    def faces(self) -> Faces:
        return self.entries.faces

    @cached_property
    def entries(self) -> Entries:
        plain, contacts, origin = self._uncut_faces(), self._contacts, self._mesh.origin
        normals = plain.signs[:, None] * plain.normals[plain.index]
        centers = plain.centers[plain.index] - origin

        # The pieces: each contact, from those of its two sides that are here.
        pair, end = np.nonzero(np.isin(contacts.ids, self.ids)[contacts.owners])
        cell = np.searchsorted(self.ids, contacts.ids[contacts.owners[pair, end]])
        cut = plain.offsets[cell] + contacts.sides[pair, end]
        shares, at = contacts.shares[pair, end], contacts.centers[pair, end]
        covered = np.bincount(cut, shares, len(normals))
        shares = shares / np.maximum(covered[cut], 1)
        inside, tags = contacts.inside[contacts.owners], contacts.tags[contacts.pairs]
        labels = (tags // LABEL * inside).max(axis=1) * (inside[:, 0] != inside[:, 1])

        # What the pieces leave of a face stays as it was: matched, or a wall.
        rest = 1 - covered
        kept = np.flatnonzero((rest > SLIVER) & normals.any(axis=1) & (self._tags & LONE == 0))
        moved = sum_into(cut, shares[:, None] * (at - centers[cut]), len(normals))[kept]
        moved /= rest[kept, None]
        # A bent face leaves slivers, whose centres are noise.
        span = np.linalg.norm(centers - self.centers[self.elements.owners()] + origin, axis=1)
        reach = 2 * np.maximum.reduceat(span, plain.offsets[:-1])[self.elements.owners()[kept]]
        moved[np.linalg.norm(moved, axis=1) > reach] = 0

        uncut = np.r_[kept, cut]
        order = np.argsort(uncut, kind="stable")
        old, uncut = plain.index[kept], uncut[order]

        def joined(of_rests: np.ndarray, of_pieces: np.ndarray) -> np.ndarray:
            return np.concatenate([of_rests, of_pieces])[order]

        keys = joined(plain.keys[old], contacts.keys[pair])
        first, index = distinct(keys)
        owners, points = self.elements.owners()[uncut], joined(centers[kept] - moved, at) + origin
        faces = Faces(
            offsets=offsets_of(np.bincount(owners, minlength=self.size)),
            index=index,
            signs=joined(plain.signs[kept], (1 - 2 * end).astype(np.int8)),
            keys=keys[first],
            labels=joined(plain.labels[old], labels[pair])[first],
            walls=joined(self._tags[kept] & WALL > 0, np.zeros(len(pair), bool))[first],
            normals=joined(plain.normals[old] * rest[kept, None], contacts.normals[pair])[first],
            centers=points[first],
        )
        outward = normals[uncut] * joined(rest[kept], shares)[:, None]
        return Entries(faces, outward, points - self.centers[owners], uncut)

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        return self.entries.normals, self.entries.arms

    def root_sides(self) -> np.ndarray:
        return super().root_sides()[self.entries.uncut]

    def incidence(self) -> Incidence:
        raise InputError(
            "solver='ads' needs the edges of a mesh whose faces match, and this one has faults or "
            "hanging nodes. Leave the solver at 'auto'."
        )

    def flux_prolongation(self) -> csr_array:
        raise InputError(
            "The flux spaces of a mesh with faults or hanging nodes are not nested under "
            "refinement, so they have no prolongator. Agglomerated levels have one."
        )
