"""Coarse RT0 spaces on agglomerates, after Lashuk and Vassilevski (2012, 2014).

A coarse face is the set of fine faces between two agglomerates, or between one agglomerate and
one boundary label. Its first basis function carries unit flux, spread by area. The others carry
none, and complete the traces of the *targets*: the d constant vector fields and, where the
permeability varies, a flux spread by the permeability at the face. Each trace is extended into
its agglomerates with the least energy and a constant divergence.

A rank holds all fine faces of its coarse faces, so ranks agree on them without communication.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ..mesh.submesh import Submesh
from ..parallel.exchange import group_rows, sum_into
from .extension import extend
from .space import FluxSpace

_NEGLIGIBLE = 1e-11
"""A target adds an unknown if more than this share of its trace is not yet in the space."""


@dataclass(frozen=True)
class Traces:
    """A flux space with what it takes to coarsen it."""

    space: FluxSpace
    ids: np.ndarray
    """(n,) the cells' numbers among all ranks' cells."""
    neighbors: np.ndarray
    """(f, 2) the cells that each unknown points out of and into; −1 for none."""
    weights: np.ndarray
    """(f,) ∫ (φ·n)². The traces on one face are orthogonal."""
    constants: np.ndarray
    """(f, d) the coefficients of the constant fields."""
    channel: np.ndarray
    """(f, 0 or 1) those of the flux spread by permeability, in the face's own direction."""


def mesh_traces(
    space: FluxSpace,
    part: Submesh,
    resistance: np.ndarray,
    membranes: np.ndarray | None,
    active: np.ndarray,
    own: np.ndarray,
) -> Traces:
    """`space` on the active cells that are `own`; it and `part` also hold their neighbours.

    The unknowns that `space` has beyond the faces of `part` are outlets. `membranes` has the
    resistance that was added to each entry of `part`.
    """
    normals = np.zeros((space.n_unknowns, part.centers.shape[1]))
    normals[: len(part.faces.normals)] = part.faces.normals
    # A pinched cell has faces of no area. An outlet counts by its conductance.
    areas = np.maximum(np.sqrt((normals**2).sum(axis=1)), 1e-100)
    outlet = np.arange(space.n_unknowns) >= len(part.faces.normals)
    if outlet.any():
        areas[outlet] = 1 / space.mass_diagonal()[outlet[space.index]]
    if membranes is not None:
        added = np.zeros(len(space.index))
        added[~outlet[space.index]] = membranes
        membranes = added[active[space.entry_cells]]
    space, kept = space.select(active)
    normals, areas, outlet = normals[kept], areas[kept], outlet[kept]
    neighbors = np.full((space.n_unknowns, 2), -1)
    neighbors[space.index, (space.signs < 0).astype(int)] = part.ids[active][space.entry_cells]
    space = replace(space, walls=space.walls | (neighbors < 0).any(axis=1) & (space.labels == 0))
    channel = np.empty((space.n_unknowns, 0))
    if resistance.ndim == 2 or len(resistance) > 1:
        outward, tensors = normals[space.index], part.tensors(resistance)[active]
        across = np.einsum("ea,eab,eb->e", outward, tensors[space.entry_cells], outward)
        if membranes is not None:
            # As if the membrane were spread over the way from the face to the cell's centre.
            across += membranes * 2 * areas[space.index] ** 4 / space.volumes[space.entry_cells]
        total = np.bincount(space.index, across, space.n_unknowns)
        channel = areas**3 * (neighbors >= 0).sum(axis=1) / np.maximum(total, 1e-200)
        channel = np.where(outlet, areas, channel)[:, None]
    space, kept = space.select(own[active])
    return Traces(
        space,
        part.ids[active & own],
        neighbors[kept],
        1 / areas[kept],
        normals[kept],
        channel[kept],
    )


class Coarsening:
    """The step from `fine` to the agglomerates that `agglomerate_of` assigns all cells to."""

    traces: Traces

    def __init__(self, fine: Traces, agglomerate_of: np.ndarray) -> None:
        space = fine.space
        ids, parents = np.unique(agglomerate_of[fine.ids], return_inverse=True)

        # Coarse faces point from the higher agglomerate to the lower, or out of the domain.
        sides = np.append(agglomerate_of, -1)[fine.neighbors]
        outer = np.flatnonzero(sides[:, 0] != sides[:, 1])
        outer = outer[np.lexsort(space.keys[outer].T[::-1])]  # the same sums on every rank
        turn = np.where(sides[outer, 0] > sides[outer, 1], 1.0, -1.0)[:, None]
        names = np.column_stack([np.sort(sides[outer])[:, ::-1], space.labels[outer]])
        first, face = group_rows(names)
        names = names[first]

        d = fine.constants.shape[1]
        targets = np.hstack([turn * fine.constants[outer], fine.channel[outer]])
        weights = fine.weights[outer]
        basis, counts, areas = _face_bases(face, space.flux[outer], weights, targets, d)
        starts = np.r_[0, np.cumsum(counts)]
        of_unknown = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(starts[-1]) - starts[of_unknown]
        projected = sum_into(face, basis[:, :, None] * (weights * targets.T).T[:, None], len(first))
        coefficients = projected[of_unknown, rank] * areas[of_unknown, None]

        # Each agglomerate's entries: the unknowns of its faces, in the order of the faces.
        face_of = np.full(space.n_unknowns, -1)
        face_of[outer] = face
        on_face = np.flatnonzero(face_of[space.index] >= 0)
        pairs = np.column_stack(
            [parents[space.entry_cells[on_face]], face_of[space.index[on_face]]]
        )
        first_pair, pair = group_rows(pairs)
        cell, held = pairs[first_pair].T
        pair_starts = np.r_[0, np.cumsum(counts[held])]
        offsets = pair_starts[np.searchsorted(cell, np.arange(len(ids) + 1))]
        index = np.arange(pair_starts[-1]) + np.repeat(
            starts[held] - pair_starts[:-1], counts[held]
        )
        signs = np.repeat(np.where(names[held, 0] == ids[cell], 1, -1), counts[held])

        column = np.full(len(space.index), -1)
        column[on_face] = (pair_starts[:-1] - offsets[cell])[pair]
        trace = np.zeros((space.n_unknowns, basis.shape[1]))
        trace[outer] = basis
        order = np.argsort(parents, kind="stable")
        members = np.searchsorted(parents[order], np.arange(len(ids) + 1))
        self._space, self.parents = space, parents
        self._plan = order, members, offsets, column, trace
        mass, moments, _ = self._extend(keep=False)

        coarse = FluxSpace(
            volumes=sum_into(parents, space.volumes, len(ids)),
            offsets=offsets,
            index=index,
            signs=signs.astype(np.int8),
            keys=np.column_stack([names[of_unknown] + 1, rank]).astype(np.uint64),
            labels=names[of_unknown, 2],
            walls=space.walls[outer[first]][of_unknown],
            flux=(rank == 0).astype(float),
            mass=lambda: mass,
            moments=lambda: moments,
        )
        self.traces = Traces(
            coarse,
            ids,
            names[of_unknown, :2],
            1 / areas[of_unknown],
            coefficients[:, :d],
            coefficients[:, d:],
        )

    def _extend(self, keep: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        s = self._space
        fine = s.volumes, s.offsets, s.index.astype(np.int64), s.signs.astype(float), s.flux
        rows = np.zeros(len(s.index) + 1, np.int64)
        if keep:
            rows[1:] = np.cumsum(np.diff(self._plan[2])[self.parents[s.entry_cells]])
        local = s.block_offsets, s.mass(), np.ascontiguousarray(s.moments())
        return extend(*fine, *local, *self._plan, rows)

    def prolongation(self) -> csr_array:
        """(fine entries, coarse entries). It is large and seldom needed, so it is not kept."""
        values = self._extend(keep=True)[2]
        offsets, cell = self.traces.space.offsets, self.parents[self._space.entry_cells]
        lengths = np.diff(offsets)[cell]
        indptr = np.r_[0, np.cumsum(lengths)]
        columns = np.arange(len(values)) + np.repeat(offsets[cell] - indptr[:-1], lengths)
        return csr_array((values, columns, indptr), shape=(len(cell), offsets[-1]))


def _face_bases(
    face: np.ndarray, flux: np.ndarray, weights: np.ndarray, targets: np.ndarray, d: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthogonal traces on all coarse faces at once, each with ∫ (φ·n)² = 1 / area.

    Returns their coefficients (fine unknowns, 1 + targets), and each face's count and area.
    Pivoted Gram–Schmidt finds the span that an SVD would. Unlike LAPACK's SVD, it gives the same
    vectors on every processor, which two ranks that share a face rely on.
    """
    n = int(face.max(initial=-1)) + 1

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return sum_into(face, (a.T * weights * b.T).T, n)

    areas = sum_into(face, flux / weights, n)
    basis = np.zeros((len(face), 1 + targets.shape[1]))
    basis[:, 0] = flux / weights / areas[face]
    # The constants have traces of at most 1; scale a further target to the same size.
    size = np.maximum(dot(targets, targets) / areas[:, None], 1e-300)
    size[:, :d] = 1
    rest = targets / np.sqrt(size)[face]
    counts = np.ones(n, np.int64)
    for j in range(1, basis.shape[1]):
        for earlier in [j - 1, *range(j)]:  # a second pass restores orthogonality
            vector = basis[:, earlier, None]
            rest -= vector * (dot(rest, vector) * areas[:, None])[face]
        norms = np.sqrt(dot(rest, rest) / areas[:, None])
        pivot, largest = norms.argmax(axis=1), norms.max(axis=1)
        new = (largest > _NEGLIGIBLE) & (counts == j)
        scale = new / (np.maximum(largest, _NEGLIGIBLE) * areas)
        basis[:, j] = rest[np.arange(len(face)), pivot[face]] * scale[face]
        counts += new
    return basis, counts, areas
