"""The transform of a large grid on one rank, in compiled sweeps over the noise's own memory.

A sweep copies a few lines along one axis into the cache, transforms them, and copies them back.
Every axis but one has a sweep forward, and a sweep back that leaves out the padding. Between
these, a single sweep does all that concerns the remaining axis. Arrays are (z, y, x), and a 2D
grid has one cell along z.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..mesh.box.grid import Grid
from ..parallel import in_threads
from ..solvers.lanes import WIDTH
from ..solvers.panels import Step, count_panels, empty_panels, gather, release, scatter, weigh
from .axes import HUGE, axes_of
from .equation import Equation

_GROUP = 2**16
"""Values that are copied at a time. They stay in the cache, and repay the calls."""

_FEWEST_PANELS = 8
"""Of a group, so that a copy across the lines reads several adjacent lines of the cache."""

_GROUPS_OF_A_JOB = 4
"""About a millisecond's work for a thread."""

Place = tuple[slice, slice]
"""The sheets of a group, and the lines of each."""

Work = Callable[[Place, np.ndarray, np.ndarray, np.ndarray], None]
"""Takes a group's place, its lines, the lines for its results, and room for panels."""


class Sweeps:
    """The fields of `equation` on `grid`."""

    def __init__(self, grid: Grid, equation: Equation) -> None:
        self._first = first = 3 - grid.dimension
        self._shape = (1,) * first + grid.shape[::-1]
        self._axes = dict(enumerate(axes_of(grid)[::-1], first))
        self._steps: dict[tuple[int, int, int], tuple[Step, Step]] = {}
        self._rooms = threading.local()
        self._huge, direct = grid.n_total >= HUGE, equation.power == 1
        # With a power of 1, the middle axis needs no transform, so let it be the dearest one.
        # A huge grid must end with a sweep along x, whose groups are whole pieces of memory.
        choices = [a for a in self._axes if a < 2 or not self._huge]
        self._middle = middle = max(choices, key=lambda a: direct * self._axes[a].cost)
        self._others = [a for a in reversed(self._axes) if a != middle]
        lengths = dict(enumerate(equation.lengths[::-1], first))
        spectra = [np.zeros(1)] * first
        spectra += [axis.values * lengths[a] ** 2 for a, axis in self._axes.items()]
        sheets, _, lines = (spectra[a] for a in _order(middle))
        # The last line of a sheet fills its last panel.
        lines = np.pad(lines, (0, -len(lines) % WIDTH), "edge")
        self._shifts = 1 + sheets[:, None] + lines
        self._scale = equation.scale * math.prod(self._axes[a].scale for a in self._others)
        self._filters: dict[tuple[int, int], np.ndarray] = {}
        self._tridiagonal = None
        if direct:
            from ..solvers.tridiagonal import Tridiagonal

            widths, square = np.diff(grid.edges[2 - middle]), lengths[middle] ** 2
            self._tridiagonal = Tridiagonal(widths, self._scale / square / np.sqrt(widths))
            self._shifts /= square
        self._spectrum, self._power = spectra[middle], equation.power
        for a in self._others if direct else self._axes:
            self._along(a, slice(None))  # so that a kernel that does not build fails here

    def __call__(self, noise: np.ndarray, windows: Sequence[slice]) -> np.ndarray:
        """The fields within `windows`, one for each axis, of the rows of `noise`, which is lost."""
        crop = (slice(None),) * self._first + tuple(windows)
        arrays = np.ascontiguousarray(noise).reshape(len(noise), *self._shape)
        inner = arrays[(slice(None), *crop)]
        fields = arrays if inner.shape == arrays.shape else np.empty(inner.shape)
        for array, field in zip(arrays, fields, strict=True):
            self._solve(array, crop, field, fields is not arrays)
        return fields.reshape(len(noise), math.prod(fields.shape[1:]))

    def _solve(
        self, array: np.ndarray, crop: tuple[slice, ...], field: np.ndarray, apart: bool
    ) -> None:
        def cropped(a: int) -> np.ndarray:
            return array[(slice(None),) * a + (crop[a],)]

        for a in self._others:
            self._sweep(a, array, array, partial(_apply, self._along(a, crop[a])[0]))
        a = self._middle
        self._sweep(a, array, cropped(a), partial(self._solve_lines, crop[a]))
        array = cropped(a)
        for a in reversed(self._others):
            step, last = self._along(a, crop[a])[1], a == self._others[0]
            target, spent = field if last else cropped(a), last and apart and self._huge
            self._sweep(a, array, target, partial(_apply, step), spent)
            array = target

    def _along(self, a: int, window: slice) -> tuple[Step, Step]:
        key = a, *window.indices(self._shape[a])[:2]
        if key not in self._steps:
            self._steps[key] = self._axes[a].steps(slice(*key[1:]))
        return self._steps[key]

    def _solve_lines(
        self, window: slice, place: Place, source: np.ndarray, target: np.ndarray, room: np.ndarray
    ) -> None:
        """All that concerns the middle axis."""
        if self._tridiagonal is not None:
            self._tridiagonal.sweep(source, target, room, self._shifts[place], window)
            return
        forward, backward = self._along(self._middle, window)
        count = count_panels(source)
        gather(source, room[:count], forward.enter)
        panels, spare = forward(room[:count], room[count : 2 * count])
        weigh(panels, forward.leave, self._filter(place), spare, backward.enter)
        scatter(target, backward(spare, panels)[0], backward.leave)

    def _filter(self, place: Place) -> np.ndarray:
        """(1 + L)^(−power) in the eigenvectors, as panels."""
        key = place[0].start, place[1].start
        if (weights := self._filters.get(key)) is None:
            weights = self._shifts[place].reshape(-1, 1, WIDTH) + self._spectrum[:, None]
            if self._power == 0.75:  # the exponential covariance in 2D; roots are far cheaper
                np.sqrt(weights, out=weights)
                weights = 1 / (weights * np.sqrt(weights))
            else:
                np.power(weights, -self._power, out=weights)
            weights *= self._scale * self._axes[self._middle].scale
            if not self._huge:
                self._filters[key] = weights
        return weights

    def _sweep(
        self, a: int, source: np.ndarray, target: np.ndarray, work: Work, spent: bool = False
    ) -> None:
        """Take the lines along axis `a` through `work`. A `spent` source is not read again."""
        source, target = source.transpose(_order(a)), target.transpose(_order(a))
        sheets, n, lines = source.shape
        most, each = max(_GROUP // (n * WIDTH), _FEWEST_PANELS), -(-lines // WIDTH)
        deep, wide = max(most // each, 1), WIDTH * math.ceil(each / math.ceil(each / most))
        places = [
            (slice(s, s + deep), slice(i, i + wide))
            for s in range(0, sheets, deep)
            for i in range(0, lines, wide)
        ]

        def run(job: list[Place]) -> None:
            rooms = vars(self._rooms).setdefault("of_axes", {})
            if a not in rooms:
                rooms[a] = empty_panels(2 * most, n)
            for place in job:
                part = source[place[0], :, place[1]]
                work(place, part, target[place[0], :, place[1]], rooms[a])
                if spent:
                    release(part)

        size = _GROUPS_OF_A_JOB
        in_threads(run, [places[start : start + size] for start in range(0, len(places), size)])


def _apply(step: Step, _: Place, source: np.ndarray, target: np.ndarray, room: np.ndarray) -> None:
    step.sweep(source, target, room)


def _order(a: int) -> tuple[int, int, int]:
    """The axes that count the sheets, a line's entries, and a sheet's lines, for lines along a."""
    return ((1, 0, 2), (0, 1, 2), (0, 2, 1))[a]
