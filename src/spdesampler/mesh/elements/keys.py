"""Names for vertices, edges and faces that every rank arrives at by itself.

A key is a row of two uint64 words that look random. An edge or a face is named by the sum of its
vertices' keys, and a vertex made by refinement by that sum, scrambled. Among 10¹² keys, the
chance that two collide is below 10⁻¹⁴.
"""

from __future__ import annotations

import numpy as np


def scramble(keys: np.ndarray) -> np.ndarray:
    """A one-to-one map of keys, (n, 2), that destroys all linear relations between them."""
    first = _mix(keys[:, 0] ^ _mix(keys[:, 1]))
    return np.column_stack([first, _mix(keys[:, 1] + first)])


def _mix(word: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(word ^ (word >> np.uint64(31)))


def numbered(numbers: np.ndarray, family: np.ndarray | int = 0) -> np.ndarray:
    """Keys for things that have numbers."""
    return scramble(np.column_stack(np.broadcast_arrays(numbers, family)).astype(np.uint64))


def summed(keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The keys of the sets of vertices along the last axis of `rows`, where −1 is no vertex."""
    total = np.zeros((*rows.shape[:-1], 2), np.uint64)
    for column in np.moveaxis(rows, -1, 0):
        if column.max(initial=-1) >= 0:
            terms = keys.take(column, axis=0)
            terms[column < 0] = 0
            total += terms
    return total


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number keys in order of appearance: where each first appears, and each row's number.

    That order keeps what is close in the mesh close in memory.
    """
    # Sorting words is several times faster than argsort, so the row's number rides in the low bits.
    bits = np.uint64(len(keys).bit_length())
    packed = keys[:, 0] << bits
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = (packed & ((np.uint64(1) << bits) - np.uint64(1))).view(np.int64)
    packed >>= bits
    changes = _changes(keys, order)
    confused = changes[1:] & (packed[1:] == packed[:-1])
    if confused.any():
        # A few different keys agree in the bits that were sorted.
        words = np.unique(packed[1:][confused])
        runs = zip(packed.searchsorted(words), packed.searchsorted(words, "right"), strict=True)
        for start, stop in runs:
            run = order[start:stop]
            run[:] = run[np.lexsort(keys[run].T)]
            changes[start:stop] = _changes(keys, run)
    del packed
    starts = np.flatnonzero(changes)
    first = order[starts]
    leads = np.zeros(len(keys), bool)
    leads[first] = True
    numbers = np.cumsum(leads)[first] - 1
    index = np.empty(len(keys), np.int64)
    index[order] = np.repeat(numbers, np.diff(starts, append=len(keys)))
    return np.flatnonzero(leads), index


def _changes(keys: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Where a key differs from the one before it in `order`."""
    changes = np.ones(len(order), bool)
    for start in range(0, len(order), 65536):
        rows = keys.take(order[start : start + 65537], axis=0)
        differs = rows[1:] != rows[:-1]
        changes[start + 1 : start + 65537] = differs[:, 0] | differs[:, 1]
    return changes
