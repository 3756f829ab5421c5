"""The plan of a hierarchy, which every rank knows: what each depth is and who owns its cells.

A plan is as large as the user's mesh at most, and does not depend on the number of ranks.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..fingerprint import fingerprint
from ..mesh.box.grid import Grid
from ..mesh.box.submesh import GridSubmesh
from ..mesh.submesh import Submesh
from ..parallel import Comm
from . import partition
from .lattice import Lattice
from .local import Agglomerates, LocalLevel, LocalLevels

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ..mesh import Mesh


class Distribution(ABC):
    """Depths from `lowest` upwards, without end."""

    lowest: int
    base: int | None = None
    """With the levels of `coarsened("auto")`, the depth that all beneath it are derived from."""
    automatic = False
    """Whether `coarsened("auto")` made this plan, even if it found no level to add."""

    def __init__(self, base: Grid | None, dimension: int) -> None:
        self.dimension = dimension
        self._grids = {} if base is None else {0: base}
        self._stacks: list[LocalLevels] = []

    def stack(self, comm: Comm) -> LocalLevels:
        """The cells on `comm`. All single-rank communicators share one stack."""
        for stack in self._stacks:
            if stack.comm is comm or (stack.comm and stack.comm.size == comm.size == 1):
                return stack
        self._stacks.append(LocalLevels(self, comm))
        return self._stacks[-1]

    def __getstate__(self) -> dict[str, object]:
        """The plan alone, without what ranks have built from it."""
        return self.__dict__ | {"_stacks": []}

    def cells(self, stack: LocalLevels, depth: int) -> LocalLevel:
        return LocalLevel(stack, depth)

    def is_derived(self, depth: int) -> bool:
        """Whether fields and flows at this depth are reduced from those at `base`."""
        return self.base is not None and depth < self.base

    @abstractmethod
    def lattice(self, depth: int) -> Lattice:
        """The boxes of a depth that is derived."""

    def grid(self, depth: int) -> Grid | None:
        """The grid at this depth, if the cells form one."""
        if depth > 0 and depth not in self._grids and (coarser := self.grid(depth - 1)):
            self._grids[depth] = self._refine(coarser, depth)
        return self._grids.get(depth)

    def _refine(self, coarser: Grid, depth: int) -> Grid:
        return coarser.refined()

    @abstractmethod
    def counts(self, depth: int) -> tuple[int, int]:
        """The number of all cells, and of those in the domain."""

    @abstractmethod
    def part(self, stack: LocalLevels, depth: int) -> Submesh: ...

    @abstractmethod
    def inside(self, depth: int) -> np.ndarray:
        """For a depth of 0 or less, which of all ranks' cells are in the domain."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the depths below 0."""


class GridDistribution(Distribution):
    """Nested grids, of which each rank owns a box. `grids` are the depths 0, −1, …"""

    def __init__(
        self, grids: Sequence[Grid], balanced_at: int = 0, base: int | None = None
    ) -> None:
        super().__init__(grids[0], grids[0].dimension)
        self.grids, self.base = tuple(grids), base
        self._grids.update({-k: grid for k, grid in enumerate(grids)})
        self.lowest = 1 - len(grids)
        self._balanced_at = balanced_at

    def grid(self, depth: int) -> Grid:
        grid = super().grid(depth)
        assert grid is not None
        return grid

    def counts(self, depth: int) -> tuple[int, int]:
        return self.grid(depth).n_total, self.grid(depth).n_cells

    def part(self, stack: LocalLevels, depth: int) -> GridSubmesh:
        grid, comm = self.grid(depth), stack.comm
        box = partition.block_of_rank(
            self.grids[-1], self.grid(self._balanced_at), comm.rank, comm.size
        )
        block = [
            (int(np.searchsorted(edges, low)), int(np.searchsorted(edges, high)))
            for edges, (low, high) in zip(grid.edges, box, strict=True)
        ]
        coarser = stack[depth - 1].part if depth > self.lowest else None
        assert coarser is None or isinstance(coarser, GridSubmesh)
        return GridSubmesh(grid, block, coarser=coarser, root=self.grids[0])

    def inside(self, depth: int) -> np.ndarray:
        return self.grid(depth).part().inside

    def fingerprint(self) -> str:
        derived = [] if self.base is None else [f"derived from {self.base}"]
        return fingerprint([grid.fingerprint for grid in self.grids[1:]] + derived)

    def lattice(self, depth: int) -> Lattice:
        return Lattice.of(self.grid(depth))


class MeshDistribution(Distribution):
    """Any mesh, cut by METIS. `agglomerates[k]` maps the cells of depth −k to those beneath."""

    def __init__(
        self, mesh: Mesh, agglomerates: Sequence[np.ndarray] = (), lattices: Sequence[Lattice] = ()
    ) -> None:
        super().__init__(mesh.grid, mesh.dimension)
        self.mesh = mesh
        self.agglomerates = tuple(agglomerates)
        self._lattices, self.base = tuple(lattices), 0 if lattices else None
        self.lowest = -len(self.agglomerates)
        self._owners: dict[int, np.ndarray] = {}

    def cells(self, stack: LocalLevels, depth: int) -> LocalLevel:
        return Agglomerates(stack, depth, self) if depth < 0 else LocalLevel(stack, depth)

    def counts(self, depth: int) -> tuple[int, int]:
        if depth < 0:
            inside = self.inside(depth)
            return len(inside), int(inside.sum())
        children = 2 ** (self.mesh.cell_dimension * depth)
        return self.mesh.n_total * children, self.mesh.n_cells * children

    def part(self, stack: LocalLevels, depth: int) -> Submesh:
        if depth > 0:
            return stack[depth - 1].part.refine()
        return self.mesh.part(self.owned(stack.comm, 0) if stack.comm.size > 1 else None)

    def inside(self, depth: int) -> np.ndarray:
        if depth == 0:
            return self.mesh.inside
        return np.bincount(self.agglomerates[-depth - 1], self.inside(depth + 1)) > 0

    def fingerprint(self) -> str:
        return fingerprint(self.agglomerates, *["derived"] * bool(self._lattices))

    def lattice(self, depth: int) -> Lattice:
        return self._lattices[-depth - 1]

    def coarsest_graph(self, across_faults: bool = True) -> csr_array:
        graph = self.mesh.graph(across_faults)
        for part in self.agglomerates:
            graph = partition.quotient(graph, part)
        return graph

    def owned(self, comm: Comm, depth: int) -> np.ndarray:
        """For a depth of 0 or less, the numbers of this rank's cells."""
        if comm.size == 1:
            return np.arange(self.counts(depth)[0])
        if comm.size not in self._owners:
            weights: np.ndarray = np.ones(self.mesh.n_total)
            for part in self.agglomerates:
                weights = np.bincount(part, weights)
            self._owners[comm.size] = partition.metis(self.coarsest_graph(), comm.size, weights)
        mine = self._owners[comm.size] == comm.rank
        for part in self.agglomerates[-depth:][::-1]:
            mine = mine[part]
        return np.flatnonzero(mine)
