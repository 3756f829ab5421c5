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
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from .lanes import WIDTH, Index, Memory, Vector, inlined, kernel, loop, when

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

    def sweep(self, source: np.ndarray, target: np.ndarray, room: np.ndarray) -> None:
        """From the lines of `source` to those of `target`. `room` has two panels for every one."""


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
    _copy(lines, panels, rows, 1)


def scatter(lines: np.ndarray, panels: np.ndarray, rows: np.ndarray) -> None:
    """Copy row `rows[k]` to entry k of every line."""
    _copy(lines, panels, rows, 0)


def by_panels(step: Step, source: np.ndarray, target: np.ndarray, room: np.ndarray) -> None:
    """`step.sweep`, for a step whose kernel does not copy the lines itself."""
    count = count_panels(source)
    gather(source, room[:count], step.enter)
    scatter(target, step(room[:count], room[count : 2 * count])[0], step.leave)


def release(lines: np.ndarray) -> None:
    """Give the memory from the first entry to the last back to the system. Its values are lost."""
    if sys.platform == "linux":
        first = lines.ctypes.data
        last = first + int(np.dot(np.subtract(lines.shape, 1), lines.strides))
        start, stop = first + -first % mmap.PAGESIZE, last - last % mmap.PAGESIZE
        if start < stop:
            span = ctypes.c_void_p(start), ctypes.c_size_t(stop - start)
            ctypes.CDLL(None).madvise(*span, mmap.MADV_DONTNEED)


class Cursor:
    """Inside a kernel: the lines of panel `p` of sheet `s`."""

    def __init__(self, lines: Memory, s: Vector, p: Vector) -> None:
        self._lines, self.s, self.p = lines, s, p
        # Zero where neighbouring lines are adjacent in memory.
        self._apart = lines.strides[2] ^ 8

    def copy(self, panels: Memory, q: Index, rows: Memory, inward: bool) -> None:
        """Copy the lines to `panels[q]`, or back from there."""
        lines, (_, n, m) = self._lines, self._lines.shape
        missing = (m - self.p * WIDTH - WIDTH) >> 63
        scattered = (lines.strides[1] ^ 8).where(n, (n - 2) >> 63)
        slow = missing.where(missing, self._apart.where(scattered, n.like(0)))
        with when(slow, "==", 0):
            with when(self._apart, "==", 0), loop(n) as k:
                self.copy_row(k, panels, q, rows, inward)
            with when(self._apart, "!=", 0):
                self._transpose(panels, q, rows, inward)
        with when(slow, "!=", 0), loop(n) as k:
            # The last line stands in for those that are missing, and is written back last.
            for lane in reversed(range(WIDTH)):
                line = self.p * WIDTH + lane
                at = self.s, k, ((line - m) >> 63).where(line, m - 1)
                if inward:
                    panels[q, rows[k], lane] = lines[at]
                else:
                    lines[at] = panels[q, rows[k], lane]

    def copy_row(self, k: Vector, panels: Memory, q: Index, rows: Memory, inward: bool) -> None:
        """Entry `k` of eight lines that are adjacent."""
        if inward:
            panels[q, rows[k]] = self._lines.load((self.s, k, self.p * WIDTH), WIDTH)
        else:
            self._lines.store((self.s, k, self.p * WIDTH), panels[q, rows[k]])

    def announce(self, k: Vector, ahead: int) -> None:
        """Prefetch piece `k` of the panel that is `ahead`, which has a piece for each row."""
        line = (self.p + ahead) * WIDTH + self._apart.where(k & 7, k.like(7))
        self._lines.prefetch(self.s, self._apart.where(k & -8, k), line)

    def _transpose(self, panels: Memory, q: Index, rows: Memory, inward: bool) -> None:
        """Two entries of eight lines at a time. An odd line's last two pairs overlap."""
        lines, n = self._lines, self._lines.shape[1]
        evens, odds = ([i + j for i in range(odd, WIDTH, 2) for j in (0, WIDTH)] for odd in (0, 1))
        with loop((n + 1) >> 1) as half:
            k = ((half * 2 + 1) ^ n).where(half * 2, n - 2)
            places = [(self.s, k, self.p * WIDTH + lane) for lane in range(WIDTH)]
            first, second = (q, rows[k]), (q, rows[k + 1])
            if inward:
                a, b = (_joined([lines.load(at, 2) for at in places[odd::2]]) for odd in (0, 1))
                panels[first], panels[second] = a.pick(evens, b), a.pick(odds, b)
            else:
                a, b = panels[first], panels[second]
                both = a.pick(evens, b), a.pick(odds, b)
                for lane, at in enumerate(places):
                    lines.store(at, both[lane % 2].pick([lane & -2, lane | 1]))


def _joined(pairs: list[Vector]) -> Vector:
    return pairs[0].pick(range(4), pairs[1]).pick(range(8), pairs[2].pick(range(4), pairs[3]))


@contextmanager
def each_panel(source: Memory, target: Memory) -> Iterator[tuple[Cursor, Cursor]]:
    """A kernel's loop over the panels of two arrays with as many lines.

    A kernel that copies one panel at a time keeps it in the first cache, and can announce the
    next one while it computes.
    """
    with loop(source.shape[0]) as s, loop((source.shape[2] + (WIDTH - 1)) >> 3) as p:
        yield Cursor(source, s, p), Cursor(target, s, p)


@inlined
def _copy_all(lines: Memory, panels: Memory, rows: Memory, inward: Vector) -> None:
    sheets, n, m = lines.shape
    each = (m + (WIDTH - 1)) >> 3
    # The panels of adjacent lines are filled together, row by row.
    together = (lines.strides[2] ^ 8).where(m.like(0), m >> 3)
    for direction in (True, False):
        with when(inward, "==", int(direction)), loop(sheets) as s:
            with when(together, ">", 0), loop(n) as k, loop(together) as p:
                cursor = Cursor(lines, s, p)
                cursor.announce(k + _AHEAD, 0)
                cursor.copy_row(k, panels, s * each + p, rows, direction)
            with loop(each - together) as rest:
                p = together + rest
                Cursor(lines, s, p).copy(panels, s * each + p, rows, direction)


@kernel("f8[:, :, :], f8[:, :, ::1], i8[::1], i8", lazy=True)
def _copy(lines: np.ndarray, panels: np.ndarray, rows: np.ndarray, inward: int) -> None:
    _copy_all(lines, panels, rows, inward)


@inlined
def _weigh(source: Memory, old: Memory, weights: Memory, target: Memory, new: Memory) -> None:
    with loop(source.shape[0]) as p, loop(old.shape[0]) as k:
        target[p, new[k]] = source[p, old[k]] * weights[p, k]


@kernel("f8[:, :, ::1], i8[::1], f8[:, :, ::1], f8[:, :, ::1], i8[::1]", lazy=True)
def weigh(
    source: np.ndarray, old: np.ndarray, weights: np.ndarray, target: np.ndarray, new: np.ndarray
) -> None:
    """`target[:, new] = source[:, old] * weights`."""
    _weigh(source, old, weights, target, new)
