"""Lines of an array, eight at a time, copied to where a kernel can work on them in the cache.

A panel is an array (rows, WIDTH) with one line in each column, so that a kernel does to eight
lines at once what it would do to one. `lines` are always an array (sheets, n, lines of a sheet),
best with one of the last two axes contiguous. Every sheet starts a new panel.
"""

from __future__ import annotations

import ctypes
import math
import mmap
import sys
from typing import Protocol

import numpy as np

from .lanes import WIDTH, Memory, Vector, inlined, kernel, loop, when

SPARE_ROWS = 12
"""A panel has this many rows more than its lines have entries, for kernels that work in tiles."""

_AHEAD = 12
"""Rows by which a copy announces its reads. The processor cannot foresee such long strides."""


class Step(Protocol):
    """A linear map of lines. It names the rows that it works in, which saves it any reordering."""

    enter: np.ndarray
    """The row of a panel for each entry of a line."""
    leave: np.ndarray
    """The row that holds each entry of the result."""

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Overwrites both arrays, and returns them with the one that holds the results first."""


def count_panels(lines: np.ndarray) -> int:
    return len(lines) * -(-lines.shape[2] // WIDTH)


def empty_panels(count: int, n: int) -> np.ndarray:
    """Panels for lines of length `n`, in which each row is one line of the cache."""
    shape = count, (n + SPARE_ROWS) | 1, WIDTH  # an odd count spreads them over the cache's sets
    room = np.empty(math.prod(shape) + WIDTH)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + math.prod(shape)].reshape(shape)


def gather(lines: np.ndarray, panels: np.ndarray, rows: np.ndarray) -> None:
    """Copy entry k of every line to row `rows[k]`. The last line fills any unused columns."""
    _copy_any(lines, panels, rows, inward=True)


def scatter(lines: np.ndarray, panels: np.ndarray, rows: np.ndarray) -> None:
    """Copy row `rows[k]` to entry k of every line."""
    _copy_any(lines, panels, rows, inward=False)


def release(lines: np.ndarray) -> None:
    """Give the memory from the first entry to the last back to the system. Its values are lost."""
    if sys.platform == "linux":
        first = lines.ctypes.data
        last = first + int(np.dot(np.subtract(lines.shape, 1), lines.strides))
        start, stop = first + -first % mmap.PAGESIZE, last - last % mmap.PAGESIZE
        if start < stop:
            span = ctypes.c_void_p(start), ctypes.c_size_t(stop - start)
            ctypes.CDLL(None).madvise(*span, mmap.MADV_DONTNEED)


def _copy_any(lines: np.ndarray, panels: np.ndarray, rows: np.ndarray, inward: bool) -> None:
    across = lines.strides[2] == 8
    if across or (lines.strides[1] == 8 and lines.shape[1] > 1):
        _copy(lines, panels, rows, across, int(inward))
    else:
        adjacent = lines.copy()
        _copy(adjacent, panels, rows, True, int(inward))
        lines[:] = adjacent


@inlined
def _copy_across(lines: Memory, panels: Memory, rows: Memory, inward: Vector) -> None:
    sheets, n, m = lines.shape
    each = (m + (WIDTH - 1)) >> 3
    for direction in (1, 0):
        with when(inward, "==", direction), loop(sheets) as s, loop(n) as k:
            row = rows[k]
            lines.prefetch(s, k + _AHEAD, m - 1)
            with loop(m >> 3) as p:
                lines.prefetch(s, k + _AHEAD, p * WIDTH)
                if direction:
                    panels[s * each + p, row] = lines.load((s, k, p * WIDTH), WIDTH)
                else:
                    lines.store((s, k, p * WIDTH), panels[s * each + p, row])


@inlined
def _copy_along(lines: Memory, panels: Memory, rows: Memory, inward: Vector) -> None:
    """Transposes two entries of eight lines at a time. An odd line's last two pairs overlap."""
    sheets, n, m = lines.shape
    each = (m + (WIDTH - 1)) >> 3
    evens, odds = ([i + j for i in range(odd, WIDTH, 2) for j in (0, WIDTH)] for odd in (0, 1))
    for direction in (1, 0):
        with (
            when(inward, "==", direction),
            loop(sheets) as s,
            loop(m >> 3) as p,
            loop((n + 1) >> 1) as half,
        ):
            k = ((half * 2 + 1) ^ n).where(half * 2, n - 2)
            places = [(s, k, p * WIDTH + lane) for lane in range(WIDTH)]
            first, second = (s * each + p, rows[k]), (s * each + p, rows[k + 1])
            lines.prefetch(s, k & -8, p * WIDTH + (half & 3) * 2 + WIDTH)
            lines.prefetch(s, k & -8, p * WIDTH + (half & 3) * 2 + (WIDTH + 1))
            if direction:
                a, b = (_joined([lines.load(at, 2) for at in places[odd::2]]) for odd in (0, 1))
                panels[first], panels[second] = a.pick(evens, b), a.pick(odds, b)
            else:
                a, b = panels[first], panels[second]
                both = a.pick(evens, b), a.pick(odds, b)
                for lane, at in enumerate(places):
                    lines.store(at, both[lane % 2].pick([lane & -2, lane | 1]))


def _joined(pairs: list[Vector]) -> Vector:
    return pairs[0].pick(range(4), pairs[1]).pick(range(8), pairs[2].pick(range(4), pairs[3]))


@inlined
def _copy_rest(lines: Memory, panels: Memory, rows: Memory, inward: Vector) -> None:
    """The lines that do not fill a panel."""
    sheets, n, m = lines.shape
    with when(m & 7, ">", 0), loop(sheets) as s, loop(n) as k:
        at = s * ((m >> 3) + 1) + (m >> 3), rows[k]
        # Always eight turns, with the last line standing in for those that are missing.
        columns = [(((m & 7) - (j + 1)) >> 63).where(m - 1, (m & -8) + j) for j in range(WIDTH)]
        with when(inward, "==", 1):
            for lane, column in enumerate(columns):
                panels[(*at, lane)] = lines[s, k, column]
        with when(inward, "==", 0):
            for lane, column in reversed(list(enumerate(columns))):
                lines[s, k, column] = panels[(*at, lane)]


@kernel("f8[:, :, :], f8[:, :, ::1], i8[::1], b1, i8")
def _copy(
    lines: np.ndarray, panels: np.ndarray, rows: np.ndarray, across: bool, inward: int
) -> None:
    if across:
        _copy_across(lines, panels, rows, inward)
    else:
        _copy_along(lines, panels, rows, inward)
    _copy_rest(lines, panels, rows, inward)


@inlined
def _weigh(source: Memory, old: Memory, weights: Memory, target: Memory, new: Memory) -> None:
    with loop(source.shape[0]) as p, loop(old.shape[0]) as k:
        target[p, new[k]] = source[p, old[k]] * weights[p, k]


@kernel("f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1]")
def weigh(
    source: np.ndarray, old: np.ndarray, weights: np.ndarray, target: np.ndarray, new: np.ndarray
) -> None:
    """`target[:, new] = source[:, old] * weights`."""
    _weigh(source, old, weights, target, new)
