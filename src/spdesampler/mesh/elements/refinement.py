"""Splitting each cell into 2^d, in a way that does not depend on which other cells are there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..submesh import TETRAHEDRON
from .geometry import corners_of
from .keys import distinct, scramble
from .reference import Pattern, patterns
from .shapes import batches, offsets_of
from .topology import Elements

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _groups(cells: Elements) -> Iterator[tuple[Pattern, np.ndarray]]:
    """Positions of cells that split alike.

    A tetrahedron is cut along the shortest of its three inner edges, so that its descendants
    keep their quality. The first of them wins a tie, whatever the rounding.
    """
    for shape, batch in batches(cells.kinds, 16384):
        if shape.kind != TETRAHEDRON:
            yield patterns(shape)[0], batch
            continue
        x = corners_of(cells.points, cells.rows[batch], shape)
        inner = (x[:, 1] + x[:, 2] + x[:, 3])[:, None] - 2 * x[:, 1:]
        lengths = inner[0] ** 2 + inner[1] ** 2 + inner[2] ** 2
        choice = (lengths <= lengths.min(axis=0) * (1 + 1e-6)).argmax(axis=0)
        for j, pattern in enumerate(patterns(shape)):
            yield pattern, batch[choice == j]


def split(cells: Elements, tags: np.ndarray) -> tuple[Elements, np.ndarray]:
    """The children, cell after cell, and their entries' tags: those of the faces they lie in."""
    n, d = len(cells.kinds), cells.dimension
    groups = list(_groups(cells))
    counts = np.zeros(n, np.int64)
    for pattern, batch in groups:
        counts[batch] = len(pattern.supports)
    starts = offsets_of(counts)

    # Each cell names all vertices of its children; equal names then become one vertex.
    names = np.empty((starts[-1], 2), np.uint64)
    for pattern, batch in groups:
        corners = cells.keys.take(cells.rows[batch].T, axis=0)
        for j, support in enumerate(pattern.supports):
            names[starts[batch] + j] = corners[support[support >= 0]].sum(axis=0)
    first, index = distinct(names)
    keys = scramble(names[first])
    del names
    leads = np.zeros(len(index), bool)
    leads[first] = True

    points = np.empty((len(first), cells.points.shape[1]))
    rows = np.full((n, 2**d, cells.rows.shape[1]), -1)
    new_tags = np.empty(2**d * len(tags), tags.dtype)
    for pattern, batch in groups:
        for j, support in enumerate(pattern.supports):
            makers = batch[leads[starts[batch] + j]]
            x = cells.points.take(cells.rows[makers][:, support[support >= 0]].T, axis=0)
            # Sorted terms give the same bits in every cell that shares the vertex.
            points[index[starts[makers] + j]] = sum(np.sort(x, axis=0) if len(x) > 2 else x) / len(
                x
            )
        k = pattern.children.shape[1]
        rows[batch, :, :k] = index[starts[batch, None, None] + pattern.children]
        offsets, faces = cells.offsets[batch, None], pattern.faces.ravel()
        new_tags[2**d * offsets + np.arange(len(faces))] = tags[offsets + faces.clip(0)] * (
            faces >= 0
        )
    rows = rows.reshape(n * 2**d, rows.shape[2])
    return Elements(points, keys, rows, np.repeat(cells.kinds, 2**d), cells.surface), new_tags


def flux_prolongation(cells: Elements) -> csr_array:
    """(children's entries, entries). Piola's map keeps fluxes, so the geometry plays no part."""
    from scipy.sparse import csr_array

    children = 2**cells.dimension
    groups = list(_groups(cells))
    lengths = np.empty(children * cells.offsets[-1], np.int8)
    for pattern, batch in groups:
        counts = np.count_nonzero(pattern.fluxes, axis=2).ravel()
        lengths[children * cells.offsets[batch, None] + np.arange(len(counts))] = counts
    indptr = offsets_of(lengths)
    values, columns = np.empty(indptr[-1]), np.empty(indptr[-1], np.int64)
    for pattern, batch in groups:
        nonzero = np.nonzero(pattern.fluxes)
        offsets = cells.offsets[batch, None]
        places = indptr[children * offsets] + np.arange(len(nonzero[2]))
        values[places], columns[places] = pattern.fluxes[nonzero], offsets + nonzero[2]
    return csr_array((values, columns, indptr), shape=(len(lengths), cells.offsets[-1]))
