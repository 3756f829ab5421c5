"""The mesh that a user gives: a box, a file or arrays."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import Comm, require_memory, warn
from .box.grid import Grid
from .data import MeshData
from .plane import Plane
from .submesh import Side, Submesh
from .unstructured.whole import Unstructured
from .vtk_grid import Original

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Mesh:
    """The cells of a domain in 2D or 3D, and perhaps those of a matching embedding around it.

    Make one with `box`, `read`, `from_arrays`, `from_mfem`, `around` or `triangulated_box`.
    """

    def __init__(self, cells: Grid | Unstructured) -> None:
        if not isinstance(cells, (Grid, Unstructured)):
            raise InputError("Make a mesh with Mesh.box, Mesh.read or Mesh.from_arrays.")
        self._cells = cells

    @classmethod
    def box(cls, size: Any, cells: Any, padding: Any = 0, *, origin: Any = None) -> Mesh:
        """A rectangle or cuboid of equal cells, numbered x fastest.

        `padding` is the width of a matching embedding. `origin` is the domain's lowest corner.
        """
        return cls(Grid.box(size, cells, padding, origin))

    @classmethod
    def around(cls, points: Any, cell_size: Any) -> Mesh:
        """A box that holds `points`, (m, d), with cells of one size or of one size per axis."""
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
    def triangulated_box(cls, size: Any, cells: Any, *, jitter: float = 0, seed: int = 0) -> Mesh:
        """A box with each cell cut into two triangles or six tetrahedra.

        Interior vertices move at random within a window of `jitter` (0 to 1) cell widths.
        """
        from .box.triangulation import triangulate

        return cls(Unstructured(triangulate(Grid.box(size, cells), jitter, seed)))

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], domain: Any = None, *, coordinates: str | None = None
    ) -> Mesh:
        """Read an MFEM, Gmsh, VTK or GRDECL file, or any other that meshio reads.

        Cells keep the file's order. `domain` is a cell attribute, a physical name or several of
        these; the other cells are then a matching embedding.

        A simulator's grid may say where it lies on a map, as with MAPAXES. `coordinates="map"`
        applies that, and `"grid"` keeps the file's own numbers. So does the default, but the mesh
        then warns when it is given points or a rotation, which could be meant either way.
        """
        from .readers import naming, read

        if coordinates is not None:
            checks.choice("coordinates", coordinates, ("map", "grid"))
        data = read(path, coordinates)
        with naming(path):
            try:
                return cls(Unstructured(data, domain))
            except InputError as error:
                places = data.original.places if data.original else [0]
                if "counted from 0" not in str(error) or places[-1] == len(places) - 1:
                    raise
                raise InputError(
                    f"{error} These numbers leave out the file's cells of lower dimension."
                ) from None

    @classmethod
    def from_arrays(
        cls,
        vertices: Any,
        cells: Any,
        *,
        attributes: Any = None,
        boundary: Any = None,
        boundary_attributes: Any = None,
        domain: Any = None,
    ) -> Mesh:
        """A mesh from `vertices`, (v, d), and each cell's vertex numbers, counted from 0.

        `cells` is an array (n, k), filled up with −1 where cells differ, or a list of rows or of
        such arrays. `boundary` lists faces in the same way. The attributes are whole numbers,
        one for each cell or listed face; `domain` picks cells as in `read`.
        """
        data = MeshData.of_arrays(vertices, cells, attributes, boundary, boundary_attributes)
        return cls(Unstructured(data, domain))

    @classmethod
    def from_mfem(cls, mesh: Any, domain: Any = None) -> Mesh:
        """A copy of an `mfem.Mesh`; `domain` picks cells as in `read`."""
        from .readers.mfem_object import convert

        return cls(Unstructured(convert(mesh), domain))

    @property
    def dimension(self) -> int:
        return self._cells.dimension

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
        """A corner-point grid's dimensions, and each cell's index in the grid's own order."""
        return None if isinstance(self._cells, Grid) else self._cells.cartesian

    @property
    def plane(self) -> Plane | None:
        """Where a 2D mesh lies in x, y and z, if it was given with three coordinates."""
        return None if isinstance(self._cells, Grid) else self._cells.plane

    @property
    def original(self) -> Original | None:
        """All cells and arrays of the VTK file that the mesh was read from, if it was."""
        return None if isinstance(self._cells, Grid) else self._cells.original

    def warn_of_map(self, given: str, comm: Comm | None = None) -> None:
        """Warn if what was `given`, such as "points", could be in grid or in map coordinates."""
        if isinstance(self._cells, Unstructured) and self._cells.unapplied_map:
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

    def side(self, key: Any) -> Side:
        """The side "xmin" … "zmax", a boundary attribute or name, several, or all: "boundary"."""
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
