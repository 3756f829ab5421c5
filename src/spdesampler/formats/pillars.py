"""A simulator's grid as pillars, and the depths of the cells' corners on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..parallel import require_memory, warn
from .blocks import pillars_and_depths
from .edits import targets
from .mapaxes import deck_unit, grid_unit
from .properties import grid_dimensions, refuse_edits
from .records import Keyword
from .vocabulary import FROM_BLOCKS, GEOMETRY, RADIAL_SIZES, refusal

CORNERS = np.array([(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
"""The steps along I, J and K to each of a cell's corners."""
_UNITS = {1.0: "metres", 0.3048: "feet", 0.01: "centimetres"}


def geometry(
    keywords: Sequence[Keyword], path: object
) -> tuple[tuple[int, int, int], np.ndarray, np.ndarray]:
    """The dimensions, the pillars' two points (p, 6), and the depths of all corners (all, 8)."""
    _refuse_other_grids(keywords)
    last = {keyword.name: keyword for keyword in keywords}
    dimensions, blocks = grid_dimensions(keywords), _has_sizes(keywords)
    absent = [] if blocks else sorted({"COORD", "ZCORN"} - last.keys())
    if dimensions is None or absent:
        missing = ["SPECGRID or DIMENS"] * (dimensions is None) + absent
        raise InputError(
            f"{path} is not a whole grid: it lacks {', '.join(missing)}. "
            "Name the file that holds the geometry."
        )
    nx, ny, nz = dimensions
    require_memory(1000.0 * nx * ny * nz, f"A corner-point grid of {nx} × {ny} × {nz} cells")
    if blocks:
        pillars, zcorn = pillars_and_depths(keywords, dimensions, path)
    else:
        pillars = _complete(last["COORD"], 6 * (nx + 1) * (ny + 1), dimensions).reshape(-1, 6)
        zcorn = _complete(last["ZCORN"], 8 * nx * ny * nz, dimensions).reshape(nz, 2, ny, 2, nx, 2)
    if (deck := deck_unit(keywords)) not in (None, grid := grid_unit(keywords)):
        warn(
            f"{path}: the grid is in {_UNITS[grid]} (GRIDUNIT), but the deck is in "
            f"{_UNITS[deck or 1]}. The grid's numbers were kept, so give lengths in {_UNITS[grid]}."
        )
    depths = np.stack([zcorn[:, k, :, j, :, i].ravel() for i, j, k in CORNERS], axis=1)
    return dimensions, pillars, depths


def is_block_centred(keywords: Sequence[Keyword]) -> bool:
    """Whether the grid was given by its cells' sizes.

    A simulator then joins each cell to its neighbours along I, J and K, wherever they lie.
    """
    return _has_sizes(keywords) or any(keyword.name == FROM_BLOCKS for keyword in keywords)


@dataclass(frozen=True)
class Pinch:
    """Which cells PINCH joins along K, across inactive ones. Lengths are in the grid's unit."""

    thickness: float
    """Inactive cells that are together thinner than this are bridged."""
    bridges_minpv: bool = True
    """GAP: so are cells that MINPV removed, however thick."""
    largest_gap: float = math.inf
    """Cells with more empty space between them are not joined."""
    through_all: bool = False
    """The bridged cells' own permeability counts."""
    least_multiplier: bool = False
    """The least MULTZ of the upper and the bridged cells counts, and not the upper cell's."""


def pinch_options(keywords: Sequence[Keyword]) -> Pinch | None:
    """What PINCH or PINCHOUT says, if the file has one."""
    keyword = next((k for k in reversed(keywords) if k.name in ("PINCH", "PINCHOUT")), None)
    if keyword is None:
        return None
    scale = (deck_unit(keywords) or grid_unit(keywords)) / grid_unit(keywords)
    if keyword.name == "PINCHOUT":
        return Pinch(0.001 * scale)
    thickness, gap, largest, through, multiplier = keyword.record.items(5)
    return Pinch(
        scale * keyword.record.real(thickness or "0.001"),
        gap != "NOGAP",
        scale * keyword.record.real(largest) if largest else math.inf,
        through == "ALL",
        multiplier == "ALL",
    )


def pinch_thickness(keywords: Sequence[Keyword]) -> float:
    """The thickness of inactive cells across which the file wants flow."""
    pinch = pinch_options(keywords)
    return pinch.thickness if pinch else 0.0


def _has_sizes(keywords: Sequence[Keyword]) -> bool:
    names = {keyword.name for keyword in keywords}
    if names & {"COORD", "ZCORN"}:
        return False
    return bool(GEOMETRY & (names | {name for k in keywords for _, name in targets(k)}))


def _refuse_other_grids(keywords: Sequence[Keyword]) -> None:
    for keyword in keywords:
        reservoirs, radial = None, None
        if keyword.name == "SPECGRID":
            reservoirs, radial = keyword.record.items(5)[3:]
        elif keyword.name == "NUMRES":
            reservoirs = keyword.record.items(1)[0]
        sized = keyword.name in RADIAL_SIZES and keyword.records
        if sized or keyword.name in ("RADIAL", "SPIDER") or (radial or "").lstrip(".")[:1] == "T":
            raise refusal(keyword, "a radial grid")
        if reservoirs not in (None, "F") and keyword.record.real(reservoirs) > 1:
            raise refusal(keyword, "several reservoirs in one grid")
        if keyword.name in ("DUALPORO", "DUALPERM") and _has_sizes(keywords):
            raise refusal(keyword, "a second grid of fracture cells")
        refuse_edits(keyword, ("COORD", "ZCORN", "DEPTHZ", "DXV", "DYV", "DZV"))


def _complete(keyword: Keyword, size: int, dimensions: tuple[int, int, int]) -> np.ndarray:
    values = keyword.record.numbers(most=size)
    if (given := np.count_nonzero(np.isfinite(values))) != size:
        raise keyword.error(
            f"{keyword.name} has {given:,} values, but {' × '.join(map(str, dimensions))} cells "
            f"need {size:,}. Is the file complete, and SPECGRID right?"
        )
    return values
