"""The arrays of an `mfem.Mesh`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ..data import MeshData, stacked, unsupported
from ..elements.reference import load_mfem
from ..elements.shapes import batches
from .mfem_text import CORNERS

if TYPE_CHECKING:
    import mfem.ser as mfem


def convert(mesh: mfem.Mesh) -> MeshData:
    mfem = load_mfem()
    if not isinstance(mesh, mfem.Mesh):
        raise InputError(
            f"Mesh.from_mfem takes an mfem.ser.Mesh, not {type(mesh).__name__}. "
            "For a file, use Mesh.read."
        )
    if not mesh.GetNE():
        raise InputError("The mesh has no cells.")
    if mesh.NURBSext is not None:
        raise unsupported("NURBS")
    if mesh.Dimension() < 2:
        raise unsupported("1D")
    cells, attributes = _elements(mesh.GetElementData, mesh.GetElementBaseGeometry, mesh.GetNE())
    boundary = _elements(mesh.GetBdrElementData, mesh.GetBdrElementGeometry, mesh.GetNBE())
    nodes = mesh.GetNodes()
    if nodes is None:
        coordinates = mfem.Vector()
        mesh.GetVertices(coordinates)
        vertices = coordinates.GetDataArray().reshape(mesh.SpaceDimension(), -1).T.copy()
    else:
        vertices = _vertices_from_nodes(mesh, cells)
    curved = nodes is not None and nodes.FESpace().GetMaxElementOrder() > 1
    return MeshData(vertices, cells, attributes, *boundary, mesh.Dimension(), curved=curved)


def _elements(
    data_of: Callable[[int, mfem.intArray, mfem.intArray], None],
    geometry_of: Callable[[int], int],
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """MFEM hands out all elements of one geometry at a time."""
    mfem = load_mfem()
    blocks, marks = [np.empty((0, 2), int)], [np.empty(0, int)]
    for geometry, corners in enumerate(CORNERS):
        vertices, attributes = mfem.intArray(), mfem.intArray()
        data_of(geometry, vertices, attributes)
        if attributes.Size():
            blocks.append(np.array(vertices.GetDataArray(), int).reshape(-1, corners))
            marks.append(np.array(attributes.GetDataArray(), int))
    rows, all_marks = stacked(blocks), np.concatenate(marks)
    if len(blocks) <= 2:
        return rows, all_marks
    geometries = np.fromiter(map(geometry_of, range(count)), int, count)
    place = np.argsort(np.argsort(geometries, kind="stable"))
    return rows[place], all_marks[place]


def _vertices_from_nodes(mesh: mfem.Mesh, cells: np.ndarray) -> np.ndarray:
    """With nodes, the mesh's own vertices may be stale."""
    mfem = load_mfem()
    width = mesh.SpaceDimension()
    straight = mfem.Mesh(mesh)
    # Discontinuous nodes of the first order are each cell's own view of its corners.
    straight.SetCurvature(1, True, width, mfem.Ordering.byVDIM)
    seen = np.array(straight.GetNodes().GetDataArray()).reshape(-1, width)
    counts = (cells >= 0).sum(axis=1)
    if mesh.Dimension() == 3 and (counts == 5).any():
        raise unsupported("pyramids")
    kinds = np.zeros(len(cells), int)
    for geometry in (2, 3) if mesh.Dimension() == 2 else (4, 5, 6):
        kinds[counts == CORNERS[geometry]] = geometry
    starts = np.cumsum(counts) - counts
    numbers = np.empty(len(seen), int)
    for shape, batch in batches(kinds):
        # Those nodes run x fastest.
        order = np.lexsort(shape.vertices.T)
        numbers[starts[batch, None] + np.arange(shape.size)] = cells[batch][:, order]
    vertices = np.zeros((mesh.GetNV(), width))
    vertices[numbers] = seen
    # Across a periodic seam, two cells see one vertex a whole period apart.
    extent = np.ptp(seen, axis=0)
    if (np.abs(vertices[numbers] - seen) > 0.1 * extent + 1e-9 * extent.max()).any():
        raise unsupported("periodic")
    return vertices
