"""The few pairs of neighbouring cells on which a field's accuracy is measured.

Errors are largest where something is extreme, so the pairs are the closest, the longest, the
flattest, the outermost and so on, and then some from all over the mesh. They follow from the whole
mesh, which every rank holds: choosing them needs no communication.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..mesh import Mesh
from ..mesh.box.grid import Grid
from ..mesh.box.submesh import ravel
from ..mesh.submesh import Submesh
from .surrounding import Sizes, cell_corners

_SPREAD = np.sqrt([2, 3, 5]) % 1
"""Multiples of these, modulo 1, cover the unit cube evenly."""

_FEW_CELLS = 2**13
"""So many cells may be made to find pairs on a refined level, or a 32nd of the level's."""


class Probes(NamedTuple):
    """m pairs of cells of the domain. A cell without a neighbour is paired with itself."""

    ids: np.ndarray
    """(m, 2) their numbers among all cells of their depth."""
    corners: np.ndarray
    """(m, 2, 2^d, d) as from `cell_corners`."""
    places: np.ndarray | None = None
    """(m, 2, d) on a box mesh: where they stand along each axis, without its padding."""


class Prober:
    """Chooses pairs on a mesh, which `sizes` measures along `axes`, for correlation `lengths`."""

    def __init__(self, mesh: Mesh, sizes: Sizes, axes: np.ndarray, lengths: np.ndarray) -> None:
        self._mesh, self._sizes, self._axes, self._lengths = mesh, sizes, axes, lengths

    def __call__(self, depth: int, count: int, box: Grid | None = None) -> Probes:
        """Up to `count` pairs at a `depth` of 0 or more, the most telling first.

        `box` is the grid whose cells the field is averaged from, if any.
        """
        mesh = self._mesh
        if mesh.grid is not None:
            return self._on_grid(mesh.grid, depth, count)
        part, graph = mesh.part(), mesh.graph().tocoo()
        pairs = self._rank(part, graph.row, graph.col, self._sizes.extents, count, box)
        if depth == 0:
            part = mesh.part(np.unique(pairs))
            pairs = np.searchsorted(part.ids, pairs)
        else:
            room = max(_FEW_CELLS >> (mesh.dimension * depth), mesh.n_cells // 32, 2)
            part = mesh.part(np.unique(pairs[: room // 2]))
            for _ in range(depth):
                part = part.refine()
        corners = cell_corners(part, mesh.bounds[0], self._axes)
        if depth > 0:
            pairs = self._rank(part, *_neighbours(part), np.ptp(corners, axis=1), count, box)
        return Probes(part.ids[pairs], corners[pairs])

    def _on_grid(self, grid: Grid, depth: int, count: int) -> Probes:
        """All cells are alike: take the centre, two opposite corners, and then any others."""
        for _ in range(depth):
            grid = grid.refined()
        d, shape = grid.dimension, np.array(grid.inner_shape)
        spread = np.arange(1, count + 1)[:, None] * _SPREAD[:d] % 1
        others = [np.zeros(d), np.ones(d), *np.eye(d), *(1 - np.eye(d)[: 3 * (d - 2)]), *spread]
        places = np.array([np.full(d, 0.5)] * d + others)[:count]
        first = np.minimum((places * shape).astype(int), shape - 1)
        step = np.eye(d, dtype=int)[np.arange(len(first)) % d]
        second = np.where(first + step < shape, first + step, np.maximum(first - step, 0))
        index = np.stack([first, second], axis=1)
        bits = np.arange(2**d)[:, None] >> np.arange(d) & 1
        corners = (index[:, :, None] + bits) * (np.ptp(grid.bounds, axis=0) / shape)
        ids = ravel(list((index + np.array(grid.inner)[:, 0]).reshape(-1, d).T), grid.shape)
        return Probes(ids.reshape(-1, 2), corners @ self._axes, index)

    def _rank(
        self,
        part: Submesh,
        first: np.ndarray,
        second: np.ndarray,
        extents: np.ndarray,
        count: int,
        box: Grid | None,
    ) -> np.ndarray:
        """(m, 2) places in `part`, from its neighbours `first` and `second`, listed both ways."""
        inside, d = np.flatnonzero(part.inside), len(self._lengths)
        rows, kept = np.cumsum(part.inside) - 1, part.inside[first] & part.inside[second]
        first, second = rows[first[kept]], rows[second[kept]]
        centers = ((part.centers[inside] - self._mesh.bounds[0]) @ self._axes).T
        lengths = self._lengths[:, None]
        longest = np.linalg.norm(extents.T / lengths, axis=0)
        volumes = np.maximum(part.volumes[inside] / lengths.prod(), 1e-300)
        flatness = longest**d / volumes
        scores = [longest * flatness ** (1 / d), flatness, longest, -volumes]
        places = centers / lengths
        if box is not None:
            spacings = np.empty_like(places)
            for a, (edges, x) in enumerate(zip(box.edges, centers, strict=True)):
                places[a] = np.interp(x, edges, np.arange(len(edges)))
                spacings[a] = np.diff(edges)[np.minimum(places[a].astype(int), len(edges) - 2)]
            # A cell loses variance to a box that is coarse beside it, and beside the lengths.
            coarse = (spacings / lengths).max(axis=0)
            scores.append(coarse * np.minimum(1, spacings.prod(axis=0) / lengths.prod() / volumes))
        gaps = np.abs(places[:, first] - places[:, second]).sum(axis=0).astype(np.float32)
        closest = np.full(len(inside), np.inf, np.float32)
        np.minimum.at(closest, first, gaps)
        scores[1:1] = [-closest] * (1 if box is None else 3)
        if box is not None:
            # Thin neighbours may lie in one of the box's cells, or on either side of its border.
            seen = _mean_index(places, extents.T / spacings)
            distortion = sum(np.abs(x[first] - x[second]) for x in seen) / (gaps + 1e-30)
            nearest = gaps == closest[first]
            for sign in (-1, 1):
                scores.insert(2, np.full(len(inside), -np.inf))
                scores[2][first[nearest]] = sign * distortion[nearest].round(3)
        signs = np.array(list(itertools.product((-1, 1), repeat=d)))
        outermost = (int(np.argmax((s @ (centers / lengths)).astype(np.float32))) for s in signs)
        anywhere = (int(k * _SPREAD[0] % 1 * len(inside)) for k in itertools.count(1))
        # The very closest cells may differ by less than rounding, so look at close ones as well.
        ranks = np.quantile(closest, [0.03, 0.15, 0.4], method="lower")
        close = (int(np.argmax(closest == gap)) for gap in ranks)
        sources = [*map(_descending, scores), outermost, close, anywhere]
        chosen: dict[int, int] = {}
        for source in itertools.islice(itertools.cycle(sources), 4 * count * len(sources)):
            cell = next((c for c in itertools.islice(source, 2 * count) if c not in chosen), None)
            if cell is not None:
                around = np.flatnonzero(first == cell)
                chosen[cell] = second[around[np.argmin(gaps[around])]] if len(around) else cell
            if len(chosen) == min(count, len(inside)):
                break
        return inside[np.array(list(chosen.items()))]


def _mean_index(centers: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The average of floor(x) over intervals: where a box with cells of width 1 sees them."""

    def integral(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.floor(x) * (x - np.floor(x) / 2 - 0.5))

    widths = np.maximum(widths, 1e-4)
    return np.asarray((integral(centers + widths / 2) - integral(centers - widths / 2)) / widths)


def _descending(scores: np.ndarray) -> Iterator[int]:
    # Single precision makes ties of what differs by rounding, so all machines choose alike.
    scores = scores.astype(np.float32)
    for _ in range(len(scores)):
        best = int(np.argmax(scores))
        scores[best] = -np.inf
        yield best


def _neighbours(part: Submesh) -> tuple[np.ndarray, np.ndarray]:
    """The places of the cells that share a face, listed both ways."""
    faces = part.faces
    order = np.argsort(faces.index, kind="stable")
    cells = np.repeat(np.arange(part.size), np.diff(faces.offsets))[order]
    shared = np.flatnonzero(np.diff(faces.index[order]) == 0)
    return np.r_[cells[shared], cells[shared + 1]], np.r_[cells[shared + 1], cells[shared]]
