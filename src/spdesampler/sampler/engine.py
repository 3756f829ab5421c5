"""The solvers of an embedding: which one each level gets, and those that have been built."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import InputError
from ..fem.family import FluxSpaceFamily
from ..hierarchy import Level
from ..hierarchy.local import LocalLevel
from ..mesh import Mesh
from ..mesh.contacts.submesh import ContactSubmesh
from ..parallel import SOLVING, require_memory
from .domain import SamplingDomain
from .embedding import Embedding, OwnCells
from .equation import FieldSolver
from .guard import SMALL
from .modes import ModalDomain, ModalFilter
from .shaped import Shaped
from .state import State
from .transform import Transform, cropped_memory

SOLVERS = ("auto", "ads", "cholesky", "amg")


class Engine:
    """`solver` is one of `SOLVERS`."""

    def __init__(self, mesh: Mesh, embedding: Embedding, solver: str, tolerance: float) -> None:
        if solver == "ads" and isinstance(embedding, Shaped) and embedding.walled:
            raise InputError(
                "solver='ads' does not work with barriers, on a surface, or with lengths that vary "
                "on the mesh's own cells. Leave the solver at 'auto', which gives the same fields."
            )
        self.embedding = embedding
        self._mesh, self._solver, self._tolerance = mesh, solver, tolerance
        self._states: dict[LocalLevel, State] = {}

    def __reduce__(self) -> tuple[object, ...]:
        """The definition, without what has been built from it."""
        return type(self), (self._mesh, self.embedding, self._solver, self._tolerance)

    @cached_property
    def _spaces(self) -> FluxSpaceFamily:
        embedding, mesh = self.embedding, self._mesh
        if isinstance(embedding, Shaped):
            return embedding.spaces
        partial = isinstance(embedding, OwnCells) and embedding.domain_only and mesh.has_embedding
        return FluxSpaceFamily(embedding.equation.resistance, mesh.inside if partial else None)

    def state(self, level: Level) -> State:
        """Collective."""
        with SOLVING:
            if level.local not in self._states:
                support, above = self.embedding.support(level), level.hierarchy.mesh_level
                if level.depth < 0 and isinstance(self.embedding, Shaped) and self.embedding.walled:
                    solver = self.state(above).solver
                else:
                    solver = self._build(level, support)
                self._states[level.local] = State(level, self.embedding, support, solver)
            return self._states[level.local]

    def memory(self, level: Level) -> float:
        support, equation = self.embedding.support(level), self.embedding.equation
        if self._method(support) in ("transform", "modes"):
            if self.embedding.crops(level):
                return cropped_memory(support)
            return 60.0 * support.total + 1000.0 * max(level.n_cells, self._mesh.n_cells)
        solves = 1 if equation.power.is_integer() else 6
        return (2000.0 if self._mesh.cell_dimension == 2 else 4000.0) * solves * support.total

    def measuring_solver(self, level: Level) -> FieldSolver:
        """The level's solver, or a factorization where that makes a few dozen solves cheaper."""
        support = self.embedding.support(level)
        if support.total > SMALL or (level.index == 0 and self._method(support) == "cholesky"):
            return self.state(level).solver
        from .shifted import Shifted

        return Shifted(support, self.embedding.equation, self._spaces, "cholesky", self._tolerance)

    def _method(self, support: SamplingDomain) -> str:
        """The one place that picks a level's solver."""
        if isinstance(support, ModalDomain):
            return "modes"
        if self._solver == "ads":
            # A mesh with faults or hanging nodes has no edges to build coarse ones from.
            cells = support.cells
            faulted = cells.agglomerated and isinstance(cells.stack[0].part, ContactSubmesh)
            return "boomeramg" if faulted else "ads"
        if self._solver != "auto":
            return self._solver
        if support.grid is not None and self.embedding.equation.aligned:
            return "transform"
        largest = 5e6 if self._mesh.cell_dimension == 2 else 4e5
        if support.comm.size > 1:
            return "shared"
        return "cholesky" if support.total <= largest else "amg"

    def _build(self, level: Level, support: SamplingDomain) -> FieldSolver:
        require_memory(self.memory(level) / level.comm.size, f"A field on {support.total:,} cells")
        equation, method = self.embedding.equation, self._method(support)
        if isinstance(support, ModalDomain):
            return ModalFilter(support)
        if method == "transform":
            return Transform(support, equation)
        from ..solvers import petsc
        from .shifted import Shifted

        if method == "shared":
            method = "boomeramg" if petsc.available(level.comm) else "cholesky"
        share = 0.4 if self._solver == "auto" else np.inf
        return Shifted(support, equation, self._spaces, method, self._tolerance, share)
