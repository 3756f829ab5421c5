"""The factors by which a deck changes the flow through its cells' sides."""

from __future__ import annotations

import fnmatch
from collections.abc import Collection, Sequence

import numpy as np

from .edits import box_of, slices, whole_grid
from .pillars import pinch_options
from .properties import cell_arrays
from .records import Keyword, Record
from .vocabulary import MULTIPLIERS, NEXT_FILE, SECTIONS

_SIDES = {
    letter + sign: 2 * axis + (sign != "-")
    for axis, letters in enumerate(("XI", "YJ", "ZK"))
    for letter in letters
    for sign in ("", "+", "-")
}


def side_multipliers(
    keywords: Sequence[Keyword], dimensions: tuple[int, int, int], cells: np.ndarray
) -> np.ndarray | None:
    """(cells, 6) for I−, I+, J−, J+, K−, K+ of the grid's active `cells`; None if none is set."""
    given, faults = cell_arrays(keywords, MULTIPLIERS, dimensions, cells), fault_factors(keywords)
    if not given and not faults:
        return None
    sides = np.ones((6, *dimensions[::-1]))
    for name, values in given.items():
        sides[MULTIPLIERS.index(name)].flat = values
    whole = whole_grid(dimensions)
    for record in _fault_records(keywords):
        fault, *bounds, face = record.items(8, upper=False)
        if fault is None or fault not in faults:
            continue
        side, box = _SIDES.get((face or "").upper()), box_of(record, bounds, whole, whole)
        if side is None:
            raise record.error(f"a fault's face is X, Y, Z, X-, Y- or Z-, not {face!r:.40}.")
        if box[side & ~1] != box[side | 1]:
            raise record.error(f"the two {'IJK'[side // 2]} bounds of a face {face} must be equal.")
        sides[side][slices(box)] *= faults[fault]
    if (pinch := pinch_options(keywords)) and pinch.least_multiplier:
        inactive = np.ones(sides.shape[1:], bool)
        inactive.flat[cells] = False
        for k in reversed(range(dimensions[2] - 1)):
            np.minimum(sides[5, k], sides[5, k + 1], out=sides[5, k], where=inactive[k + 1])
    return sides.reshape(6, -1).T[cells]


def fault_factors(keywords: Sequence[Keyword]) -> dict[str, float]:
    """The factors of MULTFLT that are not 1: the last of GRID, times the last of EDIT."""
    if not any(keyword.name == "MULTFLT" for keyword in keywords):
        return {}
    names = dict.fromkeys(r.items(1, upper=False)[0] or "" for r in _fault_records(keywords))
    in_grid: dict[str, float] = {}
    in_edit: dict[str, float] = {}
    current = in_grid
    for keyword in keywords:
        if keyword.name in SECTIONS or keyword.name == NEXT_FILE:
            current = in_edit if keyword.name == "EDIT" else in_grid
        for record in keyword.records if keyword.name == "MULTFLT" else ():
            pattern, item, _, extra = record.items(4, upper=False)
            if extra is not None:
                raise record.error("MULTFLT has too many items. Is a / missing?")
            if (factor := record.real(item or "1")) < 0:
                raise record.error(f"MULTFLT must not be negative, but is {factor:g}.")
            current.update(dict.fromkeys(_matching(record, pattern or "*", names), factor))
    factors = {name: in_grid.get(name, 1) * in_edit.get(name, 1) for name in names}
    return {name: factor for name, factor in factors.items() if factor != 1}


def _fault_records(keywords: Sequence[Keyword]) -> list[Record]:
    records = [record for k in keywords if k.name == "FAULTS" for record in k.records]
    for record in records:
        if record.items(9)[8] is not None:
            raise record.error("FAULTS has too many items. Is a / missing?")
    return records


def _matching(record: Record, pattern: str, names: Collection[str]) -> list[str]:
    if pattern in names:
        return [pattern]
    found = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
    found = found or [name for name in names if fnmatch.fnmatchcase(name.upper(), pattern.upper())]
    # ECLIPSE reads the first eight characters of a name.
    found = found or [
        name for name in names if name[:8] == pattern[:8] and 8 in map(len, (name, pattern))
    ]
    if not found:
        known = ", ".join(name[:20] for name in list(names)[:20])
        remedy = f"The faults are {known}." if names else "Give the file with FAULTS too."
        raise record.error(f"MULTFLT names {pattern!r:.40}, but FAULTS has no such fault. {remedy}")
    return found
