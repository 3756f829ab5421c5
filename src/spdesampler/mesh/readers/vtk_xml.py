"""VTK's XML formats: .vtu, .vtp, .vti, .vtr and .vts, and their parallel forms such as .pvtu.

meshio drops pieces and cells without a word, and knows neither voxels nor LZ4.
"""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ..data import require_cells, whole_numbers
from ..vtk_grid import POLYHEDRON, Ragged, VtkGrid
from . import vtk_cells
from .streams import content_of, damaged, naming, plain, typed, without_declaration
from .vtk_arrays import Arrays, count_of

SUFFIXES = tuple(f".{p}vt{kind}" for p in ("", "p") for kind in "upirs")
_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


def read(file: Path) -> VtkGrid:
    """All pieces of the file as one."""
    pieces = _pieces(file, nested=False)
    if not pieces:
        raise InputError("The mesh has no cells.")
    layouts = [
        {(name, a.shape[1:]) for table in (p.cell_data, p.point_data) for name, a in table.items()}
        for p in pieces
    ]
    if odd := set.union(*layouts) - set.intersection(*layouts):
        raise InputError(
            f"The pieces do not all have the same array {min(odd)[0]!r}. Write them again together."
        )
    return VtkGrid.joined(pieces)


def _pieces(file: Path, nested: bool) -> list[VtkGrid]:
    root, arrays = _document(content_of(file))
    kind = root.get("type", "")
    if kind not in _KINDS and (nested or kind[1:] not in _KINDS):
        raise InputError(
            f"This VTK file is a {kind or 'file of no type'}, not a single mesh. Give one of the "
            "files that it lists, or merge its blocks in ParaView and save them as .vtu."
        )
    body, grids = _child(root, kind), []
    if kind not in _KINDS:
        for piece in body.findall("Piece"):
            source = piece.get("Source", "").replace("\\", "/")
            with naming(f"its piece {source}"):
                grids += _pieces(file.parent / source, nested=True) if source else []
        return grids
    version = re.findall(r"[0-9]{1,9}", root.get("version", ""))
    for piece in body.findall("Piece"):
        grid = _cells(body, piece, arrays)
        if grid is not None:
            grid.cell_data = arrays.table(piece.find("CellData"), len(grid.types))
            grid.point_data = arrays.table(piece.find("PointData"), len(grid.points))
            grid.field_data = arrays.table(body.find("FieldData"))
            grid.recent = [int(number) for number in version] >= [2, 1]
            grids.append(vtk_cells.checked(grid))
    return grids


def _document(content: bytes) -> tuple[Element, Arrays]:
    """Raw appended data are no XML, so they are cut out first."""
    appended, raw = memoryview(b""), False
    if start := _APPENDED.search(content):
        end = content.rfind(b"</AppendedData")
        if end < start.end():
            raise damaged("<AppendedData> has no end.")
        appended, raw = memoryview(content)[start.end() : end], b"base64" not in start[1]
        content = content[: start.start()] + b"</VTKFile>"
    if b"<VTKFile" not in content:
        raise InputError("There is no <VTKFile> in it, so it is no .vtu or other VTK file.")
    if b"<!ENTITY" in content:
        raise InputError("It defines XML entities, which VTK files do not have. Remove them.")
    try:
        root = ElementTree.fromstring(without_declaration(plain(content)))
    except ElementTree.ParseError as error:
        raise damaged(f"Its XML is not valid ({error}).") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root, Arrays(root, appended, raw)


def _child(parent: Element, tag: str) -> Element:
    child = parent.find(tag)
    if child is None:
        raise damaged(f"<{tag}> is missing from <{parent.tag}>.")
    return child


def _cells(body: Element, piece: Element, arrays: Arrays) -> VtkGrid | None:
    """The points and cells of a piece, or None if it is empty."""
    if body.tag == "PolyData":
        counts = {name: count_of(piece, f"NumberOf{name}") for name in vtk_cells.POLY_SECTIONS}
        require_cells(sum(counts.values()))
        lists = {name: _rows(_child(piece, name), arrays, n) for name, n in counts.items() if n}
        return vtk_cells.polygonal(_points(piece, arrays), lists) if lists else None
    if body.tag != "UnstructuredGrid":
        return _structured(body, piece, arrays)
    if "NumberOfCells" not in piece.attrib:
        raise damaged("NumberOfCells is missing from <Piece>.")
    count = count_of(piece, "NumberOfCells")
    if not count:
        return None
    require_cells(count)
    cells = _child(piece, "Cells")
    types = arrays.indices(cells, "types", count)
    grid = VtkGrid(_points(piece, arrays), _rows(cells, arrays, count), types)
    names = {element.get("Name") for element in cells}
    if "polyhedron_to_faces" in names:
        grid.faces = _rows(cells, arrays, None, "face_connectivity", "face_offsets")
        grid.cell_faces = _rows(cells, arrays, count, "polyhedron_to_faces", "polyhedron_offsets")
    elif "faces" in names and POLYHEDRON in types:
        ends = arrays.indices(cells, "faceoffsets", count)[types == POLYHEDRON]
        streams = vtk_cells.ragged("faces", arrays.indices(cells, "faces"), np.r_[0, ends])
        vtk_cells.add_faces(grid, streams)
    return grid


def _rows(
    parent: Element,
    arrays: Arrays,
    count: int | None,
    values: str = "connectivity",
    ends: str = "offsets",
) -> Ragged:
    offsets = np.r_[0, arrays.indices(parent, ends, count)]
    return vtk_cells.ragged(values, arrays.indices(parent, values), offsets)


def _points(piece: Element, arrays: Arrays, count: int | None = None) -> np.ndarray:
    count = count_of(piece, "NumberOfPoints") if count is None else count
    points = arrays.read(_child(_child(piece, "Points"), "DataArray"), count)
    if points.shape[1:] not in ((2,), (3,)) or points.dtype.kind == "U":
        raise damaged("The points do not have three coordinates each.")
    return points if points.shape[1] == 3 else np.pad(points, ((0, 0), (0, 1)))


def _structured(body: Element, piece: Element, arrays: Arrays) -> VtkGrid | None:
    extent = whole_numbers("The entries of Extent", _numbers(piece, "Extent", "", 6))
    low, shape = extent[::2], (extent[1::2] - extent[::2] + 1).tolist()
    if min(shape) < 1:
        return None
    vtk_cells.require_lattice(shape)
    if body.tag == "StructuredGrid":
        points = _points(piece, arrays, int(np.prod(shape)))
    elif body.tag == "RectilinearGrid":
        axes = _child(piece, "Coordinates").findall("DataArray")
        if len(axes) != 3:
            raise damaged("<Coordinates> does not hold three arrays.")
        points = vtk_cells.lattice_points(list(map(arrays.read, axes, shape)))
    else:
        steps = low + vtk_cells.lattice_points([np.arange(n) for n in shape])
        turn = _numbers(body, "Direction", "1 0 0 0 1 0 0 0 1", 9).reshape(3, 3)
        points = (steps * _numbers(body, "Spacing", "1 1 1", 3)) @ turn.T
        points += _numbers(body, "Origin", "0 0 0", 3)
    return vtk_cells.structured(points, shape)


def _numbers(element: Element, name: str, default: str, count: int) -> np.ndarray:
    values = typed(name, element.get(name, default).encode(), np.dtype(float))
    if len(values) != count:
        raise damaged(f"{name} of <{element.tag}> does not hold {count} numbers.")
    return values
