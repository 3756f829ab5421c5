"""The flux spaces of the SPDE in a metric G that varies, and with barriers.

The equation is (1 − Δ_G)^power θ = scale · 𝒲_G, with the Laplace–Beltrami operator and the white
noise of that metric. Volumes are then √det G times their own, and the resistance is G / √det G.
Where the metric is flat, this is a Matérn field in bent coordinates, so its variance is exact.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fem.family import FluxSpaceFamily
from ..fem.space import FluxSpace
from ..hierarchy.local import LocalLevel
from ..mesh.submesh import Submesh
from ..mesh.surface.submesh import SurfaceSubmesh
from ..parallel import together
from .averages import kept_variance
from .embedding import OwnCells, Surrounding
from .medium import Medium, part_in

_ROBIN = 0.5
"""Where the cells end without an embedding, the field leaks out at this rate for each correlation
length. A wall would lengthen the correlation across it, and a higher rate shorten that along it.
The constant is part of the random model."""


class MetricSpaces(FluxSpaceFamily):
    """On the cells of a `base` that are those of a mesh, and never on agglomerates."""

    def __init__(self, medium: Medium, base: OwnCells | Surrounding) -> None:
        self._medium, self._base = medium, base
        self._partial = isinstance(base, OwnCells) and base.domain_only
        super().__init__(np.eye(medium.mesh.dimension)[None])

    def at(self, cells: LocalLevel) -> FluxSpace:
        """Collective."""
        part, tensors, densities = self._metric(cells)
        space = FluxSpace.of(part, lambda: tensors / densities[:, None, None])
        space, kept = replace(space, volumes=part.volumes * densities), self._kept(part)
        entries = np.repeat(kept, space.lengths)
        rim = (space.closed if self._partial else space.walls)[space.index]
        leaks = None
        if isinstance(self._base, OwnCells):
            leaks, owners, areas = (
                np.zeros(len(rim)),
                space.entry_cells[rim],
                part.entry_geometry()[0],
            )
            duals = np.linalg.solve(tensors[owners], areas[rim, :, None])[:, :, 0]
            leaks[rim] = _ROBIN * densities[owners] * np.sqrt((duals * areas[rim]).sum(axis=1))
        space = space.select(kept)[0]
        if (barriers := self._medium.barriers) is not None:
            if isinstance(self._base, OwnCells):
                space = space.cut(barriers[part.roots][kept])
            else:
                space = space.cut(self._medium.closed_at(self._base.in_space(part.centers)))
        return replace(space, leaks=None if leaks is None else leaks[entries])

    def volumes(self, cells: LocalLevel) -> np.ndarray:
        """Those of `at(cells)`. Collective."""
        part, _, densities = self._metric(cells)
        return np.asarray((part.volumes * densities)[self._kept(part)])

    def targets(self, cells: LocalLevel) -> np.ndarray:
        """The share of the variance that each cell's average has, by the metric at its centre."""
        part, tensors, _ = self._metric(cells)
        kept = np.flatnonzero(self._kept(part))
        metrics = np.linalg.cholesky(tensors[kept]).swapaxes(1, 2)
        return kept_variance(part.spreads(kept), metrics, self._medium.nu)

    def _kept(self, part: Submesh) -> np.ndarray:
        return part.inside if self._partial else np.ones(part.size, bool)

    def _metric(self, cells: LocalLevel) -> tuple[Submesh, np.ndarray, np.ndarray]:
        """The cells, G in each, and √det G."""
        medium, base = self._medium, self._base
        with together(cells.comm):
            if isinstance(base, OwnCells):
                part = part_in(medium.mesh, medium.real, cells)
                tensors = medium.around(cells.part.centers, part.inside)
            else:
                assert cells.grid is not None
                part, edges = cells.part, cells.grid.inner_edges
                low, high = np.array([(e[:2].mean(), e[-2:].mean()) for e in edges]).T
                points = base.in_space(part.centers.clip(low, high))
                held = None if base.averaged else np.ones(part.size, bool)
                tensors = base.axes.T @ medium.around(points, held) @ base.axes
        if not isinstance(part, SurfaceSubmesh):
            return part, tensors, np.sqrt(np.linalg.det(tensors))
        # Only lags within the surface count. Any length will do across it.
        across = part.normals[:, :, None] * part.normals[:, None]
        tensors = (np.eye(3) - across) @ tensors @ (np.eye(3) - across)
        sizes = np.einsum("naa->n", tensors)
        tensors = tensors + sizes[:, None, None] * across
        return part, tensors, np.sqrt(np.linalg.det(tensors) / sizes)
