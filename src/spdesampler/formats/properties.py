"""Cell arrays of a deck, after the keywords that edit them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .edits import DEFAULT_REGIONS, FORMULAS, Box, Edit, box_of, edits, slices, targets, whole_grid
from .records import Keyword
from .text import MAX_VALUES
from .vocabulary import EDITS, MULTIPLIERS, NEXT_FILE, SECTIONS

_FACTORS = frozenset({"MULTPV", *MULTIPLIERS})
"""In the EDIT section these start again from 1, and then multiply those of the GRID section."""
_ONE_AT_FIRST = _FACTORS | {"ACTNUM", "NTG"}
_SIZES = ("DZ", "DY", "DX")
_FROM_ABOVE = frozenset({"PERMX", "PERMY", "PERMZ", "PORO", *_SIZES})
"""A cell that is given none of these has the value of the cell above it."""


def grid_dimensions(keywords: Sequence[Keyword]) -> tuple[int, int, int] | None:
    """(nx, ny, nz) from SPECGRID or DIMENS, if the file has one."""
    found = None
    for keyword in keywords:
        if keyword.name in ("SPECGRID", "DIMENS"):
            nx, ny, nz = map(keyword.record.whole, keyword.record.items(3))
            if not 0 < 8 * nx * ny * nz <= MAX_VALUES:
                raise keyword.error(
                    f"{nx} × {ny} × {nz} cells is outside the limits of 1 to {MAX_VALUES // 8:,}."
                )
            if found not in (None, (nx, ny, nz)):
                raise keyword.error(f"{keyword.name} contradicts the earlier dimensions {found}.")
            found = nx, ny, nz
    return found


def cell_name(index: int, dimensions: Sequence[int]) -> str:
    """A cell of the whole grid, as a deck counts it."""
    k, j, i = (int(n) + 1 for n in np.unravel_index(index, dimensions[::-1]))
    return f"I={i}, J={j}, K={k}"


def cell_arrays(
    keywords: Sequence[Keyword],
    names: Iterable[str],
    dimensions: tuple[int, int, int],
    active: np.ndarray | None = None,
    computed: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Those of `names` that the file defines, for all cells, with NaN where it gives no value.

    With `active`, an array may also list only those cells. `computed` has arrays that a simulator
    works out itself, such as PORV, so that a file may edit them without defining them.
    """
    names, regions = set(names), _default_regions(keywords)
    needed = set(names)
    for edit in reversed([edit for keyword in keywords for edit in edits(keyword)]):
        if edit.target in needed:
            among = regions if edit.region_set == DEFAULT_REGIONS else edit.region_set
            needed.update(filter(None, (edit.source, among)))
    is_deck = any(keyword.name in ("RUNSPEC", "GRID") for keyword in keywords)
    arrays = _Arrays(dimensions, is_deck, computed or {})
    whole = box = whole_grid(dimensions)
    for keyword in keywords:
        if keyword.name == "BOX":
            box = box_of(keyword.record, keyword.record.items(6), whole, whole)
        elif keyword.name == "ENDBOX":
            box = whole
        elif keyword.name in SECTIONS or keyword.name == NEXT_FILE:
            box, arrays.editing = whole, keyword.name == "EDIT"
        elif keyword.name in needed:
            arrays.assign(keyword, box, active if box == whole else None)
        elif keyword.name in ("DXV", "DYV", "DZV") and keyword.name[:2] in needed:
            arrays.assign_along_axis(keyword)
        elif keyword.name in EDITS:
            current, wanted = box, any(edit.target in needed for edit in edits(keyword))
            for edit in edits(keyword) if wanted else ():
                if edit.region_set == DEFAULT_REGIONS:
                    edit = replace(edit, region_set=regions)
                origin = box_of(edit.record, edit.source_bounds, box, whole)
                current = box_of(edit.record, edit.bounds, current, whole)
                if edit.target in needed:
                    arrays.apply(edit, current, origin if edit.source_bounds else current)
        else:
            refuse_edits(keyword, needed)
    return {name: arrays.final(name).ravel() for name in names if arrays.has(name)}


def refuse_edits(keyword: Keyword, names: Iterable[str]) -> None:
    """Raise if a record of `keyword` is about one of these arrays."""
    for record, target in targets(keyword):
        if target in names:
            raise record.error(
                f"{keyword.name} changes {target}, and that is not supported. Check its spelling, "
                "or export the final array."
            )


def _default_regions(keywords: Sequence[Keyword]) -> str:
    """FLUXNUM, unless GRIDOPTS makes room for MULTNUM or the file has no FLUXNUM."""
    for keyword in keywords:
        if keyword.name == "GRIDOPTS" and keyword.record.items(2)[1] not in (None, "0"):
            return "MULTNUM"
    named = {k.name for k in keywords} | {t for k in keywords for _, t in targets(k)}
    return "FLUXNUM" if "FLUXNUM" in named else "MULTNUM"


class _Arrays:
    """The arrays so far, indexed [k, j, i]."""

    def __init__(
        self, dimensions: tuple[int, int, int], is_deck: bool, computed: Mapping[str, np.ndarray]
    ) -> None:
        self.shape, self.is_deck, self.editing = dimensions[::-1], is_deck, False
        self._values = {name: a.reshape(self.shape).copy() for name, a in computed.items()}
        self._edited: dict[str, np.ndarray] = {}

    def has(self, name: str) -> bool:
        return name in self._values or name in self._edited

    def final(self, name: str) -> np.ndarray:
        self._fill(name)
        values = self._values.get(name, np.ones(()))
        return values * self._edited[name] if name in self._edited else values

    def assign(self, keyword: Keyword, box: Box, active: np.ndarray | None) -> None:
        name, cells = keyword.name, self._array(keyword.name)[slices(box)]
        values, layer = keyword.record.numbers(most=cells.size), cells[0].size
        if len(values) != cells.size:
            places: np.ndarray | slice = slice(len(values))
            if active is not None and len(values) == len(active):
                places = active
            elif not self._may_stop_after(name, len(values) / layer):
                some = cells.size if active is None else len(active)
                raise keyword.error(
                    f"{name} has {len(values):,} values for {cells.size:,} cells"
                    + f", of which {some:,} are active" * (some != cells.size)
                    + ". Is it complete, and for this grid?"
                )
            values, listed = np.full(cells.size, np.nan), values
            values[places] = listed
        values = values.reshape(cells.shape)
        np.copyto(cells, values, where=~np.isnan(values))

    def assign_along_axis(self, keyword: Keyword) -> None:
        axis = _SIZES.index(keyword.name[:2])
        values = keyword.record.numbers(most=self.shape[axis])
        if len(values) != self.shape[axis]:
            raise keyword.error(
                f"{keyword.name} has {len(values):,} values, but needs one for each of "
                f"{self.shape[axis]:,} cells along {'KJI'[axis]}."
            )
        np.moveaxis(self._array(keyword.name[:2]), axis, -1)[:] = values

    def apply(self, edit: Edit, box: Box, origin: Box) -> None:
        record, name = edit.record, edit.keyword
        cells: np.ndarray | tuple[slice, ...] = slices(box)
        source_cells: np.ndarray | tuple[slice, ...] = slices(origin)
        if edit.region_set:
            if not self.has(edit.region_set):
                raise record.error(
                    f"{name} changes {edit.target} in a region of {edit.region_set}, which is not "
                    "defined before it."
                )
            cells = source_cells = self._values[edit.region_set] == record.whole(edit.region, 0)
        also = edit.target if edit.formula in ("POLY", "MULTIPLY") else None
        for used in filter(None, (edit.source, also)):
            if not self.has(used) and used not in _ONE_AT_FIRST:
                raise record.error(
                    f"{name} changes {edit.target}, but uses {used} before it is defined."
                )
            if np.isnan(self._array(used)[source_cells]).any():
                self._fill(used)
        target = self._array(edit.target)
        before = target[cells]
        source = self._array(edit.source)[source_cells] if edit.source else np.zeros_like(before)
        if source.shape != before.shape:
            raise record.error(f"the two boxes of {name} must have the same size.")
        a, b = (record.real(item or "0") for item in (*edit.numbers, None, None)[:2])
        with np.errstate(all="ignore"):
            result = FORMULAS[edit.formula](before, source, a, b)
        # What has no value, like the logarithm of −1, must not pass for a value that was left out.
        target[cells] = np.where(
            np.isnan(result), np.where(np.isnan(source), before, np.inf), result
        )

    def _array(self, name: str) -> np.ndarray:
        store = self._edited if self.editing and name in _FACTORS else self._values
        if name not in store:
            one = name in _ONE_AT_FIRST or name == "MULTNUM"
            store[name] = np.full(self.shape, 1.0 if one else np.nan)
        return store[name]

    def _may_stop_after(self, name: str, layers: float) -> bool:
        """Outside a deck, one layer of a rock property is more likely a file of another grid."""
        if name in (*_SIZES, "TOPS"):
            return layers >= 1 and layers.is_integer()
        return layers == 1 and self.is_deck and name in _FROM_ABOVE

    def _fill(self, name: str) -> None:
        if name not in _FROM_ABOVE or name not in self._values:
            return
        values = self._values[name]
        if self.is_deck or name in _SIZES or np.isnan(values[1:]).all():
            for above, below in itertools.pairwise(values):
                np.copyto(below, above, where=np.isnan(below))
