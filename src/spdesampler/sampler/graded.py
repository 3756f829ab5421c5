"""Nested boxes that are fine only where a mesh's cells are small.

Each axis is bisected until its intervals are narrower than the cells that lie across them. The box
stays a tensor grid, so the transform still solves on it. The constants here are part of the
random model: changing one changes the fields of every seed that uses such a box.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..covariance import reach
from ..hierarchy.distribution import GridDistribution
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from .padding import ECHO, coarser_with_padding
from .surrounding import Sizes, cell_corners

_BUDGET = 16, 2**23
"""The box stays within this many cells for each of the level's, or in all."""

_LONGEST_AXIS = 1024
"""The time to find the eigenvectors of a graded axis grows with the cube of its cells."""

_GROWTH = 0.5
"""An interval may be wider than a cell asks for by this much of its distance from that cell."""

_WIDEST = 0.7
"""In correlation lengths, times the fineness: the widest interval that keeps the variance."""

_DEEPEST = 2.0**-16
"""The narrowest interval beside the whole axis, at depth 0. Eigenvalues of a steeper grading
would lose their digits."""


class Demands:
    """For each axis, the stretches that a mesh's cells cover, grouped by the cells' thickness.

    A cell's thickness along an axis is the mean length of its chords, or with `outlines` its whole
    extent. For a thin cell that is tilted, the first is more accurate and the second far cheaper.
    """

    def __init__(self, mesh: Mesh, sizes: Sizes, axes: np.ndarray, outlines: bool) -> None:
        self.bounds, self.n_cells = sizes.bounds, mesh.n_cells
        if mesh.grid is None:
            part = mesh.part()
            corners, faces = cell_corners(part, mesh.bounds[0], axes), part.faces
            low, high = corners.min(axis=1), corners.max(axis=1)
            shadows = np.add.reduceat(np.abs(faces.normals @ axes)[faces.index], faces.offsets[:-1])
            # The mean length of a cell's chords along an axis is its volume over its shadow.
            chords = (2 * part.volumes[:, None] / shadows)[part.inside]
        else:
            low, high = sizes.bounds[:, None]
            densities = mesh.grid.inner_shape / np.ptp(mesh.bounds, axis=0)
            chords = 1 / (densities @ np.abs(axes))[None]
        chords = sizes.extents if outlines else chords
        self.groups = [_grouped(*columns) for columns in zip(chords.T, low.T, high.T, strict=True)]
        """For each axis and thickness: the thickness, and disjoint ascending starts and ends."""


def _grouped(
    chords: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    # The offset keeps round ratios of thickness away from the borders between groups.
    ranks, groups = np.floor(2 * np.log2(chords / chords.max()) + 0.4321), []
    for rank in np.unique(ranks):
        cells = np.flatnonzero(ranks == rank)
        cells = cells[np.argsort(low[cells])]
        starts, ends = low[cells], np.maximum.accumulate(high[cells])
        gaps = starts[1:] > ends[:-1]
        thickness = float(np.median(chords[cells]))
        groups.append((thickness, starts[np.r_[True, gaps]], ends[np.r_[gaps, True]]))
    return groups


class GradedDistribution(GridDistribution):
    """Padded boxes whose intervals are at most `fineness` times as wide as the mesh's cells.

    Where the budget does not allow that, the fineness rises to 1, and then the smallest cells are
    given up. `shrinking` has, for each depth beneath 0, how many times fewer cells that level has
    than the mesh.
    """

    def __init__(
        self,
        demands: Demands,
        lengths: np.ndarray,
        nu: float,
        fineness: float,
        shrinking: Sequence[float],
        balanced_at: int,
    ) -> None:
        self._demands, self._lengths, self._fineness = demands, lengths, fineness
        self._width = reach(nu, ECHO) / 2
        edges = [
            np.array([low - self._width * length, low, high, high + self._width * length])
            for low, high, length in zip(*demands.bounds, lengths, strict=True)
        ]
        grids = [self._refine(Grid(edges, [(1, 2)] * len(edges)), 0)]
        for box in boxes_beneath(Grid(grids[0].inner_edges), shrinking)[1:]:
            grids.append(coarser_with_padding(grids[-1], box))
        super().__init__(grids, balanced_at)

    def _refine(self, coarser: Grid, depth: int) -> Grid:
        d = coarser.dimension
        budget = max(_BUDGET[0] * self._demands.n_cells * 2 ** (d * depth), _BUDGET[1])

        def attempt(floor: float, fineness: float = 1.0) -> list[np.ndarray] | None:
            edges = [
                self._bisected(old, axis, depth, fineness, floor)
                for axis, old in enumerate(coarser.edges)
            ]
            return edges if math.prod(len(e) - 1 for e in edges) <= budget else None

        edges = attempt(0, self._fineness) or attempt(0, self._fineness**0.5) or attempt(0)
        if edges is None:
            # Search for the lowest floor, in correlation lengths, that the budget allows.
            low, high, edges = -40.0, 40.0, list(coarser.edges)
            while high - low > 0.25:
                middle = (low + high) / 2
                found = attempt(2**middle)
                low, high, edges = (middle, high, edges) if found is None else (low, middle, found)
        inner = [np.searchsorted(e, b) for e, b in zip(edges, coarser.bounds.T, strict=True)]
        return Grid(edges, [(int(low), int(high)) for low, high in inner])

    def _bisected(
        self, edges: np.ndarray, axis: int, depth: int, fineness: float, floor: float
    ) -> np.ndarray:
        length, (low, high) = self._lengths[axis], self._demands.bounds[:, axis]
        floor = max(floor * length, _DEEPEST * (high - low) / 2**depth)
        while True:
            a, b = edges[:-1], edges[1:]
            outside = np.maximum(np.maximum(low - b, a - high), 0)
            allowed = _WIDEST * fineness * length + 0.3 * outside
            for thickness, starts, ends in self._demands.groups[axis]:
                following = np.searchsorted(starts, b)
                distance = np.minimum(
                    np.r_[starts, np.inf][following] - b, a - np.r_[-np.inf, ends][following]
                )
                wanted = fineness * thickness / 2**depth + _GROWTH * np.maximum(distance, 0)
                allowed = np.minimum(allowed, wanted)
            split = b - a > np.maximum(allowed, floor) * (1 + 1e-6)
            if not split.any() or len(a) + split.sum() > _LONGEST_AXIS * 2 ** min(depth, 1):
                return edges
            edges = np.sort(np.r_[edges, (a + b)[split] / 2])


def boxes_beneath(box: Grid, shrinking: Sequence[float]) -> list[Grid]:
    """`box`, and one for each level that has `shrinking` times fewer cells than the mesh."""
    boxes = [box]
    for ratio in shrinking:
        # The box is cheap beside a flow solve, so it stays finer than the level's cells.
        done = box.n_total / boxes[-1].n_total
        boxes.append(boxes[-1].coarsened(max(1, int((ratio / done) ** (1 / box.dimension)))))
    return boxes
