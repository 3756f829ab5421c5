"""Flow on one level: its solver, and the cells that it runs on."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..parallel import SOLVING, one_blas_thread
from ..parallel.exchange import sum_into
from ..solvers.fallback import Fallback
from . import choice
from .problem import Flow, Fluxes, Guess, Problem, fills_lanes

if TYPE_CHECKING:
    from .background import Background

_IN_CACHE = 2**16
"""Values of a batch that are worked on together."""


class LevelFlow:
    """A level's solver, and the sturdier one that takes over a solve that fails.

    The solver's cells are the level's without those that nothing flows through. On agglomerated
    levels, barriers may also cut a cell into several.
    """

    def __init__(self, problem: Problem, solver: str, background: Background | None = None) -> None:
        self.problem = problem
        self.solver = choice.build(problem, solver, background)
        self._solvers = Fallback(self.solver, lambda: choice.build(problem, "cholesky"))
        cells, spaces = problem.cells, problem.spaces
        self._rows: np.ndarray | None = None
        if not spaces.whole:
            self._volumes = cells.volumes[cells.domain]
            self._rows = cells.rows(spaces.owners(cells))
            self._wet = self._volumes[self._rows]
            if cells.agglomerated:
                self._wet = spaces.collect(cells, np.ones(cells.stack[0].n_total))

    def to_solver(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the level's cells, to one for each of the solver's."""
        return values if self._rows is None else values[self._rows]

    def mean_where_wet(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `to_solver`, with NaN in cells that nothing flows through."""
        if self._rows is None:
            return values
        total, wet = (
            sum_into(self._rows, v, len(self._volumes)) for v in (values * self._wet, self._wet)
        )
        return total / np.where(wet > 0, wet, np.nan)

    def mean(self, vectors: np.ndarray) -> np.ndarray:
        """The reverse of `to_solver`, for vectors that are 0 wherever nothing flows."""
        if self._rows is None:
            return vectors
        shares = self._wet / self._volumes[self._rows]
        return sum_into(self._rows, vectors * shares[:, None], len(self._volumes))

    @cached_property
    def _shared_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the part's entries the solver has, and which of the solver's those are."""
        cells, spaces = self.problem.cells, self.problem.spaces
        ours = np.repeat(spaces.covered(cells), np.diff(cells.part.faces.offsets))
        if not self.problem.wells:
            return ours, np.ones(ours.sum(), bool)
        space = self.problem.space
        return ours, ~np.isin(space.labels, self.problem.wells)[space.index]

    def entry_fluxes(self, flow: Flow) -> np.ndarray:
        """On cells of a mesh, the flux out through each entry of their part."""
        ours, faces = self._shared_entries
        outward = np.zeros(len(ours))
        outward[ours] = flow.outward()[faces]
        return outward

    def fluxes(self, thetas: np.ndarray, tolerance: float) -> Fluxes:
        """For fields of shape (samples, cells of the level), at least one of them."""
        cells, count = self.problem.cells.n_cells, len(thetas)
        cuts = {*range(0, count, 8 * max(1, _IN_CACHE // (8 * cells))), count}
        if not fills_lanes(cells, count % 8):
            cuts.add(count - count % 8)
        many, parts = getattr(self.solver, "fluxes", lambda _: None), []
        for start, stop in pairwise(sorted(cuts)):
            factors = np.exp(self.to_solver(thetas[start:stop].T), order="C")
            with SOLVING, one_blas_thread():
                fluxes = many(factors)
            if fluxes is None:
                flows = (self.solve(k.copy(), tolerance, lambda: None) for k in factors.T)
                rows = [(f.discharge, f.well_rates, f.well_pressures) for f in flows]
                fluxes = Fluxes(*map(np.array, zip(*rows, strict=True)))
            parts.append(fluxes)
        return Fluxes(*map(np.concatenate, zip(*parts, strict=True)))

    def solve(self, factor: np.ndarray, tolerance: float, start: Guess) -> Flow:
        with SOLVING, one_blas_thread():
            return self._solvers.run(lambda solver: solver.solve(factor, tolerance, start))
