"""A whole mesh of polygons or polyhedra, and any of its cells. Every rank holds the whole."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, ResourceError
from ...fingerprint import fingerprint
from ...parallel.exchange import sum_into
from ..data import MeshData
from ..elements.shapes import SHAPES
from ..submesh import POLYTOPE, Faces, Incidence, Side, Submesh
from ..unstructured.submesh import turned_tensors
from ..unstructured.whole import Unstructured
from ..vtk_grid import Original
from .faces import Outlines

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class NotRefinable(InputError, ResourceError):
    """There is no finer level. An adaptive run ends as it does when one would not fit."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "A mesh of polygons or polyhedra cannot be refined. Make it the finest level, with "
            "Hierarchy.agglomerate(mesh, levels) (--agglomerate on the command line), or use "
            "levels=1. For smaller cells, mesh again."
        )


class Tiled:
    """The cells that the tiles of `data` belong to. `domain` is as for `Unstructured`."""

    def __init__(self, data: MeshData, domain: object = None) -> None:
        assert data.owners is not None and data.polytopes is not None
        self.tiles = tiles = Unstructured(data, domain)
        self.owners = owners = data.owners
        """The cell of each tile, ascending."""
        self.dimension, self.bounds, self.plane = tiles.dimension, tiles.bounds, tiles.plane
        self.original, self.modflow = tiles.original, tiles.modflow
        self.unapplied_map, self.logical_sides = tiles.unapplied_map, tiles.logical_sides
        self.cartesian = self.unmatched = None
        self.flow_keywords = tiles.flow_keywords
        counts = np.bincount(owners)
        first = np.cumsum(counts) - counts
        self.attributes, self.inside = tiles.attributes[first], tiles.inside[first]
        self.n_total, self.n_cells = len(counts), int(self.inside.sum())
        self.polytopes = Original(data.polytopes, np.arange(self.n_total))

        part = tiles.part()
        self.kinds = np.where(counts > 1, POLYTOPE, part.kinds[first]).astype(np.uint8)
        self.volumes = np.bincount(owners, part.volumes)
        base = part.centers[first]
        moments = part.volumes[:, None] * (part.centers - base[owners])
        self.centers = base + sum_into(owners, moments, self.n_total) / self.volumes[:, None]
        self.outlines = Outlines.of(part, owners, self.centers, tiles.rounding)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint("tiled", self.tiles.fingerprint, self.owners)

    def census(self) -> str:
        """The domain's cells in words."""
        names = {kind: shape.names for kind, shape in SHAPES.items()}
        flat = self.dimension == 2
        names[POLYTOPE] = ("polygon", "polygons") if flat else ("polyhedron", "polyhedra")
        counts = np.bincount(self.kinds[self.inside]).tolist()
        return " and ".join(f"{n:,} {names[k][n > 1]}" for k, n in enumerate(counts) if n)

    def part(self, ids: np.ndarray | None = None) -> TiledSubmesh:
        return TiledSubmesh(self, np.arange(self.n_total) if ids is None else ids)

    def graph(self, across_faults: bool = True) -> csr_array:
        from scipy.sparse import csr_array

        a, b = (self.owners[ends] for ends in self.tiles.graph(across_faults).nonzero())
        a, b = np.divmod(np.unique((a * self.n_total + b)[a != b]), self.n_total)
        return csr_array((np.ones(len(a), np.int32), (a, b)), shape=(self.n_total, self.n_total))

    def side(self, key: object) -> Side:
        return self.tiles.side(key)

    def embedding_width(self, metric: np.ndarray) -> float:
        return self.tiles.embedding_width(metric)


class TiledSubmesh:
    """A `Submesh` of `mesh`."""

    def __init__(self, mesh: Tiled, ids: np.ndarray) -> None:
        self._mesh = mesh
        self.ids = self.roots = ids
        self.size, self.dimension = len(ids), mesh.dimension
        self.inside, self.kinds = mesh.inside[ids], mesh.kinds[ids]
        self.centers, self.volumes = mesh.centers[ids], mesh.volumes[ids]

    @cached_property
    def _outlines(self) -> Outlines:
        whole = self._mesh.outlines
        return whole if self.size == self._mesh.n_total else whole.select(self.ids)

    @cached_property
    def tiles(self) -> Submesh:
        """The standard cells that these cells are made of."""
        return self._mesh.tiles.part(np.flatnonzero(np.isin(self._mesh.owners, self.ids)))

    @cached_property
    def tile_owners(self) -> np.ndarray:
        return np.searchsorted(self.ids, self._mesh.owners[self.tiles.ids])

    @property
    def faces(self) -> Faces:
        return self._outlines.faces

    def entry_geometry(self) -> tuple[np.ndarray, np.ndarray]:
        return self._outlines.normals, self._outlines.arms

    def tensors(self, resistance: np.ndarray) -> np.ndarray:
        return turned_tensors(resistance, self.size, self._mesh.tiles.axes)

    def root_sides(self) -> np.ndarray:
        return np.full(len(self.faces.index), -1)

    def spreads(self, places: np.ndarray) -> np.ndarray:
        cells, back = np.unique(places, return_inverse=True)
        tiles, d = np.flatnonzero(np.isin(self.tile_owners, cells)), self.dimension
        owners = self.tile_owners[tiles]
        arms = self.tiles.centers[tiles] - self.centers[owners]
        each = self.tiles.spreads(tiles) + arms[:, :, None] * arms[:, None]
        each *= (self.tiles.volumes[tiles] / self.volumes[owners])[:, None, None]
        sums = sum_into(np.searchsorted(cells, owners), each.reshape(-1, d * d), len(cells))
        return np.asarray(sums.reshape(-1, d, d)[back])

    def locate(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.append(self.tile_owners, -1)[self.tiles.locate(points)])

    @cached_property
    def _strays(self) -> np.ndarray:
        """The cells that do not hold their centroid, as a U-shaped one does not."""
        among = np.flatnonzero(self.inside & (self.kinds == POLYTOPE))
        return np.asarray(among[self.locate(self.centers[among]) != among])

    def claim(self, points: np.ndarray) -> np.ndarray:
        if not len(strays := self._strays):
            return np.full(len(points), -1)
        from scipy.spatial import KDTree

        reach = 1e-9 * self.volumes[strays] ** (1 / self.dimension) + self._mesh.tiles.rounding
        distance, nearest = KDTree(self.centers[strays]).query(points)
        return np.where(distance <= reach[nearest], strays[nearest], -1)

    def connectivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.tiles.connectivity()

    def incidence(self) -> Incidence:
        raise InputError(
            "solver='ads' needs cells of standard shapes, and this mesh has polygons or polyhedra. "
            "Leave the solver at 'auto'."
        )

    @property
    def parents(self) -> np.ndarray:
        raise NotRefinable

    def refine(self) -> Submesh:
        raise NotRefinable

    def flux_prolongation(self) -> csr_array:
        raise NotRefinable
