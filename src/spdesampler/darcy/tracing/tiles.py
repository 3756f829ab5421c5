"""The flux within polygons and polyhedra, on the standard cells that tile them.

A face's flux is spread over its pieces by area. Between the tiles flows the cell's mean velocity,
with the least correction that balances every tile. So no water is lost, and uniform flow is exact.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack

from ...mesh.elements.shapes import offsets_of
from ...mesh.polytopes.whole import TiledSubmesh
from ...mesh.submesh import Submesh
from ...parallel import require_memory
from ..engine import Engine
from ..perforations import Perforations


def entry_cells(part: Submesh) -> np.ndarray:
    """(e,) the cell of each entry."""
    return np.repeat(np.arange(part.size), np.diff(part.faces.offsets))


def share_perforations(
    engine: Engine, part: TiledSubmesh, cells: np.ndarray, wells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """The tiles that the wells of some cells pass through, their wells, and their shares."""
    row, tiles = _members(offsets_of(np.bincount(part.tile_owners, minlength=part.size)), cells)
    if engine.wells:
        found = Perforations(engine.hierarchy.mesh, engine.wells, engine.medium.open)
        met, by = found.cells(part.tiles)
        hit = np.isin(tiles * len(engine.wells) + wells[row], met * len(engine.wells) + by)
        kept = np.flatnonzero(hit | (np.bincount(row, hit)[row] == 0))
        kept = kept[np.argsort(tiles[kept], kind="stable")]
        row, tiles = row[kept], tiles[kept]
    volumes = part.tiles.volumes[tiles]
    shares = volumes / np.bincount(row, volumes)[row]
    return tiles, wells[row], _matrix(shares, np.arange(len(row)), row, len(row), len(cells))


def reconstruction(whole: Submesh, part: TiledSubmesh, perforated: np.ndarray) -> csr_array:
    """The flux of the tiles' entries, from those of `part` and then of the `perforated` tiles.

    `whole` has all cells of the mesh.
    """
    assert isinstance(whole, TiledSubmesh)
    tiles, owners, faces = part.tiles, part.tile_owners, part.tiles.faces
    tile, cell = entry_cells(tiles), entry_cells(part)
    e, f, m, n = len(tile), len(cell), len(perforated), tiles.size
    require_memory(60.0 * np.diff(part.faces.offsets)[owners[tile]].sum(), "Tracing in polyhedra")
    (normals, arms), (cell_normals, cell_arms) = tiles.entry_geometry(), part.entry_geometry()
    areas = np.linalg.norm(normals, axis=1)
    beyond = _beyond(whole.tiles, whole.tile_owners, tiles.ids)
    inner = beyond == part.ids[owners[tile]]

    # A piece lies in that face of its cell which has the same neighbour and the same plane.
    outer = np.flatnonzero(~inner)
    row, entry = _members(part.faces.offsets, owners[tile[outer]])
    same = _beyond(whole, whole.ids, part.ids)[entry] == beyond[outer[row]]
    row, entry = row[same], entry[same]
    piece, units = outer[row], cell_normals / np.linalg.norm(cell_normals, axis=1)[:, None]
    gap = faces.centers[faces.index[piece]] - part.centers[cell[entry]] - cell_arms[entry]
    misfit = np.abs((gap * units[entry]).sum(axis=1)) / part.volumes[cell[entry]] ** (
        1 / part.dimension
    ) + np.linalg.norm(normals[piece] / areas[piece, None] - units[entry], axis=1)
    order = np.lexsort((misfit, row))
    entry = entry[order[np.searchsorted(row, np.arange(len(outer)))]]
    flux = _matrix(areas[outer] / np.bincount(entry, areas[outer])[entry], outer, entry, e, f)

    within = np.flatnonzero(inner)
    for normal, arm in zip(normals.T, cell_arms.T, strict=True):
        velocity = _matrix(arm / part.volumes[cell], cell, np.arange(f), part.size, f)
        flux += _matrix(normal[within], within, owners[tile[within]], e, part.size) @ velocity
    flux = csr_array(hstack([flux, csr_array((e, m))], format="csr"))

    # What a cell's sources give is spread over its tiles by volume.
    spread = _matrix(tiles.volumes / part.volumes[owners], np.arange(n), owners, n, part.size)
    total = _matrix(
        np.ones(f + m), np.r_[cell, owners[perforated]], np.arange(f + m), part.size, f + m
    )
    pumped = _matrix(np.ones(m), perforated, f + np.arange(m), n, f + m)
    of_tile = _matrix(np.ones(e), tile, np.arange(e), n, e)
    lack = spread @ total - pumped - of_tile @ flux

    face = faces.index[within]
    other = np.bincount(face, tile[within])[face].astype(np.int64) - tile[within]
    conductance = areas[within] / np.bincount(face, np.linalg.norm(arms[within], axis=1))[face]
    drop = _matrix(conductance, within, tile[within], e, n)
    drop -= _matrix(conductance, within, other, e, n)
    return csr_array(flux + drop @ _solve(of_tile @ drop, owners, lack))


def _matrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, m: int, n: int) -> csr_array:
    return csr_array((values, (rows, columns)), shape=(m, n))


def _members(offsets: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All members of some groups: the place in `groups` of each, and its own number."""
    counts = np.diff(offsets)[groups]
    row = np.repeat(np.arange(len(groups)), counts)
    return row, np.arange(len(row)) + (offsets[groups] - offsets_of(counts)[:-1])[row]


def _beyond(whole: Submesh, names: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """For the entries of the cells `ids`: the name of the neighbour, or else −1 − the label."""
    faces, cells = whole.faces, entry_cells(whole)
    own = names[cells] + 1
    other = np.bincount(faces.index, own)[faces.index].astype(np.int64) - own - 1
    return np.where(other >= 0, other, -1 - faces.labels[faces.index])[np.isin(cells, ids)]


def _solve(laplacian: csr_array, owners: np.ndarray, right: csr_array) -> csr_array:
    """Solve with each cell's own block, whose first tile is held at 0."""
    n, counts = len(owners), np.bincount(owners)
    starts, inverse = offsets_of(counts), csr_array((len(owners),) * 2)
    for k in np.unique(counts[counts > 1]):
        free = starts[:-1][counts == k, None] + np.arange(1, k)
        rows, columns = np.repeat(free.ravel(), k - 1), np.tile(free, k - 1).ravel()
        blocks = np.asarray(laplacian[rows, columns]).reshape(-1, k - 1, k - 1)
        inverse += _matrix(np.linalg.pinv(blocks, hermitian=True).ravel(), rows, columns, n, n)
    return csr_array(inverse @ right)
