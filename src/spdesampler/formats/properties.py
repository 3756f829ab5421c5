"""Cell arrays of a GRDECL file, after the keywords that edit them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .grdecl import ALIASES, OPERATIONS, Keyword, Record
from .text import MAX_VALUES, number

_REFUSED = {
    "CARFIN": "local grid refinement",
    "RADFIN": "local grid refinement",
    "REFINE": "local grid refinement",
    "IMPORT": "binary data",
    "ADDZCORN": "an edit of the corners",
    "EQLZCORN": "an edit of the corners",
}
MULTIPLIERS = tuple(f"MULT{axis}{side}" for side in ("", "-") for axis in "XYZ")
_ONE_AT_FIRST = frozenset({"ACTNUM", "NTG", "MULTPV", *MULTIPLIERS})
_ARITHMETIC: dict[str, Any] = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


def grid_dimensions(keywords: Sequence[Keyword]) -> tuple[int, int, int] | None:
    """(nx, ny, nz) from SPECGRID or DIMENS, if the file has one."""
    found = None
    for keyword in keywords:
        if keyword.name in ("SPECGRID", "DIMENS"):
            items = keyword.record.items(3)
            nx, ny, nz = (_whole(keyword.record, item) for item in items)
            if not 0 < 8 * nx * ny * nz <= MAX_VALUES:
                raise keyword.error(
                    f"{nx} × {ny} × {nz} cells is outside the limits of 1 to {MAX_VALUES // 8:,}."
                )
            if found not in (None, (nx, ny, nz)):
                raise keyword.error(f"{keyword.name} contradicts the earlier dimensions {found}.")
            found = nx, ny, nz
    return found


def cell_arrays(
    keywords: Sequence[Keyword],
    names: Iterable[str],
    dimensions: tuple[int, int, int],
    active: np.ndarray | None = None,
    unknown: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Those of `names` that the file defines, for all cells, with NaN where it gives no value.

    With `active`, an array may also list only those cells. The arrays in `unknown` are ones that
    a simulator computes, so a file may edit them without defining them.
    """
    names = set(names)
    needed = _with_sources(keywords, names)
    arrays: dict[str, np.ndarray] = {}
    whole = box = [bound for n in dimensions for bound in (1, n)]

    def array(name: str) -> np.ndarray:
        if name not in arrays:
            arrays[name] = np.full(dimensions[::-1], 1.0 if name in _ONE_AT_FIRST else np.nan)
        return arrays[name]

    for keyword in keywords:
        if keyword.name in _REFUSED:
            raise keyword.error(
                f"{keyword.name} ({_REFUSED[keyword.name]}) is not supported. "
                "Export the final global grid and its properties as plain GRDECL."
            )
        if keyword.name == "BOX":
            box = _box(keyword.record, keyword.record.items(6), whole, whole)
        elif keyword.name in ("ENDBOX", "EDIT", "PROPS", "REGIONS", "SOLUTION"):
            box = whole
        elif keyword.name in needed:
            _assign(keyword, array(keyword.name)[_slices(box)], active if box == whole else None)
        elif keyword.name in OPERATIONS:
            current = box
            for record in keyword.records:
                first, second, *bounds = record.items(8)
                first, second = ALIASES.get(first, first), ALIASES.get(second, second)
                if first is None or second is None:
                    raise record.error(f"{keyword.name} needs two items here, or a / to end it.")
                if record.items(9)[8] is not None:
                    raise record.error(f"{keyword.name} has too many items. Is a / missing?")
                current = _box(record, bounds, current, whole)
                cells, target = _slices(current), second if keyword.name == "COPY" else first
                if target not in needed:
                    continue
                defined = first in arrays or first in _ONE_AT_FIRST or first in unknown
                if keyword.name != "EQUALS" and not defined:
                    raise record.error(f"{keyword.name} uses {first} before it is defined.")
                if keyword.name == "COPY":
                    array(target)[cells] = array(first)[cells]
                elif keyword.name == "EQUALS":
                    array(target)[cells] = real(record, second)
                else:
                    values = array(target)[cells]
                    if keyword.name == "MULTIPLY" and real(record, second) == 0:
                        values[:] = 0  # also where the value is not known
                    _ARITHMETIC[keyword.name](values, real(record, second), out=values)
        elif not keyword.name.startswith(("RPT", "FAULTS", "MULTFLT")):
            _refuse_edits(keyword, needed)
    return {name: values.ravel() for name, values in arrays.items() if name in names}


def _with_sources(keywords: Sequence[Keyword], names: set[str]) -> set[str]:
    needed = set(names)
    for keyword in reversed(keywords):
        for record in reversed(keyword.records) if keyword.name == "COPY" else ():
            source, target = (ALIASES.get(name, name) for name in record.items(2))
            if target in needed:
                needed.add(source)
    return needed


def _assign(keyword: Keyword, cells: np.ndarray, active: np.ndarray | None) -> None:
    values = keyword.record.numbers(most=cells.size)
    if active is not None and len(values) == len(active) != cells.size:
        values, listed = np.full(cells.size, np.nan), values
        values[active] = listed
    if len(values) != cells.size:
        some = active is not None and len(active) != cells.size
        raise keyword.error(
            f"{keyword.name} has {len(values):,} values for {cells.size:,} cells"
            + (f", of which {len(active):,} are active" if some and active is not None else "")
            + ". Is it complete, and for this grid?"
        )
    values = values.reshape(cells.shape)
    np.copyto(cells, values, where=~np.isnan(values))


def _refuse_edits(keyword: Keyword, needed: set[str]) -> None:
    for record in keyword.records:
        first, second = record.items(2)
        target = second if keyword.name == "COPYREG" else first
        if target in needed:
            raise record.error(
                f"{keyword.name} changes {target}, and is not supported. Export the final array, "
                f"or use {', '.join(sorted(OPERATIONS))}."
            )


def _box(record: Record, items: list[Any], previous: list[int], whole: list[int]) -> list[int]:
    if not any(items):
        return previous
    if any(item is None and a != b for item, a, b in zip(items, previous, whole, strict=True)):
        raise record.error(
            "some bounds are left out after a smaller box, so they could mean that box's or the "
            "whole grid's. Give all six."
        )
    box = [a if i is None else _whole(record, i) for i, a in zip(items, whole, strict=True)]
    if not all(1 <= box[i] <= box[i + 1] <= whole[i + 1] for i in (0, 2, 4)):
        raise record.error(f"the box {box} is empty or outside the grid of {whole[1::2]} cells.")
    return box


def _slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))


def real(record: Record, item: str | None) -> float:
    try:
        if math.isfinite(value := number(item or "")):
            return value
    except ValueError:
        pass
    raise record.error(f"expected a number, but found {item or 'nothing'!r:.40}.")


def _whole(record: Record, item: str | None) -> int:
    value = real(record, item)
    if value < 1 or not value.is_integer():
        raise record.error(f"expected a positive whole number, but found {item!r:.40}.")
    return int(value)
