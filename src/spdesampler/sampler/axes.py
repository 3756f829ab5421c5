"""The eigenvalues and eigenvectors of the SPDE's operator along one axis of a tensor grid."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft

from ..mesh.box.grid import Grid
from ..parallel import require_memory

if TYPE_CHECKING:
    from ..solvers.panels import Step

_DENSE = 128
"""Up to this length, a matrix product beats the FFT."""

_MIRRORED = 64
"""From this length, two products of half the size repay the sums and differences around them."""

_COMPILED = 2**19
"""From this many cells, a few samples repay the loading of Numba."""

HUGE = 2**26
"""From this many cells, no filter is stored, and the noise is released as the field grows."""


def repays_compiling(cells: int) -> bool:
    return cells >= _COMPILED


class Axis(Protocol):
    """Both transforms act on every line of `array` along `axis`, and may overwrite it."""

    values: np.ndarray
    scale: float
    """A factor that the caller must apply."""
    cost: float
    """The time of a transform for each value, in multiplications of a matrix product."""

    def forward(self, array: np.ndarray, axis: int) -> np.ndarray:
        """From noise to coefficients."""

    def backward(self, array: np.ndarray, axis: int, window: slice) -> np.ndarray:
        """From coefficients to values on the cells in `window`."""

    def steps(self, window: slice) -> tuple[Step, Step]:
        """`forward` and `backward`, compiled. `window` has a start and a stop."""


_KNOWN: WeakKeyDictionary[Grid, list[Axis]] = WeakKeyDictionary()


def axes_of(grid: Grid) -> list[Axis]:
    """The transforms along x, y and z. A solver and the check of its accuracy share them."""
    if grid not in _KNOWN:
        _KNOWN[grid] = [diagonalize(edges, grid.n_total) for edges in grid.edges]
    return _KNOWN[grid]


def diagonalize(edges: np.ndarray, cells: int) -> Axis:
    """The fastest transform for this axis of a grid of `cells` cells."""
    widths = np.diff(edges)
    n, h = len(widths), widths.mean()
    rounding = 1e-10 * widths + 4 * np.spacing(np.abs(edges).max())
    if n > _DENSE and (np.abs(widths - h) <= rounding).all():
        return Uniform(n, h, repays_compiling(cells) and scipy.fft.next_fast_len(n, real=True) == n)
    if n >= _MIRRORED and (np.abs(widths - widths[::-1]) <= rounding).all():
        return _Mirrored(widths)
    return _Dense(widths)


class Uniform:
    """The eigenvectors are cosines."""

    def __init__(self, n: int, h: float, compiled: bool) -> None:
        angles = np.arange(n) * (np.pi / n)
        self.values = 12 * (np.sin(angles / 2) / h) ** 2 / (2 + np.cos(angles))
        self.scale = h**-0.5
        self.cost, self._compiled = 40.0 if compiled else math.inf, None
        if compiled:
            # It rests on Numba's internals. If those have changed, SciPy's transform serves.
            with suppress(Exception):
                from ..solvers.cosines import Cosines

                self._compiled = Cosines(n)

    def forward(self, array: np.ndarray, axis: int) -> np.ndarray:
        return self._cosines(array, 2, axis)

    def backward(self, array: np.ndarray, axis: int, window: slice) -> np.ndarray:
        return self._cosines(array, 3, axis)[_at(axis, window)]

    def steps(self, window: slice) -> tuple[Step, Step]:
        from ..solvers.cosines import steps

        return steps(len(self.values), window)

    def _cosines(self, array: np.ndarray, kind: int, axis: int) -> np.ndarray:
        if self._compiled is None:
            return scipy.fft.dct(array, kind, axis=axis, norm="ortho", overwrite_x=True)
        lines = _lines(array, axis)
        for rows in lines.transpose((2, 0, 1) if lines.shape[2] == 1 else (0, 2, 1)):
            self._compiled(rows, kind)
        return lines.reshape(array.shape)


class _Dense:
    """Any widths. The far end is a wall, or else the field is zero `held` beyond it."""

    scale = 1.0

    def __init__(self, widths: np.ndarray, held: float | None = None) -> None:
        n = len(widths)
        require_memory(80.0 * n * n, f"The eigenvectors of a graded axis of {n:,} cells")
        faces, beyond = n - (held is None), np.r_[widths[1:], 3 * (held or 0)]
        mass = np.diag((widths + beyond) / 3) + np.diag(widths[1:] / 6, -1)
        gradient = np.diff(np.diag(widths**-0.5), axis=0, append=0)
        # The SVD of a square root keeps the small eigenvalues of a strongly graded axis.
        root = np.linalg.solve(np.linalg.cholesky(mass[:faces, :faces]), gradient[:faces])
        _, singular, self.analysis = np.linalg.svd(root)
        self.values, self.cost = np.r_[singular**2, np.zeros(n - faces)], float(n)
        self.synthesis = np.ascontiguousarray(self.analysis.T / np.sqrt(widths)[:, None])

    def forward(self, array: np.ndarray, axis: int) -> np.ndarray:
        return _along(self.analysis, array, axis)

    def backward(self, array: np.ndarray, axis: int, window: slice) -> np.ndarray:
        return _along(self.synthesis[window], array, axis)

    def steps(self, window: slice) -> tuple[Step, Step]:
        from ..solvers.products import Product

        return Product(self.analysis), Product(self.synthesis[window])


class _Mirrored:
    """An axis whose second half mirrors the first. Each eigenvector is even or odd about the
    middle, and so one of the first half alone, which halves the arithmetic."""

    scale = 0.5

    def __init__(self, widths: np.ndarray) -> None:
        pairs, middle = widths[: len(widths) // 2], widths[len(widths) // 2 :][: len(widths) % 2]
        # A middle cell is its own mirror image. Even eigenvectors see half of it, and odd ones
        # are zero in it, with the same flux throughout.
        self._even = _Dense(np.r_[pairs, middle / 2])
        self._even.analysis[:, len(pairs) :] *= math.sqrt(2)
        self._odd = _Dense(pairs, held=middle.sum() / 2)
        self.values = np.r_[self._even.values, self._odd.values]
        self._n, self._pairs, self._half = len(widths), len(pairs), len(pairs) + len(middle)
        self.cost = float(self._half)

    def forward(self, array: np.ndarray, axis: int) -> np.ndarray:
        left = array[_at(axis, slice(self._pairs))]
        right = array[_at(axis, slice(None, self._half - 1, -1))]
        sums = left + right
        if self._half > self._pairs:
            sums = np.concatenate([sums, array[_at(axis, slice(self._pairs, self._half))]], axis)
        parts = self._even.forward(sums, axis), self._odd.forward(left - right, axis)
        return np.concatenate(parts, axis)

    def backward(self, array: np.ndarray, axis: int, window: slice) -> np.ndarray:
        pairs, half, cut = self._pairs, self._half, self._unused(window)
        even = self._even.backward(array[_at(axis, slice(half))], axis, slice(cut, None))
        odd = self._odd.backward(array[_at(axis, slice(half, None))], axis, slice(cut, None))
        if half > pairs:
            even, array[_at(axis, slice(pairs, half))] = np.split(even, [pairs - cut], axis)
        np.add(even, odd, out=array[_at(axis, slice(cut, pairs))])
        np.subtract(even, odd, out=np.flip(array, axis)[_at(axis, slice(cut, pairs))])
        return array[_at(axis, window)]

    def steps(self, window: slice) -> tuple[Step, Step]:
        from ..solvers.products import Product

        cut = self._unused(window)
        backward = Product(self._even.synthesis[cut:], self._odd.synthesis[cut:], unfold=True)
        backward.leave = backward.leave[window.start - cut : window.stop - cut]
        return Product(self._even.analysis, self._odd.analysis, fold=True), backward

    def _unused(self, window: slice) -> int:
        """Cells at both ends that are outside `window`."""
        start, stop, _ = window.indices(self._n)
        return min(start, self._n - stop, self._pairs - 1)


def _at(axis: int, window: slice) -> tuple[slice, ...]:
    return (slice(None),) * axis + (window,)


def _lines(array: np.ndarray, axis: int) -> np.ndarray:
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """The product of `matrix` with every line of `array` along `axis`."""
    lines = _lines(array, axis)
    product = lines[..., 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
    return product.reshape(*array.shape[:axis], len(matrix), *array.shape[axis + 1 :])
