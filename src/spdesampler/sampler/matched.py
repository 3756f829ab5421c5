"""The coarse noise of a refined pair, in a hierarchy of `coarsened("auto")`.

Summing the fine noise over each coarse cell forgets on which side of the domain's boundary, or of
any other feature, it lay. Any map with orthonormal rows gives white noise too, and so leaves the
coarse level's distribution exactly as it is. Along each axis, we take the one that brings the two
fields closest within the domain (an orthogonal Procrustes problem). A smooth quantity's difference
then has about a tenth of the variance. The constants here are part of the random model.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..hierarchy.local import LocalLevel
from ..mesh.box.grid import Grid
from ..parallel import one_blas_thread
from .axes import axes_of
from .domain import SamplingDomain
from .equation import Equation
from .modes import from_block

_LONGEST, _LARGEST = 1536, 2**22
"""Cells along an axis, and in all, beyond which the noise is summed: the maps are dense, and each
rank that shares a sample holds all of the coarse noise for a moment."""

_SUMS = 1e-4
"""The weight of the plain sums. They decide where the fields do not, so that the map is unique."""


class MatchedDomain(SamplingDomain):
    """A padded box above the mesh's, on which `equation` is solved."""

    def __init__(self, cells: LocalLevel, equation: Equation) -> None:
        super().__init__(cells)
        self._equation = equation

    @cached_property
    def _maps(self) -> list[np.ndarray]:
        fine, coarse = self.grid, self.cells.coarser.grid
        assert fine is not None and coarse is not None
        with one_blas_thread():
            return [_closest(fine, coarse, a, self._equation) for a in range(fine.dimension)]

    def coarsen(self, noise: np.ndarray) -> np.ndarray:
        assert self.grid is not None
        if max(self.grid.shape) > _LONGEST or self.total > _LARGEST:
            return super().coarsen(noise)
        coarse = from_block(self._maps, self, noise)
        return coarse if self.comm.size == 1 else coarse[:, self.cells.coarser.ids]


def _closest(fine: Grid, coarse: Grid, axis: int, equation: Equation) -> np.ndarray:
    """(coarse cells, fine cells), with orthonormal rows."""
    edges, wider = fine.edges[axis], coarse.edges[axis]
    parents = np.searchsorted(wider, (edges[:-1] + edges[1:]) / 2) - 1
    sums = np.zeros((len(wider) - 1, len(parents)))
    sums[parents, np.arange(len(parents))] = np.sqrt(np.diff(edges) / np.diff(wider)[parents])
    inner = slice(*coarse.inner[axis])
    ours = _smoothed(np.eye(len(sums))[inner], coarse, axis, equation)
    theirs = _smoothed(sums[inner], fine, axis, equation)
    left, _, right = np.linalg.svd(ours.T @ theirs + _SUMS * sums, full_matrices=False)
    return np.asarray(left @ right)


def _smoothed(rows: np.ndarray, grid: Grid, axis: int, equation: Equation) -> np.ndarray:
    """`rows` times the equation's filter along one axis."""
    transform = axes_of(grid)[axis]
    vectors = transform.forward(np.eye(grid.shape[axis]), 1)
    factors = (1 + equation.lengths[axis] ** 2 * transform.values) ** -equation.power
    # The transform is orthogonal up to a factor.
    return np.asarray((rows @ vectors * factors) @ vectors.T / (vectors[0] @ vectors[0]))
