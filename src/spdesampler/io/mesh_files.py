"""Cell values from the arrays of a mesh file, such as a VTU file's cell data."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..formats.columns import Role
from ..formats.missing import is_missing_code
from ..mesh import Mesh
from ..mesh.modflow.arrays import Package
from ..mesh.readers import cell_data, is_modflow_package
from . import quantity
from .header import Header

# VTK lists a symmetric tensor as xx, yy, zz, xy, yz, xz.
_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]
_TOLERANCE = 0.05
"""Of a cell's size. Map coordinates in single precision move a centre by about this much."""


class CellArrays:
    """The arrays of a mesh file or of a MODFLOW package, on the cells of the mesh's domain."""

    def __init__(self, file: Path, mesh: Mesh) -> None:
        self._package = None
        if is_modflow_package(file):
            if mesh.modflow is None:
                raise InputError(
                    f"{file} belongs to a MODFLOW model, but the mesh does not. Read the mesh from "
                    "the model's .grb file or mfsim.nam, or use Mesh.from_flopy."
                )
            self._package = Package(file, mesh.modflow)
            return
        arrays = {name: a for name, a in cell_data(file).items() if a.dtype.kind in "fiu"}
        if not arrays:
            raise InputError(
                f"{file} is a mesh file without cell data. If its values are on the points, "
                "convert them, as ParaView's Point Data to Cell Data does."
            )
        theirs = Mesh.read(file)
        self._file, self._dimension, self._plane = file, mesh.dimension, theirs.plane
        self._arrays, self._rows = list(arrays.values()), _same_cells(theirs, mesh, file)
        self._header = Header(file, list(arrays), range(len(arrays)), "array")

    def named(self, name: str) -> np.ndarray:
        """(n,) the array of this name, as it is written."""
        if self._package:
            return self._package.named(name)
        values = self._values(position := self._header.called(name))
        if values.shape[1] != 1:
            raise self._wrong_width(position, "one")
        return values[:, 0]

    def permeability(self, wanted: Sequence[str]) -> np.ndarray:
        """From the arrays with the `wanted` names, or if there are none, from those that fit."""
        if self._package:
            arrays = [self._package.named(name) for name in wanted]
            arrays = arrays or [self._package.conductivity()]
            return np.column_stack(arrays) if len(arrays) > 1 else arrays[0]
        header, d = self._header, self._dimension
        axes = "xyz"[:d]
        if self._plane is not None and self._plane.kept:
            stated = {header[c].axis for c in header.having(Role.PERMEABILITY)}
            kept = "".join("xyz"[axis] for axis in self._plane.kept)
            # On a section, kx and ky alone are along the mesh's own two axes.
            axes = kept if "z" in stated else axes
        chosen = [header.called(name) for name in wanted]
        chosen = chosen or quantity.permeability_columns(header, axes)
        header.require_one_unit(chosen)
        parts = [self._linear(position) for position in chosen]
        if not wanted:
            # Materials, pressures and the like are expected in a mesh file, and not worth a word.
            rivals = [c for c in header.having(Role.PERMEABILITY) if c not in chosen]
            header.warn_of_unused(rivals, sorted(set(chosen)), quantity.CHOOSE)
        if len(parts) == 1:
            return self._from_components(parts[0], chosen[0])
        for position, part in zip(chosen, parts, strict=True):
            if part.shape[1] != 1:
                raise self._wrong_width(position, "one")
        return quantity.assembled(np.hstack(parts), d)

    def _values(self, position: int) -> np.ndarray:
        values = self._arrays[position][self._rows].astype(np.float64)
        return values.reshape(len(values), -1)

    def _linear(self, position: int) -> np.ndarray:
        values, name = self._values(position), self._header[position]
        if (missing := (np.isnan(values) | is_missing_code(values)).any(axis=1)).any():
            raise InputError(
                f"{self._file}: {name} has no value, or a code for a missing one, in "
                f"{np.count_nonzero(missing):,} cells; the first is cell {missing.argmax()}. "
                "Fill them in."
            )
        return quantity.undo_logarithm(values, name, self._header)

    def _from_components(self, values: np.ndarray, position: int) -> np.ndarray:
        d, width = self._dimension, values.shape[1]
        if width in (1, d, d * d):
            return quantity.assembled(values, d)
        if width not in (3, 6, 9):
            raise self._wrong_width(position, f"1, {d} or those of a tensor")
        if d == 3:
            return values[:, _SYMMETRIC].reshape(-1, 3, 3)
        if self._plane is None:
            full = values[:, _SYMMETRIC] if width == 6 else values
            return full[:, :2] if width == 3 else full.reshape(-1, 3, 3)[:, :2, :2]
        if width == 3 and self._plane.kept:
            return values[:, list(self._plane.kept)]
        return self._plane.tensors(values)

    def _wrong_width(self, position: int, wanted: str) -> InputError:
        width = self._values(position).shape[1]
        return InputError(
            f"{self._file}: {self._header[position]} has {width} components, but must have "
            f"{wanted}. Choose another array."
        )


def _same_cells(theirs: Mesh, mesh: Mesh, file: Path) -> np.ndarray:
    """For each cell of `mesh`'s domain, the cell of the file that is in the same place."""
    if theirs.dimension == mesh.dimension:
        centers, volumes = mesh.centers, mesh.volumes
        if theirs.n_cells == mesh.n_total and np.array_equal(theirs.centers[mesh.inside], centers):
            return np.flatnonzero(mesh.inside)
        from scipy.spatial import KDTree

        distances, rows = KDTree(theirs.centers).query(centers)
        same = distances <= _TOLERANCE * volumes ** (1 / mesh.dimension)
        same &= np.abs(theirs.volumes[rows] - volumes) <= 2 * _TOLERANCE * volumes
        if same.all() and len(np.unique(rows)) == len(rows):
            return np.asarray(rows)
    raise InputError(
        f"The cells of {file} are not the mesh's: it holds {theirs!r}, and the mesh is {mesh!r}. "
        "Read the mesh from the same file, or carry the values over to it first."
    )
