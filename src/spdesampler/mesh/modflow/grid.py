"""A MODFLOW grid as a mesh: a map of polygons, and layers of upright prisms beneath it.

Polygons run clockwise seen from above and a cell lists its top first, so cells are positively
oriented. For DIS that makes I run east, J south and K down, as the model's arrays do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ... import checks
from ...errors import InputError
from ...parallel.exchange import group_rows
from ..contacts.pairs import Seams
from ..data import MeshData, require_cells
from ..polytopes import polygons
from ..vtk_grid import Ragged, VtkGrid
from .layout import ModflowLayout

SIDES = {"west": [1], "east": [2], "north": [3], "south": [4], "top": [5], "bottom": [6]}
UNSTRUCTURED = (
    "A DISU grid is not supported: it states connections, and not cells that fill a volume. Use a "
    "DIS or DISV grid; FloPy's Gridgen writes a quadtree as either DISU or DISV."
)


@dataclass
class ModflowGrid:
    """What the discretization package says. Coordinates are the grid's own."""

    shape: tuple[int, ...]
    """As in `ModflowLayout`."""
    points: np.ndarray
    """(v, 2)"""
    rings: Ragged
    """The vertices round each cell of a layer."""
    top: np.ndarray
    bottoms: np.ndarray
    idomain: np.ndarray
    origin: tuple[float, float]
    angle: float
    """Degrees, anticlockwise about the origin."""


def lattice(delr: np.ndarray, delc: np.ndarray) -> tuple[np.ndarray, Ragged]:
    """The points and rings of DIS. The first row is in the north, and (0, 0) in the south-west."""
    require_cells(len(delr) * len(delc))
    x = np.r_[0, np.cumsum(checks.positive("DELR", delr))]
    y = np.r_[0, np.cumsum(checks.positive("DELC", delc)[::-1])][::-1]
    corners = np.arange(len(x) * len(y)).reshape(len(y), -1)[:-1, :-1].reshape(-1, 1)
    rings = corners + np.array([0, 1, len(x) + 1, len(x)])
    return np.dstack(np.meshgrid(x, y)).reshape(-1, 2), Ragged.of_rows(rings)


def mesh_of(grid: ModflowGrid, coordinates: str | None) -> MeshData:
    """The active cells. Neighbours in a layer are joined as a whole, as MODFLOW joins them."""
    layout, levels = _examined(grid)
    structured, layers = len(grid.shape) == 3, grid.shape[0]
    idomain = grid.idomain.reshape(layers, -1)
    if structured:
        points, rings, tiles = grid.points, grid.rings, grid.rings.values.reshape(-1, 4)
        columns = np.arange(len(tiles))
    else:
        rings = _clockwise(grid.points, grid.rings)
        points, tiles, columns = polygons.tile(grid.points, rings)

    # Each tile of the map, in each layer in which its cell is active.
    layer, tile = np.nonzero(idomain[:, columns] > 0)
    require_cells(len(tile))
    numbers = np.full((layers, len(tiles)), -1)
    numbers[layer, tile] = np.arange(len(tile))
    vertices, ends = _corners(points, tiles[tile], layer, levels, columns[tile])
    widths = (tiles[tile] >= 0).sum(axis=1)
    cells = ends.reshape(-1, 8)
    cells = np.where(widths[:, None] == 4, cells, cells[:, [0, 1, 2, 4, 5, 6, 3, 7]])

    beside, sides = _beside(tiles, columns, numbers)
    beneath = _beneath(numbers, idomain[:, columns] == 0)
    caps = np.column_stack([np.where(widths[beneath[:, 0]] == 4, 5, 1), 0 * beneath[:, 0]])
    pairs = np.vstack([beside, beneath])
    data = MeshData(vertices, cells, dimension=3, boundary_names=SIDES, modflow=layout)
    data.seams = Seams(pairs, np.vstack([sides, caps]), np.ones(len(pairs), bool))
    if structured:
        data.cartesian = layout.dimensions, layout.indices
        walls = _ends_of_lines(numbers.reshape(grid.shape), ends)
    else:
        walls = _in_bounding_planes(vertices, ends)
    walls += [ends[_outermost(numbers, 0, step), end] for end, step in enumerate((1, -1))]
    data.boundary = np.vstack(walls)
    data.boundary_attributes = np.repeat(np.arange(1, 7), [len(faces) for faces in walls])

    if len(tile) > len(layout.indices):
        data.owners = np.searchsorted(layout.indices, layer * idomain.shape[1] + columns[tile])
        data.polytopes = _prisms(grid.points, rings, levels, layout.indices)
    if any(grid.origin) or grid.angle % 360:
        _place(data, grid, coordinates)
    return data


def _examined(grid: ModflowGrid) -> tuple[ModflowLayout, np.ndarray]:
    """The layout, and the elevations (layers + 1, cells in a layer) between the layers."""
    count, each = math.prod(grid.shape), math.prod(grid.shape[1:])
    for name, size, wanted in (
        ("TOP", grid.top.size, each),
        ("BOTM", grid.bottoms.size, count),
        ("IDOMAIN", grid.idomain.size, count),
        ("The list of cells", len(grid.rings.sizes), each),
    ):
        if size != wanted:
            raise InputError(
                f"{name} has {size:,} entries, but a grid of the shape {grid.shape} needs "
                f"{wanted:,}. Correct it; confining beds between layers are not supported."
            )
    checks.finite("The origin and the angle", [*grid.origin, grid.angle])
    checks.finite("The vertices", grid.points)
    if ((grid.rings.values < 0) | (grid.rings.values >= len(grid.points))).any():
        raise InputError(f"A cell refers to a vertex that is not among the {len(grid.points):,}.")
    layout = ModflowLayout(grid.shape, np.flatnonzero(grid.idomain > 0))
    if not len(layout.indices):
        raise InputError("The grid has no active cell: IDOMAIN is 0 or less everywhere.")
    levels = np.r_[grid.top.ravel(), grid.bottoms.ravel()].astype(float)
    top, bottom = levels[layout.indices], levels[layout.indices + each]
    sound = (top > bottom) & (np.abs(top) < 1e29) & (np.abs(bottom) < 1e29)
    if not sound.all():
        first = int(sound.argmin())
        raise InputError(
            f"{np.count_nonzero(~sound):,} active cells have no positive, finite thickness; the "
            f"first is {layout.name(layout.indices[first])}, from {top[first]:g} down to "
            f"{bottom[first]:g}. Correct TOP and BOTM, or set IDOMAIN to −1 there."
        )
    return layout, levels.reshape(-1, each)


def _clockwise(points: np.ndarray, rings: Ragged) -> Ragged:
    """Rings without repeated vertices, with all hanging ones, and turned round where needed."""
    if (rings.sizes < 3).any():
        raise InputError(f"Cell {rings.sizes.argmin() + 1} of CELL2D has fewer than 3 vertices.")
    rings = polygons.welded(points, rings)
    owners, start = rings.owners(), rings.offsets[:-1]
    base = points[rings.values[start[owners]]]
    a, b = points[rings.values] - base, points[polygons.following(rings)] - base
    areas = np.bincount(owners, a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
    places = np.arange(len(owners))
    places = np.where(areas[owners] > 0, (start + rings.offsets[1:] - 1)[owners] - places, places)
    return polygons.with_hanging_vertices(points, Ragged(rings.values[places], rings.offsets))


def _corners(
    points: np.ndarray, rows: np.ndarray, layer: np.ndarray, levels: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices, and each tile's top and bottom (t, 2, 4).

    Corners are one vertex only between the same layers, so no cell meets another layer sideways.
    """
    level = (layer[:, None] + np.arange(2))[:, :, None]
    real = np.broadcast_to(rows[:, None] >= 0, (len(rows), 2, 4))
    pillars = (level * len(points) + rows[:, None])[real]
    z = np.broadcast_to(levels[level, columns[:, None, None]], real.shape)[real]
    first, group = group_rows(np.column_stack([pillars, z]))
    ends = np.full(real.shape, -1)
    ends[real] = group
    return np.column_stack([points[pillars[first] % len(points)], z[first]]), ends


def _beside(
    tiles: np.ndarray, columns: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(m, 2) active tiles of different cells that share an edge on the map, and their faces."""
    rings = Ragged.of_rows(tiles)
    tile, tails, heads = rings.owners(), rings.values, polygons.following(rings)
    # The side faces follow a wedge's two ends, and a hexahedron's first.
    face = np.arange(len(tile)) - rings.offsets[tile] + 5 - rings.sizes[tile]
    codes, reverse = (a * (tails.max() + 1) + b for a, b in ((tails, heads), (heads, tails)))
    order = np.argsort(codes)
    if (twice := np.flatnonzero(np.diff(codes[order]) == 0)).size:
        a, b = sorted(columns[tile[order[twice[0] : twice[0] + 2]]] + 1)
        raise InputError(f"Cells {a} and {b} of CELL2D overlap. Correct their vertices.")
    other = order[np.searchsorted(codes, reverse, sorter=order).clip(max=len(order) - 1)]
    edges = np.flatnonzero((codes[other] == reverse) & (columns[tile] < columns[tile[other]]))
    edges = np.column_stack([edges, other[edges]])
    layer, pair = np.nonzero((numbers[:, tile[edges]] >= 0).all(axis=2))
    return numbers[layer[:, None], tile[edges[pair]]], face[edges[pair]]


def _beneath(numbers: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """(m, 2) active tiles with pass-through cells, and nothing else, between them."""
    tile, layer = np.nonzero(numbers.T >= 0)
    passed = np.cumsum(closed, axis=0)[layer, tile]
    joined = (np.diff(tile) == 0) & (np.diff(layer) > 1) & (np.diff(passed) == 0)
    return np.column_stack([numbers[layer, tile][:-1], numbers[layer, tile][1:]])[joined]


def _outermost(numbers: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The first active tile of each line along `axis`, or with a `step` of −1 the last."""
    lines = np.moveaxis(numbers, axis, -1).reshape(-1, numbers.shape[axis])[:, ::step]
    found = lines[np.arange(len(lines)), (lines >= 0).argmax(axis=1)]
    return np.asarray(found[found >= 0])


def _ends_of_lines(numbers: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """For DIS, the western, eastern, northern and southern faces, as for a corner-point grid."""
    return [
        ends[_outermost(numbers, axis, step)][:, [0, 0, 1, 1], [a, b, b, a]]
        for axis, step, a, b in ((2, 1, 3, 0), (2, -1, 1, 2), (1, 1, 0, 1), (1, -1, 2, 3))
    ]


def _in_bounding_planes(vertices: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """For DISV, the side faces that are furthest west, east, north and south."""
    top, bottom = (Ragged.of_rows(ends[:, end]) for end in (0, 1))
    faces = np.column_stack(
        [top.values, polygons.following(top), polygons.following(bottom), bottom.values]
    )
    walls = []
    for axis, sign in ((0, 1), (0, -1), (1, -1), (1, 1)):
        x = sign * vertices[:, axis]
        walls.append(faces[(x <= x.min() + 1e-6 * np.ptp(x))[faces[:, :2]].all(axis=1)])
    return walls


def _prisms(points: np.ndarray, rings: Ragged, levels: np.ndarray, indices: np.ndarray) -> VtkGrid:
    """The active cells as polyhedra, with faces that run anticlockwise seen from outside."""
    layer, column = np.divmod(indices, levels.shape[1])
    rings = rings.take(column)
    cell, count = rings.owners(), len(rings.values)
    z = levels[layer[cell] + np.arange(2)[:, None], column[cell]].ravel()
    corners = np.column_stack([np.tile(points[rings.values], (2, 1)), z])
    first, same = group_rows(corners)
    here = np.arange(count)
    after = polygons.following(Ragged(here, rings.offsets))
    backwards = (rings.offsets[:-1] + rings.offsets[1:] - 1)[cell] - here
    parts = [
        Ragged(same[backwards], rings.offsets),
        Ragged(same[count:], rings.offsets),
        Ragged.of_rows(same[np.column_stack([here, after, after + count, here + count])]),
    ]
    order = np.argsort(np.r_[np.tile(np.arange(len(indices)), 2), cell], kind="stable")
    faces = Ragged.joined(parts, [0, 0, 0]).take(order)
    return VtkGrid.of_polyhedra(corners[first], faces, rings.sizes + 2)


def _place(data: MeshData, grid: ModflowGrid, coordinates: str | None) -> None:
    """Move the mesh onto the map, or note that the user has not chosen."""
    if coordinates is None:
        data.unapplied_map = "an origin or a rotation (XORIGIN, YORIGIN, ANGROT)"
    if coordinates != "map":
        return
    cos, sin = math.cos(math.radians(grid.angle)), math.sin(math.radians(grid.angle))
    axes, origin = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]), [*grid.origin, 0]
    data.vertices = data.vertices @ axes + origin
    if data.polytopes:
        data.polytopes.points = data.polytopes.points @ axes + origin
    if data.cartesian is None and grid.angle % 360:
        data.axes = axes
