"""VTK's XML format for unstructured grids, written as a stream.

A mesh that was read from a VTK file is written as that file had it, with the fields added.
"""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterable
from html import escape
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from ..mesh.submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE
from ..mesh.vtk_grid import POLYHEDRON, Original, VtkGrid
from .source import BLOCK, Writer

_TYPES = np.zeros(WEDGE + 1, np.uint8)
_TYPES[[TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, WEDGE]] = 5, 9, 10, 12, 13
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_HIGH_ORDER_HEXAHEDRA = (72, 79)
_ROLES = ("HigherOrderDegrees", "RationalWeights")
"""Arrays that describe high-order cells. VTK must be told which they are."""


class VtuWriter(Writer):
    def begin(self) -> None:
        level = self.source.level
        self._original = level.hierarchy.mesh.original or level.hierarchy.mesh.polytopes
        self._whole = self._original if level.depth == 0 else None
        """The file to give back, unless its cells were refined."""
        grid = self._whole.grid if self._whole else None
        # The version tells how to read these cells. Otherwise it is low, which meshio needs.
        recent = grid and grid.recent and np.isin(grid.types, _HIGH_ORDER_HEXAHEDRA).any()
        self._file = self.root(self.create, self.path)
        self._text(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" '
            f'version="{"2.2" if recent else "1.0"}" byte_order="LittleEndian" '
            'header_type="UInt64">\n'
        )
        if self.metadata != "{}":
            # JSON may spell a hyphen by its code, and XML forbids two in a row in a comment.
            text = self.metadata.replace("--", "-\\u002d").replace("<", "\\u003c")
            self._text(f"<!-- {text} -->\n")
        self._text("<UnstructuredGrid>\n")
        if grid:
            self._cells_of_file(grid)
        else:
            self._cells_of_level()

    def add(self, name: str, values: np.ndarray) -> None:
        if not self.names:
            roles = _roles(self._whole.grid.cell_data) if self._whole else ""
            self._text(f'<CellData Scalars="{escape(name)}"{roles}>\n')
        if self._whole:
            self._among_cells_of_file(name, values, self._whole)
        else:
            blocks = (block for _, block in self.source.blocks(values))
            self._array(name, float, self.source.count, blocks)

    def end(self, single: bool) -> None:
        if self._original:
            self._data_of_file(self._original)
        self._text("</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")

    def _cells_of_file(self, grid: VtkGrid) -> None:
        self._table("FieldData", grid.field_data)
        self._text(
            f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.types)}">\n'
        )
        self._table("Points", {"Points": grid.points})
        cells = {"connectivity": grid.cells.values, "offsets": grid.cells.offsets[1:]}
        if (solid := grid.types == POLYHEDRON).any():
            streams = grid.face_streams().select(solid)
            cells |= {"faces": streams.values, "faceoffsets": np.full(len(solid), -1)}
            cells["faceoffsets"][solid] = streams.offsets[1:]
        self._table("Cells", {**cells, "types": grid.types.astype(np.uint8)})
        self._table("PointData", grid.point_data)

    def _cells_of_level(self) -> None:
        source = self.source
        self._text(
            f'<Piece NumberOfPoints="{source.n_vertices}" NumberOfCells="{source.count}">\n'
            "<Points>\n"
        )
        self._array("Points", float, 3 * source.n_vertices, source.vertices(), components=3)
        self._text("</Points>\n<Cells>\n")
        corners = 0

        def connectivity(rows: np.ndarray) -> np.ndarray:
            points = rows[:, 1:]
            if self._original and self._original.mirrored_wedges:
                points = np.where(rows[:, :1] == WEDGE, points[:, [0, 2, 1, 3, 5, 4, 6, 7]], points)
            return np.asarray(points[points >= 0])

        def offsets(rows: np.ndarray) -> np.ndarray:
            nonlocal corners
            ends = corners + np.cumsum((rows[:, 1:] >= 0).sum(axis=1))
            corners = ends[-1]
            return ends

        for name, dtype, count, convert in (
            ("connectivity", "i8", source.n_corners, connectivity),
            ("offsets", "i8", source.count, offsets),
            ("types", "u1", source.count, lambda rows: _TYPES[rows[:, 0]]),
        ):
            self._array(name, dtype, count, source.cells(), convert)
        self._text("</Cells>\n")

    def _among_cells_of_file(self, name: str, values: np.ndarray, original: Original) -> None:
        """A field, on all cells of the file.

        Those outside the domain keep their values in an array that it replaces, or else get NaN.
        """
        count, old = len(original.grid.types), original.grid.cell_data.get(name)
        if old is None or old.ndim > 1 or old.dtype.kind not in _KINDS:
            old = np.broadcast_to(np.nan, count)
        places = original.places[self.source.level.hierarchy.mesh.inside]
        borders = np.r_[0, places[1:], count]

        def spread(item: tuple[int, np.ndarray]) -> np.ndarray:
            start, block = item
            low, high = borders[[start, start + len(block)]]
            result = old[low:high].astype(float)
            result[places[start : start + len(block)] - low] = block
            return result

        self._array(name, float, count, self.source.blocks(values), spread)

    def _data_of_file(self, original: Original) -> None:
        """The file's cell data. A refined cell has those of the cell that it lies in."""
        arrays = {k: a for k, a in original.grid.cell_data.items() if k not in self.names}
        rows = None
        if not self._whole:
            level = self.source.level
            # Every rank has the arrays, so only the numbers of the rows need to travel.
            mine = level.inherit(original.places[level.hierarchy.mesh.inside])
            arrays = {k: a for k, a in arrays.items() if k not in _ROLES}
            rows = level.gather(mine) if arrays else None
        for name, array in arrays.items():
            self._whole_array(name, array if rows is None else array[rows])

    def _table(self, tag: str, arrays: dict[str, np.ndarray]) -> None:
        if arrays:
            self._text(f"<{tag}{_roles(arrays)}>\n")
            for name, array in arrays.items():
                self._whole_array(name, array)
            self._text(f"</{tag}>\n")

    def _whole_array(self, name: str, array: np.ndarray) -> None:
        """Rank 0's array. The others' may have any length."""

        def write() -> None:
            flat, tag, kind = array.ravel(), "Array", "String"
            if array.dtype.kind == "U":
                flat = np.frombuffer("".join(f"{text}\0" for text in flat).encode(), np.uint8)
            else:
                tag, kind = "DataArray", _type_name(array.dtype)
            width = array.shape[1] if array.ndim > 1 else 1
            head = _head(tag, kind, name, width) + f' NumberOfTuples="{len(array)}">'
            self._file.write(head.encode())
            encoder = _Base64(self._file, flat.dtype, len(flat))
            for start in range(0, len(flat), BLOCK):
                encoder.add(flat[start : start + BLOCK])
            encoder.finish(tag)

        self.root(write)

    def _array(
        self,
        name: str,
        dtype: DTypeLike,
        count: int,
        blocks: Iterable[object],
        convert: Callable[..., np.ndarray] = np.asarray,
        components: int = 1,
    ) -> None:
        """An array that arrives in `blocks`, through which all ranks must go."""
        self._text(_head("DataArray", _type_name(np.dtype(dtype)), name, components) + ">")
        encoder = _Base64(self._file, np.dtype(dtype), count)
        for block in blocks:
            self.root(lambda block: encoder.add(convert(block)), block)
        self.root(encoder.finish, "DataArray")

    def _text(self, text: str) -> None:
        self.root(lambda: self._file.write(text.encode()))


class _Base64:
    """The content of an array of `count` values: its size in bytes, and then the values."""

    def __init__(self, file: IO[bytes], dtype: np.dtype, count: int) -> None:
        self._file, self._dtype = file, dtype.newbyteorder("<")
        self._left = int(count * dtype.itemsize).to_bytes(8, "little")

    def add(self, values: np.ndarray) -> None:
        # Base64 takes three bytes at a time; the rest waits for the next block.
        data = self._left + values.astype(self._dtype).tobytes()
        whole = len(data) - len(data) % 3
        self._file.write(base64.b64encode(data[:whole]))
        self._left = data[whole:]

    def finish(self, tag: str) -> None:
        self._file.write(base64.b64encode(self._left) + f"</{tag}>\n".encode())


def _type_name(dtype: np.dtype) -> str:
    return f"{_KINDS[dtype.kind]}{8 * dtype.itemsize}"


def _head(tag: str, kind: str, name: str, components: int) -> str:
    width = f' NumberOfComponents="{components}"' if components > 1 else ""
    # A legacy file can spell control characters in a name, and XML cannot.
    name = escape("".join(c if c >= " " else " " for c in name))
    return f'<{tag} type="{kind}" Name="{name}"{width} format="binary"'


def _roles(arrays: dict[str, np.ndarray]) -> str:
    return "".join(f' {role}="{role}"' for role in _ROLES if role in arrays)
