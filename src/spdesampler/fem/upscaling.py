"""Permeability for the blocks beneath a box."""

from __future__ import annotations

import numpy as np

from ..mesh.box.grid import Grid


def upscale(resistance: np.ndarray, fine: Grid, coarse: Grid) -> np.ndarray:
    """From 1/k of shape (n, d) or (n, d, d) on `fine` to the same on the blocks of `coarse`.

    Along each axis, a block conducts at least as well as its rows of cells side by side with no
    flow between them, and at most as well as its slices one after the other with free flow in
    each. The geometric mean of these two bounds is exact for layers in any direction.

    A full tensor is upscaled by its diagonal, and keeps its mean ratios of the other entries to
    those.
    """
    d = fine.dimension

    def mean(values: np.ndarray, axes: list[int]) -> np.ndarray:
        for axis in axes:
            starts = np.searchsorted(fine.edges[axis], coarse.edges[axis][:-1])
            values = np.moveaxis(values, d - 1 - axis, -1) * np.diff(fine.edges[axis])
            values = np.add.reduceat(values, starts, axis=-1) / np.diff(coarse.edges[axis])
            values = np.moveaxis(values, -1, d - 1 - axis)
        return values

    def along(axis: int, values: np.ndarray) -> np.ndarray:
        values = values.reshape(fine.shape[::-1])
        across = [other for other in range(d) if other != axis]
        rows = 1 / mean(1 / mean(values, [axis]), across)
        slices = mean(1 / mean(1 / values, across), [axis])
        return np.sqrt(rows * slices).ravel()

    diagonal = resistance if resistance.ndim == 2 else np.einsum("naa->na", resistance)
    upscaled = np.column_stack([along(axis, diagonal[:, axis]) for axis in range(d)])
    if resistance.ndim == 2:
        return upscaled
    ratios = resistance / np.sqrt(diagonal[:, :, None] * diagonal[:, None])
    entries = ratios.reshape(-1, d * d).T.reshape(-1, *fine.shape[::-1])
    ratios = np.column_stack([mean(entry, list(range(d))).ravel() for entry in entries])
    return ratios.reshape(-1, d, d) * np.sqrt(upscaled[:, :, None] * upscaled[:, None])
