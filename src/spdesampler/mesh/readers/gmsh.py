"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio loses all but one physical group of a face, and fails where only some entities have one.
"""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...errors import InputError
from ..data import MeshData, stacked, unsupported
from ..elements.keys import distinct, numbered, summed
from .streams import Numbers, damaged, gather, plain

# For a dimension and a number of corners: the element types and their numbers of nodes.
_FAMILIES = {
    (0, 1): {15: 1},
    (1, 2): {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    (2, 3): {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45},
    (2, 4): {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64},
    (3, 4): {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 137: 16},
    (3, 8): {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 99: 32},
    (3, 6): {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 111: 24},
    (3, 5): {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {kind: (*key, n) for key, family in _FAMILIES.items() for kind, n in family.items()}
_SECTION = re.compile(rb"^[ \t]*\$(?!End)(\w+)[ \t\r]*\n", re.MULTILINE)
_View = tuple[str, int, np.ndarray, np.ndarray]
"""Data on elements: a name, a time step, element tags and their rows of values."""


@dataclass
class _Elements:
    """An element in several physical groups is there once for each."""

    types: np.ndarray
    corners: np.ndarray
    """Node tags, filled up with −1."""
    groups: np.ndarray
    """0 is none."""
    tags: np.ndarray


def parse(content: bytes, with_data: bool = False) -> MeshData:
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content[: 2**16]):
        content = plain(content)
    listed = _sections(content)
    sections = dict(listed)
    header = re.match(rb"\s*(\S+)\s+([01])\s+([48])[ \t\r]*\n", sections.get("MeshFormat", b""))
    if not header:
        raise damaged("Section $MeshFormat is not valid.")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise _old_format(version)
    order = None
    if header[2] == b"1":
        order = "<" if sections["MeshFormat"][header.end() :].startswith(b"\1") else ">"
    if "ParametricNodes" in sections:
        raise InputError(
            "Parametric nodes are not supported in Gmsh's format 2.2. Save the mesh in format 4.1, "
            "or with Mesh.SaveParametric = 0."
        )
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise damaged(f"Section ${name} is missing.")
        if sum(title == name for title, _ in listed) > 1:
            raise InputError(
                f"There are several sections ${name}, as if files had been joined. Open it in "
                "Gmsh and save it again."
            )
    if not re.match(rb"\s*(0\s*|\0*\s*)$", sections.get("Periodic", b"")):
        raise unsupported("periodic")
    if version == "4.1":
        size = f"u{int(header[3])}"
        tags, points = _nodes_4(Numbers("$Nodes", sections["Nodes"], order), size)
        groups = _entities(sections, order, size)
        elements = _elements_4(Numbers("$Elements", sections["Elements"], order), size, groups)
    else:
        tags, points = _nodes_2(sections["Nodes"], order)
        elements = _elements_2(sections["Elements"], order)
    data, cell_of = _assemble(tags, points, elements, sections.get("PhysicalNames", b""))
    if with_data:
        views = [_view(text, order) for name, text in listed if name == "ElementData"]
        data.cell_data = _on_cells(views, elements.tags, cell_of)
    return data


def _old_format(version: str) -> InputError:
    return InputError(
        f"Gmsh's format {version} is not supported. Save the mesh in format 4.1 or 2.2 "
        "(Mesh.MshFileVersion)."
    )


def _sections(content: bytes) -> list[tuple[str, bytes]]:
    """Gmsh ignores what stands between sections."""
    sections, position = [], 0
    while start := _SECTION.search(content, position):
        name = start[1].decode()
        if name == "NOD":
            raise _old_format("1")
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise damaged(f"Section ${name} has no $End{name}.")
        sections.append((name, content[start.end() : end]))
        position = end + 4 + len(name)
    return sections


def _view(content: bytes, order: str | None) -> _View:
    """A section $ElementData: lists of strings, reals and integers as text, and then the values."""
    stream = io.BytesIO(content)
    lines = filter(None, map(bytes.strip, stream))
    strings, _, integers = (
        list(islice(lines, max(Numbers("$ElementData", next(lines, b"")).one(), 0)))
        for _ in range(3)
    )
    step, width, count = Numbers("$ElementData", b" ".join(integers)).take(3, "i4").tolist()
    if not 0 < width <= len(content):
        raise damaged(f"Section $ElementData is said to have {width} components.")
    numbers = Numbers("$ElementData", stream.read(), order)
    if order:
        records = numbers.take(count, np.dtype([("tag", "i4"), ("x", "f8", (width,))]))
        tags, values = records["tag"], records["x"]
    else:
        table = numbers.take(count * (1 + width)).reshape(count, 1 + width)
        tags, values = table[:, 0], table[:, 1:]
    numbers.finish()
    return b"".join(strings[:1]).strip(b'"').decode(errors="replace"), step, tags, values


def _on_cells(views: list[_View], tags: np.ndarray, cell_of: np.ndarray) -> dict[str, np.ndarray]:
    """The values of `views` on the cells; `cell_of` is the cell of each element, or −1."""
    arrays: dict[str, np.ndarray] = {}
    tags, cell_of = tags[cell_of >= 0], cell_of[cell_of >= 0]
    for name, step, listed, values in views:
        if len({view[1] for view in views if view[0] == name}) > 1:
            name = f"{name}, step {step}"
        order = np.argsort(listed, kind="stable")
        given = np.isin(tags, listed)
        array = arrays.setdefault(name, np.full((cell_of.max() + 1, values.shape[1]), np.nan))
        if array.shape[1] != values.shape[1]:
            raise InputError(f"Two sections $ElementData are called {name!r}. Rename one.")
        array[cell_of[given]] = values[order[np.searchsorted(listed[order], tags[given])]]
    return {name: a[:, 0] if a.shape[1] == 1 else a for name, a in arrays.items()}


def _type(number: int) -> tuple[int, int, int]:
    """The dimension, the corners and the nodes of an element."""
    if number not in _TYPES:
        raise unsupported(f"{number} (in Gmsh's numbering)")
    return _TYPES[number]


def _counted(name: str, content: bytes, order: str | None) -> tuple[int, Numbers]:
    """In format 2, a section starts with a count in text, even in a binary file."""
    line, _, body = content.lstrip().partition(b"\n")
    return Numbers(name, line).one(), Numbers(name, body, order)


def _nodes_2(content: bytes, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    count, numbers = _counted("$Nodes", content, order)
    if order:
        records = numbers.take(count, np.dtype([("tag", "i4"), ("x", "f8", 3)]))
        tags, points = records["tag"], records["x"]
    else:
        table = numbers.take(4 * count).reshape(count, 4)
        tags, points = table[:, 0], table[:, 1:]
    numbers.finish()
    return tags, points


def _elements_2(content: bytes, order: str | None) -> _Elements:
    count, numbers = _counted("$Elements", content, order)
    if order:
        values = numbers.rest("i4")
        types, n_tags, tags_at = _binary_rows(numbers, values, count)
    else:
        values, starts = numbers.rows(
            count, lambda row, at: 3 + max(row[at + 2], 0) + _type(row[at + 1])[2]
        )
        types, n_tags, tags_at = values[starts + 1], values[starts + 2].clip(0), starts + 3
    corners = gather(values, tags_at + n_tags, _facts(types)[:, 1])
    groups = np.abs(values[tags_at]) * (n_tags > 0)
    return _Elements(types, corners, groups, values[tags_at - (1 if order else 3)])


def _binary_rows(numbers: Numbers, values: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Each element's type, number of tags, and where these start. Elements come in blocks."""
    view, position, blocks = values.data, 0, []
    while count > 0 and position + 3 <= len(values):
        kind, size, n_tags = view[position : position + 3]
        width = 1 + n_tags + _type(kind)[2]
        if size < 0 or n_tags < 0:
            break
        blocks.append((kind, size, n_tags, position + 4, width))
        position, count = position + 3 + size * width, count - size
    if count or position != len(values):
        raise numbers.too_short() if count > 0 or position > len(values) else numbers.too_long()
    kinds, sizes, tags, starts, widths = np.array(blocks, int).reshape(-1, 5).T
    block = np.repeat(np.arange(len(sizes)), sizes)
    within = np.arange(len(block)) - (np.cumsum(sizes) - sizes)[block]
    return kinds[block], tags[block], starts[block] + within * widths[block]


def _entities(
    sections: dict[str, bytes], order: str | None, size: str
) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity)."""
    groups = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections:
            continue
        numbers, partitioned = Numbers(f"${name}", sections[name], order), name != "Entities"
        if partitioned:
            numbers.one(size)
            numbers.take(2 * numbers.one(size), "i4")
        for dimension, count in enumerate(numbers.take(4, size)):
            for _ in range(count):
                tag, parent_dimension = numbers.one(), dimension
                if partitioned:
                    parent_dimension = numbers.take(2, "i4")[0]
                    numbers.take(numbers.one(size), "i4")
                numbers.take(6 if dimension else 3)
                physical = np.abs(numbers.take(numbers.one(size), "i4")).tolist()
                # A seam between partitions inherits the groups of the cells that it cuts.
                groups[dimension, tag] = physical if parent_dimension == dimension else []
                if dimension:
                    numbers.take(numbers.one(size), "i4")
    return groups


def _nodes_4(numbers: Numbers, size: str) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.take(4, size)[0]):
        dimension, _, parametric = numbers.take(3, "i4").tolist()
        count, width = numbers.one(size), 3 + min(max(dimension, 0), 3) * bool(parametric)
        tags.append(numbers.take(count, size))
        points.append(numbers.take(count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.vstack(points)


def _elements_4(numbers: Numbers, size: str, groups: dict[tuple[int, int], list[int]]) -> _Elements:
    blocks, heads, tags = [], [], [np.empty(0, int)]
    for _ in range(numbers.take(4, size)[0]):
        dimension, entity, kind = numbers.take(3, "i4").tolist()
        count, (_, corners, nodes) = numbers.one(size), _type(kind)
        rows = numbers.take(count * (1 + nodes), size).reshape(count, 1 + nodes)
        if (rows < 0).any():
            raise damaged("An element refers to a node with a negative number.")
        for group in groups.get((dimension, entity)) or [0]:
            blocks.append(rows[:, 1 : 1 + corners])
            tags.append(rows[:, 0])
            heads.append((kind, group, count))
    numbers.finish()
    kinds, physical, counts = np.array(heads, int).reshape(-1, 3).T
    return _Elements(
        np.repeat(kinds, counts), stacked(blocks), np.repeat(physical, counts), np.concatenate(tags)
    )


def _facts(types: np.ndarray) -> np.ndarray:
    """(n, 3) `_type` of each element."""
    table = np.array([_TYPES.get(number, (0, 0, 0)) for number in range(max(_TYPES) + 1)], np.int16)
    return np.asarray(table[types])


def _assemble(
    tags: np.ndarray, points: np.ndarray, elements: _Elements, names: bytes
) -> tuple[MeshData, np.ndarray]:
    """The mesh, and the cell that each element is, or −1."""
    dimensions, corners, nodes = _facts(elements.types).T
    dimension = int(dimensions.max(initial=0))
    if dimension < 2:
        raise unsupported("1D")
    order = np.argsort(tags, kind="stable")
    ascending = np.append(tags[order], np.inf)

    def renumbered(chosen: np.ndarray) -> np.ndarray:
        rows = elements.corners[chosen, : corners[chosen].max(initial=2)]
        places = np.searchsorted(ascending, rows).clip(0, len(tags))
        missing = (rows >= 0) & (ascending[places] != rows)
        if missing.any():
            raise damaged(f"An element refers to node {rows[missing][0]}, which is not there.")
        return np.where(rows < 0, -1, order[places])

    is_cell = dimensions == dimension
    is_face = (dimensions == dimension - 1) & (elements.groups > 0)
    cells, groups = renumbered(is_cell), elements.groups[is_cell]
    first, index = distinct(summed(numbered(np.arange(len(points))), cells))
    further = groups != groups[first][index]
    # Without physical groups, all cells have the attribute 1, as in other formats.
    attributes = groups[first] if groups.any() else None
    data = MeshData(
        points, cells[first], attributes, renumbered(is_face), elements.groups[is_face], dimension
    )
    data.groups = {int(g): index[further & (groups == g)] for g in np.unique(groups[further])}
    data.curved = bool((nodes > corners)[is_cell].any())
    for of, group, name in re.findall(rb'(\d+)\s+(\d+)\s+"([^\n]*)"', names):
        if int(of) in (dimension, dimension - 1):
            table = data.names if int(of) == dimension else data.boundary_names
            table.setdefault(name.decode(errors="replace"), []).append(int(group))
    cell_of = np.full(len(is_cell), -1)
    cell_of[is_cell] = index
    return data, cell_of
