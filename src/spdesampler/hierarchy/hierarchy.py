"""Nested levels of a mesh."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .. import checks
from ..errors import InputError
from ..fingerprint import fingerprint
from ..mesh import Mesh
from ..parallel import SERIAL, Comm, large, require_memory, together, world
from . import lattice, partition
from .distribution import Distribution, GridDistribution, MeshDistribution
from .level import Level


class Hierarchy:
    """Levels from the finest, `hierarchy[0]`, to the coarsest, shared among the ranks of `comm`.

    Build one with `refine` or `agglomerate`. Levels hold no matrices until a solver asks.

    Examples
    --------
    >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), levels=2)
    >>> len(hierarchy), hierarchy[0].n_cells, hierarchy[-1].n_cells
    (2, 64, 16)
    """

    def __init__(self, mesh: Mesh, layout: Distribution, refinements: int, comm: Comm) -> None:
        self.mesh = mesh
        self.comm = comm
        self.distribution = layout
        stack = layout.stack(comm)
        depths = range(refinements, layout.lowest - 1, -1)
        self._levels = [Level(self, index, stack[depth]) for index, depth in enumerate(depths)]
        self._siblings = [self]

    @classmethod
    def refine(cls, mesh: Mesh, levels: int, comm: Comm | None = None) -> Hierarchy:
        """`mesh` as the coarsest of `levels` levels, each with cells half as wide as the next.

        Parameters
        ----------
        mesh : Mesh
            The same on all ranks.
        levels : int
            With 1, the mesh is the only level.
        comm : mpi4py communicator, optional
            The ranks that share the cells; by default all.

        Returns
        -------
        Hierarchy

        Raises
        ------
        InputError
            If the mesh's cells cannot be refined.
        ResourceError
            If not even one field on the finest level would fit in memory.

        Examples
        --------
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), levels=3)
        >>> [level.n_cells for level in hierarchy]
        [256, 64, 16]
        """
        comm = world() if comm is None else comm
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"mesh must be a Mesh, not {type(mesh).__name__}; make one with Mesh.box, "
                "Mesh.read or Mesh.from_arrays."
            )
        levels = checks.whole("levels", levels, 1)
        _require_room(mesh, levels - 1, comm)
        distribution = (
            MeshDistribution(mesh) if mesh.grid is None else GridDistribution([mesh.grid])
        )
        return cls(mesh, distribution, levels - 1, comm)

    @classmethod
    def agglomerate(
        cls, mesh: Mesh | Hierarchy, levels: int, ratio: float = 8, comm: Comm | None = None
    ) -> Hierarchy:
        """`mesh` as the finest of `levels` levels, each with `ratio` times fewer cells.

        These are the paper's levels: METIS groups the cells, and AMGe gives the groups their flux
        spaces. For the fastest estimate, use `coarsened("auto")` instead. Collective.

        Parameters
        ----------
        mesh : Mesh or Hierarchy
            Of a hierarchy, the coarsest level takes the place of the mesh.
        levels : int
            `levels - 1` are added beneath the mesh.
        ratio : float, default 8
            About the number of cells in an agglomerate; at least 2.
        comm : mpi4py communicator, optional
            The ranks that share the cells; by default the hierarchy's, or else all.

        Returns
        -------
        Hierarchy

        Raises
        ------
        InputError
            If the hierarchy ends in coarser boxes, or in the levels of `coarsened("auto")`.

        Examples
        --------
        >>> mesh = spde.Mesh.triangulated_box((1, 1), (8, 8))
        >>> [level.depth for level in spde.Hierarchy.agglomerate(mesh, levels=3)]
        [0, -1, -2]
        """
        base = mesh if isinstance(mesh, Hierarchy) else cls.refine(mesh, 1, comm)
        comm = base.comm if comm is None else comm
        levels, ratio = checks.whole("levels", levels, 1), _checked_ratio(ratio)
        if levels == 1:
            return base.on(comm)
        distribution = _extensible(base.distribution)
        if not isinstance(distribution, MeshDistribution):
            if distribution.lowest < 0:
                raise InputError(
                    "METIS levels cannot go beneath the block levels of `coarsened`; "
                    "call `coarsened` again, or agglomerate the hierarchy without them."
                )
            distribution = MeshDistribution(base.mesh)
        require_memory(500.0 * base.mesh.n_total, f"Agglomerating {base.mesh.n_total:,} cells")
        with together(comm):
            if comm.rank == 0:
                # Faults often seal, and layers jump at them.
                graph = distribution.coarsest_graph(across_faults=False)
                for _ in range(levels - 1):
                    part = partition.agglomerate(
                        graph, distribution.inside(distribution.lowest), ratio
                    )
                    distribution = MeshDistribution(base.mesh, [*distribution.agglomerates, part])
                    graph = partition.quotient(graph, part)
        distribution = MeshDistribution(base.mesh, large(comm).bcast(distribution.agglomerates))
        return cls(base.mesh, distribution, base[0].depth, comm)

    def coarsened(
        self, count: int | str = 1, ratio: float | None = None, *, fewest_cells: int = 24
    ) -> Hierarchy:
        """This hierarchy with cheap levels beneath it, for MLMC. Collective.

        The levels that it has keep their fields and flows. With "auto", the coarse member of a
        refined pair also follows the fine one more closely, with the same distribution.

        Parameters
        ----------
        count : int or "auto", default 1
            "auto" puts all levels that may pay beneath the mesh, in place of any that are there,
            and `mlmc.estimate` chooses among them. A number adds that many: coarser boxes to a
            box, and agglomerates to any other mesh.
        ratio : float, optional
            With a number: how many times fewer cells each has. By default 16 in 2D and 8 in 3D.
        fewest_cells : int, default 24
            With "auto": no level has fewer. Ranks that share a sample divide the last one's.

        Returns
        -------
        Hierarchy

        Raises
        ------
        InputError
            If a number of levels is to go beneath those of "auto", or "auto" is given a ratio.

        Examples
        --------
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (32, 32)), levels=1)
        >>> [level.n_cells for level in hierarchy.coarsened("auto")]
        [1024, 256, 64]
        """
        if isinstance(count, str):
            checks.choice("count", count, ("auto",))
            if ratio is not None:
                raise InputError('coarsened("auto") chooses its own ratios; leave ratio out.')
            return self._with_derived_levels(checks.whole("fewest_cells", fewest_cells, 1))
        count, d = checks.whole("count", count), self.mesh.dimension
        ratio = (16 if d == 2 else 8) if ratio is None else _checked_ratio(ratio)
        if not isinstance(self.distribution, GridDistribution):
            return self.agglomerate(self, count + 1, ratio)
        if count == 0:
            return self
        _extensible(self.distribution)
        grids = list(self.distribution.grids)
        for _ in range(count):
            grids.append(grids[-1].coarsened(max(2, round(ratio ** (1 / d)))))
        return Hierarchy(self.mesh, GridDistribution(grids), self[0].depth, self.comm)

    def _with_derived_levels(self, fewest: int) -> Hierarchy:
        mesh, comm = self.mesh, self.comm
        distribution: Distribution
        if mesh.grid is not None:
            grids, base = lattice.nested_grids(mesh.grid, fewest)
            distribution = GridDistribution(grids, base=base if len(grids) > 1 - base else None)
        else:
            require_memory(500.0 * mesh.n_total, f"Agglomerating {mesh.n_total:,} cells")
            levels = None
            with together(comm):
                if comm.rank == 0:
                    levels = lattice.nested_agglomerates(mesh, fewest)
            distribution = MeshDistribution(mesh, *large(comm).bcast(levels))
        distribution.automatic = True
        return Hierarchy(mesh, distribution, self[0].depth, comm)

    def refined(self) -> Hierarchy:
        """This hierarchy with one more level, on top."""
        _require_room(self.mesh, self[0].depth + 1, self.comm)
        return Hierarchy(self.mesh, self.distribution, self[0].depth + 1, self.comm)

    def on(self, comm: Comm) -> Hierarchy:
        """The same levels, shared among the ranks of another communicator.

        Parameters
        ----------
        comm : mpi4py communicator
            With `MPI.COMM_SELF`, each rank has all cells, and can take samples of its own.

        Returns
        -------
        Hierarchy
            Its levels are accepted by every sampler and flow model of this hierarchy.

        Examples
        --------
        >>> hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), levels=1)
        >>> hierarchy.on(hierarchy.comm) is hierarchy
        True
        """
        for sibling in self._siblings:
            if sibling.comm is comm:
                return sibling
        sibling = Hierarchy(self.mesh, self.distribution, self[0].depth, comm)
        self._siblings.append(sibling)
        sibling._siblings = self._siblings
        return sibling

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the mesh and the levels beneath it."""
        automatic = ["automatic"] * self.distribution.automatic
        return fingerprint(self.mesh.fingerprint, self.distribution.fingerprint(), *automatic)

    @staticmethod
    def checked(hierarchy: object) -> Hierarchy:
        if not isinstance(hierarchy, Hierarchy):
            raise InputError(
                f"hierarchy must be a Hierarchy, not {type(hierarchy).__name__}. For a single "
                "level, use Hierarchy.refine(mesh, levels=1)."
            )
        return hierarchy

    @property
    def mesh_level(self) -> Level:
        """The level of the user's mesh."""
        return self._levels[self._levels[0].depth]

    def per_cell(self, name: str, values: np.ndarray, width: int | None = None) -> np.ndarray:
        """A number, or data over the user's mesh, as a row for each cell of its domain."""
        mesh = self.mesh
        if values.ndim == 0:
            return np.broadcast_to(values, mesh.n_cells)
        if values.shape[1:] in ((), (width,)) and len(values) in (mesh.n_cells, mesh.n_total):
            return values.copy() if len(values) == mesh.n_cells else values[mesh.inside]
        shapes = f"({mesh.n_cells},)" + (f" or ({mesh.n_cells}, {width})" if width else "")
        raise InputError(
            f"{name} has shape {values.shape}, but must be a number or have shape {shapes}: a row "
            "for each cell of the mesh as it was given, before refinement, on every rank."
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A communicator cannot be stored, so a copy is whole in the process that loads it."""
        return type(self), (self.mesh, self.distribution, self[0].depth, SERIAL)

    def __len__(self) -> int:
        return len(self._levels)

    def __iter__(self) -> Iterator[Level]:
        return iter(self._levels)

    def __getitem__(self, level: int | Level) -> Level:
        if isinstance(level, Level):
            other = level.hierarchy
            if (
                other.distribution is not self.distribution
                and other.fingerprint != self.fingerprint
            ):
                raise InputError(
                    f"{level!r} belongs to another hierarchy. Build the sampler and the flow "
                    "model on the same one."
                )
            return level
        try:
            return self._levels[operator.index(level)]
        except (IndexError, TypeError):
            raise NoSuchLevel(
                f"There is no level {level!r}: this hierarchy has the levels 0 (the finest) "
                f"to {len(self) - 1}."
            ) from None

    def __repr__(self) -> str:
        ranks = f"{self.comm.size} rank{'s' * (self.comm.size > 1)}"
        lines = [
            f"Hierarchy in {self.mesh.dimension}D on {ranks}",
            f"{'level':>5} {'cells':>13} {'embedding':>11}  kind",
        ]
        for level in self:
            cells = level.local
            kind = "refined" if level.depth > 0 else "mesh" if level.depth == 0 else "blocks"
            lines.append(
                f"{level.index:>5} {cells.n_cells:>13,} {cells.n_total - cells.n_cells:>11,}  "
                + ("agglomerated" if cells.agglomerated else kind)
                + (f", {' × '.join(map(str, level.shape))}" if level.shape else "")
            )
        return "\n".join(lines)


class NoSuchLevel(InputError, IndexError):
    """A level's index is out of range."""


def _extensible(distribution: Distribution) -> Distribution:
    if distribution.base is not None:
        raise InputError(
            'No level can go beneath those of coarsened("auto"). For smaller ones, give it a '
            "lower fewest_cells."
        )
    return distribution


def _checked_ratio(ratio: float) -> float:
    if (value := checks.positive_number("ratio", ratio)) < 2:
        raise InputError(
            f"ratio is the number of cells in an agglomerate: at least 2, not {ratio}."
        )
    return value


def _require_room(mesh: Mesh, refinements: int, comm: Comm) -> None:
    """Refuse at once a finest level on which not even one field would fit."""
    cells = mesh.n_total * 2 ** (mesh.cell_dimension * min(refinements, 64))
    require_memory(16.0 * cells / comm.size, f"A finest level of {cells:.3g} cells")
