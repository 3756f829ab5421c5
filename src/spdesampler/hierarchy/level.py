"""A level as users see it: this rank's cells of the domain."""

from __future__ import annotations

import operator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import Comm, large, together
from ..parallel.exchange import sum_into
from .local import LocalLevel

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .hierarchy import Hierarchy


class Level:
    """One level of a `Hierarchy`. Arrays have a row for each of this rank's cells of the domain.

    Get one as `hierarchy[i]`. Methods that are called collective must be called by all ranks of
    `comm`.

    Examples
    --------
    >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
    >>> fine.n_cells, fine.shape, coarse.centers.tolist()
    (8, (4, 2), [[0.5, 0.5], [1.5, 0.5]])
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

    def gather(self, values: ArrayLike) -> np.ndarray | None:
        """All cells' values on rank 0, in the same order for any number of ranks. Collective.

        Parameters
        ----------
        values : array_like
            A value or a row for each of this rank's cells.

        Returns
        -------
        ndarray or None
            `n_cells` rows on rank 0, and None elsewhere.

        Raises
        ------
        InputError
            If the values do not have a row for each cell.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> coarse.gather(coarse.centers[:, 0]).tolist()
        [0.5, 1.5]
        """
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

    def scatter(self, values: ArrayLike | None) -> np.ndarray:
        """The reverse of `gather`. Collective.

        Parameters
        ----------
        values : array_like or None
            `n_cells` rows. Only rank 0's are read.

        Returns
        -------
        ndarray
            This rank's rows.

        Raises
        ------
        InputError
            If the values do not have a row for each cell.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> coarse.scatter([3, 4]).tolist()
        [3, 4]
        """
        wanted = large(self.comm).gather(self.positions)
        pieces = None
        with together(self.comm):
            if self.comm.rank == 0:
                values = self.checked(values, self.n_cells)
                pieces = [values[positions] for positions in wanted]
        return large(self.comm).scatter(pieces)

    def prolong(self, values: ArrayLike) -> np.ndarray:
        """Copy values from the next coarser level to this one.

        Parameters
        ----------
        values : array_like
            A value or a row for each of this rank's cells on the coarser level.

        Returns
        -------
        ndarray
            `size` rows.

        Raises
        ------
        InputError
            If this level is the coarsest, or the values do not fit the coarser one.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> fine.prolong([3, 4]).tolist()
        [3, 3, 4, 4, 3, 3, 4, 4]
        """
        return self.coarser.checked(values)[self.parents]

    def restrict(self, values: ArrayLike) -> np.ndarray:
        """Average this level's values over the cells of the next coarser one, by volume.

        Parameters
        ----------
        values : array_like
            A value or a row for each of this rank's cells.

        Returns
        -------
        ndarray
            A row for each of this rank's cells on the coarser level.

        Raises
        ------
        InputError
            If this level is the coarsest, or the values do not fit it.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> fine.restrict(fine.centers[:, 0]).tolist()
        [0.5, 1.5]
        """
        weighted = (self.checked(values).T * self.volumes).T
        return (sum_into(self.parents, weighted, self.coarser.size).T / self.coarser.volumes).T

    def inherit(self, values: ArrayLike) -> np.ndarray:
        """This level's values, from values on the user's mesh.

        Finer cells copy them and coarser cells average them.

        Parameters
        ----------
        values : array_like
            A value or a row for each cell of the mesh's domain: all of them, on every rank.

        Returns
        -------
        ndarray
            `size` rows.

        Raises
        ------
        InputError
            If the values do not have a row for each cell.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> fine.inherit([3, 4]).tolist()
        [3, 3, 4, 4, 3, 3, 4, 4]
        """
        if self.depth == 0:
            return self.checked(values, self.n_cells)[self.positions]
        if self.depth > 0:
            return self.prolong(self.coarser.inherit(values))
        finer = self.hierarchy[self.index - 1]
        return finer.restrict(finer.inherit(values))

    def values_at(self, values: ArrayLike, points: ArrayLike) -> np.ndarray:
        """The values of the cells that hold some points. Collective.

        Parameters
        ----------
        values : array_like
            A value or a row for each of this rank's cells.
        points : (m, d) array_like

        Returns
        -------
        ndarray
            m rows, on every rank.

        Raises
        ------
        InputError
            If a point is outside the domain, or the values do not fit the level.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> coarse.values_at([3, 4], [(1.2, 0.3)]).tolist()
        [4.0]
        """
        with together(self.comm):
            values = self.checked(values)
        return self.pick(values, self.locate(points))

    def locate(self, points: ArrayLike) -> np.ndarray:
        """The cells that hold some points. Collective.

        Parameters
        ----------
        points : (m, d) array_like
            A point on a face belongs to the cell with the lowest number.

        Returns
        -------
        (m,) ndarray
            The row of each point's cell here, or −1 if another rank has it.

        Raises
        ------
        InputError
            If a point is outside the domain.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> fine.locate([(1.2, 0.3), (0.1, 0.9)]).tolist()
        [2, 4]
        """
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
        """This rank's cells in standard shapes, to draw them.

        An agglomerate is drawn with the mesh's cells, and a polygon or a polyhedron with its tiles.

        Returns
        -------
        vertices : (v, d) ndarray
        corners : (t, k) ndarray
            Each shape's vertices, filled up with −1.
        kinds : (t,) ndarray
            MFEM's numbers: 2 triangle, 3 quadrilateral, 4 tetrahedron, 5 hexahedron, 6 wedge.
        owners : (t,) ndarray
            The row of the cell that each shape belongs to.

        Examples
        --------
        >>> fine, coarse = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=2)
        >>> vertices, corners, kinds, owners = coarse.outline()
        >>> len(vertices), kinds.tolist(), owners.tolist()
        (6, [3, 3], [0, 1])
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
        """The next level beneath. The coarsest raises an `InputError`."""
        if self.index + 1 == len(self.hierarchy):
            raise InputError(
                f"Level {self.index} is the coarsest, so there is none beneath it. "
                "Build the hierarchy with more levels."
            )
        return self.hierarchy[self.index + 1]

    @cached_property
    def parents(self) -> np.ndarray:
        """(size,) the row, on the next coarser level, of the cell that each cell lies in."""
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

    def checked(
        self, values: ArrayLike | None, size: int | None = None, name: str = "values"
    ) -> np.ndarray:
        """`values` as an array, if it has `size` rows; by default, one for each cell here."""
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
