"""Faces and edges of cells, named and oriented by their vertices' keys alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .keys import distinct, numbered
from .shapes import FACE_COUNTS, batches, offsets_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Elements:
    """n cells on v vertices."""

    points: np.ndarray
    """(v, d)"""
    keys: np.ndarray
    """(v, 2)"""
    rows: np.ndarray
    """(n, k) the cells' vertices, filled up with −1."""
    kinds: np.ndarray
    """(n,) uint8"""
    surface: bool = False
    """Whether the cells are 2D, and the points 3D."""

    @property
    def dimension(self) -> int:
        """That of the cells."""
        return int(self.points.shape[1]) - self.surface

    @cached_property
    def offsets(self) -> np.ndarray:
        """(n + 1,) where each cell's entries start."""
        return offsets_of(FACE_COUNTS[self.kinds])

    def owners(self) -> np.ndarray:
        """(e,) each entry's cell."""
        return np.repeat(np.arange(len(self.kinds)), np.diff(self.offsets))

    def select(self, cells: np.ndarray) -> Elements:
        """Some of the cells, with only their vertices."""
        rows = self.rows[cells]
        used = np.zeros(len(self.points) + 1, bool)
        used[rows] = True
        numbers = np.cumsum(used) - 1
        numbers[-1] = -1
        points, keys = self.points[used[:-1]], self.keys[used[:-1]]
        return Elements(points, keys, numbers[rows], self.kinds[cells], self.surface)

    def face_rows(self, entries: np.ndarray) -> np.ndarray:
        """The vertices of these entries' faces, in outward order, filled up with −1."""
        cells = np.searchsorted(self.offsets, entries, side="right") - 1
        rows = np.empty((len(entries), 2 * self.dimension - 2), np.int64)
        for shape, batch in batches(self.kinds[cells], 32768):
            table = shape.face_table[entries[batch] - self.offsets[cells[batch]]]
            rows[batch] = np.where(table < 0, -1, self.rows[cells[batch, None], table])
        return rows

    def name_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, its face's key (e, 2), and +1 if the face's own normal is outward."""
        names = np.empty((self.offsets[-1], 2), np.uint64)
        signs = np.empty(self.offsets[-1], np.int8)
        for shape, batch in batches(self.kinds):
            corners = self.keys.take(self.rows[batch, : shape.size].T, axis=0)
            for j, face in enumerate(shape.faces):
                entries = self.offsets[batch] + j
                names[entries] = corners[face].sum(axis=0)
                signs[entries] = np.where(_forward(*corners[face]), 1, -1)
        return names, signs


def _forward(a: np.ndarray, b: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Whether a face with these vertex keys runs in its own direction.

    An edge runs towards the greater key. A polygon takes the sign of its area with the keys as
    coordinates, modulo 2⁶⁴, which holds for any starting vertex and for repeated ones.
    """
    if not others:
        return np.asarray(a[:, 0] < b[:, 0])
    first, second = others[0] - a, others[-1] - b
    return np.asarray((first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]).view(np.int64) > 0)


@dataclass(frozen=True)
class Matching:
    """Which of e entries are the same face."""

    index: np.ndarray
    """(e,) each entry's face."""
    signs: np.ndarray
    """(e,)"""
    first: np.ndarray
    """(f,) each face's first entry."""
    keys: np.ndarray
    """(f, 2)"""

    @classmethod
    def of(
        cls, cells: Elements, lone: np.ndarray | None = None, ids: np.ndarray | None = None
    ) -> Matching:
        """The entries listed in `lone` are faces of their own, named after their cells' `ids`."""
        names, signs = cells.name_entries()
        if lone is not None and len(lone):
            owners = cells.owners()[lone]
            numbers = owners if ids is None else ids[owners]
            names[lone] = numbered(numbers, 1 + lone - cells.offsets[owners])
        first, index = distinct(names)
        return cls(index, signs, first, names[first])

    def own_rows(self, cells: Elements) -> np.ndarray:
        """The faces' vertices in their own direction, from a start that no cell has a say in."""
        rows = cells.face_rows(self.first)
        if rows.shape[1] == 2:
            return np.where(self.signs[self.first, None] > 0, rows, rows[:, ::-1])
        words = np.append(cells.keys[:, 0], np.uint64(2**64 - 1))
        for start in range(0, len(rows), 32768):
            chunk = rows[start : start + 32768]
            step = self.signs[self.first[start : start + 32768], None]
            count = 3 + (chunk[:, 3:] >= 0)
            turned = (words[chunk].argmin(axis=1)[:, None] + step * np.arange(4)) % count
            chunk[:] = np.where(chunk < 0, -1, np.take_along_axis(chunk, turned, axis=1))
        return rows


def gradient(edges: np.ndarray, n_vertices: int) -> csr_array:
    """(edges, v) from each edge's tail and head."""
    from scipy.sparse import csr_array

    data = np.tile([-1.0, 1.0], len(edges)), edges.ravel(), 2 * np.arange(len(edges) + 1)
    return csr_array(data, shape=(len(edges), n_vertices))


def edges_of(faces: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """The edges of faces in 3D: their tails and heads, their keys, and the curl matrix."""
    from scipy.sparse import csr_array

    heads = np.roll(faces, -1, axis=1)
    np.copyto(heads, faces[:, :1], where=heads < 0)
    real = (faces >= 0) & (faces != heads)
    tails, heads = faces[real], heads[real]
    names, forward = np.empty((len(tails), 2), np.uint64), np.empty(len(tails), bool)
    for start in range(0, len(tails), 65536):
        chunk = slice(start, start + 65536)
        ends = keys.take(tails[chunk], axis=0), keys.take(heads[chunk], axis=0)
        names[chunk], forward[chunk] = ends[0] + ends[1], _forward(*ends)
    first, index = distinct(names)
    edges = np.column_stack([tails[first], heads[first]])
    edges = np.where(forward[first, None], edges, edges[:, ::-1])
    data = np.where(forward, 1.0, -1.0), index, offsets_of(real.sum(axis=1))
    curl = csr_array(data, shape=(len(faces), len(first)))
    # A collapsed face runs along its one edge and back.
    curl.sum_duplicates()
    curl.eliminate_zeros()
    return edges, names[first], curl
