"""GSLIB (Geo-EAS) files: a title, the number of variables, their names one a line, and rows."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .columns import Role, understand
from .raster import Lattice
from .table import Table
from .text import number


@dataclass
class GslibTable(Table):
    """Without coordinates, the rows are the cells of a grid: x fastest, then y, then z upward."""

    shape: tuple[int, ...] | None = None
    """The cells along x, y and z, if the file states them."""
    lattice: Lattice | None = None
    """Where those cells lie, if the file states that too."""


def parse_gslib(text: str, file: Path) -> GslibTable | None:
    """The table in `text`, or None if the text does not begin as a GSLIB file does."""
    head = [(i, line) for i, line in enumerate(text[:100_000].split("\n"), 1) if line.strip()]
    # The title may be blank, or be preceded by a few comments.
    for place, (_, line) in enumerate(head[:6]):
        stated = _leading_numbers(line)
        if not stated or stated[0] % 1 or not 0 < stated[0] < len(head) - place - 1:
            continue
        if len(stated) > 1 and re.match(r"[\s\d]*[,;]", line):
            continue  # a row of a CSV file
        count = int(stated[0])
        names = [line.strip(' \t,;"') for _, line in head[place + 1 : place + 1 + count]]
        start, row = head[place + 1 + count]
        titled = place <= 1 or not any(_leading_numbers(line) for _, line in head[1:place])
        # In a table, text after a number is a header that is repeated.
        fresh = not any(line.strip() == names[0] for _, line in head[:place]) or len(stated) == 1
        named = titled and fresh and all(map(_is_name, names))
        if named and len(_leading_numbers(row)) >= min(count, 2):
            table = _table(text, file, names, start)
            _add_grid(table, head[place - 1][1] if place else "", stated[1:])
            return table
    return None


def _fields(line: str) -> list[str]:
    line = line.partition("#")[0].replace('"', "").strip(" \t,;")
    if ";" in line or re.search(r"\d,\d+\s+[-+]?\d", line):
        return line.replace(";", " ").split()
    return line.replace(",", " ").split()


def _leading_numbers(line: str) -> list[float]:
    values = []
    for word in _fields(line[:10_000]):
        try:
            values.append(number(word.replace(",", ".")))
        except ValueError:
            break
    return values


def _is_name(line: str) -> bool:
    """A variable's name is neither a number, a comment, nor a row that starts with a label."""
    numbers = re.findall(r"(?<![^\s,;])[-+]?\.?\d[\d.]*(?![^\s,;])", line)
    comment = line.startswith(("#", "--", "//", "!", "%")) or line.lower() in ("na", "n/a", "null")
    return bool(line) and not comment and len(numbers) < 2 and not _leading_numbers(line)


def _table(text: str, file: Path, names: list[str], start: int) -> GslibTable:
    body = text.split("\n")[start - 1 :]
    split = _fields if re.search('[,;#"]', "".join(body)) else str.split
    if len(names) == 1 and split is _fields and all(line.count(",") <= 1 for line in body):
        # With one variable, "1,5" is one value.
        body = [line.replace(",", ".") if re.search(r"\d,\d", line) else line for line in body]
    rows, lines = [], []
    for line, fields in enumerate(map(split, body), start):
        # One variable may have several values to a line.
        for row in [[field] for field in fields] if len(names) == 1 else [fields] * bool(fields):
            rows.append(row)
            lines.append(line)
    return GslibTable(
        file, list(map(_without_remarks, names)), rows, lines, " ", list(range(len(names)))
    )


def _without_remarks(name: str) -> str:
    """Geo-EAS lines up a unit and a format after the name, as in "Easting   feet   F7.1"."""
    first, *rest = re.split(r"\s{2,}|\t", name)
    if rest and understand(name).role is Role.UNKNOWN and understand(first).role is Role.COORDINATE:
        return f"{first} [{rest[0]}]"
    return name


def _add_grid(table: GslibTable, title: str, stated: list[float]) -> None:
    """After the count may follow nx ny nz, the first cell's centre, and the cells' size."""
    if len(stated) >= 3 and all(n >= 1 and n % 1 == 0 for n in stated[:3]):
        table.shape = tuple(map(int, stated[:3]))
        if len(stated) >= 9:
            center, spacing = np.array(stated[3:6]), np.array(stated[6:9])
            if not (np.isfinite(stated[3:9]).all() and (spacing > 0).all()):
                raise InputError(
                    f"{table.file} states cells of size {spacing.tolist()}. After the number of "
                    "variables, give nx ny nz, the first cell's centre, and the cells' size."
                )
            table.lattice = Lattice(table.shape, center - spacing / 2, spacing)
    elif size := re.search(r"\((\d+) ?x ?(\d+) ?x ?(\d+)\)", title):  # as SGeMS writes it
        table.shape = tuple(map(int, size.groups()))
