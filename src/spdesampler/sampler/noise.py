"""White noise that is a function of the seed, the depth, the sample and the cell, and no more.

The seed is the key of randomgen's Philox, and its counter is (place, sample, depth, stream).
Word j of a stream gives the values 2j and 2j + 1 by the Box–Muller transform: 40 bits make the
radius, which thus reaches 7.5, and 24 the angle. Both are evaluated in single precision, for which
NumPy has vector instructions. A ziggurat would be half as fast, could not start in the middle of a
stream, and may change with NumPy's version. Much noise comes from `normals.py`, with the same bits.
"""

from __future__ import annotations

import functools
import hashlib
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from randomgen import Philox

from ..parallel import in_threads
from .axes import repays_compiling

_CHUNK = 2**17
"""Values made at a time, so that the work stays in the cache. A multiple of 8."""

_GAP = 1024
"""Values that it is cheaper to make and discard than to skip."""

_FEWEST_COMPILED = 2**15
"""Values of a call from which the compiled noise is loaded, if Numba already is."""

_LOCAL = threading.local()
"""Each thread's generator. Its whole state is set before every use."""


class Noise:
    def __init__(self, seed: int, stream: int = 0) -> None:
        key = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:16], "little")
        self._state = Philox(key=key).state
        self._stream, self._compiled = stream, False

    def __call__(self, indices: Sequence[int], depth: int, cells: int | np.ndarray) -> np.ndarray:
        """(samples, cells) standard normal values, for a count of cells or ascending numbers."""
        count = len(cells) if isinstance(cells, np.ndarray) else cells
        if repays_compiling(count) or (
            "numba" in sys.modules and count * len(indices) >= _FEWEST_COMPILED
        ):
            self._compiled = _compiled() is not None
        if isinstance(cells, np.ndarray):
            return self._scattered(indices, depth, cells)
        values = np.empty((len(indices), cells))
        rows = max(1, _CHUNK // max(cells, 1))
        jobs = [
            (
                indices[row : row + rows],
                depth,
                start,
                values[row : row + rows, start : start + _CHUNK],
            )
            for row in range(0, len(indices), rows)
            for start in range(0, cells, _CHUNK)
        ]
        in_threads(lambda job: self._fill(*job), jobs)
        return values

    def _scattered(self, indices: Sequence[int], depth: int, ids: np.ndarray) -> np.ndarray:
        values = np.empty((len(indices), len(ids)))
        breaks = (np.diff(ids) > _GAP) | (np.diff(ids // _CHUNK) > 0)
        bounds = np.r_[0, np.flatnonzero(breaks) + 1, len(ids)] if len(ids) else [0]
        for a, b in pairwise(bounds):
            start = int(ids[a]) // 8 * 8
            run = np.empty((len(indices), int(ids[b - 1]) + 1 - start))
            self._fill(indices, depth, start, run)
            values[:, a:b] = run[:, ids[a:b] - start]
        return values

    def _fill(self, indices: Sequence[int], depth: int, start: int, out: np.ndarray) -> None:
        counters = np.array(
            [(start // 8, index, depth % 2**64, self._stream) for index in indices], np.uint64
        )
        if self._compiled and (fill := _compiled()):
            fill(self._state["state"]["key"], counters, out)
            return
        if not hasattr(_LOCAL, "generator"):
            _LOCAL.generator = Philox(key=0)
        generator = _LOCAL.generator
        words = np.empty((len(indices), (out.shape[1] + 1) // 2), np.uint64)
        for row, counter in zip(words, counters, strict=True):
            generator.state = self._state | {"state": self._state["state"] | {"counter": counter}}
            row[:] = generator.random_raw(len(row))
        box_muller(words, out)


def box_muller(words: np.ndarray, out: np.ndarray) -> None:
    """Fill each row of `out` from that of `words`, which has half as many and is overwritten."""
    whole = out.shape[1] // 2
    angle = (words.astype(np.uint32) & 0xFFFFFF).view(np.int32).astype(np.float32)
    angle *= np.float32(2 * np.pi / 2**24)
    words >>= 24
    radius = words.view(np.int64).astype(np.float32)
    radius += 0.5
    radius *= 2.0**-40
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    np.multiply(radius, np.cos(angle), out=out[:, 0::2])
    np.multiply(radius[:, :whole], np.sin(angle)[:, :whole], out=out[:, 1::2])


@functools.cache
def _compiled() -> Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None:
    """What fills rows of noise from a key and their counters, unless Numba cannot build it."""
    with suppress(Exception):
        from . import normals

        def fill_by_numpy(key: np.ndarray, counters: np.ndarray, out: np.ndarray) -> None:
            pairs = (out.shape[1] + 1) // 2
            box_muller(normals.words(key, counters, pairs)[:, :pairs], out)

        # A seed's noise must not depend on the way that it takes, even in the last bit.
        ours, numpys = np.empty((2, 1, 2**15))
        for fill, out in ((normals.fill, ours), (fill_by_numpy, numpys)):
            fill(np.zeros(2, np.uint64), np.zeros((1, 4), np.uint64), out)
        # An odd eighth of a turn lies between two quadrants, and NumPy 2.0 takes the other one.
        eighths, ties = np.arange(16, dtype=np.uint64) << 21, np.empty((2, 32))
        normals.normals(eighths, ties[0])
        box_muller(eighths[None], ties[1:])
        same = np.array_equal(ours, numpys) and np.array_equal(*ties)
        return normals.fill if same else fill_by_numpy
    return None
