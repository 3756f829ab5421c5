"""What a sampler has built for one level."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from ..hierarchy import Level
from ..parallel import SOLVING
from .among import grid_covariances
from .domain import SamplingDomain
from .embedding import Embedding, Mapping, Projection
from .equation import FieldSolver
from .transform import Transform


class State:
    """A level's sampling domain and solver, and the way from there to the level.

    All methods are collective.
    """

    def __init__(
        self, level: Level, embedding: Embedding, support: SamplingDomain, solver: FieldSolver
    ) -> None:
        self.support, self.solver = support, solver
        self._level, self._embedding = level, embedding

    @cached_property
    def projection(self) -> Mapping:
        return self._embedding.projection(self._level, self.support)

    def fields(self, noise: np.ndarray, start: object = None) -> tuple[np.ndarray, object]:
        """The level's fields, and a `start` for the same samples on the next finer level."""
        return self._solved(self.solver, noise, start)

    def _solved(
        self, solver: FieldSolver, noise: np.ndarray, start: object = None
    ) -> tuple[np.ndarray, object]:
        support, crops = self.support, self._embedding.crops(self._level)
        if crops and support.comm.size == 1 and isinstance(solver, Transform):
            return solver.solve_inner(noise), None
        with SOLVING:
            fields, start = solver.solve(noise, start)
        if not crops:
            return self.projection(fields), start
        return fields if support.partial else fields[:, support.cells.domain], start

    @cached_property
    def _root(self) -> np.ndarray:
        return np.sqrt(self.support.masses())

    @cached_property
    def _squared(self) -> Transform:
        once = self._embedding.equation
        return Transform(self.support, replace(once, power=2 * once.power, scale=once.scale**2))

    def _loads(self, rows: np.ndarray) -> np.ndarray:
        """W^(−1/2) times the transposed projection of rows. Those of kriging are mostly zero."""
        used, alone = np.flatnonzero(rows.any(axis=0)), self.support.comm.size == 1
        if (
            not alone
            or 8 * len(used) > rows.shape[1]
            or not isinstance(self.projection, Projection)
        ):
            return np.divide(self.projection.transpose(rows), self._root, order="C")
        weights = self.projection.weights(used)
        weights.data = weights.data / self._root[weights.indices]
        return np.ascontiguousarray((weights.T @ rows[:, used].T).T)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        """For each row w, the noise's weights in w·θ. Their squares sum to its variance."""
        # The solver is F = W^(−1/2) S with S symmetric, so Fᵀ = W^(1/2) F W^(−1/2).
        loads = self._loads(rows)
        with SOLVING:
            return np.asarray(self.solver.solve(loads)[0] * self._root)

    def times_covariance(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.solver, Transform):
            return self._solved(self._squared, self._loads(rows))[0]
        return self.fields(self.adjoint(rows))[0]

    def among(self, rows: np.ndarray) -> np.ndarray | None:
        """The covariances of the cells that `Level.locate` gave, if a grid makes them cheap."""
        grid, comm = self.support.grid, self.support.comm
        if grid is None or not isinstance(self.solver, Transform):
            return None
        assert isinstance(self.projection, Projection)
        mine = np.flatnonzero(rows >= 0)
        places, weights = zip(
            *comm.allgather((mine, self.projection.weights(rows[mine]))), strict=True
        )
        ordered = csr_array(vstack(weights))[np.argsort(np.concatenate(places))]
        return grid_covariances(grid, self._embedding.equation, ordered, comm)
