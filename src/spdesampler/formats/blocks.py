"""A block-centred grid, given by its cells' sizes, as upright pillars and depths."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .activity import switched_on
from .edits import targets
from .properties import cell_arrays, cell_name
from .records import Keyword

_SAME_WIDTH = 1e-5
"""Widths within this fraction of each other differ only by the rounding of an export."""


def pillars_and_depths(
    keywords: Sequence[Keyword], dimensions: tuple[int, int, int], path: object
) -> tuple[np.ndarray, np.ndarray]:
    """The pillars (p, 6), and the depths as ZCORN has them: [k, lower, j, far, i, far].

    The grid starts at x = y = 0. With TOPS each cell is flat, so columns meet in steps.
    """
    nx, ny, nz = dimensions
    arrays = cell_arrays(keywords, ["DX", "DY", "DZ", "TOPS"], dimensions)
    surface = next((k for k in reversed(keywords) if k.name == "DEPTHZ"), None)
    wanted = ["DX", "DY", "DZ"] + ["TOPS"] * (surface is None)
    if missing := [name for name in wanted if name not in arrays]:
        raise InputError(
            f"{path} has a block-centred grid, but it lacks {', '.join(missing)}. Give DX, DY, DZ "
            "and TOPS, or DXV, DYV, DZV and DEPTHZ."
        )
    arrays = {name: values.reshape(nz, ny, nx) for name, values in arrays.items()}
    for name in wanted:
        values = arrays[name]
        bad = ~np.isfinite(values[:1]) if name == "TOPS" else ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise _last(keywords, name).error(
                f"{name} is missing{' or negative' * (name != 'TOPS')} for {bad.sum():,} cells; "
                f"the first is {cell_name(int(bad.argmax()), dimensions)}."
            )
    active = switched_on(keywords, dimensions).reshape(nz, ny, nx)
    x = _edges(keywords, "DX", arrays["DX"], active, (0, 1))
    y = _edges(keywords, "DY", arrays["DY"], active, (0, 2))

    depths = np.empty((nz, 2, ny, 2, nx, 2))
    tops = np.full((nz, ny, nx), np.nan) if surface else arrays["TOPS"]
    above = _corners(surface, nx, ny) if surface else np.nan
    for k in range(nz):
        given = tops[k, :, None, :, None]
        depths[k, 0] = np.where(np.isnan(given), above, given)
        above = depths[k, 1] = depths[k, 0] + arrays["DZ"][k, :, None, :, None]
    pillars = np.empty((ny + 1, nx + 1, 2, 3))
    pillars[..., 0], pillars[..., 1] = x[:, None], y[:, None, None]
    pillars[..., 2] = depths.min(), depths.max()
    return pillars.reshape(-1, 6), depths


def _edges(
    keywords: Sequence[Keyword],
    name: str,
    widths: np.ndarray,
    active: np.ndarray,
    across: tuple[int, int],
) -> np.ndarray:
    """The pillars' coordinates along one axis. Inactive cells may have any width."""
    counts = active | ~active.any(axis=across, keepdims=True)
    common = np.where(counts, widths, 0).max(axis=across, keepdims=True)
    if (odd := active & (widths < common * (1 - _SAME_WIDTH))).any():
        index = "I" if name == "DX" else "J"
        raise _last(keywords, name).error(
            f"{name} differs between cells of the same {index}, first at "
            f"{cell_name(int(odd.argmax()), widths.shape[::-1])}, so they do not fit together. "
            "Export the grid with COORD and ZCORN."
        )
    return np.r_[0, np.cumsum(common)]


def _corners(surface: Keyword, nx: int, ny: int) -> np.ndarray:
    size = (nx + 1) * (ny + 1)
    values = surface.record.numbers(most=size)
    if np.count_nonzero(np.isfinite(values)) != size:
        raise surface.error(f"DEPTHZ needs a depth for each of the {size:,} pillars.")
    i, j = (np.arange(n)[:, None] + (0, 1) for n in (nx, ny))
    return values.reshape(ny + 1, nx + 1)[j[:, :, None, None], i]


def _last(keywords: Sequence[Keyword], name: str) -> Keyword:
    """The last keyword that sets the array."""
    return next(
        k
        for k in reversed(keywords)
        if k.name in (name, name + "V") or any(target == name for _, target in targets(k))
    )
