"""MFEM's own format. MFEM ends the process on a bad file, so the usual forms are parsed here."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError
from ..data import MeshData, unsupported
from .streams import Numbers, damaged, gather

# By geometry: point, segment, triangle, square, tetrahedron, cube, prism, pyramid.
CORNERS = (1, 2, 3, 4, 4, 8, 6, 5)
_DIMENSIONS = np.array([0, 1, 2, 2, 3, 3, 3, 3])

_KEYWORD = re.compile(rb"\n[ \t]*([a-z][a-z_]{4,})(?=\s|$)")
_NODES = re.compile(
    rb"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*(\d)\s+Ordering:\s*([01])"
)


def parse(content: bytes) -> MeshData | None:
    """The mesh, or None if its nodes are in a form that only MFEM can evaluate."""
    header, *pieces = _KEYWORD.split(_without_comments(content))
    sections = {name.decode(): text for name, text in zip(pieces[::2], pieces[1::2], strict=True)}
    if b"NURBS" in header:
        raise unsupported("NURBS")
    if b"MFEM NC" in header or "vertex_parents" in sections:
        raise unsupported("hanging")
    if not re.fullmatch(rb"\s*MFEM\s+mesh\s+v1\.[0-3]\s*", header):
        raise InputError(
            f"The format {header.strip()[:40].decode(errors='replace')!r} is unknown; "
            "MFEM mesh v1.0 to v1.3 can be read."
        )
    wanted = ["dimension", "elements", "boundary", "vertices"]
    for name in wanted + ["mfem_mesh_end"] * bool(re.search(rb"v1\.[23]", header)):
        if name not in sections:
            raise damaged(f"Section {name} is missing.")
    dimension = Numbers("dimension", sections["dimension"]).one()
    if dimension == 1:
        raise unsupported("1D")
    cells, attributes = _elements("elements", sections["elements"], dimension)
    boundary, boundary_attributes = _elements("boundary", sections["boundary"], dimension - 1)

    numbers = Numbers("vertices", sections["vertices"])
    count = numbers.one()
    if "nodes" in sections:
        vertices = _nodes(sections["nodes"], count)
        if vertices is None:
            return None
    else:
        width = numbers.one()
        if width not in (2, 3):
            raise damaged(f"The vertices are said to have {width} coordinates.")
        vertices = numbers.take(count * width).reshape(count, width)
    numbers.finish()
    return MeshData(
        vertices,
        cells,
        attributes,
        boundary,
        boundary_attributes,
        dimension,
        names=_sets(sections.get("attribute_sets", b"")),
        boundary_names=_sets(sections.get("bdr_attribute_sets", b"")),
    )


def _without_comments(content: bytes) -> bytes:
    """A # within the quotes of a set's name starts no comment."""
    return re.sub(rb'"[^"\n]*"|#.*', lambda m: m[0] if m[0][:1] == b'"' else b"", content)


def _elements(name: str, text: bytes, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of an attribute, a geometry and vertices."""

    def length(values: memoryview, start: int) -> int:
        if not 0 <= values[start + 1] < len(CORNERS):
            raise damaged(f"Section {name} has the unknown geometry {values[start + 1]}.")
        return 2 + CORNERS[values[start + 1]]

    numbers = Numbers(name, text)
    values, starts = numbers.rows(numbers.one(), length)
    geometries = values[starts + 1]
    if (_DIMENSIONS[geometries] != dimension).any():
        raise damaged(f"Not all entries of section {name} have the dimension {dimension}.")
    return gather(values, starts + 2, np.array(CORNERS)[geometries]), values[starts]


def _nodes(text: bytes, n_vertices: int) -> np.ndarray | None:
    """Nodes of the first order, which are the vertices. Any others are left to MFEM."""
    space = _NODES.match(text)
    if space and space[1].startswith(b"NURBS"):
        raise unsupported("NURBS")
    if not space or not re.fullmatch(rb"Linear|H1.*_P1", space[1]):
        return None
    numbers, width = Numbers("nodes", text[space.end() :]), int(space[2])
    values = numbers.take(n_vertices * width)
    numbers.finish()
    return values.reshape((n_vertices, width), order="F" if space[3] == b"0" else "C")


def _sets(text: bytes) -> dict[str, list[int]]:
    """Lines of a quoted name, a count and attributes."""
    return {
        name.decode(errors="replace"): [int(word) for word in members.split()[1:]]
        for name, members in re.findall(rb'"([^"\n]*)"([\d \t]*)', text)
    }
