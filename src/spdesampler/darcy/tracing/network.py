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
from ...mesh.elements.shapes import HEXAHEDRON_SIDES, offsets_of
from ...mesh.submesh import TETRAHEDRON, TRIANGLE, Submesh
from ...parallel import Comm
from ...parallel.exchange import Numbering, Route, sum_into
from ..engine import Engine
from ..wells import Well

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
    """This rank's cells of `level`, for the kernel. Collective."""

    def __init__(self, engine: Engine, level: Level) -> None:
        problem, spaces, comm = engine.state(level).problem, engine.spaces, level.comm
        self.level, owners = level.drawable()
        """The level whose cells the particles cross."""
        local = self.level.local
        part, self.wet = local.part, spaces.covered(local)
        faces = part.faces
        space = spaces.at(local) if level.local.agglomerated else problem.space
        flux = _flux_of_entries(engine, level.local, local, space)

        cells = np.repeat(np.arange(part.size), np.diff(faces.offsets))
        labels = space.labels[space.index]
        perforated = np.isin(labels, problem.wells)
        entries = np.flatnonzero(self.wet[cells])
        spread = csr_array(
            (np.ones(len(entries)), (entries, np.flatnonzero(~perforated))),
            shape=(len(cells), len(labels)),
        )
        self.wells = _perforations(
            part,
            np.flatnonzero(self.wet)[space.entry_cells[perforated]],
            np.searchsorted(problem.wells, labels[perforated]),
            engine.wells,
        )
        matrix = csr_array(vstack([spread @ flux, flux[np.flatnonzero(perforated)]], format="csr"))
        self.rows = Rows(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        )

        sides = _sides(part, cells)
        self.starts = np.cumsum([0, *comm.allgather(len(cells))])
        """Where each rank's ports start."""
        first = int(self.starts[comm.rank])
        shared = np.bincount(cells * 6 + sides)[cells * 6 + sides] > 1
        mine = np.column_stack([first + 1.0 + np.arange(len(cells)), shared])
        mine[~self.wet[cells]] = 0
        both = _sum_by_face(comm, faces.keys, faces.index, mine)
        partners = (both[:, 0] - mine[:, 0]).astype(np.int64) - 1
        labels = faces.labels[faces.index]
        partners[labels > 0] = WALL
        partners[np.isin(labels, list(problem.pressures))] = OUTSIDE
        cut = both[:, 1] > 0
        centers = in_3d(faces.centers[faces.index if cut.any() else []])
        self.ports = Ports(first, cells, sides.astype(np.int8), partners, cut, centers)

        vertices, corners, kinds = part.connectivity()
        resistance, d = spaces.resistance(local), level.dimension
        along = resistance if resistance.ndim == 2 else np.einsum("naa->na", resistance)
        rows = np.zeros(part.size, np.int64)
        rows[local.domain] = np.arange(level.size) if owners is None else owners
        self.cells = Cells(
            in_3d(vertices),
            np.array(corners, np.int64, order="C"),
            kinds.astype(np.int64),
            faces.offsets.astype(np.int64),
            np.array(part.volumes),
            np.isin(kinds, (TRIANGLE, TETRAHEDRON)) | isinstance(part, GridSubmesh),
            part.volumes ** (1 - 2 / d) / along.mean(axis=1),
            rows,
            int(np.diff(faces.offsets).max(initial=1)),
        )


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
