"""The embedding of a field with lengths that vary, with barriers, or on a surface.

It takes the cells of an ordinary embedding, gives them the spaces of a metric, and scales the
solution to the variance that was asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..covariance import Matern
from ..hierarchy import Level
from ..hierarchy.local import LocalLevel
from .domain import SamplingDomain
from .embedding import Mapping, OwnCells, Surrounding
from .equation import Equation
from .medium import Medium
from .metric import MetricSpaces


class _Domain(SamplingDomain):
    """With `last`, all levels beneath are sampled on these cells too."""

    def __init__(
        self, cells: LocalLevel, domain_only: bool, last: bool, masses: Callable[[], np.ndarray]
    ) -> None:
        super().__init__(cells, domain_only)
        self._last, self._masses = last, masses

    def masses(self) -> np.ndarray:
        return self._masses()

    def coarsen(self, noise: np.ndarray) -> np.ndarray:
        return noise.copy() if self._last else super().coarsen(noise)


class _Scaled:
    """A factor for each cell of the sampling domain, then `inner`, then `averages` if any."""

    def __init__(self, factors: np.ndarray, inner: Mapping, averages: csr_array | None) -> None:
        self._factors, self._inner, self._averages = factors, inner, averages

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        fields = self._inner(fields * self._factors)
        return fields if self._averages is None else (self._averages @ fields.T).T

    def transpose(self, fields: np.ndarray) -> np.ndarray:
        fields = fields if self._averages is None else fields @ self._averages
        return np.asarray(self._inner.transpose(fields) * self._factors)


class Shaped:
    """An `Embedding` on the cells of `base`."""

    def __init__(self, base: OwnCells | Surrounding, medium: Medium) -> None:
        from .normalization import Normalization

        self.base, self.medium, self.averaged = base, medium, base.averaged
        self._own, barriers = isinstance(base, OwnCells), medium.barriers is not None
        self._partial = isinstance(base, OwnCells) and base.domain_only
        self.open_ended = self._own and (self._partial or not medium.mesh.has_embedding)
        """Whether the cells end where the domain does."""
        self.name = "the domain's own cells" if self.open_ended else base.name
        self.name += " and barriers" * barriers
        unit = Matern(1, medium.covariance.constant_variance, medium.nu)
        self.equation = replace(Equation.of(unit, medium.mesh.cell_dimension), aligned=False)
        self.spaces = MetricSpaces(medium, base)
        self.walled = self._own or barriers
        """Whether there are walls, which the cells beneath the mesh's could not follow."""
        self._factors = Normalization(
            medium, self.spaces, self.equation, self.walled, self._partial
        )

    def _solved_level(self, level: Level) -> Level:
        return level.hierarchy.mesh_level if self.walled and level.depth < 0 else level

    def support(self, level: Level) -> SamplingDomain:
        cells = self.base.cells(self._solved_level(level))
        last = self.walled and level.depth <= 0
        return _Domain(cells, self._partial, last, partial(self.spaces.volumes, cells))

    def crops(self, level: Level) -> bool:
        return False

    def projection(self, level: Level, support: SamplingDomain) -> Mapping:
        solved, averages = self._solved_level(level), None
        if solved is not level:
            owners = level.owners()[1]
            shares = solved.volumes / level.volumes[owners], (owners, np.arange(solved.size))
            averages = csr_array(shares, shape=(level.size, solved.size))
        inner = self.base.projection(solved, support)
        return _Scaled(self._factors(support.cells), inner, averages)
