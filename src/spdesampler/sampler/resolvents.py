"""Solving (shift + L) θ = r on any level. Fields are the columns of (cells, samples) arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..fem.family import FluxSpaceFamily
from ..fem.hybrid import Hybrid, assemble, face_lattice
from ..fem.space import FluxSpace
from ..solvers import petsc
from ..solvers.definite import DefiniteSystem
from ..solvers.distributed import Assembly, Unknowns
from ..solvers.hypre import AuxiliarySpace
from ..solvers.sequence import AuxiliarySpaces
from .domain import SamplingDomain


@dataclass(frozen=True)
class Solved:
    theta: np.ndarray
    iterations: int
    flux: np.ndarray | None = None


def face_matrix(
    space: FluxSpace, shift: float, every_entry: bool = False
) -> tuple[Hybrid, csr_array]:
    """The system on the faces. With `every_entry`, its pattern keeps those that vanish."""
    hybrid = Hybrid(space, shift)
    if space.leaks is not None:
        hybrid.blocks[space.diagonal_places()] += space.leaks
    if every_entry:
        hybrid.blocks[hybrid.blocks == 0] = 1e-300
    return hybrid, assemble(space, hybrid.blocks, np.ones(space.n_unknowns, bool))[0]


class HybridResolvent:
    """By hybridization. The matrix is factored, or given its multigrid, once for all samples."""

    def __init__(
        self,
        support: SamplingDomain,
        space: FluxSpace,
        shift: float,
        method: str,
        share: float,
        like: HybridResolvent | None,
    ) -> None:
        hybrid, matrix = face_matrix(space, shift)
        self.system: DefiniteSystem = DefiniteSystem(
            support.comm,
            matrix,
            space.keys,
            method,
            smooth=space.flux > 0,
            lattice=face_lattice(support.cells, space),
            share=share,
            like=None if like is None else like.system,
        )
        self.system.update(matrix.data)
        self.name = f"hybridized, {self.system.name}"
        self._average = hybrid.average
        self._load = (hybrid.average.T @ diags_array(space.volumes)).tocsr()
        self._local = (space.volumes / hybrid.pivots)[:, None]

    def solve(self, right: np.ndarray, tolerance: float, coarse: Solved | None) -> Solved:
        # Pressures on faces have no use for a coarse flux; the noise is all in the fine scales.
        faces, iterations = self.system.solve(self._load @ right, tolerance)
        theta = self._average @ faces
        theta += self._local * right
        return Solved(theta, iterations)


class FluxResolvent:
    """As in the paper: CG with ADS (AMS in 2D) on the flux alone. With s = `shift`,

        (M + Bᵀ W⁻¹ B / s) u = −Bᵀ r / s,   θ = (r + W⁻¹ B u) / s.

    The unknowns on walls stay in the matrix, uncoupled, since hypre wants the whole complex.
    """

    def __init__(
        self,
        support: SamplingDomain,
        spaces: FluxSpaceFamily,
        shift: float,
        fluxes: Unknowns,
        auxiliary: AuxiliarySpaces,
    ) -> None:
        space = spaces.at(support.cells)
        self._shift, self._volumes = shift, space.volumes[:, None]
        self._spaces, self._cells, self._fluxes = spaces, support.cells, fluxes
        self._free = ~(space.closed if support.partial else space.walls)
        divergence = space.divergence()
        weighted = diags_array(1 / (shift * space.volumes)) @ divergence
        matrix = space.mass_matrix() + divergence.T.tocsr() @ weighted
        free = diags_array(self._free.astype(float))
        matrix = free @ matrix @ free + diags_array(matrix.diagonal() * ~self._free)
        self._divergence = divergence @ free
        rows = Assembly(matrix.tocsr(), fluxes, fluxes).matrix
        del matrix, weighted, divergence

        self._solver = AuxiliarySpace(support.comm, rows, auxiliary)
        self.name = self._solver.name

    @classmethod
    def for_shifts(
        cls, support: SamplingDomain, spaces: FluxSpaceFamily, shifts: list[float]
    ) -> list[FluxResolvent]:
        """One for each shift. The edge and vertex spaces are built here, once. Collective."""
        from ..fem.derham import auxiliary_spaces

        comm, cells = support.comm, support.cells
        petsc.require_indices(comm, (cells.stack.distribution.dimension + 1) * support.total)
        fluxes = Unknowns(comm, spaces.at(cells).keys)
        auxiliary = auxiliary_spaces(spaces, cells, fluxes)
        return [cls(support, spaces, shift, fluxes, auxiliary) for shift in shifts]

    @cached_property
    def _prolongation(self) -> csr_array:
        return self._spaces.prolongation(self._cells)

    def solve(self, right: np.ndarray, tolerance: float, coarse: Solved | None) -> Solved:
        start = None
        if coarse is not None and coarse.flux is not None:
            start = self._fluxes.pick((self._prolongation @ coarse.flux) * self._free[:, None])
        load = self._fluxes.sum(self._divergence.T @ right) / -self._shift
        owned, iterations = self._solver.solve(load, tolerance, start)
        flux = self._fluxes.spread(owned)
        theta = (right + self._divergence @ flux / self._volumes) / self._shift
        return Solved(theta, iterations, flux)
