"""The cells on which a field is solved for, and on which its noise lives."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..hierarchy.local import LocalLevel
from ..mesh.box.grid import Grid


class SamplingDomain:
    """All of `cells`, embedding included, or with `domain_only` those of the domain."""

    def __init__(self, cells: LocalLevel, domain_only: bool = False) -> None:
        self.cells = cells
        self.comm = cells.comm
        self.partial = domain_only and cells.n_cells < cells.n_total
        self.total = cells.n_cells if self.partial else cells.n_total
        self.grid = Grid(cells.grid.inner_edges) if self.partial and cells.grid else cells.grid

    def _pick(self, values: np.ndarray) -> np.ndarray:
        return values[self.cells.domain] if self.partial else values

    @property
    def ids(self) -> np.ndarray:
        """This rank's numbers among the `total` cells, ascending."""
        return self.cells.positions if self.partial else self.cells.ids

    @property
    def size(self) -> int:
        return self.total if self.comm.size == 1 else len(self.ids)

    @property
    def volumes(self) -> np.ndarray:
        return self._pick(self.cells.volumes)

    def masses(self) -> np.ndarray:
        """W: the volumes as the SPDE measures them. Collective."""
        return self.volumes

    @cached_property
    def parents(self) -> np.ndarray:
        """Each cell's place in the support one depth down."""
        parents = self._pick(self.cells.parents)
        return self.cells.coarser.rows(parents) if self.partial else parents

    @cached_property
    def _restriction(self) -> csr_array:
        coarse = SamplingDomain(self.cells.coarser, self.partial).volumes
        weights = np.sqrt(self.volumes / coarse[self.parents])
        data = weights, self.parents, np.arange(self.size + 1)
        return csr_array(data, shape=(self.size, len(coarse))).T.tocsr()

    def coarsen(self, noise: np.ndarray) -> np.ndarray:
        """W_c^(−1/2) Pᵀ W^(1/2) ξ for each row ξ: the same white noise, one depth down."""
        return np.array([self._restriction @ row for row in noise])
