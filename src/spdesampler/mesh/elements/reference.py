"""MFEM's mathematics on the reference cells: refinement, RT0 and quadrature.

A call into MFEM for each cell would be too slow, so it is asked once per shape and process, and
its answers are mapped onto all cells at once.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ...errors import missing
from ..submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE
from .geometry import face_geometry
from .shapes import Shape

# Affine cells need order 2. On the others the integrand is rational.
_ORDERS = {TRIANGLE: 2, TETRAHEDRON: 2, QUADRILATERAL: 7, HEXAHEDRON: 5, WEDGE: 7}


def load_mfem() -> ModuleType:
    """Import and return `mfem.ser`, which takes seconds."""
    try:
        import mfem.ser
    except (ImportError, OSError) as error:
        raise missing("mfem", "An unstructured mesh", error) from error
    return mfem.ser


@dataclass(frozen=True)
class Element:
    """Integrals of the f RT0 basis functions φ, as terms of a rule with q points."""

    points: np.ndarray
    """(q, d)"""
    products: np.ndarray
    """(d, d, q, f²): weight × φ_i[a] × φ_j[b]."""
    moments: np.ndarray
    """(d, q, f): weight × φ_i[a]."""


@dataclass(frozen=True)
class Pattern:
    """How a reference cell with f faces splits into c children with p vertices in all."""

    supports: np.ndarray
    """(p, k) the parent's vertices whose mean each vertex is, filled up with −1."""
    children: np.ndarray
    """(c, k) rows of `supports`."""
    faces: np.ndarray
    """(c, f) the parent's face that each child's face lies in, or −1."""
    fluxes: np.ndarray
    """(c, f, f) the flux out of each child's face of each of the parent's basis functions."""


def _basis(shape: Shape, points: np.ndarray) -> np.ndarray:
    """(q, f, d) RT0 at `points`, with unit flux out through one face each."""
    mfem = load_mfem()
    collection = mfem.RT_FECollection(0, shape.dimension)
    finite_element = collection.FiniteElementForGeometry(shape.kind)
    normals, centers = face_geometry(shape.vertices, shape.face_table)
    point, matrix = mfem.IntegrationPoint(), mfem.DenseMatrix(*normals.shape)
    rows = []
    for x in np.vstack([centers, points]).tolist():
        point.Set3(*[*x, 0.0][:3])
        finite_element.CalcVShape(point, matrix)
        rows.append(matrix.GetDataArray().copy())
    values = np.array(rows)
    fluxes = np.einsum("fia,fa->if", values[: len(centers)], normals)
    return np.asarray(np.linalg.inv(fluxes) @ values[len(centers) :])


@functools.cache
def element(shape: Shape) -> Element:
    rule = load_mfem().IntRules.Get(shape.kind, _ORDERS[shape.kind])
    nodes = [rule.IntPoint(i) for i in range(rule.GetNPoints())]
    points = np.array([(p.x, p.y, p.z)[: shape.dimension] for p in nodes])
    weights = np.array([p.weight for p in nodes])
    basis = _basis(shape, points)
    products = np.einsum("q,qia,qjb->abqij", weights, basis, basis)
    moments = np.einsum("q,qia->aqi", weights, basis)
    return Element(points, products.reshape(*products.shape[:3], -1), moments)


@functools.cache
def patterns(shape: Shape) -> tuple[Pattern, ...]:
    """One pattern; for a tetrahedron three, whose inner edge starts on edge 01, 02 or 03."""
    mfem = load_mfem()
    mesh = mfem.Mesh(shape.dimension, shape.size, 1)
    for vertex in shape.vertices.tolist():
        mesh.AddVertex(vertex)
    cell = mesh.NewElement(shape.kind)
    cell.SetVertices(mfem.intArray(list(range(shape.size))))
    cell.SetAttribute(1)
    mesh.AddElement(cell)
    mesh.FinalizeTopology()
    mesh.Finalize(False, False)
    mesh.UniformRefinement()
    points = np.array(mesh.GetVertexArray())
    children = np.array([mesh.GetElementVertices(i) for i in range(mesh.GetNE())])
    if shape.kind != TETRAHEDRON:
        return (_pattern(shape, points, children),)
    # The inner edge is the one that the four inner children share.
    ends = points[np.bincount(children.ravel()) == 6]
    axis = int(ends[ends.sum(axis=1).argmin()].argmax())
    return tuple(_pattern(shape, np.roll(points, a - axis, axis=1), children) for a in range(3))


def _pattern(shape: Shape, points: np.ndarray, children: np.ndarray) -> Pattern:
    used = shape.values(points) > 1e-9
    supports = np.full(used.shape, -1)
    for row, mask in zip(supports, used, strict=True):
        row[: mask.sum()] = np.flatnonzero(mask)
    table = shape.face_table
    rows = np.where(table < 0, -1, children[:, table]).reshape(-1, table.shape[1])
    normals, centers = face_geometry(points, rows)
    fluxes = np.einsum("eia,ea->ei", _basis(shape, centers), normals)
    outer_normals, outer_centers = face_geometry(shape.vertices, table)
    within = np.abs(((centers[:, None] - outer_centers) * outer_normals).sum(axis=2)) < 1e-9
    faces = np.where(within.any(axis=1), within.argmax(axis=1), -1).reshape(len(children), -1)
    # Exact zeros keep the prolongation sparse.
    fluxes = np.where(np.abs(fluxes) < 1e-12, 0, fluxes)
    return Pattern(supports, children, faces, fluxes.reshape(*faces.shape, -1))
