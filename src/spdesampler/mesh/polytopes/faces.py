"""The faces of tiled cells, from those of their tiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...parallel.exchange import group_rows, sum_into
from ..elements.keys import numbered
from ..elements.shapes import offsets_of
from ..submesh import Faces, Submesh

_COPLANAR = 1e-9
"""Pieces whose planes differ by less, as a share of the largest one's size, are one face."""


@dataclass(frozen=True)
class Outlines:
    """The faces of n cells, and the geometry of their e entries as in `Submesh.entry_geometry`."""

    faces: Faces
    normals: np.ndarray
    arms: np.ndarray

    @classmethod
    def of(
        cls, tiles: Submesh, owners: np.ndarray, centers: np.ndarray, rounding: float
    ) -> Outlines:
        """Drop the faces inside cells, and join the pieces that two cells share in one plane."""
        pieces, n = tiles.faces, len(centers)
        tile = np.repeat(np.arange(tiles.size), np.diff(pieces.offsets))
        cell, count = owners[tile], len(pieces.labels)
        low, high = np.full(count, n), np.full(count, -1)
        np.minimum.at(low, pieces.index, cell)
        np.maximum.at(high, pieces.index, cell)
        outer = (low < high) | (np.bincount(pieces.index) == 1)
        normals, arms = tiles.entry_geometry()
        arms = arms + (tiles.centers[tile] - centers[cell])
        kept = outer[pieces.index]
        piece, cell, normals, arms = pieces.index[kept], cell[kept], normals[kept], arms[kept]

        # Each piece as the cell with the lower number sees it.
        seen = np.flatnonzero(cell == low[piece])
        own = piece[seen]
        names = np.column_stack([low[own], high[own], pieces.labels[own], pieces.walls[own]])
        leaders = _leaders(group_rows(names)[1], normals[seen], arms[seen], rounding)
        first, numbers = np.unique(leaders, return_inverse=True)
        face_of, f = np.empty(count, np.int64), len(first)
        face_of[own] = numbers

        codes, entry = np.unique(cell * f + face_of[piece], return_inverse=True)
        cells, index = np.divmod(codes, f)
        areas = np.linalg.norm(normals, axis=1)[:, None]
        arms = sum_into(entry, areas * arms, len(codes)) / sum_into(entry, areas, len(codes))
        normals = sum_into(entry, normals, len(codes))
        forward = cells == low[own[first]][index]
        chosen = np.flatnonzero(forward)[np.argsort(index[forward])]
        faces = Faces(
            offsets=offsets_of(np.bincount(cells, minlength=n)),
            index=index,
            signs=np.where(forward, 1, -1).astype(np.int8),
            keys=numbered(np.arange(f)),
            labels=pieces.labels[own[first]],
            walls=pieces.walls[own[first]],
            normals=normals[chosen],
            centers=arms[chosen] + centers[cells[chosen]],
        )
        return cls(faces, normals, arms)

    def select(self, cells: np.ndarray) -> Outlines:
        """Those of the cells with these ascending numbers."""
        whole, chosen = self.faces, np.zeros(len(self.faces.offsets) - 1, bool)
        chosen[cells] = True
        lengths = np.diff(whole.offsets)
        entries = np.repeat(chosen, lengths)
        used, index = np.unique(whole.index[entries], return_inverse=True)
        faces = Faces(
            offsets=offsets_of(lengths[cells]),
            index=index,
            signs=whole.signs[entries],
            keys=whole.keys[used],
            labels=whole.labels[used],
            walls=whole.walls[used],
            normals=whole.normals[used],
            centers=whole.centers[used],
        )
        return Outlines(faces, self.normals[entries], self.arms[entries])


def _leaders(
    groups: np.ndarray, normals: np.ndarray, centers: np.ndarray, rounding: float
) -> np.ndarray:
    """For each piece, the largest piece of its group that lies in the same plane."""
    areas = np.linalg.norm(normals, axis=1)
    units, sizes = normals / areas[:, None], areas ** (1 / (normals.shape[1] - 1))
    leaders, left = np.empty(len(groups), np.int64), np.lexsort((-areas, groups))
    while len(left):
        starts = np.r_[True, np.diff(groups[left]) != 0]
        leaders[left] = leader = left[starts][np.cumsum(starts) - 1]
        height = np.abs(((centers[left] - centers[leader]) * units[leader]).sum(axis=1))
        tilt = np.linalg.norm(units[left] - units[leader], axis=1)
        apart = height + tilt * sizes[left] > _COPLANAR * sizes[leader] + 8 * rounding
        left = left[(apart | (tilt > 0.1)) & ~starts]
    return leaders
