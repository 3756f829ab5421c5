"""Values without names, put on the cells: by their order, or by the lattice that they lie on."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..formats.gslib import GslibTable
from ..formats.raster import Lattice, Raster
from ..mesh import Mesh
from ..parallel import warn
from .keywords import logical_grid


def on_cells(
    values: np.ndarray, mesh: Mesh, file: Path, components: bool, wrapped: bool = False
) -> np.ndarray:
    """Arrange an array by cells. If `wrapped`, its rows may be lines of arbitrary length."""
    n, d, (shape, indices) = mesh.n_cells, mesh.dimension, logical_grid(mesh)
    given = values.shape
    coverings: dict[int, slice | np.ndarray] = {n: slice(None)}
    if indices is not None:
        coverings.setdefault(math.prod(shape or ()), indices)
    if mesh.grid is None and mesh.has_embedding:
        coverings.setdefault(mesh.n_total, mesh.inside)
    for count, cells in coverings.items():
        layouts: list[tuple[int, ...]] = [(count,)]
        if shape and math.prod(shape) == count:
            layouts += [shape[::-1], tuple(m for m in shape[::-1] if m > 1)]
        if given in layouts or given in ((count, 1), (1, count)):
            return values.ravel()[cells]
        if components and given[-1:] == (d,) and given[:-1] in layouts:
            return values.reshape(count, d)[cells]
        if components and given[-2:] == (d, d) and given[:-2] in layouts:
            return values.reshape(count, d, d)[cells]
        if components and given == (d, count):
            return values.T[cells].copy()
        if values.size == count and given == shape:
            raise InputError(
                f"{file} has the shape {given}, which is ambiguous: x must be the last axis, as "
                f"in {given[::-1]}. Save its transpose, or one value a line with x fastest."
            )
        if values.size == count and wrapped:
            return values.ravel()[cells]
    raise InputError(
        f"{file} holds {values.size:,} values, in the shape {given}, but the mesh has {n:,} cells. "
        "Give one value for each cell" + (f", or one row of {d}." if components else ".")
    )


def from_raster(raster: Raster, mesh: Mesh, file: Path) -> np.ndarray:
    """For each cell, the raster's value at the cell's centre."""
    values = raster.values[_under_centers(raster.lattice, mesh, file)]
    if (missing := ~np.isfinite(values)).any():
        raise InputError(
            f"{file} has NODATA at {np.count_nonzero(missing):,} of the mesh's cells; the first "
            f"is at {mesh.centers[missing.argmax()].tolist()}. Fill them in (a permeability of 0 "
            "is a barrier), or leave those cells out of the mesh."
        )
    shape = logical_grid(mesh)[0]
    if mesh.dimension == 3 and (shape is None or shape[2] > 1):
        warn(f"{file} is a map, but the mesh is 3D. The same values were used at every depth.")
    return values


def rows_of_gslib_grid(table: GslibTable, mesh: Mesh) -> np.ndarray | None:
    """The row for each cell if the file says where its grid lies. Else check it, and None."""
    shape, rows = logical_grid(mesh)[0], len(table.rows)
    count = math.prod(table.shape or shape or (mesh.n_cells,))
    if rows > count and rows % count == 0 and rows != mesh.n_total:
        raise InputError(
            f"{table.file} has {rows:,} rows, which may be {rows // count} realizations of "
            f"{count:,} cells each. Keep one, or use the grid that the file belongs to."
        )
    if table.shape and rows != count:
        raise InputError(
            f"{table.file} states a grid of {table.shape} cells, but has {rows:,} rows. If it is "
            "truncated, copy it again."
        )
    if table.lattice is not None:
        lattice = table.lattice
        axes = [0, 1, 2]
        if mesh.dimension == 2:
            if 1 not in lattice.shape:
                raise InputError(f"{table.file} is a 3D grid, but the mesh is 2D. Keep one layer.")
            axes.remove(max(axis for axis in axes if lattice.shape[axis] == 1))
        sizes = tuple(lattice.shape[axis] for axis in axes)
        lattice = Lattice(sizes, lattice.corner[axes], lattice.spacing[axes])
        return _under_centers(lattice, mesh, table.file)
    if table.shape and [m for m in table.shape if m > 1] != [m for m in shape or () if m > 1]:
        raise InputError(
            f"{table.file} is for a grid of {table.shape} cells, but the mesh has "
            f"{shape or 'no such grid'}. Use the grid that the file belongs to."
        )
    if mesh.modflow:
        warn(
            f"{table.file}: its rows were taken in MODFLOW's order, from the north and the top, "
            "though GSLIB starts in the south and at the bottom. Add columns x, y to say which."
        )
    elif mesh.cartesian is not None and mesh.cartesian[0][2] > 1:
        warn(
            f"{table.file}: its first layer was taken for K = 1, the top, though GSLIB usually "
            "starts at the bottom. Add columns i, j, k or x, y, z to say which."
        )
    return None


def _under_centers(lattice: Lattice, mesh: Mesh, file: Path) -> np.ndarray:
    """For each cell of the mesh, the number of the lattice's cell that holds its centre."""
    d = len(lattice.shape)
    mesh.warn_of_map(f"the extent of {file}")
    places = (mesh.centers[:, :d] - lattice.corner) / lattice.spacing
    extents = f"{file} covers {_extent(lattice.bounds)}, and the mesh {_extent(mesh.bounds[:, :d])}"
    if (outside := ((places < -1e-9) | (places > np.add(lattice.shape, 1e-9))).any(axis=1)).any():
        raise InputError(
            f"{extents}, so {np.count_nonzero(outside):,} of its {mesh.n_cells:,} cells get no "
            "value. Check the units and the origin (Mesh.box has origin=)."
        )
    shift = np.abs(lattice.bounds - mesh.bounds[:, :d]) / lattice.spacing
    if mesh.grid and mesh.grid.inner_shape[:d] == lattice.shape and shift.max() > 0.05:
        warn(f"{extents}, though both have the same number of cells. Check the units and origin.")
    elif d == mesh.dimension and (ratio := np.median(mesh.volumes) / lattice.spacing.prod()) > 1.9:
        warn(
            f"{file} has about {ratio:.0f} values in each cell of the mesh. The one at the cell's "
            "centre was used, and no average. Use a mesh as fine as the file, or resample it."
        )
    index = np.clip(np.floor(places + 1e-9).astype(np.int64), 0, np.subtract(lattice.shape, 1))
    return np.asarray(np.ravel_multi_index(tuple(index.T), lattice.shape, order="F"))


def _extent(bounds: np.ndarray) -> str:
    return " × ".join(f"[{low:.8g}, {high:.8g}]" for low, high in bounds.T)
