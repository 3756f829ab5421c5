"""The flux space of a level, in the form that serves refined and agglomerated levels alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..mesh.part import Part
from ..parallel import Comm
from ..parallel.exchange import Numbering, Route


@dataclass(frozen=True)
class FluxSpace:
    """n cells with f flux unknowns. An *entry* is one unknown as one cell sees it: outward."""

    volumes: np.ndarray
    """(n,)"""
    offsets: np.ndarray
    """(n + 1,) where each cell's entries start."""
    index: np.ndarray
    """(e,) each entry's unknown."""
    signs: np.ndarray
    """(e,) +1 where the unknown's own direction is outward, else −1."""
    keys: np.ndarray
    """(f, w) rows that name the unknowns across ranks."""
    labels: np.ndarray
    """(f,) positive on the boundary of the domain."""
    walls: np.ndarray
    """(f,) True on the boundary of the whole mesh."""
    flux: np.ndarray
    """(f,) the total flux of each basis function: 1, or 0 for a coarse face's further ones."""
    mass: Callable[[], np.ndarray]
    """The local mass matrices, flat. They are large, so a mesh level does not keep them."""
    moments: Callable[[], np.ndarray]
    """(e, d) the integral of each entry's basis function."""

    @classmethod
    def of(cls, part: Part, resistance: Callable[[], np.ndarray]) -> FluxSpace:
        """RT0 on the cells of a mesh, with the mass matrix weighted by `resistance()`."""
        faces = part.faces
        return cls(
            part.volumes,
            faces.offsets,
            faces.index,
            faces.signs,
            faces.keys,
            faces.labels,
            faces.walls,
            np.ones(len(faces.keys)),
            lambda: part.mass(resistance()),
            part.moments,
        )

    @property
    def n_cells(self) -> int:
        return len(self.volumes)

    @property
    def n_unknowns(self) -> int:
        return len(self.flux)

    @property
    def closed(self) -> np.ndarray:
        """(f,) True on the boundary of the domain, and on any other wall."""
        return (self.labels > 0) | self.walls

    @property
    def lengths(self) -> np.ndarray:
        """(n,) the number of each cell's entries."""
        return np.diff(self.offsets)

    @property
    def entry_cells(self) -> np.ndarray:
        """(e,) each entry's cell."""
        return np.repeat(np.arange(self.n_cells), self.lengths)

    @cached_property
    def block_offsets(self) -> np.ndarray:
        """(n + 1,) where each cell's local matrix starts."""
        return np.r_[0, np.cumsum(self.lengths**2)]

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups of m cells with k entries: cells (m,), entries (m, k), matrix places (m, k, k)."""
        lengths = self.lengths
        for k in np.unique(lengths):
            alike = np.flatnonzero(lengths == k)
            for cells in np.array_split(alike, 1 + len(alike) * k * k // 2**19):
                places = self.block_offsets[cells, None, None] + np.arange(k * k).reshape(k, k)
                yield cells, self.offsets[cells, None] + np.arange(k), places

    def block_diagonal(self, blocks: np.ndarray) -> csr_array:
        """(e, e) from flat local matrices, without their zeros."""
        cells = self.entry_cells
        indptr = np.r_[0, np.cumsum(self.lengths[cells])]
        kept = np.flatnonzero(blocks)
        starts = np.searchsorted(kept, indptr)
        columns = kept + np.repeat(self.offsets[cells] - indptr[:-1], np.diff(starts))
        return csr_array((blocks[kept], columns, starts), shape=(len(cells),) * 2)

    def to_entries(self) -> csr_array:
        """(e, f): from unknowns to outward entries."""
        data = self.signs.astype(float), self.index, np.arange(len(self.index) + 1)
        return csr_array(data, shape=(len(self.index), self.n_unknowns))

    def mass_matrix(self) -> csr_array:
        """(f, f) M, summed over this rank's cells."""
        spread = self.to_entries()
        return (spread.T.tocsr() @ self.block_diagonal(self.mass())) @ spread

    def divergence(self) -> csr_array:
        """(n, f) B: the flux out of each cell."""
        return self.by_cell(self.signs * self.flux[self.index])

    def by_cell(self, values: np.ndarray) -> csr_array:
        """(n, f) with a value for each entry."""
        data = values, self.index, self.offsets
        return csr_array(data, shape=(self.n_cells, self.n_unknowns), copy=True)

    def walled(self, comm: Comm) -> FluxSpace:
        """With a wall wherever a face has a cell on one side only, on all ranks. Collective."""
        counts = np.bincount(self.index, minlength=self.n_unknowns).astype(float)
        if comm.size > 1:
            numbering = Numbering(comm, self.keys)
            route = Route.to_ranges(comm, numbering.starts, numbering.numbers)
            counts = route.fetch(route.add(counts))
        return replace(self, walls=self.walls | (counts == 1) & (self.labels == 0))

    def select(self, cells: np.ndarray) -> tuple[FluxSpace, np.ndarray]:
        """The space on the cells where `cells` is True, and which unknowns it keeps."""
        kept = np.zeros(self.n_unknowns, bool)
        entries = np.repeat(cells, self.lengths)
        kept[self.index[entries]] = True
        if cells.all():
            return self, kept
        return replace(
            self,
            volumes=self.volumes[cells],
            offsets=np.r_[0, np.cumsum(self.lengths[cells])],
            index=(np.cumsum(kept) - 1)[self.index[entries]],
            signs=self.signs[entries],
            keys=self.keys[kept],
            labels=self.labels[kept],
            walls=self.walls[kept],
            flux=self.flux[kept],
            mass=lambda: self.mass()[np.repeat(cells, self.lengths**2)],
            moments=lambda: self.moments()[entries],
        ), kept
