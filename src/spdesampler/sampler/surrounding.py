"""Choosing the box that surrounds a mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import ResourceError
from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..mesh.submesh import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE, Submesh
from ..mesh.surface.submesh import SurfaceSubmesh
from ..parallel.exchange import sum_into

# Every kind of cell as a collapsed square or cube, with corners in the order x fastest.
_AS_CUBE = {
    TRIANGLE: (0, 1, 2, 2),
    QUADRILATERAL: (0, 1, 3, 2),
    TETRAHEDRON: (0, 1, 2, 2, 3, 3, 3, 3),
    HEXAHEDRON: (0, 1, 3, 2, 4, 5, 7, 6),
    WEDGE: (0, 1, 2, 2, 3, 4, 5, 5),
}

_OVERSAMPLING = 4
"""Cells of the box in the volume of a small cell of the mesh."""
_RESOLVED = 32
"""With this many cells per correlation length, the box need not follow smaller cells."""
_BUDGET = 8, 2**23
_LIMIT = 64, 2**24
"""The box should, and must, stay within this many cells for each of the level's, or in all."""

_ALTERNATIVE = (
    "To sample on the mesh itself, pass embedding='none' (the variance is then too large near "
    "the boundary), or read a mesh that has an embedding with Mesh.read(path, domain=...)."
)


def alternative(mesh: Mesh) -> str:
    """What to do about a mesh that no box of a bearable size resolves."""
    if mesh.unmatched:
        return "Longer correlation lengths, or a part of the grid, need a smaller box."
    return _ALTERNATIVE


def tile_corners(
    part: Submesh, origin: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """(t, 2^d, d) for the domain's cells, from `origin` along the columns of `axes`.

    Polygons and polyhedra come as the standard shapes that tile them, with each tile's row among
    the domain's cells.
    """
    vertices, cells, kinds = part.connectivity()
    owners = getattr(part, "tile_owners", None)
    inside = part.inside if owners is None else part.inside[owners]
    cells, kinds = cells[inside], kinds[inside]
    d = len(axes) - isinstance(part, SurfaceSubmesh)
    numbers = np.empty((len(cells), 2**d), np.int64)
    for kind in np.unique(kinds):
        numbers[kinds == kind] = cells[kinds == kind][:, _AS_CUBE[kind]]
    rows = None if owners is None else (np.cumsum(part.inside) - 1)[owners[inside]]
    return ((vertices - origin) @ axes)[numbers], rows


def _gauss_points(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (t, 2^d, d) and weights that integrate over cubes, which may be collapsed."""
    d = corners.shape[2]
    bits = np.arange(2**d)[:, None] >> np.arange(d) & 1
    factors = np.where(bits[:, None] == bits, 0.5 + 12**-0.5, 0.5 - 12**-0.5)
    values = factors.prod(axis=2)
    slopes = values[:, :, None] / factors * (2 * bits - 1)
    jacobians = np.einsum("qvb,tva->tqab", slopes, corners - corners[:, :1])
    return values @ corners, np.abs(np.linalg.det(jacobians)) / 2**d


def cube_volumes(corners: np.ndarray) -> np.ndarray:
    return _gauss_points(corners)[1].sum(axis=1)


def cell_corners(part: Submesh, origin: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(n, 2^d, d) as `tile_corners`. A box with the same moments stands for a tiled cell."""
    corners, owners = tile_corners(part, origin, axes)
    if owners is None:
        return corners
    (points, weights), n, d = _gauss_points(corners), int(part.inside.sum()), len(axes)
    weights = weights / np.bincount(owners, weights.sum(axis=1))[owners, None]
    centers = sum_into(owners, np.einsum("tq,tqa->ta", weights, points), n)
    points = points - centers[owners, None]
    spreads = sum_into(owners, np.einsum("tq,tqa,tqb->tab", weights, points, points), n)
    # The symmetric root does not turn a round cell at random.
    variances, directions = np.linalg.eigh(spreads)
    edges = np.einsum("nai,ni,nbi->nab", directions, np.sqrt(12 * variances.clip(0)), directions)
    return centers[:, None] + ((np.arange(2**d)[:, None] >> np.arange(d) & 1) - 0.5) @ edges


class Sizes(NamedTuple):
    """A mesh measured along some axes. A box has one row for all its cells."""

    bounds: np.ndarray
    """(2, d) of the domain, from its lowest corner."""
    extents: np.ndarray
    """(n, d) of the cells."""
    widths: np.ndarray
    """(n, d) the extents, scaled to a box of the cell's volume."""


def measure(mesh: Mesh, axes: np.ndarray) -> Sizes:
    part = mesh.part()
    if mesh.grid is None:
        corners, volumes = cell_corners(part, mesh.bounds[0], axes), part.volumes[part.inside]
        whole = corners.reshape(-1, len(axes))
        if getattr(part, "tile_owners", None) is not None:
            whole = np.vstack([whole, *tile_corners(part, mesh.bounds[0], axes)[0].swapaxes(0, 1)])
    else:
        unit = np.array(list(np.ndindex((2,) * len(axes))))
        size = np.ptp(mesh.bounds, axis=0)
        whole, corners = (unit * size) @ axes, (unit * size / mesh.grid.inner_shape @ axes)[None]
        volumes = np.array([size.prod() / mesh.n_cells])
    extents = np.ptp(corners, axis=1)
    widths = extents * (volumes / extents.prod(axis=1))[:, None] ** (1 / len(axes))
    return Sizes(np.array([whole.min(axis=0), whole.max(axis=0)]), extents, widths)


class SurroundingBox:
    """Uniform grids around a mesh, at every depth.

    A box follows the mesh's small cells as far as its budget allows. It first gives up what lies
    below 1/`_RESOLVED` of a correlation length, and then grows its cells to the mesh's extents.
    """

    def __init__(self, mesh: Mesh, sizes: Sizes, lengths: np.ndarray) -> None:
        d, (bounds, extents, widths) = len(lengths), sizes
        self._slack = _OVERSAMPLING ** (1 / d) * np.median(extents / widths)
        self._mesh, self._size, self._lengths = mesh, bounds[1] - bounds[0], lengths
        shape = np.median(widths, axis=0)
        scales = (widths.prod(axis=1) / shape.prod() / _OVERSAMPLING) ** (1 / d)
        small, typical = np.quantile(scales, [0.02, 0.5])
        self._finest = shape * min(typical, max(small, (lengths / shape).min() / _RESOLVED))
        self._counts = self._wanted(0)
        if self._counts.prod() > max(_LIMIT[0] * mesh.n_cells, _LIMIT[1]):
            raise ResourceError(
                "This mesh is strongly graded or fills little of its bounding box: a surrounding "
                f"box for its {mesh.n_cells:,} cells would need {self._counts.prod():.3g}. "
                + alternative(mesh)
            )
        edges = zip(*bounds, self._counts, strict=True)
        self.grid = Grid([np.linspace(low, high, int(n) + 1) for low, high, n in edges])
        """The box of depth 0."""

    def halvings(self, depth: int) -> np.ndarray:
        """How often the cells of `grid` are halved along each axis at this depth."""
        if depth == 0:
            return np.zeros(len(self._size), int)
        done = self.halvings(depth - 1)
        return done + (self._wanted(depth) > 1.4 * self._counts * 2.0**done)

    def _wanted(self, depth: int) -> np.ndarray:
        d = len(self._size)
        budget = max(_BUDGET[0] * self._mesh.n_cells * 2 ** (d * depth), _BUDGET[1])
        steps = [(1.0, 0.0), *((1.0, 2 ** (-k / 4) / _RESOLVED) for k in range(80, -1, -1))]
        steps += [(self._slack ** (k / 12), 1 / _RESOLVED) for k in range(1, 13)]
        for wider, floor in steps:
            spacing = np.maximum(wider * self._finest / 2**depth, floor * self._lengths)
            counts = np.ceil(self._size / spacing * (1 - 1e-9))
            if counts.prod() <= budget:
                break
        return counts
