"""Flow on a box, on one rank, by CG on the pressure alone.

On a box the mass matrix M couples only the faces along one line of cells, so the exact Schur
complement B M⁻¹ Bᵀ costs one tridiagonal solve per line. With M lumped it becomes the two-point
flux matrix, which is within a factor of 3 of it for any permeability; multigrid on that matrix is
the preconditioner. Along an axis, arrays are viewed as (outer, cells or faces, inner).
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from scipy.sparse import eye_array

from ..errors import ConvergenceError
from ..mesh.box.grid import Grid
from ..solvers.krylov import conjugate_gradients
from ..solvers.multigrid import Multigrid
from .problem import Flow, Guess, Problem

_kernel = njit(cache=True, fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")

_PATIENCE = 80
"""Iterations with the background's aggregates before a sample gets its own."""


class LineFlow:
    name = "CG on the Schur complement, with aggregation multigrid"

    def __init__(self, problem: Problem) -> None:
        assert problem.cells.grid is not None
        self._problem = problem
        grid = Grid(problem.cells.grid.inner_edges)
        part, shape = grid.part(), grid.shape
        resistance = problem.spaces.resistance(problem.cells)[problem.cells.domain]
        self._areas = part.volumes[:, None] / part.widths
        self._resistance = np.ascontiguousarray((resistance * part.widths / self._areas).T)
        self._views = [
            (math.prod(shape[a + 1 :]), shape[a], math.prod(shape[:a])) for a in range(len(shape))
        ]
        ends = np.array([problem.pressures.get(k + 1, np.nan) for k in range(2 * len(shape))])
        self._open, self._ends = ~np.isnan(ends).reshape(-1, 2), np.nan_to_num(ends).reshape(-1, 2)

        pattern = grid.graph() + eye_array(grid.n_total, format="csr")
        pattern.sort_indices()
        rows = np.repeat(np.arange(grid.n_total), np.diff(pattern.indptr))
        self._pattern = pattern
        self._diagonal = np.flatnonzero(pattern.indices == rows)
        # Where each cell's coupling to the previous and the next cell along each axis stands.
        self._couplings = [
            [np.flatnonzero(pattern.indices - rows == sign * inner) for sign in (-1, 1)]
            for _, _, inner in self._views
        ]
        self._multigrid = self._aggregate(self._two_point(self._resistance))
        self._guess = np.full(grid.n_total, self._ends[self._open].mean())
        for axis in np.flatnonzero(self._open.all(axis=1))[:1]:
            self._guess = np.interp(part.centers[:, axis], grid.bounds[:, axis], self._ends[axis])

    def _aggregate(self, data: np.ndarray) -> Multigrid:
        self._pattern.data = data
        return Multigrid(self._pattern)

    def _two_point(self, resistance: np.ndarray) -> np.ndarray:
        data = np.zeros(self._pattern.nnz)
        diagonal = np.zeros(len(self._diagonal))
        for axis, view in enumerate(self._views):
            r, total = resistance[axis].reshape(view), diagonal.reshape(view)
            if view[1] > 1:
                conductance = 2 / (r[:, :-1] + r[:, 1:])
                total[:, :-1] += conductance
                total[:, 1:] += conductance
                for places in self._couplings[axis]:
                    data[places] = -conductance.ravel()
            for end in np.flatnonzero(self._open[axis]):
                total[:, -end] += 2 / r[:, -end]
        data[self._diagonal] = diagonal
        return data

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        problem, views = self._problem, self._views
        resistance = self._resistance / factor
        factors = [
            _factorize(r.reshape(view), *opened)
            for r, view, opened in zip(resistance, views, self._open, strict=True)
        ]
        fluxes = [np.empty_like(inverse) for _, inverse in factors]

        def outflow(p: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
            total, energy = np.zeros(len(p)), 0.0
            for view, parts, u, (low, high) in zip(views, factors, fluxes, ends, strict=True):
                energy += _flow(*parts, p.reshape(view), low, high, u, total.reshape(view))
            return total, energy

        energy = 0.0

        def evaluate(p: np.ndarray) -> tuple[np.ndarray, float]:
            nonlocal energy
            total, energy = outflow(p, self._ends)
            return problem.sources - total, energy

        def iterate(multigrid: Multigrid, limit: int) -> int:
            # It ends on a call of `evaluate`, which leaves the solution's `fluxes` and `energy`.
            multigrid.update(two_point)
            return conjugate_gradients(
                lambda p: outflow(p, 0 * self._ends)[0],
                multigrid.cycle,
                evaluate,
                two_point[self._diagonal],
                pressure,
                tolerance,
                limit,
            )

        two_point = self._two_point(resistance)
        pressure = np.array(self._guess if (guess := start()) is None else guess)
        try:
            iterations = iterate(self._multigrid, _PATIENCE)
        except ConvergenceError:
            iterations = _PATIENCE + iterate(self._aggregate(two_point), 1000)
        if problem.drop is None:
            sides = [divmod(label - 1, 2) for label in problem.outlet]
            discharge = sum((2 * end - 1) * fluxes[axis][:, -end].sum() for axis, end in sides)
        else:
            discharge = energy / problem.drop
        return Flow(
            float(discharge),
            iterations,
            lambda: pressure,
            lambda: (
                np.column_stack([(u[:, :-1] + u[:, 1:]).ravel() for u in fluxes])
                / (2 * self._areas)
            ),
            lambda: np.column_stack(
                [side.ravel() for u in fluxes for side in (-u[:, :-1], u[:, 1:])]
            ).ravel(),
        )


@_kernel
def _factorize(r: np.ndarray, low_open: bool, high_open: bool) -> tuple[np.ndarray, np.ndarray]:
    """L and D⁻¹ of M = L D Lᵀ on every line; a cell adds r/6 · [[2, 1], [1, 2]]. Walls get 0."""
    outer, n, inner = r.shape
    lower, inverse = np.empty((outer, n, inner)), np.empty((outer, n + 1, inner))
    for o in range(outer):
        for i in range(inner):
            inverse[o, 0, i] = 3 / r[o, 0, i] if low_open else 0.0
        for j in range(n):
            for i in range(inner):
                lower[o, j, i] = r[o, j, i] / 6 * inverse[o, j, i]
                pivot = r[o, j, i] * (2 - lower[o, j, i]) / 6
                if j + 1 < n:
                    inverse[o, j + 1, i] = 1 / (pivot + r[o, j + 1, i] / 3)
                else:
                    inverse[o, n, i] = 1 / pivot if high_open else 0.0
    return lower, inverse


@_kernel
def _flow(
    lower: np.ndarray,
    inverse: np.ndarray,
    p: np.ndarray,
    low: float,
    high: float,
    u: np.ndarray,
    total: np.ndarray,
) -> float:
    """Set u = M⁻¹ (the drops of p), add each cell's outflow to `total`, and return uᵀMu."""
    outer, n, inner = p.shape
    energy = 0.0
    for o in range(outer):
        if inner == 1:  # a loop of length one would cost more than the arithmetic in it
            value = u[o, 0, 0] = low - p[o, 0, 0]
            for j in range(n):
                energy += value * value * inverse[o, j, 0]
                drop = p[o, j, 0] - (p[o, j + 1, 0] if j + 1 < n else high)
                value = u[o, j + 1, 0] = drop - lower[o, j, 0] * value
            energy += value * value * inverse[o, n, 0]
            value = u[o, n, 0] = value * inverse[o, n, 0]
            for j in range(n - 1, -1, -1):
                u[o, j, 0] = u[o, j, 0] * inverse[o, j, 0] - lower[o, j, 0] * value
                total[o, j, 0] += value - u[o, j, 0]
                value = u[o, j, 0]
            continue
        for i in range(inner):
            u[o, 0, i] = low - p[o, 0, i]
        for j in range(n - 1):
            for i in range(inner):
                u[o, j + 1, i] = p[o, j, i] - p[o, j + 1, i] - lower[o, j, i] * u[o, j, i]
        for i in range(inner):
            value = p[o, n - 1, i] - high - lower[o, n - 1, i] * u[o, n - 1, i]
            u[o, n, i] = value * inverse[o, n, i]
            energy += value * u[o, n, i]
        for back in range(n):
            j = n - 1 - back
            for i in range(inner):
                value = u[o, j, i] * inverse[o, j, i]
                energy += value * u[o, j, i]
                u[o, j, i] = value = value - lower[o, j, i] * u[o, j + 1, i]
                total[o, j, i] += u[o, j + 1, i] - value
    return energy
