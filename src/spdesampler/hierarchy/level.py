"""A level as users see it: this rank's cells of the domain."""

from __future__ import annotations

import operator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import Comm, large, together
from ..parallel.exchange import sum_into
from .local import LocalLevel

if TYPE_CHECKING:
    from .hierarchy import Hierarchy


class Level:
    """One level of a `Hierarchy`. Arrays have a row for each of this rank's cells of the domain.

    Methods that are called collective must be called by all ranks of `comm`.
    """

    def __init__(self, hierarchy: Hierarchy, index: int, cells: LocalLevel) -> None:
        if cells.depth > 0:
            hierarchy.mesh.require_refinable()
        self.hierarchy = hierarchy
        self.index = index
        """0 is the finest."""
        self.depth = cells.depth
        """Refinements above the user's mesh; negative for the levels beneath it."""
        self.comm: Comm = cells.comm
        self.dimension = hierarchy.mesh.dimension
        self.n_cells = cells.n_cells
        """The number of cells on all ranks together."""
        self.local = cells

    def __reduce__(self) -> tuple[object, ...]:
        return operator.getitem, (self.hierarchy, self.index)

    def __repr__(self) -> str:
        return f"<Level {self.index}: {self.n_cells:,} cells>"

    @cached_property
    def size(self) -> int:
        """The number of cells on this rank."""
        if self.comm.size == 1:
            return self.n_cells
        domain = self.local.domain
        return self.local.size if isinstance(domain, slice) else len(domain)

    @cached_property
    def centers(self) -> np.ndarray:
        """(size, dimension) centroids."""
        return _frozen(self.local.centers[self.local.domain])

    @cached_property
    def volumes(self) -> np.ndarray:
        """(size,) areas or volumes."""
        return _frozen(self.local.volumes[self.local.domain])

    @property
    def positions(self) -> np.ndarray:
        """(size,) ascending: where this rank's cells stand in the order of `gather`."""
        return _frozen(self.local.positions)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """For a box, the cells per axis, x first. Gathered values reshape to `shape[::-1]`."""
        return None if self.local.grid is None else self.local.grid.inner_shape

    @property
    def edges(self) -> tuple[np.ndarray, ...] | None:
        """For a box, the cells' edges along each axis."""
        grid = self.local.grid
        return None if grid is None else tuple(map(_frozen, grid.inner_edges))

    def gather(self, values: Any) -> np.ndarray | None:
        """All cells' values on rank 0, in the same order for any number of ranks. Collective."""
        with together(self.comm):
            values = self.checked(values)
        if self.comm.size == 1:
            return values.copy()
        pieces = large(self.comm).gather((self.positions, values))
        if self.comm.rank:
            return None
        dtype = np.result_type(*{piece.dtype for _, piece in pieces if len(piece)})
        result = np.empty((self.n_cells, *values.shape[1:]), dtype)
        for positions, piece in pieces:
            result[positions] = piece
        return result

    def scatter(self, values: Any) -> np.ndarray:
        """The reverse of `gather`; only rank 0's `values` are read. Collective."""
        wanted = large(self.comm).gather(self.positions)
        pieces = None
        with together(self.comm):
            if self.comm.rank == 0:
                values = self.checked(values, self.n_cells)
                pieces = [values[positions] for positions in wanted]
        return large(self.comm).scatter(pieces)

    def prolong(self, values: Any) -> np.ndarray:
        """Copy values from the next coarser level to this one."""
        return self.coarser.checked(values)[self.parents]

    def restrict(self, values: Any) -> np.ndarray:
        """Average this level's values over the cells of the next coarser one."""
        weighted = (self.checked(values).T * self.volumes).T
        return (sum_into(self.parents, weighted, self.coarser.size).T / self.coarser.volumes).T

    def inherit(self, values: Any) -> np.ndarray:
        """This level's values, from values given on all cells of the user's mesh.

        Finer cells copy them and coarser cells average them.
        """
        if self.depth == 0:
            return self.checked(values, self.n_cells)[self.positions]
        if self.depth > 0:
            return self.prolong(self.coarser.inherit(values))
        finer = self.hierarchy[self.index - 1]
        return finer.restrict(finer.inherit(values))

    def values_at(self, values: Any, points: Any) -> np.ndarray:
        """The values of the cells that hold `points`, on every rank. Collective."""
        with together(self.comm):
            values = self.checked(values)
        return self.pick(values, self.locate(points))

    def locate(self, points: Any) -> np.ndarray:
        """For each point, the row of its cell here, or −1 if another rank has it. Collective."""
        self.hierarchy.mesh.warn_of_map("the points", self.comm)
        mesh_level, owner = self.drawable()
        with together(self.comm):
            points = checks.points("points", points, self.dimension)
            cells = mesh_level.local
            claimed = cells.part.claim(points)
            found = np.where(claimed >= 0, claimed, cells.part.locate(points))
        held = found >= 0
        # A point on a face lies in several cells; the lowest number wins, on any rank.
        nowhere = np.iinfo(np.int64).max
        ids = np.full(len(points), nowhere)
        ids[held] = found[held] if self.comm.size == 1 else cells.ids[found[held]]
        ids[claimed >= 0] -= 2**62  # a claim goes before all others
        lowest = np.min(self.comm.allgather(ids), axis=0)
        if (outside := np.flatnonzero(lowest == nowhere)).size:
            low, high = self.hierarchy.mesh.bounds.tolist()
            raise InputError(
                f"Point {outside[0]}, at {points[outside[0]].tolist()}, is outside the domain "
                f"({len(outside)} of {len(points)} points are), which lies between {low} and "
                f"{high}. Check the units and the origin of the coordinates."
            )
        held &= ids == lowest
        rows = mesh_level.local.rows(found[held])
        result = np.full(len(points), -1)
        result[held] = rows if owner is None else owner[rows]
        return result

    def outline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cells to draw: vertices, their numbers in each cell (filled with −1), kinds, owners.

        An agglomerated level is drawn with the mesh's cells, and a polygon or a polyhedron with its
        tiles. `owners` has the row that each belongs to.
        """
        mesh_level, owner = self.drawable()
        part, domain = mesh_level.local.part, mesh_level.local.domain
        vertices, corners, kinds = part.connectivity()
        owner = np.arange(self.size) if owner is None else owner
        if (tiles := part.tile_owners) is not None:
            domain = np.flatnonzero(part.inside[tiles])
            owner = owner[mesh_level.local.rows(tiles[domain])]
        corners = corners[domain]
        used = np.zeros(len(vertices), bool)
        used[corners[corners >= 0]] = True
        corners = np.append(np.cumsum(used) - 1, -1)[corners]
        return vertices[used], corners, kinds[domain], owner

    @property
    def coarser(self) -> Level:
        if self.index + 1 == len(self.hierarchy):
            raise InputError(
                f"Level {self.index} is the coarsest, so there is none beneath it. "
                "Build the hierarchy with more levels."
            )
        return self.hierarchy[self.index + 1]

    @cached_property
    def parents(self) -> np.ndarray:
        return self.coarser.local.rows(self.local.parents[self.local.domain])

    def drawable(self) -> tuple[Level, np.ndarray | None]:
        """The nearest level of mesh cells and, if it is another, the row here of each of them."""
        return self.owners() if self.local.agglomerated else (self, None)

    def owners(self) -> tuple[Level, np.ndarray | None]:
        """The level of the user's mesh and the row here of its cells, if this is beneath it."""
        level, owner = self, None
        while level.depth < 0:
            level = self.hierarchy[level.index - 1]
            owner = level.parents if owner is None else owner[level.parents]
        return level, owner

    def pick(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The values at rows found by `locate`, on every rank. Collective."""
        picked = np.zeros((len(rows), *values.shape[1:]))
        picked[rows >= 0] = values[rows[rows >= 0]]
        return self.comm.allreduce(picked)

    def checked(self, values: Any, size: int | None = None, name: str = "values") -> np.ndarray:
        array = np.asarray(values)
        where = " on this rank" if size is None and self.comm.size > 1 else ""
        size = self.size if size is None else size
        if array.shape[:1] != (size,):
            raise InputError(
                f"{name} has shape {array.shape}, but level {self.index} has {size:,} cells"
                f"{where}. Give one value for each cell, or name the level that they belong to."
            )
        return array


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
