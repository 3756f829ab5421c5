"""Nested padded grids around a box.

The padding of a depth follows from the box and the covariance alone, never from the number of
levels, so that a level is the same random model in every hierarchy and in both roles of a pair.
The constants here are part of that model: changing one changes the fields of every seed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy.fft

from ..covariance import reach
from ..errors import InputError
from ..hierarchy.distribution import GridDistribution
from ..mesh.box.grid import Grid

ECHO = 0.002
"""The correlation between a boundary cell and its mirror image in the outer wall. Each nearby
wall adds this much to the variance."""

_TOLERATED_ECHO = 0.01
"""Up to this, another covariance keeps a padding as it is, and so its fast transforms."""


class PaddedLayout(GridDistribution):
    """`boxes`, the uniform grid of depth 0 and the grids beneath it, with padding.

    `halvings(depth)` says how often each axis is refined at a depth; by default, every time.
    With `fast`, the padding is at least as wide and as fine, and suits the compiled transforms.
    With `graded`, it has as few cells as it can, for a solver that is no transform.
    """

    def __init__(
        self,
        boxes: Sequence[Grid],
        lengths: np.ndarray,
        nu: float,
        balanced_at: int,
        halvings: Callable[[int], np.ndarray] | None = None,
        fast: bool = False,
        graded: bool = False,
    ) -> None:
        width = reach(nu, ECHO) / 2
        kind = _Axis if not fast else _EarlyUniformAxis if len(lengths) == 2 else _MirroredAxis
        kind = _GradedAxis if graded else kind
        self._axes = [kind(*axis, width) for axis in zip(boxes[0].edges, lengths, strict=True)]
        self._halvings = halvings or (lambda depth: np.full(len(lengths), depth))
        grids = [self._refine(boxes[0], 0)]
        for box in boxes[1:]:
            grids.append(coarser_with_padding(grids[-1], box))
        super().__init__(grids, balanced_at)

    def _refine(self, coarser: Grid, depth: int) -> Grid:
        counts = self._halvings(depth).tolist()
        padded = [axis.edges(count) for axis, count in zip(self._axes, counts, strict=True)]
        return Grid([edges for edges, _ in padded], [inner for _, inner in padded])


class _Axis:
    """The padding's edges on both sides of one axis, counted in cells of the domain."""

    def __init__(self, edges: np.ndarray, length: float, width: float) -> None:
        self._n = n = len(edges) - 1
        self._start, self._spacing = edges[0], (edges[-1] - edges[0]) / n
        self._length, self._width = length / self._spacing, width * length / self._spacing
        if self._length > 1e9:
            raise InputError(
                f"The correlation length {length:g} is over 1e9 cells long. Check its units; a "
                "thousand times the domain's size already makes the field constant."
            )
        total = self._total(n + 2 * math.ceil(self._width))
        low = (total - n) // 2
        self._marks = [self._subdivide([[0, low], [0, total - n - low]], 0)]

    def edges(self, depth: int) -> tuple[np.ndarray, tuple[int, int]]:
        """The edges after `depth` halvings, and the cells of the domain among them."""
        while len(self._marks) <= depth:
            doubled = [[2 * mark for mark in side] for side in self._marks[-1]]
            self._marks.append(self._subdivide(doubled, len(self._marks)))
        n, (low, high) = self._n * 2**depth, (np.array(side[1:]) for side in self._marks[depth])
        # Halving the spacing is exact, so the edges of all depths coincide to the bit.
        places = np.r_[-low[::-1], np.arange(n + 1), n + high]
        return self._start + places * (self._spacing / 2**depth), (len(low), len(low) + n)

    def _subdivide(self, sides: list[list[int]], depth: int) -> list[list[int]]:
        n, length, width = self._n * 2**depth, self._length * 2**depth, self._width * 2**depth

        # A cell is at most as wide as it is far from the domain. Within reach of the domain it
        # also resolves the correlation length, and the better the finer the domain's cells are.
        widest = length * min(max(3 / math.sqrt(length), 0.3), 1.5)

        def split(a: int, b: int) -> list[int]:
            if b - a <= max(1, min(a, widest if a < 0.8 * width else math.inf)):
                return [b]
            return split(a, (a + b) // 2) + split((a + b) // 2, b)

        graded = [[0, *(mark for a, b in pairwise(side) for mark in split(a, b))] for side in sides]
        m, uniform = n + sum(len(side) - 1 for side in graded), n + sides[0][-1] + sides[1][-1]
        if self._prefers_uniform(m, uniform, graded[0] == graded[1]):
            return [list(range(side[-1] + 1)) for side in sides]
        return graded

    def _total(self, least: int) -> int:
        """The length of the padded axis at depth 0, in cells of the domain."""
        return scipy.fft.next_fast_len(least, real=True)

    def _prefers_uniform(self, m: int, uniform: int, mirrored: bool) -> bool:
        # A graded axis of m cells takes matrix products, about 17 + 0.09 m ns for each cell of
        # the grid. A uniform one has more cells, but takes the FFT, about 25 ns for each.
        return m > 512 and 25 * uniform < (17 + 0.09 * m) * m


class _EarlyUniformAxis(_Axis):
    """The compiled FFT repays a uniform axis far sooner than SciPy's does."""

    def _prefers_uniform(self, m: int, uniform: int, mirrored: bool) -> bool:
        return uniform > 128 and 13 * uniform < (10 + (0.04 if mirrored else 0.08) * m) * m


class _GradedAxis(_Axis):
    def _total(self, least: int) -> int:
        return least

    def _prefers_uniform(self, m: int, uniform: int, mirrored: bool) -> bool:
        return False


class _MirroredAxis(_Axis):
    """The same padding on both sides, which halves the matrix products."""

    def _total(self, least: int) -> int:
        total = super()._total(least)
        while (total - least) % 2:
            total = super()._total(total + 1)
        return total


class StretchedLayout(GridDistribution):
    """The boxes of `base` with as many cells, in a padding that is wide enough for `lengths`.

    The cells next to the domain move least, so the same noise gives a like field there too.
    """

    def __init__(
        self, base: GridDistribution, lengths: np.ndarray, nu: float, balanced_at: int
    ) -> None:
        self._base, grid = base, base.grid(0)
        self._bounds = grid.bounds.T
        self._widths = np.abs([e[[0, -1]] for e in grid.edges] - self._bounds)
        thin = self._widths < reach(nu, _TOLERATED_ECHO) / 2 * lengths[:, None]
        self._gains = thin * (reach(nu, ECHO) / 2 * lengths[:, None] / self._widths - 1)
        super().__init__([self._stretched(grid) for grid in base.grids], balanced_at)

    def _refine(self, coarser: Grid, depth: int) -> Grid:
        return self._stretched(self._base.grid(depth))

    def _stretched(self, grid: Grid) -> Grid:
        if not self._gains.any():
            return grid
        edges = []
        for x, (low, high), rates in zip(
            grid.edges, self._bounds, self._gains / self._widths, strict=True
        ):
            edges.append(x - rates[0] * (low - x).clip(0) ** 2 + rates[1] * (x - high).clip(0) ** 2)
        return Grid(edges, grid.inner)


def coarser_with_padding(fine: Grid, box: Grid) -> Grid:
    """`box` with the padding of `fine`, merged until no cell is much narrower than the box's."""
    edges, inner = [], []
    for old, (low, high), wanted in zip(fine.edges, fine.inner, box.edges, strict=True):
        # The box's edges are among these, up to rounding.
        middle = old[np.searchsorted((old[:-1] + old[1:]) / 2, wanted)]
        least = 0.75 * (middle[-1] - middle[0]) / (len(middle) - 1)
        sides = []
        for side in (old[low::-1], old[high:]):
            kept = [side[0]]
            for edge in side[1:-1]:
                if min(abs(edge - kept[-1]), abs(side[-1] - edge)) > least * (1 + 1e-6):
                    kept.append(edge)
            sides.append([*kept[1:], side[-1]])
        edges.append(np.r_[sides[0][::-1], middle, sides[1]])
        inner.append((len(sides[0]), len(sides[0]) + len(middle) - 1))
    return Grid(edges, inner)
