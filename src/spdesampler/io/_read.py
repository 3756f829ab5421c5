"""Cell values and point measurements. Each rank reads for itself; nothing here communicates."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..formats import grdecl
from ..formats.table import Table, parse_table, plain
from ..formats.text import existing_file, read_text
from ..parallel import SERIAL
from . import _keywords

if TYPE_CHECKING:
    from ..mesh import Mesh

# The plain names by which columns are known.
_AXES = (
    {"x", "xm", "xft", "xcoord", "xcoordinate", "east", "easting", "utmx", "xutm", "xutme"},
    {"y", "ym", "yft", "ycoord", "ycoordinate", "north", "northing", "utmy", "yutm", "yutmn"},
    {"z", "zm", "zft", "zcoord", "zcoordinate", "depth", "tvd", "tvdss", "ztvdss", "elevation"},
)
_VALUE = {"value", "values", "val", "theta", "measurement", "measured", "observed", "observation"}
_DEVIATION = {"std", "sd", "stdev", "stddev", "sigma", "standarddeviation", "error", "err"}
_DEVIATION |= {"stderr", "standarderror", "uncertainty", "noise"}
_VARIANCE = {"variance", "var"}
_NUMBERING = {"", "cell", "id", "cellid", "index", "element", "no", "nr", "well", "name", "wellid"}
_SCALAR = {"k", "perm", "permeability", "kmd", "permmd", "permeabilitymd", "value", "values"}
_COMPONENTS = [
    {f"{stem}{axis}{unit}" for stem in ("k", "perm", "permeability") for unit in ("", "md")}
    | {f"k{axis}{axis}"}
    for axis in "xyz"
]


def read_permeability(path: Any, mesh: Mesh) -> np.ndarray:
    """Permeability for `Darcy`: shape (n,), or (n, d) if the file has one value per axis.

    The file has GRDECL keywords (PERMX, or PERMX, PERMY and PERMZ), a NumPy array, or a table.
    """
    file, d = existing_file(path), mesh.dimension
    source = _open(file)
    if isinstance(source, np.ndarray):
        values = _on_cells(source, mesh, file, components=True)
    elif isinstance(source, str):
        table = parse_table(source, file, _SCALAR.union(*_COMPONENTS), pairs=d == 2)
        values = _from_table(table, mesh, _SCALAR, _COMPONENTS[:d])
    else:
        values = _keywords.permeability(source, mesh, file)
    try:
        return checks.positive(f"The permeability in {file}", values)
    except InputError as error:
        raise InputError(f"{error} Give such cells a small positive value.") from None


def read_property(path: Any, mesh: Mesh, keyword: str) -> np.ndarray:
    """One value for each cell, from a GRDECL keyword or the column of that name. Shape (n,)."""
    if not isinstance(keyword, str) or not keyword.strip():
        raise InputError(f"keyword must be a name such as 'PORO', not {keyword!r}.")
    file, name = existing_file(path), keyword.strip().upper()
    source = _open(file)
    if isinstance(source, np.ndarray):
        return _on_cells(source, mesh, file, components=False)
    if isinstance(source, str):
        table = parse_table(source, file, {plain(name)}, pairs=False)
        return _from_table(table, mesh, {plain(name)}, [])
    return _keywords.named(source, mesh, name, file)


def read_measurements(
    path: Any, dimension: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Points (m, dimension), values (m,), and standard deviations (m,) or None if there are none.

    Columns are found by name (x, y, z, value, std), or without a header are in that order.
    """
    if checks.whole("dimension", dimension) not in (2, 3):
        raise InputError(f"dimension must be 2 or 3, not {dimension}.")
    file, d = existing_file(path), dimension
    layout = f"{', '.join('xyz'[:d])}, value and optionally std"
    data, table, variance = _array(file), None, False
    if data is None:
        table = parse_table(read_text(file), file, set().union(*_AXES))
        if table.names is None:
            width = np.bincount(table.widths).argmax()
            # Text may label the rows; between or after the numbers it is a damaged value.
            columns = list(range(table.numeric[0], width))
            if len(table.numeric) >= d + 2:
                columns = table.numeric
        else:
            columns, variance = _measurement_columns(table, d, layout)
        data = table.columns(columns)
    if data.ndim != 2 or data.shape[1] not in (d + 1, d + 2) or not len(data):
        raise InputError(
            f"{file} holds numbers of shape {data.shape}, but measurements in {d}D have the "
            f"columns {layout}. Name them so in a header."
        )
    spread = data[:, d + 1].copy() if data.shape[1] == d + 2 else None
    if spread is not None and (spread < 0).any():
        row = int(np.argmax(spread < 0))
        cause = f"the uncertainty {spread[row]:g} is negative. Use 0 for an exact value."
        raise table.error(row, cause) if table else InputError(f"{file}, row {row}: {cause}")
    if spread is not None and variance:
        spread = np.sqrt(spread)
    return data[:, :d].copy(), data[:, d].copy(), spread


def _measurement_columns(table: Table, d: int, layout: str) -> tuple[list[int], bool]:
    axes = [_column(table, names) for names in _AXES]
    value, spread = _column(table, _VALUE), _column(table, _DEVIATION | _VARIANCE)
    others = [c for c in _unlabelled(table) if c not in (*axes, spread)]
    if value is None and len(others) == 1:
        value = others[0]
    elif value is None and not others and d == 2:
        value = axes[2]
    columns = [c for c in (*axes[:d], value) if c is not None]
    if len(columns) <= d:
        raise _unclear(table, layout)
    if spread is None:
        return columns, False
    return [*columns, spread], spread == _column(table, _VARIANCE)


def _column(table: Table, names: set[str]) -> int | None:
    found = [i for i, name in enumerate(table.names or []) if plain(name) in names]
    if len(found) > 1:
        both = " and ".join(repr((table.names or [])[i][:40]) for i in found[:2])
        raise table.error(0, f"in the header above, {both} mean the same. Rename or remove one.")
    return found[0] if found else None


def _unlabelled(table: Table) -> list[int]:
    """The columns of numbers that do not just number the rows."""
    names = table.names or []
    return [c for c in table.numeric if c < len(names) and plain(names[c]) not in _NUMBERING]


def _unclear(table: Table, wanted: str) -> InputError:
    names = ", ".join(repr(name[:40]) for name in (table.names or [])[:20])
    return table.error(0, f"the header above has the columns {names}. Name them {wanted}.")


def _array(file: Path) -> np.ndarray | None:
    """The content of a .npy file, or None for another file."""
    try:
        with file.open("rb") as stream:
            if stream.read(6) != np.lib.format.MAGIC_PREFIX and file.suffix.lower() != ".npy":
                return None
        # Mapping checks the header against the file's size before any memory is taken.
        array = np.lib.format.open_memmap(file, mode="r")
    except Exception as error:
        raise InputError(
            f"Cannot read {file} ({error}). If it is truncated or holds objects, save it again "
            "as an array of numbers."
        ) from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{file} holds {array.dtype}. Save an array of real numbers.")
    return checks.finite(f"The array in {file}", np.array(array))


def _open(file: Path) -> np.ndarray | str | list[grdecl.Keyword]:
    if (array := _array(file)) is not None:
        return array
    text = read_text(file)
    named = file.suffix.lower() == ".grdecl"
    return grdecl.read_keywords(file) if named or grdecl.looks_like_grdecl(text) else text


def _from_table(
    table: Table, mesh: Mesh, scalar: set[str], components: list[set[str]]
) -> np.ndarray:
    if table.names is None:
        values, widths = table.stream(), table.widths
        if (widths == widths[0]).all() and widths.sum() == len(values):
            values = values.reshape(len(widths), -1)
            counted = len(values) > 3 and (np.diff(values[:, 0]) == 1).all() and values[0, 0] <= 1
            if counted and values.shape[1] > 1 and len(values) == mesh.n_cells:
                raise table.error(0, "the first column may number the rows. Add a header.")
        elif len(values) != mesh.n_cells and len(widths) == mesh.n_cells:
            table.require_rectangle()
        return _on_cells(values, mesh, table.file, bool(components), wrapped=True)

    axes = [_column(table, names) for names in _AXES[: mesh.dimension]]
    logical = [c for c in (_column(table, {name}) for name in "ijk") if c is not None]
    logical = logical[: mesh.dimension] if len(logical) > 1 else []
    columns = [c for c in (_column(table, names) for names in components) if c is not None]
    others = [c for c in _unlabelled(table) if c not in (*axes, *logical)]
    if not columns:
        named = _column(table, scalar - {"k"} if len(logical) == 3 else scalar)
        columns = [named] if named is not None else others if components else []
        # Words over as many columns as there are axes may be a title over components.
        titled = table.delimiter == " " and len(others) == len(components)
        whole = len(columns) == 1 and not titled
    else:
        whole = len(columns) == len(components) or columns == [_column(table, components[0])]
    if not whole:
        wanted = f"k, or {', '.join(['kx', 'ky', 'kz'][: len(components)])}"
        raise _unclear(table, wanted if components else f"so that one is {min(scalar)}")
    values = table.columns(columns)
    if None not in axes and len(values) == mesh.n_cells:
        values = values[_order_by_place(table, [c for c in axes if c is not None], mesh)]
    elif logical:
        values = values[np.lexsort(table.columns(logical).T)]
    elif (number := _column(table, {"cell", "cellid", "index", "element"})) in table.numeric:
        values = values[np.argsort(table.columns([number or 0])[:, 0], kind="stable")]
    return _on_cells(values, mesh, table.file, bool(components))


def _order_by_place(table: Table, axes: list[int], mesh: Mesh) -> np.ndarray:
    """The row for each cell, where rows have coordinates."""
    from ..hierarchy import Hierarchy

    points = table.columns(axes)
    try:
        cells = Hierarchy.refine(mesh, 1, comm=SERIAL)[0].locate(points)
    except InputError as error:
        raise InputError(f"{table.file}: {error}") from None
    order = np.argsort(cells, kind="stable")
    if (twice := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        raise table.error(
            order[twice[0] + 1],
            f"this point is in the same cell as that on line {table.lines[order[twice[0]]]}. Give "
            "the cells' centres, or leave the coordinates out and list the cells in their order.",
        )
    return order


def _on_cells(
    values: np.ndarray, mesh: Mesh, file: Path, components: bool, wrapped: bool = False
) -> np.ndarray:
    """Arrange an array by cells. If `wrapped`, its rows may be lines of arbitrary length."""
    n, d, (shape, indices) = mesh.n_cells, mesh.dimension, _keywords.logical_grid(mesh)
    given = values.shape
    for count in dict.fromkeys([n] if indices is None else [n, math.prod(shape or ())]):
        cells = slice(None) if count == n else indices
        layouts: list[tuple[int, ...]] = [(count,)]
        if shape and math.prod(shape) == count:
            layouts += [shape[::-1], tuple(m for m in shape[::-1] if m > 1)]
        if given in layouts or given in ((count, 1), (1, count)):
            return values.ravel()[cells]
        if components and given[-1:] == (d,) and given[:-1] in layouts:
            return values.reshape(count, d)[cells]
        if components and given == (d, count):
            return values.T[cells].copy()
        if values.size == count and given == shape:
            raise InputError(
                f"{file} has the shape {given}, which is ambiguous: x must be the last axis, as "
                f"in {given[::-1]}. Save its transpose, or one value a line with x fastest."
            )
        if values.size == count and wrapped:
            return values.ravel()[cells]
    raise InputError(
        f"{file} holds {values.size:,} values, in the shape {given}, but the mesh has {n:,} cells. "
        "Give one value for each cell" + (f", or one row of {d}." if components else ".")
    )
