"""What one record of EQUALS, COPY, OPERATE or their relatives asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from .records import Keyword, Record
from .vocabulary import ALIASES, EDITS, REGION_SETS

Box = tuple[int, ...]
"""I1, I2, J1, J2, K1, K2: counted from 1, and inclusive."""

FORMULAS: dict[str, Callable[[np.ndarray, np.ndarray, float, float], np.ndarray | float]] = {
    # Of the target r, the source x, and two numbers.
    "EQUALS": lambda r, x, a, b: a,
    "COPY": lambda r, x, a, b: x,
    "ADDX": lambda r, x, a, b: x + a,
    "MULTX": lambda r, x, a, b: a * x if a else 0.0,  # 0 also where x is not known
    "MINLIM": lambda r, x, a, b: np.maximum(x, a),
    "MAXLIM": lambda r, x, a, b: np.minimum(x, a),
    "MULTA": lambda r, x, a, b: a * x + b,
    "MULTP": lambda r, x, a, b: a * x**b,
    "POLY": lambda r, x, a, b: r + a * x**b,
    "MULTIPLY": lambda r, x, a, b: r * x,
    "SLOG": lambda r, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda r, x, a, b: np.log10(x),
    "LOGE": lambda r, x, a, b: np.log(x),
    "INV": lambda r, x, a, b: 1 / x,
    "ABS": lambda r, x, a, b: np.abs(x),
}
_WITH_A_NUMBER = {
    "EQUALS": "EQUALS",
    "EQUALREG": "EQUALS",
    "ADD": "ADDX",
    "ADDREG": "ADDX",
    "MULTIPLY": "MULTX",
    "MULTIREG": "MULTX",
    "MINVALUE": "MINLIM",
    "MAXVALUE": "MAXLIM",
}
DEFAULT_REGIONS = "(default)"
"""Stands for the array of regions that the rest of the deck makes the default."""
_ITEMS = {"OPERATE": 11, "OPERATER": 7, "COPYBOX": 13}


@dataclass(frozen=True)
class Edit:
    """`target = FORMULAS[formula](target, source, *numbers)`, in a box or in a region."""

    keyword: str
    record: Record
    target: str
    source: str | None
    formula: str
    numbers: Sequence[str | None] = ()
    bounds: Sequence[str | None] = ()
    source_bounds: Sequence[str | None] = ()
    region: str | None = None
    region_set: str | None = None


_PARSED: WeakKeyDictionary[Keyword, list[Edit]] = WeakKeyDictionary()
"""Some decks edit cell by cell, and are gone through once for each group of arrays."""


def edits(keyword: Keyword) -> list[Edit]:
    """Those of a keyword's records; none unless it is one of `EDITS`."""
    if keyword.name not in EDITS:
        return []
    if keyword not in _PARSED:
        _PARSED[keyword] = list(_parse(keyword))
    return _PARSED[keyword]


def _parse(keyword: Keyword) -> Iterator[Edit]:
    name = keyword.name
    count = _ITEMS.get(name, 4 if name.endswith("REG") else 8)
    for record in keyword.records:
        *items, extra = (item and ALIASES.get(item, item) for item in record.items(count + 1))
        if extra is not None:
            raise record.error(f"{name} has too many items. Is a / missing?")
        first, second = items[:2]
        if first is None or (second is None and name not in ("OPERATE", "COPYBOX")):
            raise record.error(f"{name} needs two items here, or a / to end it.")
        if name == "COPYBOX":
            yield Edit(name, record, first, first, "COPY", (), items[7:], items[1:7])
        elif name in ("OPERATE", "OPERATER"):
            formula, source, *numbers = items[7:] if name == "OPERATE" else items[2:6]
            if formula not in FORMULAS.keys() - {"EQUALS"} or source is None:
                known = ", ".join(sorted(FORMULAS.keys() - {"EQUALS"}))
                raise record.error(f"{name} needs one of {known}, and then an array's name.")
            if name == "OPERATE":
                yield Edit(name, record, first, source, formula, numbers, items[1:7])
            else:
                regions = REGION_SETS.get(items[6] or "", items[6]) or "OPERNUM"
                yield Edit(name, record, first, source, formula, numbers, (), (), second, regions)
        else:
            formula = _WITH_A_NUMBER.get(name, "COPY")
            target, numbers = (second, []) if formula == "COPY" else (first, [second])
            assert target is not None  # both were checked above
            what = name, record, target, None if formula == "EQUALS" else first, formula, numbers
            if name.endswith("REG"):
                regions = region_set(record, items[3], DEFAULT_REGIONS)
                yield Edit(*what, region=items[2], region_set=regions)
            else:
                yield Edit(*what, bounds=items[2:])


def region_set(record: Record, letter: str | None, default: str) -> str:
    if letter is not None and letter[0] not in REGION_SETS:
        raise record.error(f"regions are those of M, F or O, not of {letter!r:.40}.")
    return REGION_SETS[letter[0]] if letter else default


def targets(keyword: Keyword) -> Iterator[tuple[Record, str]]:
    """For each record, the array that it may change. Of another keyword, its first item."""
    if keyword.name in EDITS:
        yield from ((edit.record, edit.target) for edit in edits(keyword))
    elif not keyword.name.startswith(("RPT", "OUTSOL", "FAULTS", "MULTFLT", "NNC", "EDITNNC")):
        for record in keyword.records:
            name = record.items(1)[0] or ""
            yield record, ALIASES.get(name, name)


def whole_grid(dimensions: Sequence[int]) -> Box:
    return tuple(bound for n in dimensions for bound in (1, n))


def box_of(record: Record, items: Sequence[str | None], previous: Box, whole: Box) -> Box:
    """The box that six items give. Without any, it is the previous one."""
    if not any(items):
        return previous
    if any(item is None and a != b for item, a, b in zip(items, previous, whole, strict=True)):
        raise record.error(
            "some bounds are left out after a smaller box, so they could mean that box's or the "
            "whole grid's. Give all six."
        )
    box = [a if i is None else record.whole(i) for i, a in zip(items, whole, strict=True)]
    if not all(1 <= box[i] <= box[i + 1] <= whole[i + 1] for i in (0, 2, 4)):
        raise record.error(
            f"the box {box} is empty or outside the grid of {list(whole[1::2])} cells."
        )
    return tuple(box)


def slices(box: Box) -> tuple[slice, ...]:
    """Into an array that is indexed [k, j, i]."""
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))
