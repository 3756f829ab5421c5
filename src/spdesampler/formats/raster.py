"""Maps as text: ESRI's ASCII raster, and its relatives from GRASS and Surfer."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import floats, number

_KEYS = "ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_?value)?"
_GRASS_KEYS = "north|south|east|west|rows|cols|null|type|multiplier"
_ENTRY = re.compile(rf'[\s,;"]*({_KEYS}|(?:{_GRASS_KEYS})(?=:))[ \t:=,;"]+([^\s;"]+)', re.I)
_START = re.compile(rf'^[ \t"]*(?:(?:{_KEYS})[ \t:=,;"]+|(?:north|south): *)[-+.\d]', re.I | re.M)
_SURFER_BLANK = 1.7e38


@dataclass(frozen=True)
class Lattice:
    """Equal cells, numbered x fastest from the lowest corner. Each array has an entry per axis."""

    shape: tuple[int, ...]
    corner: np.ndarray
    spacing: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """(2, d) the lowest and the highest corner."""
        return np.array([self.corner, self.corner + self.spacing * self.shape])


@dataclass(frozen=True)
class Raster:
    lattice: Lattice
    values: np.ndarray
    """One for each cell of the lattice, so the southern row first. NaN stands for NODATA."""


def parse_raster(text: str, file: Path) -> Raster | None:
    """The raster in `text`, or None if the text has no raster's header."""
    if re.match(r"\s*DSAA\s", text):
        return _surfer(text, file)
    start = _START.search(text, 0, 4096)
    if start is None:
        return None
    text = re.sub(r"#(?!N/A).*", "", text[start.start() :])
    header: dict[str, str] = {}
    end = 0
    while entry := _ENTRY.match(text, end):
        key = entry[1].lower().replace("centre", "center")
        key = "nodata" if key.startswith("nodata") or key == "null" else key
        value = entry[2].rstrip(",")
        if header.setdefault(key, value) != value:
            raise InputError(f"{file} gives {entry[1]} twice in its header. Keep one.")
        end = entry.end()
    if not header.keys() & {"ncols", "nrows", "cols", "rows"}:
        return None
    lattice = _lattice(header, file)
    body, nodata = text[end:], header.get("nodata", "*" if "north" in header else "-9999")
    if _number(nodata) is None:
        body = re.sub(rf"(?<!\S){re.escape(nodata)}(?!\S)", "nan", body)
    values = _values(body, lattice, file)
    if (code := _number(nodata)) is not None:
        # The header may have more digits than the values, as with the lowest float32.
        values[np.isclose(values, code, rtol=1e-5 * (abs(code) > 1e20), atol=0)] = np.nan
    values *= _entry(header, file, "multiplier") if "multiplier" in header else 1
    return Raster(lattice, values.reshape(lattice.shape[::-1])[::-1].ravel())


def _lattice(header: dict[str, str], file: Path) -> Lattice:
    def entry(*keys: str) -> float:
        return _entry(header, file, *keys)

    counts = np.array([entry("ncols", "cols"), entry("nrows", "rows")])
    if "north" in header:
        corner = np.array([entry("west"), entry("south")])
        spacing = (np.array([entry("east"), entry("north")]) - corner) / np.maximum(counts, 1)
    else:
        spacing = np.array([entry("cellsize", "dx"), entry("cellsize", "dy")])
        corner = np.array([entry(f"{axis}llcorner", f"{axis}llcenter") for axis in "xy"])
        corner -= spacing / 2 * [f"{axis}llcorner" not in header for axis in "xy"]
    return _checked(counts, corner, spacing, file)


def _checked(counts: np.ndarray, corner: np.ndarray, spacing: np.ndarray, file: Path) -> Lattice:
    if not ((counts >= 1).all() and (counts % 1 == 0).all() and (spacing > 0).all()):
        raise InputError(
            f"{file} states {counts[0]:g} × {counts[1]:g} cells of size {spacing[0]:g} × "
            f"{spacing[1]:g}. Correct its header: all must be positive, and the counts whole."
        )
    return Lattice(tuple(map(int, counts)), corner, spacing)


def _entry(header: dict[str, str], file: Path, *keys: str) -> float:
    key = next((key for key in keys if key in header), None)
    if key is None:
        raise InputError(f"{file} is a raster, but its header has no {keys[0]}. Add that line.")
    value = _number(header[key])
    if value is None or not math.isfinite(value):
        raise InputError(f"{file}: {key} is {header[key][:40]!r}. Make it a finite number.")
    return value


def _number(word: str) -> float | None:
    try:
        return number(word.replace(",", "."))
    except ValueError:
        return None


def _values(body: str, lattice: Lattice, file: Path) -> np.ndarray:
    count = math.prod(lattice.shape)
    body = re.sub(r'[;"]', " ", body)
    words = body.split()
    if "," in body:
        # A GIS writes decimal commas in many locales. The count shows which commas these are.
        apart = body.replace(",", " ").split()
        separators = len(apart) == count or len(words) != count
        words = apart if separators else body.replace(",", ".").split()
    try:
        values = floats(words)
    except ValueError:
        word = next(word for word in words if _number(word) is None)
        raise InputError(f"{file}: {word[:40]!r} is not a number. Correct it.") from None
    if len(values) != count:
        raise InputError(
            f"{file} holds {len(values):,} values, but its header states {lattice.shape[0]} "
            f"columns and {lattice.shape[1]} rows. If it is truncated, copy it again."
        )
    return values


def _surfer(text: str, file: Path) -> Raster:
    """Surfer states the places of its first and last nodes, and lists the southern row first."""
    words = text.split(None, 9)
    keys = "nx", "ny", "xlo", "xhi", "ylo", "yhi"
    header = dict(zip(keys, words[1:], strict=False))
    counts, x, y = np.reshape([_entry(header, file, key) for key in keys], (3, 2))
    low, high = np.transpose([x, y])
    spacing = (high - low) / np.maximum(counts - 1, 1)
    lattice = _checked(counts, low - spacing / 2, spacing, file)
    values = _values("".join(words[9:]), lattice, file)
    return Raster(lattice, np.where(values >= _SURFER_BLANK, np.nan, values))
