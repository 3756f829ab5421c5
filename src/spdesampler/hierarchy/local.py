"""One rank's cells at one depth, embedding included.

Depth 0 is the user's mesh; positive depths refine it and negative ones coarsen it. A cell of the
coarsest depth lives on one rank with all its descendants, so moving between depths needs no
communication. Everything is computed when it is first asked for.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..mesh.box.grid import Grid
from ..mesh.box.submesh import GridSubmesh
from ..mesh.submesh import Submesh
from ..parallel import Comm, require_memory
from ..parallel.exchange import sum_into

if TYPE_CHECKING:
    from .distribution import Distribution, MeshDistribution


class LocalLevels:
    """The cells of a distribution at every depth, on one communicator."""

    def __init__(self, distribution: Distribution, comm: Comm) -> None:
        self.distribution = distribution
        self.comm = comm
        self._cells: dict[int, LocalLevel] = {}

    def __getitem__(self, depth: int) -> LocalLevel:
        if depth not in self._cells:
            self._cells[depth] = self.distribution.cells(self, depth)
        return self._cells[depth]


class LocalLevel:
    """Cells that are those of a mesh: the user's, a refinement of it, or a coarser grid."""

    agglomerated = False

    def __init__(self, stack: LocalLevels, depth: int) -> None:
        self.stack = stack
        self.comm = stack.comm
        self.depth = depth
        self.n_total, self.n_cells = stack.distribution.counts(depth)

    @property
    def coarser(self) -> LocalLevel:
        return self.stack[self.depth - 1]

    @property
    def finer(self) -> LocalLevel:
        return self.stack[self.depth + 1]

    @property
    def derived(self) -> bool:
        """Whether this is a level of `coarsened("auto")`, with reduced fields and flows."""
        return self.stack.distribution.is_derived(self.depth)

    @property
    def grid(self) -> Grid | None:
        """The whole grid, if the cells form one."""
        return self.stack.distribution.grid(self.depth)

    @cached_property
    def part(self) -> Submesh:
        if self.grid is None:
            require_memory(400.0 * self.n_total / self.comm.size, f"{self.n_total:,} cells")
        return self.stack.distribution.part(self.stack, self.depth)

    @property
    def size(self) -> int:
        return self.part.size

    @property
    def ids(self) -> np.ndarray:
        return self.part.ids

    @property
    def inside(self) -> np.ndarray:
        return self.part.inside

    @property
    def volumes(self) -> np.ndarray:
        return self.part.volumes

    @property
    def centers(self) -> np.ndarray:
        return self.part.centers

    @cached_property
    def parents(self) -> np.ndarray:
        """Each cell's place among this rank's cells one depth down."""
        if isinstance(self.coarser, Agglomerates):
            return np.searchsorted(self.coarser.ids, self.coarser.of_finer[self.ids])
        return self.part.parents

    @cached_property
    def domain(self) -> np.ndarray | slice:
        """Picks the cells of the domain."""
        return slice(None) if self.n_cells == self.n_total else np.flatnonzero(self.inside)

    def rows(self, places: np.ndarray) -> np.ndarray:
        """From places among this rank's cells to rows among those of the domain."""
        return places if isinstance(self.domain, slice) else np.searchsorted(self.domain, places)

    @cached_property
    def positions(self) -> np.ndarray:
        """For the cells of the domain, their numbers among all ranks' cells of the domain."""
        if self.n_cells == self.n_total:
            return self.ids
        if not self.agglomerated and isinstance(self.part, GridSubmesh):
            return self.part.positions
        inside = self.stack.distribution.inside(min(self.depth, 0))
        children = self.n_total // len(inside)
        root, child = np.divmod(self.ids[self.domain], children)
        return (np.cumsum(inside) - 1)[root] * children + child

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """Average over the cells one depth down; cells run along the first axis."""
        total = sum_into(self.parents, (values.T * self.volumes).T, self.coarser.size)
        return (total.T / self.coarser.volumes).T


class Agglomerates(LocalLevel):
    """Cells that are unions of the cells one depth up."""

    agglomerated = True

    def __init__(self, stack: LocalLevels, depth: int, distribution: MeshDistribution) -> None:
        super().__init__(stack, depth)
        self._distribution = distribution
        self.of_finer = distribution.agglomerates[-depth - 1]
        """For all ranks' cells one depth up, the number of their agglomerate."""

    @cached_property
    def _ids(self) -> np.ndarray:
        return self._distribution.owned(self.comm, self.depth)

    @cached_property
    def _volumes(self) -> np.ndarray:
        return sum_into(self.finer.parents, self.finer.volumes, self.size)

    @property
    def size(self) -> int:
        return len(self._ids)

    @property
    def ids(self) -> np.ndarray:
        return self._ids

    @property
    def inside(self) -> np.ndarray:
        return self._distribution.inside(self.depth)[self._ids]

    @property
    def volumes(self) -> np.ndarray:
        return self._volumes

    @property
    def centers(self) -> np.ndarray:
        return self.finer.restrict(self.finer.centers)
