"""The things that can be read off a flow. Each is called with a solution, and is collective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..hierarchy import Level
from ..hierarchy.local import LocalLevel
from .engine import Engine
from .solution import Solution

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    Region = ArrayLike | Callable[[np.ndarray], ArrayLike]


class PointPressures:
    """The pressure of the cells that hold `points`, continued along −∇p = q/k."""

    def __init__(self, engine: Engine, points: ArrayLike) -> None:
        self._engine = engine
        self.points = checks.points("points", points, engine.hierarchy.mesh.dimension).copy()
        engine.hierarchy.mesh_level.locate(self.points)
        self._probes: dict[LocalLevel, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _probe(self, level: Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's points, their rows, and their offsets from the centres over k₀."""
        rows, cells = level.locate(self.points), level.local
        mine = np.flatnonzero(rows >= 0)
        rows = rows[mine]
        if cells.agglomerated:
            return mine, rows, np.zeros_like(self.points[mine])
        tensors = cells.part.tensors(self._engine.spaces.resistance(cells))
        tensors = tensors[np.arange(cells.size)[cells.domain][rows]]
        return mine, rows, np.einsum("mab,mb->ma", tensors, self.points[mine] - level.centers[rows])

    def __call__(self, solution: Solution) -> np.ndarray:
        level = solution.level
        if level.local not in self._probes:
            self._probes[level.local] = self._probe(level)
        mine, rows, reach = self._probes[level.local]
        fall = (solution.velocity[rows] * reach).sum(axis=1) / solution.factor[rows]
        values = np.zeros(len(self.points))
        values[mine] = solution.pressure[rows] - fall
        return level.comm.allreduce(values)


class RegionPressures:
    """The mean pressure in each of `regions`, without their barriers."""

    def __init__(self, engine: Engine, regions: Sequence[Region]) -> None:
        mesh, medium, columns = engine.hierarchy.mesh, engine.medium, []
        for number, region in enumerate([regions] if callable(regions) else regions):
            mask = np.asarray(region(mesh.centers) if callable(region) else region)
            if mask.dtype != bool or mask.shape != (mesh.n_cells,) or not mask.any():
                raise InputError(
                    f"Region {number} must be {mesh.n_cells:,} booleans, one for each cell of the "
                    "mesh, with at least one True. Give the regions as a list."
                )
            columns.append(mask if medium.open is None else mask & medium.open[mesh.inside])
            if not columns[-1].any():
                raise InputError(f"Region {number} lies in a barrier, which has no pressure.")
        if not columns:
            raise InputError("regions is empty; give at least one.")
        self.masks = np.column_stack(columns).astype(float)
        self._weights: dict[LocalLevel, np.ndarray] = {}

    def __call__(self, solution: Solution) -> np.ndarray:
        level = solution.level
        if level.local not in self._weights:
            share = level.inherit(self.masks).T * level.volumes
            self._weights[level.local] = share / level.comm.allreduce(share.sum(axis=1))[:, None]
        share = self._weights[level.local]
        return level.comm.allreduce(np.where(share > 0, share * solution.pressure, 0).sum(axis=1))
