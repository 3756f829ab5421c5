"""Which solver a level gets. All of them give the same discrete solution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..hierarchy.local import LocalLevel
from ..parallel import available_memory
from .problem import FlowSolver, Problem

if TYPE_CHECKING:
    from ..mesh import Mesh
    from .background import Background

SOLVERS = ("auto", "minres", "cholesky", "amg")


def build(problem: Problem, solver: str, background: Background | None = None) -> FlowSolver:
    """With a `background`, the level is one of `coarsened("auto")`, which has only one solver."""
    from ..solvers import petsc
    from .hybridized import HybridizedFlow
    from .lines import LineFlow

    cells = problem.cells
    if background is not None:
        from .reduced import ReducedFlow

        return ReducedFlow(problem, background, lambda: build(problem, "auto"))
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


def background(problem: Problem, solver: FlowSolver, mesh: Mesh, rough: bool) -> Background:
    """The flow at θ = 0, by the level's own `solver` if it has one that will do. Collective."""
    from ..solvers.fallback import Fallback
    from .background import Background
    from .hybridized import HybridizedFlow

    cells = problem.cells
    if not isinstance(solver, HybridizedFlow):
        direct = cells.comm.size == 1 and _direct_pays(cells)
        solver = HybridizedFlow(problem, "cholesky" if direct else "amg", share=0.4)
    solvers = Fallback(solver, lambda: HybridizedFlow(problem, "cholesky"))
    return solvers.run(lambda each: Background(problem, each, mesh, rough))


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
    if cells.derived:
        return 3500.0 * cells.stack[cells.stack.distribution.base or 0].n_cells
    if solver in ("auto", "amg") and separable and cells.grid and not _direct_pays(cells):
        return 900.0 * cells.n_cells
    finest = cells.stack[max(cells.depth, 0)] if cells.agglomerated else cells
    return (2500.0 if cells.stack.distribution.dimension == 2 else 3500.0) * finest.n_cells
