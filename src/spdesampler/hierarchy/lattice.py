"""The levels of `coarsened("auto")`: a mesh's cells, grouped by the boxes of nested lattices.

A lattice is a tensor grid that is laid over the mesh. It gives the flow model smooth functions
with one unknown to a box, whatever the shapes of the cells in it. The constants here define the
levels, so changing one needs a new run file format.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..mesh.box.grid import Grid
from ..mesh.box.submesh import ravel, unravel
from ..mesh.submesh import HEXAHEDRON, Submesh
from . import partition

if TYPE_CHECKING:
    from ..mesh import Mesh

_FIRST_RATIO = 16
"""Cells in a box of the first lattice, on a mesh that has no rows and columns."""

_FEWEST_BOXES = 36
"""In the domain, of the first lattice. A small mesh's field can be dear, since it needs a box of
many cells, so its ratio may be as low as 3."""

_LARGEST_BASE = 2**18
"""Cells of a box mesh from which cheap levels are derived. A larger one is first cut into blocks,
because deriving takes more memory than its flow solver does."""


@dataclass(frozen=True)
class Lattice:
    """The boxes of one level."""

    edges: tuple[np.ndarray, ...]
    boxes: np.ndarray
    """(n, d) for all ranks' cells of the level, the box that holds most of each."""
    logical: bool = False
    """Whether `edges` count a simulator's cells along I, J and K, or else are along x, y and z."""

    @classmethod
    def of(cls, grid: Grid) -> Lattice:
        return cls(grid.edges, np.column_stack(unravel(np.arange(grid.n_total), grid.shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def face_points(self, mesh: Mesh, part: Submesh) -> np.ndarray:
        """(entries, d) the centres of the faces of each cell, in the coordinates of `edges`."""
        cells = np.repeat(np.arange(part.size), np.diff(part.faces.offsets))
        if not self.logical:
            return part.centers[cells] + part.entry_geometry()[1]
        axis, far = np.divmod(mesh.logical_sides[part.root_sides()], 2)
        points = _logical_centers(mesh)[part.ids[cells]]
        points[np.arange(len(cells)), axis] += far - 0.5
        return points


def nested_grids(grid: Grid, fewest: int) -> tuple[list[Grid], int]:
    """A box and the grids beneath it, and the depth that the cheap ones are derived from."""
    grids = [grid]
    while (coarser := grids[-1].coarsened(2)).n_cells >= fewest:
        if coarser.n_cells == grids[-1].n_cells:
            break
        grids.append(coarser)
    return grids, -min(sum(each.n_cells > _LARGEST_BASE for each in grids), len(grids) - 1)


def nested_agglomerates(mesh: Mesh, fewest: int) -> tuple[list[np.ndarray], list[Lattice]]:
    """For each level, the agglomerate of each cell one level up, and the lattice."""
    part = mesh.part()
    logical = (
        mesh.cartesian is not None
        and mesh.dimension == 3
        and bool((part.kinds == HEXAHEDRON).all() and (part.root_sides() >= 0).all())
    )
    points = _logical_centers(mesh) if logical else part.centers
    edges = _layered_edges(points) if logical else _even_edges(part)
    boxes = _boxes(points, edges)
    # Faults often seal, and layers jump at them.
    graph, inside = mesh.graph(across_faults=False), mesh.inside
    weights: np.ndarray = np.ones(mesh.n_total)
    agglomerates, lattices = list[np.ndarray](), list[Lattice]()
    while True:
        shape = [len(each) - 1 for each in edges]
        numbers = ravel(list(boxes.T), shape)
        owner = partition.connected_groups(graph, inside, numbers, weights)
        domain = np.bincount(owner, inside) > 0
        if not fewest <= domain.sum() <= 0.7 * inside.sum():
            return agglomerates, lattices
        boxes = np.column_stack(unravel(_commonest(owner, numbers, weights), shape))
        agglomerates.append(owner)
        lattices.append(Lattice(edges, boxes, logical))
        graph, inside = partition.quotient(graph, owner), domain
        weights = np.bincount(owner, weights)
        middles = [(e[:-1] + e[1:])[b] / 2 for e, b in zip(edges, boxes.T, strict=True)]
        layers = edges[2:] if logical and len(lattices) == 1 else ()
        edges = (*Grid(edges).coarsened(2).edges[: len(edges) - len(layers)], *layers)
        boxes = _boxes(np.column_stack(middles), edges)


def _logical_centers(mesh: Mesh) -> np.ndarray:
    assert mesh.cartesian is not None
    shape, indices = mesh.cartesian
    return np.column_stack(unravel(indices, shape)) + 0.5


def _layered_edges(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Boxes of 2 × 2 columns in one layer, since layers differ more than columns do."""
    ends = zip(points.min(axis=0) - 0.5, points.max(axis=0) + 0.5, strict=True)
    cells = Grid([np.arange(low, high + 0.5) for low, high in ends])
    return (*cells.coarsened(2).edges[:2], cells.edges[2])


def _even_edges(part: Submesh) -> tuple[np.ndarray, ...]:
    """Boxes with the shape of a typical cell, and narrower ones where cells are crowded."""
    starts, arms = part.faces.offsets[:-1], part.entry_geometry()[1]
    extents = np.maximum.reduceat(arms, starts) - np.minimum.reduceat(arms, starts)
    low, high = (part.centers - extents).min(axis=0), (part.centers + extents).max(axis=0)
    shape = np.maximum(np.median(extents, axis=0), 1e-9 * (high - low))
    ordered, d = np.sort(part.centers, axis=0), len(low)
    least = min(_FEWEST_BOXES / np.count_nonzero(part.inside), 1 / 3)
    counts, wanted = (high - low) / shape, max(part.size * max(1 / _FIRST_RATIO, least), 1)
    counts *= (wanted / counts.prod()) ** (1 / d)
    # A mesh need not fill its bounding box, so count the boxes that it does fill, and try again.
    for _ in range(4):
        edges = []
        for axis, count in enumerate(np.rint(counts).clip(1, part.size).astype(int)):
            shares = np.linspace(0, 1, count + 1)
            crowded = ordered[np.rint(shares * (part.size - 1)).astype(int), axis]
            crowded[[0, -1]] = low[axis], high[axis]
            edges.append((crowded + low[axis] + shares * (high[axis] - low[axis])) / 2)
        numbers = ravel(list(_boxes(part.centers, edges).T), [len(e) - 1 for e in edges])
        counts *= (wanted / len(np.unique(numbers))) ** (1 / d)
    return tuple(edges)


def _boxes(points: np.ndarray, edges: tuple[np.ndarray, ...] | list[np.ndarray]) -> np.ndarray:
    columns = zip(edges, points.T, strict=True)
    return np.column_stack([np.searchsorted(each[1:-1], x) for each, x in columns])


def _commonest(groups: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each group, the value that has the most weight in it."""
    width = int(values.max()) + 1
    pairs, pair = np.unique(groups * width + values, return_inverse=True)
    pairs = pairs[np.lexsort((-np.bincount(pair, weights), pairs // width))]
    return pairs[np.unique(pairs // width, return_index=True)[1]] % width
