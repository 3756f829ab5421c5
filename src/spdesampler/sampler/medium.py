"""What a field that is not stationary is made of: a metric at each point, and barriers.

The metric's tensor G measures lags in correlation lengths, as r² = lag·G lag.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..covariance import Matern
from ..errors import InputError
from ..hierarchy.local import LocalLevel
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..mesh.submesh import Submesh
from .surrounding import cell_corners

_CLOUD = 2**12
"""The fewest points at which users' functions are looked at."""


def refined_whole(mesh: Mesh) -> Submesh:
    """All cells of a mesh, refined until they are a few thousand."""
    part = mesh.part()
    while part.inside.sum() < _CLOUD and part.tile_owners is None:
        part = part.refine()
    return part


def interior_points(mesh: Mesh) -> np.ndarray:
    """Points from all over the domain, whatever the levels are."""
    part = refined_whole(mesh)
    return part.centers[part.inside]


def part_in(mesh: Mesh, real: Mesh, cells: LocalLevel) -> Submesh:
    """`cells` of the `real` mesh, as they lie in `mesh`: the same one, or it laid flat."""
    if mesh is real:
        return cells.part
    part = mesh.part(np.unique(cells.part.roots))
    for _ in range(cells.depth):
        part = part.refine()
    return part


def checked_barriers(mesh: Mesh, barriers: object) -> np.ndarray | None:
    """(n_total,) True for the barriers, or None if there are none."""
    if barriers is None or (isinstance(barriers, list | tuple | set) and not barriers):
        return None
    given = np.asarray(barriers)
    if given.dtype != bool:
        mask = mesh.cells_with(barriers, "barriers")  # type: ignore[arg-type]
    elif given.shape in ((mesh.n_cells,), (mesh.n_total,)):
        mask = np.zeros(mesh.n_total, bool)
        mask[mesh.inside if len(given) < mesh.n_total else slice(None)] = given
    else:
        raise InputError(
            f"barriers has shape {given.shape}, but must be attributes, or True or False for each "
            f"of the {mesh.n_cells:,} cells of the mesh as it was given."
        )
    inside = mesh.inside
    if mask[inside].all():
        raise InputError(
            "barriers names every cell of the domain. Give the attributes of the barriers alone, "
            "or an array of True and False; numbers count as attributes."
        )
    if mesh.has_embedding and mask.any() and not mask[~inside].any():
        from scipy.spatial import KDTree

        # Correlation must not go round a fault through the embedding.
        mask[~inside] = mask[inside][KDTree(mesh.centers).query(mesh.part().centers[~inside])[1]]
    return mask if mask.any() else None


class Cloud(NamedTuple):
    """Small cells that fill the domain."""

    points: np.ndarray
    """(n, d) their centres where the field is solved for."""
    real: np.ndarray
    """(n, d) the same in the user's mesh."""
    roots: np.ndarray
    """(n,) the mesh's cells that they lie in."""
    tensors: np.ndarray
    """(n, d, d) G."""
    widths: np.ndarray
    """(n, 2) the least and the greatest width of each root, in correlation lengths."""


class Medium:
    """`mesh` has the cells of the `real` one, in the coordinates that `covariance` is meant in."""

    def __init__(
        self, real: Mesh, mesh: Mesh, covariance: Matern, barriers: np.ndarray | None
    ) -> None:
        self.real, self.mesh, self.covariance, self.barriers = real, mesh, covariance, barriers
        self.nu = covariance.smoothness(mesh.cell_dimension)
        part = refined_whole(mesh)
        points, roots = part.centers[part.inside], part.roots[part.inside]
        seen = points if mesh is real else interior_points(real)
        metrics = covariance.metrics(seen)
        spreads = metrics @ mesh.part().spreads(roots) @ metrics.swapaxes(1, 2)
        squares = 12 * np.linalg.eigvalsh(spreads)[:, [-mesh.cell_dimension, -1]]
        self.cloud = Cloud(points, seen, roots, self.tensors(seen), np.sqrt(squares.clip(1e-60)))

    def tensors(self, points: np.ndarray) -> np.ndarray:
        """(m, d, d) G at points of the real domain."""
        metrics = self.covariance.metrics(points)
        return np.broadcast_to(metrics.swapaxes(1, 2) @ metrics, (len(points), *metrics.shape[1:]))

    def extents(self, axes: np.ndarray) -> np.ndarray:
        """(n, d) how far one correlation length reaches along the columns of `axes`."""
        return np.sqrt(np.einsum("ai,nab,bi->ni", axes, np.linalg.inv(self.cloud.tensors), axes))

    def around(self, points: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        """G at any points of `mesh`'s space, of which `held` are known to be in the domain.

        Beyond the domain it stays as at the nearest point, so users' functions never see those.
        """
        if not self.covariance.has_varying_metric:
            return self.tensors(points)
        if held is None:
            flat = self.mesh is not self.real
            held = np.zeros(len(points), bool) if flat else self.mesh.part().locate(points) >= 0
        if not held.all():
            from scipy.spatial import KDTree

            points = points.copy()
            points[~held] = self.cloud.real[KDTree(self.cloud.points).query(points[~held])[1]]
        return self.tensors(points)

    @cached_property
    def lattice(self) -> tuple[Grid, np.ndarray] | None:
        """If each cell spans one box of a uniform grid: that grid, and its boxes' barriers.

        The barriers must fill whole boxes. A box without cells is as the nearest that has some.
        """
        from scipy.ndimage import distance_transform_edt

        mesh, (low, high) = self.mesh, self.mesh.bounds
        closed = (
            np.zeros(mesh.n_cells, bool) if self.barriers is None else self.barriers[mesh.inside]
        )
        if mesh.grid is not None:
            return Grid(mesh.grid.inner_edges), closed.reshape(mesh.grid.inner_shape, order="F")
        if mesh.part().tile_owners is not None:
            return None
        corners = cell_corners(mesh.part(), low, np.eye(mesh.dimension))
        shape = np.rint((high - low) / np.ptp(corners[0], axis=0))
        scaled = corners * (shape / (high - low))
        first = np.rint(scaled.min(axis=1)).astype(int)
        misfit = np.abs([scaled.min(axis=1) - first, scaled.max(axis=1) - first - 1]).max()
        if misfit > 1e-4 or shape.prod() > 4 * mesh.n_cells:
            return None
        table = np.full(shape.astype(int), -1)
        table[tuple(first.T)] = closed
        if (table[tuple(first.T)] != closed).any():
            return None
        nearest = distance_transform_edt(table < 0, (high - low) / shape, False, True)
        return Grid.box(high - low, table.shape, origin=low), table[tuple(nearest)] > 0

    def closed_at(self, points: np.ndarray) -> np.ndarray:
        """Whether points lie in a barrier of the `lattice`, which goes on beyond its sides."""
        assert self.lattice is not None
        grid, table = self.lattice
        index = (np.searchsorted(e[1:-1], x) for e, x in zip(grid.edges, points.T, strict=True))
        return np.asarray(table[tuple(index)])
