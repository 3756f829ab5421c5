"""Wells, as users describe them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..mesh import Mesh
from ..mesh.deck import logical_grid

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Well:
    """A well that is open along a line, at a fixed pressure or a fixed rate.

    Parameters
    ----------
    points : array_like
        In 3D, the corners of the open path, of shape (m, 3) with m ≥ 2. Parts outside the mesh
        carry no flow. In 2D, the one point at which the well crosses the layer.
    radius : float
        The wellbore's radius, in the mesh's unit.
    pressure : float, optional
        The pressure along the whole open length.
    rate : float, optional
        The volume per time that the well injects; negative for a producer. In 2D it is per unit
        of thickness. Give either `pressure` or `rate`.
    name : str, optional
        For messages and reports.

    Raises
    ------
    InputError
        If the path has no length, or unless exactly one of `pressure` and `rate` is given.

    Examples
    --------
    >>> spde.Well([(50, 50, 0), (50, 50, 10)], radius=0.1, rate=-20, name="P1")
    <Well P1: rate -20, radius 0.1, open along 10>
    """

    def __init__(
        self,
        points: ArrayLike,
        radius: float,
        *,
        pressure: float | None = None,
        rate: float | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name
        self.radius = checks.positive_number("radius", radius)
        if (pressure is None) == (rate is None):
            raise InputError(f"{self.title()} needs either a pressure or a rate, and not both.")
        self.pressure, self.rate = _number("pressure", pressure), _number("rate", rate)
        self.points = path = np.atleast_2d(checks.finite("points", points)).copy()
        if path.ndim != 2 or path.shape[1] not in (2, 3) or not len(path):
            raise InputError(f"points must have shape (m, 3), or be one (x, y), not {path.shape}.")
        moves = np.diff(path, axis=0).any(axis=1)
        if path.shape[1] == 2 and moves.any():
            raise InputError("In 2D a well crosses the layer at one point. Give that point alone.")
        if path.shape[1] == 3 and not moves.any():
            raise InputError("In 3D a well is open along a line. Give at least its two ends.")
        ends = np.stack([path[:-1], path[1:]], axis=1)
        self.segments = ends[moves] if path.shape[1] == 3 else path[None, [0, 0]]
        """(s, 2, d) the two ends of each straight stretch that is open."""
        self.mesh_fingerprint: str | None = None
        """For a well in a column of cells, the mesh whose coordinates it has."""

    @classmethod
    def column(
        cls,
        mesh: Mesh,
        i: int,
        j: int,
        radius: float,
        *,
        pressure: float | None = None,
        rate: float | None = None,
        name: str | None = None,
        layers: tuple[int, int] | None = None,
    ) -> Well:
        """A well through the centres of the active cells of one column.

        Parameters
        ----------
        mesh : Mesh
            A simulator's grid, or a box.
        i, j : int
            The column, counted from 1 as in a deck. On MODFLOW's DIS grid, `i` is the column (from
            the west) and `j` the row (from the north), so MODFLOW's (layer, row, column) reads
            backwards. On DISV, `i` is the cell's number in its layer, and `j` is 1.
        radius, pressure, rate, name
            As for `Well`.
        layers : (int, int), optional
            The first and the last open layer, counted from 1. By default all are open.

        Returns
        -------
        Well

        Raises
        ------
        InputError
            If the mesh has no columns, or this one has no active cell.

        Examples
        --------
        >>> spde.Well.column(spde.Mesh.box((30, 20, 6), (3, 2, 3)), 2, 1, 0.1, pressure=300)
        <Well: pressure 300, radius 0.1, open along 6>
        """
        ends = _column(mesh, checks.whole("i", i, 1), checks.whole("j", j, 1), layers)
        well = cls(
            ends.reshape(-1, mesh.dimension), radius, pressure=pressure, rate=rate, name=name
        )
        well.segments, well.mesh_fingerprint = ends, mesh.fingerprint
        return well

    def title(self, number: int | None = None) -> str:
        """How a sentence about the well starts."""
        if self.name is not None:
            return f"The well {self.name}"
        return "A well" if number is None else f"Well {number} (counted from 0)"

    def __repr__(self) -> str:
        control = f"rate {self.rate:g}" if self.pressure is None else f"pressure {self.pressure:g}"
        length = np.linalg.norm(np.diff(self.segments, axis=1), axis=2).sum()
        place = f"open along {length:.6g}" if length else "at ({:g}, {:g})".format(*self.points[0])
        name = "" if self.name is None else f" {self.name}"
        return f"<Well{name}: {control}, radius {self.radius:g}, {place}>"


def _number(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if (array := checks.finite(name, value)).ndim:
        raise InputError(f"A well's {name} must be one number.")
    return float(array)


def _column(mesh: Mesh, i: int, j: int, layers: tuple[int, int] | None) -> np.ndarray:
    """(s, 2, d) the centres of the two K faces of each open cell."""
    if not isinstance(mesh, Mesh) or (shape := logical_grid(mesh)[0]) is None:
        raise InputError(
            "Well.column needs a simulator's grid or a box. Use Well(points, radius, ...) here."
        )
    nx, ny, nz = (*shape, 1)[:3]
    first, last = (checks.whole("layers", k, 1) for k in layers or (1, nz))
    if i > nx or j > ny or not first <= last <= nz:
        raise InputError(
            f"I={i}, J={j}, K={first} to {last} is outside the grid of {nx} × {ny} × {nz} cells."
            + " I is MODFLOW's column, and J its row." * (mesh.modflow is not None)
        )
    k = np.arange(first - 1, last)
    if mesh.grid is not None:
        x, y, *z = mesh.grid.inner_edges
        place = np.broadcast_to([x[i - 1 : i + 1].mean(), y[j - 1 : j + 1].mean()], (len(k), 2, 2))
        return np.dstack([place, *(edges[np.column_stack([k, k + 1])] for edges in z)])
    indices = logical_grid(mesh)[1]
    assert indices is not None
    cells = np.flatnonzero(np.isin(indices, (k * ny + j - 1) * nx + i - 1))
    if not len(cells):
        raise InputError(f"The column I={i}, J={j} has no active cell. Choose another.")
    part = mesh.part(cells)
    vertices, corners, _ = part.connectivity()
    if mesh.cartesian is not None:
        return np.asarray(vertices[corners].reshape(-1, 2, 4, 3).mean(axis=2))
    # DISV's cells are upright prisms, and all the tiles of one list its top first.
    tiles = slice(None) if part.tile_owners is None else np.unique(part.tile_owners, True)[1]
    up = (vertices[corners[tiles, 0], 2] - part.centers[:, 2])[:, None] * [0, 0, 1]
    return np.stack([part.centers + up, part.centers - up], axis=1)
