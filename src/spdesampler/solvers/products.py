"""Products of a small dense matrix with panels of lines.

BLAS would first copy both factors into just this layout, which for matrices of a hundred rows
takes a good part of its time.
"""

from __future__ import annotations

import numpy as np

from .lanes import Memory, Variable, Vector, inlined, kernel, loop

_TILE = 6
"""Rows of a product that are summed at a time. They fill twelve of AVX2's sixteen registers."""


class Product:
    """A `Step` that multiplies by `matrix`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.leave, self.enter = map(np.arange, matrix.shape)
        self._tiles = _tiled(matrix)

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _multiply(self._tiles, panels, 0, spare, 0)
        return spare, panels


class Folding:
    """A `Step`: `even` times the sum of a line's first half and its mirrored second half, and
    after that `odd` times their difference. A middle entry counts as the last of the sums."""

    def __init__(self, even: np.ndarray, odd: np.ndarray) -> None:
        self._even, self._odd, self._half = _tiled(even), _tiled(odd), len(even)
        self._gap, self._pairs = len(self._even) * _TILE, len(odd)
        first, second = np.arange(len(even)), np.arange(len(odd))
        self.enter = np.r_[first, self._half + second[::-1]]
        self.leave = np.r_[first, self._gap + second]

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _fold(panels, self._pairs, self._half)
        _multiply(self._even, panels, 0, spare, 0)
        _multiply(self._odd, panels, self._half, spare, self._gap)
        return spare, panels


class Unfolding:
    """A `Step`: with e and o the products of `even` and `odd` with the two halves of a line,
    e + o followed by the mirror image of e − o."""

    def __init__(self, even: np.ndarray, odd: np.ndarray) -> None:
        self._even, self._odd = _tiled(even), _tiled(odd)
        self._gap, self._pairs, self._half = len(self._even) * _TILE, len(odd), even.shape[1]
        self.enter = np.arange(self._half + odd.shape[1])
        self.leave = np.r_[np.arange(len(even)), self._gap + np.arange(len(odd))[::-1]]

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _multiply(self._even, panels, 0, spare, 0)
        _multiply(self._odd, panels, self._half, spare, self._gap)
        _fold(spare, self._pairs, self._gap)
        return spare, panels


def _tiled(matrix: np.ndarray) -> np.ndarray:
    """(tiles, columns, rows of a tile), filled up with zeros."""
    filled = np.pad(matrix, ((0, -len(matrix) % _TILE), (0, 0)))
    return filled.reshape(-1, _TILE, matrix.shape[1]).transpose(0, 2, 1).copy()


@inlined
def _sum_tiles(tiles: Memory, source: Memory, old: Vector, target: Memory, new: Vector) -> None:
    with loop(source.shape[0]) as p, loop(tiles.shape[0]) as tile:
        sums = [Variable(source[p, old] * tiles[tile, 0, i]) for i in range(_TILE)]
        with loop(tiles.shape[1] - 1) as k:
            row = source[p, old + k + 1]
            for i, total in enumerate(sums):
                total.set(row.times_plus(tiles[tile, k + 1, i], total.get()))
        for i, total in enumerate(sums):
            target[p, new + tile * _TILE + i] = total.get()


@kernel("f8[:, :, ::1], f8[:, :, ::1], i8, f8[:, :, ::1], i8")
def _multiply(
    tiles: np.ndarray, source: np.ndarray, old: int, target: np.ndarray, new: int
) -> None:
    """From the rows of `source` that start at `old` to those of `target` that start at `new`."""
    _sum_tiles(tiles, source, old, target, new)


@inlined
def _add_and_subtract(v: Memory, count: Vector, gap: Vector) -> None:
    with loop(v.shape[0]) as p, loop(count) as k:
        a, b = v[p, k], v[p, k + gap]
        v[p, k], v[p, k + gap] = a + b, a - b


@kernel("f8[:, :, ::1], i8, i8")
def _fold(panels: np.ndarray, count: int, gap: int) -> None:
    _add_and_subtract(panels, count, gap)
