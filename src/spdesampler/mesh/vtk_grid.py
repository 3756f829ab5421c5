"""A VTK data set as its file has it: every cell and array, whether we compute on it or not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .elements.shapes import offsets_of

POLYGON, POLYHEDRON = 7, 42
DUPLICATE, HIDDEN = 1, 32
"""Bits of the array vtkGhostType."""


@contextmanager
def counting_among(places: np.ndarray | None) -> Iterator[None]:
    """Explain the numbers in a refusal, if the cells stand at other `places` in their file."""
    try:
        yield
    except InputError as error:
        if places is None or "counted from 0" not in str(error) or places[-1] == len(places) - 1:
            raise
        raise InputError(
            f"{error} These numbers leave out the file's cells of lower dimension."
        ) from None


@dataclass
class Ragged:
    """Rows of any length: row i is `values[offsets[i] : offsets[i + 1]]`."""

    values: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_sizes(cls, values: np.ndarray, sizes: np.ndarray) -> Ragged:
        return cls(values, offsets_of(sizes))

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> Ragged:
        """From rows that are filled up with −1."""
        return cls.of_sizes(rows[rows >= 0], (rows >= 0).sum(axis=1))

    @classmethod
    def empty(cls, count: int = 0) -> Ragged:
        return cls(np.empty(0, np.int64), np.zeros(count + 1, np.int64))

    @classmethod
    def joined(cls, parts: Sequence[Ragged], counts: Sequence[int]) -> Ragged:
        """The rows of all `parts`, each of which numbers its own `counts` things from 0."""
        shifts = offsets_of(np.array(counts))[:-1]
        values = [part.values + shift for part, shift in zip(parts, shifts, strict=True)]
        return cls.of_sizes(np.concatenate(values), np.concatenate([p.sizes for p in parts]))

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def owners(self) -> np.ndarray:
        """The row of each of the values."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.sizes)

    def take(self, rows: np.ndarray) -> Ragged:
        """The rows with these numbers, in this order."""
        offsets = offsets_of(sizes := self.sizes[rows])
        shifts = np.repeat(self.offsets[rows] - offsets[:-1], sizes)
        return Ragged(self.values[shifts + np.arange(len(shifts))], offsets)

    def counted(self) -> Ragged:
        """Each row with its length in front."""
        values = np.insert(self.values, self.offsets[:-1], self.sizes)
        return Ragged(values, self.offsets + np.arange(len(self.offsets)))

    def select(self, keep: np.ndarray) -> Ragged:
        """The rows for which `keep` is True."""
        return Ragged.of_sizes(self.values[np.repeat(keep, self.sizes)], self.sizes[keep])


@dataclass
class VtkGrid:
    """Any VTK data set, spelled out as an unstructured grid. Arrays keep the file's types."""

    points: np.ndarray
    """(v, 3)"""
    cells: Ragged
    """Each cell's points. Those of a polygon run round it."""
    types: np.ndarray
    """(n,) in VTK's numbering."""
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    """(n,) or (n, components)"""
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    field_data: dict[str, np.ndarray] = field(default_factory=dict)
    faces: Ragged = field(default_factory=Ragged.empty)
    """The points round each face of the polyhedra."""
    cell_faces: Ragged | None = None
    """If there are polyhedra, each cell's rows of `faces`; other cells have none."""
    recent: bool = False
    """Whether the nodes of high-order hexahedra are in the order of VTK 9.1 and later."""

    @classmethod
    def of_polyhedra(cls, points: np.ndarray, faces: Ragged, counts: np.ndarray) -> VtkGrid:
        """Cells that have `counts` of the `faces` in turn."""
        cell_faces = Ragged.of_sizes(np.arange(counts.sum()), counts)
        pairs = np.unique(cell_faces.owners()[faces.owners()] * len(points) + faces.values)
        cells = Ragged.of_sizes(pairs % len(points), np.bincount(pairs // len(points)))
        types = np.full(len(counts), POLYHEDRON)
        return cls(points, cells, types, faces=faces, cell_faces=cell_faces)

    def face_streams(self) -> Ragged:
        """For each cell: its number of faces, and then each face with its length in front."""
        cells = self.cell_faces or Ragged.empty(len(self.types))
        faces = self.faces.take(cells.values).counted()
        starts = faces.offsets[cells.offsets]
        values = np.insert(faces.values, starts[:-1], cells.sizes)
        return Ragged(values, starts + np.arange(len(starts)))

    @classmethod
    def joined(cls, pieces: Sequence[VtkGrid]) -> VtkGrid:
        """The pieces in turn, without the ghost cells by which they overlap."""
        if len(pieces) == 1:
            return pieces[0]

        def common(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}

        counts = [len(piece.points) for piece in pieces]
        grid = cls(
            np.concatenate([piece.points for piece in pieces]),
            Ragged.joined([piece.cells for piece in pieces], counts),
            np.concatenate([piece.types for piece in pieces]),
            common([piece.cell_data for piece in pieces]),
            common([piece.point_data for piece in pieces]),
            pieces[0].field_data,
            Ragged.joined([piece.faces for piece in pieces], counts),
            recent=pieces[0].recent,
        )
        own = ~grid.flagged(DUPLICATE)
        if len(grid.faces.values):
            grid.cell_faces = Ragged.joined(
                [piece.cell_faces or Ragged.empty(len(piece.types)) for piece in pieces],
                [len(piece.faces.sizes) for piece in pieces],
            ).select(own)
        grid.cells, grid.types = grid.cells.select(own), grid.types[own]
        grid.cell_data = {name: values[own] for name, values in grid.cell_data.items()}
        return grid

    def flagged(self, flag: int) -> np.ndarray:
        """(n,) True for the cells that are marked as DUPLICATE, or as HIDDEN."""
        flags = self.cell_data.get("vtkGhostType")
        if flags is None or flags.ndim != 1 or flags.dtype.kind not in "iu":
            return np.zeros(len(self.types), bool)
        return np.asarray(flags & flag > 0)


@dataclass
class Original:
    """The VTK file that a mesh was read from."""

    grid: VtkGrid
    places: np.ndarray
    """(n_total,) ascending: where each cell of the mesh stands among those of `grid`."""
    mirrored_wedges: bool = False
    """Whether wedges are listed the other way round from ours, as in older versions of VTK."""
