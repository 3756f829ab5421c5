"""Cell values from a table, with or without a header."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..formats.columns import Role, plain, understand
from ..formats.gslib import GslibTable
from ..formats.missing import is_missing_code, stray_codes
from ..formats.table import Table
from ..mesh import Mesh
from ..parallel import warn
from . import placement, quantity
from .arrays import on_cells, rows_of_gslib_grid
from .header import Header

_LOGARITHM = re.compile(r"\b(ln|log|log10)[\W_]*(k|perm\w*|cond\w*)\b", re.IGNORECASE)


def permeability(table: Table, mesh: Mesh, wanted: Sequence[str]) -> np.ndarray:
    """From the columns with the `wanted` names, or if there are none, from those that fit."""
    if table.names is None or (not wanted and _has_a_title_only(table, mesh)):
        if wanted:
            raise InputError(f"{table.file} has no header, so no column is called {wanted[0]!r}.")
        _warn_of_title(table)
        return _without_header(table, mesh, components=True)
    header, d = Header.of(table), mesh.dimension
    columns = [header.called(name) for name in wanted]
    if d == 2 and not wanted and [name.stem for name in header.names] == ["x", "y", "z"]:
        header.give_role(2, Role.VALUE)  # as a GIS exports a map
    placement.settle_k(header, table, d, columns)
    axes = placement.coordinate_columns(header, table, d)
    if not columns:
        columns = _find_permeability(header, "".join(axes) if len(axes) == d else "xyz"[:d])
    header.require_one_unit(columns)
    rows = _cells(table, header, mesh, axes, columns)
    values = rows.columns(columns)
    names = [header[column] for column in columns]
    # Before any logarithm is undone, which would turn −999 into a barrier.
    _refuse_codes(rows, values, is_missing_code(values))
    values = np.column_stack(
        [quantity.undo_logarithm(v, name, header) for v, name in zip(values.T, names, strict=True)]
    )
    if len(columns) <= d and (values < 0).any():
        row, place = np.argwhere(values < 0)[0]
        raise rows.error(
            row,
            f"{names[place]} is {values[row, place]:g}, but permeability must not be negative. If "
            "the column holds logarithms, name it ln_k or log10_k.",
        )
    if not wanted:
        unused = [c for c in quantity.value_columns(header) if c not in columns]
        header.warn_of_unused(unused, sorted(set(columns)), quantity.CHOOSE)
    return quantity.assembled(values, d)


def named(table: Table, mesh: Mesh, name: str) -> np.ndarray:
    """The column of this name, as it is written."""
    if table.names is None:
        return _without_header(table, mesh, components=False)
    header = Header.of(table)
    lone = len(header.names) == 1
    column = 0 if lone else header.called(name)
    if lone and not header[0].stem.startswith(plain(name)):
        warn(f"{table.file}: its only column, {header[0]}, was read as {name!r}.")
    placement.settle_k(header, table, mesh.dimension, [column])
    axes = placement.coordinate_columns(header, table, mesh.dimension)
    rows = _cells(table, header, mesh, axes, [column])
    values = rows.columns([column])
    _refuse_codes(rows, values, stray_codes(values))
    return values[:, 0]


def _has_a_title_only(table: Table, mesh: Mesh) -> bool:
    """Whether words such as "Permeability map data" stand over one value for each cell."""
    if table.delimiter != " " or isinstance(table, GslibTable) or len(table.rows) == mesh.n_cells:
        return False
    words = Role.PERMEABILITY, Role.VALUE, Role.UNKNOWN, Role.LABEL
    names = Header.of(table).names
    prose = all(name.role in words and not name.axis and not name.logarithm for name in names)
    return prose and table.widths.sum() == mesh.n_cells


def _find_permeability(header: Header, axes: str) -> list[int]:
    if len(header.names) == 1 and header[0].role in (Role.UNKNOWN, Role.LABEL):
        # One word above one column is as likely a title as a name.
        if not re.fullmatch("estimate|simulat.*|reali[sz]ation|data", header[0].stem):
            warn(f"{header.file}: {header[0]} was read as permeability. Name it k to confirm that.")
        return [0]
    return quantity.permeability_columns(header, axes)


def _cells(
    table: Table, header: Header, mesh: Mesh, axes: dict[str, int], columns: list[int]
) -> Table:
    """The table with one row for each cell, in the cells' order."""
    table.require_rectangle()
    if table.delimiter == " " and len(header.names) == mesh.dimension and len(columns) == 1:
        # "Upscaled permeability" above two columns is a title over components, not two names.
        words = [n.role is Role.UNKNOWN and n.text.isalpha() for n in header.names]
        if sum(words) == len(words) - 1 and not isinstance(table, GslibTable):
            raise header.unclear("That may be a title. Name them k and cell, or kx, ky and so on.")
    rows = placement.rows_of_cells(table, header, mesh, axes, columns)
    if rows is None and isinstance(table, GslibTable) and not axes:
        rows = rows_of_gslib_grid(table, mesh)
    if rows is None:
        rows = on_cells(np.arange(len(table.rows)), mesh, table.file, components=False)
    return table.take(rows)


def _refuse_codes(table: Table, values: np.ndarray, codes: np.ndarray) -> None:
    if codes.any():
        row, place = np.argwhere(codes)[0]
        raise table.error(
            row,
            f"{values[row, place]:g} is a code for a missing value; {codes.any(axis=1).sum():,} of "
            "the mesh's cells have one. Fill them in, or leave those cells out of the mesh.",
        )


def _without_header(table: Table, mesh: Mesh, components: bool) -> np.ndarray:
    values, widths, n, d = table.stream(), table.widths, mesh.n_cells, mesh.dimension
    if (widths == widths[0]).all() and widths.sum() == len(values):
        values = values.reshape(len(widths), -1)
        first = np.sort(values[:, 0])
        counted = len(values) > 3 and (np.diff(first) == 1).all() and first[0] in (0, 1)
        if counted and values.shape[1] > 1 and len(values) == n:
            raise table.error(0, "the first column may number the rows. Add a header.")
        if values.shape == (n, d + 1):
            # Points with a value, as a GIS exports them.
            try:
                return values[placement.by_place(table, list(range(d)), mesh), d]
            except InputError as error:
                raise InputError(
                    f"{error} Without a header, the columns were taken for "
                    f"{', '.join('xyz'[:d])} and the value; add one if they are not."
                ) from None
    elif len(values) != n and len(widths) == n:
        table.require_rectangle()
    return on_cells(values, mesh, table.file, components, wrapped=True)


def _warn_of_title(table: Table) -> None:
    title = " ".join(table.titles)
    names = [understand(word) for word in re.findall(r"\w+", title)[:200]]
    other = [name for name in names if name.role is Role.OTHER and name.stem.startswith("poro")]
    if logarithm := _LOGARITHM.search(title):
        warn(
            f"{table.file} mentions {logarithm[0]!r}, but its values were read as permeability. "
            "If they are logarithms, put them in one column named ln_k or log10_k."
        )
    elif other and all(name.role is not Role.PERMEABILITY for name in names):
        warn(f"{table.file} mentions {other[0]}, but its values were read as permeability.")
