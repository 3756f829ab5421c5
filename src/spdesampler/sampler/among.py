"""The covariances among a few thousand cells of a tensor grid, without a transform for each.

Well logs lie in few columns of the grid. Along the columns, the covariance is a sum over that
axis's modes. Across them, x^(−α) is a sum of terms c exp(−t x), and each term is a product of one
factor for each axis. The sum is exact to rounding, so kriging with it is too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.special import loggamma

from ..mesh.box.grid import Grid
from ..mesh.box.submesh import unravel
from ..parallel import Comm, one_blas_thread
from .axes import axes_of
from .discrete import axis_modes
from .equation import Equation

_ERROR = 1e-14
"""Of the sum of exponentials, relative to each mode's variance."""

_TRANSFORM = 30.0
_PRODUCT = 0.03
"""The time that a transform takes for each cell, and a matrix product for each multiplication,
in units of one operation on an array's element."""

_LARGEST = 2**25
"""Values in an array of the columns' profiles."""


def exponentials(alpha: float, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """t and c, with x^(−α) = Σ c exp(−t x) for 1 ≤ x ≤ `largest`: a trapezoidal rule in log t."""
    step, gamma = 0.5, math.lgamma(alpha)
    while loggamma(alpha + 2j * np.pi / step).real - gamma > math.log(_ERROR):
        step *= 0.95
    least = (math.log(_ERROR) + gamma) / alpha - math.log(largest)
    logs = np.arange(least, math.log(2 * alpha + 40) + step, step)
    return np.exp(logs), step * np.exp(alpha * logs - gamma)


@one_blas_thread()
def grid_covariances(
    grid: Grid, equation: Equation, weights: csr_array, comm: Comm
) -> np.ndarray | None:
    """(m, m) for the averages that the rows of `weights` take of the grid's cells. Collective.

    None if the cells lie in so many columns that a transform for each is cheaper.
    """
    axes, m, entries = axes_of(grid), weights.shape[0], weights.tocoo()
    spectra = [axis.values * h**2 for axis, h in zip(axes, equation.lengths, strict=True)]
    times, factors = exponentials(2 * equation.power, 1 + sum(s.max() for s in spectra))
    index, strides = unravel(entries.col, grid.shape), np.cumprod([1, *grid.shape[:-1]])

    # A piece is the part of one row's weights that lies in one column.
    costs, plans = [], []
    for axis, n in enumerate(grid.shape):
        columns, column = np.unique(entries.col - index[axis] * strides[axis], return_inverse=True)
        pieces, piece = np.unique(column + len(columns) * entries.row.astype(int), False, True)
        work = len(pieces) * (3 + _PRODUCT * m / len(columns)) + _PRODUCT * len(columns) * len(
            times
        )
        costs.append(len(columns) * n * work if len(pieces) * n <= _LARGEST else np.inf)
        plans.append((columns, pieces, piece))
    if min(costs) > _TRANSFORM * m * grid.n_total:
        return None
    along = int(np.argmin(costs))
    columns, pieces, piece = plans[along]
    owner, column = np.divmod(pieces, len(columns))

    def modes(axis: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvectors' values in the distinct `cells` of an axis, and each cell's row."""
        used, rows = np.unique(cells, return_inverse=True)
        units = (used[:, None] == np.arange(grid.shape[axis])).astype(float)
        return axis_modes(axes[axis], grid.edges[axis], 0, units), rows

    decays = [np.exp(-np.minimum(times[:, None] * values, 200)) for values in spectra]
    vectors, rows = modes(along, index[along])
    profiles = csr_array((entries.data, (piece, rows))) @ vectors
    terms = decays[along] * (factors * np.exp(-times) * equation.scale**2)[:, None]
    across = [
        (*modes(axis, places), decays[axis])
        for axis, places in enumerate(unravel(columns, grid.shape))
        if axis != along
    ]
    summing = csr_array((np.ones(len(pieces)), (owner, np.arange(len(pieces)))))
    result = np.zeros((m, m))
    for this in range(comm.rank, len(columns), comm.size):
        kernel = math.prod((v @ (decay * v[at[this]]).T)[at] for v, at, decay in across)
        seen = (kernel @ terms)[column]
        seen *= profiles
        result[owner[column == this]] += profiles[column == this] @ (summing @ seen).T
    return np.asarray(comm.allreduce(result))
