"""The orthonormal cosine transform of many lines, several times as fast as SciPy's.

SciPy's wheels use the vector instructions that every processor has; Numba uses this one's. The
method is Makhoul's (1980): with the even entries first and the odd ones reversed after them, and
V the Fourier transform of that, X_k = a_k V_k + ā_k V_(n−k) for a_k ∝ exp(−iπk/2n). As that is
linear over the complex numbers, half of the lines can be the imaginary parts of the others: a
row of a panel stands for four complex numbers, with the real parts first.
"""

from __future__ import annotations

import cmath
import functools
import math

import numpy as np
import scipy.fft

from .lanes import WIDTH, Memory, Vector, inlined, kernel, loop, when
from .panels import Step, by_panels, empty_panels

_RADICES = (2, 3, 4, 5, 6, 8, 9, 10)
"""Larger ones would not fit in the registers."""

_NEAR = 400
"""Rows that fit in the first cache. A part of this length is finished before the next is begun."""


class Cosines:
    """For lines of length `n`, which has no prime factor above 5."""

    def __init__(self, n: int) -> None:
        radices, k = _factors(n), np.arange(n)
        passes, roots, span = [], np.empty(0, complex), n
        for radix in radices:
            passes.append((radix, span // radix, len(roots)))
            powers = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel()
            roots = np.r_[roots, np.exp(-2j * np.pi * powers / span)]
            span //= radix
        plan = np.array(_schedule(passes, 0, n)), _parts(roots)
        # The transform in place leaves V_k in the row with the digits of k reversed.
        row = k.reshape(radices).T.ravel()
        shuffled = np.where(k % 2, n - 1 - k // 2, k // 2)
        a = _parts(np.exp(-0.5j * np.pi * k[: n // 2 + 1] / n) / np.sqrt(2 * n))
        self.forward = _Direction(shuffled, row, plan, a, row, inverse=False)
        self.backward = _Direction(k, row[shuffled], plan, a, k, inverse=True)

    def __call__(self, lines: np.ndarray, kind: int) -> None:
        """Replace each row of `lines` (m, n) by its transform: type 2, or its inverse, type 3."""
        if len(lines) < WIDTH:
            lines[:] = scipy.fft.dct(lines, kind, norm="ortho")
            return
        step, size = self.forward if kind == 2 else self.backward, 4 * WIDTH
        room = empty_panels(2 * size // WIDTH, lines.shape[1])
        for start in range(0, len(lines), size):
            part = lines[start : start + size].T[None]
            step.sweep(part, part, room)


def steps(n: int, window: slice) -> tuple[Step, Step]:
    """The transform of panels of any length `n`, and the entries in `window` of its inverse."""
    if scipy.fft.next_fast_len(n, real=True) != n:
        return _BySciPy(n, 2, slice(None)), _BySciPy(n, 3, window)
    cosines = Cosines(n)
    cosines.backward.leave = cosines.backward.leave[window]
    return cosines.forward, cosines.backward


class _BySciPy:
    """A `Step` for a length with a large prime factor."""

    def __init__(self, n: int, kind: int, window: slice) -> None:
        self.enter, self.leave, self._kind = np.arange(n), np.arange(n)[window], kind

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lines = panels[:, : len(self.enter)]
        lines[:] = scipy.fft.dct(lines, self._kind, axis=1, norm="ortho", overwrite_x=True)
        return panels, spare

    sweep = by_panels


class _Direction:
    """A `Step`. Type 3 is the transpose of type 2, so it does the same in the opposite order."""

    def __init__(
        self,
        enter: np.ndarray,
        leave: np.ndarray,
        plan: tuple[np.ndarray, np.ndarray],
        factors: np.ndarray,
        rows: np.ndarray,
        inverse: bool,
    ) -> None:
        self.enter, self.leave = enter, leave
        self._tables = *plan, factors, rows, int(inverse)

    def __call__(self, panels: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _transform(panels, *self._tables)
        return panels, spare

    sweep = by_panels


@functools.cache
def _factors(n: int) -> tuple[int, ...]:
    """The fewest radices whose product is `n`, and of those the most even ones."""
    if n in _RADICES:
        return (n,)
    choices = [(radix, *_factors(n // radix)) for radix in _RADICES if n % radix == 0]
    return min(choices, key=lambda radices: (len(radices), sum(radices)))


def _schedule(passes: list[tuple[int, int, int]], start: int, n: int) -> list[tuple[int, ...]]:
    """(radix, stride, first root, first row, groups) of each pass over `n` rows from `start`."""
    if n <= _NEAR:
        return [(radix, m, root, start, n // (radix * m)) for radix, m, root in passes]
    radix, m, _ = passes[0]
    parts = (_schedule(passes[1:], start + j * m, m) for j in range(radix))
    return [(*passes[0], start, 1), *(entry for part in parts for entry in part)]


def _parts(numbers: np.ndarray) -> np.ndarray:
    return numbers.view(float).reshape(-1, 2)


def _turned(value: Vector) -> Vector:
    """The product with −i."""
    return value.pick(range(WIDTH // 2, WIDTH + WIDTH // 2), -value)


def _times(value: Vector, real: Vector | float, imaginary: Vector | float) -> Vector:
    return (-_turned(value)).times_plus(imaginary, value * real)


def _fourier(x: list[Vector]) -> list[Vector]:
    """The discrete Fourier transform of a few values."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n in (3, 5):
        sums = [x[j] + x[n - j] for j in range(1, n // 2 + 1)]
        turns = [_turned(x[j] - x[n - j]) for j in range(1, n // 2 + 1)]
        result = [sum(sums, x[0])] * n
        for k in range(1, n // 2 + 1):
            angle = 2 * math.pi * k / n
            even, odd = sums[0].times_plus(math.cos(angle), x[0]), turns[0]
            if n == 5:
                even = sums[1].times_plus(math.cos(2 * angle), even)
                odd = turns[1].times_plus(math.sin(2 * angle) / math.sin(angle), odd)
            result[k] = odd.times_plus(math.sin(angle), even)
            result[n - k] = odd.times_plus(-math.sin(angle), even)
        return result
    p = 3 if n == 9 else 2
    q = n // p
    if q % p:  # Good's order of the entries needs no factors between the two steps
        inner = [_fourier([x[(p * i + q * j) % n] for i in range(q)]) for j in range(p)]
        outer = [_fourier([inner[j][k] for j in range(p)]) for k in range(q)]
        return [outer[k % q][k % p] for k in range(n)]
    inner = [_fourier(x[j::p]) for j in range(p)]
    outer = [_fourier([_rotated(inner[j][k], j * k, n) for j in range(p)]) for k in range(q)]
    return [outer[k % q][k // q] for k in range(n)]


def _rotated(value: Vector, k: int, n: int) -> Vector:
    """The product with exp(−2πik/n)."""
    if 4 * k in (0, n):
        return _turned(value) if k else value
    root = cmath.exp(-2j * math.pi * k / n)
    return _times(value, root.real, root.imag)


def _passes(v: Memory, p: Vector, schedule: Memory, roots: Memory) -> None:
    """The Fourier transform of panel `p`, by decimation in frequency."""
    with loop(schedule.shape[0]) as entry:
        chosen, m, root, start, groups = (schedule[entry, column] for column in range(5))
        for radix in _RADICES:
            with when(chosen, "==", radix), loop(groups) as group, loop(m) as j:
                rows = [start + group * m * radix + j + m * i for i in range(radix)]
                values = _fourier([v[p, row] for row in rows])
                v[p, rows[0]] = values[0]
                with when(j, "==", 0):
                    for i in range(1, radix):
                        v[p, rows[i]] = values[i]
                with when(j, "!=", 0):
                    for i in range(1, radix):
                        at = root + j * (radix - 1) + (i - 1)
                        v[p, rows[i]] = _times(values[i], roots[at, 0], roots[at, 1])


def _mix(v: Memory, p: Vector, a: Memory, rows: Memory, inverse: bool) -> None:
    """Between V and X, entries k and n − k together: a_(n−k) is −i ā_k."""
    n = rows.shape[0]
    v[p, 0] = v[p, 0] * a[0, 0] * math.sqrt(2)
    with loop(n >> 1) as before:
        k = before + 1
        low, high, real, imaginary = rows[k], rows[n - k], a[k, 0], a[k, 1]
        x, y = v[p, low], v[p, high]
        if inverse:
            x, y = x - _turned(y), x + _turned(y)
        x, y = _times(x, real, imaginary), _times(y, real, -imaginary)
        v[p, low], v[p, high] = (x, y) if inverse else (x + y, _turned(y - x))


@inlined
def _steps(
    v: Memory, schedule: Memory, roots: Memory, a: Memory, rows: Memory, inverse: Vector
) -> None:
    with loop(v.shape[0]) as p:
        with when(inverse, "==", 1):
            _mix(v, p, a, rows, inverse=True)
        _passes(v, p, schedule, roots)
        with when(inverse, "==", 0):
            _mix(v, p, a, rows, inverse=False)


@kernel("f8[:, :, ::1], i8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], i8")
def _transform(
    v: np.ndarray,
    schedule: np.ndarray,
    roots: np.ndarray,
    a: np.ndarray,
    rows: np.ndarray,
    inverse: int,
) -> None:
    _steps(v, schedule, roots, a, rows, inverse)
