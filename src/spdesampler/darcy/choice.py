"""Which solver a level gets. All of them give the same discrete solution."""

from __future__ import annotations

import math

from ..hierarchy.local import LocalLevel
from ..parallel import available_memory
from .problem import FlowSolver, Problem

SOLVERS = ("auto", "minres", "cholesky", "amg")


def build(problem: Problem, solver: str) -> FlowSolver:
    from ..solvers import petsc
    from .hybridized import HybridizedFlow
    from .lines import LineFlow

    cells = problem.cells
    if cells.comm.size > 1 and solver == "auto" and petsc.available(cells.comm):
        # Hybridization triples the unknowns of the multigrid on hexahedra, which does not pay.
        solver = (
            "minres" if cells.grid and cells.grid.dimension == 3 and not problem.rates else "amg"
        )
    if solver == "minres":
        from .saddle import SaddleFlow

        return SaddleFlow(problem)
    if solver == "cholesky":
        return HybridizedFlow(problem, "cholesky")
    if solver == "auto" and _direct_pays(cells):
        return HybridizedFlow(problem, "cholesky", share=0.4)
    if cells.grid and cells.comm.size == 1 and problem.spaces.separable:
        return LineFlow(problem)
    return HybridizedFlow(problem, "amg")


def _direct_pays(cells: LocalLevel) -> bool:
    """Whether a factorization for every sample beats multigrid."""
    n = cells.n_cells
    if cells.grid is None:
        return n <= (5e6 if cells.stack.distribution.dimension == 2 else 3e4)
    # The work per cell grows with the cross-section of the box.
    section = math.prod(sorted(cells.grid.inner_shape)[:-1])
    if cells.grid.dimension == 2:
        return section <= 400 and 2500 * n < 0.4 * available_memory()
    return section <= 64


def memory(cells: LocalLevel, solver: str, separable: bool) -> float:
    """Roughly the peak bytes on one rank."""
    if solver in ("auto", "amg") and separable and cells.grid and not _direct_pays(cells):
        return 900.0 * cells.n_cells
    finest = cells.stack[max(cells.depth, 0)] if cells.agglomerated else cells
    return (2500.0 if cells.stack.distribution.dimension == 2 else 3500.0) * finest.n_cells
