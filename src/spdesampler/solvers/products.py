"""Products of a small dense matrix with many lines.

BLAS would first copy both factors into the layout of panels, and wait for memory meanwhile. For
matrices of a hundred rows that takes a good part of its time.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .lanes import Index, Memory, Variable, Vector, inlined, kernel, loop
from .panels import each_panel

_TILE = 6
"""Rows of a product that are summed at a time. They fill twelve of AVX2's sixteen registers."""


class Product:
    """A `Step` that multiplies the start of a line by `even`, and the rest, if any, by `odd`.

    With `fold`, the line is first replaced by the sums of its first half and its mirrored second
    half, then any middle entry, and then the differences. With `unfold`, the two products e and o
    are then replaced by e + o, any middle entry of e, and the mirror image of e − o.
    """

    def __init__(
        self,
        even: np.ndarray,
        odd: np.ndarray | None = None,
        fold: bool = False,
        unfold: bool = False,
    ) -> None:
        odd = np.empty((0, 0)) if odd is None else odd
        half, gap = even.shape[1], len(even) + -len(even) % _TILE
        self.enter = np.r_[np.arange(half), half + np.arange(odd.shape[1])[:: -1 if fold else 1]]
        self.leave = np.r_[np.arange(len(even)), gap + np.arange(len(odd))[:: -1 if unfold else 1]]
        self._tables = _tiled(even), _tiled(odd), fold * len(odd), unfold * len(odd)

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _of_panels(panels, spare, *self._tables)
        return spare, panels

    def sweep(self, source: np.ndarray, target: np.ndarray, room: np.ndarray) -> None:
        """From the lines of `source` to those of `target`, by way of two panels of `room`."""
        _of_lines(source, self.enter, target, self.leave, room, *self._tables)


def _tiled(matrix: np.ndarray) -> np.ndarray:
    """(tiles, columns, rows of a tile), filled up with zeros."""
    filled = np.pad(matrix, ((0, -len(matrix) % _TILE), (0, 0)))
    return filled.reshape(len(filled) // _TILE, _TILE, matrix.shape[1]).transpose(0, 2, 1).copy()


def _multiply(
    source: tuple[Memory, Index],
    target: tuple[Memory, Index],
    tables: tuple[Memory, Memory, Vector, Vector],
    meanwhile: Callable[[Vector], None] = lambda tile: None,
) -> None:
    """From one panel to another."""
    (x, p), (y, q), (even, odd, folded, unfolded) = source, target, tables
    _fold(x, p, folded, even.shape[1])
    zero = folded.like(0)
    for tiles, first, before in ((even, zero, zero), (odd, even.shape[1], even.shape[0])):
        with loop(tiles.shape[0]) as tile:
            meanwhile(before + tile)
            sums = [Variable(x[p, first] * tiles[tile, 0, i]) for i in range(_TILE)]
            with loop(tiles.shape[1] - 1) as k:
                row = x[p, first + k + 1]
                for i, total in enumerate(sums):
                    total.set(row.times_plus(tiles[tile, k + 1, i], total.get()))
            for i, total in enumerate(sums):
                y[q, (before + tile) * _TILE + i] = total.get()
    _fold(y, q, unfolded, even.shape[0] * _TILE)


def _fold(v: Memory, p: Index, count: Vector, gap: Vector) -> None:
    with loop(count) as k:
        a, b = v[p, k], v[p, k + gap]
        v[p, k], v[p, k + gap] = a + b, a - b


@inlined
def _multiply_panels(
    x: Memory, y: Memory, even: Memory, odd: Memory, folded: Vector, unfolded: Vector
) -> None:
    with loop(x.shape[0]) as p:
        _multiply((x, p), (y, p), (even, odd, folded, unfolded))


@kernel("f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], i8, i8", lazy=True)
def _of_panels(
    x: np.ndarray, y: np.ndarray, even: np.ndarray, odd: np.ndarray, folded: int, unfolded: int
) -> None:
    _multiply_panels(x, y, even, odd, folded, unfolded)


@inlined
def _multiply_lines(
    source: Memory,
    enter: Memory,
    target: Memory,
    leave: Memory,
    room: Memory,
    even: Memory,
    odd: Memory,
    folded: Vector,
    unfolded: Vector,
) -> None:
    with each_panel(source, target) as (old, new):

        def announce(tile: Vector) -> None:
            # One more than a tile's rows, because a cropped product has fewer than a line.
            with loop(tile.like(_TILE + 1)) as i:
                old.announce(tile * (_TILE + 1) + i, 1)
                new.announce(tile * (_TILE + 1) + i, 0)

        old.copy(room, 0, enter, inward=True)
        _multiply((room, 0), (room, 1), (even, odd, folded, unfolded), announce)
        new.copy(room, 1, leave, inward=False)


@kernel("f8[:, :, :], i8[::1], " * 2 + "f8[:, :, ::1], " * 3 + "i8, i8")
def _of_lines(
    source: np.ndarray,
    enter: np.ndarray,
    target: np.ndarray,
    leave: np.ndarray,
    room: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    folded: int,
    unfolded: int,
) -> None:
    _multiply_lines(source, enter, target, leave, room, even, odd, folded, unfolded)
