"""A simulator's grid as pillars, and the depths of the cells' corners on them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel import require_memory
from .grdecl import Keyword
from .properties import grid_dimensions
from .text import number

CORNERS = np.array([(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
"""The steps along I, J and K to each of a cell's corners."""


def geometry(
    keywords: list[Keyword], path: Any
) -> tuple[tuple[int, int, int], np.ndarray, np.ndarray]:
    """The dimensions, the pillars' two points (p, 6), and the depths of all corners (all, 8)."""
    last = {keyword.name: keyword for keyword in keywords}
    dimensions = grid_dimensions(keywords)
    if "COORD" not in last and last.keys() & {"DX", "DXV", "TOPS", "GDFILE"}:
        raise InputError(
            f"{path} has a block-centred or binary grid (DX, TOPS or GDFILE). Export it as a "
            "corner-point grid with COORD and ZCORN, or use Mesh.box."
        )
    if dimensions is None or not last.keys() >= {"COORD", "ZCORN"}:
        missing = ["SPECGRID"] * (dimensions is None) + sorted({"COORD", "ZCORN"} - last.keys())
        raise InputError(
            f"{path} is not a corner-point grid: it lacks {', '.join(missing)}. "
            "Name the file that holds the geometry."
        )
    reservoirs, radial = last["SPECGRID"].record.items(5)[3:] if "SPECGRID" in last else (1, None)
    if "RADIAL" in last or (radial or "F").lstrip(".").startswith("T"):
        raise InputError(f"{path} is a radial grid. Export it with Cartesian coordinates.")
    if reservoirs not in (None, 1, "1", "F"):
        raise last["SPECGRID"].error("several reservoirs in one grid are not supported.")
    nx, ny, nz = dimensions
    require_memory(1000.0 * nx * ny * nz, f"A corner-point grid of {nx} × {ny} × {nz} cells")
    arrays = []
    for name, size in (("COORD", 6 * (nx + 1) * (ny + 1)), ("ZCORN", 8 * nx * ny * nz)):
        values = last[name].record.numbers(most=size)
        if (given := np.count_nonzero(~np.isnan(values))) != size:
            raise last[name].error(
                f"{name} has {given:,} values, but {nx} × {ny} × {nz} cells need {size:,}. "
                "Is the file complete, and SPECGRID right?"
            )
        arrays.append(values)
    zcorn = arrays[1].reshape(nz, 2, ny, 2, nx, 2)
    depths = np.stack([zcorn[:, k, :, j, :, i].ravel() for i, j, k in CORNERS], axis=1)
    return dimensions, arrays[0].reshape(-1, 6), depths


def pinch_thickness(keywords: list[Keyword]) -> float:
    """The thickness of inactive cells across which the file wants flow."""
    for keyword in reversed(keywords):
        if keyword.name == "PINCH":
            try:
                return number(keyword.record.items(1)[0] or "0.001")
            except ValueError:
                raise keyword.error("PINCH must start with a thickness.") from None
    return 0.0
