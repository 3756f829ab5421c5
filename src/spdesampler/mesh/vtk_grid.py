"""A VTK data set as its file has it: every cell and array, whether we compute on it or not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .elements.shapes import offsets_of

POLYGON, POLYHEDRON = 7, 42
DUPLICATE, HIDDEN = 1, 32
"""Bits of the array vtkGhostType."""


@dataclass
class Ragged:
    """Rows of any length: row i is `values[offsets[i] : offsets[i + 1]]`."""

    values: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_sizes(cls, values: np.ndarray, sizes: np.ndarray) -> Ragged:
        return cls(values, offsets_of(sizes))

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
