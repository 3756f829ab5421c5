"""A mesh as it arrives from a reader or from the user's arrays, before it is examined."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..parallel import require_memory
from .contacts.pairs import Seams
from .modflow.layout import ModflowLayout
from .vtk_grid import Original, VtkGrid

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_SUPPORTED = (
    "triangles, quadrilaterals, tetrahedra, hexahedra and wedges, and in VTK files polygons and "
    "polyhedra"
)
ALONG_A_LINE = (
    "For a field along a line, sample on one row of cells, Mesh.box((length, length / n), (n, 1)). "
    "For a bent line, take Mesh.around(points, cell_size), and then level.values_at(theta, points)."
)
_REFUSALS = {
    "1D": "1D meshes are not supported, and this one has no cells in 2D or 3D. If it is from "
    f"Gmsh, mesh its surfaces or volumes and put them in a physical group. {ALONG_A_LINE}",
    "hanging": "MFEM's format for non-conforming meshes holds a tree of refinements, which is not "
    "read. Save its cells as VTK, with Mesh::PrintVTK or PrintVTU; hanging nodes work there.",
    "NURBS": "NURBS meshes are not supported. Convert it to an ordinary mesh first; in MFEM, "
    "refine it and call SetCurvature(1).",
    "periodic": "Periodic meshes are not supported. Save the mesh without its periodicity.",
    "pyramids": f"Pyramids are not supported, only {_SUPPORTED}. Mesh the domain with those.",
    "surface": "The cells of this surface are polygons, or quadrilaterals that are not convex. A "
    "surface in 3D takes triangles and convex quadrilaterals; ParaView's filter Triangulate makes "
    "the former.",
}
_ATTRIBUTES = re.compile(
    r"attributes?|materials?(_?ids?)?|regions?(_?ids?)?|cellentityids|cell_tags"
    r"|\w+:(physical|ref|tag|index|material|zone)",
    re.IGNORECASE,
)
# Examining a mesh takes about this much for a triangle, and twice as much for a hexahedron.
_BYTES_PER_CELL = 300.0


def require_cells(count: int) -> None:
    """Refuse a mesh that is too large for a rank, each of which holds all of it."""
    require_memory(
        _BYTES_PER_CELL * count,
        f"A mesh of {count:,} cells is too large: it",
        "Use a coarser mesh and refine it with Hierarchy.refine, or use Mesh.box for a box.",
    )


def attributes_among(arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """The first of the cell data that has whole numbers and a usual name for attributes."""
    for name, values in arrays.items():
        usable = values.dtype.kind in "iuf" and values.size == len(values)
        if usable and _ATTRIBUTES.fullmatch(name) and (values == np.rint(values)).all():
            return whole_numbers(name, values.ravel())
    return None


def unsupported(what: str) -> InputError:
    """The refusal of a kind of mesh, or else of a kind of cell."""
    other = f"Cells of type {what} are not supported, only {_SUPPORTED}."
    return InputError(_REFUSALS.get(what, other))


@dataclass
class MeshData:
    vertices: np.ndarray
    """(v, 2) or (v, 3)"""
    cells: np.ndarray
    """(n, k) filled up with −1; the kind follows from the dimension and the number of vertices."""
    attributes: np.ndarray | None = None
    boundary: np.ndarray | None = None
    """(b, k) faces that have attributes. A face with several is listed once for each."""
    boundary_attributes: np.ndarray | None = None
    dimension: int | None = None
    """That of the cells, if the source states it."""
    names: dict[str, list[int]] = field(default_factory=dict)
    boundary_names: dict[str, list[int]] = field(default_factory=dict)
    groups: dict[int, np.ndarray] = field(default_factory=dict)
    """For an attribute, the cells that have it besides their first."""
    curved: bool = False
    """Whether high-order nodes were dropped."""
    cartesian: tuple[tuple[int, int, int], np.ndarray] | None = None
    seams: Seams | None = None
    mirrored: bool = False
    """Whether the cells of a corner-point grid list their K+ face first."""
    flow_keywords: list[str] = field(default_factory=list)
    unapplied_map: str | None = None
    """What places the file's coordinates on a map, if the user has not said which are meant."""
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    """Arrays with a row for each of `cells`. Those of a VTK file are in `original`."""
    original: Original | None = None
    owners: np.ndarray | None = None
    """If `cells` are the tiles of polygons or polyhedra, the number of each one's, ascending."""
    polytopes: VtkGrid | None = None
    """With `owners`, those polygons or polyhedra, to be written to files."""
    modflow: ModflowLayout | None = None
    axes: np.ndarray | None = None
    """(3, 3) the directions, as rows, of a permeability's three values if not x, y and z."""

    @classmethod
    def of_arrays(
        cls,
        vertices: ArrayLike,
        cells: object,
        attributes: object,
        boundary: object,
        boundary_attributes: object,
    ) -> MeshData:
        data = cls(checks.finite("vertices", vertices), _rows("cells", cells))
        data.attributes = _attributes("attributes", attributes, len(data.cells), "cells")
        if boundary is not None:
            data.boundary = _rows("boundary", boundary)
            data.boundary_attributes = _attributes(
                "boundary_attributes", boundary_attributes, len(data.boundary), "boundary"
            )
        elif boundary_attributes is not None:
            raise InputError("boundary_attributes needs boundary, the faces that they belong to.")
        return data


def stacked(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Blocks of rows beneath one another, filled up with −1."""
    rows = np.full((sum(map(len, blocks)), max((b.shape[1] for b in blocks), default=0)), -1)
    start = 0
    for block in blocks:
        rows[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return rows


def whole_numbers(name: str, value: object) -> np.ndarray:
    """`value` as int64; floats will do if they are whole."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.astype(np.int64)
    array = checks.finite(name, value)
    wrong = (array != np.rint(array)) | (np.abs(array) > 2**53)
    if wrong.any():
        raise InputError(f"{name} must be whole numbers, but one is {array[wrong][0]}.")
    return array.astype(np.int64)


def _rows(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim == 1:
            raise ValueError
        pieces = list(array) if array.ndim == 3 else [array] if array.size else []
    except ValueError:
        pieces = list(value) if np.iterable(value) else []
    blocks = [np.atleast_2d(whole_numbers(name, piece)) for piece in pieces]
    if any(block.ndim != 2 for block in blocks):
        raise InputError(f"{name} must be rows of vertex numbers, or a list of arrays of rows.")
    return stacked(blocks)


def _attributes(name: str, value: object, count: int, owner: str) -> np.ndarray:
    if isinstance(value, (list, tuple)) and value and np.ndim(value[0]):
        value = np.concatenate([np.ravel(block) for block in value])
    array = whole_numbers(name, 1 if value is None else value)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must hold one number for each of the {count:,} rows of {owner}, "
            f"not an array of shape {array.shape}."
        )
    return np.broadcast_to(array, count).copy()
