"""Which cells of a grid a simulator keeps: those with ACTNUM and enough pore volume."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..parallel import warn
from .grdecl import Keyword
from .mapaxes import deck_unit, grid_unit
from .properties import cell_arrays, real

_FOOT = 0.3048
_BARREL = 0.158987294928
"""In m³. FIELD decks give pore volumes in reservoir barrels."""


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
    names = ["PORO", "NTG", "MULTPV", "PORV", "MINPVV"]
    try:
        given = cell_arrays(keywords, names, dimensions, cells, unknown={"PORV"})
    except InputError as error:
        warn(f"{error} So cells with no pore volume could not be removed, as a simulator would.")
        return np.ones(len(cells), bool)
    arrays = {name: values[cells] for name, values in given.items()}
    unknown = np.full(len(cells), np.nan)
    factors = [arrays.get(name, unknown) for name in ("PORO", "NTG", "MULTPV")]
    stated = arrays.get("PORV", unknown)
    empty = np.where(np.isnan(stated), np.any([f <= 0 for f in factors], axis=0), stated <= 0)
    if not limits and "MINPVV" not in arrays:
        return ~empty
    least = real(limits[-1].record, limits[-1].record.items(1)[0] or "1e-6") if limits else 0.0
    least = np.nan_to_num(arrays.get("MINPVV", unknown), nan=least)
    pores = unknown if volumes is None else volumes * _volume_factor(keywords) * factors[0]
    pores = pores * np.nan_to_num(factors[1], nan=1) * np.nan_to_num(factors[2], nan=1)
    pores = np.where(np.isnan(stated), pores, stated)
    if (np.isnan(pores) & ~empty & (least > 0)).any():
        lacking = "the cells' thickness" if volumes is None else "PORO in the same file"
        where = limits[-1].file if limits else keywords[0].file
        warn(f"{where}: MINPV needs {lacking}, so it removed no cell where that is missing.")
    return ~empty & ~(pores < least)


def _volume_factor(keywords: Sequence[Keyword]) -> float:
    """From the cube of the grid's unit to the deck's unit of pore volume."""
    length = grid_unit(keywords)
    system = deck_unit(keywords) or length
    return length**3 / (_BARREL if system == _FOOT else system**3)
