"""The cells that particles cross on one level, how they join, and the flux through their faces.

A *port* is a face as one of its cells sees it. An agglomerated level's particles cross the cells
of the mesh, in the flux that the coarse basis functions have there. That flux is worked out only
in the cells that a particle visits, so a coarse sample stays cheap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ...fem.space import FluxSpace
from ...hierarchy import Level
from ...hierarchy.local import LocalLevel
from ...mesh.box.submesh import GridSubmesh
from ...mesh.contacts.submesh import ContactSubmesh
from ...mesh.elements.shapes import HEXAHEDRON_SIDES, batches, offsets_of
from ...mesh.polytopes.whole import TiledSubmesh
from ...mesh.submesh import TETRAHEDRON, TRIANGLE, Submesh
from ...parallel import Comm
from ...parallel.exchange import Numbering, Route, sum_into
from ..engine import Engine
from ..wells import Well
from .tiles import entry_cells, reconstruction, share_perforations

WALL, OUTSIDE = -1, -2
"""The partner of a port that nothing passes, and of one by which particles leave the domain."""


class Cells(NamedTuple):
    vertices: np.ndarray
    corners: np.ndarray
    kinds: np.ndarray
    offsets: np.ndarray
    """(n + 1,) where each cell's ports start."""
    volumes: np.ndarray
    affine: np.ndarray
    conductance: np.ndarray
    """Roughly the flux for a unit difference of pressure, at θ = 0."""
    rows: np.ndarray
    """The level's cell that each is, or lies in."""
    most: int
    """The largest number of ports that a cell has."""


class Ports(NamedTuple):
    """The ports in one side of a cell follow each other."""

    first: int
    """The number of this rank's first port among those of all ranks."""
    cells: np.ndarray
    sides: np.ndarray
    partners: np.ndarray
    """The same face's other port, among those of all ranks; or WALL, or OUTSIDE."""
    cut: np.ndarray
    """Whether either cell at the face has further ports in the same side."""
    centers: np.ndarray
    """Empty if no side is cut."""
    slots: np.ndarray
    """For a cut port with a triangle on either side, its row of `facing`; else −1."""
    facing: np.ndarray
    """(m, 4, 3) the corners of the neighbour's side; NaN if there is no neighbour."""


class Wells(NamedTuple):
    """The perforations, cell after cell."""

    offsets: np.ndarray
    numbers: np.ndarray
    points: np.ndarray
    axes: np.ndarray
    radii: np.ndarray
    reaches: np.ndarray
    """The radius of the disc around the well that the cell stands for."""


class Rows(NamedTuple):
    """A CSR matrix, from a solution's coefficients to the flux of each port and perforation."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class Network:
    """This rank's cells of `level`, or their tiles, for the kernel. Collective."""

    def __init__(self, engine: Engine, level: Level) -> None:
        problem, spaces = engine.state(level).problem, engine.spaces
        self.level, agglomerates = level.drawable()
        """The level whose cells the particles cross."""
        local = self.level.local
        part, wet = local.part, spaces.covered(local)
        space = spaces.at(local) if level.local.agglomerated else problem.space
        flux = _flux_of_entries(engine, level.local, local, space)

        labels = space.labels[space.index]
        perforated = np.isin(labels, problem.wells)
        entries = np.flatnonzero(wet[entry_cells(part)])
        spread = csr_array(
            (np.ones(len(entries)), (entries, np.flatnonzero(~perforated))),
            shape=(len(part.faces.index), len(labels)),
        )
        through, pumped = spread @ flux, flux[np.flatnonzero(perforated)]
        cells = np.flatnonzero(wet)[space.entry_cells[perforated]]
        wells = np.searchsorted(problem.wells, labels[perforated])
        self.owners: np.ndarray = np.arange(part.size)
        """For each of the kernel's cells, the cell of `level` that it is, or is a tile of."""
        if isinstance(part, TiledSubmesh):
            cells, wells, shares = share_perforations(engine, part, cells, wells)
            pumped = shares @ pumped
            within = reconstruction(engine.hierarchy.mesh.part(), part, cells)
            through = within @ vstack([through, pumped], format="csr")
            self.owners = np.asarray(part.tile_owners)
            part = part.tiles
        self.part = part
        matrix = vstack([through, pumped], format="csr")
        self.rows = Rows(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        )
        self.wells = _perforations(part, cells, wells, engine.wells)
        self.ports = _ports(level.comm, part, wet[self.owners], list(problem.pressures))

        vertices, corners, kinds = part.connectivity()
        resistance = spaces.resistance(local)
        along = resistance if resistance.ndim == 2 else np.einsum("naa->na", resistance)
        conductance = local.volumes ** (1 - 2 / level.dimension) / along.mean(axis=1)
        rows = np.zeros(local.size, np.int64)
        rows[local.domain] = np.arange(level.size) if agglomerates is None else agglomerates
        self.cells = Cells(
            in_3d(vertices),
            np.array(corners, np.int64, order="C"),
            kinds.astype(np.int64),
            part.faces.offsets.astype(np.int64),
            np.array(part.volumes),
            np.isin(kinds, (TRIANGLE, TETRAHEDRON)) | isinstance(part, GridSubmesh),
            conductance[self.owners],
            rows[self.owners],
            int(np.diff(part.faces.offsets).max(initial=1)),
        )


def _ports(comm: Comm, part: Submesh, wet: np.ndarray, open_labels: list[int]) -> Ports:
    faces, cells = part.faces, entry_cells(part)
    sides = _sides(part, cells)
    first = sum(comm.allgather(len(cells))[: comm.rank])
    shared = np.bincount(cells * 6 + sides)[cells * 6 + sides] > 1
    mine = np.column_stack([first + 1.0 + np.arange(len(cells)), shared])
    mine[~wet[cells], 0] = 0
    both = _sum_by_face(comm, faces.keys, faces.index, mine)
    partners = (both[:, 0] - mine[:, 0]).astype(np.int64) - 1
    labels = faces.labels[faces.index]
    partners[labels > 0] = WALL
    partners[np.isin(labels, open_labels)] = OUTSIDE
    cut = both[:, 1] > 0
    centers = in_3d(faces.centers[faces.index[: len(cut) * cut.any()]])
    facing = _facing(comm, part, np.flatnonzero(cut), cells, sides)
    return Ports(first, cells, sides.astype(np.int8), partners, cut, centers, *facing)


def _facing(
    comm: Comm, part: Submesh, cut: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Ports.slots` and `Ports.facing`, given the numbers of the ports that are `cut`."""
    own = np.zeros((len(cut), 14))  # the corners, whether there are three, and 1
    if len(cut) and part.centers.shape[1] == 3:
        vertices, corners, kinds = part.connectivity()
        for shape, batch in batches(kinds[cells[cut]]):
            ring = shape.face_table[sides[cut[batch]]]
            rows = corners[cells[cut[batch], None], np.where(ring < 0, ring[:, :1], ring)]
            own[batch, :12], own[batch, 12] = vertices[rows].reshape(-1, 12), ring[:, 3] < 0
    own[:, 13] = 1
    used, index = np.unique(part.faces.index[cut], return_inverse=True)
    both = _sum_by_face(comm, part.faces.keys[used], index, own)
    kept, slots = both[:, 12] > 0, np.full(len(cells), -1, np.int32)
    slots[cut[kept]] = np.arange(kept.sum())
    facing = np.where(both[:, 13:] > 1, both - own, np.nan)[kept, :12]
    return slots, np.ascontiguousarray(facing).reshape(-1, 4, 3)


def in_3d(points: np.ndarray) -> np.ndarray:
    """(m, 3) with zeros for a missing z."""
    result = np.zeros((len(points), 3))
    result[:, : points.shape[1]] = points
    return result


def _flux_of_entries(
    engine: Engine, solved: LocalLevel, crossed: LocalLevel, space: FluxSpace
) -> csr_array:
    """From the entries of the space on `solved` to those of `space`, which is on `crossed`."""
    if solved is crossed:
        n = len(space.index)
        return csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), shape=(n, n))
    coarse = engine.spaces.at(solved)
    shares = 1 / np.bincount(coarse.index, minlength=coarse.n_unknowns)
    matrix = csr_array(coarse.to_entries().T.multiply(shares[:, None]))
    while solved is not crossed:
        solved = solved.finer
        matrix = engine.spaces.prolongation(solved) @ matrix
    return space.to_entries() @ matrix


def _sides(part: Submesh, cells: np.ndarray) -> np.ndarray:
    """For each entry, the side of its cell's shape that it lies in."""
    if isinstance(part, ContactSubmesh):
        return np.asarray(part.entries.uncut - part.elements.offsets[cells])
    sides = np.arange(len(cells)) - part.faces.offsets[cells]
    if isinstance(part, GridSubmesh):
        order = np.argsort(HEXAHEDRON_SIDES) if part.grid.dimension == 3 else np.array([3, 1, 0, 2])
        return np.asarray(order[sides])
    return np.asarray(sides)


def _sum_by_face(comm: Comm, keys: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each port, the sum of `values` over the ports of its face, on all ranks."""
    total = sum_into(index, values, len(keys))
    if comm.size > 1:
        lone = np.flatnonzero(np.bincount(index, minlength=len(keys)) == 1)
        numbering = Numbering(comm, keys[lone])
        route = Route.to_ranges(comm, numbering.starts, numbering.numbers)
        total[lone] = route.fetch(route.add(total[lone]))
    return np.asarray(total[index])


def _perforations(
    part: Submesh, cells: np.ndarray, numbers: np.ndarray, wells: tuple[Well, ...]
) -> Wells:
    """Each cell sees the straight stretch of its well that is nearest to its centre."""
    points, axes = np.zeros((2, len(cells), 3))
    centers = in_3d(part.centers[cells]) if len(cells) else points
    for number in np.unique(numbers):
        mine, segments = np.flatnonzero(numbers == number), wells[number].segments
        start, step = in_3d(segments[:, 0]), in_3d(segments[:, 1] - segments[:, 0])
        step[~step.any(axis=1), 2] = 1
        arms = centers[mine, None] - start
        along = ((arms * step).sum(axis=2) / (step**2).sum(axis=1)).clip(0, 1)
        best = np.linalg.norm(arms - along[:, :, None] * step, axis=2).argmin(axis=1)
        points[mine], axes[mine] = start[best], step[best]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    arms, spreads = centers - points, np.zeros((len(cells), 3, 3))
    if len(cells):
        d = part.centers.shape[1]
        spreads[:, :d, :d] = part.spreads(cells)
    arms -= (arms * axes).sum(axis=1, keepdims=True) * axes
    # In a disc, or a sector of one, the mean square distance from the centre is half of R².
    squares = np.einsum("maa->m", spreads) - np.einsum("ma,mab,mb->m", axes, spreads, axes)
    return Wells(
        offsets_of(np.bincount(cells, minlength=part.size)),
        numbers.astype(np.int64),
        points,
        axes,
        np.array([well.radius for well in wells], float)[numbers],
        np.sqrt(2 * (squares + (arms**2).sum(axis=1))),
    )
