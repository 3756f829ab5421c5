"""Point measurements from files. Each rank reads for itself; nothing here communicates."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import checks
from ..errors import InputError
from ..formats.columns import Name, Role, heads_a_table, plain, understand
from ..formats.gslib import GslibTable
from ..formats.missing import is_missing_code
from ..formats.raster import Raster
from ..formats.table import PROSE, Table
from ..formats.text import existing_file, read_text
from ..parallel import warn
from .files import load_array, parse_text
from .header import Header
from .quantity import value_columns

_CHOOSE = "with column= (--measurement-column on the command line)"
_UNCERTAINTIES = Role.DEVIATION, Role.VARIANCE


@dataclass(frozen=True)
class MeasurementFile:
    """Measurements as they are written, with what the file says about them."""

    file: Path
    points: np.ndarray
    values: np.ndarray
    deviations: np.ndarray | None
    lines: list[int] | None = None
    """Each measurement's line, in a text file."""
    value_name: Name | None = None
    deviation_name: Name | None = None

    def place(self, row: int) -> str:
        """Where a measurement is, for a message."""
        return f"{self.file}, " + (f"line {self.lines[row]}" if self.lines else f"row {row}")


def read_measurements(
    path: str | os.PathLike[str], dimension: int, column: str | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Points, values and standard deviations, as `Sampler.conditioned` takes them.

    Parameters
    ----------
    path
        A table, a GSLIB file or a NumPy array. Columns are found by their names (x, y, z, value,
        std and the like), or without a header are in that order.
    dimension
        2 or 3, the number of coordinates.
    column
        The name of the column that holds the values. It is needed if there are several.

    Returns
    -------
    points : numpy.ndarray
        Shape (m, dimension).
    values : numpy.ndarray
        Shape (m,), as they are written: no logarithm is taken or converted.
    deviations : numpy.ndarray or None
        Shape (m,), or None if the file has none for these values.

    Raises
    ------
    InputError
        If a column cannot be found or could be one of several, if the coordinates are latitude
        and longitude, or if a value is missing.

    Examples
    --------
    >>> path = Path("wells.csv")
    >>> _ = path.write_text("well,x,y,lnk,lnk_std,porosity\\nWell #1,12,40,0.7,0.1,0.2\\n")
    >>> [array.tolist() for array in spde.io.read_measurements(path, 2, column="lnk")]
    [[[12.0, 40.0]], [0.7], [0.1]]
    """
    found = read_measurement_file(path, dimension, column)
    if column is None and found.value_name and found.value_name.logarithm == "log10":
        warn(
            f"{found.file}: {found.value_name} is returned as it is written, but a field θ is a "
            "natural logarithm. Multiply values and deviations by ln 10 before conditioning. "
            "Name the column with column= to confirm."
        )
    return found.points, found.values, found.deviations


def read_measurement_file(
    path: str | os.PathLike[str], dimension: int, column: str | None
) -> MeasurementFile:
    """Like `read_measurements`, with the lines and the columns' names."""
    if checks.whole("dimension", dimension) not in (2, 3):
        raise InputError(f"dimension must be 2 or 3, not {dimension}.")
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise InputError(f"column must be a name such as 'logk', not {column!r}.")
    file = existing_file(path)

    def known(name: str) -> bool:
        if column is not None and plain(name) == plain(column):
            return True
        return heads_a_table(name) and understand(name).role in (Role.COORDINATE, Role.GEOGRAPHIC)

    source = load_array(file)
    table = parse_text(read_text(file), file, known, pairs=True) if source is None else None
    if isinstance(table, Raster):
        raise InputError(
            f"{file} is a raster, with a value for every cell. Read it as permeability or as a "
            f"mean. Measurements have the columns {_layout(dimension)}."
        )
    if table is not None and table.names is not None:
        found = _by_names(table, dimension, column)
    elif column is not None:
        raise InputError(f"{file} has no header, so no column is called {column!r}.")
    elif table is not None:
        found = _by_order(file, _unnamed_columns(table, dimension), dimension, table.lines)
    else:
        found = _by_order(file, checks.finite(f"The array in {file}", source), dimension, None)
    return found


def _layout(dimension: int) -> str:
    return f"{', '.join('xyz'[:dimension])}, value and optionally std"


def _by_order(file: Path, data: np.ndarray, d: int, lines: list[int] | None) -> MeasurementFile:
    if data.ndim != 2 or data.shape[1] not in (d + 1, d + 2) or not len(data):
        raise InputError(
            f"{file} holds numbers of shape {data.shape}, but measurements in {d}D have the "
            f"columns {_layout(d)}. Name them so in a header."
        )
    spread = data[:, d + 1].copy() if data.shape[1] == d + 2 else None
    found = MeasurementFile(file, data[:, :d].copy(), data[:, d].copy(), spread, lines)
    if spread is not None and (spread < 0).any():
        row = int(np.argmax(spread < 0))
        raise InputError(
            f"{found.place(row)}: the uncertainty {spread[row]:g} is negative. Use 0 for an exact "
            "value."
        )
    return found


def _unnamed_columns(table: Table, d: int) -> np.ndarray:
    # Text may label the rows; between or after the numbers it is a damaged value.
    columns = list(range(table.numeric[0], np.bincount(table.widths).argmax()))
    data = table.columns(table.numeric if len(table.numeric) >= d + 2 else columns)
    if data.shape[1] not in (d + 1, d + 2):
        return data
    layout = ", ".join([*"xyz"[:d], "value", "std"][: data.shape[1]])
    taken = f"{table.file}: the columns were taken for {layout}"
    first, words = data[:, 0], re.findall(r"[^\s,;#%!/]+", "".join(table.titles[-1:]))
    whole = (data % 1 == 0).all(axis=0)
    numbering = len(data) > 2 and whole[0] and (np.diff(first) > 0).all()
    if data.shape[1] == d + 2 and numbering and ((np.diff(first) == 1).all() or not whole[1]):
        warn(f"{taken}, but the first may number the rows. Name them in a header.")
    elif len(words) == table.widths[0] and _are_names(words):
        warn(f"{taken}, though the line above has {' '.join(words)[:80]!r}. Name them so.")
    return data


def _are_names(words: list[str]) -> bool:
    return all(word[0].isalpha() and word not in PROSE for word in words)


def _by_names(table: Table, d: int, column: str | None) -> MeasurementFile:
    header = Header.of(table)
    value = None if column is None else header.called(column)
    axes = header.by_axis(Role.COORDINATE, [] if value is None else [value])
    if len(axes) < d:
        if header.having(Role.GEOGRAPHIC):
            raise header.geographic_error(_layout(d))
        raise header.unclear(f"Name them {_layout(d)}.")
    coordinates, spare = list(axes.values())[:d], list(axes.values())[d:]
    header.require_one_unit(coordinates)
    candidates = [c for c in value_columns(header) if header[c].role not in _UNCERTAINTIES]
    if value is None:
        value = _value_column(header, candidates or spare, d)
    spread = _deviation_column(header, value, candidates)
    columns = [*coordinates, value, *([] if spread is None else [spread])]
    if isinstance(table, GslibTable):
        table = _without_missing(table, header, value)

    found = _by_order(table.file, table.columns(columns), d, table.lines)
    deviations = found.deviations
    if spread is not None and deviations is not None and header[spread].role is Role.VARIANCE:
        deviations = np.sqrt(deviations)
    _warn_of_unused(table, header, columns, candidates, chosen=column is not None)
    names = header[value], None if spread is None else header[spread]
    return MeasurementFile(table.file, found.points, found.values, deviations, table.lines, *names)


def _value_column(header: Header, candidates: list[int], d: int) -> int:
    named = [c for c in header.having(Role.VALUE) if not header[c].logarithm]
    if len(columns := named or candidates) == 1:
        return columns[0]
    if columns:
        raise header.unclear(
            f"{header.quoted(columns)} could each be the value. Name them {_layout(d)}, or choose "
            f"the value {_CHOOSE}."
        )
    raise header.unclear(f"Name them {_layout(d)}, or choose the value {_CHOOSE}.")


def _deviation_column(header: Header, value: int, candidates: list[int]) -> int | None:
    """The uncertainty that is named for the value, as in "theta_std", or else a plain "std"."""
    name = header[value]
    columns = [c for c in header.having(*_UNCERTAINTIES) if c != value]
    stems = {name.stem, name.stem.removesuffix("mean"), name.stem.removeprefix("mean")}
    stems.add(name.stem.removesuffix(name.unit))
    stems |= {stem + name.unit for stem in stems}
    others = {header[c].stem for c in candidates if c != value}
    general = {"", name.unit, "value", "theta", "θ", "log", "ln", "lnk"} - others
    own = [c for c in columns if header[c].stem in stems]
    found = own or [c for c in columns if header[c].stem in general]
    if not found:
        return None
    if len(found) > 1 and value + 1 in found and found[0] + 1 != found[1]:
        return value + 1  # each variable is followed by its own "std"
    column = header.only(found)
    if header[column].unit == "%" and name.unit != "%":
        raise InputError(
            f"{header.file}: {header[column]} is a percentage. Give the standard deviation in "
            f"the unit of {name}."
        )
    if len({header[column].unit, name.unit} & {"md", "d", "m2", "m", "cm", "mm", "ft"}) == 2:
        header.require_one_unit([value, column])
    if not own and name.role is not Role.VALUE and column - 1 in set(candidates) - {value}:
        warn(
            f"{header.file}: {header[column]} was taken for the uncertainty of {name}, though it "
            f"follows {header[column - 1]}. Name it for its variable, as in {name.stem}_std."
        )
    return column


def _without_missing(table: Table, header: Header, value: int) -> Table:
    """In GSLIB a code such as −999 means that the variable was not measured at that point."""
    missing = is_missing_code(table.columns([value])[:, 0])
    if missing.all():
        raise InputError(f"{table.file}: every {header[value]} is a code for a missing value.")
    if missing.any():
        rows = np.flatnonzero(missing)
        lines = ", ".join(str(table.lines[row]) for row in rows[:10]) + ", …" * (len(rows) > 10)
        warn(
            f"{table.file}: left out {len(rows):,} of {len(missing):,} rows, whose {header[value]} "
            f"is a code for a missing value, such as {table.rows[rows[0]][value]}: line {lines}."
        )
    return table.take(np.flatnonzero(~missing))


def _warn_of_unused(
    table: Table, header: Header, used: list[int], candidates: list[int], chosen: bool
) -> None:
    """Once the user has chosen, the other variables and their uncertainties are no surprise."""
    variables = {header[c].stem for c in candidates}

    def matters(column: int) -> bool:
        name = header[column]
        if name.role is Role.COORDINATE or (name.role is Role.INDEX and name.axis == "z"):
            return len({row[column].strip() for row in table.rows if column < len(row)}) > 1
        if name.role in _UNCERTAINTIES:
            return not chosen or (bool(name.stem) and name.stem not in variables)
        return not chosen and column in candidates

    unused = [c for c in header.numeric if c not in used and matters(c)]
    remedy = f"Choose the value {_CHOOSE}, and name its standard deviation std."
    if all(header[c].role in (Role.COORDINATE, Role.INDEX) for c in unused):
        remedy = "If that is a coordinate on this mesh, name it x, y or (in 3D) z; else remove it."
    header.warn_of_unused(unused, used, remedy)
