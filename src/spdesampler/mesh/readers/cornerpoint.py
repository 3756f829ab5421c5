"""Corner-point grids (GRDECL) as hexahedra.

Arrays over the logical grid are indexed [k, j, i]. A cell's corners are in MFEM's order: round
the K− face from (I−, J−) towards I+, then round the K+ face in the same way.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...formats.activity import has_pore_volume, switched_on
from ...formats.grdecl import read_keywords
from ...formats.mapaxes import map_axes
from ...formats.pillars import CORNERS, Pinch, geometry, is_block_centred, pinch_options
from ...formats.unapplied import unapplied
from ...parallel import warn
from ..contacts.pairs import Seams
from ..elements.shapes import HEXAHEDRON_SIDES, offsets_of

# I−, I+, J−, J+, K−, K+. Corner m of a + face meets corner m of the next cell's − face. A side
# face starts on one pillar, crosses to the other, follows it along K and comes back.
_FACES = np.array(
    [(0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)]
)
_OUTWARD = (False, True, True, False, False, True)


@dataclass(frozen=True)
class CornerPoint:
    """The active cells that have a volume, in the grid's own order: I fastest, then J, then K."""

    vertices: np.ndarray
    """(v, 3) as in the file; corners that coincide are one vertex."""
    cells: np.ndarray
    """(n, 8) positively oriented. A cell that is pinched along a pillar repeats a vertex."""
    dimensions: tuple[int, int, int]
    indices: np.ndarray
    """(n,) each cell's place among all nx · ny · nz."""
    seams: Seams
    """The faces that touch or are joined without matching."""
    mirrored: bool
    """Whether each cell lists its K+ face first."""
    boundary: np.ndarray
    """(b, 4) the outermost faces of each row and column of cells."""
    boundary_attributes: np.ndarray
    """(b,) 1 to 6 for I−, I+, J−, J+, K−, K+."""
    has_map: bool
    """Whether the coordinates on the map differ from the grid's own."""
    flow_keywords: list[str]
    """The file's keywords that change the flow beyond what the permeability says."""


def read_cornerpoint(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], on_map: bool = False
) -> CornerPoint:
    """Read the cells that a simulator keeps. With `on_map`, MAPAXES is applied."""
    keywords = read_keywords(path, grid_only=True)
    dimensions, pillars, depths = geometry(keywords, path)
    shape = dimensions[::-1]
    active = np.flatnonzero(switched_on(keywords, dimensions))
    if not len(active):
        raise InputError(f"{path} has no active cell: ACTNUM is 0 everywhere.")

    vertices, cells, tolerance = _merge(pillars, depths[active], active, shape)
    volumes, scales = _volumes(vertices, cells)
    porous = has_pore_volume(keywords, dimensions, active, np.abs(volumes))
    if not porous.any():
        raise InputError(f"{path} has no active cell: PORO, NTG or MINPV removes them all.")
    removed = active[~porous]
    active, cells, volumes, scales = (a[porous] for a in (active, cells, volumes, scales))
    axes = map_axes(keywords)
    if on_map and axes:
        vertices = axes.apply(vertices)
        volumes = volumes * np.sign(np.linalg.det(axes.directions))
    solid = np.abs(volumes) > 1e-12 * scales
    if not solid.any():
        raise InputError(f"{path} has no active cell with a volume. Check COORD and ZCORN.")
    indices, cells, volumes = active[solid], cells[solid], volumes[solid]
    mirrored = np.count_nonzero(volumes < 0) * 2 > len(volumes)
    if (inverted := indices[(volumes < 0) != mirrored]).size:
        raise InputError(
            f"{path}: {len(inverted):,} active cells are inside out, so they overlap their "
            f"neighbours; the first is {_name(inverted[0], shape)}. Correct their ZCORN, or set "
            "their ACTNUM to 0."
        )
    if not solid.all():
        warn(
            f"{path}: {np.count_nonzero(~solid):,} active cells have no volume and count as "
            f"inactive; the first is {_name(active[~solid][0], shape)}."
        )
    used, cells = np.unique(cells, return_inverse=True)
    vertices, cells = vertices[used], cells.reshape(-1, 8)

    rows = np.full(shape, -1)
    rows.flat[indices] = np.arange(len(indices))
    thickness = np.abs(depths[:, 4:] - depths[:, :4]).mean(axis=1)
    thickness[active[~solid]] = 0
    pinch, blocks = pinch_options(keywords) or Pinch(0.0), is_block_centred(keywords)
    if pinch_options(keywords) and pinch.bridges_minpv and len(removed):
        # Those that MINPV alone removed would have stayed, had they been large enough.
        huge = np.full(len(removed), 1e100)
        thickness[removed[has_pore_volume(keywords, dimensions, removed, huge)]] = 0
    gaps = _gaps(rows, cells, thickness.reshape(shape), max(tolerance, pinch.thickness))
    apart = np.abs(depths[indices[gaps[:, 1]], :4] - depths[indices[gaps[:, 0]], 4:]).mean(axis=1)
    gaps = gaps[
        (apart <= pinch.largest_gap) | (np.diff(indices[gaps])[:, 0] == math.prod(shape[1:]))
    ]
    find = _neighbours if blocks else _faults
    pairs = [find(rows, cells, vertices[:, 2], axis) for axis in (0, 1)] + [gaps]
    local = np.argsort(HEXAHEDRON_SIDES)[[0, 1, 2, 3, 5, 4] if mirrored else slice(None)]
    counts = [len(found) for found in pairs]
    seams = Seams(
        np.vstack(pairs),
        np.repeat(local.reshape(3, 2)[:, ::-1], counts, axis=0),
        np.repeat([blocks, blocks, True], counts),
        geological=not blocks,
    )
    boundary, attributes = _boundary(rows, cells)
    if mirrored:
        cells, boundary = cells[:, [4, 5, 6, 7, 0, 1, 2, 3]], boundary[:, ::-1].copy()
    return CornerPoint(
        vertices,
        cells,
        dimensions,
        indices,
        seams,
        bool(mirrored),
        boundary,
        attributes,
        axes is not None,
        unapplied(keywords, dimensions),
    )


def _merge(
    pillars: np.ndarray, depths: np.ndarray, indices: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    """One vertex for the corners at the same depth of the same pillar; and what "same" is."""
    # Exports are rounded to single precision, but thin cells must survive at any depth.
    heights = np.abs(depths[:, 4:] - depths[:, :4]).max(axis=1)
    typical = np.median(heights[heights > 0]) if heights.any() else 0.0
    tolerance = float(min(2e-7 * np.abs(depths).max(), 1e-3 * typical))

    start, run = pillars[:, :3], pillars[:, 3:] - pillars[:, :3]
    # A pillar whose two points have one depth is taken as vertical, as simulators do.
    slope = np.divide(run[:, :2], run[:, 2:], out=np.zeros((len(run), 2)), where=run[:, 2:] != 0)
    lines = np.c_[start[:, :2] - slope * start[:, 2:], slope] + 0.0
    same = np.unique(lines, axis=0, return_index=True, return_inverse=True)
    _, j, i = np.unravel_index(indices, shape)
    pillar = (j[:, None] + CORNERS[:, 1]) * (shape[2] + 1) + i[:, None] + CORNERS[:, 0]
    pillar = same[1][same[2].ravel()][pillar.ravel()]

    order = np.lexsort((depths.ravel(), pillar))
    pillar, z = pillar[order], depths.ravel()[order]
    new = np.r_[True, (np.diff(pillar) != 0) | (np.diff(z) > tolerance)]
    cells = np.empty(len(order), np.int64)
    cells[order] = np.cumsum(new) - 1
    pillar, z = pillar[new], z[new]
    xy = start[pillar, :2] + slope[pillar] * (z - start[pillar, 2])[:, None]
    return np.c_[xy, z], cells.reshape(-1, 8), tolerance


def _volumes(vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signed volumes of trilinear cells, and the cube of each cell's extent."""
    volumes, scales = np.zeros(len(cells)), np.empty(len(cells))
    for start in range(0, len(cells), 2**15):
        block = slice(start, start + 2**15)
        points = vertices[cells[block]] - vertices[cells[block, :1]]
        scales[block] = np.abs(points).max(axis=(1, 2)) ** 3
        # Each face adds the cone over it, which is exact for a bilinear face.
        for face, outward in zip(_FACES, _OUTWARD, strict=True):
            a, b, c, d = (points[:, corner] for corner in face)
            cone = np.einsum("ij,ij->i", a + b + c + d, np.cross(c - a, d - b)) / 24
            volumes[block] += cone if outward else -cone
    return volumes, scales


def _has_area(faces: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.diff(np.sort(faces, axis=1)), axis=1) >= 2


def _columns(rows: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of each pair of columns that are neighbours along I or J: twice (pairs, nz)."""
    lines = np.moveaxis(rows, (2 - axis, 0), (0, 2))
    return lines[:-1].reshape(-1, len(rows)), lines[1:].reshape(-1, len(rows))


def _neighbours(rows: np.ndarray, cells: np.ndarray, z: np.ndarray, axis: int) -> np.ndarray:
    """(m, 2) the cells that are next to each other in a layer, but do not share their face."""
    left, right = _columns(rows, axis)
    pairs = np.column_stack([side[(left >= 0) & (right >= 0)] for side in (left, right)])
    minus, plus = _FACES[2 * axis : 2 * axis + 2]
    return pairs[(cells[pairs[:, :1], plus] != cells[pairs[:, 1:], minus]).any(axis=1)]


def _faults(rows: np.ndarray, cells: np.ndarray, z: np.ndarray, axis: int) -> np.ndarray:
    """(m, 2) the cells of neighbouring columns whose faces do not match, and may overlap."""
    minus, plus = _FACES[2 * axis : 2 * axis + 2]
    left, right = _columns(rows, axis)
    matched = (left >= 0) & (right >= 0)
    matched[matched] = (cells[left[matched]][:, plus] == cells[right[matched]][:, minus]).all(
        axis=1
    )

    def spans(side: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of columns gets a range of its own, so that one search serves them all."""
        pair, k = np.nonzero((side >= 0) & ~matched)
        depths = z[cells[side[pair, k]][:, face]]
        ranks = np.searchsorted(levels, [depths.min(axis=1), depths.max(axis=1)])
        order = np.lexsort((ranks[0], pair))
        low, high = (ranks + pair * len(levels))[:, order]
        return side[pair, k][order], low, high

    levels = np.unique(z)
    (a, top, bottom), (b, tops, bottoms) = spans(left, plus), spans(right, minus)
    first = np.searchsorted(np.maximum.accumulate(bottoms), top, side="right")
    counts = np.maximum(np.searchsorted(tops, bottom) - first, 0)
    partners = np.arange(counts.sum()) + np.repeat(first - offsets_of(counts)[:-1], counts)
    return np.column_stack([np.repeat(a, counts), b[partners]])


def _gaps(rows: np.ndarray, cells: np.ndarray, thickness: np.ndarray, thin: float) -> np.ndarray:
    """(m, 2) cells that follow each other along K, with at most `thin` between, but do not meet."""
    order = rows.reshape(len(rows), -1).T
    column, k = np.nonzero(order >= 0)
    between = np.cumsum(np.where(rows < 0, thickness, 0), axis=0).reshape(len(rows), -1)[k, column]
    near = (np.diff(column) == 0) & (np.diff(between) <= thin)
    upper, lower = order[column, k][:-1][near], order[column, k][1:][near]
    return np.column_stack([upper, lower])[(cells[upper, 4:] != cells[lower, :4]).any(axis=1)]


def _boundary(rows: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last face of each line of cells, so not the walls of holes in the grid."""
    faces = []
    for side, (axis, step) in enumerate(itertools.product((2, 1, 0), (1, -1))):
        lines = np.moveaxis(rows, axis, -1).reshape(-1, rows.shape[axis])[:, ::step]
        ends = lines[np.arange(len(lines)), (lines >= 0).argmax(axis=1)]
        face = cells[ends[ends >= 0]][:, _FACES[side][:: 1 if _OUTWARD[side] else -1]]
        # Across a fault, the end of a line may match a cell of another layer.
        opposite = cells[:, _FACES[side ^ 1][:: 1 if _OUTWARD[side] else -1]]
        opposite = opposite[np.isin(opposite[:, 0], face[:, 0])]
        shared = np.isin(_as_items(face), _as_items(opposite))
        faces.append(face[_has_area(face) & ~shared])
    return np.concatenate(faces), np.repeat(np.arange(1, 7), [len(face) for face in faces])


def _as_items(faces: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(faces, np.int64).view("S32").ravel()


def _name(index: int, shape: tuple[int, ...]) -> str:
    k, j, i = (int(n) + 1 for n in np.unravel_index(index, shape))
    return f"cell I={i}, J={j}, K={k}"
