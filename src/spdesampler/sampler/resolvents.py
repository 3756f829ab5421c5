"""Solving (shift + L) θ = r on any level. Fields are the columns of (cells, samples) arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..fem.hybrid import Hybrid, assemble, face_lattice
from ..fem.space import FluxSpace
from ..solvers import petsc
from ..solvers.definite import DefiniteSystem
from ..solvers.distributed import Assembly, Unknowns
from ..solvers.hypre import AuxiliarySpace
from .domain import SamplingDomain


@dataclass(frozen=True)
class Solved:
    theta: np.ndarray
    iterations: int
    flux: np.ndarray | None = None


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
        hybrid = Hybrid(space, shift)
        matrix, _ = assemble(space, hybrid.blocks, np.ones(space.n_unknowns, bool))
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
        space: FluxSpace,
        shift: float,
        prolongation: Callable[[], csr_array],
    ) -> None:
        comm, part = support.comm, support.cells.part
        petsc.require_indices(
            comm, (support.cells.stack.distribution.dimension + 1) * support.total
        )
        self._shift, self._volumes, self._prolong = shift, space.volumes[:, None], prolongation
        self._free = ~(space.closed if support.partial else space.walls)
        self._fluxes = fluxes = Unknowns(comm, space.keys)
        divergence = space.divergence()
        weighted = diags_array(1 / (shift * space.volumes)) @ divergence
        matrix = space.mass_matrix() + divergence.T.tocsr() @ weighted
        free = diags_array(self._free.astype(float))
        matrix = free @ matrix @ free + diags_array(matrix.diagonal() * ~self._free)
        self._divergence = divergence @ free
        rows = Assembly(matrix.tocsr(), fluxes, fluxes).matrix
        del matrix, weighted, divergence

        incidence = part.incidence()
        maps = [(incidence.gradient, incidence.vertex_keys)]
        if incidence.curl is not None and incidence.edge_keys is not None:
            maps.insert(0, (incidence.curl, incidence.edge_keys))
        kept = np.zeros(len(part.faces.keys), bool)
        covered = support.cells.inside | (not support.partial)
        kept[part.faces.index[np.repeat(covered, np.diff(part.faces.offsets))]] = True
        owned: list[csr_array] = []
        target = fluxes
        for local, keys in maps:
            local = local[kept]
            kept = np.bincount(local.indices, minlength=len(keys)) > 0
            source = Unknowns(comm, keys[kept])
            owned.insert(0, source.with_global_columns(local[target.mine][:, kept]))
            target = source
        # Far from the origin, hypre's differences of coordinates would lose their digits.
        points = incidence.coordinates[kept][target.mine]
        origin = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        self._solver = AuxiliarySpace(comm, rows, points - origin, *owned)
        self.name = self._solver.name

    @cached_property
    def _prolongation(self) -> csr_array:
        return self._prolong()

    def solve(self, right: np.ndarray, tolerance: float, coarse: Solved | None) -> Solved:
        start = None
        if coarse is not None and coarse.flux is not None:
            start = self._fluxes.pick((self._prolongation @ coarse.flux) * self._free[:, None])
        load = self._fluxes.sum(self._divergence.T @ right) / -self._shift
        owned, iterations = self._solver.solve(load, tolerance, start)
        flux = self._fluxes.spread(owned)
        theta = (right + self._divergence @ flux / self._volumes) / self._shift
        return Solved(theta, iterations, flux)
