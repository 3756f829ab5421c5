"""Where a field is solved for, and how it gets from there to the cells of a level."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ..covariance import Matern
from ..hierarchy import Level
from ..hierarchy.distribution import Distribution, GridDistribution
from ..hierarchy.local import LocalLevel
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..mesh.box.submesh import ravel, unravel
from ..parallel.exchange import Route, sum_into
from .domain import SamplingDomain
from .equation import Equation
from .graded import GradedDistribution
from .layers import LayeredDistribution
from .matched import MatchedDomain
from .medium import part_in
from .modes import BoxAboveModes, ModalDomain, Synthesis, modes_of
from .probes import Probes
from .surrounding import cube_volumes, tile_corners


class Mapping(Protocol):
    """From the rows of fields on a sampling domain to those on a level. Collective."""

    def __call__(self, fields: np.ndarray) -> np.ndarray: ...

    def transpose(self, fields: np.ndarray) -> np.ndarray: ...


class Projection:
    """From a sampling domain to a level: the domain's cells `ids`, then averages of these if any.

    On one rank, `ids` may be None for all cells. Fields are the rows of (samples, cells) arrays.
    """

    def __init__(
        self, support: SamplingDomain, ids: np.ndarray | None, averages: csr_array | None = None
    ) -> None:
        self._ids, self._averages, self._size = ids, averages, support.size
        self._route, self._total = None, support.total
        if ids is not None and support.comm.size > 1:
            self._route = Route.to_ids(support.comm, support.ids, ids)

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        if self._route is not None:
            fields = self._route.fetch(fields.T).T
        elif self._ids is not None:
            fields = fields[:, self._ids]
        if self._averages is None:
            return fields
        return np.array([self._averages @ field for field in fields])

    def transpose(self, fields: np.ndarray) -> np.ndarray:
        columns = fields.T if self._averages is None else self._averages.T @ fields.T
        if self._route is not None:
            columns = self._route.add(columns)
        elif self._ids is not None:
            columns = sum_into(self._ids, columns, self._size)
        return columns.T

    def weights(self, rows: np.ndarray) -> csr_array:
        """This rank's cells `rows` of the level, as weights over all of the sampling domain."""
        if self._averages is None:
            return _picking(rows if self._ids is None else self._ids[rows], self._total)
        chosen = self._averages[rows]
        ids = chosen.indices if self._ids is None else self._ids[chosen.indices]
        return csr_array((chosen.data, ids, chosen.indptr), shape=(len(rows), self._total))


class Embedding(Protocol):
    name: str
    equation: Equation
    """In the coordinates of the sampling domains."""
    averaged: bool
    """Whether a level's cells are averages of other cells, and not solved for themselves."""

    def support(self, level: Level) -> SamplingDomain: ...

    def crops(self, level: Level) -> bool:
        """Whether the level is just the inner cells of its sampling domain, in the same order."""

    def projection(self, level: Level, support: SamplingDomain) -> Mapping:
        """Collective."""


class OwnCells:
    """The level's own cells: with the mesh's matching embedding, or without any."""

    averaged = False

    def __init__(self, distribution: Distribution, equation: Equation, domain_only: bool) -> None:
        self._distribution, self.equation, self.domain_only = distribution, equation, domain_only
        self.name = "no embedding" if domain_only else "the mesh's embedding"

    def cells(self, level: Level) -> LocalLevel:
        return level.local

    def support(self, level: Level) -> SamplingDomain:
        return SamplingDomain(level.local, self.domain_only)

    def crops(self, level: Level) -> bool:
        return True

    def grid(self, depth: int) -> Grid | None:
        """For a depth of 0 or more, the tensor grid that is solved on, if it is one."""
        grid = self._distribution.grid(depth)
        return Grid(grid.inner_edges) if grid and self.domain_only else grid

    def weights(self, probes: Probes, depth: int) -> csr_array:
        """Each probed cell as a row of weights over the cells of `grid(depth)`."""
        return _picking_probes(probes, self.grid(depth))

    def projection(self, level: Level, support: SamplingDomain) -> Projection:
        return Projection(
            support, support.ids if self.domain_only else support.ids[level.local.domain]
        )


class Surrounding:
    """Padded boxes along the covariance's principal axes. A box mesh may be its own.

    `distribution` has the boxes of all depths. With `matching`, their cells are those of the mesh.
    """

    def __init__(
        self,
        name: str,
        mesh: Mesh,
        covariance: Matern,
        distribution: GridDistribution,
        matching: bool = False,
    ) -> None:
        d = mesh.dimension
        self.name, self._distribution, self._matching = name, distribution, matching
        self.averaged = not matching
        self.equation = Equation.of(replace(covariance, rotation=None), d)
        self._mesh = mesh
        self._frame = mesh.bounds[0], covariance.axes(d)
        self._graded = isinstance(distribution, GradedDistribution | LayeredDistribution)
        self._like: Surrounding | None = None

    @property
    def distribution(self) -> GridDistribution:
        return self._distribution

    @property
    def axes(self) -> np.ndarray:
        """Those of the boxes, as columns."""
        return self._frame[1]

    def changed(self, equation: Equation, distribution: GridDistribution) -> Surrounding:
        """For another equation, on boxes that have the same cells within the domain."""
        other = copy.copy(self)
        vars(other).update(equation=equation, _distribution=distribution, _like=self)
        return other

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """From the boxes' coordinates to the mesh's."""
        return points if self._matching else np.asarray(self._frame[0] + points @ self.axes.T)

    def grid(self, depth: int) -> Grid:
        return self._distribution.grid(depth)

    def weights(self, probes: Probes, depth: int) -> csr_array:
        grid = self.grid(depth)
        if self._matching:
            return _picking_probes(probes, grid)
        return self._averages(probes.corners.reshape(-1, *probes.corners.shape[2:]), grid)

    def _averages(self, corners: np.ndarray, grid: Grid) -> csr_array:
        from .averaging import graded_overlaps, overlaps

        return (graded_overlaps if self._graded else overlaps)(corners, grid)

    def _cell_averages(self, level: Level, grid: Grid) -> csr_array:
        part = part_in(self._mesh, level.hierarchy.mesh, level.local)
        corners, owners = tile_corners(part, *self._frame)
        averages = self._averages(corners, grid)
        if owners is None:
            return averages
        volumes = cube_volumes(corners)
        shares = volumes / np.bincount(owners, volumes)[owners], (owners, np.arange(len(owners)))
        return csr_array(shares, shape=(level.size, len(owners))) @ averages

    def cells(self, level: Level) -> LocalLevel:
        return self._distribution.stack(level.comm)[level.depth]

    def support(self, level: Level) -> SamplingDomain:
        cells, base = self.cells(level), level.hierarchy.distribution.base
        if level.depth > 0 and level.hierarchy.distribution.automatic:
            return MatchedDomain(cells, self.equation)
        if base is None or level.depth > base:
            return SamplingDomain(cells)
        if level.depth == base:
            return BoxAboveModes(cells, self._modal(level.coarser, base))
        return self._modal(level, base)

    def _modal(self, level: Level, base: int) -> ModalDomain:
        coarser = self._modal(level.coarser, base) if level is not level.hierarchy[-1] else None
        modes = modes_of(level.local, self.grid(base), self.equation)
        if self._like is not None:
            # The same noise must stand for the same modes, with the same signs.
            like = modes_of(level.local, self._like.grid(base), self._like.equation)
            modes.shape = like.shape
            pairs = zip(modes.vectors, like.vectors, strict=True)
            modes.vectors = [v * np.copysign(1, (v * w).sum(axis=0)) for v, w in pairs]
        return ModalDomain(self._distribution.stack(level.comm)[base], modes, coarser)

    def _synthesis(self, level: Level, support: ModalDomain) -> Synthesis:
        if self._matching:
            return Synthesis.on_blocks(level, support, self.grid(level.depth))
        base = level.hierarchy[level.index + level.depth - support.cells.depth]
        flat = self._mesh is not level.hierarchy.mesh
        centers = self._mesh.centers[base.positions] if flat else base.centers
        return Synthesis.on_cells(level, support, base, (centers - self._frame[0]) @ self._frame[1])

    def crops(self, level: Level) -> bool:
        cells = level.local
        return self._matching and not (cells.agglomerated or cells.derived) and level.comm.size == 1

    def projection(self, level: Level, support: SamplingDomain) -> Projection | Synthesis:
        if isinstance(support, ModalDomain):
            return self._synthesis(level, support)
        mesh_level, owner = level.drawable() if self._matching else level.owners()
        grid = self._distribution.grid(mesh_level.depth)
        if self._matching:
            index = unravel(mesh_level.positions, grid.inner_shape)
            ids = ravel(
                [i + low for i, (low, _) in zip(index, grid.inner, strict=True)], grid.shape
            )
            if owner is None:
                return Projection(support, ids)
            averages = _picking(ids, grid.n_total)
        else:
            averages = self._cell_averages(mesh_level, grid)
        if owner is not None:
            entries, coarse = averages.tocoo(), self._distribution.grid(level.depth)
            values = entries.data * (mesh_level.volumes / level.volumes[owner])[entries.row]
            places = owner[entries.row], grid.part(entries.col).ids_in(coarse)
            averages = csr_array((values, places), shape=(level.size, coarse.n_total))
        if level.comm.size == 1:
            return Projection(support, None, averages)
        ids, columns = np.unique(averages.indices, return_inverse=True)
        data = averages.data, columns, averages.indptr
        return Projection(support, ids, csr_array(data, shape=(level.size, len(ids))))


def _picking(ids: np.ndarray, total: int) -> csr_array:
    """The matrix whose rows pick the cells `ids` from `total` cells."""
    return csr_array((np.ones(len(ids)), ids, np.arange(len(ids) + 1)), shape=(len(ids), total))


def _picking_probes(probes: Probes, grid: Grid | None) -> csr_array:
    """The matrix whose rows pick the probed cells of a box from `grid`, which has its domain."""
    assert grid is not None and probes.places is not None
    index = probes.places.reshape(-1, grid.dimension) + np.array(grid.inner)[:, 0]
    return _picking(ravel(list(index.T), grid.shape), grid.n_total)
