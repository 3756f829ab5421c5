"""Which cells of a grid a simulator keeps: those with ACTNUM and enough pore volume."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..parallel import warn
from .edits import region_set
from .mapaxes import deck_unit, grid_unit
from .properties import cell_arrays
from .records import Keyword

_FOOT = 0.3048
_BARREL = 0.158987294928
"""In m³. FIELD decks give pore volumes in reservoir barrels."""
_LEAST_VOLUME = 1e-100
_ROUNDING = 1e-9
"""A cell of exactly MINPV stays, also if its computed volume falls short by this fraction."""


def switched_on(
    keywords: Sequence[Keyword], dimensions: tuple[int, int, int], listed: np.ndarray | None = None
) -> np.ndarray:
    """For all cells of the grid, whether ACTNUM leaves them active."""
    actnum = cell_arrays(keywords, ["ACTNUM"], dimensions, listed).get("ACTNUM")
    return np.ones(math.prod(dimensions), bool) if actnum is None else actnum > 0


def has_pore_volume(
    keywords: Sequence[Keyword],
    dimensions: tuple[int, int, int],
    cells: np.ndarray,
    volumes: np.ndarray | None,
) -> np.ndarray:
    """For the grid's `cells`, whether their pore volume is positive and reaches MINPV.

    `volumes` are their bulk volumes in the grid's unit, or None if those are not known.
    """
    limits = [keyword for keyword in keywords if keyword.name in ("MINPV", "MINPORV")]
    try:
        pores, least = _pore_volumes(keywords, dimensions, cells, volumes)
    except InputError as error:
        warn(f"{error} So cells with no pore volume could not be removed, as a simulator would.")
        return np.ones(len(cells), bool)
    if limits:
        record = limits[-1].record
        least = np.nan_to_num(least, nan=record.real(record.items(1)[0] or "1e-6"))
    if (np.isnan(pores) & (least > 0)).any():
        lacking = "the cells' thickness" if volumes is None else "PORO in the same file"
        where = limits[-1].file if limits else keywords[0].file
        warn(f"{where}: MINPV needs {lacking}, so it removed no cell where that is missing.")
    return ~(pores <= 0) & ~(pores < least * (1 - _ROUNDING))


def _pore_volumes(
    keywords: Sequence[Keyword],
    dimensions: tuple[int, int, int],
    cells: np.ndarray,
    volumes: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' pore volumes in the deck's unit, and their MINPVV; NaN where not known."""
    by_region = {
        (region_set(record, letter, "MULTNUM"), record.whole(region, 0)): record.real(factor or "1")
        for keyword in keywords
        for record in (keyword.records if keyword.name == "MULTREGP" else ())
        for region, factor, letter in [record.items(3)]
    }
    names = ["PORO", "NTG", "MULTPV", "MINPVV", *(regions for regions, _ in by_region)]
    given = cell_arrays(keywords, names, dimensions, cells)
    arrays = {name: values[cells] for name, values in given.items()}
    unknown = np.full(len(cells), np.nan)
    factors = [arrays.get("PORO", unknown), *(arrays[n] for n in ("NTG", "MULTPV") if n in arrays)]
    for (regions, region), factor in by_region.items():
        factors.append(np.where(arrays.get(regions, unknown) == region, factor, 1))
    # A cell without a bulk volume is left to the caller, who can tell the user of it.
    bulk = unknown if volumes is None else np.maximum(volumes, _LEAST_VOLUME)
    pores = np.full(math.prod(dimensions), np.nan)
    pores[cells] = bulk * _volume_factor(keywords) * np.prod(factors, axis=0)
    pores[cells[np.any(np.less_equal(factors, 0), axis=0)]] = 0
    edited = cell_arrays(keywords, ["PORV"], dimensions, cells, computed={"PORV": pores})
    return edited["PORV"][cells], arrays.get("MINPVV", unknown)


def _volume_factor(keywords: Sequence[Keyword]) -> float:
    """From the cube of the grid's unit to the deck's unit of pore volume."""
    length = grid_unit(keywords)
    system = deck_unit(keywords) or length
    return length**3 / (_BARREL if system == _FOOT else system**3)
