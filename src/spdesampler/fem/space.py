"""The flux space of a level, in the form that serves refined and agglomerated levels alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..mesh.submesh import Submesh
from ..parallel import Comm
from ..parallel.exchange import Numbering, Route
from . import local


@dataclass(frozen=True)
class Outlets:
    """m further faces that lead out of cells, such as the perforations of wells."""

    cells: np.ndarray
    """(m,) ascending places."""
    labels: np.ndarray
    resistances: np.ndarray
    names: np.ndarray
    """(m,) numbers that no other outlet has, on any rank."""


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
    leaks: np.ndarray | None = None
    """(e,) for the sampler's Robin condition: the flux out of a wall for a unit value on it."""

    @classmethod
    def of(cls, part: Submesh, resistance: Callable[[], np.ndarray]) -> FluxSpace:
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
            lambda: local.mass(part, resistance()),
            lambda: local.moments(part),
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

    def with_resistances(self, added: np.ndarray) -> FluxSpace:
        """With `added`, (e,), on the diagonals of the local matrices."""

        def mass() -> np.ndarray:
            result = self.mass()
            result[self.diagonal_places()] += added
            return result

        return replace(self, mass=mass)

    def mass_diagonal(self) -> np.ndarray:
        """(e,) the diagonals of the local matrices."""
        return self.mass()[self.diagonal_places()]

    def diagonal_places(self) -> np.ndarray:
        """(e,) where the diagonals lie in the flat local matrices."""
        cells = self.entry_cells
        place = np.arange(len(cells)) - self.offsets[cells]
        return self.block_offsets[cells] + place * (self.lengths[cells] + 1)

    def with_outlets(self, outlets: Outlets) -> FluxSpace:
        """With an unknown for each outlet, after all others, and an entry after its cell's."""
        m, after = len(outlets.cells), self.offsets[outlets.cells + 1]
        keys = np.zeros((m, self.keys.shape[1]), np.uint64)
        keys[:, 0] = outlets.names + 2**62
        old = np.insert(np.ones(len(self.index), bool), after, False)

        def mass() -> np.ndarray:
            result, kept = (
                np.zeros(wider.block_offsets[-1]),
                np.empty(wider.block_offsets[-1], bool),
            )
            for _, entries, places in wider.batches():
                kept[places] = old[entries][:, :, None] & old[entries][:, None, :]
            result[kept], result[wider.diagonal_places()[~old]] = self.mass(), outlets.resistances
            return result

        wider = FluxSpace(
            self.volumes,
            self.offsets + np.searchsorted(outlets.cells, np.arange(self.n_cells + 1)),
            np.insert(self.index, after, self.n_unknowns + np.arange(m)),
            np.insert(self.signs, after, 1),
            np.vstack([self.keys, keys]),
            np.r_[self.labels, outlets.labels],
            np.r_[self.walls, np.zeros(m, bool)],
            np.r_[self.flux, np.ones(m)],
            mass,
            lambda: np.insert(self.moments(), after, 0, axis=0),
        )
        return wider

    def merged(self, labels: Sequence[int]) -> FluxSpace:
        """With all faces of each of `labels` as one, which then has one pressure."""
        chosen = np.isin(self.labels, labels) & (self.flux > 0)
        keys = self.keys.copy()
        keys[chosen] = 0
        keys[chosen, 0] = self.labels[chosen].astype(np.uint64) + np.uint64(2**63)
        names = np.where(chosen, self.n_unknowns + self.labels, np.arange(self.n_unknowns))
        _, first, number = np.unique(names, return_index=True, return_inverse=True)
        kept = {name: getattr(self, name)[first] for name in ("labels", "walls", "flux")}
        return replace(self, index=number[self.index], keys=keys[first], **kept)

    def cut(self, cells: np.ndarray) -> FluxSpace:
        """With unknowns of their own for the cells where `cells` is True, which parts them from
        the others. Ranks agree on this without communication."""
        names = self.index + self.n_unknowns * np.repeat(cells, self.lengths)
        names, index = np.unique(names, return_inverse=True)
        side, old = np.divmod(names, max(self.n_unknowns, 1))
        keys = np.column_stack([self.keys[old], side.astype(np.uint64)])
        kept = {name: getattr(self, name)[old] for name in ("labels", "walls", "flux")}
        return replace(self, index=index, keys=keys, **kept)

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
