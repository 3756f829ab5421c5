"""The variances that the discrete field really has, computed without drawing a sample.

Both functions return (m, 3) like `exact_moments`: for each pair of cells, the variance of the
first, of the second, and of their difference.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..mesh.box.grid import Grid
from ..mesh.box.submesh import unravel
from ..parallel import SOLVING, one_blas_thread
from .axes import Axis, axes_of
from .domain import SamplingDomain
from .equation import Equation, FieldSolver

_NEGLECTED = 1e-3
"""The share of the finest mode's variance that the sum of exponentials may leave out."""

_PROFILES = 4
"""Of each cell along an axis, in the first attempt to compress its weights."""

_DISCARDED = 5e-3
"""The share of their square norm that compressed weights may lose. It lies in the finest scales,
which hold little of the variance."""


def solved_moments(domain: SamplingDomain, solver: FieldSolver, ids: np.ndarray) -> np.ndarray:
    """For the cells `ids`, (m, 2), of any domain, by two solves for each pair. Collective.

    If the field is F ξ, then w·θ has the variance |Fᵀ w|². Here F = W^(−1/2) S with a symmetric
    S, so Fᵀ = W^(1/2) F W^(−1/2).
    """
    mine = domain.cells.ids[domain.cells.domain] if domain.partial else domain.cells.ids
    root, moments = np.sqrt(domain.volumes), []
    for batch in np.array_split(ids, min(len(ids), 1 + len(ids) * domain.total // 2**21)):
        first, second = ((mine == cells[:, None]) / root for cells in batch.T)
        with SOLVING:
            # The difference gets a solve of its own, or the solver's tolerance could drown it.
            rows = solver.solve(np.vstack([first, first - second]))[0] * root
        one, difference = np.split(rows, 2)
        moments.append(np.square([one, one - difference, difference]).sum(axis=2).T)
    return np.asarray(domain.comm.allreduce(np.vstack(moments)))


@one_blas_thread()
def grid_moments(grid: Grid, equation: Equation, weights: csr_array) -> np.ndarray:
    """For averages of a tensor grid's cells, at a cost that hardly depends on the grid's size.

    Each two rows of `weights` are a pair. The covariance (1 + L)^(−α) is a sum of terms
    c exp(−t L), and since L is a sum over the axes, each term is a product of one small matrix
    for each axis. Only the entries between the cells that a row uses are formed.
    """
    axes, alpha = axes_of(grid), 2 * equation.power
    spectra = [axis.values * h**2 for axis, h in zip(axes, equation.lengths, strict=True)]
    # The trapezoidal rule in log t, for x^(−α) = ∫ t^α exp(−t x) d(log t) / Γ(α).
    step = min(0.9, 1.4 / math.sqrt(alpha))
    least = _NEGLECTED ** (1 / alpha) / (1 + sum(values.max() for values in spectra))
    times = np.exp(np.arange(math.log(least), math.log(2 * alpha + 10) + step, step))
    factors = step * np.exp(alpha * np.log(times) - times - math.lgamma(alpha))
    decays = [np.exp(-np.minimum(times[:, None] * values, 200)) for values in spectra]

    moments = np.empty((weights.shape[0] // 2, 3))
    for pair, row in enumerate(moments):
        start, middle, stop = weights.indptr[2 * pair : 2 * pair + 3]
        index = unravel(weights.indices[start:stop], grid.shape)
        low = [int(i.min()) for i in index]
        windows = np.zeros((2, *(i.max() + 1 - at for i, at in zip(index, low, strict=True))))
        which = (np.arange(start, stop) >= middle).astype(int)
        places = (i - at for i, at in zip(index, low, strict=True))
        windows[(which, *places)] = weights.data[start:stop]
        windows, bases = _compressed(np.array([*windows, windows[0] - windows[1]]))
        modes = [axis_modes(*each) for each in zip(axes, grid.edges, low, bases, strict=True)]
        if windows[0].size * len(times) > 2 * grid.n_total:
            # A long, thin, tilted cell does not compress. Summing over all modes is then cheaper.
            for matrix in modes:
                windows = np.tensordot(windows, matrix, (1, 0))
            spectrum = np.asarray(sum(np.ix_(*spectra), 1.0)) ** -alpha
            row[:] = windows.reshape(3, -1) ** 2 @ spectrum.ravel()
            continue
        terms = windows[None]
        for matrix, decay in zip(modes, decays, strict=True):
            kernels = np.array([(matrix * line) @ matrix.T for line in decay])
            # Each step transforms the first axis of space and moves it to the end.
            lines = terms.reshape(len(terms), 3, len(matrix), -1)
            terms = lines.swapaxes(2, 3) @ kernels[:, None]
        products = terms.reshape(len(times), 3, -1) * windows.reshape(3, -1)
        row[:] = factors @ products.sum(axis=2)
    return np.maximum(moments, 0) * equation.scale**2


def _compressed(windows: np.ndarray) -> tuple[np.ndarray, Sequence[np.ndarray]]:
    """Three arrays of weights in a small basis for each axis, and these bases as rows.

    A large cell covers many of the grid's, but a few smooth profiles describe it. The constant is
    always among them, so the weights keep their sums, on which a small difference depends.
    """
    bases, random = [], np.random.RandomState(0)  # whose stream NumPy never changes
    for axis in range(1, windows.ndim):
        n, rank = windows.shape[axis], _PROFILES
        basis, lines = None, np.moveaxis(windows, axis, 1)
        flat = lines.reshape(3, n, -1)
        while basis is None and 2 * rank + 3 < n:
            # Random combinations of the lines span nearly the same space as the lines do.
            sketch = flat[:2] @ random.standard_normal((flat.shape[2], rank))
            trial = np.linalg.qr(np.hstack([np.vander(np.linspace(-1, 1, n), 3), *sketch]))[0].T
            reduced = trial @ flat
            before, after = (np.einsum("kij,kij->k", x, x) for x in (flat, reduced))
            if (after >= (1 - _DISCARDED) * before).all():
                basis = trial
                windows = np.moveaxis(reduced.reshape(3, -1, *lines.shape[2:]), 1, axis)
            rank *= 3
        bases.append(np.eye(n) if basis is None else basis)
    return np.ascontiguousarray(windows), bases


def axis_modes(axis: Axis, edges: np.ndarray, start: int, profiles: np.ndarray) -> np.ndarray:
    """The products of all eigenvectors of an axis with `profiles`, which begin at cell `start`."""
    window = slice(start, start + profiles.shape[1])
    rows = np.zeros((len(profiles), len(edges) - 1))
    rows[:, window] = profiles / np.sqrt(np.diff(edges)[window])
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    # The transform is orthogonal up to a factor.
    modes = axis.forward(rows, 1)
    return np.asarray(modes * (norms / np.linalg.norm(modes, axis=1, keepdims=True)))
