"""Fields on a tensor grid, in the eigenvectors of its operator.

W^(1/2) L W^(−1/2) is a sum of one operator per axis. On a uniform axis its eigenvectors are the
cosine transform; on any other they are a dense matrix. Any power then costs the same. Arrays are
(samples, z, y, x); on several ranks they are cut into slabs along z, and along y to transform z.
"""

from __future__ import annotations

import math
import sys
from contextlib import suppress

import numpy as np

from ..parallel import Comm, in_threads, one_blas_thread
from ..parallel.exchange import Route, swap
from .axes import HUGE, Uniform, axes_of, repays_compiling
from .domain import SamplingDomain
from .equation import Equation

_BLOCK = 2**17
"""Values that go through several steps together, and so stay in the cache."""

_FEWEST_LINES = 64
"""Of a block, to keep the transform of a long axis efficient."""

_THINNEST = 8
"""Cells along x and y that fill the vectors of the compiled sweeps."""


class Transform:
    """A `FieldSolver`."""

    def __init__(self, support: SamplingDomain, equation: Equation) -> None:
        grid, comm = support.grid, support.comm
        assert grid is not None
        self._comm, self._shape = comm, grid.shape[::-1]
        self._axes = axes_of(grid)[::-1]
        self._inner = [slice(*inner) for inner in grid.inner[::-1]]
        uniform = all(isinstance(axis, Uniform) for axis in self._axes)
        self.name = "cosine transform" if uniform else "eigenvector transform"
        self._sweeps = None
        if _is_swept(support):
            # They rest on Numba's internals. If those have changed, NumPy and SciPy serve.
            with suppress(Exception):
                from .sweeps import Sweeps

                self._sweeps = Sweeps(grid, equation)
                return
        self._cuts = [np.arange(comm.size + 1) * n // comm.size for n in self._shape[:2]]
        if comm.size > 1:
            starts = self._cuts[0] * math.prod(self._shape[1:])
            self._route = Route.to_ranges(comm, starts, support.ids)
        spectra = [a.values * h**2 for a, h in zip(self._axes, equation.lengths[::-1], strict=True)]
        spectra[1] = spectra[1][slice(*self._cuts[1][comm.rank :][:2])]
        self._filter = np.asarray(sum(np.ix_(*spectra), 1.0))
        np.power(self._filter, -equation.power, out=self._filter)
        self._filter *= equation.scale * math.prod(axis.scale for axis in self._axes)

    def solve(self, noise: np.ndarray, start: object = None) -> tuple[np.ndarray, None]:
        everything = [slice(None)] * len(self._axes)
        if self._comm.size == 1:
            return self._transform(noise, everything), None
        slab = self._transform(self._route.add(noise.T).T, everything)
        return self._route.fetch(slab.T).T, None

    def solve_inner(self, noise: np.ndarray) -> np.ndarray:
        """On one rank, the fields on the domain alone, which saves transforming the padding."""
        return self._transform(noise, self._inner)

    @one_blas_thread()
    def _transform(self, noise: np.ndarray, windows: list[slice]) -> np.ndarray:
        if self._sweeps is not None:
            return self._sweeps(noise, windows)
        comm, (slabs, pencils) = self._comm, self._cuts
        array = noise.reshape(len(noise), np.diff(slabs)[comm.rank], *self._shape[1:])
        array = _recut(comm, self._forward(array), 1, slabs, 2, pencils)
        array = _recut(comm, self._filtered(array, windows[0]), 2, pencils, 1, slabs)
        array = self._backward(array, windows[1:])
        return array.reshape(len(noise), math.prod(array.shape[1:]))

    def _forward(self, array: np.ndarray) -> np.ndarray:
        """Transform all axes but the slowest."""
        planes = array.reshape(-1, *array.shape[2:])

        def work(block: slice) -> None:
            part = planes[block]
            for axis in range(len(self._axes) - 1, 0, -1):
                part = self._axes[axis].forward(part, axis)
            planes[block] = part

        in_threads(work, _blocks(planes.shape))
        return planes.reshape(array.shape)

    def _filtered(self, array: np.ndarray, window: slice) -> np.ndarray:
        """Transform the slowest axis, apply the filter, and transform that axis back."""
        weights = self._filter.reshape(len(self._filter), -1)
        lines = array.reshape(len(array), *weights.shape)

        def work(block: slice) -> None:
            part = self._axes[0].forward(np.ascontiguousarray(lines[..., block]), 1)
            part *= weights[:, block]
            lines[:, window, block] = self._axes[0].backward(part, 1, window)

        in_threads(work, _blocks(weights.shape[::-1]))
        return lines.reshape(array.shape)[:, window]

    def _backward(self, array: np.ndarray, windows: list[slice]) -> np.ndarray:
        """Transform all axes but the slowest back."""
        planes = array.reshape(-1, *array.shape[2:])
        fields = np.empty(planes[(slice(None), *windows)].shape)

        def work(block: slice) -> None:
            part = planes[block]
            for axis, window in enumerate(windows, 1):
                part = self._axes[axis].backward(part, axis, window)
            fields[block] = part

        in_threads(work, _blocks(planes.shape))
        return fields.reshape(*array.shape[:2], *fields.shape[1:])


def cropped_memory(support: SamplingDomain) -> float:
    """Roughly the bytes that one field takes, if it is just the inner cells of `support`."""
    if _is_swept(support) and support.total >= HUGE:
        return (9.0 if sys.platform == "linux" else 17.0) * support.total
    return 36.0 * support.total


def _is_swept(support: SamplingDomain) -> bool:
    assert support.grid is not None
    large = repays_compiling(support.total) and min(support.grid.shape[:2]) >= _THINNEST
    return large and support.comm.size == 1


def _blocks(shape: tuple[int, ...]) -> list[slice]:
    """Slices of the first axis of an array of this shape."""
    step = max(_BLOCK // math.prod(shape[1:]), math.ceil(_FEWEST_LINES / math.prod(shape[1:-1])))
    step -= step % 8 if step > 8 else 0
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def _recut(
    comm: Comm, array: np.ndarray, old: int, old_cuts: np.ndarray, new: int, new_cuts: np.ndarray
) -> np.ndarray:
    """From an array that the ranks share along the axis `old` to one shared along `new`."""
    if comm.size == 1:
        return array
    pieces = [
        p.ravel() for p in np.split(np.moveaxis(array, old, 0), new_cuts[1:-1], new + (new < old))
    ]
    shape = list(array.shape)
    shape[new] = np.diff(new_cuts)[comm.rank]
    del shape[old]
    sent, received = np.array([p.size for p in pieces]), np.diff(old_cuts) * math.prod(shape)
    arrived = swap(comm, np.concatenate(pieces), sent, received)
    return np.ascontiguousarray(np.moveaxis(arrived.reshape(old_cuts[-1], *shape), 0, old))
