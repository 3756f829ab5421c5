"""The mesh that a user gives: a box, a file or arrays."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import Comm, require_memory, warn
from .box.grid import Grid
from .data import MeshData
from .plane import Plane
from .polytopes import tiling
from .polytopes.whole import NotRefinable, Tiled
from .submesh import Side, Submesh
from .surface.whole import Surface
from .unstructured.repair import NotFlat
from .unstructured.whole import Unstructured
from .vtk_grid import Original, counting_among

if TYPE_CHECKING:
    from flopy.discretization.grid import Grid as FlopyGrid
    from numpy.typing import ArrayLike
    from scipy.sparse import csr_array

    from .modflow.layout import ModflowLayout

    Key = int | str | Collection[int | str]
    Rows = ArrayLike | Sequence[ArrayLike]


class Mesh:
    """The cells of a domain in 2D or 3D, and perhaps those of a matching embedding around it.

    Make one with `box`, `read`, `from_arrays`, `from_flopy`, `from_mfem`, `around`, `sphere` or
    `triangulated_box`. Under MPI, every rank makes the same mesh. Triangles and quadrilaterals in
    3D that lie in no plane are a surface, which carries fields but no flow.

    Examples
    --------
    >>> mesh = spde.Mesh.box(size=(30, 20), cells=(3, 2))
    >>> mesh.n_cells, mesh.centers[1].tolist(), mesh.side("xmin").area
    (6, [15.0, 5.0], 20.0)
    """

    def __init__(self, cells: Grid | Unstructured | Tiled) -> None:
        if not isinstance(cells, (Grid, Unstructured, Tiled)):
            raise InputError("Make a mesh with Mesh.box, Mesh.read or Mesh.from_arrays.")
        self._cells = cells

    @classmethod
    def box(
        cls,
        size: ArrayLike,
        cells: ArrayLike,
        padding: ArrayLike = 0,
        *,
        origin: ArrayLike | None = None,
    ) -> Mesh:
        """A rectangle or cuboid of equal cells, numbered x fastest.

        Parameters
        ----------
        size : array_like
            The domain's two or three lengths.
        cells : int or array_like
            The number of cells along each axis.
        padding : float or array_like, default 0
            The width of a matching embedding.
        origin : array_like, optional
            The domain's lowest corner; 0 by default.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If a length or a count is not positive.

        Examples
        --------
        >>> spde.Mesh.box((30, 20), (3, 2), origin=(100, 0))
        <Mesh: a box of 3 × 2 cells in [100, 130] × [0, 20]>
        """
        return cls(Grid.box(size, cells, padding, origin))

    @classmethod
    def around(cls, points: ArrayLike, cell_size: ArrayLike) -> Mesh:
        """A box that holds a cloud of points.

        Parameters
        ----------
        points : (m, d) array_like
        cell_size : float or array_like
            One width, or one for each axis.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If the points are not in 2D or 3D, or a width is not positive.

        Examples
        --------
        >>> spde.Mesh.around([(0, 0), (4, 2)], cell_size=2)
        <Mesh: a box of 3 × 2 cells in [-1, 5] × [-1, 3]>
        """
        cloud = checks.finite("points", points)
        if cloud.ndim != 2 or cloud.shape[1] not in (2, 3) or not len(cloud):
            raise InputError(
                f"points must have shape (m, 2) or (m, 3), one row for each, not {cloud.shape}."
            )
        width = checks.positive("cell_size", cell_size)
        if width.shape not in ((), cloud.shape[1:]):
            raise InputError(
                f"cell_size must be one number or {cloud.shape[1]}, one per axis, "
                f"not {cell_size!r}."
            )
        low, high = cloud.min(axis=0), cloud.max(axis=0)
        # Points on a lattice of this spacing land on the cells' centres.
        counts = np.rint((high - low) / width) + 1
        require_memory(32 * counts.max(), f"An axis of {counts.max():,.0f} cells")
        size = counts * width
        return cls.box(size, [int(n) for n in counts], origin=(low + high - size) / 2)

    @classmethod
    def triangulated_box(
        cls, size: ArrayLike, cells: ArrayLike, *, jitter: float = 0, seed: int = 0
    ) -> Mesh:
        """A box with each cell cut into two triangles or six tetrahedra.

        Parameters
        ----------
        size, cells
            As for `box`.
        jitter : float, default 0
            Interior vertices move at random within a window of this many cell widths, 0 to 1.
        seed : int, default 0
            Of that movement.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            As `box` does, or if `jitter` is out of range.

        Examples
        --------
        >>> spde.Mesh.triangulated_box((1, 1), 2, jitter=0.3)
        <Mesh: 8 triangles in [0, 1] × [0, 1]>
        """
        from .box.triangulation import triangulate

        return cls(Unstructured(triangulate(Grid.box(size, cells), jitter, seed)))

    @classmethod
    def sphere(cls, radius: float = 1, subdivisions: int = 4) -> Mesh:
        """The surface of a sphere around the origin, in nearly equal triangles.

        Parameters
        ----------
        radius : float, default 1
        subdivisions : int, default 4
            There are 20 × 4^subdivisions triangles, with edges of 1.2 radii / 2^subdivisions.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If the radius is not positive.

        Examples
        --------
        >>> spde.Mesh.sphere(6371, subdivisions=2).n_cells
        320
        """
        from .surface.sphere import icosphere

        return cls(Surface(icosphere(radius, subdivisions)))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        domain: Key | None = None,
        *,
        coordinates: str | None = None,
    ) -> Mesh:
        """The cells of a file, in the file's order. Of a simulator's grid, the active ones.

        Parameters
        ----------
        path : str or path
            An MFEM, Gmsh or VTK file, or any other that meshio reads; a deck, GRDECL or EGRID
            file; or MODFLOW 6's .grb file or mfsim.nam.
        domain : int, str or a list of them, optional
            Cell attributes or physical names. The other cells are then a matching embedding.
        coordinates : {"map", "grid"}, optional
            A simulator's grid may say where it lies on a map, with MAPAXES or with MODFLOW's origin
            and angle. "map" applies that, and "grid" keeps the file's own numbers. So does the
            default, but the mesh then warns when it is given points or a rotation, which could be
            meant either way.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If the file is damaged, or has cells that are unsupported, flat or overlapping.
        MissingDependencyError
            If the format needs a package that is not installed.

        Examples
        --------
        >>> mesh = spde.Mesh.read("site.msh", domain=["clay", "sand"])  # doctest: +SKIP
        >>> mesh = spde.Mesh.read("model.disv.grb", coordinates="map")  # doctest: +SKIP
        """
        from .readers import naming, read

        if coordinates is not None:
            checks.choice("coordinates", coordinates, ("map", "grid"))
        data = read(path, coordinates)
        with naming(path), counting_among(data.original.places if data.original else None):
            return cls(_examined(data, domain))

    @classmethod
    def from_arrays(
        cls,
        vertices: ArrayLike,
        cells: Rows,
        *,
        attributes: Rows | None = None,
        boundary: Rows | None = None,
        boundary_attributes: Rows | None = None,
        domain: Key | None = None,
    ) -> Mesh:
        """A mesh of your own cells, in your order.

        Parameters
        ----------
        vertices : (v, d) array_like
        cells : array_like or list
            Each cell's vertex numbers, counted from 0: an array (n, k), filled up with −1 where
            cells differ, or a list of rows or of such arrays. In 2D a cell is any polygon, with its
            vertices in turn. In 3D it is a tetrahedron, a wedge or a hexahedron; or a triangle or
            a quadrilateral of a surface. Rows of four are quadrilaterals if they share edges but no
            triangles.
        attributes : array_like, optional
            A whole number for each cell.
        boundary, boundary_attributes : array_like, optional
            Faces, listed as the cells are, and a whole number for each.
        domain : int or list of int, optional
            As for `read`.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If a vertex does not exist, or cells are flat, twisted or overlapping.

        Examples
        --------
        >>> vertices = [(0, 0), (2, 0), (3, 1), (2, 2), (0, 2), (4, 0)]
        >>> spde.Mesh.from_arrays(vertices, [(0, 1, 2, 3, 4), (1, 5, 2)])
        <Mesh: 1 triangle and 1 polygon in [0, 4] × [0, 2]>
        """
        data = MeshData.of_arrays(vertices, cells, attributes, boundary, boundary_attributes)
        return cls(_examined(tiling.of_arrays(data), domain))

    @classmethod
    def from_flopy(cls, modelgrid: FlopyGrid, *, coordinates: str | None = None) -> Mesh:
        """The active cells of a MODFLOW grid, in the model's order. z is the elevation.

        Parameters
        ----------
        modelgrid : flopy.discretization.StructuredGrid or VertexGrid
            Such as `model.modelgrid`, with its top and bottoms.
        coordinates : {"map", "grid"}, optional
            As for `read`. FloPy's own `xcellcenters` and `ycellcenters` are on the map.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            For an unstructured grid (DISU), or an active cell without thickness.

        Examples
        --------
        >>> mesh = spde.Mesh.from_flopy(model.modelgrid, coordinates="map")  # doctest: +SKIP
        >>> model.npf.k = mesh.modflow.on_grid(np.exp(theta))  # doctest: +SKIP
        """
        from .modflow import grid, sources

        if coordinates is not None:
            checks.choice("coordinates", coordinates, ("map", "grid"))
        return cls(_examined(grid.mesh_of(sources.of_flopy(modelgrid), coordinates), None))

    @classmethod
    def from_mfem(cls, mesh: object, domain: Key | None = None) -> Mesh:
        """A copy of a mesh of PyMFEM's.

        Parameters
        ----------
        mesh : mfem.ser.Mesh
        domain : int or list of int, optional
            As for `read`.

        Returns
        -------
        Mesh

        Raises
        ------
        InputError
            If it is no such mesh, or a kind that is not supported, such as NURBS.

        Examples
        --------
        >>> import mfem.ser as mfem  # doctest: +SKIP
        >>> mesh = spde.Mesh.from_mfem(mfem.Mesh(4, 4, "TRIANGLE"))  # doctest: +SKIP
        """
        from .readers.mfem_object import convert

        return cls(_examined(convert(mesh), domain))

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point: 2 or 3."""
        return self._cells.dimension

    @property
    def cell_dimension(self) -> int:
        """That of the cells: as `dimension`, but 2 on a surface in 3D."""
        return 2 if isinstance(self._cells, Surface) else self._cells.dimension

    @property
    def n_cells(self) -> int:
        """The number of cells of the domain."""
        return self._cells.n_cells

    @property
    def n_total(self) -> int:
        """The number of cells, those of the embedding included."""
        return self._cells.n_total

    @property
    def has_embedding(self) -> bool:
        """Whether there are cells besides those of the domain."""
        return self.n_total > self.n_cells

    @property
    def inside(self) -> np.ndarray:
        """(n_total,) True for the cells of the domain."""
        return self.part().inside

    @property
    def centers(self) -> np.ndarray:
        """(n_cells, d) the centroids of the domain's cells, all of them on every rank."""
        return self.part().centers[self.inside]

    @property
    def volumes(self) -> np.ndarray:
        """(n_cells,) their areas or volumes."""
        return self.part().volumes[self.inside]

    @property
    def attributes(self) -> np.ndarray:
        """(n_total,) the cells' attributes; on a box, 1 in the domain and 2 in the padding."""
        if isinstance(self._cells, Grid):
            return np.where(self.inside, 1, 2)
        return self._cells.attributes

    @property
    def bounds(self) -> np.ndarray:
        """(2, d) the lowest and the highest corner of the domain's bounding box."""
        return self._cells.bounds

    @property
    def grid(self) -> Grid | None:
        """The tensor grid, if the mesh is a box."""
        return self._cells if isinstance(self._cells, Grid) else None

    @property
    def fingerprint(self) -> str:
        """A digest of the vertices, the cells, the domain and its sides."""
        return self._cells.fingerprint

    @property
    def unmatched(self) -> str | None:
        """Why no flow can run on this mesh, as where a grid's cells overlap; normally None."""
        return None if isinstance(self._cells, Grid) else self._cells.unmatched

    @property
    def cartesian(self) -> tuple[tuple[int, int, int], np.ndarray] | None:
        """A corner-point or DIS grid's dimensions, and each cell's index in its own order."""
        return None if isinstance(self._cells, Grid) else self._cells.cartesian

    @property
    def plane(self) -> Plane | None:
        """Where a 2D mesh lies in x, y and z, if it was given with three coordinates."""
        return None if isinstance(self._cells, Grid) else self._cells.plane

    @property
    def original(self) -> Original | None:
        """All cells and arrays of the VTK file that the mesh was read from, if it was."""
        return None if isinstance(self._cells, Grid) else self._cells.original

    @property
    def polytopes(self) -> Original | None:
        """On a mesh with polygons or polyhedra, all its cells as VTK describes them."""
        return self._cells.polytopes if isinstance(self._cells, Tiled) else None

    @property
    def modflow(self) -> ModflowLayout | None:
        """On a MODFLOW grid: the `shape` of its arrays, and the cells' `indices` in them."""
        return None if isinstance(self._cells, Grid) else self._cells.modflow

    def cells_with(self, key: Key, argument: str) -> np.ndarray:
        """(n_total,) True for the cells of some attributes or names, which `argument` asks for.

        :meta private:
        """
        cells = self._cells
        if isinstance(cells, Grid):
            raise InputError(
                f"A box has no attributes for {argument}. Give an array that is True for those "
                "cells, such as abs(mesh.centers[:, 0] - 50) < 2."
            )
        if isinstance(cells, Tiled):
            return np.bincount(cells.owners, cells.tiles.regions.mask(key, argument)) > 0
        return cells.regions.mask(key, argument)

    def require_refinable(self) -> None:
        """Raise an `InputError` with the remedy if the cells are polygons or polyhedra."""
        if isinstance(self._cells, Tiled):
            raise NotRefinable

    def warn_of_map(self, given: str, comm: Comm | None = None) -> None:
        """Warn if what was `given`, such as "points", could be in grid or in map coordinates."""
        if not isinstance(self._cells, Grid) and self._cells.unapplied_map:
            warn(
                f"The mesh's file has {self._cells.unapplied_map}, so its own coordinates differ "
                f"from the map's. The grid's own were used for {given}. Say which you mean, with "
                "Mesh.read(..., coordinates='map') or 'grid' (--coordinates on the command line).",
                comm,
            )

    def part(self, ids: np.ndarray | None = None) -> Submesh:
        """The cells with these ascending numbers; all of them by default."""
        return self._whole if ids is None else self._cells.part(np.asarray(ids, np.int64))

    @cached_property
    def _whole(self) -> Submesh:
        return self._cells.part()

    def graph(self, across_faults: bool = True) -> csr_array:
        """(n_total, n_total) symmetric: which cells touch along a face."""
        if isinstance(self._cells, Grid):
            return self._cells.graph()
        return self._cells.graph(across_faults)

    @property
    def logical_sides(self) -> np.ndarray:
        """On a grid: for each of a cell's faces, which of I−, I+, J−, … it is, counted from 0."""
        if isinstance(self._cells, Grid):
            return np.arange(2 * self.dimension)
        return self._cells.logical_sides

    @property
    def flow_keywords(self) -> list[str]:
        """The keywords of a grid's file that change the flow beyond what the permeability says."""
        return [] if isinstance(self._cells, Grid) else self._cells.flow_keywords

    def side(self, key: Key | None) -> Side:
        """A part of the domain's boundary.

        Parameters
        ----------
        key : str, int or a list of them
            "xmin" … "zmax", a boundary attribute or its name, or "boundary" for all.

        Returns
        -------
        Side
            With its `area`, `center` and mean outward `normal`.

        Raises
        ------
        InputError
            If there is no such side. The message lists those that exist.

        Examples
        --------
        >>> spde.Mesh.box((30, 20), (3, 2)).side(["xmin", "ymin"]).area
        50.0
        """
        return self._cells.side(key)

    def embedding_width(self, metric: np.ndarray) -> float:
        """The least distance from the domain to the outer wall, after x → metric @ x."""
        return self._cells.embedding_width(metric)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._cells,)

    def __repr__(self) -> str:
        if isinstance(self._cells, Grid):
            cells = "a box of " + " × ".join(map(str, self._cells.inner_shape)) + " cells"
        else:
            cells = self._cells.census()
        extent = " × ".join(f"[{low:.8g}, {high:.8g}]" for low, high in self.bounds.T)
        around = f", embedded in {self.n_total - self.n_cells:,} more" * self.has_embedding
        return f"<Mesh: {cells} in {extent}{around}>"


def _examined(data: MeshData, domain: Key | None) -> Unstructured | Tiled:
    if data.owners is not None:
        return Tiled(data, domain)
    try:
        return Unstructured(data, domain)
    except NotFlat:
        pass
    return Surface(data, domain)
