"""Correlation along geological layers, by sampling on the grid laid flat.

Laid flat, each pillar stands upright at its mean position, and each layer has its mean thickness
everywhere. Folds and the throws of faults are then gone, and a layer that thins keeps the same
share of the column, as in a geological model's proportional layering.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..covariance import Matern
from ..errors import InputError
from ..hierarchy.distribution import GridDistribution
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..mesh.data import MeshData
from ..mesh.submesh import HEXAHEDRON
from ..mesh.unstructured.whole import Unstructured
from .graded import boxes_beneath
from .padding import PaddedLayout
from .surrounding import Sizes

_STEPS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)] * 2)
"""Along I and J, to each corner of a cell."""

_MOST_SLICES = 8

_STEEP = 0.5
"""A layer that sinks by this many vertical lengths from cell to cell loses its correlation."""


def _corners(mesh: Mesh) -> np.ndarray | None:
    """(n, 8, 3) if the mesh is a simulator's grid of hexahedra."""
    if mesh.cartesian is None or mesh.dimension != 3:
        return None
    vertices, cells, kinds = mesh.part().connectivity()
    return vertices[cells] if len(cells) == mesh.n_total and (kinds == HEXAHEDRON).all() else None


def laid_flat(mesh: Mesh) -> Mesh:
    """The same cells, with their corners in the same order, in flat layers."""
    if (corners := _corners(mesh)) is None or mesh.cartesian is None:
        raise InputError(
            "follow_layers needs a grid that has layers I, J, K, such as a corner-point grid. For "
            "layers with one dip, give the covariance a rotation instead."
        )
    (nx, ny, nz), indices = mesh.cartesian
    k, j, i = np.unravel_index(indices, (nz, ny, nx))
    pillars = (j[:, None] + _STEPS[:, 1]) * (nx + 1) + i[:, None] + _STEPS[:, 0]
    size = (nx + 1) * (ny + 1)
    xy = [_means(pillars.ravel(), x.ravel(), size) for x in corners.transpose(2, 0, 1)[:2]]

    # The corners of K− and of K+ come first or last, by the grid's handedness.
    far = np.repeat([0, 1] if mesh.logical_sides[0] == 4 else [1, 0], 4)
    near_z, far_z = (corners[:, far == side, 2].mean(axis=1) for side in (0, 1))
    thickness = _means(k, far_z - near_z, nz)
    # A layer without active cells still parts those around it.
    used, depth = np.unique(k), np.full((2, nz, ny * nx), np.nan)
    depth[:, k, j * nx + i] = near_z, far_z
    for upper, lower in zip(used[:-1][np.diff(used) > 1], used[1:][np.diff(used) > 1], strict=True):
        gaps = depth[0, lower] - depth[1, upper]
        thickness[upper + 1] = np.nanmean(gaps) if np.isfinite(gaps).any() else 0
    levels = near_z[k == used[0]].mean() + np.r_[0, np.cumsum(thickness)]

    names, cells = np.unique((k[:, None] + far) * size + pillars, return_inverse=True)
    vertices = np.column_stack([*(x[names % size] for x in xy), levels[names // size]])
    data = MeshData(vertices, cells.reshape(-1, 8), dimension=3, cartesian=mesh.cartesian)
    return Mesh(Unstructured(data))


def _means(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(groups, values, size) / np.maximum(np.bincount(groups, minlength=size), 1)


def along_grid(flat: Mesh, covariance: Matern) -> Matern:
    """The same covariance. If it is round within the layers, its axes are turned to the grid's,
    so that a box around the grid is no larger than it must be."""
    lengths, corners = covariance.lengths(3), _corners(flat)
    if corners is None or lengths[0] != lengths[1] or abs(covariance.axes(3)[2, 2]) < 1 - 1e-12:
        return covariance
    x, y, _ = (corners[:, 1] - corners[:, 0]).sum(axis=0)
    return replace(covariance, rotation=float(np.arctan2(y, x)))


class LayeredDistribution(GridDistribution):
    """Padded boxes around a flat grid, whose cells stack up exactly to its layers.

    Each layer is cut into slices of at most `slice_` correlation lengths. Along the layers, the
    box's cells are `fineness` times as wide as the grid's.
    """

    def __init__(
        self,
        flat: Mesh,
        sizes: Sizes,
        covariance: Matern,
        fineness: float,
        slice_: float,
        shrinking: Sequence[float],
        balanced_at: int,
    ) -> None:
        lengths = covariance.lengths(3)
        tops = np.unique(flat.part().connectivity()[0][:, 2]) - flat.bounds[0, 2]
        # Very thick layers have little variance left to get right.
        slices = np.ceil(np.diff(tops) / (slice_ * lengths[2]) - 1e-9).clip(1, _MOST_SLICES)
        across = np.ptp(sizes.bounds, axis=0)[:2] / np.median(sizes.extents, axis=0)[:2]
        counts = [*np.maximum(np.rint(across / fineness), 1), slices.sum()]
        box = Grid(
            [np.linspace(a, b, int(n) + 1) for a, b, n in zip(*sizes.bounds, counts, strict=True)]
        )
        self._even = PaddedLayout(
            boxes_beneath(box, shrinking),
            lengths,
            covariance.smoothness(3),
            balanced_at,
            partial(np.full, 3),
        )
        self._marks = box.edges[2][np.r_[0, np.cumsum(slices)].astype(int)]
        self._shifts = tops - self._marks
        super().__init__([self._stacked(grid) for grid in self._even.grids], balanced_at)

    def _refine(self, coarser: Grid, depth: int) -> Grid:
        return self._stacked(self._even.grid(depth))

    def _stacked(self, even: Grid) -> Grid:
        x, y, z = even.edges
        return Grid([x, y, z + np.interp(z, self._marks, self._shifts)], even.inner)


def dip_hint(mesh: Mesh, covariance: Matern) -> str | None:
    """A warning, if the layers cut across a short vertical correlation length."""
    if mesh.cartesian is None or mesh.dimension != 3:
        return None
    lengths, corners = covariance.lengths(3), _corners(mesh)
    if corners is None or 3 * lengths[2] > lengths[:2].min() or covariance.axes(3)[2, 2] < 1:
        return None
    (nx, ny, _), indices = mesh.cartesian
    centers, worst = corners.mean(axis=1), 0.0
    for stride, count in ((1, nx), (nx, ny)):
        after = np.searchsorted(indices, indices + stride).clip(max=len(indices) - 1)
        paired = (indices[after] == indices + stride) & (indices // stride % count < count - 1)
        if paired.any():
            lags = np.abs((centers[after] - centers)[paired] @ covariance.metric(3).T).mean(axis=0)
            worst = max(worst, lags[2] * (lags[2] > np.hypot(*lags[:2])))
    if worst < _STEEP:
        return None
    return (
        f"The layers dip by about {worst:.2g} vertical correlation lengths from one cell to the "
        "next, so neighbours in a layer are hardly correlated. Pass follow_layers=True "
        "(--follow-layers) to correlate along the layers, or False to keep to horizontal planes."
    )
