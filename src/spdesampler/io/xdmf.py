"""HDF5 for the data, and an XDMF file that tells ParaView what it is."""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Callable
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from .._version import __version__
from ..errors import InputError
from ..mesh.submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE
from ..mesh.vtk_grid import VtkGrid
from .source import CORNERS, Writer

FORMAT, VERSION = "spdesampler fields", 1
_TOPOLOGIES = {
    TRIANGLE: ("Triangle", 4),
    QUADRILATERAL: ("Quadrilateral", 5),
    TETRAHEDRON: ("Tetrahedron", 6),
    WEDGE: ("Wedge", 8),
    HEXAHEDRON: ("Hexahedron", 9),
}
_POLYGON, _POLYHEDRON = 3, 16


class _Patient(io.RawIOBase):
    """A file that keeps a write error for later, since HDF5 cannot close a file after one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.failure: OSError | None = None

    def _try(self, name: str, *arguments: object, otherwise: int = 0) -> int:
        if self.failure is None:
            try:
                return getattr(self._file, name)(*arguments)
            except OSError as error:
                self.failure = error
        return otherwise

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        return self._try("write", data, otherwise=len(data))

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        return self._try("readinto", buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._try("seek", offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self._try("truncate", size)


class XdmfWriter(Writer):
    _h5: Any = None

    def begin(self) -> None:
        described = self.path.suffix.lower() in (".xdmf", ".xmf")
        self._data = self.path.with_suffix(".h5") if described else self.path
        name = self._data.name
        if ":" in name or not name.isprintable() or name != name.strip():
            raise InputError(
                f"XDMF cannot refer to {name!r}. Choose a name without colons or outer spaces."
            )
        self._index = self.path if described else self.path.with_suffix(".xdmf")
        source, level = self.source, self.source.level
        self._shape = level.shape[::-1] if level.shape else (source.count,)
        self._grid = ElementTree.Element("Grid", Name="fields", GridType="Uniform")
        self.root(self._open)
        if level.edges is not None:
            self._do(self._box, level.edges)
            return
        mesh = level.hierarchy.mesh
        if mesh.polytopes is not None:
            self._do(self._polytopes, mesh.polytopes.grid, mesh.inside)
            return
        self._do(self._unstructured, source.n_vertices, source.kinds, source.n_corners)
        self._filled = {"mesh/vertices": 0, "mesh/cells": 0}
        for vertices in source.vertices():
            self._do(self._append, "mesh/vertices", vertices)
        for rows in source.cells():
            self._do(self._cells, rows)

    def add(self, name: str, values: np.ndarray) -> None:
        dataset, slab = f"fields/{len(self.names)}", math.prod(self._shape[1:])
        self._do(self._field, dataset, name)
        for start, block in self.source.blocks(values, slab):
            self._do(self._put, dataset, start // slab, block)

    def end(self, single: bool) -> None:
        self._do(self._close)

    def discard(self) -> None:
        if self._h5:
            with contextlib.suppress(Exception):
                self._h5.close()
        super().discard()

    def _do(self, action: Callable[..., None], *arguments: object) -> None:
        def checked() -> None:
            try:
                action(*arguments)
            finally:
                if self._file.failure:
                    raise self._file.failure

        self.root(checked)

    def _open(self) -> None:
        import h5py

        self._file = _Patient(self.create(self._data))
        self._xml = self.create(self._index)
        self._h5 = h5py.File(self._file, "w")
        self._h5.attrs.update(
            format=FORMAT, format_version=VERSION, version=__version__, metadata=self.metadata
        )

    def _item(self, parent: ElementTree.Element, dataset: str, layer: bool = False) -> None:
        data = self._h5[dataset]
        ElementTree.SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, (1,) * layer + data.shape)),
            NumberType="Float" if data.dtype.kind == "f" else "Int",
            Precision="8",
            Format="HDF",
        ).text = f"{self._data.name}:/{dataset}"

    def _box(self, edges: tuple[np.ndarray, ...]) -> None:
        if len(edges) == 2:
            # VTK's reader hands filters only a line of a 2DRectMesh, so this is one thin layer.
            edges = (*edges, np.array([-0.5, 0.5]) * min(np.diff(e).min() for e in edges))
        size = " ".join(str(len(e)) for e in edges[::-1])
        ElementTree.SubElement(self._grid, "Topology", TopologyType="3DRectMesh", Dimensions=size)
        geometry = ElementTree.SubElement(self._grid, "Geometry", GeometryType="VXVYVZ")
        for axis, values in zip("xyz", edges, strict=True):
            self._h5[f"mesh/{axis}"] = values
            self._item(geometry, f"mesh/{axis}")

    def _unstructured(self, n_vertices: int, kinds: dict[int, int], n_corners: int) -> None:
        count, kind, self._mixed = self.source.count, min(kinds), len(kinds) > 1
        shape = (count + n_corners,) if self._mixed else (count, CORNERS[kind])
        self._h5.create_dataset("mesh/vertices", (n_vertices, 3), "<f8")
        self._h5.create_dataset("mesh/cells", shape, "<i8")
        self._describe("Mixed" if self._mixed else _TOPOLOGIES[kind][0])

    def _polytopes(self, grid: VtkGrid, inside: np.ndarray) -> None:
        """Every rank has these cells, in order."""
        solid = grid.cell_faces is not None
        rows = (grid.face_streams() if solid else grid.cells.counted()).select(inside)
        code = _POLYHEDRON if solid else _POLYGON
        self._h5["mesh/vertices"] = grid.points.astype("<f8")
        self._h5["mesh/cells"] = np.insert(rows.values, rows.offsets[:-1], code).astype("<i8")
        self._describe("Mixed")

    def _describe(self, name: str) -> None:
        topology = ElementTree.SubElement(
            self._grid, "Topology", TopologyType=name, NumberOfElements=str(self.source.count)
        )
        self._item(topology, "mesh/cells")
        geometry = ElementTree.SubElement(self._grid, "Geometry", GeometryType="XYZ")
        self._item(geometry, "mesh/vertices")

    def _cells(self, rows: np.ndarray) -> None:
        if self._mixed:
            codes = np.array([_TOPOLOGIES.get(kind, ("", 0))[1] for kind in range(WEDGE + 1)])
            rows = np.c_[codes[rows[:, 0]], rows[:, 1:]]
            self._append("mesh/cells", rows[rows >= 0])
        else:
            self._append("mesh/cells", rows[:, 1 : 1 + CORNERS[rows[0, 0]]])

    def _append(self, dataset: str, rows: np.ndarray) -> None:
        self._put(dataset, self._filled[dataset], rows)
        self._filled[dataset] += len(rows)

    def _put(self, dataset: str, start: int, values: np.ndarray) -> None:
        data = self._h5[dataset]
        rows = values.reshape(-1, *data.shape[1:])
        data[start : start + len(rows)] = rows

    def _field(self, dataset: str, name: str) -> None:
        self._h5.create_dataset(dataset, self._shape, "<f8").attrs["name"] = name
        attribute = ElementTree.SubElement(
            self._grid, "Attribute", Name=name, AttributeType="Scalar", Center="Cell"
        )
        self._item(attribute, dataset, layer=len(self._shape) == 2)

    def _close(self) -> None:
        self._h5.close()
        document = ElementTree.Element("Xdmf", Version="3.0")
        ElementTree.SubElement(document, "Domain").append(self._grid)
        ElementTree.indent(document)
        self._xml.write(ElementTree.tostring(document, "utf-8", xml_declaration=True) + b"\n")
