"""VTK's legacy format, .vtk, in text and binary, up to version 5.1."""

from __future__ import annotations

import re
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..data import whole_numbers
from ..vtk_grid import POLYHEDRON, Ragged, VtkGrid
from . import vtk_cells
from .streams import damaged, plain, typed

_DTYPES = {
    **{"bit": "u1", "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2"},
    **{"unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "vtkidtype": "i4"},
    **{"long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}
_COMPONENTS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}
_POLY = {"VERTICES": "Verts", "LINES": "Lines", "POLYGONS": "Polys", "TRIANGLE_STRIPS": "Strips"}
_FORM = re.compile(rb"[\r\n][ \t]*(ASCII|BINARY)\s+(?=DATASET|FIELD|#)", re.IGNORECASE)
_WORD = re.compile(rb"(?:\s|#[^\n]*)*(\S*)")
_LINE = re.compile(rb"([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


class _Cursor:
    """A place in the file. Keywords are always text, and arrays may be binary."""

    def __init__(self, content: bytes, binary: bool) -> None:
        self._content, self._position, self.binary = content, 0, binary
        if not binary:
            filled = np.frombuffer(content + b" ", np.uint8) > ord(" ")
            self._word_ends = np.flatnonzero(filled[:-1] & ~filled[1:]) + 1

    def _advance(self, pattern: re.Pattern[bytes]) -> str:
        match = pattern.match(self._content, self._position)
        assert match
        self._position = match.end()
        return match[1].decode(errors="replace")

    def word(self) -> str:
        return self._advance(_WORD)

    def line(self) -> str:
        return self._advance(_LINE)

    def accept(self, keyword: str) -> bool:
        """Pass the next word if it is `keyword`."""
        start = self._position
        if self.word().upper() != keyword:
            self._position = start
        return self._position != start

    def count(self, section: str) -> int:
        return _count(section, self.word())

    def triple(self, section: str) -> np.ndarray:
        values = typed(section, " ".join(self.word() for _ in range(3)).encode(), np.dtype(float))
        if len(values) != 3:
            raise damaged(f"{section} does not hold three numbers.")
        return values

    def array(self, section: str, kind: str, rows: int, width: int = 1) -> np.ndarray:
        """The values that follow a heading, and the notes that may follow them."""
        kind, count, name = kind.lower(), rows * width, f"Section {section}"
        if kind not in (*_DTYPES, "string", "utf8_string"):
            raise damaged(f"{name} has the type {kind[:30]!r}, which is none of VTK's.")
        short = damaged(f"{name} holds fewer numbers than it announces.")
        if count > 8 * len(self._content):
            raise short
        if self.binary or "string" in kind:
            self.line()
        if "string" in kind:
            values = np.array([self._string() for _ in range(count)], str)
        elif self.binary:
            dtype = np.dtype(_DTYPES[kind])
            size = -(-count // 8) if kind == "bit" else count * dtype.itemsize
            if len(data := self._bytes(size)) < size:
                raise short
            values = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
            values = np.unpackbits(values)[:count] if kind == "bit" else values
        else:
            last = np.searchsorted(self._word_ends, self._position, "right") + count - 1
            if last >= len(self._word_ends):
                raise short
            data = self._bytes(self._word_ends[last] - self._position if count else 0)
            values = typed(name, data, np.dtype(_DTYPES[kind]))
            if len(values) != count:
                raise short
        if self.accept("METADATA"):
            self._notes(width)
        return values.reshape(rows, width) if width != 1 else values

    def indices(self, section: str, kind: str, count: int) -> np.ndarray:
        return whole_numbers(f"The entries of {section}", self.array(section, kind, count))

    def _bytes(self, size: int) -> bytes:
        start, self._position = self._position, min(self._position + size, len(self._content))
        return self._content[start : self._position]

    def _string(self) -> str:
        if not self.binary:
            return unquote(self.line())
        # The first two bits tell how many bytes state the length.
        first = self._bytes(1) or b"\xc0"
        length = bytes([first[0] & 63]) + self._bytes((7, 3, 1, 0)[first[0] >> 6])
        return self._bytes(int.from_bytes(length, "big")).decode(errors="replace")

    def _notes(self, width: int) -> None:
        """Pass the names of the components, which may be blank lines, and all up to a blank one."""
        if self.accept("COMPONENT_NAMES"):
            for _ in range(min(width + 1, len(self._content))):
                self.line()
        if self.accept("INFORMATION"):
            end = _BLANK_LINE.search(self._content, self._position)
            self._position = end.end() if end else self._position


def _count(section: str, word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,30}", word):
        raise damaged(f"Section {section} has {word[:30]!r} where a count belongs.")
    return int(word)


def parse(content: bytes) -> VtkGrid:
    """The data set of a file."""
    form = _FORM.search(content, 0, 2**16)
    if not form:
        raise damaged("The line ASCII or BINARY, with DATASET after it, is missing.")
    binary, body = form[1].upper() == b"BINARY", content[form.end() :]
    cursor = _Cursor(body if binary else plain(body), binary)
    geometry: dict[str, np.ndarray] = {}
    lists: dict[str, Ragged] = {}
    tables: dict[str, dict[str, np.ndarray]] = {"FIELD": {}, "CELL_DATA": {}, "POINT_DATA": {}}
    kind, table, rows = "", tables["FIELD"], 0
    while key := cursor.word().upper():
        if key in geometry or key in lists:
            raise damaged(f"Section {key} is there twice.")
        if key == "DATASET":
            kind = cursor.word().upper()
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            geometry[key.replace("ASPECT_RATIO", "SPACING")] = cursor.triple(key)
        elif key in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            count = cursor.count(key)
            geometry[key] = cursor.array(key, cursor.word(), count, 3 if key == "POINTS" else 1)
        elif key == "CELLS" or key in _POLY:
            lists[key] = _rows(cursor, key)
        elif key == "CELL_TYPES":
            geometry[key] = cursor.indices(key, "int", cursor.count(key))
        elif key in ("CELL_DATA", "POINT_DATA"):
            table, rows = tables[key], cursor.count(key)
        else:
            table.update(_arrays(cursor, key, rows))
    try:
        grid = _grid(kind, geometry, lists)
    except KeyError as error:
        raise damaged(f"Section {error.args[0]} is missing.") from None
    grid.field_data, grid.cell_data, grid.point_data = tables.values()
    grid.recent = bool(re.search(rb"Version\s+[5-9]", content[: form.start()], re.IGNORECASE))
    return vtk_cells.checked(grid)


def _rows(cursor: _Cursor, key: str) -> Ragged:
    count, size = cursor.count(key), cursor.count(key)
    if not cursor.accept("OFFSETS"):
        return vtk_cells.counted_rows(f"Section {key}", cursor.indices(key, "int", size), count)
    offsets = cursor.indices("OFFSETS", cursor.word(), count)
    if not cursor.accept("CONNECTIVITY"):
        raise damaged("Section CONNECTIVITY is missing.")
    values = cursor.indices("CONNECTIVITY", cursor.word(), size)
    return vtk_cells.ragged(key, values, offsets) if count else Ragged.empty()


def _arrays(cursor: _Cursor, key: str, rows: int) -> dict[str, np.ndarray]:
    """The arrays of the section `key`."""
    name, colours = unquote(cursor.word()), "unsigned_char" if cursor.binary else "float"
    section = f"{key} {name}"
    if key in _COMPONENTS:
        return {name: cursor.array(section, cursor.word(), rows, _COMPONENTS[key])}
    if key == "SCALARS":
        kind, components = [*cursor.line().split(), "1", "1"][:2]
        if cursor.accept("LOOKUP_TABLE"):
            cursor.word()
        elif cursor.binary:
            raise damaged(f"Section {section} has no LOOKUP_TABLE.")
        return {name: cursor.array(section, kind, rows, _count(section, components))}
    if key in ("COLOR_SCALARS", "TEXTURE_COORDINATES"):
        width = cursor.count(section)
        if key == "TEXTURE_COORDINATES":
            return {name: cursor.array(section, cursor.word(), rows, width)}
        # VTK writes any scalars of one byte in this way, and as text it divides them by 255.
        values = cursor.array(section, colours, rows, width)
        return {name: values if cursor.binary else np.rint(255 * values).astype(np.uint8)}
    if key == "LOOKUP_TABLE":
        cursor.array(section, colours, cursor.count(section), 4)
        return {}
    if key != "FIELD":
        raise damaged(
            f"There is {key[:30]!r} where a keyword belongs, as if the section before it held "
            "more numbers than it announces."
        )
    arrays = {}
    for _ in range(cursor.count(section)):
        if (name := unquote(cursor.word())) != "NULL_ARRAY":
            width, count = cursor.count(name), cursor.count(name)
            arrays[name] = cursor.array(name, cursor.word(), count, width)
    return arrays


def _grid(kind: str, geometry: dict[str, np.ndarray], lists: dict[str, Ragged]) -> VtkGrid:
    if kind == "POLYDATA":
        sections = {name: lists[key] for key, name in _POLY.items() if key in lists}
        return vtk_cells.polygonal(geometry["POINTS"], sections)
    if kind == "UNSTRUCTURED_GRID":
        grid = VtkGrid(geometry["POINTS"], lists["CELLS"], geometry["CELL_TYPES"])
        if POLYHEDRON in grid.types and len(grid.types) == len(grid.cells.sizes):
            _unfold_polyhedra(grid)
        return grid
    if kind not in ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"):
        raise InputError(f"The DATASET is {kind[:30]!r}, which is no mesh. Save it as .vtu.")
    shape = whole_numbers("DIMENSIONS", geometry["DIMENSIONS"]).tolist()
    vtk_cells.require_lattice(shape)
    if kind == "STRUCTURED_GRID":
        return vtk_cells.structured(geometry["POINTS"], shape)
    if kind == "RECTILINEAR_GRID":
        axes = [geometry[f"{axis}_COORDINATES"] for axis in "XYZ"]
        if [len(axis) for axis in axes] != shape:
            raise damaged("The numbers of coordinates are not those of DIMENSIONS.")
    else:
        low = geometry.get("ORIGIN", np.zeros(3))
        high = low + (np.array(shape) - 1) * geometry["SPACING"]
        axes = list(map(np.linspace, low, high, shape))
    return vtk_cells.structured(vtk_cells.lattice_points(axes), shape)


def _unfold_polyhedra(grid: VtkGrid) -> None:
    """In this format a polyhedron lists its faces in place of its points."""
    general = grid.types == POLYHEDRON
    vtk_cells.add_faces(grid, grid.cells.select(general))
    assert grid.cell_faces is not None
    numbers, others = np.arange(len(general)), grid.cells.select(~general)
    owners = numbers.repeat(grid.cell_faces.sizes).repeat(grid.faces.sizes)
    owners, points = np.unique([owners, grid.faces.values], axis=1)
    owners = np.r_[owners, numbers[~general].repeat(others.sizes)]
    values = np.r_[points, others.values][np.argsort(owners, kind="stable")]
    grid.cells = Ragged.of_sizes(values, np.bincount(owners, minlength=len(general)))
