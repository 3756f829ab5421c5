"""The flux spaces of all depths, for one coefficient."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ..errors import InputError
from ..hierarchy.distribution import MeshDistribution
from ..hierarchy.local import Agglomerates, LocalLevel
from ..mesh import Mesh
from ..mesh.submesh import Submesh
from .pieces import pieces
from .space import FluxSpace, Outlets

if TYPE_CHECKING:
    from .amge import Coarsening, Traces


class FluxSpaceFamily:
    """Builds a space when it is asked for. AMGe spaces are kept, as each builds on the last.

    `resistance` is the tensor in the mass matrix, as `local.mass` takes it: one for all cells, or
    one for each cell of the user's mesh. Coarse spaces are adapted to it and keep it in their
    local matrices.

    With `active`, a mask over the cells of the user's mesh, the spaces cover only those cells and
    the cells made from them. `barriers` says that the mask cuts through the domain. An
    agglomerate may then fall into pieces, each of which is a cell of the space.

    `membranes`, (cells, 2d), is a further resistance times area on the faces of the user's cells.
    `outlets` gives the wells' perforations in a part with a resistance.
    """

    def __init__(
        self,
        resistance: np.ndarray,
        active: np.ndarray | None = None,
        barriers: bool = False,
        membranes: np.ndarray | None = None,
        outlets: Callable[[Submesh, np.ndarray], Outlets] | None = None,
    ) -> None:
        self._membranes, self._outlets = membranes, outlets
        self._resistance = resistance
        self._active = active
        self._barriers = barriers
        self._coarsenings: dict[LocalLevel, Coarsening] = {}
        self._pieces: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def whole(self) -> bool:
        """Whether the spaces cover all cells."""
        return self._active is None

    @property
    def separable(self) -> bool:
        """Whether, on a box, the mass matrix couples only the faces along whole lines of cells."""
        plain = self._membranes is None and self._outlets is None and not self._barriers
        return plain and self._resistance.ndim == 2

    @staticmethod
    def require_flow(mesh: Mesh) -> None:
        """Refuse a mesh that carries fields, but no flow."""
        if mesh.cell_dimension < mesh.dimension:
            raise InputError(
                "Flow on a surface in 3D is not supported, only fields. Project the mesh onto a "
                "plane, or mesh the volume."
            )
        FluxSpaceFamily.require_matching(mesh)

    @staticmethod
    def require_matching(mesh: Mesh) -> None:
        """Refuse a mesh in which faces that do not match would act as walls."""
        if mesh.unmatched:
            raise InputError(
                f"{mesh.unmatched} Cells that overlap carry neither flow nor embedding='none'. "
                "Correct their ZCORN, or set their ACTNUM to 0. Fields with embedding='auto' work."
            )

    def at(self, cells: LocalLevel) -> FluxSpace:
        """The space on `cells`. Collective, if there are barriers."""
        if isinstance(cells, Agglomerates):
            return self._coarsening(cells).traces.space
        added = self._added(cells.part) if cells.depth >= 0 else None
        space = self._on(cells.part, lambda: self.resistance(cells), added)
        if self._active is not None:
            space = space.select(self.covered(cells))[0]
        return space.walled(cells.comm) if self._barriers else space

    def _on(
        self, part: Submesh, resistance: Callable[[], np.ndarray], added: np.ndarray | None
    ) -> FluxSpace:
        space = FluxSpace.of(part, resistance)
        if added is not None:
            space = space.with_resistances(added)
        if self._outlets is not None:
            space = space.with_outlets(self._outlets(part, resistance()))
        return space

    def check_outlets(self, cells: LocalLevel) -> None:
        """Raise whatever is wrong with the outlets on this rank, before anything collective."""
        cells = cells.stack[0] if cells.agglomerated else cells
        if self._outlets is not None:
            self._outlets(cells.part, self.resistance(cells))

    def _added(self, part: Submesh) -> np.ndarray | None:
        """The membranes' resistance for each entry."""
        if self._membranes is None:
            return None
        sides, roots = part.root_sides(), np.repeat(part.roots, np.diff(part.faces.offsets))
        areas = np.linalg.norm(part.entry_geometry()[0], axis=1)
        return np.where(sides < 0, 0, self._membranes[roots, sides]) / np.where(areas, areas, 1)

    def covered(self, cells: LocalLevel) -> np.ndarray:
        """Which of the cells the space covers, wholly or in part."""
        if self._active is None:
            return np.ones(cells.size, bool)
        if cells.depth >= 0:
            return self._active[cells.part.roots]
        return cells.finer.restrict(self.covered(cells.finer).astype(float)) > 0

    def owners(self, cells: LocalLevel) -> np.ndarray:
        """For each cell of the space, the place among `cells` of the one that it is, or is in."""
        if not (self._barriers and isinstance(cells, Agglomerates)):
            return np.flatnonzero(self.covered(cells))
        return np.searchsorted(cells.ids, self._split(cells)[1][self._grouping(cells)[0]])

    def ancestors(self, fine: LocalLevel, coarse: LocalLevel) -> np.ndarray:
        """For each cell of the space on `fine`, the cell of the space on `coarse` that holds it."""
        places = self._grouping(fine.coarser)[1]
        if fine.coarser is coarse:
            return places
        return self.ancestors(fine.coarser, coarse)[places]

    def _grouping(self, cells: LocalLevel) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the space's cells, and the place among them of each one depth up."""
        finer = cells.finer
        if self._barriers and isinstance(cells, Agglomerates):
            above = finer.agglomerated
            ids = self._grouping(finer)[0] if above else finer.ids[self.covered(finer)]
            return np.unique(self._split(cells)[0][ids], return_inverse=True)
        return np.unique(cells.ids[finer.parents[self.covered(finer)]], return_inverse=True)

    def collect(self, cells: LocalLevel, density: np.ndarray) -> np.ndarray:
        """The integral over each cell of the space, of a value for each cell of the user's mesh."""
        if cells.depth >= 0:
            return (density[cells.part.roots] * cells.volumes)[self.covered(cells)]
        return 1.0 * np.bincount(self._grouping(cells)[1], self.collect(cells.finer, density))

    def resistance(self, cells: LocalLevel) -> np.ndarray:
        """The tensor on cells of a mesh. On blocks of a box, it is upscaled."""
        if self._resistance.ndim == 3 and len(self._resistance) == 1:
            return self._resistance
        if cells.depth >= 0:
            return self._resistance[cells.part.roots]
        from .upscaling import upscale

        fine, coarse = cells.stack[0].grid, cells.grid
        assert fine is not None and coarse is not None
        resistance = self._resistance
        if self._membranes is not None:
            # Spread over their cells, membranes hinder the flow through a block as much.
            d = fine.dimension
            spread = self._membranes.reshape(-1, d, 2).sum(axis=2) / fine.part().widths
            resistance = resistance + (
                spread if resistance.ndim == 2 else spread[:, None] * np.eye(d)
            )
        return upscale(resistance, fine, coarse)[cells.ids]

    def prolongation(self, cells: LocalLevel) -> csr_array:
        """P_u, from the unknowns one depth down to those of `cells`."""
        fine, coarse = self.at(cells), self.at(cells.coarser)
        if isinstance(cells.coarser, Agglomerates):
            by_entry = self._coarsening(cells.coarser).prolongation()
        else:
            rows, columns = (
                np.repeat(self.covered(c), np.diff(c.part.faces.offsets))
                for c in (cells, cells.coarser)
            )
            by_entry = cells.part.flux_prolongation()[rows][:, columns]
        first = np.unique(fine.index, return_index=True)[1]
        return by_entry[first].multiply(fine.signs[first, None]).tocsr() @ coarse.to_entries()

    def _coarsening(self, cells: Agglomerates) -> Coarsening:
        from .amge import Coarsening

        if cells not in self._coarsenings:
            finer = cells.finer
            if isinstance(finer, Agglomerates):
                fine = self._coarsening(finer).traces
            else:
                fine = self._mesh_traces(finer)
            groups = self._split(cells)[0] if self._barriers else cells.of_finer
            self._coarsenings[cells] = Coarsening(fine, groups)
        return self._coarsenings[cells]

    def _split(self, cells: Agglomerates) -> tuple[np.ndarray, np.ndarray]:
        """On all ranks: the piece that each piece one depth up lies in, and its agglomerate."""
        if not self._pieces:
            distribution = cells.stack.distribution
            assert isinstance(distribution, MeshDistribution) and self._active is not None
            self._pieces = pieces(
                distribution.mesh.graph(), self._active, distribution.agglomerates
            )
        return self._pieces[-cells.depth - 1]

    def _mesh_traces(self, cells: LocalLevel) -> Traces:
        from .amge import mesh_traces

        distribution = cells.stack.distribution
        assert isinstance(distribution, MeshDistribution)
        mesh = distribution.mesh
        wanted = np.zeros(mesh.n_total, bool)
        wanted[cells.ids] = True
        part = cells.part
        if cells.comm.size > 1:
            # A face's traces depend on the cells on both sides of it.
            part = mesh.part(np.flatnonzero(wanted | (mesh.graph() @ wanted.astype(float) > 0)))
        active = np.ones(mesh.n_total, bool) if self._active is None else self._active
        resistance = self._resistance
        if resistance.ndim == 2 or len(resistance) > 1:
            resistance = resistance[part.ids]
        added = self._added(part)
        space = self._on(part, lambda: resistance, added)
        return mesh_traces(space, part, resistance, added, active[part.ids], wanted[part.ids])
